"""Figures in one style: labelled arrays in, matplotlib figures out.

Every figure is a grid of panels with one legend, drawn on a new figure or on the
caller's axes. Nothing here knows about models, and matplotlib is imported only when
something is drawn.

Read `style` (colours and panels), then `fan_charts`, `series` (lines and stacked
contributions) and `distributions`. Each ends with `fitting`, which measures the panels
and sets their `text`, `ticks` and `legends`. `outliers` keeps spikes off the scale.
"""

from bridgejax.plots.distributions import bars, densities, histogram
from bridgejax.plots.fan_charts import Fan, Mark, fans
from bridgejax.plots.series import lines, stacked
from bridgejax.plots.style import INK, MARK, OptionalAxes, colour

__all__ = [
    "INK",
    "MARK",
    "Fan",
    "Mark",
    "OptionalAxes",
    "bars",
    "colour",
    "densities",
    "fans",
    "histogram",
    "lines",
    "stacked",
]

"""Figures in one style: labelled arrays in, matplotlib figures out."""

from bridgejax.plots.distributions import bars, densities, histogram
from bridgejax.plots.series import Fan, Mark, fans, lines, stacked

__all__ = ["Fan", "Mark", "bars", "densities", "fans", "histogram", "lines", "stacked"]

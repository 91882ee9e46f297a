"""Tables over dates or horizons, as lines or as stacked contributions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bridgejax.plots.fitting import Labels, finish
from bridgejax.plots.legends import legend_label
from bridgejax.plots.outliers import limits_without, mark_clipped, narrow, spikes
from bridgejax.plots.style import INK, MUTED, OptionalAxes, colour, panels, title_of
from bridgejax.plots.ticks import positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A line of no more points than this has a dot on each.
_MOST_DOTS = 12
#: Bars touch if there are more than this.
_MOST_SPACED_BARS = 60
#: The room for the bar of a lone date, in days.
_LONE_BAR_DAYS = 80


def _labels(
    tables: Mapping[str, pd.DataFrame],
    titles: Mapping[str, str] | None,
    units: Mapping[str, str] | None,
    x_label: str,
) -> list[Labels]:
    return [
        Labels(
            title_of(name, titles), x_label, (units or {}).get(name, ""), table.index
        )
        for name, table in tables.items()
    ]


def lines(
    tables: Mapping[str, pd.DataFrame],
    *,
    titles: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    x_label: str = "",
    zero_line: bool = False,
    ax: OptionalAxes = None,
) -> "Figure":
    """Draw a panel for each table, with a line for each column.

    Args:
        tables: by the name of their panel.
        titles: for the panels whose title is not their name.
        units: for some panels, the label of the vertical axis.
        x_label: what their index counts.
        zero_line: whether to draw a line at zero.
        ax: one axis for each table; by default a new figure is made.

    Returns:
        The figure.
    """
    figure, axes = panels(list(tables), ax)
    for axis, table in zip(axes, tables.values(), strict=True):
        for number, (name, column) in enumerate(table.items()):
            axis.plot(
                positions(table.index),
                column.to_numpy(),
                color=colour(number),
                label=legend_label(name),
                marker="o" if len(table) <= _MOST_DOTS else "",
                markersize=3.5,
            )
        if zero_line:
            axis.axhline(0, color=MUTED, linewidth=0.8)
        axis.margins(x=0.01)
    finish(axes, _labels(tables, titles, units, x_label), new_figure=ax is None)
    return figure


def _bar_width(x: pd.DatetimeIndex | np.ndarray) -> float | np.timedelta64:
    if len(x) > 1:
        spacing = np.min(np.diff(x))
    elif isinstance(x, pd.DatetimeIndex):
        spacing = np.timedelta64(_LONE_BAR_DAYS, "D")
    else:
        spacing = 1
    return spacing * (1.0 if len(x) > _MOST_SPACED_BARS else 0.85)


def _draw_stack(axis: "Axes", table: pd.DataFrame, shares: bool) -> None:
    x = positions(table.index)
    above = np.zeros(len(table))
    below = np.zeros(len(table))
    for number, (name, column) in enumerate(table.items()):
        values = column.to_numpy()
        style = {"color": colour(number), "linewidth": 0, "label": legend_label(name)}
        if shares and len(table) > 1:
            axis.fill_between(x, above, above + values, **style)
        else:
            bottom = np.where(values >= 0, above, below)
            axis.bar(x, values, _bar_width(x), bottom, **style)
        above = above + np.maximum(values, 0)
        below = below + np.minimum(values, 0)
    if shares:
        axis.set_ylim(0, 1)
    else:
        axis.use_sticky_edges = False
        label = "sum of all" if "total" in table else "total"
        axis.plot(x, above + below, color=INK, linewidth=1.2, label=label)


def _clip_stack(axis: "Axes", table: pd.DataFrame) -> pd.Series | None:
    """Set limits that leave out the total's far spikes, and return what to mark."""
    total = table.sum(axis=1)
    below = table.clip(upper=0).sum(axis=1)
    above = table.clip(lower=0).sum(axis=1)
    ends = np.column_stack([below, above])
    spiked = spikes(total.to_numpy(float))
    limits = limits_without(ends[spiked].ravel(), ends[~spiked].ravel())
    if limits is None or not narrow(axis, limits):
        return None
    bottom, top = limits
    lowest = total.where(total < bottom, below)
    highest = total.where(total > top, above)
    return pd.concat([lowest, highest])


def stacked(
    tables: Mapping[str, pd.DataFrame],
    *,
    titles: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    shares: bool = False,
    clip_spikes: bool = False,
    x_label: str = "",
    ax: OptionalAxes = None,
) -> "Figure":
    """Draw a panel for each table, with its columns stacked above and below zero.

    Args:
        tables: by the name of their panel.
        titles: for the panels whose title is not their name.
        units: for some panels, the label of the vertical axis.
        shares: whether each row sums to one. The columns are then areas, and otherwise
            bars with a line for their total.
        clip_spikes: whether to cut off the bars where the total has a brief spike far
            beyond all else. The edge then shows the total, or the end of the bar if
            the total is not beyond that edge.
        x_label: what the tables' index counts.
        ax: one axis for each table; by default a new figure is made.

    Returns:
        The figure.
    """
    figure, axes = panels(list(tables), ax)
    clipped = []
    for axis, table in zip(axes, tables.values(), strict=True):
        _draw_stack(axis, table, shares)
        axis.margins(x=0.01)
        if clip_spikes and not shares:
            clipped.append((axis, _clip_stack(axis, table)))
    finish(axes, _labels(tables, titles, units, x_label), new_figure=ax is None)
    for axis, ends in clipped:
        if ends is not None:
            mark_clipped(axis, ends)
    return figure

"""Tables over dates or horizons, as lines or as stacked contributions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bridgejax.plots.style import (
    INK,
    MUTED,
    SMALL_TEXT,
    OptionalAxes,
    add_legend,
    colour,
    label_dates,
    legend_label,
    panels,
    positions,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A line of no more points than this has a dot on each.
_MOST_DOTS = 12
#: Bars touch if there are more than this.
_MOST_SPACED_BARS = 60
#: The room for the bar of a lone date, in days.
_LONE_BAR_DAYS = 80


def _label_axis(axis: "Axes", dates: pd.Index, label: str) -> None:
    axis.set_xlabel(label, color=MUTED, fontsize=SMALL_TEXT, parse_math=False)
    label_dates(axis, dates)


def lines(
    tables: Mapping[str, pd.DataFrame],
    *,
    titles: Mapping[str, str] | None = None,
    x_label: str = "",
    zero_line: bool = False,
    ax: OptionalAxes = None,
) -> "Figure":
    """Draw a panel for each table, with a line for each column.

    Args:
        tables: by the name of their panel.
        titles: for the panels whose title is not their name.
        x_label: what their index counts.
        zero_line: whether to draw a line at zero.
        ax: one axis for each table; by default a new figure is made.

    Returns:
        The figure.
    """
    figure, axes = panels(list(tables), ax, titles=titles)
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
        _label_axis(axis, table.index, x_label)
    add_legend(figure, axes, new_figure=ax is None)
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


def stacked(
    tables: Mapping[str, pd.DataFrame],
    *,
    titles: Mapping[str, str] | None = None,
    shares: bool = False,
    x_label: str = "",
    ax: OptionalAxes = None,
) -> "Figure":
    """Draw a panel for each table, with its columns stacked above and below zero.

    Args:
        tables: by the name of their panel.
        titles: for the panels whose title is not their name.
        shares: whether each row sums to one. The columns are then areas, and otherwise
            bars with a line for their total.
        x_label: what the tables' index counts.
        ax: one axis for each table; by default a new figure is made.

    Returns:
        The figure.
    """
    figure, axes = panels(list(tables), ax, titles=titles)
    for axis, table in zip(axes, tables.values(), strict=True):
        _draw_stack(axis, table, shares)
        _label_axis(axis, table.index, x_label)
    add_legend(figure, axes, new_figure=ax is None)
    return figure

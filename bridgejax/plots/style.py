"""Colours, panels, date axes and legends. No global matplotlib setting is changed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bridgejax.errors import ModelError

INK, MUTED, RULE, MARK = "#222222", "#666666", "#e4e4e4", "#c0262d"
_COLOURS = (
    "#0b5fa5",
    "#d97b00",
    "#00875f",
    "#a0459b",
    "#56b4e9",
    "#8c6d31",
    "#d1495b",
    "#b5bd22",
    "#3d348b",
    "#7f7f7f",
    "#f2b5d4",
    "#9ad9c0",
    "#ffd27f",
    "#003f4f",
)


def colour(number: int) -> str:
    """The colour of a series."""
    return _COLOURS[number % len(_COLOURS)]


def panels(
    titles: Sequence[str], ax: Any = None, columns: int | None = None, size: float = 1.0
) -> tuple[Any, list[Any]]:
    """A figure and one styled axis for each title: the caller's, or a new grid."""
    count = len(titles)
    if count == 0:
        raise ModelError("There is nothing to plot: name at least one variable.")
    if ax is None:
        import matplotlib.pyplot as plt  # here, because it slows the import of the package

        columns = columns or (
            count
            if count <= 3
            else 2
            if count == 4
            else 3
            if count in (5, 6, 9)
            else 4
            if count <= 16
            else 6
        )
        rows, size = math.ceil(count / columns), 1.6 if count == 1 else size
        _, grid = plt.subplots(
            rows,
            columns,
            figsize=(3.9 * size * columns, 2.6 * size * rows + 0.6),
            layout="constrained",
        )
        for spare in np.ravel(grid)[count:]:
            spare.remove()
        ax = np.ravel(grid)[:count]
    axes = list(np.ravel(ax))
    if len(axes) < count:
        raise ModelError(
            f"This figure has {count} panels, but ax has {len(axes)}. Pass more axes or fewer variables."
        )
    for axis, title in zip(axes, titles, strict=False):
        axis.set_title(
            title,
            loc="left",
            fontsize=10,
            fontweight="bold",
            color=INK,
            parse_math=False,
        )
        axis.spines[["top", "right", "left"]].set_visible(False)
        axis.spines["bottom"].set_color(MUTED)
        axis.tick_params(colors=MUTED, labelsize=8.5, left=False)
        axis.grid(axis="y", color=RULE, linewidth=0.8)
        axis.set_axisbelow(True)
    return axes[0].figure, axes[:count]


def positions(dates: Any) -> Any:
    """Dates as matplotlib places them: the start of each period, or the numbers themselves."""
    return (
        dates.to_timestamp()
        if isinstance(dates, pd.PeriodIndex | pd.Period)
        else np.asarray(dates)
    )


def label_dates(axis: Any, dates: pd.Index) -> None:
    """Tidy ticks, in the data's own periods."""
    from matplotlib import dates as calendar
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    axis.margins(x=0.01)
    if not isinstance(dates, pd.PeriodIndex):
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        return
    first, last = (calendar.num2date(end).year for end in axis.get_xlim())
    if last - first >= 3 or dates.freqstr[0] == "Y":
        axis.xaxis.set_major_locator(
            calendar.YearLocator(
                next((n for n in (1, 2, 5, 10, 20) if last - first <= 6 * n), 50)
            )
        )
        axis.xaxis.set_major_formatter(calendar.DateFormatter("%Y"))
    elif dates.freqstr[0] in "QM":
        axis.xaxis.set_major_locator(
            calendar.MonthLocator((1, 7) if last - first >= 2 else (1, 4, 7, 10))
        )
        axis.xaxis.set_major_formatter(
            FuncFormatter(
                lambda x, _: str(pd.Period(calendar.num2date(x).date(), dates.freq))
            )
        )


def finish(figure: Any, axes: Sequence[Any], own: bool) -> Any:
    """One legend: under a figure of our `own`, or else inside the caller's first axis."""
    entries = {
        label: handle
        for axis in axes
        for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    options = {"frameon": False, "fontsize": 8.5, "labelcolor": INK}
    if len(entries) > 1 and own:
        longest = max(map(len, entries))
        columns = max(
            1, min(len(entries), int(figure.get_figwidth() * 15 // (longest + 8)))
        )
        figure.legend(
            entries.values(),
            entries.keys(),
            loc="outside lower center",
            ncols=columns,
            **options,
        )
    elif len(entries) > 1:
        axes[0].legend(entries.values(), entries.keys(), **options)
    return figure

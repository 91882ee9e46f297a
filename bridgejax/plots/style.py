"""Colours, panels, date axes and legends. No global matplotlib setting is changed."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from bridgejax.data.dates import period_starts
from bridgejax.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Where to draw: one axis, one for each panel, or None for a new figure.
OptionalAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

#: The colours of text and data, of axes, of grid lines, and of conditions.
INK = "#222222"
MUTED = "#666666"
RULE = "#e4e4e4"
MARK = "#c0262d"
#: The font size of all text but the titles.
SMALL_TEXT = 8.5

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
#: In inches: a panel of size one, and the room for the legend below the grid.
_PANEL_WIDTH = 3.9
_PANEL_HEIGHT = 2.6
_LEGEND_HEIGHT = 0.6
#: The size of a panel that has the figure to itself.
_SINGLE_PANEL_SIZE = 1.6
#: The most intervals between the ticks of a horizontal axis.
_MOST_TICKS = 6
#: The legend's characters in an inch, and the characters that a symbol takes.
_CHARACTERS_PER_INCH = 15
_SYMBOL_WIDTH = 8
#: Those of a title, less the room for the labels of the axis.
_TITLE_CHARACTERS_PER_INCH = 9.5
#: Put before a label, because matplotlib hides those that begin with an underscore.
_SHOWN = "\N{ZERO WIDTH SPACE}"
#: The years that matplotlib can show, with room for the margins of an axis.
_FIRST_YEAR = 100
_LAST_YEAR = 9000


def colour(number: int) -> str:
    """The colour of the series with this number, counted from 0."""
    return _COLOURS[number % len(_COLOURS)]


def legend_label(name: object) -> str:
    """A user's name as the label of something that `add_legend` is to list."""
    text = str(name)
    return _SHOWN + text if text.startswith("_") else text


def _column_count(count: int) -> int:
    """The number of columns that suits `count` panels."""
    if count <= 3:
        return count
    if count == 4:
        return 2
    if count in (5, 6, 9):
        return 3
    return 4 if count <= 16 else 6


def _new_axes(count: int, columns: int | None, size: float) -> list["Axes"]:
    import matplotlib.pyplot as plt  # here, because it slows the import of the package

    columns = columns or _column_count(count)
    rows = math.ceil(count / columns)
    if count == 1:
        size = _SINGLE_PANEL_SIZE
    width = _PANEL_WIDTH * size * columns
    height = _PANEL_HEIGHT * size * rows + _LEGEND_HEIGHT
    _, grid = plt.subplots(rows, columns, figsize=(width, height), layout="constrained")
    axes = list(np.ravel(grid))
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _style_axis(axis: "Axes", title: str) -> None:
    grid = axis.get_gridspec()
    inches = axis.figure.bbox.width / axis.figure.dpi / (grid.ncols if grid else 1)
    width = max(int(inches * _TITLE_CHARACTERS_PER_INCH), 12)
    axis.set_title(
        textwrap.fill(str(title), width, max_lines=3, placeholder=" ..."),
        loc="left",
        fontsize=10,
        fontweight="bold",
        color=INK,
        parse_math=False,
    )
    axis.spines[["top", "right", "left"]].set_visible(False)
    axis.spines["bottom"].set_color(MUTED)
    axis.tick_params(colors=MUTED, labelsize=SMALL_TEXT, left=False)
    axis.grid(axis="y", color=RULE, linewidth=0.8)
    axis.set_axisbelow(True)


def panels(
    names: Sequence[str],
    ax: OptionalAxes = None,
    columns: int | None = None,
    size: float = 1.0,
    titles: Mapping[str, str] | None = None,
) -> tuple["Figure", list["Axes"]]:
    """One styled axis for each name.

    Args:
        names: those of the panels.
        ax: the caller's axes; None makes a new grid.
        columns: those of a new grid; by default they suit the number of panels.
        size: a factor on the width and height of its panels.
        titles: for the panels whose title is not their name.

    Returns:
        The figure and the axes.

    Raises:
        ModelError: if there are no names, or fewer axes than names.
    """
    count = len(names)
    if count == 0:
        raise ModelError("There is nothing to plot: name at least one variable.")
    axes = _new_axes(count, columns, size) if ax is None else list(np.ravel(ax))
    if len(axes) < count:
        raise ModelError(
            f"This figure has {count} panels, but ax has {len(axes)}. "
            "Pass more axes or fewer variables."
        )
    axes = axes[:count]
    for axis, name in zip(axes, names, strict=True):
        _style_axis(axis, (titles or {}).get(name, name))
    return axes[0].figure, axes


def positions(
    dates: pd.Index | pd.Period | int,
) -> pd.DatetimeIndex | pd.Timestamp | np.ndarray:
    """Dates as matplotlib places them.

    Args:
        dates: one or several periods or numbers.

    Returns:
        The start of each period, or the numbers themselves.

    Raises:
        ModelError: for a year that matplotlib cannot show.
    """
    if isinstance(dates, pd.Period):
        return positions(pd.PeriodIndex([dates]))[0]
    if not isinstance(dates, pd.PeriodIndex):
        return np.asarray(dates)
    outside = dates[(dates.year < _FIRST_YEAR) | (dates.year > _LAST_YEAR)]
    if len(outside):
        raise ModelError(
            f"A chart shows only the years {_FIRST_YEAR} to {_LAST_YEAR}, not "
            f"{outside[0]}. Index the data by whole numbers, or shorten the horizon."
        )
    return pd.DatetimeIndex(period_starts(dates))


def _years_between_ticks(years: int) -> int:
    for step in (1, 2, 5, 10, 20, 50, 100, 200, 500):
        if years <= _MOST_TICKS * step:
            return step
    return 1000


def label_dates(axis: "Axes", dates: pd.Index) -> None:
    """Set tidy ticks, in the data's own periods.

    Args:
        axis: one on which everything has been drawn, so that its limits are known.
        dates: periods, of which only the frequency counts, or whole numbers.
    """
    from matplotlib import dates as calendar
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    def period_at(position: float, _tick: int) -> str:
        day = calendar.num2date(position).date()
        return str(pd.Period(day, dates.freq))

    axis.margins(x=0.01)
    if not isinstance(dates, pd.PeriodIndex):
        axis.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, integer=True))
        return
    start, end = (calendar.num2date(limit) for limit in axis.get_xlim())
    years = end.year - start.year
    if years >= 3 or dates.freqstr.startswith("Y"):
        axis.xaxis.set_major_locator(calendar.YearLocator(_years_between_ticks(years)))
        axis.xaxis.set_major_formatter(calendar.DateFormatter("%Y"))
    elif dates.freqstr.startswith(("Q", "M")):
        months = (1, 7) if years >= 2 else (1, 4, 7, 10)
        axis.xaxis.set_major_locator(calendar.MonthLocator(months))
        axis.xaxis.set_major_formatter(FuncFormatter(period_at))


def add_legend(figure: "Figure", axes: Sequence["Axes"], *, new_figure: bool) -> None:
    """Add one legend for all the panels, if it has more than one entry.

    Args:
        figure, axes: from `panels`.
        new_figure: whether `panels` made the figure. The legend then goes below the
            panels, and otherwise inside the caller's first axis.
    """
    entries: dict[str, Artist] = {}
    for axis in axes:
        handles, labels = axis.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if len(entries) <= 1:
        return
    style = {"frameon": False, "fontsize": SMALL_TEXT, "labelcolor": INK}
    if new_figure:
        entry_width = max(len(label) for label in entries) + _SYMBOL_WIDTH
        fitting = int(figure.get_figwidth() * _CHARACTERS_PER_INCH // entry_width)
        legend = figure.legend(
            entries.values(),
            entries.keys(),
            loc="outside lower center",
            ncols=max(1, min(len(entries), fitting)),
            **style,
        )
    else:
        legend = axes[0].legend(entries.values(), entries.keys(), **style)
    for text in legend.get_texts():
        text.set_text(text.get_text().removeprefix(_SHOWN))
        text.set_parse_math(False)  # a dollar sign in a name is money, not TeX

"""The last step of every figure: fit its ticks, legend and titles to their room.

Ticks are plain numbers, or dates in the data's own periods. There is one legend for all
the panels. It lies outside them, so that it covers no data.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bridgejax.errors import ModelError
from bridgejax.plots.style import (
    INK,
    LINE_HEIGHT,
    MUTED,
    SMALL_TEXT,
    TITLE_TEXT,
    font_of_size,
    number_text,
    points,
    text_width,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.ticker import Formatter, Locator

#: Ways to tick an axis, from the densest to the sparsest.
_Tickings: TypeAlias = "Iterator[tuple[Locator, Formatter]]"

#: The most intervals between the ticks of a horizontal axis.
_MOST_INTERVALS = 6
#: The least space between two labels, in points.
_GAP = 7.0
_YEAR_STEPS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)
#: From so many years on, an axis names only years.
_MANY_YEARS = 3
#: The years that matplotlib can show, with room for the margins of an axis.
_FIRST_YEAR = 100
_LAST_YEAR = 9000

#: Put before a label, because matplotlib hides those that begin with an underscore.
_SHOWN = "\N{ZERO WIDTH SPACE}"
#: In units of the font size: a symbol, the space after it, and that between columns.
_SYMBOL = 1.6
_SYMBOL_PAD = 0.5
_COLUMN_PAD = 1.2
#: In points: the longest line of a label, and the room for the labels of the ticks.
_LONGEST_LINE = 260.0
_TICK_ROOM = 20.0
_MOST_LINES = 3
#: Labels get fewer lines if they might take more than this share of a caller's figure.
_HEIGHT_SHARE = 0.6
#: A new figure has room for a legend of this height, in inches.
_RESERVED = 0.4

_MOST_TITLE_LINES = 4
_MOST_LABEL_LINES = 3
#: The share of the gap between two columns that is for the labels of the right one.
_LABEL_SHARE = 0.85
#: In points: the space that text leaves to the edge of its cell.
_CLEARANCE = 2.0
#: An axis gives up no more than this share of its width or height to its text.
_MOST_SHRINKAGE = 0.7


def positions(
    dates: pd.Index | pd.Period | int,
) -> pd.DatetimeIndex | pd.Timestamp | np.ndarray:
    """Dates as matplotlib places them: the starts of periods, or else the numbers."""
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
    # In seconds, because nanoseconds span only the years 1678 to 2261.
    starts = dates.asfreq("s", how="start").asi8
    return pd.DatetimeIndex(starts.astype("datetime64[s]"))


def _number_at(scale: "Axis", value: float, _tick: int | None) -> str:
    """A tick's label, with the decimals that all the ticks of its axis need."""
    ticks = np.asarray(scale.get_majorticklocs(), float)
    step = np.ptp(ticks[:2] if len(ticks) > 1 else scale.get_view_interval())
    if not step:
        return number_text(value)
    fewest = -math.floor(math.log10(step))
    for decimals in range(fewest, fewest + 4):
        if (np.abs(ticks.round(decimals) - ticks) < 1e-3 * step).all():
            break
    return number_text(value, decimals)


def _plain_numbers(scale: "Axis") -> "Formatter":
    """Labels for an axis that have thousands separators, and no offset or factor."""
    from matplotlib.ticker import FuncFormatter

    return FuncFormatter(functools.partial(_number_at, scale))


def _period_at(frequency: pd.DateOffset, position: float, _tick: int | None) -> str:
    from matplotlib.dates import num2date

    return str(pd.Period(num2date(position).date(), frequency))


def _for_periods(axis: "Axes", dates: pd.PeriodIndex) -> _Tickings:
    from matplotlib import dates as calendar
    from matplotlib.ticker import FuncFormatter

    start, end = sorted(calendar.num2date(limit) for limit in axis.get_xlim())
    years = end.year - start.year
    kind = dates.freqstr[0]
    if years < _MANY_YEARS and kind in "QM":
        periods = FuncFormatter(functools.partial(_period_at, dates.freq))
        for step in (3, 6, 12) if kind == "Q" else (1, 2, 3, 6, 12):
            yield calendar.MonthLocator(range(1, 13, step)), periods
    elif years < _MANY_YEARS and kind != "Y":
        for step in (1, 2, 7, 14, 28, 56, 91, 182, 364):
            if (end - start).days <= step * _MOST_INTERVALS:
                days = calendar.DayLocator(interval=step)
                yield days, calendar.DateFormatter("%Y-%m-%d")
    for step in _YEAR_STEPS:
        if years <= step * _MOST_INTERVALS:
            yield calendar.YearLocator(step), calendar.DateFormatter("%Y")


def _for_numbers(axis: "Axes", *, counted: bool) -> _Tickings:
    from matplotlib.ticker import FixedLocator, MaxNLocator, StrMethodFormatter

    # What is counted may be a year, which takes no separator.
    labels = StrMethodFormatter("{x:.12g}") if counted else _plain_numbers(axis.xaxis)
    left, right = sorted(axis.get_xlim())
    fewest = 1 if counted and right - left < 1 else 2
    locators = [
        MaxNLocator(intervals, steps=[1, 2, 5, 10], integer=counted, min_n_ticks=fewest)
        for intervals in range(_MOST_INTERVALS, 1, -1)
    ]
    for locator in locators:
        yield locator, labels
    # It takes two ticks to show a scale, so one alone is the last resort.
    ticks = locators[0].tick_values(left, right)
    ticks = ticks[(ticks >= left) & (ticks <= right)]
    yield FixedLocator([*ticks[:1], *ticks[-1:]]), labels
    yield FixedLocator(ticks[-1:]), labels


def _labels_fit(axis: "Axes") -> bool:
    """Whether the horizontal axis has few ticks, and space between their labels."""
    left, right = sorted(axis.get_xlim())
    ticks = np.asarray(axis.xaxis.get_majorticklocs())
    ticks = ticks[(ticks >= left) & (ticks <= right)]
    if len(ticks) < 2:
        return True
    font = font_of_size(SMALL_TEXT)
    labels = axis.xaxis.get_major_formatter().format_ticks(ticks)
    widths = np.array([text_width(label, font) for label in labels])
    needed = (widths[:-1] + widths[1:]) / 2 + _GAP
    width, _ = points(axis)
    spacing = np.diff(ticks) / (right - left) * width
    return len(ticks) <= _MOST_INTERVALS + 1 and bool((spacing >= needed).all())


def _tick_horizontally(axis: "Axes", dates: pd.Index | None) -> None:
    """Set the densest tidy ticks whose labels stay apart.

    Of `dates` only the kind and the frequency count; None is for an axis of values.
    """
    if axis.get_xscale() != "linear":
        return
    if isinstance(dates, pd.DatetimeIndex):
        dates = pd.PeriodIndex([], freq="D")
    if isinstance(dates, pd.PeriodIndex):
        choices = _for_periods(axis, dates)
    elif dates is None or pd.api.types.is_numeric_dtype(dates):
        choices = _for_numbers(axis, counted=dates is not None)
    else:
        return
    for locator, formatter in choices:
        axis.xaxis.set_major_locator(locator)
        axis.xaxis.set_major_formatter(formatter)
        if _labels_fit(axis):
            return


def legend_label(name: object) -> str:
    """A user's name as the label of something that `_add_legend` is to list."""
    text = str(name)
    return _SHOWN + text if text.startswith("_") else text


def _column_count(labels: Sequence[str], width: float) -> int:
    """The most columns that fit in so many points."""
    font = font_of_size(SMALL_TEXT)
    widths = np.array([text_width(label, font) for label in labels])
    widths += (_SYMBOL + _SYMBOL_PAD + _COLUMN_PAD) * SMALL_TEXT
    for count in range(len(labels), 1, -1):
        needed = sum(column.max() for column in np.array_split(widths, count))
        if needed - _COLUMN_PAD * SMALL_TEXT <= width:
            return count
    return 1


def _add_legend(axes: Sequence["Axes"], *, new_figure: bool) -> None:
    """Add one legend for all the panels, if it has more than one entry.

    It goes below a new figure's grid, which grows for a tall one, and otherwise below
    the first axis.
    """
    from matplotlib.transforms import ScaledTranslation

    entries: dict[str, Artist] = {}
    for axis in axes:
        handles, names = axis.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    if len(entries) <= 1:
        return

    first = axes[0]
    figure = first.figure
    width, _ = points(figure if new_figure else first)
    most_lines = _MOST_LINES
    if not new_figure:  # the caller's figure cannot grow
        _, height = points(figure)
        room = _HEIGHT_SHARE * height / (LINE_HEIGHT * SMALL_TEXT)
        most_lines = int(np.clip(room // len(entries), 1, _MOST_LINES))
    line = min(width - (_SYMBOL + _SYMBOL_PAD + 1) * SMALL_TEXT, _LONGEST_LINE)
    font = font_of_size(SMALL_TEXT)
    labels = [
        wrapped(name.removeprefix(_SHOWN), line, font, most_lines) for name in entries
    ]
    style = {
        "handles": list(entries.values()),
        "labels": [legend_label(label) for label in labels],
        "ncols": _column_count(labels, width - SMALL_TEXT),
        "frameon": False,
        "fontsize": SMALL_TEXT,
        "labelcolor": INK,
        "handlelength": _SYMBOL,
        "handletextpad": _SYMBOL_PAD,
        "columnspacing": _COLUMN_PAD,
        "labelspacing": 0.35,
    }
    if new_figure:
        legend = figure.legend(loc="outside lower center", **style)
    else:
        lines = len(first.get_xlabel().splitlines())
        drop = _TICK_ROOM + lines * (LINE_HEIGHT * SMALL_TEXT + 3)
        below = ScaledTranslation(0, -drop / 72, figure.dpi_scale_trans)
        legend = first.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=first.transAxes + below,
            borderaxespad=0,
            **style,
        )
    for text in legend.get_texts():
        text.set_text(text.get_text().removeprefix(_SHOWN))
        text.set_parse_math(False)  # a dollar sign in a name is money, not TeX
    if new_figure:
        excess = legend.get_window_extent().height / figure.dpi - _RESERVED
        figure.set_figheight(figure.get_figheight() + max(excess, 0))


class Labels(NamedTuple):
    """What is written around a panel.

    Attributes:
        title: above it.
        x, y: the units of its axes, or what they count.
        dates: those along the horizontal axis; None if that shows values.
    """

    title: str
    x: str = ""
    y: str = ""
    dates: pd.Index | None = None


def _write(axis: "Axes", labels: Labels) -> None:
    """Set the text and the ticks for the present size of the axis."""
    width, height = points(axis)
    bold = font_of_size(TITLE_TEXT, "bold")
    axis.set_title(
        wrapped(labels.title, width, bold, _MOST_TITLE_LINES),
        loc="left",
        fontsize=TITLE_TEXT,
        fontweight="bold",
        color=INK,
        parse_math=False,
    )
    font = font_of_size(SMALL_TEXT)
    style = {"color": MUTED, "fontsize": SMALL_TEXT, "parse_math": False}
    if labels.x:
        axis.set_xlabel(wrapped(labels.x, width, font, _MOST_LABEL_LINES), **style)
    if labels.y:
        axis.set_ylabel(wrapped(labels.y, height, font, _MOST_LABEL_LINES), **style)
    _tick_horizontally(axis, labels.dates)


def _cell(axis: "Axes") -> np.ndarray:
    """The left, bottom, right and top of an axis' share of its figure, in pixels."""
    spec = axis.get_subplotspec()
    bottoms, tops, lefts, rights = spec.get_gridspec().get_grid_positions(axis.figure)
    gaps = lefts[1:] - rights[:-1]
    across = [0, *(lefts[1:] - _LABEL_SHARE * gaps), 1]
    down = [1, *((bottoms[:-1] + tops[1:]) / 2), 0]
    corners = [
        (across[spec.colspan.start], down[spec.rowspan.stop]),
        (across[spec.colspan.stop], down[spec.rowspan.start]),
    ]
    return axis.figure.transSubfigure.transform(corners).ravel()


def _shrink_into_cells(axes: Sequence["Axes"]) -> None:
    """Shrink the axes of a figure without a layout until their text has room.

    Rows and columns stay aligned. Axes that the caller placed by hand stay as they are.
    """
    axes = [axis for axis in axes if axis.get_subplotspec() and axis.get_in_layout()]
    if not axes:
        return
    inward = np.array([1, 1, -1, -1])
    boxes = np.array([axis.bbox.extents for axis in axes])
    cells = np.array([_cell(axis) for axis in axes])
    used = np.array([axis.get_tightbbox(for_layout_only=True).extents for axis in axes])
    clearance = _CLEARANCE * axes[0].figure.dpi / 72
    overflows = np.maximum((cells - used) * inward + clearance, 0)
    for axis, box, cell in zip(axes, boxes, cells, strict=True):
        shared = np.where(np.isclose(cells, cell), overflows, 0).max(axis=0)
        allowed = _MOST_SHRINKAGE * (box[2:] - box[:2])
        wanted = shared[:2] + shared[2:]
        granted = shared * np.tile(allowed / np.maximum(wanted, allowed), 2)
        corners = (box + inward * granted).reshape(2, 2)
        low, high = axis.figure.transSubfigure.inverted().transform(corners)
        axis.set_position([*low, *(high - low)])
        axis.set_in_layout(True)  # so that a later tight_layout still moves it


def _lay_out(axes: Sequence["Axes"]) -> None:
    """Give the axes the size that they will have beside their text."""
    figure = axes[0].figure.figure  # that of a subfigure is the whole
    engine = figure.get_layout_engine()
    if engine is None:
        _shrink_into_cells(axes)
    else:
        engine.execute(figure)


def finish(
    axes: Sequence["Axes"],
    labels: Sequence[Labels],
    *,
    new_figure: bool,
    legend: bool = True,
) -> None:
    """Add the titles, labels, ticks and legend, so that none overprints another.

    Text takes room from its panel, and the panel's size decides where text breaks. So
    the text is set again after the layout, and once more if that shrank a panel.
    """
    from matplotlib.ticker import ScalarFormatter

    def write_all() -> None:
        for axis, own in zip(axes, labels, strict=True):
            _write(axis, own)
        if legend and not new_figure:
            _add_legend(axes, new_figure=False)

    for axis in axes:
        if isinstance(axis.yaxis.get_major_formatter(), ScalarFormatter):
            axis.yaxis.set_major_formatter(_plain_numbers(axis.yaxis))
    if legend and new_figure:
        _add_legend(axes, new_figure=True)
    write_all()
    for _ in range(2):
        before = np.array([points(axis) for axis in axes])
        _lay_out(axes)
        write_all()
        after = np.array([points(axis) for axis in axes])
        if (after >= before - 1).all():
            break

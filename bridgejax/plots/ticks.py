"""Ticks: plain numbers, dates in the data's own periods, and no more than fit."""

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from bridgejax.data.periods import period_starts
from bridgejax.errors import ModelError
from bridgejax.plots.style import SMALL_TEXT, font_of_size, points
from bridgejax.plots.text import number_text, text_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.ticker import Formatter, Locator

#: Ways to tick an axis, from the densest to the sparsest.
Choices: TypeAlias = "Iterator[tuple[Locator, Formatter]]"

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


def plain_numbers(scale: "Axis") -> "Formatter":
    """Labels for an axis that have thousands separators, and no offset or factor."""
    from matplotlib.ticker import FuncFormatter

    return FuncFormatter(functools.partial(_number_at, scale))


def _period_at(frequency: pd.DateOffset, position: float, _tick: int | None) -> str:
    from matplotlib.dates import num2date

    return str(pd.Period(num2date(position).date(), frequency))


def _for_periods(axis: "Axes", dates: pd.PeriodIndex) -> Choices:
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


def _for_numbers(axis: "Axes", *, counted: bool) -> Choices:
    from matplotlib.ticker import FixedLocator, MaxNLocator, StrMethodFormatter

    # What is counted may be a year, which takes no separator.
    labels = StrMethodFormatter("{x:.12g}") if counted else plain_numbers(axis.xaxis)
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


def tick_horizontally(axis: "Axes", dates: pd.Index | None) -> None:
    """Set the densest tidy ticks whose labels stay apart.

    Args:
        axis: one on which everything has been drawn, so that its limits are known.
        dates: periods, of which only the frequency counts, or whole numbers. None if
            the axis shows values.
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

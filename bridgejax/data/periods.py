"""Arithmetic on the index of some data, which holds periods or whole numbers."""

import numbers

import numpy as np
import pandas as pd

from bridgejax.data.dates import MONTHS_IN, to_periods
from bridgejax.errors import DataError


def as_date(label: object, index: pd.Index) -> pd.Period | int:
    """One date in the terms of some data.

    Args:
        label: the user's date, which may lie outside the data.
        index: the data's dates.

    Returns:
        A period of the data's frequency, or a whole number for undated data.

    Raises:
        DataError: if the label is not one such period.
    """
    if not isinstance(index, pd.PeriodIndex):
        if isinstance(label, numbers.Integral):
            return int(label)
        raise DataError(
            f"The data have no dates, so {label!r} cannot be placed. "
            "Give the data a PeriodIndex."
        )
    (date,) = to_periods([label], index.freqstr)
    same_unit = date.freqstr[0] == index.freqstr[0]
    if same_unit and not isinstance(label, pd.Period):
        # A fiscal quarter or year goes by its own label.
        date = pd.Period(str(date), index.freq)
    if date.freq != index.freq:
        raise DataError(
            f"{label!r} is not one period of the data, "
            f"which run from {index[0]} to {index[-1]}."
        )
    return date


def offset(label: object, index: pd.Index) -> int:
    """How many periods `label` lies after the first date of `index`. See `as_date`."""
    gap = as_date(label, index) - index[0]
    return int(gap.n if isinstance(index, pd.PeriodIndex) else gap)


def offsets_within(label: object, index: pd.Index) -> tuple[int, int]:
    """The `offset` of a date's first and last period. It may be a coarser one."""
    if isinstance(index, pd.PeriodIndex):
        (date,) = to_periods([label], index.freqstr)
        if date.freqstr[0] == "Y" and index.freqstr[0] == "Q":
            # A fiscal year goes by the label of its quarters.
            return offset(f"{date.year}Q1", index), offset(f"{date.year}Q4", index)
        first, last = (date.asfreq(index.freq, how) for how in ("start", "end"))
        if first < last and date.freqstr[0] != index.freqstr[0]:
            return offset(first, index), offset(last, index)
    return offset(label, index), offset(label, index)


def periods_per_year(index: pd.Index) -> int | None:
    """For yearly, quarterly or monthly dates; None for any others."""
    if not isinstance(index, pd.PeriodIndex) or index.freqstr[0] not in MONTHS_IN:
        return None
    return MONTHS_IN["Y"] // MONTHS_IN[index.freqstr[0]]


def years_of(index: pd.PeriodIndex) -> pd.PeriodIndex:
    """The year of each date. Fiscal quarters go by their own labels."""
    years = index.qyear if index.freqstr[0] == "Q" else index.year
    return pd.PeriodIndex.from_ordinals(years - 1970, freq="Y", name="date")


def dates_from(numbers: np.ndarray, like: pd.Index) -> pd.Index:
    """Undo `ordinals`, for dates of the same kind as `like`."""
    if isinstance(like, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(numbers, freq=like.freq, name="date")
    return pd.Index(numbers, name="date")


def period_starts(index: pd.PeriodIndex) -> np.ndarray:
    """When each period begins, in seconds: nanoseconds span only 1678 to 2261."""
    return index.asfreq("s", how="start").asi8.astype("datetime64[s]")


def saved_offset(label: object, index: pd.Index) -> int:
    """`offset` for the key of a dict, which a saved recipe turns into a string."""
    is_digits = isinstance(label, str) and label.removeprefix("-").isdecimal()
    if is_digits and not isinstance(index, pd.PeriodIndex):
        label = int(str(label))
    return offset(label, index)


def ordinals(index: pd.Index) -> np.ndarray:
    """The dates as whole numbers: pandas' ordinals of periods, or the labels."""
    return index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy()


def following(index: pd.Index, count: int) -> pd.Index:
    """The `count` dates after the end of `index`."""
    start = index[-1] + 1
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(start, periods=count, name="date")
    return pd.RangeIndex(start, start + count, name="date")

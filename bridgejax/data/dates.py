"""Dates as people write them, turned into a pandas `PeriodIndex`."""

import datetime
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bridgejax.errors import DataError

_QUARTER = re.compile(
    r"(?P<year>\d{4})[\s:._/-]*Q(?P<part>[1-4])|Q(?P<part2>[1-4])[\s:._/-]*(?P<year2>\d{4})",
    re.I,
)
# 2020.03 is a month. Other decimals, such as 1234.5 or 2020.25, are numbers.
_MONTH = re.compile(r"(\d{4})(?:[\s:._/-]*M|\.(?=0[1-9]|1[0-2]))(\d{1,2})", re.I)
_NUMBERED = re.compile(r"(\d{4}):(\d{1,2})")
_YEAR = re.compile(r"[12]\d{3}")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?:[ T].*)?")
_CALENDAR = re.compile(
    r"\d{4}[./-]\d{1,2}[./-]\d{1,2}([ T].*)?|\d{4}[/-]\d{1,2}|(19|20)\d{6}|(?=.*\d{4})(?=.*[A-Za-z]{3})[\w ,./-]{7,20}"
)
_MONTHS_IN = {"Y": 12, "Q": 3, "M": 1}


def _text(label: Any) -> str:
    return " ".join(str(label).split())


def _stamp(text: str) -> pd.Timestamp | None:
    try:
        return (
            pd.Timestamp(text).tz_localize(None) if _CALENDAR.fullmatch(text) else None
        )
    except ValueError:
        return None


def looks_like_date(label: Any) -> bool:
    """Whether `label` has one of the forms that `to_periods` reads."""
    if isinstance(label, datetime.date | pd.Period | np.datetime64):
        return not pd.isna(label)
    text = _text(label)
    forms = (_QUARTER, _MONTH, _NUMBERED, _YEAR, _DAY_AND_MONTH)
    return any(form.fullmatch(text) for form in forms) or _stamp(text) is not None


def _from_stamps(stamps: pd.DatetimeIndex, frequency: str | None) -> pd.PeriodIndex:
    """Periods at the coarsest of the yearly, quarterly and monthly frequencies that the spacing shows."""
    stamps = stamps.tz_localize(None)
    if frequency is None:
        distinct = stamps.unique().sort_values()
        if len(distinct) < 2:
            raise DataError(
                f"One date, {stamps[0].date()}, does not show the frequency. Write it like 2020Q1."
            )
        steps = np.diff(distinct.year * 12 + distinct.month)
        if steps.min() == 0 and np.median(steps) == 0:
            frequency = (
                "W" if (np.diff(distinct.to_period("D").asi8) % 7 == 0).all() else "D"
            )
        else:
            frequency = next(
                name
                for name, months in _MONTHS_IN.items()
                if np.gcd.reduce(steps) % months == 0
            )
    return stamps.to_period(frequency)


def _day_and_month(
    parts: list[re.Match[str]], frequency: str | None, dayfirst: bool | None
) -> pd.PeriodIndex:
    """Dates such as 3/1/2020. The order is taken from the dates themselves when only one reading fits."""
    first, second, year = (
        np.array([int(part[group]) for part in parts]) for group in (1, 3, 4)
    )
    if year.min() < 100:
        raise DataError(
            f"The date {parts[year.argmin()][0]!r} has a two-digit year. Write the years in full."
        )
    readings = []
    for order in (False, True) if dayfirst is None else (dayfirst,):
        month, day = (second, first) if order else (first, second)
        stamps = pd.to_datetime(
            pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce"
        )
        if not stamps.isna().any():
            readings.append(_from_stamps(pd.DatetimeIndex(stamps), frequency))
    if not readings:
        raise DataError(
            f"The dates from {parts[0][0]!r} on are not valid with one order of day and month."
        )
    regular = [
        reading for reading in readings if (np.diff(np.sort(reading.asi8)) == 1).all()
    ]
    coarse = [reading for reading in readings if reading.freqstr[0] in _MONTHS_IN]
    for fitting in (readings, regular or coarse):
        if fitting and all(reading.equals(fitting[0]) for reading in fitting):
            return fitting[0]
    raise DataError(
        f"Dates such as {parts[0][0]!r} can be read with the day first or with the month first. "
        "Pass dayfirst=True or dayfirst=False to read_table, or write them like 2020Q1."
    )


def to_periods(
    labels: Sequence[Any], frequency: str | None = None, dayfirst: bool | None = None
) -> pd.PeriodIndex:
    """Read dates such as 2020Q1, Q1 2020, 2020:1, 2020M03, 2020-03-31, 3/1/2020 and 2020."""
    if isinstance(labels, pd.DatetimeIndex) and not labels.hasnans:
        return _from_stamps(labels, frequency)
    for label in labels:
        if not looks_like_date(label):
            raise DataError(
                f"Cannot read {label!r} as a date. Write dates like 2020Q1, 2020-03 or 2020-03-31."
            )
    if all(
        isinstance(label, pd.Period) and label.freq == labels[0].freq
        for label in labels
    ):
        return pd.PeriodIndex(labels)
    texts = [_text(label) for label in labels]

    def matches(form: re.Pattern[str]) -> list[Any]:
        found = [form.fullmatch(text) for text in texts]
        if any(found) and not all(found):
            one, other = (
                next(match for match in found if match)[0],
                texts[found.index(None)],
            )
            raise DataError(
                f"The dates {one!r} and {other!r} have different forms. Use one form throughout."
            )
        return found if all(found) else []

    if found := matches(_QUARTER):
        return pd.PeriodIndex(
            [f"{m['year'] or m['year2']}Q{m['part'] or m['part2']}" for m in found],
            freq="Q",
        )
    if found := matches(_MONTH) or matches(_NUMBERED):
        parts = [int(match[2]) for match in found]
        if min(parts) < 1 or max(parts) > 12:
            raise DataError(
                f"The dates from {texts[0]!r} on number a month or quarter outside 1 to 12."
            )
        if found[0].re is _NUMBERED and max(parts) <= 4 and frequency != "M":
            return pd.PeriodIndex(
                [f"{match[1]}Q{int(match[2])}" for match in found], freq="Q"
            )
        return pd.PeriodIndex(
            [f"{match[1]}-{int(match[2]):02}" for match in found], freq="M"
        )
    if matches(_YEAR):
        return pd.PeriodIndex(texts, freq="Y")
    if found := matches(_DAY_AND_MONTH):
        return _day_and_month(found, frequency, dayfirst)
    return _from_stamps(pd.DatetimeIndex([_stamp(text) for text in texts]), frequency)


def as_date(label: Any, index: pd.Index) -> Any:
    """One date in the terms of `index`: a period of its frequency, or a whole number for undated data."""
    if not isinstance(index, pd.PeriodIndex):
        if isinstance(label, numbers.Integral):
            return int(label)
        raise DataError(
            f"The data have no dates, so {label!r} cannot be placed. Give the data a PeriodIndex."
        )
    date = to_periods([label], index.freqstr)[0]
    if date.freqstr[0] == index.freqstr[0] and not isinstance(label, pd.Period):
        date = pd.Period(
            str(date), index.freq
        )  # a fiscal quarter or year goes by its own label
    if date.freq != index.freq:
        raise DataError(
            f"{label!r} is not one period of the data, which run from {index[0]} to {index[-1]}."
        )
    return date


def offset(label: Any, index: pd.Index) -> int:
    """How many periods `label` lies after the first date of `index`."""
    gap = as_date(label, index) - index[0]
    return int(getattr(gap, "n", gap))


def following(index: pd.Index, count: int) -> pd.Index:
    """The `count` dates after the end of `index`."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=count, name="date")
    return pd.RangeIndex(index[-1] + 1, index[-1] + 1 + count, name="date")

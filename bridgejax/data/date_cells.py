"""Dates that no single cell shows: numbers like 1990.25, and years beside quarters.

Only a whole column can tell them from values. They are rewritten as text, in place.
"""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from bridgejax.data.frames import DATE_COLUMNS
from bridgejax.data.grids import Cell, Grid

_NUMBER = re.compile(r"(?P<whole>\d{4,6})(?:[.,](?P<digits>\d*))?")
_YEAR = re.compile(r"[12]\d{3}")
_PART = re.compile(r"(?P<letter>[QM])(?P<number>\d\d?)", re.IGNORECASE)
#: The days that spreadsheets count from, and the range of them that may be dates.
_SERIAL_ORIGIN = "1899-12-30"
_SERIAL_RANGE = (3_000, 80_000)
#: Unless their heading says so, it takes so many serial numbers to show dates.
_FEWEST_SERIALS = 3
#: A decimal year may miss the start of its period by this share of a period.
_ROUNDING = 0.1
#: Only so many of the first columns may hold a year or a numeric date.
_LEADING_COLUMNS = 3

#: A reading of some numbers: periods in a year, years, and periods within them from 1.
_Reading = tuple[int, np.ndarray, np.ndarray]


def _readings(whole: np.ndarray, digits: list[str]) -> Iterator[_Reading]:
    """The ways to take numbers for quarters or months, the likeliest first."""
    fractions = np.array([float(f"0.{each}0") for each in digits])
    if (whole >= 100_000).all():
        yield 12, whole // 100, whole % 100  # 202301
        yield 4, whole // 100, whole % 100
    elif (whole >= 10_000).all():
        yield 4, whole // 10, whole % 10  # 20231
    elif fractions.any():
        as_written = np.array([int(each or 0) for each in digits])
        yield 4, whole, as_written  # 1990.1
        yield 12, whole, as_written
        yield 12, whole, np.round(100 * fractions).astype(int)  # 1990.1 is October
        for count in (4, 12):  # 1990.25, or 1990.125 for the middle of a quarter
            for middle in (0.0, 0.5):
                periods = count * fractions - middle
                if (np.abs(periods - periods.round()) < _ROUNDING).all():
                    yield count, whole, periods.round().astype(int) + 1


def _as_periods(reading: _Reading) -> list[str] | None:
    """The reading as text, if its dates exist and are evenly spaced without a gap."""
    count, years, within = reading
    exist = (years >= 1000) & (years < 3000) & (within >= 1) & (within <= count)
    steps = set(np.diff(np.unique(count * years + within)).tolist())
    if not exist.all() or not (steps <= {1} or (count == 12 and steps == {3})):
        return None
    form = "{}Q{}" if count == 4 else "{}-{:02}"
    return list(map(form.format, years, within))


def _as_serial_days(whole: np.ndarray, named: bool) -> list[str] | None:
    """Day numbers as text, if their heading or the ends of months show them as such."""
    if whole.min() < _SERIAL_RANGE[0] or whole.max() > _SERIAL_RANGE[1]:
        return None
    days = pd.to_datetime(whole, unit="D", origin=_SERIAL_ORIGIN)
    regular = days.is_month_start.all() or days.is_month_end.all()
    if named or (regular and len(set(whole)) >= _FEWEST_SERIALS):
        return list(days.strftime("%Y-%m-%d"))
    return None


def _numeric_dates(cells: list[Cell], frequency: str | None) -> dict[int, str]:
    """The text of each number in a column, by its row, if they all are dates."""
    matches = {row: _NUMBER.fullmatch(str(cell)) for row, cell in enumerate(cells)}
    numbers = {row: match for row, match in matches.items() if match}
    named = any(str(cell).casefold() in DATE_COLUMNS for cell in cells)
    if len(numbers) < (1 if named else 2):
        return {}
    whole = np.array([int(match["whole"]) for match in numbers.values()])
    digits = [match["digits"] or "" for match in numbers.values()]
    if (whole >= 10_000).any() and any(each.strip("0") for each in digits):
        return {}
    readings = list(_readings(whole, digits))
    preferred = {"Q": 4, "M": 12}.get(frequency or "")
    readings.sort(key=lambda reading: reading[0] != preferred)
    texts = next(filter(None, map(_as_periods, readings)), None)
    if texts is None and not any(each.strip("0") for each in digits):
        texts = _as_serial_days(whole, named)
    return dict(zip(numbers, texts, strict=True)) if texts else {}


def spell_out_numbers(grid: Grid, frequency: str | None) -> bool:
    """Rewrite the first column of numeric dates, and say whether there was one."""
    for column in range(len(grid[0]) if grid else 0):
        cells = [row[column] for row in grid]
        named = any(str(cell).casefold() in DATE_COLUMNS for cell in cells)
        texts = {}
        if named or column < _LEADING_COLUMNS:
            texts = _numeric_dates(cells, frequency)
        for row, text in texts.items():
            grid[row][column] = text
        if texts:
            return True
    return False


def _join(
    rows: Grid, year_column: int, part_column: int, part: Callable[[Cell], str]
) -> None:
    """Write dates such as 2020Q1 over the years. A year holds until the next one."""
    year = ""
    for row in rows:
        if row[year_column] != "":
            year = str(row[year_column])
        if row[part_column] != "" and _YEAR.fullmatch(year):
            row[year_column] = year + part(row[part_column])
            row[part_column] = ""


def _join_by_headings(grid: Grid, sample_rows: int) -> bool:
    """Join columns headed "year" and "quarter" or "month"."""
    for number, row in enumerate(grid[:sample_rows]):
        names = [str(cell).casefold() for cell in row]
        for heading, letter in (("quarter", "Q"), ("month", "M")):
            if "year" in names and heading in names:

                def part(cell: Cell, letter: str = letter) -> str:
                    number = str(cell).lstrip("QqMm")
                    return letter + number if number.isdecimal() else f" {cell}"

                part_column = names.index(heading)
                _join(grid[number + 1 :], names.index("year"), part_column, part)
                row[part_column] = ""
                return True
    return False


def join_years_and_parts(grid: Grid, sample_rows: int) -> None:
    """Join a column of years with one of quarters or months, if there are such."""
    if not grid or _join_by_headings(grid, sample_rows):
        return
    for column in range(min(len(grid[0]) - 1, sample_rows)):
        rows = [row for row in grid if _PART.fullmatch(str(row[column + 1]))]
        if len(rows) > 1 and _YEAR.fullmatch(str(rows[0][column])):
            _join(rows, column, column + 1, str)
            return
        if column >= _LEADING_COLUMNS and len(grid) > sample_rows:
            return

"""Dates that no single cell shows: numbers like 1990.25, and years beside quarters.

Only a whole column can tell them from values. They are rewritten as text, in place.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bridgejax.data.dates import looks_like_date
from bridgejax.data.frames import DATE_COLUMNS
from bridgejax.data.grids import Cell, Grid
from bridgejax.data.numbers import is_number
from bridgejax.data.spellings import (
    MONTH_HEADINGS,
    QUARTER_HEADINGS,
    ROMAN_NUMERALS,
    YEAR_HEADINGS,
    english_month,
)

_NUMBER = re.compile(r"(?P<whole>\d{4,6})(?:[.,](?P<digits>\d*))?")
_YEAR = re.compile(r"[12]\d{3}")
#: A quarter or a month. Only some are so under any heading: M1 may be money.
_PART = re.compile(r"[QM]\d\d?|T[1-4]|I{1,3}|IV", re.IGNORECASE)
_CERTAIN_PART = re.compile(r"Q\d|M\d\d", re.IGNORECASE)
_DATE_HEADINGS = {*DATE_COLUMNS, *QUARTER_HEADINGS, *MONTH_HEADINGS}
#: The days that spreadsheets count from, and the range of them that may be dates.
_SERIAL_ORIGIN = "1899-12-30"
_SERIAL_RANGE = (3_000, 80_000)
#: Smaller numbers, before 1954, count as days only at the ends of months.
_FIRST_LIKELY_SERIAL = 20_000
#: Unless their heading says so, it takes so many serial numbers to show dates.
_FEWEST_SERIALS = 3
#: A decimal year may miss the start of its period by this share of a period.
_ROUNDING = 0.1
#: Only so many of the first columns may hold a year or a numeric date.
_LEADING_COLUMNS = 3

#: So many rows show whether a table has whole dates beside its years and quarters.
_ROWS_THAT_SHOW_DATES = 24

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


def _as_periods(reading: _Reading, gaps: bool = False) -> list[str] | None:
    """The reading as text, if its dates exist and, unless `gaps`, leave none out."""
    count, years, within = reading
    exist = (years >= 1000) & (years < 3000) & (within >= 1) & (within <= count)
    steps = set(np.diff(np.unique(count * years + within)).tolist())
    is_regular = steps <= {1} or (count == 12 and steps == {3})
    if not exist.all() or not (is_regular or gaps):
        return None
    form = "{}Q{}" if count == 4 else "{}-{:02}"
    return list(map(form.format, years, within))


def _as_serial_days(whole: np.ndarray, named: bool) -> list[str] | None:
    """Day numbers as text, if their heading or the ends of months show them as such."""
    if whole.min() < _SERIAL_RANGE[0] or whole.max() > _SERIAL_RANGE[1]:
        return None
    days = pd.to_datetime(whole, unit="D", origin=_SERIAL_ORIGIN)
    regular = days.is_month_start.all() or days.is_month_end.all()
    likely = named and (regular or whole.min() >= _FIRST_LIKELY_SERIAL)
    if likely or (regular and len(set(whole)) >= _FEWEST_SERIALS):
        return list(days.strftime("%Y-%m-%d"))
    return None


def _numeric_dates(cells: list[Cell], frequency: str | None) -> dict[int, str]:
    """The text of each number in a column, by its row, if they all are dates."""
    matches = {row: _NUMBER.fullmatch(str(cell)) for row, cell in enumerate(cells)}
    numbers = {row: match for row, match in matches.items() if match}
    named = _is_headed(cells)
    if len({match[0] for match in numbers.values()}) < (1 if named else 2):
        return {}
    if any(
        is_number(cells[row])
        for row in range(min(numbers), len(cells))
        if row not in numbers
    ):
        return {}
    whole = np.array([int(match["whole"]) for match in numbers.values()])
    digits = [match["digits"] or "" for match in numbers.values()]
    if (whole >= 10_000).any() and any(each.strip("0") for each in digits):
        return {}
    readings = list(_readings(whole, digits))
    preferred = {"Q": 4, "M": 12}.get(frequency or "")
    readings.sort(key=lambda reading: reading[0] != preferred)
    texts = next(filter(None, map(_as_periods, readings)), None)
    if texts is None and named and (whole >= 100_000).all():
        texts = _as_periods(readings[0], gaps=True)
    if texts is None and not any(each.strip("0") for each in digits):
        texts = _as_serial_days(whole, named)
    return dict(zip(numbers, texts, strict=True)) if texts else {}


def _is_headed(cells: list[Cell]) -> bool:
    return any(str(cell).casefold() in _DATE_HEADINGS for cell in cells)


def holds_years(cells: list[Cell]) -> bool:
    """Whether all the numbers are years, and a heading or their sequence shows it."""
    numbers = {str(cell) for cell in cells if is_number(cell)}
    if not numbers or not all(map(_YEAR.fullmatch, numbers)):
        return False
    headings = {str(cell).casefold() for cell in cells}
    years = set(map(int, numbers))
    is_run = len(years) > 1 and max(years) - min(years) == len(years) - 1
    return is_run or _is_headed(cells) or not headings.isdisjoint(YEAR_HEADINGS)


def spell_out_numbers(grid: Grid, frequency: str | None, only_headed: bool) -> bool:
    """Rewrite the first column of numeric dates, and say whether there was one.

    With `only_headed`, the column needs a heading such as "date".
    """
    for column in range(len(grid[0]) if grid else 0):
        cells = [row[column] for row in grid]
        texts = {}
        if _is_headed(cells) or (column < _LEADING_COLUMNS and not only_headed):
            texts = _numeric_dates(cells, frequency)
        for row, text in texts.items():
            grid[row][column] = text
        if texts:
            return True
    return False


def _joined(year: str, part: Cell, letter: str) -> str:
    """One date. The letter, Q or M, says what a bare number counts."""
    text = str(part).removesuffix(".0")
    if looks_like_date(part):
        return text
    if text.upper() in ROMAN_NUMERALS:
        return f"{year}{letter}{ROMAN_NUMERALS[text.upper()]}"
    if text.isdecimal():
        return f"{year}{letter}{text}"
    return year + text if _PART.fullmatch(text) else f"{year} {text}"


def _join(rows: Grid, year_column: int, part_column: int, letter: str) -> None:
    """Write dates such as 2020Q1 over the years. A year holds until the next one."""
    year = ""
    for row in rows:
        if row[year_column] != "":
            year = str(row[year_column]).removesuffix(".0")
        if row[part_column] != "" and _YEAR.fullmatch(year):
            row[year_column] = _joined(year, row[part_column], letter)
            row[part_column] = ""


def _is_dated(rows: Grid, part_column: int) -> bool:
    """Whether another column has a whole date for each quarter or month already."""
    sample = [row for row in rows if row[part_column] != ""][:_ROWS_THAT_SHOW_DATES]
    parts = {row[part_column] for row in sample}
    for place, cells in enumerate(zip(*sample, strict=True)):
        dates = {
            cell for cell in cells if not is_number(cell) and looks_like_date(cell)
        }
        if place != part_column and len(dates) >= len(parts) > 1:
            return True
    return False


def _join_by_headings(grid: Grid, sample_rows: int) -> bool:
    """Join columns headed "year" and "quarter" or "month", in some language."""
    for number, row in enumerate(grid[:sample_rows]):
        names = [str(cell).casefold() for cell in row]
        years = [place for place, name in enumerate(names) if name in YEAR_HEADINGS]
        for headings, letter in ((QUARTER_HEADINGS, "Q"), (MONTH_HEADINGS, "M")):
            parts = [place for place, name in enumerate(names) if name in headings]
            if years and parts:
                rows = grid[number + 1 :]
                is_english = names[years[0]] == "year" and names[parts[0]] in (
                    "quarter",
                    "month",
                )
                if is_english or not _is_dated(rows, parts[0]):
                    _join(rows, years[0], parts[0], letter)
                    row[parts[0]] = ""
                return True
    return False


def _is_part(cell: Cell) -> bool:
    text = str(cell)
    return bool(_PART.fullmatch(text) or (text[:1].isalpha() and english_month(text)))


def _holds_parts(grid: Grid, column: int) -> bool:
    """Whether a column holds quarters or months, with their years to its left."""
    cells = [str(row[column]) for row in grid]
    numbers = [number for number, cell in enumerate(cells) if _is_part(cell)]
    parts = {cells[number] for number in numbers}
    if len(parts) < 2 or not _YEAR.fullmatch(str(grid[numbers[0]][column - 1])):
        return False
    heading = cells[numbers[0] - 1].casefold() if numbers[0] else ""
    may_be_codes = heading not in {"", *_DATE_HEADINGS}
    if may_be_codes and not any(map(_CERTAIN_PART.fullmatch, parts)):
        return False
    return not _is_dated(grid[numbers[0] :], column)


def join_years_and_parts(grid: Grid, sample_rows: int) -> None:
    """Join a column of years with one of quarters or months, if there are such."""
    if not grid or _join_by_headings(grid, sample_rows):
        return
    for column in range(min(len(grid[0]) - 1, sample_rows)):
        if _holds_parts(grid, column + 1):
            rows = [row for row in grid if _is_part(row[column + 1])]
            _join(rows, column, column + 1, "Q")
            return
        if column >= _LEADING_COLUMNS and len(grid) > sample_rows:
            return

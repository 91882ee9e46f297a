"""Catch the tables that would be read without an error, yet wrongly."""

from collections.abc import Sequence

import pandas as pd

from bridgejax.data.dates import looks_like_date, to_periods
from bridgejax.data.frames import DATE_COLUMNS
from bridgejax.data.grids import Cell
from bridgejax.data.layout import Layout
from bridgejax.data.numbers import is_in_percent, is_number
from bridgejax.data.workbooks import TextInPercentFormat
from bridgejax.errors import DataError, warn

#: Numbers that some sources write for a missing value.
_MISSING_VALUE_CODES = (-999, -9999, -99999, -999.9)


def warn_of_missing_value_codes(column: pd.Series) -> None:
    """Warn of a number such as -999."""
    if column.isin(_MISSING_VALUE_CODES).any():
        warn(
            f"Column {column.name!r} holds {column.min():g}. "
            "If that marks a missing value, replace it with NaN."
        )


def warn_of_fractions(cells: Sequence[Cell], column: pd.Series) -> None:
    """Warn of a 0.07 that may mean 7%, given a series' cells and their values."""
    has_percent = any(map(is_in_percent, cells))
    for cell, (date, value) in zip(cells, column.items(), strict=True):
        is_doubtful = has_percent or isinstance(cell, TextInPercentFormat)
        if is_doubtful and 0 < abs(value) < 1 and not is_in_percent(cell):
            warn(
                f"Column {column.name!r} is in percent, but {value:g} at {date} has no "
                f"percent sign, and was read as {value:g}%. "
                f"If it means {100 * value:g}%, write it so."
            )
            return


def refuse_tables_side_by_side(layout: Layout, dates: pd.PeriodIndex) -> None:
    """Check that no series has a column of other dates to itself.

    Raises:
        DataError: if one has.
    """
    columns = list(zip(*layout.rows, strict=True))
    headings = [str(name).casefold() for name in layout.header]
    date_headings = {"", headings[layout.date_column], *DATE_COLUMNS}
    has_numbers = [any(map(is_number, cells)) for cells in columns]
    for place, cells in enumerate(columns):
        left, right = sorted((place, layout.date_column))
        divides = any(has_numbers[left + 1 : right]) and any(has_numbers[right + 1 :])
        if divides and headings[place] in date_headings and _differ(cells, dates):
            lines = "Rows" if layout.turned else "Columns"
            raise DataError(
                f"{lines} {left + 1} and {right + 1} hold different dates. "
                "Put all series on the same dates, or each table in a file of its own."
            )


def _differ(cells: Sequence[Cell], dates: pd.PeriodIndex) -> bool:
    """Whether the filled cells are dates, and not those of their rows."""
    filled = [row for row, cell in enumerate(cells) if cell != ""]
    labels = [cells[row] for row in filled]
    if not labels or not all(map(looks_like_date, labels)):
        return False
    if len(set(labels)) == 1 and len(labels) > 1:  # the date of a release
        return False
    for dayfirst in (True, False):
        try:
            own = to_periods(labels, dates.freqstr, dayfirst)
        except DataError:
            continue
        others = dates[filled]
        if own.asfreq(others.freq).equals(others) or others.asfreq(own.freq).equals(
            own
        ):
            return False
    return True

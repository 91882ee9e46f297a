"""Where in a grid of cells the dates, the names and the data are.

Files come with titles above and notes below, with dates down a column or along a row,
and sometimes with the year and the quarter apart.
"""

from typing import NamedTuple

from bridgejax.data.dates import looks_like_date
from bridgejax.data.frames import DATE_COLUMNS
from bridgejax.data.grids import Cell, Grid, is_empty
from bridgejax.data.numbers import is_number, is_text
from bridgejax.errors import DataError

#: How many rows show which column holds the dates.
_SAMPLE_ROWS = 300
#: How far down a row of dates may stand.
_TOP_ROWS = 20
#: The score that a row of dates must exceed: a title may hold a date or two.
_TITLE_SCORE = 2
#: The score of a date that is also a number, such as 2020 or 2020.03. Others have one.
_NUMERIC_DATE_SCORE = 0.9


class Layout(NamedTuple):
    """The table within a grid.

    Attributes:
        header: the row of names.
        rows: the dated rows, in the file's order.
        date_column: the position of the date in each.
    """

    header: list[Cell]
    rows: Grid
    date_column: int


def _transposed(grid: Grid) -> Grid:
    return [list(column) for column in zip(*grid, strict=True)]


def _join_columns(rows: Grid, year_column: int, part_column: int, letter: str) -> None:
    """Write dates such as 2020q1 over the years, and empty the quarters or months."""
    for row in rows:
        year = row[year_column]
        part = str(row[part_column]).lstrip("QqMm")
        row[year_column] = f"{year}{letter}{part}" if year else ""
        row[part_column] = ""


def _join_year_and_part(grid: Grid) -> None:
    """Join columns headed "year" and "quarter" or "month" into one, in place."""
    for number, row in enumerate(grid[:_SAMPLE_ROWS]):
        names = [str(cell).casefold() for cell in row]
        for part, letter in (("quarter", "q"), ("month", "m")):
            if "year" in names and part in names:
                part_column = names.index(part)
                rows_below = grid[number + 1 :]
                _join_columns(rows_below, names.index("year"), part_column, letter)
                row[part_column] = ""
                return


def _date_score(cells: list[Cell]) -> float:
    """How well some cells serve as dates. A year counts only beside a neighbour."""
    dates = [str(cell) for cell in cells if cell and looks_like_date(cell)]
    years = {int(date) for date in dates if date.isdigit() and len(date) == 4}
    lone_years = {str(year) for year in years if years.isdisjoint({year - 1, year + 1})}

    def score(date: str) -> float:
        is_numeric = date.replace(".", "", 1).isdigit()
        return _NUMERIC_DATE_SCORE if is_numeric else 1.0

    return sum(score(date) for date in dates if date not in lone_years)


def _names_quarter(cell: Cell) -> bool:
    return "Q" in str(cell).upper() and looks_like_date(cell)


def _find_dates(grid: Grid) -> tuple[Grid, int]:
    """The grid, turned so that the dates run down a column, and that column."""
    columns = _transposed(grid[:_SAMPLE_ROWS])
    column_scores = [_date_score(column) for column in columns]
    row_scores = [_date_score(row) for row in grid[:_TOP_ROWS]]
    best_score = max(column_scores, default=0)
    if max(row_scores, default=0) > max(best_score, _TITLE_SCORE):
        return _find_dates(_transposed(grid))
    if best_score == 0:
        raise DataError(
            "No column holds dates. Write them like 2020Q1, 2020-03 or 2020-03-31."
        )
    best = [place for place, score in enumerate(column_scores) if score == best_score]
    # Among equals, prefer dates that state their frequency.
    for place in best:
        if any(map(_names_quarter, columns[place])):
            return grid, place
    return grid, best[0]


def _other_cells(row: list[Cell], date_column: int) -> list[Cell]:
    return row[:date_column] + row[date_column + 1 :]


def _has_numbers(row: list[Cell], date_column: int) -> bool:
    return not is_empty(row) and any(map(is_number, _other_cells(row, date_column)))


def _first_dated_row(grid: Grid, date_column: int) -> int:
    """Where the first run of dates with numbers beside them begins; 0 if none does."""
    first = 0
    for number, row in enumerate(grid):
        if looks_like_date(row[date_column]) and _has_numbers(row, date_column):
            first = number
            break
    # The values at the first dates may all be missing.
    while first > 0 and looks_like_date(grid[first - 1][date_column]):
        first -= 1
    return first


def _find_header(rows_above: Grid, date_column: int) -> list[Cell]:
    """The row with the most names; among equals, one that names the dates too."""

    def count_names(row: list[Cell]) -> int:
        return sum(map(is_text, _other_cells(row, date_column)))

    def score(row: list[Cell]) -> tuple[int, bool]:
        names_dates = str(row[date_column]).casefold() in DATE_COLUMNS
        return count_names(row), names_dates

    filled_rows = (row for row in rows_above if not is_empty(row))
    header = max(filled_rows, key=score, default=None)
    if header is None or count_names(header) == 0:
        raise DataError("No row of names stands above the first date. Add one.")
    return header


def find_layout(grid: Grid) -> Layout:
    """Find the table in a grid, passing over empty rows, repeated headers and notes.

    Args:
        grid: rows of equal length, which this may change.

    Returns:
        The names and the dated rows.

    Raises:
        DataError: if there are no dates or no names, or numbers without a date.
    """
    _join_year_and_part(grid)
    grid, date_column = _find_dates(grid)
    first = _first_dated_row(grid, date_column)
    header = _find_header(grid[:first], date_column)
    rows = []
    for number, row in enumerate(grid[first:], start=first + 1):
        label = row[date_column]
        if looks_like_date(label):
            rows.append(row)
        elif row != header and _has_numbers(row, date_column):
            raise DataError(
                f"Row {number} has numbers, but {label!r} is not a date. "
                "Correct or remove the row."
            )
    return Layout(header, rows, date_column)

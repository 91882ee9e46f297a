"""Where in a grid of cells the dates, the names and the data are.

Files come with titles above and notes below, with dates down a column or along a row,
and sometimes with the year and the quarter apart.
"""

from typing import NamedTuple

from bridgejax.data.date_cells import join_years_and_parts, spell_out_numbers
from bridgejax.data.dates import looks_like_date, stated_frequency
from bridgejax.data.frames import DATE_COLUMNS
from bridgejax.data.grids import Cell, Grid, is_empty
from bridgejax.data.naming import series_names
from bridgejax.data.numbers import is_number, is_text
from bridgejax.errors import DataError, listing

#: How many rows show which column holds the dates.
_SAMPLE_ROWS = 300
#: How far down a row of dates may stand.
_TOP_ROWS = 20
#: The score that a row of dates must exceed: a title may hold a date or two.
_TITLE_SCORE = 2
#: The score of a date that is also a number, such as 2020 or 2020.03. Others have one.
_NUMERIC_DATE_SCORE = 0.9
_FREQUENCIES = {"Y": "years", "Q": "quarters", "M": "months"}


class Layout(NamedTuple):
    """The table within a grid. If it is `turned`, the file's columns are its rows.

    Attributes:
        header: the row of names.
        rows: the dated rows, in the file's order.
        date_column: the position of the date in each.
        header_row, row_numbers: the places of the names and of those rows in the grid.
        turned: whether the dates run across the file.
    """

    header: list[Cell]
    rows: Grid
    date_column: int
    header_row: int
    row_numbers: list[int]
    turned: bool


def transposed(grid: Grid) -> Grid:
    """The columns as rows."""
    return [list(column) for column in zip(*grid, strict=True)]


def _is_numeric(date: object) -> bool:
    return str(date).replace(".", "", 1).isdigit()


def _date_score(cells: list[Cell]) -> float:
    """How well some cells serve as dates. A year counts only beside a neighbour."""
    dates = [str(cell) for cell in cells if cell and looks_like_date(cell)]
    years = {int(date) for date in dates if date.isdigit() and len(date) == 4}
    lone_years = {str(year) for year in years if years.isdisjoint({year - 1, year + 1})}
    return sum(
        _NUMERIC_DATE_SCORE if _is_numeric(date) else 1.0
        for date in dates
        if date not in lone_years
    )


def _has_written_dates(lines: Grid) -> bool:
    """Whether some line has more dates that are not numbers than a title has."""

    def count(line: list[Cell]) -> int:
        return sum(looks_like_date(cell) for cell in line if not _is_numeric(cell))

    return any(count(line) >= _TITLE_SCORE for line in lines)


def _with_dates_in_single_cells(original: Grid, frequency: str | None) -> Grid:
    """A copy in which each date is one cell, and no plain number."""
    grid = [row if is_empty(row) else list(row) for row in original]
    join_years_and_parts(grid, _SAMPLE_ROWS)
    top = transposed(grid[:_TOP_ROWS])
    join_years_and_parts(top, _TOP_ROWS)
    lines = transposed(top) + transposed(grid[:_SAMPLE_ROWS])
    if not _has_written_dates(lines):
        if spell_out_numbers(grid, frequency):
            return grid
        spell_out_numbers(top, frequency)
    return transposed(top) + grid[_TOP_ROWS:]


def _names_quarter(cell: Cell) -> bool:
    return "Q" in str(cell).upper() and looks_like_date(cell)


def _column_scores(grid: Grid) -> list[float]:
    return [_date_score(column) for column in transposed(grid[:_SAMPLE_ROWS])]


def _dates_run_across(grid: Grid) -> bool:
    down = max(_column_scores(grid), default=0)
    across = max(map(_date_score, grid[:_TOP_ROWS]), default=0)
    return across > max(down, _TITLE_SCORE) or (across > 0 and down == 0)


def _date_column(grid: Grid) -> int:
    """The column down which the dates run."""
    columns = transposed(grid[:_SAMPLE_ROWS])
    scores = _column_scores(grid)
    if not any(scores):
        # A lone year is a date if its heading says so.
        for place, column in enumerate(columns):
            named = {str(cell).casefold() for cell in column} & {"year", *DATE_COLUMNS}
            if named and any(map(looks_like_date, column)):
                return place
        raise DataError(
            "No column holds dates. Write them like 2020Q1, 2020-03 or 2020-03-31."
        )
    best = [place for place, score in enumerate(scores) if score == max(scores)]
    # Among equals, prefer dates that state their frequency.
    return next((x for x in best if any(map(_names_quarter, columns[x]))), best[0])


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


def _find_header(grid: Grid, first: int, date_column: int) -> int:
    """The row above `first` with the most names; if it can, one that heads the dates.

    In a row that heads the dates, or stands alone, numbers count as names.
    """
    filled = [number for number in range(first) if not is_empty(grid[number])]

    def score(number: int) -> tuple[int, bool]:
        row = grid[number]
        heads_dates = str(row[date_column]).casefold() in DATE_COLUMNS
        others = _other_cells(row, date_column)
        names = sum(map(is_text, others))
        if heads_dates or (len(filled) == 1 and not is_number(row[date_column])):
            names += sum(map(is_number, others))
        return names, heads_dates

    header = max(filled, key=score, default=None)
    if header is None or score(header)[0] == 0:
        raise DataError("No row of names stands above the first date. Add one.")
    return header


def _dated_rows(
    grid: Grid, first: int, header: list[Cell], date_column: int
) -> list[int]:
    numbers = []
    for number, row in enumerate(grid[first:], start=first):
        label = row[date_column]
        if looks_like_date(label):
            numbers.append(number)
        elif row != header and _has_numbers(row, date_column):
            raise DataError(
                f"Row {number + 1} has numbers, but {label!r} is not a date. "
                "Correct or remove the row."
            )
    return numbers


def _down(grid: Grid) -> Layout:
    date_column = _date_column(grid)
    first = _first_dated_row(grid, date_column)
    header = _find_header(grid, first, date_column)
    numbers = _dated_rows(grid, first, grid[header], date_column)
    rows = [grid[number] for number in numbers]
    return Layout(grid[header], rows, date_column, header, numbers, turned=False)


def _across(grid: Grid) -> Layout:
    """From a grid that has been turned. Several rows of codes may name each series.

    What stands above the file's row of dates is a title, and what follows its last date
    is a note.
    """
    date_column = _date_column(grid)
    dated = [n for n, row in enumerate(grid) if looks_like_date(row[date_column])]
    first = dated[0]
    numbers = _dated_rows(grid[: dated[-1] + 1], first, [], date_column)
    codes = [number for number in range(first) if not is_empty(grid[number])]
    described = {
        place: sum(grid[number][place] != "" for number in codes)
        for place in range(date_column + 1, len(grid[0]))
    }
    series = [
        place
        for place, count in described.items()
        if count == max(1, *described.values())
        or any(grid[number][place] != "" for number in numbers)
    ]
    if not codes:
        raise DataError("No column of names stands before the first date. Add one.")
    names, used = series_names([[grid[n][place] for n in codes] for place in series])
    header: list[Cell] = [""] * len(grid[0])
    for place, name in zip(series, names, strict=True):
        header[place] = name
    rows = [grid[number] for number in numbers]
    return Layout(header, rows, date_column, codes[used], numbers, turned=True)


def _of_one_frequency(layout: Layout, frequency: str | None) -> Layout:
    """The rows of the wanted frequency, where a file holds several."""
    stated = [stated_frequency(row[layout.date_column]) for row in layout.rows]
    kinds = [kind for kind in _FREQUENCIES if kind in stated]
    if len(kinds) < 2 or None in stated:
        return layout
    if frequency not in kinds:
        raise DataError(
            f"The dates are {' and '.join(_FREQUENCIES[kind] for kind in kinds)}. "
            f"Choose with {listing(f'frequency={kind!r}' for kind in kinds)}."
        )
    places = [place for place, kind in enumerate(stated) if kind == frequency]
    return layout._replace(
        rows=[layout.rows[place] for place in places],
        row_numbers=[layout.row_numbers[place] for place in places],
    )


def find_layout(original: Grid, frequency: str | None) -> Layout:
    """Find the table in a grid, passing over empty rows, repeated headers and notes.

    Args:
        original: rows of equal length.
        frequency: the user's, if any.

    Returns:
        The names and the dated rows.

    Raises:
        DataError: if there are no dates or no names, numbers without a date, or dates
            of several frequencies.
    """
    grid = _with_dates_in_single_cells(original, frequency)
    layout = _across(transposed(grid)) if _dates_run_across(grid) else _down(grid)
    return _of_one_frequency(layout, frequency)

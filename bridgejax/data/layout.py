"""Where in a grid of cells the dates, the names and the data are.

Files come with titles above and notes below, with dates down a column or along a row,
and sometimes with the year and the quarter apart.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from bridgejax.data.date_cells import (
    holds_years,
    join_years_and_parts,
    spell_out_numbers,
)
from bridgejax.data.dates import (
    folded,
    looks_like_date,
    single_spaced,
    stated_frequency,
    to_periods,
)
from bridgejax.data.frames import DATE_COLUMNS
from bridgejax.data.grids import Cell, Grid, is_empty
from bridgejax.data.numbers import is_number, is_text
from bridgejax.data.spellings import YEAR_HEADINGS
from bridgejax.errors import DataError, warn

#: How many rows show which column holds the dates.
_SAMPLE_ROWS = 300
#: How far down a row of dates may stand.
_TOP_ROWS = 20
#: The score that a row of dates must exceed: a title may hold a date or two.
_TITLE_SCORE = 2
#: The score of a date that is also a number, such as 2020 or 2020.03. Others have one.
_NUMERIC_DATE_SCORE = 0.9
#: A mistyped date differs in length from its neighbour by at most so many characters.
_TYPO_LENGTH = 4
_FREQUENCIES = {"Y": "years", "Q": "quarters", "M": "months"}


class TableLayout(NamedTuple):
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
        has_years = any(map(holds_years, lines))
        if spell_out_numbers(grid, frequency, only_headed=has_years):
            return grid
        spell_out_numbers(top, frequency, only_headed=has_years)
    return transposed(top) + grid[_TOP_ROWS:]


def are_other_dates(cells: Sequence[Cell], dates: pd.PeriodIndex) -> bool:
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
        lie_within = own.asfreq(others.freq).equals(others)
        if lie_within or others.asfreq(own.freq).equals(own):
            return False
    return True


def heads_dates(cell: Cell) -> bool:
    """Whether it is one of the usual headings of a column of dates."""
    return folded(cell) in (*DATE_COLUMNS, *YEAR_HEADINGS)


def _agree(one: list[Cell], other: list[Cell]) -> bool:
    """Whether two columns give each row the same date, though one may be coarser."""
    rows = [x for x in zip(one, other, strict=True) if all(map(looks_like_date, x))]
    try:
        periods = to_periods([date for date, _ in rows]) if rows else None
    except DataError:
        return False
    return periods is not None and not are_other_dates([x for _, x in rows], periods)


def _date_column(grid: Grid) -> int:
    """The column down which the dates run."""
    columns = transposed(grid[:_SAMPLE_ROWS])
    scores = list(map(_date_score, columns))
    headed = [any(map(heads_dates, column)) for column in columns]
    if not any(scores):
        # A lone year is a date if its heading says so.
        for place, column in enumerate(columns):
            if headed[place] and any(map(looks_like_date, column)):
                return place
        raise DataError(
            "No column holds dates. Write them like 2020Q1, 2020-03 or 2020-03-31."
        )
    distinct = [
        len(set(filter(looks_like_date, column))) if score else 0
        for column, score in zip(columns, scores, strict=True)
    ]
    top = scores.index(max(scores))

    def is_candidate(place: int) -> bool:
        if scores[place] == scores[top]:
            return True
        if not headed[place] or distinct[place] < distinct[top]:
            return False
        if distinct[place] == distinct[top]:
            return not _agree(columns[place], columns[top])
        return True

    candidates = list(filter(is_candidate, range(len(columns))))

    def merit(place: int) -> tuple[bool, ...]:
        """A constant date is that of a release, and a quarter states its frequency."""
        cells = columns[place]
        finer = [other for other in candidates if distinct[other] > distinct[place]]
        only_groups = any(_agree(cells, columns[other]) for other in finer)
        has_quarters = any("Q" in str(x).upper() and looks_like_date(x) for x in cells)
        return distinct[place] > 1, not only_groups, has_quarters, headed[place]

    return max(candidates, key=merit)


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
    """The row above `first` that names the most columns of values.

    In a tie it is one that heads the dates. In such a row, or one that stands alone,
    numbers count as names.
    """
    filled = [number for number in range(first) if not is_empty(grid[number])]
    below = grid[first : first + _SAMPLE_ROWS]
    used = [not is_empty(column) for column in transposed(below)]

    def score(number: int) -> tuple[int, bool, int]:
        row = grid[number]
        is_headed = str(row[date_column]).casefold() in DATE_COLUMNS
        is_alone = len(filled) == 1 and not is_number(row[date_column])
        names = [
            place
            for place, cell in enumerate(row)
            if place != date_column
            and (is_text(cell) or ((is_headed or is_alone) and is_number(cell)))
        ]
        words = sum(not looks_like_date(row[place]) for place in names)
        return sum(used[place] for place in names), is_headed and bool(names), words

    header = max(filled, key=score, default=None)
    if header is None or not any(score(header)):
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


def _warn_if_mistyped(
    row: list[Cell], neighbour: list[Cell], date_column: int, are_values: bool = False
) -> None:
    """Warn if a row next to the dated ones has values, or almost a date."""
    label = str(row[date_column])
    has_digits = sum(map(str.isdigit, label)) > 1
    is_alike = abs(len(label) - len(str(neighbour[date_column]))) <= _TYPO_LENGTH
    if are_values or (has_digits and is_alike and _has_numbers(row, date_column)):
        warn(
            f"{label!r} is not a date, so its numbers were left out. "
            "Correct it if it should be one."
        )


def _refuse_other_names(
    grid: Grid, numbers: list[int], header: list[Cell], date_column: int
) -> None:
    """Check that no second table begins among the dated rows."""
    names = [folded(name) for name in header]
    named = [place for place, name in enumerate(names) if name and place != date_column]
    for number in sorted(set(range(numbers[0], numbers[-1])) - set(numbers)):
        row = grid[number]
        texts = [folded(cell) for cell in row]
        is_header = texts[date_column] == names[date_column] and all(
            is_text(row[place]) for place in named
        )
        if is_header and texts != names and row not in grid[: numbers[0]]:
            raise DataError(
                f"Row {number + 1} begins a table with other names. "
                "Put the series side by side, or each table in a file of its own."
            )


def _down(grid: Grid) -> TableLayout:
    date_column = _date_column(grid)
    first = _first_dated_row(grid, date_column)
    if not looks_like_date(grid[first][date_column]):
        raise DataError(
            "No number stands beside a date. Write the values without units or words."
        )
    header = _find_header(grid, first, date_column)
    numbers = _dated_rows(grid, first, grid[header], date_column)
    _refuse_other_names(grid, numbers, grid[header], date_column)
    undated = [x for x in grid[header + 1 : first] if _has_numbers(x, date_column)]
    if undated:
        # Codes and counts that describe the series are whole numbers.
        cells = filter(is_number, _other_cells(undated[-1], date_column))
        are_values = any("." in str(cell) or "," in str(cell) for cell in cells)
        _warn_if_mistyped(undated[-1], grid[first], date_column, are_values)
    rows = [grid[number] for number in numbers]
    return TableLayout(grid[header], rows, date_column, header, numbers, turned=False)


def _check_ends(grid: Grid, first: int, last: int, date_column: int) -> None:
    """Check that no values of a turned grid lie just outside its dates."""
    if first > 0:
        _warn_if_mistyped(grid[first - 1], grid[first], date_column)
    for number, row in enumerate(grid[last + 1 :], start=last + 2):
        if row[date_column] == "" and _has_numbers(row[date_column:], 0):
            raise DataError(
                f"Column {number} has numbers but no date. "
                "Is the delimiter also used as a decimal mark?"
            )
        _warn_if_mistyped(row, grid[last], date_column)


def _repeats_dates(
    grid: Grid, first: int, numbers: list[int], date_column: int, place: int
) -> bool:
    """Whether a column of a turned grid is its column of dates again."""
    cells = [grid[number][place] for number in numbers]
    dates = [grid[number][date_column] for number in numbers]
    filled = [cell for cell in cells if cell != ""]
    if len(filled) < 2 or not all(map(looks_like_date, filled)):
        return False
    if cells == dates:
        return True
    has_same_heading = all(row[place] == row[date_column] for row in grid[:first])
    if has_same_heading:
        raise DataError(
            f"Row {place + 1} begins a table with other dates. "
            "Put all series on the same dates, or each table in a file of its own."
        )
    return False


def _across(grid: Grid, date_column: int | None = None) -> TableLayout:
    """From a grid that has been turned. Several rows of codes may name each series.

    What stands above the file's row of dates is a title, and what follows its last date
    is a note.
    """
    if date_column is None:
        date_column = _date_column(grid)
    dated = [n for n, row in enumerate(grid) if looks_like_date(row[date_column])]
    first = dated[0]
    numbers = _dated_rows(grid[: dated[-1] + 1], first, [], date_column)
    _check_ends(grid, first, dated[-1], date_column)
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
    repeats = {
        place
        for place in series
        if _repeats_dates(grid, first, numbers, date_column, place)
    }
    series = [place for place in series if place not in repeats]
    if not series:
        raise DataError("No series stands below the row of dates. Add one.")
    if not codes:
        raise DataError("No column of names stands before the first date. Add one.")
    names, used = _series_names([[grid[n][place] for n in codes] for place in series])
    header: list[Cell] = [""] * len(grid[0])
    for place, name in zip(series, names, strict=True):
        header[place] = name
    rows = [
        ["" if place in repeats else cell for place, cell in enumerate(grid[number])]
        for number in numbers
    ]
    return TableLayout(header, rows, date_column, codes[used], numbers, turned=True)


def _of_one_frequency(layout: TableLayout, frequency: str | None) -> TableLayout:
    """The rows of the wanted frequency, where a file holds several."""
    stated = [stated_frequency(row[layout.date_column]) for row in layout.rows]
    kinds = [kind for kind in _FREQUENCIES if kind in stated]
    if len(kinds) < 2 or None in stated:
        return layout
    if frequency not in kinds:
        raise DataError(
            f"The dates are {' and '.join(_FREQUENCIES[kind] for kind in kinds)}. "
            f"Choose with {' or '.join(f'frequency={kind!r}' for kind in kinds)}."
        )
    places = [place for place, kind in enumerate(stated) if kind == frequency]
    return layout._replace(
        rows=[layout.rows[place] for place in places],
        row_numbers=[layout.row_numbers[place] for place in places],
    )


def _unpacked(codes: Sequence[Sequence[str]]) -> list[list[str]]:
    """Eurostat writes all of a series' codes in one cell, with commas between them."""
    parts = [code.split(",") for code, *_ in codes]
    is_packed = len(codes) > 1 and len(codes[0]) == 1 and len({*map(len, parts)}) == 1
    if is_packed and not any(" " in code for code, *_ in codes):
        return parts
    return [list(each) for each in codes]


def _filled_down(codes: list[list[str]]) -> list[list[str]]:
    """Repeat a group's code, which merged cells give only in its first row."""
    filled = codes[:1]
    for own in codes[1:]:
        blanks = next((place for place, code in enumerate(own) if code), 0)
        filled.append(filled[-1][:blanks] + own[blanks:])
    return filled


def _series_names(descriptions: Sequence[Sequence[object]]) -> tuple[list[str], int]:
    """The shortest names that tell series apart, and the place of the first code used.

    Each series is described by some codes. Its name is the first that tells it apart,
    or else several joined by points. Words come before numbers.
    """
    if not descriptions:
        return [], 0
    codes = _unpacked([[single_spaced(code) for code in each] for each in descriptions])
    if len(set(map(tuple, codes))) < len(codes):
        codes = _filled_down(codes)
    columns = list(zip(*codes, strict=True))
    filled = [place for place, column in enumerate(columns) if any(column)]
    filled.sort(key=lambda place: not any(map(is_text, columns[place])))
    if not filled:
        return [""] * len(codes), 0

    def distinct(places: Sequence[int]) -> int:
        return len({tuple(each[place] for place in places) for each in codes})

    keys = [x for x in filled if distinct([x]) == distinct(filled) and all(columns[x])]
    keys = keys[:1]
    for place in filled:
        if distinct([*keys, place]) > distinct(keys):
            keys.append(place)
    keys = keys or filled[:1]
    names = [".".join(filter(None, (each[place] for place in keys))) for each in codes]
    return names, min(keys[0], len(descriptions[0]) - 1)


def _header_of_dates(grid: Grid) -> tuple[int, list[int]] | None:
    """The row whose dates alone tell most columns of numbers apart, and their places.

    There is none if those columns have names: its dates then only describe the series,
    as those of their first values or their release do.
    """
    columns = transposed(grid[:_SAMPLE_ROWS])
    best = None
    most = 0
    for number, row in enumerate(grid[:_TOP_ROWS]):
        if not any(map(looks_like_date, row)):
            continue
        numeric = [
            place
            for place, cells in enumerate(columns)
            if any(map(is_number, cells[number + 1 :]))
        ]
        places = [place for place in numeric if looks_like_date(row[place])]
        names = {_names_beside(columns[place], number) for place in places} - {()}
        count = len({row[place] for place in places})
        is_header = 2 * len(places) + 1 >= len(numeric) and 2 * len(names) <= count
        has_values = any(is_number(row[place]) for place in {*numeric} - {*places})
        if is_header and count > most and places[0] > 0 and not has_values:
            best = number, places
            most = count
    return best


def _names_beside(column: list[Cell], row: int) -> tuple[Cell, ...]:
    """What a column holds above a row, and its words from there to its first number."""
    below = itertools.takewhile(lambda cell: not is_number(cell), column[row + 1 :])
    return (*filter(None, column[:row]), *filter(is_text, below))


def _labels_rows(rows: Grid, column: int, first_value: int, headed: bool) -> bool:
    """Whether the dates in a column label some rows, and are not notes on them.

    They are notes if they follow the values, or if names tell the rows apart without
    them. A heading such as "date" outweighs that, unless they repeat.
    """
    if headed and len({row[column] for row in rows}) == len(rows):
        return True
    names = {
        tuple(x for x in row[:first_value] if is_text(x) and not looks_like_date(x))
        for row in rows
    }
    return len(names) < len(rows) and (headed or column < first_value)


def _find_table(grid: Grid) -> TableLayout:
    """Dates may stand both in a row and in a column. Take those that label values."""
    columns = transposed(grid[:_SAMPLE_ROWS])
    down = max(map(_date_score, columns), default=0)
    across = max(map(_date_score, grid[:_TOP_ROWS]), default=0)
    turned = across > max(down, _TITLE_SCORE) or (down <= 1 and across > down)
    if down <= 1:
        return _across(transposed(grid)) if turned else _down(grid)

    column = _date_column(grid)
    headed = any(map(heads_dates, columns[column]))
    header, places = _header_of_dates(grid) or (-1, [len(columns)])
    rows = [
        row
        for row in grid[header + 1 : _SAMPLE_ROWS]
        if looks_like_date(row[column]) and _has_numbers(row, column)
    ]
    labels = column not in places and _labels_rows(rows, column, places[0], headed)
    if header < 0:
        return _across(transposed(grid)) if turned and not labels else _down(grid)
    if len(rows) < 2:
        return _across(transposed(grid)) if len(places) > 1 else _down(grid)
    if not labels:
        return _across(transposed(grid), header)
    if turned or not headed:
        warn(
            f"Dates run both along row {header + 1} and down column {column + 1}, so "
            f"the table is ambiguous. The {'row' if turned else 'column'} was taken. "
            "Pass dates='across' or dates='down'."
        )
    return _across(transposed(grid), header) if turned else _down(grid)


def find_layout(
    original: Grid, frequency: str | None, direction: str | None
) -> TableLayout:
    """Find the table in a grid, passing over empty rows, repeated headers and notes.

    The user may say in which `direction` the dates run: "down" or "across".
    """
    grid = _with_dates_in_single_cells(original, frequency)
    if direction is None:
        layout = _find_table(grid)
    else:
        layout = _down(grid) if direction == "down" else _across(transposed(grid))
    return _of_one_frequency(layout, frequency)

"""Read a table of time series as people have them."""

from pathlib import Path
from typing import Any

import pandas as pd

from bridgejax.data.archive import PathLike
from bridgejax.data.dates import looks_like_date, to_periods
from bridgejax.data.frames import DATE_COLUMNS, MISSING_MARKS, dated, to_numbers
from bridgejax.data.grids import Grid, read_grid
from bridgejax.data.numbers import decimal_mark, plain_number, readings
from bridgejax.errors import DataError, choice, warn

_SAMPLE_ROWS = 300
_NOTES = (
    "obs_",
    "observation",
    "conf_status",
    "confidentiality",
    "structure",
    "last update",
    "dataflow",
)


def _is_text(cell: Any) -> bool:
    return (
        isinstance(cell, str)
        and cell.casefold() not in MISSING_MARKS
        and not readings(cell)
    )


def _date_merit(cells: list[Any]) -> float:
    """How well some cells serve as dates. A bare number counts for less, and a year only beside a neighbour."""
    dates = [str(cell) for cell in cells if looks_like_date(cell)]
    years = {int(text) for text in dates if text.isdigit() and len(text) == 4}
    alone = {str(year) for year in years if not {year - 1, year + 1} & years}
    return sum(
        0.9 if text.replace(".", "", 1).isdigit() else 1.0
        for text in dates
        if text not in alone
    )


def _with_year_and_part(grid: Grid) -> Grid:
    """Join columns headed "year" and "quarter" or "month" into one of dates."""
    for number, row in enumerate(grid[:_SAMPLE_ROWS]):
        names = [str(cell).casefold() for cell in row]
        part = next((name for name in ("quarter", "month") if name in names), None)
        if part is not None and "year" in names:
            year, within = names.index("year"), names.index(part)
            for later in grid[number + 1 :]:
                later[year], later[within] = (
                    f"{later[year]}{part[0]}{str(later[within]).lstrip('QqMm')}"
                    if later[year]
                    else "",
                    "",
                )
            row[within] = ""
            break
    return grid


def _layout(grid: Grid) -> tuple[Grid, int, int, int]:
    """The grid with dates down a column, that column, the header row and the first dated row."""
    sample = grid[:_SAMPLE_ROWS]
    down, across = (
        [_date_merit(list(column)) for column in zip(*sample, strict=True)],
        [_date_merit(row) for row in sample[:20]],
    )
    if max(across, default=0) > max([2, *down]):
        return _layout([list(column) for column in zip(*grid, strict=True)])
    if max(down, default=0) == 0:
        raise DataError(
            "No column holds dates. Write them like 2020Q1, 2020-03 or 2020-03-31."
        )
    best = [i for i, merit in enumerate(down) if merit == max(down)]
    column = next(
        (
            i
            for i in best
            if any(
                "Q" in str(row[i]).upper() and looks_like_date(row[i]) for row in sample
            )
        ),
        best[0],
    )

    def holds_data(row: list[Any]) -> bool:
        return looks_like_date(row[column]) and any(
            readings(cell) for i, cell in enumerate(row) if i != column
        )

    first = next((number for number, row in enumerate(grid) if holds_data(row)), 0)
    while first > 0 and looks_like_date(grid[first - 1][column]):
        first -= 1

    def header_merit(number: int) -> tuple[int, bool]:
        row = grid[number]
        named = sum(
            cell != "" and _is_text(cell) for i, cell in enumerate(row) if i != column
        )
        return named, str(row[column]).casefold() in DATE_COLUMNS

    header = max(range(first), key=header_merit, default=None)
    if header is None or header_merit(header)[0] == 0:
        raise DataError("No row of names stands above the first date. Add one.")
    return grid, column, header, first


def _body(grid: Grid, column: int, header: int, first: int) -> Grid:
    """The dated rows. Empty rows, repeated headers and notes are passed over; numbers without a date are an error."""
    rows = []
    for number, row in enumerate(grid[first:], first + 1):
        if looks_like_date(row[column]):
            rows.append(row)
        elif row != grid[header] and any(
            readings(cell) for i, cell in enumerate(row) if i != column
        ):
            raise DataError(
                f"Row {number} has numbers, but {row[column]!r} is not a date. Correct or remove the row."
            )
    return rows


def _widen(table: pd.DataFrame, value: str) -> pd.DataFrame:
    """One column for each series of a long table, named by the codes in which the series differ."""
    keys: list[str] = []
    for name in table.columns.drop(value):
        adds = table[[*keys, name]].drop_duplicates().shape[0] > (
            table[keys].drop_duplicates().shape[0] if keys else 1
        )
        if (
            adds
            and not name.casefold().startswith(_NOTES)
            and table[name].map(_is_text).any()
        ):
            keys.append(name)
    names = (
        table[keys].astype(str).agg(".".join, axis=1)
        if keys
        else pd.Series(value, table.index)
    )
    return pd.concat(
        {
            name: dated(part[[value]])[value]
            for name, part in table.groupby(names.to_numpy(), sort=False)
        },
        axis=1,
    )


def read_table(
    path: PathLike,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    frequency: str | None = None,
) -> pd.DataFrame:
    """Read a CSV or Excel file of at most 100 MB into a DataFrame on a PeriodIndex, oldest date first.

    The encoding, delimiter, decimal mark, header and dates are detected. Where a file is ambiguous, the error
    names the argument that settles it. A column with one text throughout goes into `.attrs`.

    Args:
        path: the file.
        sheet: a workbook's sheet, if several have dates.
        encoding: such as "cp1250", for a file that is neither Unicode nor Windows-1252.
        decimal: "." or ",".
        dayfirst: whether 1/4/2020 is in April.
        frequency: "Y", "Q" or "M", where the spacing of calendar dates does not show it.
    """
    for name, value, options in (
        ("decimal", decimal, ".,"),
        ("frequency", frequency, "YQM"),
    ):
        if value is not None:
            choice(name, value, options, DataError)
    grid = read_grid(Path(path), encoding, sheet)
    try:
        return _table(grid, decimal, dayfirst, frequency)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def _table(
    grid: Grid, decimal: str | None, dayfirst: bool | None, frequency: str | None
) -> pd.DataFrame:
    grid, column, header, first = _layout(_with_year_and_part(grid))
    rows, columns = _body(grid, column, header, first), {}
    index = to_periods([row[column] for row in rows], frequency, dayfirst)
    for i, cells in enumerate(zip(*rows, strict=True)):
        name = " ".join(str(grid[header][i]).split())
        if i == column or (
            name.casefold() in DATE_COLUMNS
            and all(cell == "" or looks_like_date(cell) for cell in cells)
        ):
            continue
        if name in columns:
            raise DataError(f"Two columns are named {name!r}. Rename one.")
        if name:
            columns[name] = cells
        elif i > column and any(map(readings, cells)):
            raise DataError(
                f"Column {i + 1} has numbers but no name. Is the delimiter also used as a decimal mark?"
            )
    long = next((name for name in columns if name.casefold() == "obs_value"), None)
    numeric = (
        [long]
        if long
        else [
            name
            for name, cells in columns.items()
            if any(map(readings, cells)) or not any(map(_is_text, cells))
        ]
    )
    mark = decimal or decimal_mark(cell for name in numeric for cell in columns[name])
    table = pd.DataFrame(columns, index, dtype=object)
    for name in numeric:
        table[name] = to_numbers(table[name].map(lambda cell: plain_number(cell, mark)))
    if long is not None:
        return dated(_widen(table, long))
    for name in (
        name
        for name in numeric
        if table[name].isin([-999, -9999, -99999, -999.9]).any()
    ):
        warn(
            f"Column {name!r} holds {table[name].min():g}. If that marks a missing value, replace it with NaN."
        )
    labels = {
        name: cells[0]
        for name, cells in columns.items()
        if name not in numeric and len(set(cells)) == 1
    }
    table = dated(table.drop(columns=list(labels)))
    table.attrs.update(labels)
    return table

"""Read a table of time series as people have them.

A wide table has a column for each series. A long one, as Eurostat and other SDMX
sources publish, has a row for each value, and columns of codes that name its series.
"""

import functools
from typing import NamedTuple

import pandas as pd

from bridgejax.data.archive import PathLike, as_path
from bridgejax.data.dates import looks_like_date, single_spaced, to_periods
from bridgejax.data.frames import DATE_COLUMNS, dated, to_numbers
from bridgejax.data.grids import Cell, Grid, read_grid
from bridgejax.data.layout import Layout, find_layout
from bridgejax.data.long_tables import value_columns, widen
from bridgejax.data.misreadings import (
    refuse_tables_side_by_side,
    warn_of_fractions,
    warn_of_missing_value_codes,
)
from bridgejax.data.numbers import decimal_mark, is_number, is_text, plain_number
from bridgejax.errors import DataError, choice, warn

_Column = tuple[Cell, ...]


class TableFile(NamedTuple):
    """A table, and how its file is laid out.

    Attributes:
        table: as `read_table` returns it.
        grid: the file's cells.
        layout: where the table lies among them.
        dates: those of the layout's rows.
        is_long: whether the file has a row for each series and date.
        decimal: its decimal mark.
        delimiter: that of a text file; None for a workbook.
        sheet: the name of a workbook's sheet, if it was given.
    """

    table: pd.DataFrame
    grid: Grid
    layout: Layout
    dates: pd.PeriodIndex
    is_long: bool
    decimal: str
    delimiter: str | None = None
    sheet: str | None = None


def read_table(
    path: PathLike,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    frequency: str | None = None,
) -> pd.DataFrame:
    r"""Read a CSV or Excel file of at most 100 MB into a DataFrame on a PeriodIndex.

    The encoding, delimiter, decimal mark, header and dates are detected. Where a file
    is ambiguous, the error names the argument that settles it.

    Args:
        path: the file.
        sheet: a workbook's sheet, if several have dates.
        encoding: such as "cp1250", for a file that is neither Unicode nor
            Windows-1252.
        decimal: "." or ",".
        dayfirst: whether 1/4/2020 is in April.
        frequency: "Y", "Q" or "M", where the spacing of calendar dates does not show
            it, or where the file holds several frequencies.

    Returns:
        One column for each series, oldest date first. A column with one text
        throughout goes into `.attrs`.

    Raises:
        DataError: if the file is unreadable, too large or ambiguous, or if a date, a
            name or a number in it is invalid.

    Examples:
        >>> import pathlib, tempfile, bridgejax as bj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "rates.csv")
        ...     _ = path.write_text("date;rate\nQ2 2020;0,25\nQ1 2020;1,5\n")
        ...     table = bj.read_table(path)
        >>> table["rate"].rename(str).to_dict()
        {'2020Q1': 1.5, '2020Q2': 0.25}
    """
    options = (sheet, encoding, decimal, dayfirst, frequency)
    return read_file(path, *options).table


def read_file(
    path: PathLike,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    frequency: str | None = None,
) -> TableFile:
    """`read_table`, together with the file's layout."""
    if decimal is not None:
        choice("decimal", decimal, (".", ","), DataError)
    if frequency is not None:
        choice("frequency", frequency, ("Y", "Q", "M"), DataError)
    if dayfirst not in (None, True, False):
        raise DataError(f"dayfirst must be True or False, not {dayfirst!r}.")
    grid, delimiter = read_grid(as_path(path), encoding, sheet, as_shown=True)
    try:
        found = _to_table(grid, decimal, dayfirst, frequency)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    name = sheet if isinstance(sheet, str) else None
    return found._replace(delimiter=delimiter, sheet=name)


def _to_table(
    grid: Grid, decimal: str | None, dayfirst: bool | None, frequency: str | None
) -> TableFile:
    layout = find_layout(grid, frequency)
    labels = [row[layout.date_column] for row in layout.rows]
    dates = to_periods(labels, frequency, dayfirst)
    if frequency is not None and not dates.freqstr.startswith(frequency):
        warn(
            f"Dates such as {labels[0]!r} state their own frequency, "
            f"so frequency={frequency!r} has no effect."
        )
    refuse_tables_side_by_side(layout, dates)
    columns = _named_columns(layout)

    numeric = [name for name, cells in columns.items() if _is_numeric(cells)]
    long_values = value_columns(columns, numeric, dates)
    numeric = long_values or numeric
    mark = decimal or decimal_mark(cell for name in numeric for cell in columns[name])
    table = _parse(columns, dates, numeric, mark)
    for name in numeric:
        warn_of_missing_value_codes(table[name])
        if not long_values:
            warn_of_fractions(columns[name], table[name])
    if long_values:
        table = dated(widen(table, long_values))
    else:
        constant_texts = {
            name: cells[0]
            for name, cells in columns.items()
            if name not in numeric and len(set(cells)) == 1
        }
        table = dated(table.drop(columns=list(constant_texts)))
        table.attrs.update(constant_texts)
    return TableFile(table, grid, layout, dates, bool(long_values), mark)


def _repeats_the_dates(name: str, cells: _Column) -> bool:
    if name.casefold() not in DATE_COLUMNS:
        return False
    return all(cell == "" or looks_like_date(cell) for cell in cells)


def _named_columns(layout: Layout) -> dict[str, _Column]:
    """The cells of each column that has a name and does not hold the dates."""
    columns = {}
    for place, cells in enumerate(zip(*layout.rows, strict=True)):
        name = single_spaced(layout.header[place])
        if place == layout.date_column or _repeats_the_dates(name, cells):
            continue
        if name in columns:
            raise DataError(f"Two columns are named {name!r}. Rename one.")
        if name:
            columns[name] = cells
        elif place > layout.date_column and any(map(is_number, cells)):
            # To the left of the dates, such a column may just number the rows.
            raise DataError(
                f"Column {place + 1} has numbers but no name. "
                "Is the delimiter also used as a decimal mark?"
            )
    return columns


def _is_numeric(cells: _Column) -> bool:
    """Whether a column holds some number, or nothing but missing values."""
    return any(map(is_number, cells)) or not any(map(is_text, cells))


def _parse(
    columns: dict[str, _Column],
    dates: pd.PeriodIndex,
    numeric: list[str],
    mark: str,
) -> pd.DataFrame:
    """The columns as a table, in which those named in `numeric` are float64."""
    rewrite = functools.partial(plain_number, mark=mark)
    table = pd.DataFrame(columns, dates, dtype=object)
    for name in numeric:
        table[name] = to_numbers(table[name].map(rewrite))
    return table

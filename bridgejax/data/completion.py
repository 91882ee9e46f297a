"""Write a table's file again, in its own layout, with further values filled in."""

import datetime
from pathlib import Path

import pandas as pd

from bridgejax.data.dates import single_spaced
from bridgejax.data.grids import Cell, Grid
from bridgejax.data.layout import transposed
from bridgejax.data.numbers import is_in_percent
from bridgejax.data.spreadsheets import Workbook, decimals_for, write_text
from bridgejax.data.tables import TableFile
from bridgejax.data.workbooks import Percent

#: With so many decimals, 1.234 could be read as a thousand and more.
_AMBIGUOUS_DECIMALS = 3


def _cells(
    column: pd.Series, source: TableFile, in_percent: bool
) -> dict[pd.Period, Cell]:
    """The values that are not missing, rounded and spelled as the file needs them."""
    decimals = decimals_for(column.abs().max())
    rounded = column.dropna().round(decimals) + 0.0  # no negative zero
    if source.delimiter is None:
        kind = Percent if in_percent else float
        return {date: kind(value) for date, value in rounded.items()}
    sign = "%" if in_percent else ""
    return {
        date: _spelled(f"{value:.{decimals}f}", source.decimal) + sign
        for date, value in rounded.items()
    }


def _spelled(number: str, mark: str) -> str:
    """A number with this decimal mark, which cannot be taken to group thousands."""
    _, _, fraction = number.partition(".")
    padding = "0" if len(fraction) == _AMBIGUOUS_DECIMALS and "e" not in number else ""
    return number.replace(".", mark) + padding


def _plain_grid(source: TableFile, values: pd.DataFrame) -> Grid:
    """A wide table, for a long one whose layout has no cell for a further value."""
    columns: dict[object, dict[pd.Period, Cell]] = {}
    for name, column in source.table.items():
        given = column.dropna()
        if source.delimiter is not None:
            given = given.map(lambda value: _spelled(str(value), source.decimal))
        columns[name] = given.to_dict()
    for name, column in values.items():
        place = _place(list(columns), name)
        own_name = name if place is None else list(columns)[place]
        cells = _cells(column, source, in_percent=False)
        columns.setdefault(own_name, {}).update(cells)
    rows = [
        [str(date), *(cells.get(date, "") for cells in columns.values())]
        for date in source.table.index.union(values.index)
    ]
    return [["date", *columns], *rows]


def _place(header: list[Cell], name: object) -> int | None:
    """Where a name stands. Case and spaces count only if one matches exactly."""
    if name in header:
        return header.index(name)
    names = [single_spaced(each).casefold() for each in header]
    wanted = single_spaced(name).casefold()
    return names.index(wanted) if wanted in names else None


def _filled_grid(source: TableFile, values: pd.DataFrame) -> Grid:
    layout = source.layout
    grid = transposed(source.grid) if layout.turned else list(map(list, source.grid))
    header = list(layout.header)
    for name, column in values.items():
        place = _place(header, name)
        if place is None:
            place = len(header)
            header.append(name)
            for number, row in enumerate(grid):
                row.append(name if number == layout.header_row else "")
        in_percent = any(is_in_percent(grid[row][place]) for row in layout.row_numbers)
        cells = _cells(column, source, in_percent)
        for number, date in zip(layout.row_numbers, source.dates, strict=True):
            if date in cells:
                grid[number][place] = cells[date]
    return transposed(grid) if layout.turned else grid


def write_completed(source: TableFile, values: pd.DataFrame, stem: Path) -> Path:
    """Write a copy of a table with some cells replaced.

    Args:
        source: the file as it was read.
        values: on its dates, with NaN for the cells to leave as they are. A name that
            the file lacks gets a new column.
        stem: where to write, without the suffix.

    Returns:
        The file: a workbook for a workbook, and otherwise text with the same delimiter.
    """
    fill = _plain_grid if source.is_long else _filled_grid
    grid = fill(source, values)
    if source.delimiter is not None:
        path = stem.with_name(f"{stem.name}.csv")
        write_text(path, grid, source.delimiter)
        return path

    book = Workbook()
    sheet = book.sheet(source.sheet or "scenario")
    for row, cells in enumerate(grid):
        for column, cell in enumerate(cells):
            if isinstance(cell, Percent):
                book.put(sheet, row, column, cell / 100).number_format = "0.0#%"
            elif isinstance(cell, datetime.date):
                book.put(sheet, row, column, cell).number_format = "yyyy-mm-dd"
            elif cell != "":
                book.put(sheet, row, column, cell)
    path = stem.with_name(f"{stem.name}.xlsx")
    book.save(path)
    return path

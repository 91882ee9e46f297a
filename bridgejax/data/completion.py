"""Write a table's file again, in its own layout, with further values filled in."""

from pathlib import Path

import numpy as np
import pandas as pd

from bridgejax.data.dates import single_spaced
from bridgejax.data.grids import Cell, Grid
from bridgejax.data.layout import transposed
from bridgejax.data.spreadsheets import Workbook, decimals_for, write_text
from bridgejax.data.tables import TableFile
from bridgejax.data.workbooks import Percent


def _plain_grid(values: pd.DataFrame, given: pd.DataFrame) -> Grid:
    """A wide table, for a long one whose layout has no cell for a further value."""
    rows = [[str(date), *row] for date, row in given.combine_first(values).iterrows()]
    return [["date", *given.combine_first(values).columns], *rows]


def _filled_grid(source: TableFile, values: pd.DataFrame, as_text: bool) -> Grid:
    layout = source.layout
    grid = transposed(source.grid) if layout.turned else list(map(list, source.grid))
    names = [single_spaced(name).casefold() for name in layout.header]
    for name, column in values.items():
        if str(name).casefold() not in names:
            names.append(str(name).casefold())
            for number, row in enumerate(grid):
                row.append(name if number == layout.header_row else "")
        place = names.index(str(name).casefold())
        in_percent = any(isinstance(row[place], Percent) for row in grid)
        decimals = decimals_for(column.abs().max())
        for number, date in zip(layout.row_numbers, source.dates, strict=True):
            value = round(column.get(date, np.nan), decimals) + 0.0
            cell: Cell = Percent(value) if in_percent else value
            if as_text:
                cell = f"{value:.{decimals}f}".replace(".", source.decimal)
            if not np.isnan(value):
                grid[number][place] = cell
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
    if source.is_long:
        grid = _plain_grid(values, source.table)
    else:
        grid = _filled_grid(source, values, as_text=source.delimiter is not None)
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
            elif cell != "":
                book.put(sheet, row, column, cell)
    path = stem.with_name(f"{stem.name}.xlsx")
    book.save(path)
    return path

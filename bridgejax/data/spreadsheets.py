"""Write CSV files and workbooks whose cells a spreadsheet takes for what they are.

`write_completed` writes a table again in its own layout, with further values filled in.
"""

import csv
import datetime
import io
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from bridgejax.data.dates import folded
from bridgejax.data.files import PathLike, writing
from bridgejax.data.grids import Cell, Grid, Percent
from bridgejax.data.layout import transposed
from bridgejax.data.numbers import is_in_percent, is_number, is_text
from bridgejax.data.tables import TableFile

#: What a spreadsheet takes for a formula, and for a number, a date or a truth value.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r\n]")
_VALUE = re.compile(r"(?=.*\d)[\d\s.,:/%eE+-]+|(?i:true|false)")
#: What a workbook cannot hold in a cell, and in the name of a sheet.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_NOT_IN_TITLE = re.compile(r"[\\/*?:\[\]\t\r\n]")
_LONGEST_TITLE = 31
#: Numbers are shown with about so many digits.
_DIGITS = 4

#: With so many decimals, 1.234 could be read as a thousand and more.
_AMBIGUOUS_DECIMALS = 3


def as_text(name: object) -> str:
    """A label that a spreadsheet will not take for a formula, a number or a date."""
    text = str(name)
    if _FORMULA.match(text) or _VALUE.fullmatch(text):
        return f"'{text}"
    return text


def decimals_for(size: float, digits: int = _DIGITS) -> int:
    """The decimals that show so many digits of numbers up to this size."""
    if not 0 < size < math.inf:
        return digits - 2
    return max(digits - 1 - math.floor(math.log10(size)), 0)


def _write_text(path: PathLike, rows: Iterable[list[Cell]], delimiter: str) -> None:
    """Write a CSV file, in which no text is a formula."""

    def harmless(cell: Cell) -> Cell:
        is_formula = is_text(cell) and not is_number(cell) and _FORMULA.match(str(cell))
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerows([harmless(cell) for cell in row] for row in rows)
    with writing(path) as file:
        file.write(text.getvalue().encode("utf-8-sig"))


class Workbook:
    """An Excel workbook in which text stays text."""

    def __init__(self) -> None:
        import openpyxl  # here, because it slows the import of the package

        self._book = openpyxl.Workbook()
        self._book.remove(self._book.active)

    def sheet(self, title: str) -> Any:
        """A new openpyxl sheet, under the nearest name that Excel allows."""
        plain = _NOT_IN_TITLE.sub(" ", _CONTROL.sub("", title))
        plain = " ".join(plain.split())[:_LONGEST_TITLE].strip("' ") or "sheet"
        taken = {"history", *(name.casefold() for name in self._book.sheetnames)}
        name = plain
        number = 1
        while name.casefold() in taken:
            number += 1
            name = f"{plain[: _LONGEST_TITLE - 5]} ({number})"
        return self._book.create_sheet(name)

    @staticmethod
    def put(sheet: Any, row: int, column: int, value: Cell) -> Any:
        """Write a cell, counting from 0, and return it. NaN and "" leave it empty."""
        cell = sheet.cell(row + 1, column + 1)
        if isinstance(value, float) and not math.isfinite(value):
            value = "" if math.isnan(value) else str(value)
        if not isinstance(value, str):
            cell.value = value
        elif value:
            cell.value = _CONTROL.sub("", value)
            cell.data_type = "s"  # openpyxl takes "=..." for a formula
            cell.quotePrefix = bool(_FORMULA.match(value))
        return cell

    def save(self, path: PathLike) -> None:
        """Write the file."""
        with writing(path) as file:
            content = io.BytesIO()  # after a failure, openpyxl would write on
            try:
                self._book.save(content)  # by way of temporary files
            except Exception as error:
                # With lxml installed, a full disk is no OSError.
                if type(error).__name__ == "SerialisationError":
                    raise OSError(str(error)) from error
                raise
            file.write(content.getvalue())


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
    names = [folded(each) for each in header]
    wanted = folded(name)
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
    """Write a copy of a table with some cells replaced, and return its path.

    `values` has NaN for the cells to leave, and a name that the file lacks gets a new
    column. `stem` lacks the suffix: a workbook gives a workbook, and text gives text
    with the same delimiter.
    """
    fill = _plain_grid if source.is_long else _filled_grid
    grid = fill(source, values)
    if source.delimiter is not None:
        path = stem.with_name(f"{stem.name}.csv")
        _write_text(path, grid, source.delimiter)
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

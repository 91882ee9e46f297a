"""Write cells that a spreadsheet will take for what they are."""

import csv
import io
import math
import re
from collections.abc import Iterable
from typing import Any

from bridgejax.data.archive import PathLike, replacing
from bridgejax.data.grids import Cell
from bridgejax.data.numbers import is_number, is_text

#: What a spreadsheet takes for a formula, and for a number, a date or a truth value.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r\n]")
_VALUE = re.compile(r"(?=.*\d)[\d\s.,:/%eE+-]+|(?i:true|false)")
#: What a workbook cannot hold in a cell, and in the name of a sheet.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_NOT_IN_TITLE = re.compile(r"[\\/*?:\[\]\t\r\n]")
_LONGEST_TITLE = 31
#: Numbers are shown with about so many digits.
_DIGITS = 4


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


def write_text(path: PathLike, rows: Iterable[list[Cell]], delimiter: str) -> None:
    """Write a CSV file, in which no text is a formula."""

    def harmless(cell: Cell) -> Cell:
        is_formula = is_text(cell) and not is_number(cell) and _FORMULA.match(str(cell))
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerows([harmless(cell) for cell in row] for row in rows)
    with replacing(path) as file:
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
        """Write the file, atomically."""
        content = io.BytesIO()
        self._book.save(content)
        with replacing(path) as file:
            file.write(content.getvalue())

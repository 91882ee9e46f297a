"""The rows of a workbook's sheet, read one at a time so that their size is checked."""

import contextlib
import functools
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from bridgejax.data.archive import unpacked_size
from bridgejax.data.dates import looks_like_date
from bridgejax.errors import DataError, listing, unknown
from bridgejax.limits import check_cells, check_table_bytes

#: For each sheet by name, a function that starts to read its rows.
_Sheets = dict[str, Callable[[], Iterable[list[object]]]]

_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
#: The last row that Excel has.
_LAST_ROW = 2**20
#: A sheet with fewer dates in so many rows at its top is taken for notes.
_LEAST_DATES = 3
_SAMPLE_ROWS = 200

#: The parts of a number format that are shown as they are, and do not scale it.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


class Percent(float):
    """A number as a cell in percent format shows it: 7.0 where 0.07 is stored."""


class TextInPercentFormat(str):
    """Text in a cell whose percent format has no effect on it."""


def is_workbook(content: bytes) -> bool:
    """Whether a file begins as .xlsx and .xls files do."""
    return content.startswith((_XLSX_SIGNATURE, _XLS_SIGNATURE))


def _cell(value: object) -> object:
    """Stripped text, which is "" if the cell is empty, or a number or a date."""
    if value is None:
        return ""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float) and value.is_integer():
        return int(value)  # it may be a year
    return value


def _as_shown(value: object, number_format: str | None) -> object:
    """A cell's value, in percent if its format shows it so."""
    if "%" not in _LITERAL.sub("", number_format or ""):
        return _cell(value)
    if isinstance(value, str):
        return TextInPercentFormat(value.strip())
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Percent(f"{100 * value:.15g}")
    return _cell(value)


def _xlsx_rows(sheet: Any, path: Path, as_shown: bool) -> Iterator[list[object]]:
    def value(cell: Any) -> object:
        if cell.value is None or cell.data_type == "e":
            return ""
        return _as_shown(cell.value, cell.number_format if as_shown else None)

    sheet.reset_dimensions()  # the extent that a file states may be wrong
    cells_read = 0
    for number, row in enumerate(sheet.rows, start=1):
        if number > _LAST_ROW:
            raise DataError(f"{path} is damaged: it has a row after Excel's last.")
        cells_read += len(row)
        check_cells(f"{path}, sheet {sheet.title!r}, up to row {number:,}", cells_read)
        yield [value(cell) for cell in row]


def _xls_rows(sheet: Any, as_shown: bool) -> Iterator[list[object]]:
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, sheet.book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return ""
        book = sheet.book
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _as_shown(cell.value, style.format_str if style and as_shown else None)

    for row in sheet.get_rows():
        yield [value(cell) for cell in row]


@contextlib.contextmanager
def _open_sheets(content: bytes, path: Path, as_shown: bool) -> Iterator[_Sheets]:
    file = io.BytesIO(content)
    if content.startswith(_XLS_SIGNATURE):  # a format whose sheets are all small
        import xlrd  # here, because it slows the import of the package

        old = xlrd.open_workbook(
            file_contents=content, logfile=io.StringIO(), formatting_info=True
        )
        yield {
            sheet.name: functools.partial(_xls_rows, sheet, as_shown)
            for sheet in old.sheets()
        }
        return

    import openpyxl  # here, because it slows the import of the package

    with zipfile.ZipFile(file) as archive:
        check_table_bytes(path, unpacked_size(archive))
        damaged = archive.testzip()  # a stated size may be false
    if damaged:
        raise zipfile.BadZipFile(f"{damaged} is damaged")
    book = openpyxl.load_workbook(
        file, read_only=True, data_only=True, keep_links=False
    )
    with contextlib.closing(book):
        yield {
            sheet.title: functools.partial(_xlsx_rows, sheet, path, as_shown)
            for sheet in book.worksheets
        }


def _date_counts(sheets: _Sheets) -> dict[str, int]:
    """The number of dates at the top of each sheet that is not empty."""
    counts = {}
    for name, rows in sheets.items():
        top = itertools.islice(rows(), _SAMPLE_ROWS)
        cells = [cell for row in top for cell in row if cell != ""]
        if cells:
            counts[name] = sum(map(looks_like_date, cells))
    return counts


def _dated(sheets: _Sheets) -> list[str]:
    """The sheets with dates; failing that, those with some date, or with anything."""
    counts = _date_counts(sheets)
    with_many = [name for name, count in counts.items() if count >= _LEAST_DATES]
    return with_many or [name for name in counts if counts[name]] or list(counts)[:1]


def _choose_sheet(sheets: _Sheets, sheet: str | int | None, path: Path) -> str:
    """The sheet with this name or position. By default, the only one with dates."""
    names = list(sheets)
    if sheet is None:
        dated = _dated(sheets)
        if len(dated) > 1:
            raise DataError(
                f"{path} has dates on several sheets: {listing(dated)}. Choose one "
                "with sheet=NAME."
            )
        sheet = dated[0] if dated else names[0]
    if isinstance(sheet, int) and -len(names) <= sheet < len(names):
        sheet = names[sheet]
    if not isinstance(sheet, str) or sheet not in sheets:
        raise DataError(unknown("sheet", sheet, names))
    return sheet


@contextlib.contextmanager
def _reading(content: bytes, path: Path, as_shown: bool = False) -> Iterator[_Sheets]:
    try:
        with _open_sheets(content, path, as_shown) as sheets:
            yield sheets
    except DataError:
        raise
    except Exception as error:  # each Excel engine has exceptions of its own
        raise DataError(
            f"{path} cannot be read as a workbook ({error}). Save it as .xlsx or .csv."
        ) from None


def sheets_with_dates(content: bytes, path: Path) -> list[str]:
    """The names of a workbook's sheets that have any date.

    Raises:
        DataError: if the workbook is unreadable or too large.
    """
    with _reading(content, path) as sheets:
        return [name for name, count in _date_counts(sheets).items() if count]


def workbook_rows(
    content: bytes, path: Path, sheet: str | int | None, as_shown: bool
) -> Iterator[list[object]]:
    """Read one sheet. Of the others, at most the top is read.

    Args:
        content: the bytes of a workbook.
        path: what messages call it.
        sheet: the name or position of the sheet; None takes the one with dates.
        as_shown: whether a cell in percent format gives a `Percent`.

    Yields:
        Its rows, of any lengths.

    Raises:
        DataError: if the workbook is unreadable or too large, or the sheet is in doubt.
    """
    with _reading(content, path, as_shown) as sheets:
        yield from sheets[_choose_sheet(sheets, sheet, path)]()

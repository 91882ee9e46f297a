"""From a file's bytes to a grid of cells, whatever its encoding, delimiter or sheet.

Rows are read one at a time, so that a table's size is checked before memory is taken.
"""

import codecs
import contextlib
import csv
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from bridgejax import limits
from bridgejax.data.archive import unpacked_size
from bridgejax.data.dates import looks_like_date
from bridgejax.errors import DataError, listing, unknown, warn

#: Stripped text, which is "" if empty, or a number or a date from a workbook.
Cell = object
Grid = list[list[Cell]]

#: How much of a file shows its encoding, and how much its delimiter.
_SAMPLE_BYTES = 400
_SAMPLE_LINES = 200
#: UTF-32 comes before UTF-16, because their little-endian marks begin alike.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOS_END_OF_FILE = "\x1a"
#: In a tie the earlier wins. The comma is last, as it may be a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",")

#: For each sheet by name, a function that starts to read its rows.
_Sheets = dict[str, Callable[[], Iterable[list[object]]]]

_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
#: The last row that Excel has.
_LAST_ROW = 2**20
#: A sheet with fewer dates in so many rows at its top is taken for notes.
_LEAST_DATES = 3
_SAMPLE_ROWS = 200

#: The parts of an .xlsx file that no cell depends on.
_METADATA = re.compile(r"docProps/|.*/(theme|chartsheets|worksheets/_rels)/")
#: The start of a worksheet, which lies within so many bytes, and its cells.
_OPENING_BYTES = 10_000
_WORKSHEET = re.compile(rb"<((?:\w+:)?worksheet)\b[^>]*>")
_SHEET_DATA = re.compile(rb"(?s)<((?:\w+:)?sheetData)\s*(/>|>.*</\1\s*>|>.*)")
#: For a workbook and its styles: the elements and attributes that cells depend on.
_NEEDED = {
    "workbook": {"workbookPr", "date1904", "sheets", "sheet", "name", "sheetId", "id"},
    "styleSheet": {"numFmts", "numFmt", "formatCode", "cellXfs", "xf", "numFmtId"},
}
#: The parts of a number format that are shown as they are, and do not scale it.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


def _read_bytes(path: Path) -> bytes:
    try:
        limits.check_table_bytes(path, path.stat().st_size)
        with open(path, "rb") as file:
            content = file.read(limits.MOST_TABLE_BYTES + 1)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
    limits.check_table_bytes(path, len(content))  # a pipe does not state its size
    return content


def evident_encoding(content: bytes) -> str | None:
    """The encoding that a byte order mark shows, or the zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    sample = content[:_SAMPLE_BYTES]
    if sample.count(0) <= len(sample) / 3:
        return None
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    encoding = encoding or evident_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError, TypeError) as error:
        if encoding is not None:
            raise DataError(f"{path} cannot be read as {encoding}: {error}.") from None
        text = content.decode("cp1252", "replace")
        if "\0" not in text:
            warn(
                f"{path} is not UTF-8, and was read as Windows-1252. "
                "If names look wrong, pass encoding=."
            )
    if "\0" in text:
        raise DataError(f"{path} is neither a text file nor an Excel workbook.")
    return text.lstrip("\N{BYTE ORDER MARK}").rstrip(_DOS_END_OF_FILE)


def _split(text: str, delimiter: str, path: Path) -> Iterator[list[Any]]:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield [cell.strip() for cell in row]
    except csv.Error as error:
        raise DataError(
            f"{path}, line {reader.line_num}: {error}. Is a quotation mark left open?"
        ) from None


def _find_delimiter(text: str, path: Path) -> str:
    """The delimiter that sets the most dates apart, or else gives the most names."""
    sample = "\n".join(text.splitlines()[:_SAMPLE_LINES])

    def merit(delimiter: str) -> tuple[int, ...]:
        rows = list(_split(sample, delimiter, path))
        split = [row for row in rows if len(row) > 1]
        if delimiter == ",":  # beside semicolons or tabs, it is likelier a decimal mark
            split = [row for row in split if not re.search("[;\t]", "".join(row))]
        dated = sum(any(map(looks_like_date, row)) for row in split)
        if dated or not rows:
            return (dated,)
        with_words = sum(any(map(str.isalpha, "".join(row))) for row in split)
        return 0, len(rows[0]), with_words

    return max(_DELIMITERS, key=merit)


def _rectangle(rows: Iterable[list[Cell]], path: Path) -> Grid:
    """The rows up to the last filled cell, padded once it is known that they fit."""
    filled = {}
    height = 0
    width = 0
    for number, row in enumerate(rows):
        if is_empty(row):
            continue
        while row[-1] == "":
            row.pop()
        filled[number] = row
        height = number + 1
        width = max(width, len(row))
        extent = f"{path}, up to row {height:,} and column {width:,},"
        limits.check_cells(extent, height * width)
    empty_row: list[Cell] = [""] * width
    grid = [empty_row] * height
    for number, row in filled.items():
        grid[number] = row + empty_row[len(row) :]
    return grid


def is_empty(row: list[Cell]) -> bool:
    """Whether no cell of the row holds anything."""
    return row.count("") == len(row)


class Percent(float):
    """A number as a cell in percent format shows it: 7.0 where 0.07 is stored."""


class TextInPercentFormat(str):
    """Text in a cell whose percent format has no effect on it."""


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
        limits.check_cells(
            f"{path}, sheet {sheet.title!r}, up to row {number:,}", cells_read
        )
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


def _cells_only(archive: zipfile.ZipFile) -> io.BytesIO:
    """An .xlsx file without its properties, fonts, views, print areas and the like.

    openpyxl checks all of those, and many programs write some of them loosely.
    """
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as copy:
        for member in archive.infolist():
            name = member.filename
            if _METADATA.match(name) or not name.endswith((".xml", ".rels")):
                continue
            with archive.open(member) as source:
                content = source.read(member.file_size)
            start = _WORKSHEET.search(content, 0, _OPENING_BYTES)
            if start and (cells := _SHEET_DATA.search(content)):
                content = b"%b%b</%b>" % (content[: start.end()], cells[0], start[1])
            elif name.rpartition("/")[2] in ("workbook.xml", "styles.xml"):
                root = ElementTree.fromstring(content)
                _prune(root, _NEEDED[_local_name(root.tag)])
                content = ElementTree.tostring(root)
            copy.writestr(name, content)
    return file


def _local_name(name: str) -> str:
    return name.rpartition("}")[2]


def _prune(element: ElementTree.Element, needed: set[str]) -> None:
    """Keep only the attributes and the descendants that have one of some names."""
    element[:] = [child for child in element if _local_name(child.tag) in needed]
    for name in list(element.attrib):
        if _local_name(name) not in needed:
            del element.attrib[name]
    for child in element:
        _prune(child, needed)


@contextlib.contextmanager
def _open_sheets(content: bytes, path: Path, as_shown: bool) -> Iterator[_Sheets]:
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

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.check_table_bytes(path, unpacked_size(archive))
        if damaged := archive.testzip():  # a stated size may be false
            raise zipfile.BadZipFile(f"{damaged} is damaged")
        file = _cells_only(archive)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Workbook contains no")  # of styles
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


def sheet_names(path: Path) -> list[str]:
    """The sheets of a workbook that have any date; none for a text file."""
    content = _read_bytes(path)
    if not content.startswith((_XLSX_SIGNATURE, _XLS_SIGNATURE)):
        return []
    with _reading(content, path) as sheets:
        return [name for name, count in _date_counts(sheets).items() if count]


def read_grid(
    path: Path,
    encoding: str | None,
    sheet: str | int | None,
    *,
    blank_lines: bool = True,
    as_shown: bool = False,
) -> tuple[Grid, str | None]:
    """Read the cells of a text file or a workbook.

    Args:
        path: the file. Its content shows its type, whatever its suffix.
        encoding: of a text file; None detects it.
        sheet: the name or position of a workbook's sheet; None detects it.
        blank_lines: whether a text file's lines without any cell count as rows.
        as_shown: whether a cell in percent format gives the number that it shows.

    Returns:
        Rows of equal length, of which the empty ones are all the same list; and the
        delimiter, which is None for a workbook.
    """
    content = _read_bytes(path)
    if content.startswith((_XLSX_SIGNATURE, _XLS_SIGNATURE)):
        if encoding is not None:
            warn(f"{path} is a workbook, so encoding= has no effect.")
        with _reading(content, path, as_shown) as sheets:
            chosen = sheets[_choose_sheet(sheets, sheet, path)]
            return _rectangle(chosen(), path), None
    if sheet is not None:
        warn(f"{path} is a text file, so sheet= has no effect.")
    text = _decode(content, path, encoding)
    delimiter = _find_delimiter(text, path)
    rows = _split(text, delimiter, path)
    return _rectangle(rows if blank_lines else filter(None, rows), path), delimiter

"""From a file's bytes to a grid of cells, whatever its encoding, delimiter or sheet."""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path

from bridgejax import limits
from bridgejax.data.dates import looks_like_date
from bridgejax.data.workbooks import is_workbook, sheets_with_dates, workbook_rows
from bridgejax.errors import DataError, warn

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


def _split(text: str, delimiter: str, path: Path) -> Iterator[list[Cell]]:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield [cell.strip() for cell in row]
    except csv.Error as error:
        raise DataError(
            f"{path}, line {reader.line_num}: {error}. Is a quotation mark left open?"
        ) from None


def _sets_date_apart(row: list[Cell], delimiter: str) -> bool:
    """Whether splitting a line at `delimiter` gave a date and other cells."""
    if len(row) < 2 or not any(map(looks_like_date, row)):
        return False
    if delimiter != ",":
        return True
    # Beside semicolons or tabs, commas are more likely decimal marks.
    return not any(";" in str(cell) or "\t" in str(cell) for cell in row)


def _find_delimiter(text: str, path: Path) -> str:
    """The delimiter that sets the most dates apart, or else gives the most names."""
    sample = "\n".join(text.splitlines()[:_SAMPLE_LINES])

    def merit(delimiter: str) -> tuple[int, int]:
        rows = list(_split(sample, delimiter, path))
        dated = sum(_sets_date_apart(row, delimiter) for row in rows)
        return dated, 0 if dated or not rows else len(rows[0])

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


def sheet_names(path: Path) -> list[str]:
    """The sheets of a workbook that have dates; none for a text file."""
    content = _read_bytes(path)
    return sheets_with_dates(content, path) if is_workbook(content) else []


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

    Raises:
        DataError: if the file is unreadable or too large, or the sheet is in doubt.
    """
    content = _read_bytes(path)
    if is_workbook(content):
        if encoding is not None:
            warn(f"{path} is a workbook, so encoding= has no effect.")
        return _rectangle(workbook_rows(content, path, sheet, as_shown), path), None
    if sheet is not None:
        warn(f"{path} is a text file, so sheet= has no effect.")
    text = _decode(content, path, encoding)
    delimiter = _find_delimiter(text, path)
    rows = _split(text, delimiter, path)
    return _rectangle(rows if blank_lines else filter(None, rows), path), delimiter

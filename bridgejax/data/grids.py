"""From a file's bytes to a grid of cells, whatever its encoding, delimiter or sheet."""

import codecs
import csv
import io
import zipfile
from pathlib import Path

import pandas as pd

from bridgejax.data.dates import looks_like_date
from bridgejax.errors import DataError, listing, unknown, warn

#: Stripped text, which is "" if empty, or a number or a date from a workbook.
Cell = object
Grid = list[list[Cell]]

_MEGABYTE = 2**20
MOST_BYTES = 100 * _MEGABYTE
#: How much of a file shows its encoding, and how much its delimiter or dated sheet.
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
#: The first bytes of .xlsx and .xls files.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
#: A sheet with fewer dates is taken for notes.
_LEAST_DATES_ON_SHEET = 3


def _check_size(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"{path} holds {size / _MEGABYTE:.0f} MB, over the limit of "
            f"{MOST_BYTES // _MEGABYTE}. Read it with pandas."
        )


def _read_bytes(path: Path) -> bytes:
    try:
        _check_size(path, path.stat().st_size)
        with open(path, "rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
    _check_size(path, len(content))  # a pipe does not state its size
    return content


def _evident_encoding(content: bytes) -> str | None:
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
    encoding = encoding or _evident_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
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


def _split(text: str, delimiter: str, path: Path) -> Grid:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return [[cell.strip() for cell in row] for row in reader]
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
    """The delimiter that sets the most dates apart from other cells."""
    sample = "\n".join(text.splitlines()[:_SAMPLE_LINES])

    def dated_rows(delimiter: str) -> int:
        rows = _split(sample, delimiter, path)
        return sum(_sets_date_apart(row, delimiter) for row in rows)

    return max(_DELIMITERS, key=dated_rows)


def _read_sheets(path: Path) -> dict[str, pd.DataFrame]:
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            _check_size(path, unpacked)
        return pd.read_excel(
            path, sheet_name=None, header=None, dtype=object, keep_default_na=False
        )
    except DataError:
        raise
    except Exception as error:  # each Excel engine has exceptions of its own
        raise DataError(
            f"{path} cannot be read as a workbook ({error}). Save it as .xlsx or .csv."
        ) from None


def _has_dates(sheet: pd.DataFrame) -> bool:
    is_date = sheet.iloc[:_SAMPLE_LINES].map(looks_like_date)
    return is_date.sum(axis=None) >= _LEAST_DATES_ON_SHEET


def _choose_sheet(
    sheets: dict[str, pd.DataFrame], sheet: str | int | None, path: Path
) -> pd.DataFrame:
    """The sheet with this name or position. By default, the only one with dates."""
    names = list(sheets)
    if sheet is None:
        dated = [name for name in names if _has_dates(sheets[name])]
        if len(dated) > 1:
            raise DataError(
                f"{path} has dates on several sheets: {listing(dated)}. "
                "Choose one with sheet= in Python, or save it as a file of its own."
            )
        sheet = dated[0] if dated else names[0]
    if isinstance(sheet, int) and -len(names) <= sheet < len(names):
        sheet = names[sheet]
    if not isinstance(sheet, str) or sheet not in sheets:
        raise DataError(unknown("sheet", sheet, names))
    return sheets[sheet]


def _workbook_cell(value: object) -> Cell:
    if pd.isna(value):
        return ""
    return value.strip() if isinstance(value, str) else value


def _workbook_rows(path: Path, sheet: str | int | None) -> Grid:
    table = _choose_sheet(_read_sheets(path), sheet, path)
    rows = table.to_numpy().tolist()
    return [[_workbook_cell(value) for value in row] for row in rows]


def read_grid(path: Path, encoding: str | None, sheet: str | int | None) -> Grid:
    """Read the cells of a text file or a workbook.

    Args:
        path: the file. Its content shows its type, whatever its suffix.
        encoding: of a text file; None detects it.
        sheet: the name or position of a workbook's sheet; None detects it.

    Returns:
        Rows of equal length.

    Raises:
        DataError: if the file is unreadable or too large, or the sheet is in doubt.
    """
    content = _read_bytes(path)
    if content.startswith(_WORKBOOK_SIGNATURES):
        rows = _workbook_rows(path, sheet)
    else:
        text = _decode(content, path, encoding)
        rows = _split(text, _find_delimiter(text, path), path)
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]

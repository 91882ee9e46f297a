"""From a file's bytes to a grid of cells, whatever its encoding, delimiter or workbook layout."""

import codecs
import csv
import io
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from bridgejax.data.dates import looks_like_date
from bridgejax.errors import DataError, listing, unknown, warn

Grid = list[list[Any]]
MOST_BYTES = 100 * 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_SAMPLE_LINES = 200


def _check_size(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"{path} holds {size / 2**20:.0f} MB, over the limit of {MOST_BYTES // 2**20}. Read it with pandas."
        )


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), None
    )
    if encoding is None and content[:400].count(0) > len(content[:400]) / 3:
        encoding = (
            "utf-16-le"
            if content[1:400:2].count(0) > content[:400:2].count(0)
            else "utf-16-be"
        )
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise DataError(f"{path} cannot be read as {encoding}: {error}.") from None
        text = content.decode("cp1252", "replace")
        if "\0" not in text:
            warn(
                f"{path} is not UTF-8, and was read as Windows-1252. If names look wrong, pass encoding=."
            )
    if "\0" in text:
        raise DataError(f"{path} is neither a text file nor an Excel workbook.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _split(text: str, path: Path) -> Grid:
    """Cells, by the delimiter that sets the most dates apart from other cells."""

    def rows(text: str, delimiter: str) -> Grid:
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        try:
            return [[cell.strip() for cell in row] for row in reader]
        except csv.Error as error:
            raise DataError(
                f"{path}, line {reader.line_num}: {error}. Is a quotation mark left open?"
            ) from None

    sample = "\n".join(text.splitlines()[:_SAMPLE_LINES])

    def merit(delimiter: str) -> tuple[int, int]:
        dated = [
            row
            for row in rows(sample, delimiter)
            if len(row) > 1 and any(map(looks_like_date, row))
        ]
        return sum(
            delimiter not in ",."
            or not any(";" in cell or "\t" in cell for cell in row)
            for row in dated
        ), delimiter != ","

    return rows(text, max("\t;|,", key=merit))


def _workbook(path: Path, sheet: str | int | None) -> Grid:
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                _check_size(
                    path, sum(member.file_size for member in archive.infolist())
                )
        sheets = pd.read_excel(
            path, sheet_name=None, header=None, dtype=object, keep_default_na=False
        )
    except DataError:
        raise
    except Exception as error:  # each Excel engine has exceptions of its own
        raise DataError(
            f"{path} cannot be read as a workbook ({error}). Save it as .xlsx or .csv."
        ) from None
    names = list(sheets)
    if sheet is None:
        dated = [
            name
            for name, table in sheets.items()
            if table.iloc[:_SAMPLE_LINES].map(looks_like_date).sum(axis=None) > 2
        ]
        if len(dated) > 1:
            raise DataError(
                f"{path} has dates on several sheets: {listing(dated)}. "
                "Choose one with sheet= in Python, or save it as a file of its own."
            )
        sheet = (dated or names)[0]
    sheet = (
        names[sheet]
        if isinstance(sheet, int) and -len(names) <= sheet < len(names)
        else sheet
    )
    if sheet not in sheets:
        raise DataError(unknown("sheet", sheet, names))
    cells = sheets[sheet].to_numpy().tolist()
    return [
        [
            "" if pd.isna(cell) else cell.strip() if isinstance(cell, str) else cell
            for cell in row
        ]
        for row in cells
    ]


def read_grid(path: Path, encoding: str | None, sheet: str | int | None) -> Grid:
    """Rows of equal length. Cells are stripped text, or the numbers and dates that a workbook holds."""
    try:
        _check_size(path, path.stat().st_size)
        with open(path, "rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
    _check_size(path, len(content))
    is_workbook = content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    grid = (
        _workbook(path, sheet)
        if is_workbook
        else _split(_decode(content, path, encoding), path)
    )
    width = max(map(len, grid), default=0)
    return [row + [""] * (width - len(row)) for row in grid]

"""The files that `estimation` reads: its data, and a saved mode."""

import contextlib
import math
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bridgejax.data.dates import looks_like_date, to_periods
from bridgejax.data.frames import to_numbers
from bridgejax.data.grids import Grid, is_empty, read_grid
from bridgejax.data.numbers import decimal_mark, plain_number
from bridgejax.dynare.source import Source, Span
from bridgejax.dynare.syntax import matlab_statements, number_of
from bridgejax.errors import DataError, unknown
from bridgejax.limits import check_cells, check_table_bytes

_SUFFIXES = (".m", ".mat", ".csv", ".xlsx", ".xls")
_ASSIGNMENT = re.compile(r"\s*(\w+)\s*=\s*(.*?)\s*$", re.DOTALL)
_MATRIX = re.compile(r"\[([^\[\]]*)\]\s*('?)")
_COLUMN = re.compile(r"(\w+)\s*(?:\(\s*:\s*,\s*([0-9]{1,9})\s*\))?\s*('?)")
_CELL_RANGE = re.compile(r"([A-Z]{1,3})([0-9]{1,7}):([A-Z]{1,3})([0-9]{1,7})")
#: Dynare's own data files give their first date under this name.
_FIRST_DATE = "INIT__"


def _find(name: Span, folder: Path, suffixes: Sequence[str]) -> Path:
    """The file that an option names, whose suffix may be left out."""
    stem = name.text.strip().replace("\\", "/")
    candidates = [stem + suffix for suffix in suffixes]
    if stem.lower().endswith(tuple(suffixes)):
        candidates = [stem]
    found = [folder / file for file in candidates if os.path.isfile(folder / file)]
    if not found:
        raise DataError(f"{name.place()}: There is no file {' or '.join(candidates)}.")
    if len(found) > 1:
        both = " and ".join(path.name for path in found)
        raise DataError(f"{name.place()}: There are {both}. Give the suffix.")
    return found[0]


def _read_mat_file(path: Path, names: Sequence[str] | None) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat  # here, as it slows the import of the package

    try:
        check_table_bytes(path, path.stat().st_size)
        with warnings.catch_warnings(action="ignore"):
            shapes = {name: shape for name, shape, _ in whosmat(path)}
            if names is None:
                return shapes
            check_cells(
                str(path), sum(math.prod(shapes.get(name, ())) for name in names)
            )
            return loadmat(path, variable_names=names)
    except DataError:
        raise
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise DataError(
            f"{path} cannot be read ({error}). In MATLAB or Octave, save it with -v7."
        ) from None


def names_in_mat_file(path: Path) -> list[str] | None:
    """Those of the variables that MATLAB's `load` would set, if they can be told."""
    if path.suffix not in ("", ".mat"):
        return [path.stem]  # a text file is one matrix
    try:
        return list(_read_mat_file(path.with_suffix(path.suffix or ".mat"), None))
    except (DataError, ValueError):
        return None


def _matrix(text: str) -> np.ndarray:
    rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", text)]
    return np.array([[number_of(cell) for cell in row] for row in rows if row], ndmin=2)


def _read_m_file(path: Path) -> dict[str, Any]:
    """The arrays of a script that assigns matrices, and columns of earlier ones."""
    arrays: dict[str, Any] = {}
    for span in matlab_statements(Source.of(path).whole()):
        if span.text.split()[0] in ("clear", "clc", "close"):
            continue
        assignment = _ASSIGNMENT.match(span.text)
        name, value = assignment.groups() if assignment else ("", "")
        try:
            if name.endswith("__"):
                arrays[name] = [value.strip("'")]
                continue
            if matrix := _MATRIX.fullmatch(value):
                array, transpose = _matrix(matrix[1]), matrix[2]
            elif (column := _COLUMN.fullmatch(value)) and column[1] in arrays:
                array, transpose = arrays[column[1]], column[3]
                if column[2]:
                    array = array[
                        :, [range(1, array.shape[1] + 1).index(int(column[2]))]
                    ]
            else:
                array, transpose = _matrix(value or "?"), ""
        except ValueError:
            raise DataError(
                f"{span.place()}: A data file may only assign arrays of numbers, and "
                "their columns. Run it in MATLAB or Octave, and save the series."
            ) from None
        arrays[name] = array.T if transpose else array
    return arrays


def _table_of_arrays(arrays: dict[str, Any], names: Sequence[str]) -> pd.DataFrame:
    columns = {}
    for name in names:
        array = arrays.get(name)
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
            raise DataError(f"It holds no series of numbers named {name!r}.")
        if array.size != max(array.shape):
            raise DataError(
                f"{name!r} is a matrix of shape {array.shape}, not a series."
            )
        columns[name] = array.ravel().astype(float)
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The series differ in length: {lengths}.")
    table = pd.DataFrame(columns)
    first = str(np.ravel(arrays.get(_FIRST_DATE, ""))[0])
    if re.fullmatch(r"[0-9]{4}[QM][0-9]+", first):
        start = to_periods([first])[0]
        return table.set_axis(pd.period_range(start, periods=len(table)))
    return table.set_axis(table.index + 1)


def _column_number(letters: str) -> int:
    return sum(26**i * (ord(c) - ord("A") + 1) for i, c in enumerate(reversed(letters)))


def _within(grid: Grid, cells: Span) -> Grid:
    corners = _CELL_RANGE.fullmatch(cells.text.strip().upper())
    if corners is None:
        raise DataError(f"{cells.place()}: xls_range must be like B1:H200.")
    columns = slice(_column_number(corners[1]) - 1, _column_number(corners[3]))
    return [row[columns] for row in grid[max(int(corners[2]) - 1, 0) : int(corners[4])]]


def _table_of_grid(grid: Grid, names: Sequence[str]) -> pd.DataFrame:
    """From a row of names over the values. A first column of dates is kept."""
    while grid and is_empty(grid[0]):
        grid = grid[1:]
    if len(grid) < 2:
        raise DataError("It needs a row of names, and values below it.")
    header = [str(cell).strip() for cell in grid[0]]
    cells = pd.DataFrame(grid[1:], range(1, len(grid)), dtype=object)
    columns = {}
    for name in names:
        if header.count(name) > 1:
            raise DataError(f"Two columns are named {name!r}.")
        if name not in header:
            raise DataError(unknown("column", name, filter(None, header)))
        columns[name] = cells[header.index(name)].rename(name)
    mark = decimal_mark(cell for column in columns.values() for cell in column)
    for name, column in columns.items():
        columns[name] = to_numbers(column.map(lambda cell: plain_number(cell, mark)))
    table = pd.DataFrame(columns)
    if header[0] not in names and all(map(looks_like_date, cells[0])):
        with contextlib.suppress(DataError):  # Dynare needs no dates
            dates = to_periods(list(cells[0]))
            if (np.diff(dates.asi8) == 1).all():
                return table.set_axis(dates)
    return table


def read_data(
    options: dict[str, Span], folder: Path, names: Sequence[str]
) -> pd.DataFrame:
    """The observables in all rows of the data file that the options name.

    The index holds the file's dates, or else its rows, counted from 1.
    """
    path = _find(options["datafile"], folder, _SUFFIXES)
    suffix = path.suffix.lower()
    content: Any
    if suffix == ".m":
        content = _read_m_file(path)
    elif suffix == ".mat":
        content = _read_mat_file(path, [*names, _FIRST_DATE])
    elif suffix == ".csv":
        content, _ = read_grid(path, None, None, blank_lines=False)
    else:
        sheet = options["xls_sheet"].text if "xls_sheet" in options else 0
        content, _ = read_grid(path, None, sheet)
        if "xls_range" in options:
            content = _within(content, options["xls_range"])
    as_table = _table_of_arrays if isinstance(content, dict) else _table_of_grid
    try:
        return as_table(content, names).rename_axis("date")
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def read_dated(
    options: dict[str, Span], folder: Path, names: Sequence[str]
) -> pd.DataFrame:
    """The observables in the sample of a `data` command, whose ends are dates."""
    if "file" not in options:
        raise next(iter(options.values())).error("data needs the option file.")
    table = read_data(options | {"datafile": options["file"]}, folder, names)
    # Dynare takes rows without dates for the years from 1.
    labels = [str(date).upper().removesuffix("Y") for date in table.index]
    if isinstance(table.index, pd.PeriodIndex) and table.index.freqstr == "M":
        labels = [f"{date.year}M{date.month}" for date in table.index]

    def row_of(option: str, default: int) -> int:
        if option not in options:
            return default
        date = options[option].text.upper().rstrip("YA")
        if date not in labels:
            raise options[option].error(
                f"The data run from {labels[0]} to {labels[-1]}."
            )
        return labels.index(date)

    first, last = row_of("first_obs", 0), row_of("last_obs", len(table) - 1)
    if "nobs" in options:
        count = options["nobs"].text
        if not (count.isdecimal() and 0 < int(count) <= last + 1 - first):
            raise options["nobs"].error(f"There are {last + 1 - first} rows to take.")
        if "last_obs" in options and "first_obs" not in options:
            first = last + 1 - int(count)
        last = first + int(count) - 1
    return table.iloc[first : last + 1]


def read_mode(option: Span, folder: Path, names: Sequence[str]) -> dict[str, float]:
    """The values that a mode file has of the estimated parameters.

    `names` are in Dynare's order, which an old file relies on.
    """
    path = _find(option, folder, (".mat",))
    saved = _read_mat_file(path, ["xparam1", "parameter_names"])
    try:
        values = np.asarray(saved["xparam1"], float).ravel().tolist()
        labels = [
            str(np.ravel(x)[0]).strip()
            for x in np.ravel(saved.get("parameter_names", names))
        ]
        mode = dict(zip(labels, values, strict=True))
    except (KeyError, ValueError, TypeError, IndexError):
        raise DataError(
            f"{option.place()}: {path.name} holds no vector xparam1 that fits the "
            f"{len(names)} estimated parameters."
        ) from None
    return {name: mode[name] for name in names if name in mode}

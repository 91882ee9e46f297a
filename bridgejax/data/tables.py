"""Read a table of time series as people have them.

A wide table has a column for each series. A long one, as Eurostat and other SDMX
sources publish, has a row for each value, and columns of codes that name its series.
"""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from bridgejax.data.dates import (
    folded,
    looks_like_date,
    single_spaced,
    stated_frequency,
    to_periods,
)
from bridgejax.data.files import PathLike, as_path
from bridgejax.data.frames import DATE_COLUMNS, dated, to_numbers
from bridgejax.data.grids import Cell, Grid, TextInPercentFormat, read_grid
from bridgejax.data.layout import TableLayout, are_other_dates, find_layout, heads_dates
from bridgejax.data.numbers import (
    decimal_mark,
    is_in_percent,
    is_number,
    is_text,
    plain_number,
)
from bridgejax.errors import DataError, choice, warn
from bridgejax.limits import check_cells

_Column = tuple[Cell, ...]

#: Numbers that some sources write for a missing value.
_MISSING_VALUE_CODES = (-999, -9999, -99999, -999.9)

#: The name that marks a table as long even if no date is repeated.
_SDMX_VALUES = "obs_value"
#: What the column of values is called in other long tables.
_VALUES = ("value", "values", "valeur", "valor", "valore", "waarde", "wert")
#: The columns that give the power of ten in which a value is stated.
_MULTIPLIERS = ("unit_mult", "powercode code", "scalar_id")
#: Columns that begin like this never tell series apart.
_SDMX_NOTES = (
    "obs_",
    "observation",
    "conf_status",
    "confidentiality",
    "structure",
    "last update",
    "dataflow",
)
#: Columns that begin like this do so only if no others can.
_LIKELY_NOTES = ("flag", "status", "footnote", "note", "comment")


class TableFile(NamedTuple):
    """A table, and how its file is laid out.

    Attributes:
        table: as `read_table` returns it.
        grid: the file's cells.
        layout: where the table lies among them.
        dates: those of the layout's rows.
        is_long: whether the file has a row for each series and date.
        decimal: its decimal mark.
        delimiter: that of a text file; None for a workbook.
        sheet: the name of a workbook's sheet, if it was given.
    """

    table: pd.DataFrame
    grid: Grid
    layout: TableLayout
    dates: pd.PeriodIndex
    is_long: bool
    decimal: str
    delimiter: str | None = None
    sheet: str | None = None


def read_table(
    path: PathLike,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    frequency: str | None = None,
    dates: str | None = None,
) -> pd.DataFrame:
    r"""Read a CSV or Excel file of at most 100 MB into a DataFrame on a PeriodIndex.

    The encoding, delimiter, decimal mark, header and dates are detected. Where a file
    is ambiguous, the error names the argument that settles it.

    Args:
        path: the file.
        sheet: a workbook's sheet, if several have dates.
        encoding: such as "cp1250", for a file that is neither Unicode nor
            Windows-1252.
        decimal: "." or ",".
        dayfirst: whether 1/4/2020 is in April.
        frequency: "Y", "Q" or "M", where the spacing of calendar dates does not show
            it, or where the file holds several frequencies.
        dates: "down" a column or "across" a row, if both label the values.

    Returns:
        One column for each series, oldest date first. A column with one text
        throughout goes into `.attrs`.

    Raises:
        DataError: if the file is unreadable, too large or ambiguous, or if a date, a
            name or a number in it is invalid.

    Examples:
        >>> import pathlib, tempfile, bridgejax as bj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "rates.csv")
        ...     _ = path.write_text("date;rate\nQ2 2020;0,25\nQ1 2020;1,5\n")
        ...     table = bj.read_table(path)
        >>> table["rate"].rename(str).to_dict()
        {'2020Q1': 1.5, '2020Q2': 0.25}
    """
    options = (sheet, encoding, decimal, dayfirst, frequency, dates)
    return read_file(path, *options).table


def read_file(
    path: PathLike,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    frequency: str | None = None,
    dates: str | None = None,
) -> TableFile:
    """`read_table`, together with the file's layout."""
    if decimal is not None:
        choice("decimal", decimal, (".", ","), DataError)
    if frequency is not None:
        choice("frequency", frequency, ("Y", "Q", "M"), DataError)
    if dates is not None:
        choice("dates", dates, ("down", "across"), DataError)
    if dayfirst not in (None, True, False):
        raise DataError(f"dayfirst must be True or False, not {dayfirst!r}.")
    grid, delimiter = read_grid(as_path(path), encoding, sheet, as_shown=True)
    try:
        layout = find_layout(grid, frequency, dates)
        found = _to_table(grid, layout, decimal, dayfirst, frequency)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    name = sheet if isinstance(sheet, str) else None
    return found._replace(delimiter=delimiter, sheet=name)


def _to_table(
    grid: Grid,
    layout: TableLayout,
    decimal: str | None,
    dayfirst: bool | None,
    frequency: str | None,
) -> TableFile:
    labels = [row[layout.date_column] for row in layout.rows]
    dates = to_periods(labels, frequency, dayfirst)
    if frequency is not None and not dates.freqstr.startswith(frequency):
        warn(
            f"Dates such as {labels[0]!r} state their own frequency, "
            f"so frequency={frequency!r} has no effect."
        )
    _refuse_tables_side_by_side(layout, dates)
    _warn_of_rival_dates(layout, dates)
    columns = _named_columns(layout)

    numeric = [name for name, cells in columns.items() if _is_numeric(cells)]
    long_values = _value_columns(columns, numeric, dates)
    numeric = long_values or numeric
    mark = decimal or decimal_mark(cell for name in numeric for cell in columns[name])
    table = pd.DataFrame(columns, dates, dtype=object)
    for name in numeric:
        table[name] = to_numbers(table[name].map(lambda x: plain_number(x, mark)))
        if table[name].isin(_MISSING_VALUE_CODES).any():
            warn(
                f"Column {name!r} holds {table[name].min():g}. "
                "If that marks a missing value, replace it with NaN."
            )
        if not long_values:
            _warn_of_fractions(columns[name], table[name])
    if long_values:
        table = dated(_widen(table, long_values))
    else:
        constant_texts = {
            name: cells[0]
            for name, cells in columns.items()
            if name not in numeric and len(set(cells)) == 1
        }
        table = dated(table.drop(columns=list(constant_texts)))
        table.attrs.update(constant_texts)
    return TableFile(table, grid, layout, dates, bool(long_values), mark)


def _named_columns(layout: TableLayout) -> dict[str, _Column]:
    """The cells of each column that has a name and does not hold the dates."""
    columns = {}
    for place, cells in enumerate(zip(*layout.rows, strict=True)):
        name = single_spaced(layout.header[place])
        repeats_dates = name.casefold() in DATE_COLUMNS and all(
            cell == "" or looks_like_date(cell) for cell in cells
        )
        if place == layout.date_column or repeats_dates:
            continue
        if name in columns:
            raise DataError(f"Two columns are named {name!r}. Rename one.")
        if name:
            columns[name] = cells
        elif place > layout.date_column and any(map(is_number, cells)):
            # To the left of the dates, such a column may just number the rows.
            raise DataError(
                f"Column {place + 1} has numbers but no name. "
                "Is the delimiter also used as a decimal mark?"
            )
    return columns


def _is_numeric(cells: _Column) -> bool:
    """Whether a column holds some number, or nothing but missing values."""
    return any(map(is_number, cells)) or not any(map(is_text, cells))


def _warn_of_fractions(cells: Sequence[Cell], column: pd.Series) -> None:
    """Warn of a 0.07 that may mean 7%, given a series' cells and their values."""
    has_percent = any(map(is_in_percent, cells))
    for cell, (date, value) in zip(cells, column.items(), strict=True):
        is_doubtful = has_percent or isinstance(cell, TextInPercentFormat)
        if is_doubtful and 0 < abs(value) < 1 and not is_in_percent(cell):
            warn(
                f"Column {column.name!r} is in percent, but {value:g} at {date} has no "
                f"percent sign, and was read as {value:g}%. "
                f"If it means {100 * value:g}%, write it so."
            )
            return


def _refuse_tables_side_by_side(layout: TableLayout, dates: pd.PeriodIndex) -> None:
    """Check that no series has a column of other dates to itself."""
    columns = list(zip(*layout.rows, strict=True))
    headings = [str(name).casefold() for name in layout.header]
    date_headings = {"", headings[layout.date_column], *DATE_COLUMNS}
    has_numbers = [any(map(is_number, cells)) for cells in columns]
    for place, cells in enumerate(columns):
        left, right = sorted((place, layout.date_column))
        divides = any(has_numbers[left + 1 : right]) and any(has_numbers[right + 1 :])
        if (
            divides
            and headings[place] in date_headings
            and are_other_dates(cells, dates)
        ):
            lines = "Rows" if layout.turned else "Columns"
            raise DataError(
                f"{lines} {left + 1} and {right + 1} hold different dates. "
                "Put all series on the same dates, or each table in a file of its own."
            )


def _warn_of_rival_dates(layout: TableLayout, dates: pd.PeriodIndex) -> None:
    """Warn if another column has other dates, and as good a claim to label the rows."""
    columns = list(zip(*layout.rows, strict=True))
    own = layout.date_column

    def claim(place: int) -> int:
        """One for a heading, and one for a form that states its frequency."""
        first = columns[place][0]
        is_headed = heads_dates(layout.header[place])
        if is_number(first):  # without a heading, it may be a value
            return 1 if is_headed or place == own else -1
        return is_headed + bool(stated_frequency(first))

    for place, cells in enumerate(columns):
        is_as_varied = "" not in cells and len(set(cells)) >= dates.nunique() > 1
        is_rival = place != own and is_as_varied and claim(place) >= claim(own)
        if is_rival and are_other_dates(cells, dates):
            warn(
                f"{'Rows' if layout.turned else 'Columns'} {own + 1} and {place + 1} "
                "hold different dates, so the table is ambiguous. The former was "
                'taken. Head the right one "date", and only that one.'
            )
            return


def _value_columns(
    columns: Mapping[str, Sequence[Cell]], numeric: list[str], dates: pd.PeriodIndex
) -> list[str]:
    """The columns that hold the values of a long table; none for a wide one."""
    by_name = {name.casefold().replace(" ", "_"): name for name in columns}
    if _SDMX_VALUES in by_name:
        return [by_name[_SDMX_VALUES]]
    named = [by_name[name] for name in _VALUES if name in by_name]
    if named and dates.has_duplicates:
        others = [name for name in numeric if _are_measurements(columns[name])]
        return [name for name in columns if name == named[0] or name in others]
    # A date that is repeated here and there is a slip in a wide table.
    is_panel = dates.duplicated(keep=False).mean() >= 0.5
    has_codes = any(len(set(columns[name])) > 1 for name in columns.keys() - numeric)
    if is_panel and has_codes:
        return [name for name in numeric if any(map(is_number, columns[name]))]
    return []


def _are_measurements(cells: Sequence[Cell]) -> bool:
    """Whether most cells are distinct numbers, as codes are not."""
    return 2 * len(set(filter(is_number, cells))) > len(cells)


def _widen(table: pd.DataFrame, values: list[str]) -> pd.DataFrame:
    """A column for each series of a long table, named by the codes that differ.

    With several columns of values, as in a panel, a name ends in that of its column.
    """
    codes = table.drop(columns=values).astype(str)
    keys = _identifying_columns(codes)
    groups = [((), table)]
    if keys:
        labels = [codes[key].to_numpy(str) for key in keys]
        groups = list(table.groupby(labels, sort=False))
    cells = len(groups) * len(values) * table.index.nunique()
    check_cells("With a column for each series, the table", cells)
    series = {}
    for own_codes, rows in groups:
        _warn_of_changing_units(rows)
        for column, numbers in dated(rows[values]).items():
            parts = [*own_codes, column] if len(values) > 1 or not keys else own_codes
            series[".".join(parts)] = numbers
    _warn_of_like_names(list(series))
    return pd.concat(series, axis=1)


def _warn_of_like_names(names: list[str]) -> None:
    """A code that is spelled in two ways splits its series in two."""
    seen: dict[str, str] = {}
    for name in names:
        plain = folded(unicodedata.normalize("NFKC", name))
        other = seen.setdefault(plain.rstrip("."), name)
        if other != name:
            warn(
                f"{other!r} and {name!r} were read as two series. "
                "If they are one, spell its name in one way."
            )
            return


def _warn_of_changing_units(rows: pd.DataFrame) -> None:
    for name in rows:
        if name.casefold() in _MULTIPLIERS and len(set(rows[name]) - {""}) > 1:
            warn(
                f"Column {name!r} changes within a series, whose values were read as "
                "they stand. Bring them to one unit."
            )


def _identifying_columns(codes: pd.DataFrame) -> list[str]:
    """The columns that name the series.

    Plain codes always count, even if their series share no date. What may be a note or
    a number counts only while some series would otherwise have a date twice.
    """
    distinct = {
        name: codes[name].unique()
        for name in codes
        if not name.casefold().startswith(_SDMX_NOTES)
    }
    words = [name for name, own in distinct.items() if any(map(is_text, own))]
    plain = [
        name
        for name in words
        if not name.casefold().startswith(_LIKELY_NOTES)
        and all(distinct[name])
        and not all(map(looks_like_date, distinct[name]))
    ]
    for candidates in (plain, words):
        keys = _dividing(codes, candidates)
        if _count(codes, keys, by_date=True) == len(codes):
            return keys
    for name, own in distinct.items():
        is_code = 2 * len(own) <= len(codes)
        if is_code and _count(codes, [*keys, name], True) > _count(codes, keys, True):
            keys.append(name)
    return keys


def _dividing(codes: pd.DataFrame, candidates: list[str]) -> list[str]:
    """Those candidates that each tell more series apart than the ones before."""
    keys: list[str] = []
    for name in candidates:
        if _count(codes, [*keys, name]) > _count(codes, keys):
            keys.append(name)
    return keys


def _count(codes: pd.DataFrame, keys: list[str], by_date: bool = False) -> int:
    """How many rows differ in these columns, or else in their date."""
    dates = codes.index if by_date else 0
    marked = codes[keys].assign(**{"": dates})  # no column has that name
    return len(marked.drop_duplicates())

"""Tables with a row for each series and date, as Eurostat and the OECD publish them."""

import unicodedata
from collections.abc import Mapping, Sequence

import pandas as pd

from bridgejax.data.dates import looks_like_date, single_spaced
from bridgejax.data.frames import dated
from bridgejax.data.grids import Cell
from bridgejax.data.numbers import is_number, is_text
from bridgejax.errors import warn
from bridgejax.limits import check_cells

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


def value_columns(
    columns: Mapping[str, Sequence[Cell]], numeric: list[str], dates: pd.PeriodIndex
) -> list[str]:
    """The columns that hold the values of a long table; none for a wide one.

    Args:
        columns: the cells under each name.
        numeric: the names of the columns that hold numbers.
        dates: those of the rows.
    """
    by_name = {name.casefold(): name for name in columns}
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


def widen(table: pd.DataFrame, values: list[str]) -> pd.DataFrame:
    """A column for each series of a long table, named by the codes that differ.

    With several columns of values, as in a panel, a name ends in that of its column.

    Raises:
        DataError: if a series has a date twice, or the result would be too large.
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
        plain = single_spaced(unicodedata.normalize("NFKC", name)).casefold()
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

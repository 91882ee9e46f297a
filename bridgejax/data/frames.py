"""Check a user's DataFrame and reduce it to the columns that a model needs."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from bridgejax.data.dates import folded, looks_like_date, ordinals, to_periods
from bridgejax.errors import DataError, ModelError, listing, unknown

#: What statistical offices and spreadsheets write for a missing value, in lower case.
MISSING_MARKS = {
    "",
    ".",
    "..",
    "...",
    "\N{HORIZONTAL ELLIPSIS}",
    ":",
    "-",
    "--",
    "\N{EN DASH}",
    "\N{EM DASH}",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nd",
    "#n/a",
    "#na",
    "<na>",
}
#: The usual names of a column of dates, in lower case.
DATE_COLUMNS = (
    "date",
    "observation_date",
    "time_period",
    "time period",
    "period",
    "quarter",
    "sasdate",
    "time",
)


def find_column(columns: Sequence[object], name: str) -> int:
    """The place of a column. Case and stray spaces count only if one matches so."""
    positions = [place for place, label in enumerate(columns) if label == name]
    if not positions:
        wanted = folded(name)
        labels = [folded(label) for label in columns]
        positions = [place for place, label in enumerate(labels) if label == wanted]
    if not positions:
        advice = "Rename a column, or add one of NaN if it is never seen."
        raise DataError(f"{unknown('column', name, columns)} {advice}")
    if len(positions) > 1:
        matching = listing(columns[place] for place in positions)
        raise DataError(
            f"{len(positions)} columns match {name!r}: {matching}. Keep one."
        )
    return positions[0]


def _parse_numbers(column: pd.Series) -> np.ndarray:
    """The values of a column that is not of a real numeric type."""
    filled = column.astype(object).where(column.notna(), "")
    texts = filled.map(str).str.strip().str.replace("\N{MINUS SIGN}", "-")
    missing = texts.str.casefold().isin(MISSING_MARKS).to_numpy()
    parsed = pd.to_numeric(texts.where(~missing), errors="coerce")
    unreadable = parsed.isna().to_numpy() & ~missing
    if unreadable.any():
        row = int(unreadable.argmax())
        raise DataError(
            f"Column {column.name!r} holds {column.iloc[row]!r} at "
            f"{column.index[row]}, which is not a number. "
            "Correct it, or leave the cell empty if the value is missing."
        )
    return texts.where(~missing, "nan").to_numpy(object).astype(float)


def to_numbers(column: pd.Series) -> pd.Series:
    """A column as finite float64, with NaN for `MISSING_MARKS`."""
    types = pd.api.types
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
    else:
        values = _parse_numbers(column)
    infinite = np.isinf(values)
    if infinite.any():
        date = column.index[int(infinite.argmax())]
        raise DataError(
            f"Column {column.name!r} is infinite at {date}. "
            "Correct it, or mark it missing with NaN."
        )
    return pd.Series(values, column.index, name=column.name)


def _index_by_date_column(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its first column of dates, if it has one, as the index."""
    for place, name in enumerate(table.columns):
        if folded(name) in DATE_COLUMNS and looks_like_date(table.iloc[0, place]):
            dates = to_periods(list(table.iloc[:, place]))
            others = np.delete(np.arange(len(table.columns)), place)
            return table.iloc[:, others].set_axis(dates)
    return table


def dated(data: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A user's data in order of time, on periods or else on whole numbers.

    The dates may be in the index, or in one of `DATE_COLUMNS`.
    """
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            "data must be a pandas DataFrame with named columns, "
            f"not {type(data).__name__}."
        )
    if len(data) == 0:
        raise DataError("The data have no rows.")
    index = data.index
    if pd.api.types.is_integer_dtype(index):
        data = _index_by_date_column(data)
        index = data.index
    elif not isinstance(index, pd.PeriodIndex) or index.hasnans:
        index = to_periods(index)
    if index.has_duplicates:
        repeated = index[index.duplicated()]
        raise DataError(
            f"The date {repeated[0]} appears more than once. "
            "Keep one row for each date."
        )
    return data.set_axis(index.rename("date")).sort_index()


def columns_of(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """(rows, names) of a checked table, ten times as fast as by pandas' indexing."""
    return table.to_numpy(float)[:, [table.columns.get_loc(name) for name in names]]


def require_values(table: pd.DataFrame) -> None:
    """Raise a `DataError` that names the series which have no value at all, if any.

    A filter can do without them. What cannot should call this before it counts rows.
    """
    empty = table.columns[table.isna().all()]
    if len(empty):
        raise DataError(
            f"The data hold no value of {listing(empty)} from "
            f"{table.index[0]} to {table.index[-1]}. Fill in what is known, or leave "
            f"{'that series' if len(empty) == 1 else 'those series'} out."
        )


def observations(data: pd.DataFrame | pd.Series, names: Sequence[str]) -> pd.DataFrame:
    """The `given_series` that a model reads, without the empty rows at the end."""
    table = given_series(data, names)
    rows_with_values = np.flatnonzero(table.notna().any(axis=1))
    if len(rows_with_values) == 0:
        raise DataError(f"The data hold no value of {listing(names)}.")
    return table.iloc[: rows_with_values[-1] + 1]


def given_series(data: pd.DataFrame | pd.Series, names: Sequence[str]) -> pd.DataFrame:
    """Some columns of a user's data as float64, on consecutive dates."""
    data = dated(data)
    skips = np.diff(ordinals(data.index)) != 1
    if skips.any():
        row = int(skips.argmax())
        raise DataError(
            f"The data skip from {data.index[row]} to {data.index[row + 1]}. "
            "Add the dates in between, with NaN where unknown."
        )
    labels = list(data.columns)
    columns = {}
    for name in names:
        column = data.iloc[:, find_column(labels, name)]
        columns[name] = to_numbers(column)
    return pd.DataFrame(columns)


def _in_order_of_names(what: str, value: object, names: Sequence[Hashable]) -> object:
    """The entries of a dict or a labelled Series as a list; anything else as it is."""
    if not isinstance(value, Mapping | pd.Series):
        return value
    labels = value.keys()
    if isinstance(labels, pd.RangeIndex):  # a Series without labels
        return value
    if len(labels) != len(names) or set(labels) != set(names):
        raise ModelError(
            f"{what} must have the labels {listing(names)}, not {listing(labels)}."
        )
    return [value[name] for name in names]


def one_for_each(what: str, value: object, names: Sequence[Hashable]) -> np.ndarray:
    """(names,) a setting given as one number, as a list, or by name. Read-only."""
    ordered = _in_order_of_names(what, value, names)
    try:
        array = np.asarray(ordered, float)
    except (TypeError, ValueError):
        array = np.asarray(np.nan)  # refused below
    shape = (len(names),)
    if array.shape not in ((), shape) or not np.isfinite(array).all():
        raise ModelError(
            f"{what} must be one number, or one for each of the {len(names)}: "
            f"{listing(names)}."
        )
    return np.broadcast_to(array, shape)

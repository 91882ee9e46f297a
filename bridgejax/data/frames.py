"""Check a user's DataFrame and reduce it to the columns that a model needs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bridgejax.data.dates import looks_like_date, to_periods
from bridgejax.errors import DataError, ModelError, listing, unknown

MISSING_MARKS = {
    "",
    ".",
    "..",
    "...",
    ":",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nd",
}
MISSING_MARKS |= {"#n/a", "#na", "<na>"}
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


def _plain(name: Any) -> str:
    return " ".join(str(name).split()).casefold()


def find_column(columns: Sequence[Any], name: str) -> int:
    """The position of `name`, ignoring case and stray spaces unless it matches exactly."""
    found = [i for i, column in enumerate(columns) if column == name]
    found = found or [
        i for i, column in enumerate(columns) if _plain(column) == _plain(name)
    ]
    if not found:
        raise DataError(
            unknown("column", name, columns)
            + " Rename a column, or add one of NaN if it is never seen."
        )
    if len(found) > 1:
        raise DataError(
            f"{len(found)} columns match {name!r}: {listing(columns[i] for i in found)}. Keep one."
        )
    return found[0]


def to_numbers(column: pd.Series) -> pd.Series:
    """A column as float64, with NaN for missing values. Text and infinities are errors."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(
        column
    ):
        values = column.to_numpy(float, na_value=np.nan)
    else:
        text = (
            column.astype(object)
            .where(column.notna(), "")
            .map(str)
            .str.strip()
            .str.replace("\u2212", "-")
        )
        missing = text.str.casefold().isin(MISSING_MARKS).to_numpy()
        unread = (
            pd.to_numeric(text.where(~missing), errors="coerce").isna().to_numpy()
            & ~missing
        )
        if unread.any():
            at = int(unread.argmax())
            raise DataError(
                f"Column {column.name!r} holds {column.iloc[at]!r} at {column.index[at]}, which is not a number. "
                "Correct it, or leave the cell empty if the value is missing."
            )
        values = text.where(~missing, "nan").to_numpy(object).astype(float)
    if np.isinf(values).any():
        date = column.index[int(np.isinf(values).argmax())]
        raise DataError(
            f"Column {column.name!r} is infinite at {date}. Correct it, or mark it missing with NaN."
        )
    return pd.Series(values, column.index, name=column.name)


def dated(data: Any) -> pd.DataFrame:
    """`data` in order of time, on a PeriodIndex or, if it has no dates, on whole numbers."""
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"data must be a pandas DataFrame with named columns, not {type(data).__name__}."
        )
    if len(data) == 0:
        raise DataError("The data have no rows.")
    index = data.index
    if pd.api.types.is_integer_dtype(index):
        named = [
            i for i, column in enumerate(data.columns) if _plain(column) in DATE_COLUMNS
        ]
        named = [i for i in named if looks_like_date(data.iloc[0, i])]
        if named:
            index = to_periods(list(data.iloc[:, named[0]]))
            data = data.iloc[:, [i for i in range(data.shape[1]) if i != named[0]]]
    elif not isinstance(index, pd.PeriodIndex) or index.hasnans:
        index = to_periods(index)
    if index.has_duplicates:
        raise DataError(
            f"The date {index[index.duplicated()][0]} appears more than once. Keep one row for each date."
        )
    return data.set_axis(index.rename("date")).sort_index()


def observations(data: Any, names: Sequence[str]) -> pd.DataFrame:
    """The named columns as float64, one row for each period, without empty rows at the end."""
    data = dated(data)
    steps = np.diff(
        data.index.asi8 if isinstance(data.index, pd.PeriodIndex) else data.index
    )
    if (steps != 1).any():
        before, after = data.index[int((steps != 1).argmax()) :][:2]
        raise DataError(
            f"The data skip from {before} to {after}. Add the dates in between, with NaN where unknown."
        )
    columns = list(data.columns)
    table = pd.DataFrame(
        {name: to_numbers(data.iloc[:, find_column(columns, name)]) for name in names}
    )
    present = np.flatnonzero(table.notna().any(axis=1))
    if len(present) == 0:
        raise DataError(f"The data hold no value of {listing(names)}.")
    return table.iloc[: present[-1] + 1]


def one_for_each(what: str, value: Any, names: Sequence[Any]) -> np.ndarray:
    """A number for each name, from one number, a list in the names' order, or a dict or Series by name."""
    if isinstance(value, Mapping) or (
        isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex)
    ):
        if len(value) != len(names) or set(value.keys()) != set(names):
            raise ModelError(
                f"{what} must have the labels {listing(names)}, not {listing(value.keys())}."
            )
        value = [value[name] for name in names]
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        array = np.asarray(np.nan)
    if array.shape not in ((), (len(names),)) or not np.isfinite(array).all():
        raise ModelError(
            f"{what} must be one number, or one for each of the {len(names)}: {listing(names)}."
        )
    return np.broadcast_to(array, (len(names),))

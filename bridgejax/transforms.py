"""The usual transformations from published levels to a model's observables."""

from typing import Any

import numpy as np
import pandas as pd

from bridgejax.data.frames import dated, observations
from bridgejax.errors import DataError, choice

__all__ = ["annualise", "log_growth", "smets_wouters", "to_quarterly"]

_PER_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": 52}


def _numbers(data: Any) -> pd.DataFrame:
    """Every column as numbers, on consecutive dates."""
    table = dated(data)
    labels = list(table.columns)
    checked = observations(
        table.set_axis([str(label) for label in labels], axis=1),
        [str(label) for label in labels],
    )
    return checked.reindex(table.index).set_axis(labels, axis=1)


def _like(data: Any, table: pd.DataFrame) -> Any:
    return table.iloc[:, 0].rename(data.name) if isinstance(data, pd.Series) else table


def _per_year(table: pd.DataFrame) -> int:
    if (
        not isinstance(table.index, pd.PeriodIndex)
        or table.index.freqstr[0] not in _PER_YEAR
    ):
        raise DataError("This needs yearly, quarterly, monthly or weekly dates.")
    return _PER_YEAR[table.index.freqstr[0]]


def _log(table: pd.DataFrame) -> pd.DataFrame:
    for name in table.columns[(table <= 0).any()]:
        raise DataError(
            f"Column {name!r} is not positive at {(table[name] <= 0).idxmax()}, so that it has no logarithm."
        )
    return 100 * np.log(table)


def log_growth(data: Any, periods: int = 1) -> Any:
    """100 times the change in the logarithm over so many periods, of a Series or a DataFrame."""
    return _like(data, _log(_numbers(data)).diff(periods))


def annualise(data: Any) -> Any:
    """Log growth or interest rates per period, as rates per year."""
    table = _numbers(data)
    return _like(data, table * _per_year(table))


def to_quarterly(data: Any, how: str = "mean") -> Any:
    """Monthly data as the "mean", "sum" or "last" value of each quarter. It is NaN if a month it needs is missing."""
    table = _numbers(data)
    if _per_year(table) != 12:
        raise DataError("to_quarterly takes monthly data.")
    quarters = table.index.asfreq("Q")
    if choice("how", how, ("mean", "sum", "last"), DataError) == "last":
        return _like(
            data,
            table.where(pd.Series(table.index.month % 3 == 0, table.index), axis=0)
            .groupby(quarters)
            .last(),
        )
    return _like(
        data, table.groupby(quarters).sum(min_count=3) / (3 if how == "mean" else 1)
    )


def smets_wouters(levels: Any, *, demean_hours: bool = False) -> pd.DataFrame:
    """The seven Smets-Wouters observables from quarterly FRED levels, as in Cai et al. (2020), B.4.

    `levels` has the columns GDP, PCE, FPI (nominal), GDPDEF, COMPNFB, AWHNONAG, CE16OV, CNP16OV and DFF. The
    population is smoothed by the Hodrick-Prescott filter. The variant "sw2007" needs `demean_hours=True`.
    """
    table = observations(
        levels,
        [
            "GDP",
            "PCE",
            "FPI",
            "GDPDEF",
            "COMPNFB",
            "AWHNONAG",
            "CE16OV",
            "CNP16OV",
            "DFF",
        ],
    )
    if _per_year(table) != 4:
        raise DataError(
            "smets_wouters takes quarterly levels. Convert monthly series with to_quarterly."
        )
    seen, curvature = table["CNP16OV"].notna(), np.diff(np.eye(len(table)), 2, axis=0)
    if seen.sum() < 3:
        raise DataError("Column 'CNP16OV' has too few values to be smoothed.")
    smooth = np.linalg.solve(
        np.diag(seen) + 1600 * curvature.T @ curvature, table["CNP16OV"].fillna(0.0)
    )
    logs = _log(table.assign(CNP16OV=smooth).drop(columns="DFF"))
    real = (
        logs[["GDP", "PCE", "FPI"]].sub(logs["GDPDEF"] + logs["CNP16OV"], axis=0).diff()
    )
    hours = (
        logs["AWHNONAG"] + logs["CE16OV"] - logs["CNP16OV"] + 100 * np.log(3 / 100)
    ).iloc[1:]
    columns = {
        "gdp_growth": real["GDP"],
        "cons_growth": real["PCE"],
        "inv_growth": real["FPI"],
        "wage_growth": (logs["COMPNFB"] - logs["GDPDEF"]).diff(),
        "hours": hours - demean_hours * hours.mean(),
        "inflation": logs["GDPDEF"].diff(),
        "ffr": table["DFF"] / 4,
    }
    return pd.DataFrame(columns).iloc[1:]

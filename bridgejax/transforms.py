"""The usual transformations from published levels to a model's observables."""

from typing import TypeVar

import numpy as np
import pandas as pd

from bridgejax.data.frames import dated, observations
from bridgejax.errors import DataError, choice, whole_number

__all__ = ["annualise", "log_growth", "smets_wouters", "to_quarterly"]

_Data = TypeVar("_Data", bound=pd.Series | pd.DataFrame)

_PERIODS_PER_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": 52}
_MONTHS_PER_QUARTER = 3
#: Hodrick and Prescott's lambda for quarterly data.
_SMOOTHNESS = 1600
#: The scale of hours per head in Cai et al. (2020), B.4.
_HOURS_SCALE = 3 / 100
_FRED_SERIES = (
    "GDP",
    "PCE",
    "FPI",
    "GDPDEF",
    "COMPNFB",
    "AWHNONAG",
    "CE16OV",
    "CNP16OV",
    "DFF",
)


def _numeric_table(data: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """Every column as numbers, on consecutive dates."""
    table = dated(data)
    labels = list(table.columns)
    names = [str(label) for label in labels]
    checked = observations(table.set_axis(names, axis=1), names)
    # Put back the empty rows at the end, and the labels that were not strings.
    return checked.reindex(table.index).set_axis(labels, axis=1)


def _same_type_as(data: _Data, table: pd.DataFrame) -> _Data:
    if isinstance(data, pd.Series):
        return table.iloc[:, 0].rename(data.name)
    return table


def _periods_per_year(table: pd.DataFrame) -> int:
    if isinstance(table.index, pd.PeriodIndex):
        unit = table.index.freqstr[0]
        if unit in _PERIODS_PER_YEAR:
            return _PERIODS_PER_YEAR[unit]
    raise DataError("This needs yearly, quarterly, monthly or weekly dates.")


def _hundred_log(table: pd.DataFrame) -> pd.DataFrame:
    not_positive = table <= 0
    faulty = table.columns[not_positive.any()]
    if len(faulty):
        name = next(iter(faulty))
        date = not_positive[name].idxmax()
        raise DataError(
            f"Column {name!r} is not positive at {date}, so that it has no logarithm."
        )
    return 100 * np.log(table)


def log_growth(data: _Data, periods: int = 1) -> _Data:
    """100 times the change in the logarithm over so many periods.

    Args:
        data: a Series or a DataFrame of levels, on consecutive dates.
        periods: the span of each change.

    Returns:
        The same type, in percent. The first `periods` rows are NaN.

    Raises:
        DataError: if a value is not a positive number, the dates have gaps, or
            `periods` is not a whole number.

    Examples:
        >>> import bridgejax as bj
        >>> gdp = bj.datasets.us_macro_levels()["realgdp"]
        >>> bj.transforms.log_growth(gdp).round(1).tolist()[:3]
        [nan, 2.5, -0.1]
    """
    periods = whole_number("periods", periods, error=DataError)
    logs = _hundred_log(_numeric_table(data))
    return _same_type_as(data, logs.diff(min(periods, len(logs))))


def annualise(data: _Data) -> _Data:
    """Log growth or interest rates per period, as rates per year.

    Args:
        data: a Series or a DataFrame on consecutive years, quarters, months or weeks.

    Returns:
        The same type, multiplied by the number of periods in a year.

    Raises:
        DataError: if a value is not a number, or the dates are not of that kind.

    Examples:
        >>> import pandas as pd, bridgejax as bj
        >>> growth = pd.Series([0.5, 0.75], ["2020Q1", "2020Q2"])
        >>> bj.transforms.annualise(growth).tolist()
        [2.0, 3.0]
    """
    table = _numeric_table(data)
    return _same_type_as(data, table * _periods_per_year(table))


def to_quarterly(data: _Data, how: str = "mean") -> _Data:
    """Monthly data as the "mean", "sum" or "last" value of each quarter.

    Args:
        data: a Series or a DataFrame on consecutive months.
        how: "mean", "sum" or "last".

    Returns:
        The same type, by quarter. A value is NaN if a month that it needs is missing.

    Raises:
        DataError: if the data are not monthly numbers, or `how` is unknown.

    Examples:
        >>> import pandas as pd, bridgejax as bj
        >>> months = pd.period_range("2020-01", periods=4, freq="M")
        >>> bj.transforms.to_quarterly(pd.Series([1, 2, 6, 4], months)).tolist()
        [3.0, nan]
    """
    table = _numeric_table(data)
    if _periods_per_year(table) != _PERIODS_PER_YEAR["M"]:
        raise DataError("to_quarterly takes monthly data.")
    choice("how", how, ("mean", "sum", "last"), DataError)
    quarters = table.index.asfreq("Q")
    if how == "last":
        ends_quarter = table.index.month % _MONTHS_PER_QUARTER == 0
        last_months = table.where(pd.Series(ends_quarter, table.index), axis=0)
        return _same_type_as(data, last_months.groupby(quarters).last())
    sums = table.groupby(quarters).sum(min_count=_MONTHS_PER_QUARTER)
    divisor = _MONTHS_PER_QUARTER if how == "mean" else 1
    return _same_type_as(data, sums / divisor)


def _hodrick_prescott_trend(series: pd.Series) -> np.ndarray:
    """The trend at every date. Missing values get no weight in the fit."""
    observed = series.notna()
    if observed.sum() < 3:
        raise DataError(f"Column {series.name!r} has too few values to be smoothed.")
    second_difference = np.diff(np.eye(len(series)), 2, axis=0)
    penalty = _SMOOTHNESS * second_difference.T @ second_difference
    return np.linalg.solve(np.diag(observed) + penalty, series.fillna(0.0))


def smets_wouters(levels: pd.DataFrame, *, demean_hours: bool = False) -> pd.DataFrame:
    """The seven Smets-Wouters observables from quarterly FRED levels.

    The recipe is that of Cai et al. (2020), B.4. The population is smoothed by the
    Hodrick-Prescott filter.

    Args:
        levels: the columns GDP, PCE, FPI (all nominal), GDPDEF, COMPNFB, AWHNONAG,
            CE16OV, CNP16OV and DFF.
        demean_hours: whether to subtract the mean of hours, as the variant "sw2007"
            needs.

    Returns:
        The observables of `models.smets_wouters`, from the second quarter of `levels`.

    Raises:
        DataError: if a column is missing, a level is not positive, the dates are not
            consecutive quarters or the population has fewer than three values.

    Examples:
        >>> import pandas as pd, bridgejax as bj
        >>> names = "GDP PCE FPI GDPDEF COMPNFB AWHNONAG CE16OV CNP16OV DFF".split()
        >>> quarters = pd.period_range("2020Q1", periods=4, freq="Q")
        >>> table = bj.transforms.smets_wouters(pd.DataFrame(2.0, quarters, names))
        >>> table.shape, table["ffr"].tolist()
        ((3, 7), [0.5, 0.5, 0.5])
    """
    table = observations(levels, _FRED_SERIES)
    if _periods_per_year(table) != _PERIODS_PER_YEAR["Q"]:
        raise DataError(
            "smets_wouters takes quarterly levels. "
            "Convert monthly series with to_quarterly."
        )
    table = table.assign(CNP16OV=_hodrick_prescott_trend(table["CNP16OV"]))
    logs = _hundred_log(table.drop(columns="DFF"))
    prices = logs["GDPDEF"]
    population = logs["CNP16OV"]

    real_per_head = logs[["GDP", "PCE", "FPI"]].sub(prices + population, axis=0)
    growth = real_per_head.diff()
    real_wage = logs["COMPNFB"] - prices
    total_hours = logs["AWHNONAG"] + logs["CE16OV"]
    hours = total_hours - population + 100 * np.log(_HOURS_SCALE)
    hours = hours.iloc[1:]  # the mean is over the quarters that are returned
    columns = {
        "gdp_growth": growth["GDP"],
        "cons_growth": growth["PCE"],
        "inv_growth": growth["FPI"],
        "wage_growth": real_wage.diff(),
        "hours": hours - hours.mean() if demean_hours else hours,
        "inflation": prices.diff(),
        "ffr": table["DFF"] / _PERIODS_PER_YEAR["Q"],
    }
    return pd.DataFrame(columns).iloc[1:]

"""US series and a Dynare file that ship with the package, for its examples."""

from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd

__all__ = ["example_mod", "us_macro", "us_macro_levels"]


def us_macro_levels() -> pd.DataFrame:
    """US quarterly series, 1959Q1 to 2009Q3, as in `macrodata` of statsmodels.

    They are in the public domain, and were compiled by Skipper Seabold from FRED
    (Federal Reserve Bank of St. Louis) and the Bureau of Labor Statistics.

    Returns:
        The source's columns, on a quarterly PeriodIndex.

    Examples:
        >>> import bridgejax as bj
        >>> levels = bj.datasets.us_macro_levels()
        >>> len(levels), list(levels.columns[:3])
        (203, ['realgdp', 'realcons', 'realinv'])
    """
    source = resources.files("bridgejax.datasets") / "macrodata.csv"
    with source.open() as file:
        table = pd.read_csv(file)
    years = table.pop("year")
    quarters = table.pop("quarter")
    dates = pd.PeriodIndex.from_fields(year=years, quarter=quarters, freq="Q")
    return table.set_axis(dates.rename("date"))


def us_macro() -> pd.DataFrame:
    """The observables of `models.an_schorfheide`, and three more, 1959Q2 to 2009Q3.

    Returns:
        A table on a quarterly PeriodIndex. `gdp_growth`, `cons_growth` and
        `inv_growth` are real, per head, in percent per quarter. `inflation` (CPI) and
        `ffr` are in percent per year; the three-month Treasury bill rate stands in
        for the funds rate, which the source lacks. `unemployment` is in percent.

    Examples:
        >>> import bridgejax as bj
        >>> data = bj.datasets.us_macro()
        >>> data.shape, list(data.columns[:3])
        ((202, 6), ['gdp_growth', 'inflation', 'ffr'])
    """
    levels = us_macro_levels()
    per_head = levels[["realgdp", "realcons", "realinv"]].div(levels["pop"], axis=0)
    growth = 100 * np.log(per_head).diff()
    columns = {
        "gdp_growth": growth["realgdp"],
        "inflation": 400 * np.log(levels["cpi"]).diff(),
        "ffr": levels["tbilrate"],
        "cons_growth": growth["realcons"],
        "inv_growth": growth["realinv"],
        "unemployment": levels["unemp"],
    }
    return pd.DataFrame(columns).iloc[1:]


def example_mod() -> Path:
    """The path of a small New Keynesian model in Dynare's language.

    Its observables are columns of `us_macro`, and it has priors but no data file.

    Examples:
        >>> import bridgejax as bj
        >>> bj.datasets.example_mod().name
        'new_keynesian.mod'
    """
    return Path(__file__).with_name("new_keynesian.mod")

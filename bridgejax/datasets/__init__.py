"""Data that ship with the package."""

from importlib import resources

import numpy as np
import pandas as pd

__all__ = ["us_macro", "us_macro_levels"]


def us_macro_levels() -> pd.DataFrame:
    """US quarterly series, 1959Q1 to 2009Q3, as in the public-domain `macrodata` set of statsmodels.

    Compiled by Skipper Seabold from FRED (Federal Reserve Bank of St. Louis) and the Bureau of Labor Statistics.
    """
    with (resources.files(__name__) / "macrodata.csv").open() as file:
        table = pd.read_csv(file)
    dates = pd.PeriodIndex.from_fields(
        year=table.pop("year"), quarter=table.pop("quarter"), freq="Q"
    )
    return table.set_axis(dates.rename("date"))


def us_macro() -> pd.DataFrame:
    """The observables of `models.an_schorfheide`, and three more, 1959Q2 to 2009Q3.

    `gdp_growth`, `cons_growth` and `inv_growth` are real, per head, in percent per quarter. `inflation` (CPI)
    and `ffr` are in percent per year; the three-month Treasury bill rate stands in for the funds rate, which
    the source lacks. `unemployment` is in percent.
    """
    levels = us_macro_levels()
    growth = (
        100
        * np.log(
            levels[["realgdp", "realcons", "realinv"]].div(levels["pop"], axis=0)
        ).diff()
    )
    columns = {
        "gdp_growth": growth["realgdp"],
        "inflation": 400 * np.log(levels["cpi"]).diff(),
        "ffr": levels["tbilrate"],
        "cons_growth": growth["realcons"],
        "inv_growth": growth["realinv"],
        "unemployment": levels["unemp"],
    }
    return pd.DataFrame(columns).iloc[1:]

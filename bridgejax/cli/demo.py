"""The demo: what a VAR of 2007 makes of the rise in unemployment that followed."""

import argparse
import sys
from pathlib import Path

import jax
import pandas as pd

from bridgejax import datasets, models
from bridgejax.cli.output import write_chart
from bridgejax.inference.estimation import estimate
from bridgejax.reports.writing import report
from bridgejax.scenarios.charts import later_values
from bridgejax.scenarios.forecasting import forecast
from bridgejax.scenarios.language import Scenario, path
from bridgejax.scenarios.presentation import Subject
from bridgejax.scenarios.result import Forecast

PICTURE = "bridgejax-demo.png"
PAGE = "bridgejax-demo.html"

_LOGGED = ["realgdp", "realcons", "realinv", "cpi"]
_RATES = ["unemp", "tbilrate"]
_LAST_DATE = "2007Q4"
#: The data end seven quarters later.
_HORIZON = 7
_TROUGH = "2009Q2"
_DRAWS = 2000


def _subjects() -> dict[str, Subject]:
    """What the chart and the report show, by title."""

    def yearly_growth(name: str) -> Subject:
        return path(name, 1, _HORIZON).growth("yoy")

    return {
        "Unemployment": "unemp",
        "GDP growth": yearly_growth("realgdp"),
        "Consumption growth": yearly_growth("realcons"),
        "Investment growth": yearly_growth("realinv"),
        "Inflation": yearly_growth("cpi"),
        "Treasury bill rate": "tbilrate",
    }


def _at_trough(paths: Forecast, baseline: Forecast, data: pd.DataFrame) -> pd.DataFrame:
    """A row for each series: the two forecasts, and what happened."""
    subjects = _subjects()
    outcomes = pd.DataFrame(later_values(paths._future, subjects, data))
    tables = {
        "baseline": baseline.table(subjects),
        "scenario": paths.table(subjects),
        "5%": paths.table(subjects, statistic=0.05),
        "95%": paths.table(subjects, statistic=0.95),
        "happened": outcomes,
    }
    return pd.DataFrame({name: table.loc[_TROUGH] for name, table in tables.items()})


def run(options: argparse.Namespace) -> None:
    """Print a table, and write a fan chart and a report in the working folder."""
    key = jax.random.key
    progress = sys.stderr.isatty()
    data = datasets.us_macro_levels()
    print(f"Estimating a Bayesian VAR on US data to {_LAST_DATE}...", flush=True)
    model = models.bvar(_LOGGED + _RATES, 4, log=_LOGGED, floor={"tbilrate": 0.0})
    sample = data[:_LAST_DATE]
    posterior = estimate(key(0), model, sample, particles=_DRAWS, progress=progress)

    print("Imposing what unemployment did next, and nothing else...", flush=True)
    later = data[["unemp"]].tail(_HORIZON)
    slump = Scenario.from_table(later, name="Unemployment as in 2008-09")
    paths = forecast(
        key(1),
        posterior,
        slump,
        horizon=_HORIZON,
        draws=_DRAWS,
        update_parameters=False,
    )
    baseline = forecast(key(2), posterior, horizon=_HORIZON, draws=_DRAWS)

    print(f"\nIn {_TROUGH}, in percent. Growth is over a year earlier.")
    print(_at_trough(paths, baseline, data).to_string(float_format="{:.1f}".format))
    shown = _subjects()
    units = dict.fromkeys(shown, "percent")
    compare = {"baseline": baseline}
    figure = paths.plot(shown, compare=compare, outcomes=data, units=units)
    write_chart(figure, Path(PICTURE))
    report(PAGE, paths, baseline=baseline, variables=shown, units=units, outcomes=data)
    print(f"\nWrote {PICTURE} and {PAGE}")

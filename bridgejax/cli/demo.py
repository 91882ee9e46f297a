"""The demo: estimate a DSGE model on US data, and ask what 2% inflation would mean."""

import argparse
import sys

import jax
import pandas as pd

from bridgejax import datasets, models
from bridgejax.inference.estimation import estimate
from bridgejax.scenarios.forecasting import forecast
from bridgejax.scenarios.language import Scenario, path
from bridgejax.scenarios.result import Forecast

PICTURE = "bridgejax-demo.png"

_HORIZON = 20
#: The steps ahead and the quantiles that the table shows.
_STEPS = (1, 2, 3, 4, 8, 20)
_QUANTILES = ["16%", "50%", "84%"]


def _comparison(scenario: Forecast, baseline: Forecast) -> pd.DataFrame:
    """The two forecasts side by side, with a row for each variable and date shown."""
    summaries = {
        "scenario": scenario.summary()[_QUANTILES],
        "unconditional": baseline.summary()[_QUANTILES],
    }
    dates = scenario.dates[[step - 1 for step in _STEPS]]
    table = pd.concat(summaries, axis=1).loc[:, dates, :]
    return table.sort_index(level=0, sort_remaining=False)


def run(options: argparse.Namespace) -> None:
    """Print a table, and write a fan chart in the working folder.

    Args:
        options: the command line, of which the demo needs nothing.
    """
    key = jax.random.key
    progress = sys.stderr.isatty()
    print("Estimating the An-Schorfheide model on US data...", flush=True)
    model = models.an_schorfheide()
    posterior = estimate(key(0), model, datasets.us_macro(), progress=progress)
    print(posterior, flush=True)

    target = Scenario(
        path("inflation", 1, 4).mean().equals(2.0),
        name="inflation averages 2% next year",
    )
    scenario = forecast(key(1), posterior, target, horizon=_HORIZON, progress=progress)
    baseline = forecast(key(2), posterior, horizon=_HORIZON)

    table = _comparison(scenario, baseline)
    print(scenario)
    print(
        "\ngdp_growth is in percent per quarter; "
        "inflation and ffr are in percent per year."
    )
    print(table.to_string(float_format="{:.2f}".format))
    scenario.plot(compare=baseline).savefig(PICTURE, dpi=110)
    print(f"\nWrote {PICTURE}")

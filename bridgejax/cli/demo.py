"""The main job: estimate a DSGE model on US data, and ask what 2% inflation next year would mean."""

import argparse
import sys

import jax
import pandas as pd

from bridgejax import datasets, models
from bridgejax.inference.estimation import estimate
from bridgejax.scenarios.forecasting import forecast
from bridgejax.scenarios.language import Scenario, path

PICTURE = "bridgejax-demo.png"


def run(options: argparse.Namespace) -> None:
    """Print a table and write a fan chart."""
    progress = sys.stderr.isatty()
    print("Estimating the An-Schorfheide model on US data...", flush=True)
    posterior = estimate(
        jax.random.key(0),
        models.an_schorfheide(),
        datasets.us_macro(),
        progress=progress,
    )
    print(posterior, flush=True)
    target = Scenario(
        path("inflation", 1, 4).mean().equals(2.0),
        name="inflation averages 2% next year",
    )
    scenario = forecast(
        jax.random.key(1), posterior, target, horizon=20, progress=progress
    )
    baseline = forecast(jax.random.key(2), posterior, horizon=20)
    columns = {
        "scenario": scenario.summary()[["16%", "50%", "84%"]],
        "unconditional": baseline.summary()[["16%", "50%", "84%"]],
    }
    table = (
        pd.concat(columns, axis=1)
        .loc[:, scenario.dates[[0, 1, 2, 3, 7, 19]], :]
        .sort_index(level=0, sort_remaining=False)
    )
    print(
        f"{scenario}\n\ngdp_growth is in percent per quarter; inflation and ffr are in percent per year."
    )
    print(table.to_string(float_format="{:.2f}".format))
    scenario.plot(compare=baseline).savefig(PICTURE, dpi=110)
    print(f"\nWrote {PICTURE}")

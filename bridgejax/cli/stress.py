"""`bridgejax stress`: fit a BVAR to a history, and condition it on some paths of a scenario."""

import argparse
import re
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from bridgejax import analysis, models
from bridgejax.data.archive import replacing
from bridgejax.data.frames import find_column, observations
from bridgejax.data.tables import read_table
from bridgejax.errors import DataError, listing, warn
from bridgejax.inference.estimation import estimate
from bridgejax.scenarios.forecasting import forecast
from bridgejax.scenarios.language import Scenario

_USUAL_CONDITIONS = ("Real GDP growth", "Unemployment rate")
_PANDEMIC = ("2020-03", "2020-09")
_FACTORS = {"drop": np.inf, "downweight": 10.0, "keep": 1.0}


def add_command(commands: Any) -> None:
    """Declare the command and its options."""
    parser = commands.add_parser(
        "stress", help="a stress test from two files", description=__doc__
    )
    parser.add_argument(
        "history", metavar="HISTORY", help="a CSV or Excel file of past data"
    )
    parser.add_argument(
        "scenario",
        metavar="SCENARIO",
        help="a file of future paths; empty cells are left free",
    )
    parser.add_argument(
        "--variables",
        nargs="+",
        metavar="NAME",
        help="the VAR's series (default: all in the history)",
    )
    parser.add_argument(
        "--condition-on",
        nargs="+",
        metavar="NAME",
        help=f"the paths to impose (default: {listing(_USUAL_CONDITIONS)} if the scenario has them, else all)",
    )
    parser.add_argument("--lags", type=int, default=4, help="default: 4")
    parser.add_argument(
        "--pandemic",
        choices=_FACTORS,
        default="drop",
        help="what to do with March to September 2020 and the periods that have them as lags (default: drop)",
    )
    parser.add_argument(
        "--draws", type=int, default=4000, help="the number of paths (default: 4000)"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("stress"),
        metavar="FOLDER",
        help="default: stress",
    )
    parser.set_defaults(run=run)


def as_text(name: Any) -> str:
    """A label that a spreadsheet will not take for a formula, a number or a date."""
    risky = re.match(r"\s*[=+\-@]|[\t\r\n]", str(name)) or re.fullmatch(
        r"[\d\s.,:/%eE+-]+|(?i:true|false)", str(name)
    )
    return f"'{name}" if risky else str(name)


def _matched(table: pd.DataFrame, names: list[str]) -> list[str]:
    return list(
        dict.fromkeys(
            table.columns[find_column(list(table.columns), name)] for name in names
        )
    )


def _inputs(options: argparse.Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The history from its first complete row up to the scenario, and the paths to impose."""
    history, paths = read_table(options.history), read_table(options.scenario)
    if history.index.freq != paths.index.freq:
        raise DataError(
            f"The history has dates like {history.index[0]}, but the scenario like {paths.index[0]}."
        )
    numeric = history.select_dtypes(float).dropna(axis=1, how="all")
    variables = (
        _matched(history, options.variables)
        if options.variables
        else list(numeric.columns)
    )
    shared = [
        name
        for name in variables
        if name.casefold() in map(str.casefold, paths.columns)
    ]
    usual = [
        name
        for name in variables
        if name.casefold() in map(str.casefold, _USUAL_CONDITIONS)
    ]
    wanted = (
        options.condition_on or [name for name in usual if name in shared] or shared
    )
    if not wanted:
        raise DataError(f"The scenario has none of the series {listing(variables)}.")
    if not options.condition_on and set(wanted) < set(usual):
        warn(
            f"The scenario has no column {listing(set(usual) - set(wanted))}, which is left free."
        )
    imposed = _matched(history, wanted)
    history = history[history.index < paths.index[0]]
    if history.empty:
        raise DataError(
            f"The history has no date before the scenario, which starts at {paths.index[0]}. Are the files swapped?"
        )
    history = observations(history, list(dict.fromkeys(variables + imposed)))
    if history.index[-1] + 1 < paths.index[0]:
        warn(
            f"The history ends at {history.index[-1]} and the scenario starts at {paths.index[0]}; "
            "the dates between are left free."
        )
    if not history.notna().all(axis=1).any():
        raise DataError(
            "No date of the history has all the series. Choose fewer with --variables."
        )
    paths = (
        paths[_matched(paths, imposed)]
        .set_axis(imposed, axis=1)
        .rename_axis(paths.attrs.get("Scenario Name"), axis=1)
    )
    if paths.isna().all().any():
        raise DataError(
            f"The scenario has no value for {listing(paths.columns[paths.isna().all()])}."
        )
    return history.loc[history.notna().all(axis=1).idxmax() :], paths


def _write(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as file:
        file.write(
            table.rename(index=as_text, level=0)
            .to_csv(float_format="%.6g")
            .encode("utf-8-sig")
        )


def run(options: argparse.Namespace) -> None:
    """Write quantiles.csv, plausibility.csv and fan-chart.png."""
    history, paths = _inputs(options)
    first, last = (
        pd.Period(month, "M").asfreq(history.index.freq) for month in _PANDEMIC
    )
    pandemic = history.index[
        (history.index >= first) & (history.index <= last + options.lags)
    ]
    calm = history.drop(pandemic)
    persistent = [calm[name].corr(calm[name].shift()) > 0.8 for name in calm]
    outliers = (
        dict.fromkeys(pandemic, _FACTORS[options.pandemic])
        if options.pandemic != "keep"
        else None
    )
    gaps = history.isna().stack()
    if outliers and gaps.any() and gaps.idxmax()[0] <= pandemic[-1]:
        date, name = gaps.idxmax()
        raise DataError(
            f"The history lacks {name} at {date}, and the pandemic can be set aside only if it is complete up to "
            f"{pandemic[-1]}. Fill the cell, leave the series out with --variables, or pass --pandemic keep."
        )
    model = models.bvar(
        list(history),
        options.lags,
        own_lag=np.array(persistent, float),
        outliers=outliers,
    )
    options.output.mkdir(parents=True, exist_ok=True)
    keys, progress = (
        jax.random.split(jax.random.key(options.seed), 3),
        sys.stderr.isatty(),
    )
    posterior = estimate(
        keys[0], model, history, particles=options.draws, progress=progress
    )
    print(posterior, flush=True)
    scenario = Scenario.from_table(paths, name=paths.columns.name or "scenario")
    shared: dict[str, Any] = {
        "horizon": (paths.index[-1] - history.index[-1]).n,
        "draws": options.draws,
        "progress": progress,
    }
    # A stress scenario is a hypothesis, not news: it should not teach the model that such shocks are usual.
    stressed = forecast(keys[1], posterior, scenario, update_parameters=False, **shared)
    baseline = forecast(keys[2], posterior, **shared)
    plausibility = analysis.plausibility(stressed).summary()
    _write(stressed.summary(), options.output / "quantiles.csv")
    _write(plausibility, options.output / "plausibility.csv")
    stressed.plot(compare=baseline).savefig(options.output / "fan-chart.png", dpi=110)
    size = plausibility["shock_size"].iloc[0]
    print(f"Imposed {len(scenario.conditions)} values of {listing(paths.columns)}.")
    print(
        f"They need shocks of total size {size:.1f}; "
        f"a typical path would need about {len(scenario.conditions) ** 0.5:.1f}."
    )
    print(
        f"Wrote quantiles.csv, plausibility.csv and fan-chart.png in {options.output}"
    )

"""`bridgejax stress`: a stress test from a history and a scenario, in two files."""

import argparse
import functools
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from bridgejax import analysis, models
from bridgejax.cli.output import key_of, write_table
from bridgejax.cli.stress_inputs import USUAL_CONDITIONS, read_inputs
from bridgejax.errors import DataError, listing, whole_number
from bridgejax.families.protocol import Family
from bridgejax.inference.estimation import estimate
from bridgejax.limits import within_limit
from bridgejax.scenarios.forecasting import forecast
from bridgejax.scenarios.language import Scenario

_DESCRIPTION = (
    "`bridgejax stress`: fit a BVAR to a history, "
    "and condition it on some paths of a scenario."
)
#: The first and the last month of the pandemic's outliers.
_PANDEMIC = ("2020-03", "2020-09")
#: For each choice of --pandemic, the factor on the shocks of those periods.
_OUTLIER_FACTORS = {"drop": np.inf, "downweight": 10.0, "keep": 1.0}
#: Above this autocorrelation a series' prior is a random walk, and else white noise.
_PERSISTENT = 0.8


def add_command(
    commands: "argparse._SubParsersAction[argparse.ArgumentParser]",
) -> None:
    """Declare the command and its options.

    Args:
        commands: the result of the main parser's `add_subparsers`.
    """
    parser = commands.add_parser(
        "stress", help="a stress test from two files", description=_DESCRIPTION
    )
    _add_inputs(parser)
    _add_settings(parser)
    parser.set_defaults(run=run)


def _add_inputs(parser: argparse.ArgumentParser) -> None:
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
        help=(
            f"the paths to impose (default: {listing(USUAL_CONDITIONS)} "
            "if the scenario has them, else all)"
        ),
    )


def _add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--lags", type=int, default=4, help="default: 4")
    parser.add_argument(
        "--pandemic",
        choices=_OUTLIER_FACTORS,
        default="drop",
        help=(
            "what to do with March to September 2020 and the periods that have them "
            "as lags (default: drop)"
        ),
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


def _pandemic_dates(dates: pd.PeriodIndex, lags: int) -> pd.PeriodIndex:
    """The dates of the pandemic, and those that have them as lags."""
    first, last = (pd.Period(month, "M").asfreq(dates.freq) for month in _PANDEMIC)
    return dates[(dates >= first) & (dates <= last + lags)]


def _check_complete(history: pd.DataFrame, pandemic_end: pd.Period) -> None:
    """Refuse a gap up to the pandemic's end, because outliers must precede all gaps."""
    gaps = history.loc[:pandemic_end].isna().stack()
    if gaps.any():
        date, name = gaps.idxmax()
        raise DataError(
            f"The history lacks {name} at {date}, and the pandemic can be set aside "
            f"only if it is complete up to {pandemic_end}. Fill the cell, leave the "
            "series out with --variables, or pass --pandemic keep."
        )


def _make_model(history: pd.DataFrame, lags: int, treatment: str) -> Family:
    """A BVAR of all the series, with the pandemic dropped, downweighted or kept."""
    pandemic = _pandemic_dates(history.index, lags)
    calm = history.drop(pandemic)
    persistent = [calm[name].corr(calm[name].shift()) > _PERSISTENT for name in calm]
    outliers = None
    if treatment != "keep":
        outliers = dict.fromkeys(pandemic, _OUTLIER_FACTORS[treatment])
    if outliers:
        _check_complete(history, pandemic[-1])
    own_lag = np.array(persistent, float)
    return models.bvar(list(history), lags, own_lag=own_lag, outliers=outliers)


def _check_settings(options: argparse.Namespace, history: pd.DataFrame) -> None:
    within_limit("--draws", options.draws, "draws")
    if whole_number("--lags", options.lags) >= len(history):
        raise DataError(
            f"--lags is {options.lags}, but the history has only {len(history)} rows. "
            "Pass fewer lags."
        )


def run(options: argparse.Namespace) -> None:
    """Write quantiles.csv, plausibility.csv and fan-chart.png.

    Args:
        options: those that `add_command` declares.
    """
    history, paths, name = read_inputs(options)
    _check_settings(options, history)
    key = key_of(options.seed)
    model = _make_model(history, options.lags, options.pandemic)
    folder = options.output
    folder.mkdir(parents=True, exist_ok=True)
    estimate_key, stressed_key, baseline_key = jax.random.split(key, 3)
    progress = sys.stderr.isatty()
    posterior = estimate(
        estimate_key, model, history, particles=options.draws, progress=progress
    )
    print(posterior, flush=True)

    scenario = Scenario.from_table(paths, name=name)
    horizon = (paths.index[-1] - history.index[-1]).n
    project = functools.partial(
        forecast, horizon=horizon, draws=options.draws, progress=progress
    )
    # A stress scenario is a hypothesis, not news: it should not teach the model that
    # such shocks are usual.
    stressed = project(stressed_key, posterior, scenario, update_parameters=False)
    baseline = project(baseline_key, posterior)
    plausibility = analysis.plausibility(stressed).summary()

    write_table(stressed.summary(), folder / "quantiles.csv")
    write_table(plausibility, folder / "plausibility.csv")
    stressed.plot(compare=baseline).savefig(folder / "fan-chart.png", dpi=110)
    count = len(scenario.conditions)
    size = plausibility["shock_size"].iloc[0]
    print(f"Imposed {count} values of {listing(paths.columns)}.")
    print(
        f"They need shocks of total size {size:.1f}; "
        f"a typical path would need about {count**0.5:.1f}."
    )
    print(f"Wrote quantiles.csv, plausibility.csv and fan-chart.png in {folder}")

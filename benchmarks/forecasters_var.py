"""The forecaster's VAR on US data: its speed, and a back-test of its options.

`python -m benchmarks.forecasters_var` rewrites the back-test in docs/var.md.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bridgejax as bj
from benchmarks.common import (
    ROOT,
    in_subprocess,
    key,
    markdown,
    section,
    table,
    versus,
    within,
)

LOGGED = ["gdp", "investment", "employment"]
SERIES = [*LOGGED, "inflation", "unemployment", "ffr", "yield_10y"]
FLOOR = {"ffr": 0.25}
OPTIONS: dict[str, dict[str, Any]] = {
    "plain": {},
    'pandemic="drop"': {"pandemic": "drop"},
    'pandemic="estimate"': {"pandemic": "estimate"},
    'volatility="common"': {"volatility": "common"},
    "floor": {"floor": FLOOR},
    "all three": {"pandemic": "estimate", "volatility": "common", "floor": FLOOR},
}
#: The outcomes that no model saw coming, which are scored apart.
PANDEMIC = (pd.Period("2020Q1", "Q"), pd.Period("2020Q4", "Q"))


def us_data() -> pd.DataFrame:
    """Seven series and the oil price, from 1985."""
    levels = table("us_quarterly")
    columns = {
        "gdp": levels["GDPC1"],
        "investment": levels["FPIx"],
        "employment": levels["PAYEMS"],
        "inflation": 400 * np.log(levels["PCEPILFE"]).diff(),
        "unemployment": levels["UNRATE"],
        "ffr": levels["FEDFUNDS"],
        "yield_10y": levels["GS10"],
        "oil": levels["WTISPLC"],
    }
    return pd.DataFrame(columns)["1985Q1":]


def with_every_option() -> dict[str, float]:
    """The seconds of one estimate, with compilation, and its diagnostics."""
    start = time.perf_counter()
    model = bj.models.bvar(
        SERIES,
        4,
        log=[*LOGGED, "oil"],
        exogenous=["oil"],
        steady_state={"inflation": (2.0, 0.25)},
        optimise=True,
        **OPTIONS["all three"],
    )
    notes = bj.estimate(key(0), model, us_data(), progress=False).diagnostics
    seconds = time.perf_counter() - start
    return {"seconds": seconds, **{k: notes[k] for k in ("r_hat", "effective_draws")}}


def _rate_path(side: str, data: Path) -> dict[str, Any]:
    script = ROOT / "benchmarks" / "fresh" / "rate_path.py"
    with tempfile.TemporaryDirectory() as empty:  # neither side has compiled code
        environment = os.environ | {"NUMBA_CACHE_DIR": empty}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, str(script), side, str(data)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return json.loads(done.stdout.splitlines()[-1])


def rows() -> Iterator[dict[str, str]]:
    """Every option at once, and a rate path beside the Bank of England's `bvar`."""
    result, _ = in_subprocess("benchmarks.forecasters_var.with_every_option()")
    check = f"R-hat {result['r_hat']:.2f}, {result['effective_draws']:.0f} effective"
    label = "BVAR(4) of seven series with every option, with compilation"
    yield within(label, result["seconds"], 60, check=check)

    data = us_data()[SERIES][:"2019Q4"]
    data[LOGGED] = 100 * np.log(data[LOGGED])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        data.to_csv(path)
        ours, theirs = (_rate_path(side, path) for side in ("ours", "theirs"))
    sds = np.array(theirs["sd"])
    free = sds > 1e-3
    gaps = np.abs(np.subtract(ours["mean"], theirs["mean"]))[free] / sds[free]
    ratios = np.abs(np.array(ours["sd"])[free] / sds[free] - 1)
    assert gaps.max() < 0.1 and ratios.max() < 0.05, (gaps.max(), ratios.max())
    check = f"means within {gaps.max():.2f} sd, sds within {ratios.max():.0%}"
    label = "Estimate and 10,000 rate paths, new process / bvar"
    yield versus(label, ours["cold"], theirs["cold"], 1, check=check)
    yield versus("The same, warm / bvar", ours["warm"], theirs["warm"], 20)


def _records(name: str) -> pd.DataFrame:
    """One model's back-test, which is kept on disk."""
    kept = ROOT / ".cache" / "backtests" / f"{list(OPTIONS).index(name)}.pickle"
    if not kept.exists():
        model = bj.models.bvar(SERIES, 4, log=LOGGED, **OPTIONS[name])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The residuals of .*2020")  # as intended
            test = bj.evaluation.backtest(
                key(0),
                model,
                us_data(),
                origins=("2004Q4", "2025Q1"),
                horizons=[1, 4],
                particles=1024,
                progress=False,
            )
        kept.parent.mkdir(parents=True, exist_ok=True)
        test.records.to_pickle(kept)
    return pd.read_pickle(kept)


def backtest() -> None:
    """Mean log scores and the coverage of the bands, outside 2020 and within it."""
    lines = []
    for name in OPTIONS:
        records = _records(name)
        target = pd.PeriodIndex(records["origin"]) + records["horizon"].to_numpy()
        calm = (target < PANDEMIC[0]) | (target > PANDEMIC[1])
        # At its floor the rate has a probability, which no density can be set against.
        others = records["variable"].isin(set(SERIES) - set(FLOOR))
        above = (records["variable"] == "ffr") & (records["outcome"] > FLOOR["ffr"])
        for horizon in (1, 4):
            own = records["horizon"] == horizon
            scored = records[own & others & calm]
            distance = (scored["pit"] - 0.5).abs()
            lines.append(
                {
                    "model": name,
                    "quarters ahead": horizon,
                    "log score": scored["log_score"].mean(),
                    "in the 68% band": f"{(distance < 0.34).mean():.0%}",
                    "in the 90% band": f"{(distance < 0.45).mean():.0%}",
                    "log score in 2020": records[own & others & ~calm][
                        "log_score"
                    ].mean(),
                    "ffr: log score above the floor": records[own & above][
                        "log_score"
                    ].mean(),
                    "ffr: CRPS": records[own & (records["variable"] == "ffr")][
                        "crps"
                    ].mean(),
                }
            )
        print(name, flush=True)
    frame = pd.DataFrame(lines).sort_values("quarters ahead", kind="stable")
    section("var.md", "backtest", markdown(frame))


if __name__ == "__main__":
    backtest()

"""Data, clocks and the tables in the docs."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import bridgejax as bj

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("BRIDGEJAX_DATA", ROOT.parent / "shared" / "data"))
SAVED = ROOT / ".cache" / "posteriors"
key = jax.random.key
SEVEN = [
    "gdp_growth",
    "cons_growth",
    "inv_growth",
    "wage_growth",
    "hours",
    "inflation",
    "ffr",
]


def table(name: str) -> pd.DataFrame:
    """One of the outside data sets; docs/data.md says where they come from."""
    return bj.read_table(DATA / f"{name}.csv")


def duan_zhu_data() -> pd.DataFrame:
    """Their sample, with hours demeaned."""
    data = table("cai_final_2019-04-18").loc["1966Q1":"2017Q4", SEVEN]
    return data.assign(hours=data["hours"] - data["hours"].mean())


def kept(name: str, make: Callable[[], bj.Posterior]) -> bj.Posterior:
    """A posterior that takes minutes, saved for the scripts and notebooks to share."""
    if not (SAVED / name).exists():
        SAVED.mkdir(parents=True, exist_ok=True)
        make().save(SAVED / name)
    return bj.load(SAVED / name)


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result and the wall time of one call."""
    start = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - start


def measured(function: Callable[[], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The result, the best of `repeats` later calls, and how much longer the first
    took: its compile time.
    """
    result, first = timed(function)
    best = min(timed(function)[1] for _ in range(repeats))
    return result, best, max(first - best, 0.0)


def evidence_text(posterior: bj.Posterior) -> str:
    """The log evidence, with its standard error in brackets."""
    return f"{posterior.log_evidence:.2f} ({posterior.log_evidence_error:.2f})"


def markdown(frame: pd.DataFrame, digits: int = 2) -> str:
    """A table without its index."""
    cells = frame.map(
        lambda x: (
            "" if pd.isna(x) else f"{x:.{digits}f}" if isinstance(x, float) else str(x)
        )
    )
    rows = [
        list(map(str, frame.columns)),
        ["---"] * frame.shape[1],
        *cells.to_numpy().tolist(),
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def section(page: str, name: str, text: str | None = None) -> str:
    """Read, or replace, what stands between the markers `name` in a page."""
    path, form = (
        ROOT / "docs" / page,
        re.compile(rf"(<!-- {name} -->\n)(.*?)(<!-- end -->)", re.DOTALL),
    )
    content = path.read_text()
    found = form.search(content)
    assert found is not None, f"{page} has no section {name}"
    if text is not None:
        print(text, flush=True)
        path.write_text(
            content[: found.start(2)] + text + "\n" + content[found.end(2) :]
        )
    return found[2]


def row(measure: str, ours: str, target: str = "", **more: str) -> dict[str, str]:
    """One line of the speed table."""
    blank = dict.fromkeys(("compile", "peer", "ratio"), "")
    line = {
        "measure": measure,
        "bridgejax": ours,
        **blank,
        "target": target,
        "check": "",
    } | more
    print(line, flush=True)
    return line


def versus(
    measure: str, ours: float, peer: float, target: float | None, **more: str
) -> dict[str, str]:
    """A line that sets two times side by side."""
    goal = (
        ""
        if target is None
        else f"{target:g}x" + (", **missed**" if peer / ours < target else "")
    )
    return row(
        measure,
        duration(ours),
        goal,
        peer=duration(peer),
        ratio=f"{peer / ours:.1f}x",
        **more,
    )


def within(measure: str, seconds: float, limit: float, **more: str) -> dict[str, str]:
    """A line for a time limit."""
    return row(
        measure,
        duration(seconds),
        f"under {duration(limit)}" + (", **missed**" if seconds > limit else ""),
        **more,
    )


def against_the_prior(
    measure: str, default: dict[str, Any], prior: dict[str, Any]
) -> dict[str, str]:
    """A line that sets two results of `nonlinear_estimate` side by side."""
    share = default["seconds"] / prior["seconds"]
    return row(
        f"{measure}, from the first order / from the prior",
        duration(default["seconds"]),
        "a third of the time" + (", **missed**" if share > 1 / 3 else ""),
        peer=duration(prior["seconds"]),
        ratio=f"{share:.2f}x the time",
        check=f"{default['likelihoods']:,} and {prior['likelihoods']:,} nonlinear "
        f"likelihoods; log evidence {default['evidence']} and {prior['evidence']}",
    )


def nonlinear_estimate(model: Any, data: pd.DataFrame, start: str) -> dict[str, Any]:
    """The cost of one, with compilation, and its evidence."""
    options = {"sampler": bj.SMC(start=start), "progress": False}
    posterior, seconds = timed(lambda: bj.estimate(key(0), model, data, **options))
    return {
        "seconds": seconds,
        "likelihoods": posterior.diagnostics["likelihood_evaluations"],
        "evidence": evidence_text(posterior),
        "linear evidence": posterior.diagnostics.get("first_order_log_evidence"),
    }


def duration(seconds: float) -> str:
    """A time in a fitting unit."""
    unit, size = next(
        (unit, size)
        for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 0.0))
        if seconds >= size
    )
    return f"{float(f'{seconds / (size or 1e-6):.3g}'):,g} {unit}"


def in_subprocess(call: str, one_core: bool = False) -> Any:
    """The JSON value of `call`, such as "module.function()", in a fresh process; and
    its peak memory in GB.
    """
    pin = "os.sched_setaffinity(0, {min(os.sched_getaffinity(0))}); " * one_core
    peak = (
        "int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]) / 1e6"
    )
    module = call.split("(")[0].rpartition(".")[0]
    report = f"print(json.dumps([{call}, {peak}]))"
    code = f"import json, os, re; {pin}import {module}; {report}"
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return json.loads(done.stdout.splitlines()[-1])


def andrle_bruha_data() -> pd.DataFrame:
    """The US series from 1985.

    Before the survey of long-run CPI inflation starts, PTR plus the mean gap stands in.
    """
    levels, trend = table("us_quarterly"), table("us_inflation_trend")
    long_run = trend["spf_cpi_10y"].fillna(
        trend["ptr"] + (trend["spf_cpi_10y"] - trend["ptr"])[:"2006Q4"].mean()
    )
    columns = {
        "gdp": 100 * np.log(levels["GDPC1"]),
        "inflation": trend["median_cpi"],
        "ffr": levels["FEDFUNDS"],
    }
    return pd.DataFrame(columns | {"long_run_inflation": long_run})["1985Q1":"2017Q1"]

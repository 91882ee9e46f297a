"""The evidence under the sampler of Cai et al. (2020): Tables 2 to 5, and A-3 to A-6.

Each run is kept on disk, so that an interrupted table goes on where it stopped.
"""

import json
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

import bridgejax as bj
from benchmarks.common import SAVED, key, markdown, section, table

#: The paper's columns. None is its fixed schedule.
ALPHAS = (None, 0.9, 0.95, 0.97, 0.98)
#: The end of the first sample, in the tables that update.
SPLIT = "2007Q1"
FULL = bool(os.environ.get("BRIDGEJAX_FULL"))


class Setup(NamedTuple):
    """A column of the paper's Table 1."""

    model: Callable[[], Any]
    data: str
    particles: int
    blocks: int
    stages: int
    exponent: float


class Table(NamedTuple):
    """One of the paper's tables, and how much of it is run here.

    Attributes:
        setup: the model and the sampler's settings.
        moves: Metropolis-Hastings steps in each stage.
        printed: for each alpha, the paper's mean and sd of the log evidence and its
            number of stages.
        runs: our number of runs for each alpha.
        updates: whether the run stops at `SPLIT`, and updates from there.
    """

    setup: Setup
    moves: int
    printed: dict[float | None, tuple[float, float, int]]
    runs: dict[float | None, int]
    updates: bool = False


AS = Setup(bj.models.an_schorfheide, "cai_as", 3000, 1, 200, 2.0)
SW = Setup(
    lambda: bj.models.smets_wouters("cai2020"),
    "cai_sw",
    12_000 if FULL else 512,
    3,
    500,
    2.1,
)

TABLES = {
    "2": Table(
        AS,
        moves=1,
        printed={
            None: (-1032.60, 0.76, 200),
            0.9: (-1034.21, 1.48, 112),
            0.95: (-1032.48, 0.61, 219),
            0.97: (-1032.07, 0.32, 350),
            0.98: (-1031.92, 0.22, 505),
        },
        runs=dict.fromkeys(ALPHAS, 10),
    ),
    "4": Table(
        AS,
        moves=1,
        printed={
            0.9: (-1033.95, 1.37, 24),
            0.95: (-1032.54, 0.61, 47),
            0.97: (-1032.06, 0.32, 76),
            0.98: (-1031.93, 0.24, 107),
        },
        runs=dict.fromkeys(ALPHAS[1:], 10),
        updates=True,
    ),
    "A-3": Table(
        AS,
        moves=3,
        printed={0.9: (-1032.44, 0.46, 107), 0.98: (-1031.76, 0.11, 413)},
        runs={0.9: 2, 0.98: 1},
    ),
    "A-4": Table(
        AS,
        moves=5,
        printed={0.9: (-1032.44, 0.41, 104), 0.98: (-1031.89, 0.11, 389)},
        runs={0.9: 2, 0.98: 1},
    ),
    "3": Table(
        SW,
        moves=1,
        printed={
            None: (-1178.43, 1.34, 500),
            0.9: (-1186.23, 3.07, 201),
            0.95: (-1180.04, 1.53, 390),
            0.97: (-1178.31, 1.03, 619),
            0.98: (-1177.72, 1.01, 887),
        },
        runs=dict.fromkeys(ALPHAS, 1),
    ),
    "5": Table(
        SW,
        moves=1,
        printed={0.9: (-1188.93, 3.10, 57), 0.98: (-1178.90, 1.06, 291)},
        runs={0.9: 1, 0.98: 1},
        updates=True,
    ),
    "A-5": Table(
        SW,
        moves=3,
        printed={0.9: (-1179.65, 1.35, 192)},
        runs={0.9: 1},
    ),
    "A-6": Table(
        SW,
        moves=5,
        printed={
            None: (-1176.70, 0.50, 500),
            0.9: (-1179.04, 1.27, 188),
            0.95: (-1177.52, 0.80, 346),
            0.97: (-1176.89, 0.73, 526),
            0.98: (-1176.62, 0.51, 721),
        },
        runs={0.9: 1, 0.98: 1},
    ),
}


def _papers_sampler(setup: Setup, alpha: float | None, moves: int) -> bj.SMC:
    walk = {"kernel": "random_walk", "moves": moves, "blocks": setup.blocks}
    if alpha is None:
        return bj.SMC(stages=setup.stages, exponent=setup.exponent, **walk)
    return bj.SMC(ess_ratio=alpha, **walk)


def _measure(design: Table, alpha: float | None, seed: int) -> dict[str, float]:
    """The evidence of one run, along the tempering path and refined, and its cost."""
    setup = design.setup
    data = table(setup.data)
    sampler = _papers_sampler(setup, alpha, design.moves)
    options = {"sampler": sampler, "progress": False}
    first_sample = data[:SPLIT] if design.updates else data
    posterior = bj.estimate(
        key(seed), setup.model(), first_sample, particles=setup.particles, **options
    )
    on_path = posterior.diagnostics["smc_log_evidence"]
    if design.updates:
        posterior = bj.update(key(seed + 1000), posterior, data, **options)
        on_path += posterior.diagnostics["conditional_log_evidence"]
    numbers = {
        "on_path": on_path,
        "refined": posterior.log_evidence,
        "stages": len(posterior.diagnostics["stages"]),
        "likelihoods": posterior.diagnostics["likelihood_evaluations"],
        "warned": bool(posterior.diagnostics["warnings"]),
    }
    if "mu_p" in posterior.params:
        narrow = posterior.params["mu_p"] > posterior.params["rho_p"]
        numbers["narrow_mode"] = float(narrow.mean())
    return numbers


def run(name: str, alpha: float | None, seed: int) -> dict[str, float]:
    """`_measure` for a table's name, kept on disk."""
    design = TABLES[name]
    path = SAVED / f"table-{name}-{design.setup.particles}-{alpha}-{seed}.json"
    if not path.exists():
        # The table counts the warnings: few moves make the two estimates disagree.
        with warnings.catch_warnings(action="ignore", category=bj.BridgeWarning):
            numbers = _measure(design, alpha, seed)
        SAVED.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(numbers))
    return json.loads(path.read_text())


def _mean_and_sd(values: pd.Series) -> str:
    if len(values) == 1:
        return f"{values.mean():.2f}"
    return f"{values.mean():.2f} ({values.std():.2f})"


def _row(name: str, alpha: float | None, count: int) -> dict[str, Any]:
    runs = pd.DataFrame([run(name, alpha, seed) for seed in range(count)])
    mean, sd, stages = TABLES[name].printed[alpha]
    row = {
        "table": name,
        "alpha": "fixed" if alpha is None else alpha,
        "runs": count,
        "evidence on the path": _mean_and_sd(runs["on_path"]),
        "paper": f"{mean:.2f} ({sd:.2f})",
        "`log_evidence`": _mean_and_sd(runs["refined"]),
        "stages (paper)": f"{runs['stages'].mean():.0f} ({stages})",
        "likelihoods": f"{runs['likelihoods'].mean():,.0f}",
        "runs that warn": int(runs["warned"].sum()),
    }
    if "narrow_mode" in runs:
        shares = [f"{share:.0%}" for share in runs["narrow_mode"]]
        row["mu_p > rho_p"] = ", ".join(shares)
    return row


def _write(marker: str, setup: Setup) -> None:
    rows = [
        _row(name, alpha, count)
        for name, design in TABLES.items()
        if design.setup is setup
        for alpha, count in design.runs.items()
    ]
    section("replications.md", marker, markdown(pd.DataFrame(rows)))


def small_model() -> None:
    """The tables for An-Schorfheide."""
    _write("tempering", AS)


def large_model() -> None:
    """The tables for Smets-Wouters."""
    _write("tempering sw", SW)

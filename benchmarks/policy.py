"""Policy scenarios for Smets-Wouters in 2008Q4, over its posterior."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import bridgejax as bj
from benchmarks.common import (
    duration,
    in_subprocess,
    kept,
    measured,
    row,
    table,
    versus,
    within,
)
from benchmarks.peers import with_dynare

PATHS = 10_000
HORIZON = 20
key = jax.random.key


def posterior_in_2008() -> bj.Posterior:
    """Estimated up to 2007, and carried to the quarter in which the bound was met."""
    data = table("cai_sw")
    model = bj.models.smets_wouters("cai2020")
    estimated = kept(
        "cai2020-2007",
        lambda: bj.estimate(key(0), model, data[:"2007Q4"], progress=False),
    )
    return bj.Posterior.from_draws(model, estimated.params, data[:"2008Q4"])


def _timed(posterior: bj.Posterior, scenario: object, **options: bool) -> tuple:
    options |= {"horizon": HORIZON, "draws": PATHS, "progress": False}
    return measured(lambda: bj.forecast(key(1), posterior, scenario, **options), 1)


def at_the_floor() -> list[float]:
    """The warm seconds, the compile time, and the shares that bind and are unsolved."""
    posterior = posterior_in_2008()
    floored = bj.models.with_floor(posterior.model, "ffr", 0.0)
    paths, seconds, compiling = _timed(posterior, bj.Scenario(under=floored))
    binds = (paths["ffr"] == 0).any(axis=1).mean()
    return [seconds, compiling, binds, paths.diagnostics["unsolved"]]


def _beside_dynare(each: float) -> dict[str, str]:
    """Dynare solves one path of random surprises, which begins with a slump."""
    model = bj.models.smets_wouters("sw2007")
    draws = model.prior.sample(key(0), 4096)
    params = {name: float(np.median(own)) for name, own in draws.items()}
    params |= {f"sigma_{shock}": 0.2 for shock in "abgirpw"}
    shocks = np.random.default_rng(0).normal(size=(HORIZON, len(model.shocks)))
    shocks[0, 1] = -6.0
    label = "Each of those paths / Dynare's OccBin"
    dynare = with_dynare.occbin(params, shocks)
    if dynare is None:
        return row(label, "", check="skipped: Dynare is not installed")
    solution = bj.solve(bj.models.with_floor(model, "ffr", 0.0), params)
    path = solution.simulate(pd.DataFrame(shocks, columns=model.shocks))
    gap = abs(path["y"].sum() - dynare[0])
    assert gap < 1e-8, f"Dynare computes another number: off by {gap}"
    check = (
        f"agree to {gap:.0e}, with {(path['ffr_spell'] > 0).sum()} dates at the floor"
    )
    return versus(label, each, dynare[1], 100, check=check)


def rows() -> Iterator[dict[str, str]]:
    """The floor, in a process of its own; then the others, beside a plain forecast."""
    posterior = posterior_in_2008()
    measures, memory = in_subprocess("benchmarks.policy.at_the_floor()")
    seconds, compiling, binds, unsolved = measures
    check = f"{memory:.2f} GB; {binds:.0%} meet it, and {unsolved:.1%} have no solution"
    label = f"{PATHS:,} paths of {HORIZON} quarters at the floor, Smets-Wouters"
    yield within(label, seconds, 10, compile=duration(compiling), check=check)
    yield _beside_dynare(seconds / PATHS)

    hold = bj.path("ffr", 1, 4).equals(0.25)
    _, plain, _ = _timed(posterior, hold)
    _, unlearnt, _ = _timed(posterior, hold, update_parameters=False)
    yield row("A rate path as news, without learning", duration(unlearnt))
    gap = bj.path("y", 1, 40) - bj.path("y_flex", 1, 40)
    change = bj.path("ffr", 2, 40) - bj.path("ffr", 1, 39)
    inflation = 4 * bj.path("inflation", 1, 40) - 2
    loss = bj.minimise(inflation, 0.5 * gap, 4 * change, discount=0.99)
    scenarios = {
        "That path by surprises": hold.by("monetary"),
        "That path, announced": hold.by("monetary", announced=True),
        "A stronger rule": bj.Scenario(under={"r_pi": 3.0}),
        "An optimal path of 40 quarters": loss.by("monetary", announced=True),
    }
    for label, scenario in scenarios.items():
        _, seconds, compiling = _timed(posterior, scenario)
        yield row(
            f"{label} / the path as news",
            duration(seconds),
            "at most 3x the time" + ", **missed**" * (seconds > 3 * plain),
            compile=duration(compiling),
            peer=duration(plain),
            ratio=f"{seconds / plain:.2f}x the time",
        )

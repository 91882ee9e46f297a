"""Ten thousand paths, and the time for each effective path beside other samplers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import bridgejax as bj
from benchmarks.common import (
    SEVEN,
    duan_zhu_data,
    duration,
    kept,
    key,
    measured,
    table,
    versus,
    within,
)
from benchmarks.peers.with_statsmodels import conditional_paths
from bridgejax.backend.runtime import take

TARGET = bj.path("inflation", 1, 4).sum().equals(2.0)
CHECK = bj.path("inflation", 1, 4).sum().between(5.0, 5.5)


def agreement(ours: np.ndarray, theirs: np.ndarray) -> str:
    """The largest gap between two samples' means, in standard errors."""
    ours, theirs = (paths.reshape(len(paths), -1) for paths in (ours, theirs))
    gap = np.abs(ours.mean(0) - theirs.mean(0)) / (
        ours.std(0) * np.sqrt(1 / len(ours) + 1 / len(theirs)) + 1e-6
    )
    assert gap.max() < 6, f"the samplers disagree by {gap.max():.1f} standard errors"
    return f"means within {gap.max():.1f} se"


def _per_effective_path(
    posterior: bj.Posterior, method: str, draws: int, runs: int
) -> tuple[float, np.ndarray]:
    """A run's effective size is the variance of a path over the variance of the runs'
    means, pooled over outputs.
    """

    def run(seed: int) -> np.ndarray:
        return bj.forecast(
            key(seed),
            posterior,
            CHECK,
            horizon=4,
            draws=draws,
            method=method,
            progress=False,
        ).paths

    run(0)
    paths, seconds, _ = measured(
        lambda: np.array([run(seed + 1) for seed in range(runs)]), 1
    )
    effective = 1 / np.mean(
        paths.mean(axis=1).var(axis=0, ddof=1) / paths.var(axis=(0, 1))
    )
    return seconds / runs / min(effective, draws), paths[0]


def rows() -> Iterator[dict[str, str]]:
    """On Duan and Zhu's sample, and for Smets-Wouters on Cai et al.'s."""
    data = duan_zhu_data()
    bvar = bj.estimate(key(0), bj.models.bvar(SEVEN, 4), data)
    dsge = kept(
        "cai2020",
        lambda: bj.estimate(
            key(0), bj.models.smets_wouters("cai2020"), table("cai_sw"), progress=False
        ),
    )
    for name, posterior, limit in (("BVAR(4)", bvar, 5), ("Smets-Wouters", dsge, 30)):
        result, seconds, compiling = measured(
            lambda p=posterior: bj.forecast(
                key(1), p, TARGET, horizon=20, progress=False
            ),
            1,
        )
        check = (
            f"{result.diagnostics['distinct_parameters']:,} distinct parameter draws"
        )
        yield within(
            f"10,000 paths with feedback, {name}",
            seconds,
            limit,
            compile=duration(compiling),
            check=check,
        )

    rates, given = np.linspace(0.35, 0.8, 8), np.full((20, 7), np.nan)
    given[:8, 6] = rates
    options: dict[str, Any] = {"horizon": 20, "draws": 4000, "update_parameters": False}
    result, seconds, _ = measured(
        lambda: bj.forecast(key(1), bvar, bj.path("ffr", 1, 8).equals(rates), **options)
    )
    theirs, peer_seconds, _ = measured(
        lambda: conditional_paths(
            take(bvar.params, slice(300)), data.to_numpy()[:-5:-1].ravel(), given
        ),
        1,
    )
    yield versus(
        "Hard-conditioned BVAR(4) path / statsmodels",
        seconds / 4000,
        peer_seconds / 300,
        10,
        check=agreement(result.paths, theirs),
    )

    known = bj.Posterior.at(
        bvar.model,
        {name: draws.mean(axis=0) for name, draws in bvar.params.items()},
        data,
    )
    ours, paths = _per_effective_path(known, "auto", 10_000, 6)
    for name, method, draws in (
        ("rejection", "rejection", 200),
        ("Duan and Zhu's sampler", "duan_zhu", 2000),
    ):
        theirs, their_paths = _per_effective_path(known, method, draws, 6)
        yield versus(
            f"Effective path, inflation in 5 to 5.5% / {name}",
            ours,
            theirs,
            None,
            check=agreement(paths, their_paths[:200]),
        )

"""The grid of Table C.1 in Antolin-Diaz, Petrella and Rubio-Ramirez: 1,000 conditional
forecasts of a VAR.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import bridgejax as bj
from benchmarks.common import (
    in_subprocess,
    key,
    markdown,
    measured,
    row,
    section,
    timed,
)
from benchmarks.peers.with_statsmodels import conditional_paths
from benchmarks.scenario_speed import agreement
from bridgejax.backend.runtime import take

SIZES, LAGS, HORIZONS, DRAWS = (3, 7, 11, 27), (1, 6, 12, 24), (1, 6, 12, 24, 60), 1000
# The faster of the paper's two printed times, in seconds, by size, horizon and lags.
PRINTED = np.array(
    [
        [
            [0.49, 0.5, 0.52, 0.56],
            [0.8, 1.12, 2.25, 2.11],
            [1.29, 3.1, 5.53, 5.42],
            [2.78, 5.06, 8.89, 20.28],
            [12.37, 18.51, 31.35, 69.64],
        ],
        [
            [0.53, 0.55, 0.51, 0.61],
            [1.42, 2.47, 3.07, 3.03],
            [2.81, 4, 5.43, 7.79],
            [9.16, 11.81, 16.72, 28.05],
            [43.67, 83.9, 102.7, 150.89],
        ],
        [
            [0.58, 0.61, 0.55, 0.68],
            [2.12, 2.58, 3, 3.82],
            [5.61, 7.6, 9.97, 11.62],
            [25.31, 25.36, 31.52, 48.95],
            [44.63, 126.62, 247.11, 308.01],
        ],
        [
            [0.9, 0.65, 1.28, 0.99],
            [8.98, 9.17, 10.34, 12.88],
            [35.94, 40.92, 45.23, 52.18],
            [135.44, 224.38, 248.64, 285.89],
            [158.01, 732.05, 2857.22, 4089.79],
        ],
    ]
)


def posterior_of(size: int, lags: int) -> bj.Posterior:
    """Distinct, stable parameters for each draw."""
    rng, names = np.random.default_rng(0), [f"y{i}" for i in range(size)]
    loadings = rng.normal(size=(DRAWS, size, 2 * size))
    params = {
        "intercept": rng.normal(size=(DRAWS, size)),
        "ar": rng.normal(size=(DRAWS, lags, size, size)) * 0.4 / (lags * size**0.5),
        "cov": loadings @ loadings.mT / size,
    }
    return bj.Posterior.from_draws(
        bj.models.var(names, lags),
        params,
        pd.DataFrame(rng.normal(size=(lags + 4, size)), columns=names),
    )


def paths_of(posterior: bj.Posterior, horizon: int) -> np.ndarray:
    """The whole call, with the first series held at one over the horizon."""
    return bj.forecast(
        key(0),
        posterior,
        bj.path("y0", 1, horizon).equals(1.0),
        horizon=horizon,
        draws=DRAWS,
        update_parameters=False,
    ).paths


def largest() -> int:
    """For the run whose memory is measured."""
    return len(paths_of(posterior_of(27, 24), 60))


def rows() -> Iterator[dict[str, str]]:
    """Write the grid to its own table, and summarise it."""
    cells: dict[Any, Any] = {}
    ratios = {}
    for (i, size), (k, lags) in itertools.product(enumerate(SIZES), enumerate(LAGS)):
        posterior = posterior_of(size, lags)
        state = posterior.data.to_numpy()[: -lags - 1 : -1].ravel()
        for j, horizon in enumerate(HORIZONS):
            ours, seconds, _ = measured(
                lambda p=posterior, h=horizon: paths_of(p, h),
                1 if size * lags * horizon > 2000 else 3,
            )
            given = np.where(
                np.arange(size) == 0, 1.0, np.full((horizon, size), np.nan)
            )
            few = take(
                posterior.params,
                slice(
                    int(np.clip(4e8 / (horizon * ((size * lags) ** 3 + 1e5)), 1, 200))
                ),
            )
            theirs, peer_seconds = timed(
                lambda few=few, given=given, state=state: conditional_paths(
                    few, state, given
                )
            )
            agreement(ours, theirs)
            peer_seconds *= DRAWS / len(theirs)
            ratios[size, lags, horizon] = peer_seconds / seconds
            text = (
                f"{seconds:.3g} / {peer_seconds:.3g} "
                f"({peer_seconds / seconds:.0f}x) / {PRINTED[i, j, k]:g}"
            )
            cells.setdefault((size, horizon), {"series": size, "horizon": horizon})[
                f"{lags} lags"
            ] = text
    section("benchmarks.md", "grid", markdown(pd.DataFrame(list(cells.values()))))
    short = sum(ratio < 10 for ratio in ratios.values())
    spread = f"{min(ratios.values()):.1f}x to {max(ratios.values()):.0f}x"
    yield row(
        "Table C.1, 80 cells / statsmodels",
        "see below",
        "10x in each" + f", **missed** in {short}" * bool(short),
        ratio=spread,
        check="means within 6 se",
    )
    peak = in_subprocess("benchmarks.table_c1.largest()")[1]
    yield row(
        "Peak memory, 27 series, 24 lags, horizon 60",
        f"{peak:.1f} GB",
        "under 4 GB" + ", **missed**" * (peak > 4),
    )

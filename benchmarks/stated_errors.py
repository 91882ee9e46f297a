"""Every stated standard error, against an exact answer over many keys.

The model is an AR(1) with an unknown coefficient and standard deviation, so that
quadrature gives the evidence and the probability of any condition on one date. Each
key estimates afresh: the error of the posterior is part of a forecast's error.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import bridgejax as bj
from benchmarks.common import key, markdown, section

KEYS = 24
HORIZON = 4
PRIOR = {"rho": bj.priors.beta(0.5, 0.2), "sd": bj.priors.gamma(1.0, 0.5)}
MODEL = bj.Model(
    lambda p: bj.StateSpace(p["rho"], p["sd"], 1.0), PRIOR, observables=["y"]
)
LAST = bj.path("y", HORIZON)
RHO, SD = np.meshgrid(np.arange(0.0005, 1, 0.001), np.arange(0.0025, 5, 0.005))
KNOWN = {"rho": 0.7, "sd": 1.0}

#: From a key to an estimate and its stated error.
Estimator = Callable[[int], tuple[float, float]]


def _simulate(rows: int = 40) -> pd.DataFrame:
    values = [0.0]
    for shock in np.random.default_rng(0).normal(size=rows):
        values.append(0.7 * values[-1] + shock)
    return pd.DataFrame(
        {"y": values[1:]}, pd.period_range("2000Q1", periods=rows, freq="Q")
    )


DATA = _simulate()


def _log_joint(data: pd.DataFrame) -> np.ndarray:
    """The log of prior times likelihood times the area of each cell of the grid."""
    y = data["y"].to_numpy()
    total = stats.beta.logpdf(RHO, 2.625, 2.625) + stats.gamma.logpdf(SD, 4, scale=0.25)
    total += stats.norm.logpdf(y[0], 0, SD / np.sqrt(1 - RHO**2))
    squares = y[1:] @ y[1:] - 2 * RHO * (y[1:] @ y[:-1]) + RHO**2 * (y[:-1] @ y[:-1])
    total -= squares / (2 * SD**2) + (len(y) - 1) * np.log(2 * np.pi * SD**2) / 2
    return total + np.log(0.001 * 0.005)


def _future(rho: Any, sd: Any) -> Any:
    variance = sd**2 * (1 - rho ** (2 * HORIZON)) / (1 - rho**2)
    return stats.norm(rho**HORIZON * DATA["y"].iloc[-1], np.sqrt(variance))


@functools.cache
def _posterior(seed: int, particles: int | None = None) -> bj.Posterior:
    return bj.estimate(key(seed), MODEL, DATA, particles=particles, progress=False)


def _evidence(make: Callable[[int], bj.Posterior]) -> Estimator:
    def estimator(seed: int) -> tuple[float, float]:
        posterior = make(seed)
        return posterior.log_evidence, posterior.log_evidence_error

    return estimator


def _probability(
    condition: Any,
    posterior: Callable[[int], bj.Posterior] = _posterior,
    **options: Any,
) -> Estimator:
    def estimator(seed: int) -> tuple[float, float]:
        settings = {"horizon": HORIZON, "draws": 2000, "progress": False} | options
        forecast = bj.forecast(key(1000 + seed), posterior(seed), condition, **settings)
        return forecast.log_probability, forecast.log_probability_error

    return estimator


def _last_value(path: Any) -> jax.Array:
    return path["y"][HORIZON - 1]


def evidence_cases() -> dict[str, tuple[Estimator, float]]:
    """Estimators of a log evidence, each with the truth."""
    truth = special.logsumexp(_log_joint(DATA))
    earlier = special.logsumexp(_log_joint(DATA[:-1]))
    best = bj.mode(key(0), MODEL, DATA)
    from_prior = {"sampler": bj.SMC(start="prior"), "progress": False}

    def update(seed: int) -> bj.Posterior:
        return bj.update(key(seed + 500), _posterior(seed), DATA[:-1], progress=False)

    return {
        "evidence": (_evidence(_posterior), truth),
        "evidence, 256 particles": (
            _evidence(lambda seed: _posterior(seed, 256)),
            truth,
        ),
        "evidence, from the prior": (
            _evidence(lambda seed: bj.estimate(key(seed), MODEL, DATA, **from_prior)),
            truth,
        ),
        "evidence, update by one date": (_evidence(update), earlier),
        "evidence, importance_sample": (
            _evidence(lambda seed: best.importance_sample(key(seed), proposals=4096)),
            truth,
        ),
    }


def scenario_cases() -> dict[str, tuple[Estimator, float]]:
    """Estimators of a scenario's log probability, each with the truth."""
    log_weights = special.log_softmax(_log_joint(DATA))
    future = _future(RHO, SD)
    known = bj.Posterior.at(MODEL, KNOWN, DATA)
    event = bj.event(_last_value).above(5.0)
    fixed = {"update_parameters": False}

    def density(value: float) -> float:
        return special.logsumexp(log_weights + future.logpdf(value))

    def tail(value: float) -> float:
        return special.logsumexp(log_weights + future.logsf(value))

    def few(seed: int) -> bj.Posterior:
        return _posterior(seed, 256)

    return {
        "near point": (_probability(LAST.equals(3.0)), density(3.0)),
        "far point": (_probability(LAST.equals(12.0)), density(12.0)),
        "far point, 256 particles": (
            _probability(LAST.equals(12.0), few),
            density(12.0),
        ),
        "far interval": (_probability(LAST.above(10.0)), tail(10.0)),
        "near point, no learning": (
            _probability(LAST.equals(3.0), **fixed),
            density(3.0),
        ),
        "far point, no learning": (
            _probability(LAST.equals(8.0), **fixed),
            density(8.0),
        ),
        "event": (_probability(event), tail(5.0)),
        "event, no learning": (_probability(event, **fixed), tail(5.0)),
        "event, known parameters": (
            _probability(event, lambda seed: known),
            _future(**KNOWN).logsf(5.0),
        ),
        "rejection": (_probability(LAST.above(2.0), method="rejection"), tail(2.0)),
        "gibbs": (_probability(LAST.equals(4.0), method="gibbs"), density(4.0)),
        "duan_zhu": (_probability(LAST.equals(5.0), method="duan_zhu"), density(5.0)),
    }


def audit(name: str, estimator: Estimator, truth: float) -> dict[str, Any]:
    """A row of the table.

    If the stated errors are true, z has a root mean square of 1.
    """
    with warnings.catch_warnings(action="ignore", category=bj.BridgeWarning):
        values, stated = np.array([estimator(seed) for seed in range(KEYS)]).T
    errors = values - truth
    row = {
        "estimate": name,
        "truth": truth,
        "bias": errors.mean(),
        "root mean square error": np.sqrt(np.mean(errors**2)),
        "stated": np.sqrt(np.mean(stated**2)),
        "root mean square of z": np.sqrt(np.mean((errors / stated) ** 2)),
    }
    print(
        *(value if value is name else f"{value:.3f}" for value in row.values()),
        flush=True,
    )
    return row


if __name__ == "__main__":
    cases = evidence_cases() | scenario_cases()
    rows = [audit(name, *cases[name]) for name in sys.argv[1:] or cases]
    if not sys.argv[1:]:
        section("accuracy.md", "stated errors", markdown(pd.DataFrame(rows), 3))

"""The time of one likelihood, beside other tools that must give the same number."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import bridgejax as bj
from benchmarks.common import (
    DATA,
    duration,
    in_subprocess,
    key,
    measured,
    row,
    table,
    versus,
)
from benchmarks.peers import textbook, with_dynare, with_statsmodels
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import take
from bridgejax.families.scoring import score

PARTICLES, PEER_PARTICLES = 2048, 256


def setting() -> tuple[Any, dict[str, np.ndarray], pd.DataFrame]:
    """The 2007 model on its 160 quarters, at points scattered by up to 2% below its
    mode.
    """
    mode = pd.read_csv(DATA.parent / "reference" / "sw_parameters.csv", index_col=0)[
        "mode_2007"
    ]
    rng = np.random.default_rng(0)
    params = {
        name: value * (1 - 0.02 * rng.random(PARTICLES)) for name, value in mode.items()
    }
    return bj.models.smets_wouters(presample=0), params, table("sw2007")["1965Q1":]


def seconds_each() -> float:
    """For the run that is pinned to one core."""
    with jax.enable_x64(True):
        arguments = setting()
        return measured(lambda: bj.batch_log_likelihood(*arguments), 5)[1] / PARTICLES


def _gap(ours: Any, theirs: Any, tolerance: float) -> str:
    gap = float(np.abs(np.asarray(ours)[: np.size(theirs)] - theirs).max())
    assert gap < tolerance, f"the peer computes another number: off by {gap}"
    return f"agree to {gap:.0e}"


def _gradient(params: dict[str, Any], model: Any, sample: Any) -> Any:
    return jax.value_and_grad(
        lambda params: score(params, model, sample).log_likelihood
    )(params)


def smets_wouters() -> Iterator[dict[str, str]]:
    """Our time includes the solver; statsmodels' and dynamax's are for the filter
    alone.
    """
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    model, params, data = setting()
    ours, seconds, compiling = measured(
        lambda: bj.batch_log_likelihood(model, params, data), 5
    )
    each, few, values = (
        seconds / PARTICLES,
        take(params, slice(PEER_PARTICLES)),
        data.to_numpy(),
    )
    matrices = jax.jit(jax.vmap(lambda p: textbook.state_space(p, model)))(few)

    peer, best, theirs = with_statsmodels.bound(values, textbook.STATES, 7), [], []
    for i in range(64):
        with_statsmodels.set_matrices(
            peer, *(np.array(matrix[i]) for matrix in matrices)
        )
        value, seconds, _ = measured(peer.loglike, 2)
        theirs, best = [*theirs, value], [*best, seconds]
    label = "Smets-Wouters likelihood"
    yield versus(
        f"{label} / statsmodels' filter",
        each,
        np.median(best),
        30,
        compile=duration(compiling),
        check=_gap(ours, theirs, 1e-5),
    )

    def with_dynamax(T: Any, R: Any, Z: Any, d: Any, cov: Any) -> Any:
        system = make_lgssm_params(
            jnp.zeros(len(T)), cov, T, R @ R.T, Z, jnp.zeros((7, 7)), emissions_bias=d
        )
        return lgssm_filter(system, jnp.asarray(values)).marginal_loglik

    peers = {
        "dynamax's filter": (
            jax.jit(jax.vmap(with_dynamax)),
            matrices,
            10,
            1e-2,
        ),  # it adds 1e-9 to each covariance
        "plain vmap": (
            jax.jit(jax.vmap(lambda p: textbook.log_likelihood(p, model, values))),
            (few,),
            15,
            1e-4,
        ),
    }
    for name, (function, arguments, target, tolerance) in peers.items():
        theirs, seconds, _ = measured(
            lambda function=function, arguments=arguments: function(*arguments)
        )
        yield versus(
            f"{label} / {name}",
            each,
            seconds / PEER_PARTICLES,
            target,
            check=_gap(ours, theirs, tolerance),
        )
    dynare = with_dynare.likelihood(take(params, 0), data)
    if dynare is None:
        yield row(f"{label} / Dynare", "", check="skipped: Dynare is not installed")
    else:
        yield versus(
            f"{label} / Dynare", each, dynare[1], 100, check=_gap(ours, dynare[0], 1e-3)
        )
    yield versus(
        f"{label}, all cores / one",
        each,
        in_subprocess("benchmarks.likelihood_speed.seconds_each()", True)[0],
        1.7,
    )

    (value, _), seconds, compiling = measured(
        lambda: map_particles(_gradient, params, model, model.prepare(data)), 2
    )
    ratio = seconds / PARTICLES / each
    goal = "at most 5 likelihoods" + ", **missed**" * (ratio > 5)
    yield row(
        f"{label} with its gradient",
        duration(seconds / PARTICLES),
        goal,
        ratio=f"{ratio:.1f} likelihoods",
        compile=duration(compiling),
        check=_gap(ours, value, 1e-6),
    )


def switching() -> Iterator[dict[str, str]]:
    """Three regimes and five lags on the embedded GDP growth."""
    data, model = (
        4 * bj.datasets.us_macro()[["gdp_growth"]],
        bj.models.switching_ar("gdp_growth", 3, 5),
    )
    params, y = model.prior.sample(key(0), 8192), data["gdp_growth"].to_numpy()
    params |= {"variance": params["variance"] + 4, "ar": params["ar"] / 4}
    ours, seconds, compiling = measured(
        lambda: bj.batch_log_likelihood(model, params, data), 5
    )
    lags = np.column_stack([y[5 - j : -j] for j in range(1, 6)])
    peer = MarkovRegression(
        y[5:], 3, exog=lags, switching_exog=False, switching_variance=True
    )
    vectors = [
        np.r_[p["transition"].T[:2].ravel(), p["intercept"], p["ar"], p["variance"]]
        for p in (take(params, i) for i in range(128))
    ]
    theirs, peer_seconds, _ = measured(
        lambda: [peer.loglike(vector) for vector in vectors]
    )
    yield versus(
        "Switching likelihood / statsmodels",
        seconds / 8192,
        peer_seconds / 128,
        20,
        compile=duration(compiling),
        check=_gap(ours, theirs, 1e-8),
    )

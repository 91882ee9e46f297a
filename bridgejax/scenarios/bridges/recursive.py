"""The Gaussian bridge in the recursive form of Antolin-Diaz et al., appendix C.

It serves point conditions that each concern one date, at a cost linear in the horizon: a Kalman
filter takes the conditions as observations, and a disturbance smoother moves the noise to meet them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.direct import Noise, error_root, state_root
from bridgejax.scenarios.problem import Problem
from bridgejax.statespace.kalman import gain, join
from bridgejax.statespace.responses import outputs


class _Date(NamedTuple):
    lagged: Array
    impact: Array
    on_errors: Array
    drivers: Array | None
    whiten: Array
    gain: Array
    error: Array
    log_norm: Array


def _by_date(problem: Problem) -> Array:
    """The weights as (dates, slots, columns)."""
    weights = problem.weights[problem.slots, jnp.arange(problem.span)[:, None]]
    return jnp.where(problem.slots[:, :, None] >= 0, weights, 0.0)


def _filter(
    filtered: Filtered, problem: Problem, noise: Noise, values: Array, driven: bool
) -> _Date:
    """Filter the gaps between `values` and the path that `noise` gives. The mean carries that path along."""
    assert filtered.system is not None
    system, columns = filtered.system, np.asarray(problem.columns)
    variables, errors = (
        outputs(system).rows(columns),
        error_root(filtered, problem)[columns],
    )
    targets = values - problem.sd * noise.news

    def forward(
        state: tuple[Array, Array], item: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], _Date]:
        (mean, cov), (weights, slots, drivers, shock, mismeasured) = state, item
        rows, on_errors = variables.mapped(weights), weights @ errors
        gaps = targets[slots] - rows.at(mean, shock) - on_errors @ mismeasured
        motion = system.motion
        if driven:
            motion, rows = (
                block._replace(impact=block.impact * drivers[None])
                for block in (motion, rows)
            )
            on_errors = jnp.zeros_like(on_errors)
        obs_cov = on_errors @ on_errors.T + jnp.diag(problem.sd[slots] ** 2)
        joint = join(
            system._replace(motion=motion, observed=rows, obs_cov=obs_cov), copies=False
        )
        update = gain(joint, cov, (slots >= 0).astype(cov.dtype))
        error = update.whiten @ gaps
        date = _Date(
            rows.lagged,
            rows.impact,
            on_errors,
            drivers,
            update.whiten,
            update.gain,
            error,
            update.log_norm,
        )
        return (system.advance(mean, shock) + update.gain @ error, update.cov), date

    known = driven or filtered.state.cov is None
    mean = filtered.state.mean + state_root(filtered) @ noise.state
    start = (
        mean,
        jnp.zeros((system.size, system.size)) if known else filtered.state.cov,
    )
    return lax.scan(
        forward,
        start,
        (_by_date(problem), problem.slots, problem.drivers, noise.shocks, noise.errors),
    )[1]


def _log_density(dates: _Date) -> Array:
    return dates.log_norm.sum() - jnp.sum(dates.error**2) / 2


def log_density(filtered: Filtered, problem: Problem, quiet: Noise) -> Array:
    """The log density of the points when all noise may move. `quiet` is noise of zeros."""
    return _log_density(_filter(filtered, problem, quiet, problem.values, driven=False))


def meet(
    filtered: Filtered, problem: Problem, noise: Noise, values: Array
) -> tuple[Noise, Array]:
    """Move `noise` until the rows equal `values`. Also returns `log_density`."""
    assert filtered.system is not None
    system, driven = filtered.system, problem.drivers is not None
    quiet = jax.tree.map(jnp.zeros_like, noise)
    if driven:
        dates, density = (
            _filter(filtered, problem, noise, values, True),
            log_density(filtered, problem, quiet),
        )
    else:  # one pass over the covariances serves both
        both = jax.tree.map(
            lambda *pair: jnp.stack(pair), (noise, values), (quiet, problem.values)
        )
        axes = _Date._make(0 if name == "error" else None for name in _Date._fields)
        dates = jax.vmap(
            lambda z, v: _filter(filtered, problem, z, v, False), out_axes=axes
        )(*both)
        dates, density = (
            dates._replace(error=dates.error[0]),
            _log_density(dates._replace(error=dates.error[1])),
        )

    def back(r: Array, date: _Date) -> tuple[Array, tuple[Array, Array, Array]]:
        u = (date.error - r @ date.gain) @ date.whiten
        later = r[: len(system.motion.impact)] @ system.motion.impact
        shocks = u @ date.impact + (
            later if date.drivers is None else date.drivers * later
        )
        return u @ date.lagged + system.pull(r[None])[0], (
            shocks,
            u @ date.on_errors,
            u,
        )

    r, (shocks, errors, news) = lax.scan(
        back, jnp.zeros(system.size), dates, reverse=True
    )
    state = noise.state if driven else noise.state + r @ state_root(filtered)
    news = noise.news + problem.sd * jnp.zeros(problem.points).at[problem.slots].add(
        news
    )
    return Noise(state, noise.shocks + shocks, noise.errors + errors, news), density

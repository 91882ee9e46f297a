"""The Gaussian bridge in the recursive form of Antolin-Diaz et al., appendix C.

It serves point conditions that each concern one date, at a cost linear in the horizon: a Kalman
filter takes the conditions as observations, and a disturbance smoother moves the noise to meet them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.models.family import Origin
from bridgejax.scenarios.conditioning import Noise, error_root, path_of, state_root
from bridgejax.scenarios.problem import Problem
from bridgejax.statespace.kalman import gain, join
from bridgejax.statespace.responses import outputs


class _Date(NamedTuple):
    lagged: Array
    impact: Array
    on_errors: Array
    drivers: Array
    whiten: Array
    gain: Array
    error: Array
    log_norm: Array


def _by_date(problem: Problem) -> Array:
    """The weights as (dates, slots, columns)."""
    weights = problem.weights[problem.slots, jnp.arange(problem.span)[:, None]]
    return jnp.where(problem.slots[:, :, None] >= 0, weights, 0.0)


def rows_on(origin: Origin, problem: Problem, noise: Noise) -> Array:
    """The value of each row, with its news noise, on the path that `noise` gives."""
    path = path_of(origin, problem, noise)[: problem.span, np.asarray(problem.columns)]
    values = jnp.sum(_by_date(problem) * path[:, None], axis=2)
    return problem.sd * noise.news + jnp.zeros(problem.points).at[problem.slots].add(values)


def _filter(origin: Origin, problem: Problem, gaps: Array, driven: bool) -> _Date:
    assert origin.system is not None
    system, columns = origin.system, np.asarray(problem.columns)
    variables, errors = outputs(system).rows(columns), error_root(origin, problem)[columns] * (not driven)

    def forward(state: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple[Array, Array], _Date]:
        (mean, cov), (weights, slots, drivers) = state, item
        rows, on_errors = variables.mapped(weights), weights @ errors
        motion, rows = (block._replace(impact=block.impact * drivers[None]) for block in (system.motion, rows))
        noise = on_errors @ on_errors.T + jnp.diag(problem.sd[slots] ** 2)
        joint = join(system._replace(motion=motion, observed=rows, obs_cov=noise), copies=False)
        update = gain(joint, cov, (slots >= 0).astype(cov.dtype))
        error = update.whiten @ (gaps[slots] - rows.lagged @ mean)
        date = _Date(rows.lagged, rows.impact, on_errors, drivers, update.whiten, update.gain, error, update.log_norm)
        ahead = jnp.concatenate([motion.lagged @ mean, mean[: system.size - len(motion.lagged)]])
        return (ahead + update.gain @ error, update.cov), date

    known = driven or origin.state.cov is None
    start = (jnp.zeros(system.size), jnp.zeros((system.size, system.size)) if known else origin.state.cov)
    drivers = problem.drivers if driven else jnp.ones((problem.span, len(problem.model.shocks)))
    return lax.scan(forward, start, (_by_date(problem), problem.slots, drivers))[1]


def _log_density(dates: _Date) -> Array:
    return dates.log_norm.sum() - jnp.sum(dates.error**2) / 2


def log_density(origin: Origin, problem: Problem, quiet: Noise) -> Array:
    """The log density of the points when all noise may move. `quiet` is noise of zeros."""
    return _log_density(_filter(origin, problem, problem.values - rows_on(origin, problem, quiet), driven=False))


def meet(origin: Origin, problem: Problem, noise: Noise, values: Array) -> tuple[Noise, Array]:
    """Move `noise` until the rows equal `values`. Also returns `log_density`."""
    assert origin.system is not None
    system, driven = origin.system, problem.drivers is not None
    gaps, quiet = values - rows_on(origin, problem, noise), jax.tree.map(jnp.zeros_like, noise)
    if driven:
        dates, density = _filter(origin, problem, gaps, True), log_density(origin, problem, quiet)
    else:  # one pass over the covariances serves both
        both = jnp.stack([gaps, problem.values - rows_on(origin, problem, quiet)])
        axes = _Date._make(0 if name == "error" else None for name in _Date._fields)
        dates = jax.vmap(lambda gaps: _filter(origin, problem, gaps, False), out_axes=axes)(both)
        dates, density = dates._replace(error=dates.error[0]), _log_density(dates._replace(error=dates.error[1]))

    def back(r: Array, date: _Date) -> tuple[Array, tuple[Array, Array, Array]]:
        u = (date.error - r @ date.gain) @ date.whiten
        shocks = u @ date.impact + date.drivers * (r[: len(system.motion.impact)] @ system.motion.impact)
        return u @ date.lagged + system.pull(r[None])[0], (shocks, u @ date.on_errors, u)

    r, (shocks, errors, news) = lax.scan(back, jnp.zeros(system.size), dates, reverse=True)
    state = noise.state if driven else noise.state + r @ state_root(origin)
    news = noise.news + problem.sd * jnp.zeros(problem.points).at[problem.slots].add(news)
    return Noise(state, noise.shocks + shocks, noise.errors + errors, news), density

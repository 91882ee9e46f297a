"""The Gaussian bridge in the recursive form: Antolin-Diaz et al. (2021), appendix C.

It serves point conditions that each concern one date, at a cost linear in the horizon.
A Kalman filter takes the conditions as observations, and a disturbance smoother moves
the noise to meet them. Every date has the same number of *slots* for its conditions;
`Problem.slots` holds the row in each slot, or -1 for an empty one.
"""

import dataclasses
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import epsilon
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.noise import Noise, zero_noise
from bridgejax.scenarios.bridges.paths import error_root, last_state, state_root
from bridgejax.scenarios.problem import Problem
from bridgejax.statespace.kalman import gain, join
from bridgejax.statespace.responses import outputs

#: What is left of a variance is rounding if it is below so many epsilons of it.
_ROUNDING = 64


class _Date(NamedTuple):
    """What the filter reads at one date.

    Attributes:
        weights: (slots, columns) of the conditions.
        slots: (slots,) their rows in the problem.
        drivers: (shocks,) one where a shock may move; None if all may.
        shock, error: the date's shocks and measurement errors in the noise.
    """

    weights: Array
    slots: Array
    drivers: Array | None
    shock: Array
    error: Array


class _Step(NamedTuple):
    """What the filter leaves for the smoother at one date.

    Attributes:
        lagged, impact, on_errors: the loadings of the conditions on the state before,
            on the shocks and on the measurement errors, as far as these may move.
        drivers: as in `_Date`.
        whiten, gain, log_norm: as in `kalman.Gain`.
        surprise: (slots,) the whitened gap between the conditions and their forecast.
        uncertain: (states,) false where the conditions so far leave a state no room to
            move; None if all noise may move.
    """

    lagged: Array
    impact: Array
    on_errors: Array
    drivers: Array | None
    whiten: Array
    gain: Array
    surprise: Array
    log_norm: Array
    uncertain: Array | None


def _dates(problem: Problem, noise: Noise) -> _Date:
    """The filter's input, with the dates along the leading axis."""
    slots = problem.slots
    assert slots is not None
    weights = jnp.asarray(problem.weights)[slots, 0]
    weights = jnp.where(slots[:, :, None] >= 0, weights, 0.0)
    return _Date(weights, slots, problem.drivers, noise.shocks, noise.errors)


def _filter(
    filtered: Filtered, problem: Problem, noise: Noise, values: Array, *, driven: bool
) -> _Step:
    """Filter the gaps between `values` and the path that `noise` gives.

    The state's mean carries that path along. If `driven`, only the drivers may move.
    """
    system = filtered.linear_system
    columns = np.asarray(problem.columns)
    variables = outputs(system).rows(columns)
    errors = error_root(filtered, problem)[columns]
    targets = values - problem.sd * noise.news

    def step(
        state: tuple[Array, Array], date: _Date
    ) -> tuple[tuple[Array, Array], _Step]:
        mean, cov = state
        rows = variables.mapped(date.weights)
        on_errors = date.weights @ errors
        gaps = targets[date.slots] - rows.at(mean, date.shock) - on_errors @ date.error

        motion = system.motion
        if driven:
            assert date.drivers is not None
            motion = motion._replace(impact=motion.impact * date.drivers[None])
            rows = rows._replace(impact=rows.impact * date.drivers[None])
            on_errors = jnp.zeros_like(on_errors)
        obs_cov = on_errors @ on_errors.T + jnp.diag(problem.sd[date.slots] ** 2)
        observing = system._replace(motion=motion, observed=rows, obs_cov=obs_cov)
        filled = (date.slots >= 0).astype(cov.dtype)
        update = gain(join(observing, copies=False), cov, filled)

        surprise = update.whiten @ gaps
        mean = system.advance(mean, date.shock) + update.gain @ surprise
        cov = update.cov
        uncertain = None
        if driven:
            # Where each shock must undo the last, rounding would grow with the square
            # of the shocks. So what is known is made exactly known.
            left = jnp.diagonal(cov)
            explained = jnp.sum(update.gain**2, axis=1)
            uncertain = left > _ROUNDING * epsilon(cov) * explained
            cov = jnp.where(jnp.outer(uncertain, uncertain), cov, 0.0)
        return (mean, cov), _Step(
            lagged=rows.lagged,
            impact=rows.impact,
            on_errors=on_errors,
            drivers=date.drivers,
            whiten=update.whiten,
            gain=update.gain,
            surprise=surprise,
            log_norm=update.log_norm,
            uncertain=uncertain,
        )

    mean = last_state(filtered, noise)
    cov = filtered.state.cov
    if driven or cov is None:
        cov = jnp.zeros((system.size, system.size))
    _, steps = lax.scan(step, (mean, cov), _dates(problem, noise))
    return steps


def _log_density(steps: _Step) -> Array:
    return steps.log_norm.sum() - jnp.sum(steps.surprise**2) / 2


def log_density(filtered: Filtered, problem: Problem) -> Array:
    """The log density of the points when all noise may move."""
    noise = zero_noise(filtered, problem)
    steps = _filter(filtered, problem, noise, problem.values, driven=False)
    return _log_density(steps)


def innovation_sds(filtered: Filtered, problem: Problem) -> Array:
    """(points,) the sd of each point given those before it; NaN if some have none.

    Under `driven_by` only the driving shocks count.
    """
    assert problem.slots is not None
    driven = problem.drivers is not None
    if driven:
        problem = dataclasses.replace(problem, sd=jnp.zeros(problem.points))
    noise = zero_noise(filtered, problem)
    steps = _filter(filtered, problem, noise, problem.values, driven=driven)
    precisions = jnp.diagonal(steps.whiten, axis1=1, axis2=2)  # zero in empty slots
    return 1 / jnp.zeros(problem.points).at[problem.slots].add(precisions)


def _filter_with_density(
    filtered: Filtered, problem: Problem, noise: Noise, values: Array
) -> tuple[_Step, Array]:
    """`_filter` and `log_density` when all noise may move.

    They differ only in the surprises, so one pass over the covariances serves both.
    """

    def run(noise: Noise, values: Array) -> _Step:
        return _filter(filtered, problem, noise, values, driven=False)

    for_path = (noise, values)
    for_density = (zero_noise(filtered, problem), problem.values)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), for_path, for_density)
    axes = _Step._make(0 if name == "surprise" else None for name in _Step._fields)
    steps = jax.vmap(run, out_axes=axes)(*both)
    of_path, of_density = steps.surprise
    density = _log_density(steps._replace(surprise=of_density))
    return steps._replace(surprise=of_path), density


def _smooth(filtered: Filtered, problem: Problem, noise: Noise, steps: _Step) -> Noise:
    """Add the smoothed disturbances to the noise.

    Going back over the dates, `on_state` and `on_rows` are the slopes of the
    conditions' log density in the state and in the date's own conditions.
    """
    system = filtered.linear_system
    impact = system.motion.impact

    def step_back(
        on_state: Array, step: _Step
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        if step.uncertain is not None:
            on_state = jnp.where(step.uncertain, on_state, 0.0)
        on_rows = (step.surprise - on_state @ step.gain) @ step.whiten
        for_later_dates = on_state[: len(impact)] @ impact
        if step.drivers is not None:
            for_later_dates = step.drivers * for_later_dates
        shock = on_rows @ step.impact + for_later_dates
        (from_later_dates,) = system.pull(on_state[None])
        on_earlier_state = on_rows @ step.lagged + from_later_dates
        return on_earlier_state, (shock, on_rows @ step.on_errors, on_rows)

    nothing = jnp.zeros(system.size)
    on_state, by_date = lax.scan(step_back, nothing, steps, reverse=True)
    shocks, errors, on_rows = by_date
    state = noise.state
    if problem.drivers is None:
        state = state + on_state @ state_root(filtered)
    on_points = jnp.zeros(problem.points).at[problem.slots].add(on_rows)
    return Noise(
        state=state,
        shocks=noise.shocks + shocks,
        errors=noise.errors + errors,
        news=noise.news + problem.sd * on_points,
    )


def meet(
    filtered: Filtered, problem: Problem, noise: Noise, values: Array
) -> tuple[Noise, Array]:
    """Move the noise by the least amount that meets the points.

    Args:
        filtered: of one parameter draw of a linear model.
        problem: a scenario that has `slots`.
        noise: up to the date of the last condition.
        values: (points,) what the points are to equal.

    Returns:
        The new noise, and `log_density`.
    """
    chex.assert_shape(noise.shocks, (problem.span, None))
    chex.assert_shape(values, (problem.points,))
    if problem.drivers is None:
        steps, density = _filter_with_density(filtered, problem, noise, values)
    else:
        steps = _filter(filtered, problem, noise, values, driven=True)
        density = log_density(filtered, problem)
    return _smooth(filtered, problem, noise, steps), density

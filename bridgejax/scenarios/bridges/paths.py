"""From noise to a path of all outputs: observables, named states, then shocks."""

import functools
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.linalg import square_root
from bridgejax.families.dynamics import LinearGivenScales, Simulated
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.noise import Noise
from bridgejax.scenarios.problem import Problem
from bridgejax.statespace.responses import simulate


class Draw(NamedTuple):
    """One path and its diagnostics.

    Attributes:
        outputs: (horizon, outputs) the path.
        miss: (points,) the distance of the path from the value of each.
        log_probability: of the scenario given the parameters; unbiased in levels.
        tries: the effective number of tries behind the intervals' values. It is
            infinite if they needed no search, and zero if none were found.
    """

    outputs: Array
    miss: Array
    log_probability: Array
    tries: Array


def state_root(filtered: Filtered) -> Array:
    """How the last state loads on `Noise.state`; no columns if the state is known."""
    mean, cov = filtered.state
    if cov is None:
        return jnp.zeros((len(mean), 0))
    if filtered.system is None:
        return square_root(cov)
    # The root of the rounding left in an exactly observed state would add noise of
    # 1e-8, and kinks to gradients. The shocks' variances tell what is only rounding.
    impact = filtered.system.dense().motion.impact
    return square_root(cov, jnp.sum(impact**2, axis=1))


def last_state(filtered: Filtered, noise: Noise) -> Array:
    """The (states,) state at the last date of data, for this noise."""
    return filtered.state.mean + state_root(filtered) @ noise.state


def error_root(filtered: Filtered, problem: Problem) -> Array:
    """How all outputs load on one date of `Noise.errors`: (outputs, errors)."""
    model = problem.model
    unobserved = len(model.states) + len(model.shocks)
    if filtered.system is None or filtered.system.obs_cov is None:
        return jnp.zeros((len(model.observables) + unobserved, 0))
    root = square_root(filtered.system.obs_cov)
    return jnp.pad(root, ((0, unobserved), (0, 0)))


def path_of(filtered: Filtered, problem: Problem, noise: Noise) -> Array:
    """Simulate the model.

    Args:
        filtered: what one parameter draw makes of the data.
        problem: the scenario, of which only the model matters.
        noise: over any number of dates. Its shocks enter the model as they are, but for
            the scales of `filtered.ahead`.

    Returns:
        (dates, outputs) the path.
    """
    chex.assert_shape(noise.shocks, (None, len(problem.model.shocks)))
    dynamics = problem.model.dynamics
    state = last_state(filtered, noise)
    if isinstance(dynamics, Simulated):
        advance = functools.partial(dynamics.advance, filtered)
        _, variables = lax.scan(advance, state, noise.shocks)
        return jnp.concatenate([variables, noise.shocks], axis=1)

    system = filtered.linear_system
    if filtered.ahead is None:
        outputs = simulate(system, state, noise.shocks)
    else:
        offset, scale = (part[: len(noise.shocks)] for part in filtered.ahead)
        outputs = offset + simulate(system, state, scale[:, None] * noise.shocks)
        if isinstance(dynamics, LinearGivenScales):
            outputs = outputs.at[:, dynamics.column].set(scale)
    if system.obs_cov is not None:
        outputs += noise.errors @ error_root(filtered, problem).T

    terms = problem.model.terms
    for name in terms.floors:
        column = problem.model.observables.index(name)
        outputs = outputs.at[:, column].max(terms.model_floor(name))
    return outputs


def miss_of(problem: Problem, outputs: Array, values: Array) -> Array:
    """The distance of a path from each point.

    Args:
        problem: the scenario.
        outputs: (horizon, outputs) the path.
        values: (points,) what the points should equal.

    Returns:
        (points,) in their own units.
    """
    chex.assert_shape(values, (problem.points,))
    return jnp.abs(problem.measure(outputs)[: problem.points] - values)

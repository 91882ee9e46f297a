"""Weights and draws for a linear Gaussian scenario, in which the path is integrated out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.linalg import epsilon
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges import recursive
from bridgejax.scenarios.bridges.direct import (
    Bridge,
    Noise,
    draw_noise,
    law_of,
    least_squares_gain,
    movable,
    noise_shapes,
    path_of,
    split,
    targets_of,
)
from bridgejax.scenarios.bridges.intervals import Box
from bridgejax.scenarios.problem import Problem

_MOST_REDRAWS = 2000


class Draw(NamedTuple):
    """One path and its diagnostics."""

    outputs: Array
    miss: Array  # the largest relative gap between a hard condition and the path
    log_probability: Array  # of the scenario given the parameters; unbiased in levels
    tries: Array  # the effective number behind the intervals' values


def box_of(filtered: Filtered, problem: Problem) -> tuple[Array, Box]:
    """The log density of the points, and the law of the intervals given them, when all noise may move."""
    bridge = Bridge.of(law_of(filtered, problem), problem.points + problem.intervals)
    return bridge.given_points(problem, problem.values)


def _quiet(filtered: Filtered, problem: Problem) -> Noise:
    return Noise(*map(jnp.zeros, noise_shapes(filtered, problem, problem.span)))


def weigh(filtered: Filtered, problem: Problem, noise: Array) -> tuple[Array, Array]:
    """The tilt and the violation of a particle: parameters, and the noise that places the intervals' values."""
    if problem.slots is not None:
        return recursive.log_density(
            filtered, problem, _quiet(filtered, problem)
        ), jnp.zeros(())
    log_density, box = box_of(filtered, problem)
    _, log_weight, violation = box.draw(noise)
    return log_density + log_weight, violation


def _unbounded_values(key: Array, filtered: Filtered, problem: Problem) -> Array:
    """The points' values, of which those given by `distributed` are random."""
    if problem.value_root is None:
        return problem.values
    keys = jax.random.split(key)
    values = problem.values + problem.value_root @ jax.random.normal(
        keys[0], (problem.points,)
    )
    if problem.unconditional is None:
        return values
    noisy, quiet = (
        draw_noise(keys[1], filtered, problem, problem.span),
        _quiet(filtered, problem),
    )
    spread = problem.measure(
        path_of(filtered, problem, noisy) - path_of(filtered, problem, quiet)
    )
    return values + problem.unconditional * spread[: problem.points]


def drawn_values(key: Array, filtered: Filtered, problem: Problem) -> Array:
    """The points' values. Random ones are drawn again until they respect the intervals that they alone decide."""
    if problem.value_root is None or not len(problem.checked.lower):
        return _unbounded_values(key, filtered, problem)
    count = problem.points + problem.intervals
    bridge = Bridge.of(law_of(filtered, problem), count)
    lengths = jnp.linalg.norm(bridge.root[count:], axis=1)
    decided = (
        jnp.linalg.norm(bridge.root[count:, problem.points :], axis=1)
        <= epsilon(lengths) ** 0.6 * lengths
    )

    def outside(state: tuple[Array, Array]) -> Array:
        rows = bridge.given_points(problem, state[1])[1].mean[problem.intervals :]
        broken = (rows < problem.checked.lower) | (rows > problem.checked.upper)
        return (decided & broken).any() & (state[0] < _MOST_REDRAWS)

    def again(state: tuple[Array, Any]) -> tuple[Array, Array]:
        return state[0] + 1, _unbounded_values(
            jax.random.fold_in(key, state[0]), filtered, problem
        )

    return lax.while_loop(outside, again, again((jnp.int32(0), None)))[1]


def draw(
    key: Array,
    filtered: Filtered,
    problem: Problem,
    placed: Array | None = None,
    *,
    exactly: bool = False,
) -> Draw:
    """A path given the parameters. `placed` is noise for the intervals that already has the right law.

    With `exactly`, the intervals take the values that `placed` gives them.
    """
    keys, span = jax.random.split(key, 5), problem.span
    whole = draw_noise(keys[0], filtered, problem, problem.horizon)
    noise = whole._replace(shocks=whole.shocks[:span], errors=whole.errors[:span])
    values, tries = drawn_values(keys[1], filtered, problem), jnp.full((), jnp.inf)
    if problem.slots is not None:
        noise, log_probability = recursive.meet(filtered, problem, noise, values)
    else:
        law, mask, z = (
            law_of(filtered, problem),
            movable(filtered, problem),
            noise.flat(),
        )
        count = problem.points + problem.intervals
        bridge = Bridge.of(law, count)
        log_probability, box = bridge.given_points(problem, values)
        if placed is None:
            placed, log_mass, tries = box.search(keys[2])
            log_probability += log_mass
        if problem.least_squares:
            z += least_squares_gain(law, mask) @ (values - law.mean - law.loading @ z)
        else:
            if problem.drivers is not None:
                bridge = Bridge.of(law, count, mask)
                _, box = bridge.given_points(
                    problem, values, law.loading @ (z * (1 - mask))
                )
                placed, _, tries = box.search(keys[3])
            placed = placed if exactly else box.polish(keys[4], placed)
            t, _, violation = box.draw(placed)
            z, tries = (
                bridge.meet(z, targets_of(values, box, t)),
                jnp.where(violation > 0, 0.0, tries),
            )
        noise = Noise(*split(z, noise_shapes(filtered, problem, span)))
    shocks, errors = (
        whole.shocks.at[:span].set(noise.shocks),
        whole.errors.at[:span].set(noise.errors),
    )
    outputs = path_of(filtered, problem, noise._replace(shocks=shocks, errors=errors))
    return Draw(outputs, miss_of(problem, outputs, values), log_probability, tries)


def miss_of(problem: Problem, outputs: Array, values: Array) -> Array:
    """The largest gap between a noiseless point and the path, relative to one or to the value if that is larger."""
    gaps = jnp.abs(problem.measure(outputs)[: problem.points] - values)
    gaps = gaps if problem.least_squares else gaps / jnp.maximum(jnp.abs(values), 1.0)
    return jnp.max(jnp.where(problem.sd > 0, 0.0, gaps), initial=0.0)

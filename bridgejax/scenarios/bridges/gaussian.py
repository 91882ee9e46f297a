"""Weights and draws for a linear Gaussian scenario, whose path is integrated out.

A particle then needs only the parameters and the noise behind the intervals' values and
behind any random scales of the shocks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges import recursive
from bridgejax.scenarios.bridges.direct import (
    Bridge,
    law_of,
    least_squares_gain,
    movable,
    rounding_share,
    targets_of,
)
from bridgejax.scenarios.bridges.intervals import Box
from bridgejax.scenarios.bridges.noise import (
    Noise,
    draw_noise,
    noise_shapes,
    split,
    zero_noise,
)
from bridgejax.scenarios.bridges.paths import Draw, miss_of, path_of
from bridgejax.scenarios.bridges.scales import scale_noise_shape, with_scales
from bridgejax.scenarios.problem import Problem

_MOST_REDRAWS = 2000


def has_several_intervals(problem: Problem) -> bool:
    """Whether there are too many intervals, met or checked, for an exact draw."""
    return len(problem.weights) > problem.points + 1


def particle_shapes(problem: Problem) -> list[tuple[int, ...]]:
    """Those of a particle's noise: behind the intervals, then behind the scales."""
    return [(problem.intervals,), scale_noise_shape(problem, problem.span)]


def _free_bridge(filtered: Filtered, problem: Problem) -> Bridge:
    """The bridge in which all noise may move."""
    return Bridge.of(law_of(filtered, problem), problem.points + problem.intervals)


def box_of(filtered: Filtered, problem: Problem) -> tuple[Array, Box]:
    """The points' log density and the intervals' law, when all noise may move."""
    return _free_bridge(filtered, problem).given_points(problem, problem.values)


def weigh(filtered: Filtered, problem: Problem, noise: Array) -> tuple[Array, Array]:
    """The terms that the scenario adds to a particle's log density.

    Args:
        filtered: what the particle's parameters make of the data.
        problem: the scenario.
        noise: a standard normal vector with the parts of `particle_shapes`.

    Returns:
        The tilt and the violation, as `smc.particles.Particles` defines them.
    """
    if problem.slots is not None:
        return recursive.log_density(filtered, problem), jnp.zeros(())
    interval_noise, scale_noise = split(noise, particle_shapes(problem))
    log_density, box = box_of(with_scales(filtered, problem, scale_noise), problem)
    drawn = box.draw(interval_noise)
    return log_density + drawn.log_weight, drawn.violation


def _unbounded_values(key: Array, filtered: Filtered, problem: Problem) -> Array:
    """The points' values, of which those given by `distributed` are random."""
    if problem.value_root is None:
        return problem.values
    given_key, model_key = jax.random.split(key)
    standard = jax.random.normal(given_key, (problem.points,))
    root = problem.value_root
    values = problem.values + (root * standard if root.ndim == 1 else root @ standard)
    for number, law in enumerate(problem.value_laws):
        values = values.at[law.places].set(
            law.draw(jax.random.fold_in(given_key, number))
        )
    if problem.unconditional is None:
        return values

    # Values that keep the model's own covariance take a free path's deviations.
    noise = draw_noise(model_key, filtered, problem, problem.span)
    free_path = path_of(filtered, problem, noise)
    mean_path = path_of(filtered, problem, zero_noise(filtered, problem))
    deviations = problem.measure(free_path - mean_path)
    return values + problem.unconditional * deviations[: problem.points]


def drawn_values(key: Array, filtered: Filtered, problem: Problem) -> Array:
    """The (points,) values that one path is to meet.

    Those of `distributed` are random. They are drawn again until they respect the
    checked intervals that the points alone decide.
    """
    if problem.value_root is None or not len(problem.checked.lower):
        return _unbounded_values(key, filtered, problem)

    bridge = _free_bridge(filtered, problem)
    checked_root = bridge.root[problem.points + problem.intervals :]
    sd = jnp.linalg.norm(checked_root, axis=1)
    sd_given_points = jnp.linalg.norm(checked_root[:, problem.points :], axis=1)
    decided = sd_given_points <= rounding_share(sd) * sd

    def attempt(number: Array) -> tuple[Array, Array]:
        attempt_key = jax.random.fold_in(key, number)
        return number + 1, _unbounded_values(attempt_key, filtered, problem)

    def failed(last: tuple[Array, Array]) -> Array:
        attempts, values = last
        _, box = bridge.given_points(problem, values)
        rows = box.mean[problem.intervals :]
        outside = (rows < problem.checked.lower) | (rows > problem.checked.upper)
        return (decided & outside).any() & (attempts < _MOST_REDRAWS)

    def retry(last: tuple[Array, Array]) -> tuple[Array, Array]:
        attempts, _ = last
        return attempt(attempts)

    _, values = lax.while_loop(failed, retry, attempt(jnp.int32(0)))
    return values


class _Keys(NamedTuple):
    """One key for each random step of `draw`."""

    noise: Array
    values: Array
    search: Array
    driven_search: Array
    polish: Array


def _meet_directly(
    keys: _Keys,
    filtered: Filtered,
    problem: Problem,
    z: Array,
    values: Array,
    interval_noise: Array | None,
    polish: bool,
) -> tuple[Array, Array, Array]:
    """Move the flat noise z until it meets the conditions, in the direct form.

    Returns:
        The new z, and `log_probability` and `tries` as in `Draw`.
    """
    law = law_of(filtered, problem)
    mask = movable(filtered, problem)
    independent_rows = problem.points + problem.intervals
    bridge = Bridge.of(law, independent_rows)
    log_probability, box = bridge.given_points(problem, values)
    tries = jnp.full((), jnp.inf)
    is_searched = interval_noise is None
    if interval_noise is None:
        interval_noise, log_mass, tries = box.search(keys.search)
        log_probability += log_mass

    if problem.least_squares:
        gaps = values - law.mean - law.loading @ z
        return z + least_squares_gain(law, mask) @ gaps, log_probability, tries

    if problem.drivers is not None:
        # The probability above lets all noise move. The path moves only the drivers.
        bridge = Bridge.of(law, independent_rows, mask)
        from_other_noise = law.loading @ (z * (1 - mask))
        _, box = bridge.given_points(problem, values, from_other_noise)
        interval_noise, _, tries = box.search(keys.driven_search)
    if polish:
        interval_noise = box.polish(keys.polish, interval_noise)
    if is_searched and problem.intervals:
        # The bridge overwrites this part of z, so the rest of the path is free of it.
        own_noise = bridge.basis[problem.points :] @ z
        coupling_key = jax.random.fold_in(keys.noise, 2)
        interval_noise = box.coupled(coupling_key, interval_noise, own_noise)
    drawn = box.draw(interval_noise)
    z = bridge.meet(z, targets_of(values, box, drawn.whitened))
    return z, log_probability, jnp.where(drawn.violation > 0, 0.0, tries)


def draw(
    key: Array,
    filtered: Filtered,
    problem: Problem,
    particle: Array | None = None,
    *,
    polish: bool = True,
) -> Draw:
    """A path that meets the scenario, given the parameters.

    Args:
        key: a JAX random key.
        filtered: what one parameter draw makes of the data.
        problem: a linear Gaussian scenario.
        particle: noise as `weigh` takes it, which already has the right law. By default
            that of the intervals is searched for, and the scales keep their own law.
        polish: whether to move the intervals' noise first. If not, they take exactly
            the values that it gives them.
    """
    keys = _Keys(*jax.random.split(key, len(_Keys._fields)))
    span = problem.span
    interval_noise = None
    if particle is not None:
        interval_noise, own_scale_noise = split(particle, particle_shapes(problem))
    if problem.has_scales:
        shape = scale_noise_shape(problem, problem.horizon)
        scale_noise = jax.random.normal(jax.random.fold_in(keys.noise, 1), shape)
        if particle is not None:
            scale_noise = scale_noise.at[:span].set(own_scale_noise)
        filtered = with_scales(filtered, problem, scale_noise)
    whole = draw_noise(keys.noise, filtered, problem, problem.horizon)
    noise = whole._replace(shocks=whole.shocks[:span], errors=whole.errors[:span])
    values = drawn_values(keys.values, filtered, problem)

    if problem.slots is not None:
        noise, log_probability = recursive.meet(filtered, problem, noise, values)
        tries = jnp.full((), jnp.inf)
    else:
        z, log_probability, tries = _meet_directly(
            keys, filtered, problem, noise.flat(), values, interval_noise, polish
        )
        noise = Noise.from_flat(z, noise_shapes(filtered, problem, span))

    noise = noise._replace(
        shocks=whole.shocks.at[:span].set(noise.shocks),
        errors=whole.errors.at[:span].set(noise.errors),
    )
    outputs = path_of(filtered, problem, noise)
    return Draw(outputs, miss_of(problem, outputs, values), log_probability, tries)

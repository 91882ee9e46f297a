"""Meet the point conditions of a nonlinear model by Newton's method.

`Problem.basis` holds as many directions of the noise as there are points. The noise is
solved for along these, and keeps its drawn values in all other directions.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.linalg import epsilon, inverse, largest
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.noise import Noise, noise_shapes
from bridgejax.scenarios.bridges.paths import path_of
from bridgejax.scenarios.problem import Problem

_MOST_STEPS = 60
#: The limit on the first step, in standard deviations. It rises by one with each step.
_FIRST_STEP_LIMIT = 2.0


class Root(NamedTuple):
    """The outcome of Newton's method.

    Attributes:
        position: (points,) the noise along `Problem.basis`.
        converged: whether the points are met.
        log_jacobian: the log absolute determinant of their slopes in `position`.
    """

    position: Array
    converged: Array
    log_jacobian: Array


def solve_points(
    filtered: Filtered,
    problem: Problem,
    noise: Noise,
    shift: Array,
    scale: Array,
    start: Array,
) -> tuple[Noise, Root]:
    """Replace the noise along `problem.basis` so that the model meets its points.

    Args:
        filtered: what one parameter draw makes of the data.
        problem: a scenario that has a `basis`.
        noise: up to the date of the last condition.
        shift, scale: (dates, shocks). The model is driven by
            `shift + scale * noise.shocks`.
        start: (points,) the first position along the basis.

    Returns:
        The new noise, and how the search ended.
    """
    chex.assert_equal_shape([noise.shocks, shift, scale])
    chex.assert_shape(start, (problem.points,))
    assert problem.basis is not None
    basis, usual_inverse_slope, sizes = problem.basis
    shapes = noise_shapes(filtered, problem, problem.span)
    z = noise.flat()
    fixed = z - (basis @ z) @ basis
    tolerance = epsilon(fixed) ** 0.7
    units = sizes + jnp.abs(problem.values)

    def noise_at(position: Array) -> Noise:
        return Noise.from_flat(fixed + position @ basis, shapes)

    def gaps_at(position: Array) -> tuple[Array, Array]:
        """The relative gaps, twice: to be differentiated, and to be kept."""
        moved = noise_at(position)
        driving = moved._replace(shocks=shift + scale * moved.shocks)
        rows = problem.measure(path_of(filtered, problem, driving))
        gaps = rows[: problem.points] + problem.sd * moved.news - problem.values
        return gaps / units, gaps / units

    def unfinished(state: tuple[Root, Array]) -> Array:
        root, steps = state
        return ~root.converged & (steps < _MOST_STEPS)

    def improve(state: tuple[Root, Array]) -> tuple[Root, Array]:
        root, steps = state
        jacobian, gaps = jax.jacfwd(gaps_at, has_aux=True)(root.position)
        inverse_slope, log_jacobian = inverse(jacobian)
        log_jacobian += jnp.log(units).sum()
        # Where the model is flat, as under a floor, the usual slope points the way out.
        way_out = (1 + steps) * usual_inverse_slope @ (gaps * units)
        has_slope = jnp.isfinite(inverse_slope).all()
        step = jnp.where(has_slope, inverse_slope @ gaps, way_out)
        step /= jnp.maximum(1.0, largest(step) / (_FIRST_STEP_LIMIT + steps))
        converged = largest(gaps) <= tolerance
        position = jnp.where(converged, root.position, root.position - step)
        return Root(position, converged, log_jacobian), steps + 1

    first = Root(start, converged=jnp.asarray(False), log_jacobian=jnp.zeros(()))
    root, _ = lax.while_loop(unfinished, improve, (first, jnp.zeros(())))
    return noise_at(root.position), root

"""Prepare Newton's method, by which a nonlinear model meets its points, and try it."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.errors import ScenarioError, listing
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.noise import (
    Noise,
    draw_noise,
    noise_shapes,
    split,
    total_size,
)
from bridgejax.scenarios.bridges.nonlinear import Root, solve_points
from bridgejax.scenarios.bridges.paths import path_of
from bridgejax.scenarios.problem import NewtonBasis, Problem, host_array

#: Where a row is flat at zero noise, its slope is averaged over so many random points,
_PROBES = 64
#: which have this standard deviation.
_PROBE_SD = 3.0
#: The standard deviations of the starts of a trial: zero, as in sampling, and far out.
_START_SDS = (0.0, 4.0)
#: Roots that are further apart than this, in standard deviations, are different.
_SAME_ROOT = 1e-4
#: A message names at most so many points.
_MOST_NAMED = 4


def linearise(filtered: Filtered, problem: Problem) -> tuple[Array, Array]:
    """The tangent of the rows at zero noise. Traceable.

    Args:
        filtered: one parameter draw.
        problem: one that has every row as a point.

    Returns:
        The rows at zero noise, (rows,), and their slopes, (rows, noise). A row that is
        flat there gets its average slope at random points.
    """
    shapes = noise_shapes(filtered, problem, problem.span)
    size = total_size(shapes)

    def rows(flat_noise: Array) -> Array:
        noise = Noise(*split(flat_noise, shapes))
        outputs = path_of(filtered, problem, noise)
        return problem.measure(outputs) + problem.sd * noise.news

    zero = jnp.zeros(size)
    probes = _PROBE_SD * jax.random.normal(jax.random.key(0), (_PROBES, size))
    average_slope = jax.vmap(jax.jacrev(rows))(probes).mean(axis=0)
    slope = jax.jacrev(rows)(zero)
    at_zero = rows(zero)
    has_slope = jnp.abs(slope).max(axis=1, keepdims=True) > 0
    return at_zero, jnp.where(has_slope, slope, average_slope)


class Tangent(NamedTuple):
    """The slopes of a nonlinear model's points.

    Attributes:
        on_model: (points, model's noise) in the last state and the shocks.
        on_news: (points, points) in the noise of the `observed` conditions.
        sizes: (points,) the usual size of each.
    """

    on_model: np.ndarray
    on_news: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(
        cls, loading: np.ndarray, sizes: np.ndarray, points: Sequence[int]
    ) -> "Tangent":
        """Cut the `points` out of the (rows, noise) slopes that `linearise` gave."""
        chex.assert_rank(loading, 2)
        on_model, on_news = np.split(loading[list(points)], [-len(loading)], axis=1)
        return cls(on_model, on_news[:, list(points)], sizes[list(points)])

    def basis(self) -> NewtonBasis:
        """Move the noise in the directions that change the points fastest."""
        return self._basis_along(self.on_model)

    def basis_through_news(self, noisy: np.ndarray) -> NewtonBasis:
        """Like `basis`, but the points that are `noisy` move only their own noise."""
        return self._basis_along(np.where(noisy[:, None], 0.0, self.on_model))

    def _basis_along(self, model_directions: np.ndarray) -> NewtonBasis:
        slope = np.hstack([self.on_model, self.on_news])
        directions = np.hstack([model_directions, self.on_news])
        orthonormal = np.linalg.qr(directions.T).Q
        relative_slope = slope @ orthonormal / self.sizes[:, None]
        inverse_slope = np.linalg.inv(relative_slope) / self.sizes
        return NewtonBasis(
            host_array(orthonormal.T), host_array(inverse_slope), host_array(self.sizes)
        )


def try_newton(
    noise_key: Array, start_key: Array, filtered: Filtered, problem: Problem
) -> Root:
    """Run Newton's method on the same noise from two starts. Traceable.

    Args:
        noise_key: draws the noise that stays fixed.
        start_key: draws the second start; the first is zero.
        filtered: one parameter draw.
        problem: one with a `basis`.

    Returns:
        The outcomes, along a leading axis of length two.
    """
    noise = draw_noise(noise_key, filtered, problem, problem.span)
    start_sds = jnp.array([[sd] for sd in _START_SDS])
    starts = start_sds * jax.random.normal(start_key, (1, problem.points))
    shift = jnp.zeros_like(noise.shocks)
    scale = jnp.ones_like(noise.shocks)

    def solve(start: Array) -> Root:
        _, root = solve_points(filtered, problem, noise, shift, scale, start)
        return root

    return jax.vmap(solve)(starts)


def check_roots(roots: Root, labels: Sequence[str]) -> None:
    """Refuse points unless every trial met them in exactly one way.

    Args:
        roots: results of `try_newton` in NumPy, with leading axes (trials, starts).
        labels: of the points, for the message.

    Raises:
        ScenarioError: saying what went wrong.
    """
    chex.assert_shape(roots.position, (None, len(_START_SDS), len(labels)))
    flat = roots.converged & ~np.isfinite(roots.log_jacobian)
    both_converged = roots.converged.all(axis=1)
    distance = np.ptp(roots.position, axis=1).max(axis=1)
    converged_from_zero = roots.converged[:, 0]
    if flat.any():
        reason = (
            "the model is flat there, so that the value has a probability of its own"
        )
    elif (distance[both_converged] > _SAME_ROOT).any():
        reason = "several values of the shocks meet it"
    elif not converged_from_zero.all():
        reason = "no value of the shocks was found that meets it"
    else:
        return
    raise ScenarioError(
        f"This nonlinear model cannot meet {listing(labels, _MOST_NAMED)} exactly: "
        f"{reason}. Use between instead."
    )

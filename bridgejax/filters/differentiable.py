"""Models whose equations have derivatives. Newton's method finds a date's point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.linalg import epsilon, square_root, symmetric
from bridgejax.filters.dynamics import (
    Conditioned,
    Dynamics,
    LinearDate,
    Observation,
    Quadratic,
    condition,
)
from bridgejax.statespace.system import Gaussian

#: A function of (point, particles), whose result has the particles last too.
OfPoints = Callable[[Array], Array]

_MOST_STEPS = 20
#: A guide is near enough once a step is shorter than so many standard deviations.
_NEAR_ENOUGH = 0.1
#: A guide's search starts from shocks of this size: at zero a power has no slope.
_NUDGE = 0.1
#: The shares of a step towards a density's mode, of which the best is taken.
_SHARES = (1.0, 0.5, 0.2, 0.05, 0.01)


class _Iterate(NamedTuple):
    """One of Newton's steps, with its squared length in standard deviations."""

    law: Conditioned
    curvature: Array | None
    length: Array
    steps: Array


def _value_and_slopes(function: OfPoints, point: Array) -> tuple[Array, Array]:
    value, change = jax.linearize(lambda one: function(one[:, None])[:, 0], point)
    return value, jax.vmap(change, 1, 1)(jnp.eye(len(point)))


def pointwise(function: Callable[[Array], Array]) -> OfPoints:
    """From a function of one point."""
    return jax.vmap(function, -1, -1)


class Differentiable(Dynamics):
    """A model whose observables have normal measurement errors, or none.

    Args:
        start, shock_count: as in `Dynamics`.
        motion: gives the new state.
        means: gives those of the observables.
        named: gives the named states.
        errors: their covariance.
    """

    def __init__(
        self,
        start: Gaussian,
        shock_count: int,
        motion: OfPoints,
        means: OfPoints,
        named: OfPoints,
        errors: Array | None,
    ) -> None:
        self.start = start
        self.shock_count = shock_count
        self.motion = motion
        self.means = means
        self.named = named
        self.errors = errors

    @property
    def _is_exact(self) -> bool:
        """Whether the shocks are to give the data exactly, and not only to guide."""
        return self.errors is None

    def _newton_step(
        self, prior: Gaussian, data: Observation, last: Conditioned
    ) -> tuple[Conditioned, Array | None]:
        """The law and the curvature, if the model were linear around the last mean."""
        means, slopes = _value_and_slopes(self.means, last.mean)
        misses = data.values - means - slopes @ (prior.mean - last.mean)
        law = condition(prior, slopes, data._replace(values=misses), self.errors)
        return law, None if self.errors is None else data.curvature(slopes, self.errors)

    def update(
        self, prior: Gaussian, data: Observation, memory: None, wanted: Array
    ) -> tuple[LinearDate, None]:
        tolerance = epsilon(prior.mean) ** 0.8 if self._is_exact else _NEAR_ENOUGH**2

        def step(last: _Iterate) -> _Iterate:
            law, curvature = self._newton_step(prior, data, last.law)
            length = (law.mean - last.law.mean) @ (law.score - last.law.score)
            return _Iterate(law, curvature, length, last.steps + 1)

        def unfinished(last: _Iterate) -> Array:
            return wanted & (last.length > tolerance) & (last.steps < _MOST_STEPS)

        nothing = jnp.zeros_like(prior.mean)
        unmoved = Conditioned(prior.mean, nothing, nothing, nothing, jnp.zeros(()))
        shapes = jax.eval_shape(self._newton_step, prior, data, unmoved)
        law, curvature = jax.tree.map(jnp.zeros_like, shapes)
        far = jnp.full((), jnp.inf, prior.mean.dtype)
        nudge = nothing.at[len(self.start.mean) :].set(
            0.0 if self._is_exact else _NUDGE
        )
        law = law._replace(mean=prior.mean + nudge, score=nudge)
        first = _Iterate(law, curvature, far, jnp.int32(0))
        last = lax.while_loop(unfinished, step, first)
        state, motion = _value_and_slopes(self.motion, last.law.mean)
        found = last.length <= tolerance
        law, fit = last.law, None
        if last.curvature is not None:  # with one piece, the height does not matter
            fit = Quadratic(law.mean, jnp.zeros(()), law.score, last.curvature)
        return LinearDate(law, state, motion, fit, found), None

    def advance(
        self, points: Array, data: Observation, regime: Any, wanted: Array
    ) -> tuple[Array, Array]:
        assert self.errors is not None
        log_densities = data.log_density(self.means(points), self.errors)
        return self.motion(points), log_densities

    def outputs(self, points: Array, regime: Any) -> Array:
        return jnp.vstack([self.means(points), self.named(points)])

    def linear_outputs(self, point: Array, regime: Any) -> tuple[Array, Array]:
        return _value_and_slopes(lambda points: self.outputs(points, regime), point)


class WithDensity(Differentiable):
    """A model whose observables have any density. Its updates are Laplace's.

    Args:
        start, shock_count, motion, means, named: as in `Differentiable`.
        log_density: that of an `Observation`, given one point.
    """

    def __init__(
        self,
        start: Gaussian,
        shock_count: int,
        motion: OfPoints,
        means: OfPoints,
        named: OfPoints,
        log_density: Callable[[Array, Observation], Array],
    ) -> None:
        super().__init__(start, shock_count, motion, means, named, None)
        self.log_density = log_density

    @property
    def _is_exact(self) -> bool:
        return False

    def _newton_step(
        self, prior: Gaussian, data: Observation, last: Conditioned
    ) -> tuple[Conditioned, Array]:
        def log_density(point: Array) -> Array:
            return self.log_density(point, data)

        gradient, hessian = _value_and_slopes(
            pointwise(jax.grad(log_density)), last.mean
        )
        rows = square_root(-symmetric(hessian)).T  # it drops what is not concave
        tilted = prior._replace(mean=prior.mean + prior.dense_cov @ gradient)
        misses = Observation(rows @ (last.mean - tilted.mean), jnp.ones(len(rows)))
        law = condition(tilted, rows, misses, jnp.eye(len(rows)))

        shares = jnp.array(_SHARES)[None]
        means = last.mean[:, None] + shares * (law.mean - last.mean)[:, None]
        change = law.score + gradient - last.score
        scores = last.score[:, None] + shares * change[:, None]
        distances = ((means - prior.mean[:, None]) * scores).sum(axis=0)
        heights = pointwise(log_density)(means) - distances / 2
        best = jnp.argmax(jnp.where(jnp.isnan(heights), -jnp.inf, heights))
        return law._replace(mean=means[:, best], score=scores[:, best]), rows.T @ rows

    def advance(
        self, points: Array, data: Observation, regime: Any, wanted: Array
    ) -> tuple[Array, Array]:
        log_densities = pointwise(lambda point: self.log_density(point, data))(points)
        return self.motion(points), log_densities

"""All that is random in a forecast given the parameters, as one standard normal vector.

The bridges call this vector z.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.problem import Problem

Shape = tuple[int, ...]


class NoiseShapes(NamedTuple):
    """The shape of each part of `Noise`."""

    state: Shape
    shocks: Shape
    errors: Shape
    news: Shape


class Noise(NamedTuple):
    """The parts of z. A part that the model lacks has no entries.

    Attributes:
        state: (states,) behind the uncertainty of the last state.
        shocks: (dates, shocks) the future shocks.
        errors: (dates, observables) behind the future measurement errors.
        news: (points,) behind the errors of `observed` conditions.
    """

    state: Array
    shocks: Array
    errors: Array
    news: Array

    @classmethod
    def from_flat(cls, vector: Array, shapes: NoiseShapes) -> "Noise":
        """The inverse of `flat`."""
        return cls(*split(vector, shapes))

    def flat(self) -> Array:
        """The parts as one vector."""
        return jnp.concatenate([part.ravel() for part in self])

    def followed_by(self, later: "Noise") -> "Noise":
        """This noise, continued with the shocks and measurement errors of `later`."""
        return self._replace(
            shocks=jnp.concatenate([self.shocks, later.shocks]),
            errors=jnp.concatenate([self.errors, later.errors]),
        )


def noise_shapes(filtered: Filtered, problem: Problem, dates: int) -> NoiseShapes:
    """The shapes of `Noise`.

    Args:
        filtered: of one parameter draw, or of many along a leading axis.
        problem: the scenario.
        dates: the number of future dates to cover.
    """
    model = problem.model
    system = filtered.system
    state_is_known = filtered.state.cov is None
    has_errors = system is not None and system.obs_cov is not None
    return NoiseShapes(
        state=(0 if state_is_known else filtered.state.mean.shape[-1],),
        shocks=(dates, len(model.shocks)),
        errors=(dates, len(model.observables) if has_errors else 0),
        news=(problem.points,),
    )


def total_size(shapes: Sequence[Shape]) -> int:
    """The number of entries in arrays of these shapes."""
    return sum(math.prod(shape) for shape in shapes)


def split(vector: Array, shapes: Sequence[Shape]) -> list[Array]:
    """Cut the start of a vector into arrays of the given shapes."""
    chex.assert_rank(vector, 1)
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    *parts, _ = jnp.split(vector, ends)
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def draw_noise(key: Array, filtered: Filtered, problem: Problem, dates: int) -> Noise:
    """Standard normal noise over `dates` future dates."""
    shapes = noise_shapes(filtered, problem, dates)
    vector = jax.random.normal(key, (total_size(shapes),))
    return Noise.from_flat(vector, shapes)


def zero_noise(filtered: Filtered, problem: Problem) -> Noise:
    """Noise of zeros, up to the date of the last condition."""
    shapes = noise_shapes(filtered, problem, problem.span)
    return Noise(*map(jnp.zeros, shapes))


def draw_tail(
    noise_key: Array, law_key: Array, filtered: Filtered, problem: Problem
) -> Noise:
    """Noise for the dates after the last condition, which nothing restricts.

    Args:
        noise_key: for the standard normal noise.
        law_key: for the shocks, if the scenario gives them a law of their own.
        filtered: what one parameter draw makes of the data.
        problem: the scenario.
    """
    dates = problem.horizon - problem.span
    tail = draw_noise(noise_key, filtered, problem, dates)
    if problem.shock_law is None:
        return tail
    return tail._replace(shocks=problem.shock_law.sample(law_key, dates))

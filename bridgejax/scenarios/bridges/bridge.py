"""What every bridge offers, and the noise that it moves.

That noise is one standard normal vector z. It holds the law's flat `Noise`, followed by
one entry for each point: the error with which that point is `observed`.
"""

import abc
import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.paths.law import Noise, PathLaw, Shape, total_size
from bridgejax.scenarios.problem import Problem


class Draw(NamedTuple):
    """One path and its diagnostics.

    Attributes:
        outputs: (horizon, outputs) the path.
        miss: (points,) the distance of the path from the value of each.
        log_probability: of the scenario given the parameters; unbiased in levels.
        tries: the effective number of tries behind the intervals' values. It is
            infinite if they needed no search, and zero if none were found.
        noise: that behind the path, if the law `is_replanned`.
    """

    outputs: Array
    miss: Array
    log_probability: Array
    tries: Array
    noise: Noise | None = None


@dataclasses.dataclass(frozen=True)
class Bridge(abc.ABC):
    """A way to meet a problem's conditions. A subclass is a pytree.

    A *particle* is a standard normal vector that stands for whatever the bridge cannot
    integrate out. The methods are traceable, and take the law of one parameter draw.
    """

    problem: Problem

    @abc.abstractmethod
    def particle_shapes(self, law: PathLaw) -> list[Shape]:
        """Those of a particle's parts. The law may be that of many draws."""

    @abc.abstractmethod
    def weigh(self, law: PathLaw, particle: Array) -> tuple[Array, Array]:
        """The tilt and the violation of a particle, as `smc.Particles` defines them."""

    @abc.abstractmethod
    def draw(self, key: Array, law: PathLaw, particle: Array | None = None) -> Draw:
        """A path up to the horizon: that of a particle, or else a new one."""

    def weighs_particles(self, law: PathLaw) -> bool:
        """Whether the weight depends on the particle, and not on the law alone."""
        return True

    def padded(self) -> tuple[Self, float]:
        """An equivalent bridge of rounder sizes, and what that adds to a log weight."""
        return self, 0.0


def z_size(law: PathLaw, problem: Problem, dates: int) -> int:
    """The length of z over so many dates, once any latent path is given."""
    return total_size(law.reference.noise_shapes(dates)) + problem.points


def parts_of(z: Array, law: PathLaw, dates: int) -> tuple[Noise, Array]:
    """The law's noise, and the errors of the points."""
    size = total_size(law.noise_shapes(dates))
    return law.noise_from(z, dates), z[size:]


def draw_z(
    key: Array, law: PathLaw, problem: Problem, dates: int
) -> tuple[Noise, Array]:
    """The `parts_of` a new z."""
    z = jax.random.normal(key, (z_size(law, problem, dates),))
    return parts_of(z, law, dates)


def joined(noise: Noise, point_errors: Array) -> Array:
    """Undo `parts_of`."""
    return jnp.concatenate([noise.flat(), point_errors])


def draw_tail(
    noise_key: Array, law_key: Array, law: PathLaw, problem: Problem
) -> Noise:
    """Noise for the dates after the last condition, which nothing restricts."""
    dates = problem.horizon - problem.span
    tail, _ = draw_z(noise_key, law, problem, dates)
    if problem.shock_law is None:
        return tail
    return tail._replace(shocks=problem.shock_law.sample(law_key, dates))

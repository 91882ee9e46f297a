"""blackjax's MALA and HMC as kernels, preconditioned by the cloud's covariance."""

import dataclasses
import functools
import importlib
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.linalg import whitener
from bridgejax.backend.loops import repeat
from bridgejax.backend.parallel import map_particles
from bridgejax.smc.covariance import cloud_moments, regularised
from bridgejax.smc.particles import (
    Evaluate,
    Mixing,
    Moved,
    Particles,
    log_density,
    measure_mixing,
    select,
)

LEAPFROG_STEPS = 4
_TARGET_ACCEPTANCE = 0.6
#: Each step's size is the tuned one times a uniform draw between these.
_LEAST_JITTER = 0.4
_MOST_JITTER = 1.2


@functools.cache
def _blackjax() -> ModuleType:
    """The module, imported on first use.

    Importing it starts JAX's backend, after which users could no longer call
    `jax.distributed.initialize`.
    """
    # Its constants must be real arrays even if the first use is inside a trace.
    with jax.ensure_compile_time_eval():
        return importlib.import_module("blackjax")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Method:
    """The kernel's name, in a form that can be an argument of a compiled function."""

    name: str


def _move(
    particle: tuple[Array, Array],
    method: _Method,
    target: Callable[[Array], Particles],
    key: Array,
    phi: Array,
    root: Array,
    step_size: Array,
) -> tuple[Array, Array]:
    """One particle's step, where the cloud is round, and whether it was accepted."""
    index, start = particle
    jitter_key, step_key = jax.random.split(jax.random.fold_in(key, index))
    jitter = jax.random.uniform(jitter_key, minval=_LEAST_JITTER, maxval=_MOST_JITTER)
    step_size = step_size * jitter

    def density(shift: Array) -> Array:
        return log_density(target(start + root @ shift), phi)

    no_shift = jnp.zeros_like(start)
    if method.name == "mala":
        mala = _blackjax().mcmc.mala
        state = mala.init(no_shift, density)
        state, info = mala.build_kernel()(step_key, state, density, step_size**2 / 2)
    else:
        hmc = _blackjax().mcmc.hmc
        state = hmc.init(no_shift, density)
        inverse_mass = no_shift + 1
        state, info = hmc.build_kernel()(
            step_key, state, density, step_size, inverse_mass, LEAPFROG_STEPS
        )
    return start + root @ state.position, info.is_accepted


@compiled
def _root(cov: Array) -> Array:
    """A factor R with R R' equal to the regularised covariance."""
    cov = regularised(cov)
    whiten, _ = whitener(cov)
    return cov @ whiten.T


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GradientKernel:
    """A `Kernel`, named "mala" or "hmc", whose tuning is its step size.

    `target` is a pytree that maps one position to its particle, differentiably.
    """

    evaluate: Evaluate
    target: Callable[[Array], Particles]
    name: str = dataclasses.field(metadata={"static": True})

    def init(self, particles: Particles) -> Array:
        """The first step size."""
        size = particles.position.shape[1]
        return jnp.asarray(np.array(size**-0.25))

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Array,
        moves: int,
    ) -> tuple[Particles, Array, Mixing]:
        """Move, steering the step size towards the target rate of acceptance."""
        _, cov = cloud_moments(particles.position, log_weights)
        root = _root(cov)
        index = np.arange(len(log_weights))

        def move(number: int, so_far: Moved[Array]) -> Moved[Array]:
            cloud, step_size, acceptances = so_far
            positions, accepted = map_particles(
                _move,
                (index, cloud.position),
                _Method(self.name),
                self.target,
                jax.random.fold_in(key, number),
                phi,
                root,
                step_size,
            )
            acceptance = jnp.mean(accepted, dtype=step_size.dtype)
            step_size = step_size * jnp.exp(acceptance - _TARGET_ACCEPTANCE)
            cloud = cloud._replace(position=positions)
            return Moved(cloud, step_size, acceptances + accepted)

        last, tuning, acceptances = repeat(moves, move, Moved.first(particles, tuning))
        # blackjax keeps only the sum of the density's terms, and the next temperature
        # needs them apart.
        moved = jnp.asarray(acceptances) > 0
        after = select(moved, self.evaluate(last.position), particles)
        mixing = measure_mixing(particles, after, log_weights, acceptances / moves)
        return after, tuning, mixing

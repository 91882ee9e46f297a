"""blackjax's MALA and HMC as mutation kernels, preconditioned by the cloud's covariance."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import whitener
from bridgejax.backend.parallel import compiled, map_particles
from bridgejax.smc.kernels import Evaluate, cloud_moments, measure_mixing
from bridgejax.smc.lazy import blackjax
from bridgejax.smc.mixture import regularised
from bridgejax.smc.particles import Mixing, Particles, log_density, select

LEAPFROG_STEPS = 4


def _move(
    item: tuple[Array, Array],
    kernel: "_Static",
    target: Any,
    key: Array,
    phi: Array,
    root: Array,
    size: Array,
) -> Any:
    """One step from `start`, in coordinates in which the cloud is round."""
    index, start = item
    size_key, key = jax.random.split(jax.random.fold_in(key, index))
    size *= jax.random.uniform(size_key, minval=0.4, maxval=1.2)

    def density(shift: Array) -> Array:
        return log_density(target(start + root @ shift), phi)

    zero = jnp.zeros_like(start)
    if kernel.name == "mala":
        state, info = blackjax().mcmc.mala.build_kernel()(
            key, blackjax().mcmc.mala.init(zero, density), density, size**2 / 2
        )
    else:
        state, info = blackjax().mcmc.hmc.build_kernel()(
            key,
            blackjax().mcmc.hmc.init(zero, density),
            density,
            size,
            zero + 1,
            LEAPFROG_STEPS,
        )
    return start + root @ state.position, info.is_accepted


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    name: str


@compiled
def _root(cov: Array) -> Array:
    return regularised(cov) @ whitener(regularised(cov))[0].T


@dataclasses.dataclass(frozen=True)
class GradientKernel:
    """`name` is "mala" or "hmc". `target` is a pytree that maps one position to its particle, differentiably."""

    evaluate: Evaluate
    target: Callable[[Array], Particles]
    name: str

    def init(self, particles: Particles) -> Array:
        """The first step size."""
        return jnp.asarray(np.array(particles.position.shape[1] ** -0.25))

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Any,
        moves: int,
    ) -> tuple[Particles, Any, Mixing]:
        """Move, steering the step size towards an acceptance rate of 0.6."""
        root = _root(cloud_moments(particles.position, log_weights)[1])
        positions, share, index = particles.position, 0.0, np.arange(len(log_weights))
        for move in range(moves):
            shared = (
                _Static(self.name),
                self.target,
                jax.random.fold_in(key, move),
                phi,
                root,
                tuning,
            )
            positions, accepted = map_particles(_move, (index, positions), *shared)
            tuning, share = (
                tuning * jnp.exp(jnp.mean(accepted, dtype=tuning.dtype) - 0.6),
                share + accepted / moves,
            )
        # blackjax keeps only the sum of the density's terms; the next temperature needs them apart.
        moved = select(jnp.asarray(share) > 0, self.evaluate(positions), particles)
        return moved, tuning, measure_mixing(particles, moved, log_weights, share)

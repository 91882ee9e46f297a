"""The cloud of particles, the bridge distributions, and the Metropolis-Hastings decision."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.backend.parallel import compiled
from bridgejax.smc.lazy import blackjax


class Particles(NamedTuple):
    """Positions with the terms of their density, so that nothing is evaluated twice.

    At temperature phi the log density is `base + phi tilt - violation phi / (1 - phi)`. A violation is a
    distance from a set: it is penalised ever more, and excluded at phi = 1.
    """

    position: Any
    base: Any
    tilt: Any
    violation: Any
    cache: Any = None


class Mixing(NamedTuple):
    """What a round of moves achieved."""

    acceptance: Array
    moved: Array  # for each particle
    memory: Array  # how much of the cloud's last position remains, from zero to one


class Kernel(Protocol):
    """Moves that leave a bridge distribution invariant."""

    def init(self, particles: Particles) -> Any:
        """The first tuning state."""

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Any,
        moves: int,
    ) -> tuple[Particles, Any, Mixing]:
        """Move every particle `moves` times, and retune."""


def log_potential(tilt: Array, violation: Array, start: Any, phi: Any) -> Array:
    """The log density at `phi` less that at `start`; -inf, never NaN, for an impossible particle."""
    steepness = jnp.where(phi < 1, phi / (1 - phi) - start / (1 - start), jnp.inf)
    value = (phi - start) * tilt - jnp.where(violation > 0, steepness * violation, 0.0)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def log_density(particles: Particles, phi: Any) -> Array:
    """The unnormalised log density of the bridge distribution at `phi`."""
    value = particles.base + log_potential(
        particles.tilt, particles.violation, jnp.zeros(()), phi
    )
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


@compiled
def metropolis(
    key: Array, current: Particles, proposed: Particles, phi: Any, log_correction: Any
) -> tuple[Particles, Array]:
    """Accept or reject proposals. `log_correction` is log q(current | proposed) - log q(proposed | current)."""

    def decide(key: Array, now: Array, then: Array, correction: Array) -> Array:
        # A position is its log density and the log density of proposing it.
        _, info = blackjax().mcmc.random_walk.build_rmh()(
            key,
            blackjax().mcmc.random_walk.RWState((now, correction), now),
            lambda position: position[0],
            lambda key, position: (then, jnp.zeros(())),
            lambda origin, destination: destination.position[1],
        )
        return info.is_accepted

    now, then = log_density(current, phi), log_density(proposed, phi)
    accepted = jax.vmap(decide)(
        jax.random.split(key, len(now)),
        now,
        then,
        jnp.broadcast_to(log_correction, now.shape),
    )
    return select(accepted, proposed, current), accepted


def select(condition: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` along the leading axis of two trees."""
    return jax.tree.map(
        lambda a, b: jnp.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b),
        chosen,
        other,
    )


def compare(before: Array, after: Array, log_weights: Array) -> tuple[Array, Array]:
    """For each column: its correlation before and after some moves, and how far its mean or log sd has shifted.

    The mean is measured in sds. Both results are zero for a constant column.
    """
    weights = jax.nn.softmax(log_weights)
    both = jnp.where(weights[None, :, None] > 0, jnp.stack([before, after]), 0.0)
    means = weights @ both
    both = both - means[:, None]
    sds, sizes = jnp.sqrt(weights @ both**2), weights @ jnp.abs(both)
    varies = sds.min(axis=0) > 100 * jnp.finfo(sds.dtype).eps * jnp.abs(means[0])
    drift = jnp.maximum(
        jnp.abs(means[1] - means[0]) / sds.max(axis=0),
        jnp.abs(jnp.log(sizes[1] / sizes[0])),
    )
    return jnp.where(
        varies, weights @ (both[0] * both[1]) / sds.prod(axis=0), 0.0
    ), jnp.where(varies, drift, 0.0)

"""The particles, their density at a temperature, and the Metropolis-Hastings rule."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.smc.lazy import blackjax

_Tree = TypeVar("_Tree")


class Particles(NamedTuple):
    """Positions with the terms of their density, so that nothing is evaluated twice.

    At temperature phi the log density is `base + phi tilt - violation phi / (1 - phi)`.
    The leaves are JAX or NumPy arrays whose first axis runs over the particles. A field
    that a routine does not read may be None.

    Attributes:
        position: what the kernel moves. It is (particles, size) for the kernels of this
            package, but may be any tree.
        base: (particles,), the log density at temperature zero.
        tilt: (particles,), what is added to that by temperature one.
        violation: (particles,), a distance from the set that is allowed at
            temperature one.
        cache: any tree that should travel with the particles.
    """

    position: Any
    base: Any
    tilt: Any
    violation: Any
    cache: Any = None


#: From (particles, size) positions to the particles at them.
Evaluate = Callable[[Array], Particles]


class Mixing(NamedTuple):
    """What a round of moves achieved.

    Attributes:
        acceptance: the share of the proposals that were accepted.
        moved: (particles,), whether each accepted any.
        memory: how much of the cloud's last position remains, from zero to one.
    """

    acceptance: Array
    moved: Array
    memory: Array


class Kernel(Protocol):
    """Moves that leave a bridge distribution invariant.

    Its tuning is a tree of its own choice. Checkpoints save the leaves, in order.
    """

    def init(self, particles: Particles) -> Any:
        """The first tuning."""

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Any,
        moves: int,
    ) -> tuple[Particles, Any, Mixing]:
        """Move every particle, and retune.

        Args:
            key: a random key.
            particles: the cloud.
            log_weights: (particles,), its weights, not necessarily normalised.
            phi: the temperature.
            tuning: from `init` or from the last call.
            moves: the number of moves that each particle tries.

        Returns:
            The moved particles, the next tuning, and what the moves achieved.
        """


def log_potential(tilt: Array, violation: Array, start: Array, phi: Array) -> Array:
    """The log density at temperature `phi` less that at temperature `start`.

    Returns:
        An array like `tilt`. It is -inf, never NaN, for an impossible particle.
    """
    steepness = jnp.where(phi < 1, phi / (1 - phi) - start / (1 - start), jnp.inf)
    tilted = (phi - start) * tilt
    penalty = jnp.where(violation > 0, steepness * violation, 0.0)
    value = tilted - penalty
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def log_density(particles: Particles, phi: Array) -> Array:
    """Each particle's unnormalised log density at temperature `phi`: finite or -inf."""
    potential = log_potential(particles.tilt, particles.violation, jnp.zeros(()), phi)
    value = particles.base + potential
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


class _Point(NamedTuple):
    """All that the decision needs of a position, and so what blackjax gets for one.

    Attributes:
        log_density: the target's.
        log_proposal: the log density of proposing this point from the other, up to a
            constant that the two share.
    """

    log_density: Array
    log_proposal: Array


def _accepts(key: Array, current: Array, proposed: Array, correction: Array) -> Array:
    """blackjax's decision for one particle, from the two log densities."""
    random_walk = blackjax().mcmc.random_walk
    _, info = random_walk.build_rmh()(
        key,
        random_walk.RWState(_Point(current, correction), current),
        lambda point: point.log_density,
        lambda key, point: _Point(proposed, jnp.zeros(())),
        lambda source, destination: destination.position.log_proposal,
    )
    return info.is_accepted


@compiled
def metropolis(
    key: Array,
    current: Particles,
    proposed: Particles,
    phi: Array,
    log_correction: Array | float,
) -> tuple[Particles, Array]:
    """Accept or reject a proposal for each particle.

    Args:
        key: a random key.
        current, proposed: trees of the same structure.
        phi: the temperature.
        log_correction: log q(current | proposed) - log q(proposed | current), as
            (particles,) or one number for all.

    Returns:
        The particles after the decision, and (particles,) whether each accepted.
    """
    at_current = log_density(current, phi)
    at_proposed = log_density(proposed, phi)
    count = len(at_current)
    chex.assert_shape([at_current, at_proposed], (count,))
    keys = jax.random.split(key, count)
    corrections = jnp.broadcast_to(log_correction, (count,))
    accepted = jax.vmap(_accepts)(keys, at_current, at_proposed, corrections)
    return select(accepted, proposed, current), accepted


def select(condition: Array, chosen: _Tree, other: _Tree) -> _Tree:
    """`jnp.where` along the leading axis of two trees."""

    def select_leaf(if_true: Array, if_false: Array) -> Array:
        trailing = [1] * (if_true.ndim - 1)
        return jnp.where(condition.reshape(-1, *trailing), if_true, if_false)

    return jax.tree.map(select_leaf, chosen, other)

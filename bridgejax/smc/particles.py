"""The particles, the Metropolis-Hastings rule, and measures of what moves achieve."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import chex
import jax
import numpy as np
from jax import Array

from bridgejax.backend.arrays import bookkeeping, softmax, uniform, xp
from bridgejax.backend.compilation import compiled

_Tree = TypeVar("_Tree")


#: A drift of up to this over the square root of the particles may be chance.
_CHANCE_DRIFT = 6
#: Each further unit of drift counts as so much memory, up to a limit.
_MEMORY_PER_DRIFT = 6
_MOST_DRIFT_MEMORY = 0.8
#: A column is constant if its sd is below so many roundings of its mean.
_ROUNDINGS = 100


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
        seeds: (particles, seeds) integers, if the densities are random estimates. They
            are part of the particle, and their own law is uniform.
    """

    position: Any
    base: Any
    tilt: Any
    violation: Any
    cache: Any = None
    seeds: Any = None


#: From (particles, size) positions, and any seeds, to the particles at them.
Evaluate = Callable[..., Particles]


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


class Moved(NamedTuple, Generic[_Tree]):
    """What one move hands to the next, with each particle's count of acceptances."""

    particles: Particles
    tuning: _Tree
    acceptances: Array | np.ndarray

    @staticmethod
    def first(particles: Particles, tuning: _Tree) -> "Moved[_Tree]":
        """Before any move."""
        tilt = particles.tilt
        return Moved(particles, tuning, np.zeros(len(tilt), tilt.dtype))


class Kernel(Protocol):
    """Moves that leave a tempered distribution invariant.

    Its tuning is a tree of its own choice. Checkpoints save the leaves, in order.
    A kernel that is a pytree of arrays must take a traced number of moves: see
    `backend.loops`.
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
        """Move each particle `moves` times, and retune. Weights may be unnormalised."""


def log_potential(tilt: Array, violation: Array, start: Array, phi: Array) -> Array:
    """The log density at temperature `phi` less that at `start`; never NaN."""
    steepness = xp.where(phi < 1, phi / (1 - phi) - start / (1 - start), xp.inf)
    tilted = (phi - start) * tilt
    penalty = xp.where(violation > 0, steepness * violation, 0.0)
    value = tilted - penalty
    return xp.where(xp.isnan(value), -xp.inf, value)


def log_density(particles: Particles, phi: Array) -> Array:
    """Each particle's unnormalised log density at temperature `phi`: finite or -inf."""
    potential = log_potential(
        particles.tilt, particles.violation, xp.zeros_like(phi), phi
    )
    value = particles.base + potential
    return xp.where(xp.isfinite(value), value, -xp.inf)


@bookkeeping
def metropolis(
    key: Array,
    current: Particles,
    proposed: Particles,
    phi: Array,
    log_correction: Array | float,
) -> tuple[Particles, Array]:
    """Accept or reject each particle's proposal, and say which were accepted.

    `log_correction` is log q(current | proposed) - log q(proposed | current).
    """
    at_current = log_density(current, phi)
    at_proposed = log_density(proposed, phi)
    count = len(at_current)
    chex.assert_shape([at_current, at_proposed], (count,))
    log_ratio = at_proposed - at_current + log_correction  # NaN is a rejection
    accepted = uniform(key, count) < xp.exp(log_ratio)
    return select(accepted, proposed, current), accepted


def evaluate_proposals(
    key: Array,
    evaluate: Evaluate,
    current: Particles,
    positions: Array,
    lengths: Array | float,
) -> Particles:
    """The particles at proposed positions, with any seeds partly redrawn.

    If a density is an unbiased estimate, `metropolis` on the position and the seeds
    leaves the exact law of the position invariant (Andrieu and Roberts 2009). Seeds
    that are kept make the two estimates err alike, so that more proposals are accepted
    (Deligiannidis et al. 2018). A step of length one keeps none of them.
    """
    if current.seeds is None:
        return evaluate(positions)
    return evaluate(positions, _redrawn(key, current.seeds, lengths))


@compiled
def _redrawn(key: Array, seeds: Array, lengths: Array | float) -> Array:
    choice_key, seed_key = jax.random.split(key)
    correlation = xp.sqrt(1 - xp.reshape(lengths, (-1, 1)) ** 2)
    kept = jax.random.uniform(choice_key, seeds.shape) < correlation
    return xp.where(kept, seeds, jax.random.bits(seed_key, seeds.shape, seeds.dtype))


def select(condition: Array, chosen: _Tree, other: _Tree) -> _Tree:
    """`xp.where` along the leading axis of two trees."""

    def select_leaf(if_true: Array, if_false: Array) -> Array:
        trailing = [1] * (if_true.ndim - 1)
        return xp.where(condition.reshape(-1, *trailing), if_true, if_false)

    return jax.tree.map(select_leaf, chosen, other)


def resample(weights: Array | np.ndarray, chance: Array | float, count: int) -> Array:
    """`count` ascending indices, by systematic resampling with one uniform number."""
    bounds = xp.cumsum(weights)
    points = (chance + xp.arange(count)) / count * bounds[-1]
    index = xp.minimum(xp.searchsorted(bounds, points, side="right"), len(weights) - 1)
    # Rounding at the far end can pick a particle that has no weight.
    return xp.where(weights[index] > 0, index, xp.argmax(weights))


def _compare(before: Array, after: Array, log_weights: Array) -> tuple[Array, Array]:
    """Compare (particles, columns) statistics before and after some moves.

    Returns:
        Each column's correlation, and its drift: the larger of the shift of its mean,
        in standard deviations, and the change in the log of its mean absolute
        deviation. Both are zero for a constant column.
    """
    weights = softmax(log_weights)
    # From one particle's values, so that long sums leave a constant column at zero.
    origin = before[xp.argmax(weights)]
    both = xp.stack([before, after]) - origin[None, None]
    both = xp.where(weights[None, :, None] > 0, both, 0.0)
    means = weights @ both
    centred = both - means[:, None]
    sds = xp.sqrt(weights @ centred**2)
    old_mean, new_mean = means
    old_spread, new_spread = weights @ xp.abs(centred)
    old_centred, new_centred = centred

    rounding = _ROUNDINGS * xp.finfo(sds.dtype).eps * xp.abs(origin)
    varies = sds.min(axis=0) > rounding
    shift = xp.abs(new_mean - old_mean) / sds.max(axis=0)
    widening = xp.abs(xp.log(new_spread / old_spread))
    drift = xp.maximum(shift, widening)
    correlation = weights @ (old_centred * new_centred) / sds.prod(axis=0)
    return xp.where(varies, correlation, 0.0), xp.where(varies, drift, 0.0)


def _position_and_tilt(cloud: Particles) -> Array:
    if cloud.tilt is None:
        return cloud.position
    return xp.column_stack([cloud.position, cloud.tilt])


@bookkeeping
def measure_mixing(
    before: Particles, after: Particles, log_weights: Array, accepted: Array
) -> Mixing:
    """The mixing of particles whose position is a vector. The tilts may be None.

    Memory is the largest of the coordinates' mean correlation, the tilt's correlation,
    and a sign of drift. Invariant moves do not shift the cloud's means or spreads; if
    these shift, the cloud lags behind its target. `accepted` is each particle's share
    of its proposals.
    """
    count = len(log_weights)
    chex.assert_shape([before.position, after.position], (count, None))
    size = before.position.shape[1]
    correlation, drift = _compare(
        _position_and_tilt(before), _position_and_tilt(after), log_weights
    )
    memory = correlation[:size].mean() if size else xp.zeros(())
    if before.tilt is not None:
        memory = xp.maximum(memory, correlation[-1])

    excess_drift = drift.max() - _CHANCE_DRIFT / count**0.5
    lag = xp.minimum(_MEMORY_PER_DRIFT * excess_drift, _MOST_DRIFT_MEMORY)
    memory = xp.maximum(memory, lag)
    return Mixing(xp.mean(accepted, dtype=memory.dtype), accepted > 0, memory)


@bookkeeping
def mixing_of_statistic(
    before: Array, after: Array, log_weights: Array, accepted: Sequence[Array]
) -> Mixing:
    """The mixing of particles of any kind, judged by (particles, ...) statistics.

    Memory is the largest of their correlations and the share of the particles that
    never moved. `accepted` has a (particles,) mask for each move, or only their mean.
    """
    shares = xp.mean(xp.stack(accepted), axis=0, dtype=log_weights.dtype)
    before, after = (x.reshape(len(log_weights), -1) for x in (before, after))
    correlation, _ = _compare(before, after, log_weights)
    memory = xp.maximum(correlation.max(), xp.mean(shares == 0))
    return Mixing(shares.mean(), shares > 0, memory)

"""Measures of memory: how much of the cloud some moves have left as it was."""

from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.smc.particles import Mixing, Particles

#: A drift of up to this over the square root of the particles may be chance.
_CHANCE_DRIFT = 6
#: Each further unit of drift counts as so much memory, up to a limit.
_MEMORY_PER_DRIFT = 6
_MOST_DRIFT_MEMORY = 0.8
#: A column is constant if its sd is below so many roundings of its mean.
_ROUNDINGS = 100


def _compare(before: Array, after: Array, log_weights: Array) -> tuple[Array, Array]:
    """Compare (particles, columns) statistics before and after some moves.

    Returns:
        Each column's correlation, and its drift: the larger of the shift of its mean,
        in standard deviations, and the change in the log of its mean absolute
        deviation. Both are zero for a constant column.
    """
    weights = jax.nn.softmax(log_weights)
    both = jnp.where(weights[None, :, None] > 0, jnp.stack([before, after]), 0.0)
    means = weights @ both
    centred = both - means[:, None]
    sds = jnp.sqrt(weights @ centred**2)
    old_mean, new_mean = means
    old_spread, new_spread = weights @ jnp.abs(centred)
    old_centred, new_centred = centred

    rounding = _ROUNDINGS * jnp.finfo(sds.dtype).eps * jnp.abs(old_mean)
    varies = sds.min(axis=0) > rounding
    shift = jnp.abs(new_mean - old_mean) / sds.max(axis=0)
    widening = jnp.abs(jnp.log(new_spread / old_spread))
    drift = jnp.maximum(shift, widening)
    correlation = weights @ (old_centred * new_centred) / sds.prod(axis=0)
    return jnp.where(varies, correlation, 0.0), jnp.where(varies, drift, 0.0)


def _position_and_tilt(cloud: Particles) -> Array:
    if cloud.tilt is None:
        return cloud.position
    return jnp.c_[cloud.position, cloud.tilt]


@compiled
def measure_mixing(
    before: Particles, after: Particles, log_weights: Array, accepted: Array
) -> Mixing:
    """The mixing of particles whose position is a vector.

    Memory is the largest of the coordinates' mean correlation, the tilt's correlation,
    and a sign of drift. Invariant moves do not shift the cloud's means or spreads; if
    these shift, the cloud lags behind its target.

    Args:
        before, after: with (particles, size) positions. The tilts may be None.
        log_weights: (particles,).
        accepted: (particles,), the share of its proposals that each accepted.
    """
    count = len(log_weights)
    chex.assert_shape([before.position, after.position], (count, None))
    size = before.position.shape[1]
    correlation, drift = _compare(
        _position_and_tilt(before), _position_and_tilt(after), log_weights
    )
    memory = correlation[:size].mean() if size else jnp.zeros(())
    if before.tilt is not None:
        memory = jnp.maximum(memory, correlation[-1])

    excess_drift = drift.max() - _CHANCE_DRIFT / count**0.5
    lag = jnp.minimum(_MEMORY_PER_DRIFT * excess_drift, _MOST_DRIFT_MEMORY)
    memory = jnp.maximum(memory, lag)
    return Mixing(jnp.mean(accepted, dtype=memory.dtype), accepted > 0, memory)


def mixing_of_statistic(
    before: Array, after: Array, log_weights: Array, accepted: Sequence[Array]
) -> Mixing:
    """The mixing of particles of any kind, judged by one number for each.

    Memory is the larger of that statistic's correlation and the share of the particles
    that never moved.

    Args:
        before, after: (particles,), the statistic.
        log_weights: (particles,).
        accepted: for each move, (particles,) whether it was accepted.
    """
    shares = sum(taken / len(accepted) for taken in accepted)
    return _mixing_of_statistic(before, after, log_weights, shares)


@compiled
def _mixing_of_statistic(
    before: Array, after: Array, log_weights: Array, shares: Array
) -> Mixing:
    chex.assert_equal_shape([before, after, log_weights])
    correlation, _ = _compare(before[:, None], after[:, None], log_weights)
    memory = jnp.maximum(correlation[0], jnp.mean(shares == 0))
    return Mixing(shares.mean(), shares > 0, memory)

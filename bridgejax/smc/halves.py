"""A pair of mixtures, each fitted to one half of the cloud and used for the other.

A proposal fitted to the particles that it moves is not invariant: at every stage it
biases the evidence by about the number of fitted numbers over the number of particles.
Systematic resampling keeps the order, so that the halves share few ancestors.
"""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.smc import mixture
from bridgejax.smc.mixture import Mixture
from bridgejax.smc.particles import Particles, log_density, log_potential

#: The fit uses so many of the latest copies of the cloud.
_SNAPSHOTS = 6
#: Each component needs so many particles for each dimension, in both halves together.
_PARTICLES_PER_DIMENSION = 12
_MOST_COMPONENTS = 6
#: Iterations for mixtures that start blank. Later fits make one or two.
_FIRST_ITERATIONS = 12


class Fit(NamedTuple):
    """The two mixtures, and the recent snapshots of the cloud, newest first.

    Attributes:
        pair: stacked on a first axis of two: the mixture to use for each half.
        snapshots: (snapshots, particles, ...), without the cache.
        log_weights: (snapshots, particles); -inf for a snapshot not yet taken.
        phis: (snapshots,), the temperature of each.
    """

    pair: Mixture
    snapshots: Particles
    log_weights: Array
    phis: Array


class _Half(NamedTuple):
    """The arguments of `mixture.fit` that differ between the halves."""

    points: Array
    log_weights: Array
    start: Mixture
    log_target: Array


def halves(array: Array) -> Array:
    """(particles, ...) as (2, half, ...). An odd one out gets a copy as company."""
    if len(array) % 2:
        array = jnp.concatenate([array, array[-1:]])
    return array.reshape(2, -1, *array.shape[1:])


def pair_log_prob(pair: Mixture, positions: Array) -> Array:
    """The log density of each of (particles, size) under its half's mixture."""
    by_half = jax.vmap(Mixture.log_prob)(pair, halves(positions))
    return by_half.ravel()[: len(positions)]


@functools.partial(compiled, static=("count", "size"))
def blank_fit(count: int, size: int) -> Fit:
    """No snapshots yet, and as many components as `count` particles can support."""
    supported = count // (_PARTICLES_PER_DIMENSION * size)
    blank = mixture.blank(min(max(supported, 1), _MOST_COMPONENTS), size)
    pair = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), blank)
    zeros = jnp.zeros((_SNAPSHOTS, count))
    positions = jnp.zeros((_SNAPSHOTS, count, size))
    snapshots = Particles(positions, zeros, zeros, zeros)
    return Fit(pair, snapshots, log_weights=zeros - jnp.inf, phis=zeros[:, 0])


@compiled
def refit(
    fit: Fit,
    particles: Particles,
    log_weights: Array,
    phi: Array,
    explore: Array | bool,
) -> Fit:
    """Add a snapshot, drop the oldest, and improve the mixtures.

    Args:
        fit: the last fit, or a blank one.
        particles: the cloud, with (particles, size) positions and no cache.
        log_weights: (particles,).
        phi: the temperature, to which the older snapshots are reweighted.
        explore: whether to try a new component; see `mixture.fit`.
    """
    chex.assert_shape(particles.position, (len(log_weights), fit.pair.size))
    fit = fit._replace(
        snapshots=jax.tree.map(_push, particles, fit.snapshots),
        log_weights=_push(log_weights, fit.log_weights),
        phis=_push(phi, fit.phis),
    )
    weights = _weights_by_half(fit, phi)
    log_targets = log_density(fit.snapshots, phi)[..., None]
    table = jnp.concatenate([fit.snapshots.position, log_targets], axis=2)
    table = jax.vmap(halves, out_axes=1)(table).reshape(2, -1, table.shape[2])
    swapped = table[::-1]  # each mixture learns from the other half

    is_blank = jnp.isinf(fit.pair.log_weights).any()
    iterations = jnp.where(is_blank, _FIRST_ITERATIONS, 1 + explore)

    def improve(half: _Half) -> Mixture:
        return mixture.fit(
            half.points,
            half.log_weights,
            half.start,
            iterations,
            half.log_target,
            explore,
        )

    both = _Half(
        points=swapped[..., :-1],
        log_weights=jnp.log(weights)[::-1],
        start=fit.pair,
        log_target=swapped[..., -1],
    )
    return fit._replace(pair=jax.lax.map(improve, both))


def _push(newest: Array, older: Array) -> Array:
    return jnp.concatenate([newest[None], older[:-1]])


def _weights_by_half(fit: Fit, phi: Array) -> Array:
    """The (2, snapshots * half) weights at temperature `phi` of all saved particles."""
    increments = jax.vmap(log_potential, (0, 0, 0, None))(
        fit.snapshots.tilt, fit.snapshots.violation, fit.phis, phi
    )
    log_weights = fit.log_weights + jnp.where(fit.phis[:, None] < phi, increments, 0.0)
    weights = jax.nn.softmax(jax.vmap(halves, out_axes=1)(log_weights), axis=2)
    # Each snapshot counts by its effective size, and one not yet taken for nothing.
    weights = weights / jnp.sum(weights**2, axis=2, keepdims=True)
    return jnp.nan_to_num(weights).reshape(2, -1)

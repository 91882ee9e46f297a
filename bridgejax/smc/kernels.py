"""Mutation kernels for particles whose position is a vector."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from bridgejax.backend.constants import constant
from bridgejax.backend.linalg import whitener
from bridgejax.backend.parallel import compiled
from bridgejax.smc import mixture
from bridgejax.smc.mixture import Mixture
from bridgejax.smc.particles import (
    Mixing,
    Particles,
    compare,
    log_density,
    log_potential,
    metropolis,
)

Evaluate = Callable[[Any], Particles]  # from all positions to all particles

#: Step lengths on offer. The first rung is an independent draw.
STEP_LENGTHS = np.array([1.0, 0.85, 0.65, 0.45, 0.3, 0.18, 0.08, 0.02])
_ALWAYS = np.array(
    [0.3, 0.01, 0.02, 0.08, 0.04, 0.01, 0.01, 0.01]
)  # the least share of each rung
_SNAPSHOTS, _MOVES_PER_SNAPSHOT = 6, 3


def draw_step_lengths(key: Array, odds: Array, count: int) -> tuple[Array, Array]:
    """A rung of the ladder for each particle, and its step length."""
    rungs = jax.random.categorical(key, jnp.log(odds), shape=(count,))
    return rungs, constant(STEP_LENGTHS)[rungs]


@compiled
def count_acceptances(
    counts: Array, rungs: Array, accepted: Array
) -> tuple[Array, Array]:
    """Update the running counts of tries and acceptances by rung, and favour the rungs that move furthest."""
    tries = jax.nn.one_hot(rungs, len(STEP_LENGTHS), dtype=counts.dtype)
    counts = 0.7 * counts + jnp.stack(
        [tries.sum(axis=0), accepted.astype(counts.dtype) @ tries]
    )
    # Rejections come in runs, because they fall on the same particles: a low rate counts more than once.
    progress = (
        (counts[1] / (counts[0] + 1)) ** 1.5 * (1 - np.sqrt(1 - STEP_LENGTHS**2))
        + 1e-12
    ) ** 3
    return counts, constant(_ALWAYS) + (1 - _ALWAYS.sum()) * progress / progress.sum()


class StepTuning(NamedTuple):
    """The tuning state of the step lengths."""

    counts: Array
    odds: Array

    @classmethod
    def even(cls) -> "StepTuning":
        """No experience yet."""
        return cls(
            jnp.asarray(np.zeros((2, len(STEP_LENGTHS)))),
            jnp.asarray(np.full(len(STEP_LENGTHS), 1 / len(STEP_LENGTHS))),
        )


@compiled
def measure_mixing(
    before: Particles, after: Particles, log_weights: Array, accepted: Any
) -> Mixing:
    """Memory is the largest of the coordinates' mean correlation, the tilt's correlation, and a sign of drift.

    Invariant moves do not shift the cloud's means or spreads. If they do, the cloud lags behind its target.
    """
    count, kept = len(log_weights), jnp.zeros(())
    columns = [
        cloud.position if before.tilt is None else jnp.c_[cloud.position, cloud.tilt]
        for cloud in (before, after)
    ]
    correlation, drift = compare(columns[0], columns[1], log_weights)
    if before.position.shape[1]:
        kept = correlation[: before.position.shape[1]].mean()
    if before.tilt is not None:
        kept = jnp.maximum(kept, correlation[-1])
    kept = jnp.maximum(kept, jnp.minimum(6 * (drift.max() - 6 / count**0.5), 0.8))
    return Mixing(jnp.mean(accepted, dtype=kept.dtype), accepted > 0, kept)


@compiled
def _mixing(before: Array, after: Array, log_weights: Array, accepted: Array) -> Mixing:
    kept = compare(before[:, None], after[:, None], log_weights)[0][0]
    return Mixing(
        accepted.mean(), accepted > 0, jnp.maximum(kept, jnp.mean(accepted == 0))
    )


def mixing_of_statistic(
    before: Array, after: Array, log_weights: Array, accepted: list[Array]
) -> Mixing:
    """Memory is the larger of the correlation of one statistic and the share of particles that never moved."""
    return _mixing(
        before, after, log_weights, sum(taken / len(accepted) for taken in accepted)
    )


def _halves(array: Array) -> Array:
    """The two halves of the cloud; an odd one out gets a copy as company."""
    array = jnp.concatenate([array, array[-1:]]) if len(array) % 2 else array
    return array.reshape(2, -1, *array.shape[1:])


class Fit(NamedTuple):
    """For each half of the cloud, a mixture fitted to recent snapshots of the other half.

    A proposal fitted to the particles that it moves is not invariant: it biases the evidence by about
    the number of fitted numbers over the number of particles, at every stage. Systematic resampling
    keeps the order, so that the halves share few ancestors.
    """

    pair: Mixture
    snapshots: Particles  # without cache
    log_weights: Array
    phis: Array


@functools.partial(compiled, static=("count", "size"))
def blank_fit(count: int, size: int) -> Fit:
    """No snapshots yet, and as many components as half of `count` particles can support."""
    pair = jax.tree.map(
        lambda leaf: jnp.stack([leaf, leaf]),
        mixture.blank(min(max(count // (12 * size), 1), 6), size),
    )
    zeros = jnp.zeros((_SNAPSHOTS, count))
    return Fit(
        pair,
        Particles(jnp.zeros((*zeros.shape, size)), zeros, zeros, zeros),
        zeros - jnp.inf,
        zeros[:, 0],
    )


@compiled
def refit(
    fit: Fit, particles: Particles, log_weights: Array, phi: Array, explore: Any
) -> Fit:
    """Add a snapshot, reweight the older ones to temperature `phi`, and improve the mixtures."""
    newest = (particles, log_weights, phi)
    snapshots, saved, phis = jax.tree.map(
        lambda new, old: jnp.concatenate([new[None], old[:-1]]), newest, fit[1:]
    )
    shift = jax.vmap(log_potential, (0, 0, 0, None))(
        snapshots.tilt, snapshots.violation, phis, phi
    )
    shares = jax.nn.softmax(
        jax.vmap(_halves, out_axes=1)(
            saved + jnp.where(phis[:, None] < phi, shift, 0.0)
        ),
        axis=2,
    )
    shares = jnp.nan_to_num(
        shares / jnp.sum(shares**2, axis=2, keepdims=True)
    )  # each counts by its effective size
    columns = jnp.concatenate(
        [snapshots.position, log_density(snapshots, phi)[..., None]], axis=2
    )
    columns = jax.vmap(_halves, out_axes=1)(columns).reshape(2, -1, columns.shape[2])[
        ::-1
    ]
    iterations = jnp.where(jnp.isinf(fit.pair.log_weights).any(), 12, 1 + explore)
    halves = (
        columns[..., :-1],
        jnp.log(shares.reshape(2, -1))[::-1],
        fit.pair,
        columns[..., -1],
    )
    pair = jax.lax.map(
        lambda half: mixture.fit(
            half[0], half[1], half[2], iterations, half[3], explore
        ),
        halves,
    )
    return Fit(pair, snapshots, saved, phis)


def pair_log_prob(pair: Mixture, positions: Array) -> Array:
    """The density of each particle under its half's mixture."""
    return jax.vmap(Mixture.log_prob)(pair, _halves(positions)).ravel()[
        : len(positions)
    ]


@compiled
def _propose_from_pair(
    key: Array, pair: Mixture, positions: Array, odds: Array
) -> tuple[Array, Array, Array]:
    keys = jax.random.split(key, 3)
    rungs, lengths = draw_step_lengths(keys[0], odds, len(positions))
    moved = jax.vmap(Mixture.step)(
        pair, keys[1:], _halves(positions), _halves(lengths), _halves(rungs == 0)
    )
    moved = moved.reshape(-1, pair.size)[: len(positions)]
    return moved, pair_log_prob(pair, positions) - pair_log_prob(pair, moved), rungs


@compiled
def _propose_around(
    key: Array, law: Mixture, positions: Array, odds: Array
) -> tuple[Array, Array, Array]:
    rung_key, step_key = jax.random.split(key)
    rungs, lengths = draw_step_lengths(rung_key, odds, len(positions))
    moved = law.step(step_key, positions, lengths, rungs == 0)
    return moved, law.log_prob(positions) - law.log_prob(moved), rungs


@dataclasses.dataclass(frozen=True)
class CrankNicolson:
    """The default: Student-t preconditioned Crank-Nicolson steps around a mixture fitted to the cloud.

    Independent draws from the mixture carry particles between modes; shorter steps explore each one.
    With a `known` mixture, every second move is made around that one.
    """

    evaluate: Evaluate
    known: Mixture | None = None

    def init(self, particles: Particles) -> tuple[Fit, StepTuning]:
        """An unfitted mixture and an even ladder."""
        return blank_fit(*particles.position.shape), StepTuning.even()

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Any,
        moves: int,
    ) -> tuple[Particles, Any, Mixing]:
        """Move, refitting every few moves."""
        before, (fit, ladder), share = particles, tuning, 0.0
        for move in range(moves):
            if move % _MOVES_PER_SNAPSHOT == 0:
                fit = refit(
                    fit, particles._replace(cache=None), log_weights, phi, move == 0
                )
            propose_key, accept_key = jax.random.split(jax.random.fold_in(key, move))
            if self.known is not None and move % 2:
                proposed = _propose_around(
                    propose_key, self.known, particles.position, ladder.odds
                )
            else:
                proposed = _propose_from_pair(
                    propose_key, fit.pair, particles.position, ladder.odds
                )
            positions, correction, rungs = proposed
            particles, accepted = metropolis(
                accept_key, particles, self.evaluate(positions), phi, correction
            )
            ladder, share = (
                StepTuning(*count_acceptances(ladder.counts, rungs, accepted)),
                share + accepted / moves,
            )
        return (
            particles,
            (fit, ladder),
            measure_mixing(before, particles, log_weights, share),
        )


@functools.partial(compiled, static=("blocks",))
def _propose_block(
    stage_key: Array,
    key: Array,
    positions: Array,
    mean: Array,
    cov: Array,
    scale: Array,
    block: int,
    blocks: int,
) -> tuple[Array, Array]:
    count, size = positions.shape
    keys = jax.random.split(key)
    inside = jax.random.permutation(stage_key, size) % blocks == block
    cov = jnp.where(
        jnp.outer(inside, inside), scale**2 * mixture.regularised(cov), jnp.eye(size)
    )
    whiten, log_det = whitener(cov)
    sd = jnp.sqrt(jnp.diagonal(cov))
    log_odds = jnp.log(jnp.array([0.9, 0.05, 0.05]))
    kind = jax.random.categorical(keys[0], log_odds, shape=(count, 1))
    noise = jax.random.normal(keys[1], positions.shape)
    step = jnp.where(kind == 1, noise * sd[None], noise @ whiten @ cov)
    moved = jnp.where(
        inside[None], jnp.where(kind == 2, mean[None], positions) + step, positions
    )

    def log_proposal(to: Array, start: Array) -> Array:
        centred = jnp.where(inside[None], to - mean[None], 0.0)
        whitened = jnp.stack(
            [(to - start) @ whiten.T, (to - start) / sd[None], centred @ whiten.T]
        )
        log_dets = jnp.array([log_det, 2 * jnp.log(sd).sum(), log_det])
        return logsumexp(
            (log_odds - log_dets / 2)[:, None] - jnp.sum(whitened**2, axis=2) / 2,
            axis=0,
        )

    return moved, log_proposal(positions, moved) - log_proposal(moved, positions)


@compiled
def cloud_moments(positions: Array, log_weights: Array) -> tuple[Array, Array]:
    """The cloud's weighted mean and covariance."""
    return mixture.moments(positions, jax.nn.softmax(log_weights))


@dataclasses.dataclass(frozen=True)
class RandomWalk:
    """The kernel of Cai et al. (2020): a mixture of random walks on random blocks, scaled to accept a quarter."""

    evaluate: Evaluate
    blocks: int = 1

    def init(self, particles: Particles) -> Array:
        """The first scale."""
        return jnp.asarray(np.array(0.4))

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Any,
        moves: int,
    ) -> tuple[Particles, Any, Mixing]:
        """Move each block in turn; the blocks are drawn once a stage."""
        before, share = particles, 0.0
        blocks = min(self.blocks, particles.position.shape[1])
        mean, cov = cloud_moments(particles.position, log_weights)
        for turn in range(moves * blocks):
            keys = jax.random.split(jax.random.fold_in(key, turn + 1))
            positions, correction = _propose_block(
                jax.random.fold_in(key, 0),
                keys[0],
                particles.position,
                mean,
                cov,
                tuning,
                turn % blocks,
                blocks,
            )
            particles, accepted = metropolis(
                keys[1], particles, self.evaluate(positions), phi, correction
            )
            share += accepted / (moves * blocks)
        mixing = measure_mixing(before, particles, log_weights, share)
        return (
            particles,
            tuning * (0.95 + 0.1 * jax.nn.sigmoid(16 * (mixing.acceptance - 0.25))),
            mixing,
        )

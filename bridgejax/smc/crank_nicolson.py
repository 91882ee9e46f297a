"""The default kernel: Crank-Nicolson steps around a mixture fitted to the cloud.

A proposal fitted to the particles that it moves is not invariant: at every stage it
biases the evidence by about the number of fitted numbers over the number of particles.
So there are two mixtures, each fitted to one half of the cloud and used for the other.
Systematic resampling keeps the order, so that the halves share few ancestors.

Every particle draws the length of its step from a fixed list. The odds follow how far
steps of each length have lately moved the cloud.
"""

import dataclasses
import functools
from typing import NamedTuple

import chex
import jax
import numpy as np
from jax import Array

from bridgejax.backend.arrays import (
    bookkeeping,
    constant,
    for_each,
    softmax,
    uniform,
    xp,
)
from bridgejax.backend.keys import fold_in, split
from bridgejax.backend.loops import either, repeat
from bridgejax.backend.runtime import to_device
from bridgejax.smc import mixture
from bridgejax.smc.mixture import Mixture, StepNoise, choose
from bridgejax.smc.particles import (
    Evaluate,
    Mixing,
    Moved,
    Particles,
    evaluate_proposals,
    log_density,
    log_potential,
    measure_mixing,
    metropolis,
)

#: The fit uses so many of the latest copies of the cloud.
_SNAPSHOTS = 6
#: Each component needs so many particles for each dimension, in both halves together.
_PARTICLES_PER_DIMENSION = 12
_MOST_COMPONENTS = 6
#: Iterations for mixtures that start blank. Later fits make one or two.
_FIRST_ITERATIONS = 12

#: The lengths on offer. The first is an independent draw.
STEP_LENGTHS = np.array([1.0, 0.85, 0.65, 0.45, 0.3, 0.18, 0.08, 0.02])
#: The least share of the proposals that each length gets.
_LEAST_ODDS = np.array([0.3, 0.01, 0.02, 0.08, 0.04, 0.01, 0.01, 0.01])
#: The weight that the counts keep from one move to the next.
_DISCOUNT = 0.7
#: Rejections come in runs, because they fall on the same particles. So a low rate of
#: acceptance counts more than once.
_RATE_POWER = 1.5
#: How strongly the odds favour the length that makes the most progress.
_PROGRESS_POWER = 3

_MOVES_PER_REFIT = 3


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


def halves(array: Array) -> Array:
    """(particles, ...) as (2, half, ...). An odd one out gets a copy as company."""
    if len(array) % 2:
        array = xp.concatenate([array, array[-1:]])
    return array.reshape(2, -1, *array.shape[1:])


def pair_log_prob(pair: Mixture, positions: Array) -> Array:
    """The log density of each of (particles, size) under its half's mixture."""
    by_half = for_each(Mixture.log_prob, pair, halves(positions))
    return by_half.ravel()[: len(positions)]


@functools.partial(bookkeeping, static=("count", "size"))
def blank_fit(count: int, size: int) -> Fit:
    """No snapshots yet, and as many components as `count` particles can support."""
    supported = count // (_PARTICLES_PER_DIMENSION * size)
    blank = mixture.blank(min(max(supported, 1), _MOST_COMPONENTS), size)
    pair = jax.tree.map(lambda leaf: xp.stack([leaf, leaf]), blank)
    zeros = xp.zeros((_SNAPSHOTS, count))
    positions = xp.zeros((_SNAPSHOTS, count, size))
    snapshots = Particles(positions, zeros, zeros, zeros)
    return Fit(pair, snapshots, log_weights=zeros - xp.inf, phis=zeros[:, 0])


@bookkeeping
def refit(
    fit: Fit,
    particles: Particles,
    log_weights: Array,
    phi: Array,
    explore: Array | bool,
) -> Fit:
    """Add a snapshot of a cloud without its cache, drop the oldest, and fit again.

    The older ones are reweighted to `phi`. For `explore`, see `mixture.fit`.
    """
    chex.assert_shape(particles.position, (len(log_weights), fit.pair.size))
    fit = fit._replace(
        snapshots=jax.tree.map(_push, particles, fit.snapshots),
        log_weights=_push(log_weights, fit.log_weights),
        phis=_push(phi, fit.phis),
    )
    log_weights = xp.log(_weights_by_half(fit, phi))
    log_targets = _by_half(log_density(fit.snapshots, phi)).reshape(2, -1)
    points = _by_half(fit.snapshots.position).reshape(2, -1, fit.pair.size)

    is_blank = xp.isinf(fit.pair.log_weights).any()
    iterations = xp.where(is_blank, _FIRST_ITERATIONS, 1 + explore)

    def improve(
        start: Mixture, points: Array, log_weights: Array, log_target: Array
    ) -> Mixture:
        return mixture.fit(points, log_weights, start, iterations, log_target, explore)

    other_half = (points[::-1], log_weights[::-1], log_targets[::-1])
    return fit._replace(pair=for_each(improve, fit.pair, *other_half, in_turn=True))


def _by_half(snapshots: Array) -> Array:
    """(snapshots, particles, ...) as (2, snapshots, half, ...)."""
    return halves(snapshots.swapaxes(0, 1)).swapaxes(1, 2)


def _push(newest: Array, older: Array) -> Array:
    return xp.concatenate([newest[None], older[:-1]])


def _weights_by_half(fit: Fit, phi: Array) -> Array:
    """The (2, snapshots * half) weights at temperature `phi` of all saved particles."""
    increments = log_potential(
        fit.snapshots.tilt, fit.snapshots.violation, fit.phis[:, None], phi
    )
    log_weights = fit.log_weights + xp.where(fit.phis[:, None] < phi, increments, 0.0)
    weights = softmax(_by_half(log_weights), axis=2)
    # Each snapshot counts by its effective size, and one not yet taken for nothing.
    weights = weights / xp.sum(weights**2, axis=2, keepdims=True)
    return xp.nan_to_num(weights).reshape(2, -1)


class StepTuning(NamedTuple):
    """What has been learnt about the step lengths.

    Attributes:
        counts: (2, lengths), the discounted numbers of tries and of acceptances.
        odds: (lengths,), the probability of trying each.
    """

    counts: Array
    odds: Array

    @classmethod
    def even(cls) -> "StepTuning":
        """No experience yet."""
        lengths = len(STEP_LENGTHS)
        counts = np.zeros((2, lengths))
        odds = np.full(lengths, 1 / lengths)
        return cls(to_device(counts), to_device(odds))


def draw_step_lengths(key: Array, odds: Array, count: int) -> tuple[Array, Array]:
    """(count,) indices into `STEP_LENGTHS`, drawn by their odds, and those lengths."""
    chex.assert_shape(odds, STEP_LENGTHS.shape)
    choices = choose(xp.log(odds)[:, None], uniform(key, count))
    return choices, constant(STEP_LENGTHS)[choices]


@bookkeeping
def count_acceptances(
    counts: Array, choices: Array, accepted: Array
) -> tuple[Array, Array]:
    """The counts and odds of the next `StepTuning`, given one move's outcomes.

    The odds favour the lengths that move the cloud furthest.
    """
    chex.assert_equal_shape([choices, accepted])
    tried = (choices[:, None] == xp.arange(len(STEP_LENGTHS))[None]).astype(
        counts.dtype
    )
    latest = xp.stack([tried.sum(axis=0), accepted.astype(counts.dtype) @ tried])
    counts = _DISCOUNT * counts + latest

    tries, acceptances = counts
    rates = acceptances / (tries + 1)
    decorrelation = 1 - np.sqrt(1 - STEP_LENGTHS**2)  # by one accepted step
    progress = rates**_RATE_POWER * decorrelation + 1e-12
    merit = progress**_PROGRESS_POWER
    spare = 1 - _LEAST_ODDS.sum()
    return counts, constant(_LEAST_ODDS) + spare * merit / merit.sum()


class Tuning(NamedTuple):
    """What the kernel has learnt: its mixtures, and the odds of the step lengths."""

    fit: Fit
    steps: StepTuning


class _Proposal(NamedTuple):
    """New positions, corrections for `metropolis`, the lengths and their indices."""

    positions: Array
    log_correction: Array
    lengths: Array
    choices: Array


@bookkeeping
def _propose_from_pair(
    key: Array, pair: Mixture, positions: Array, odds: Array
) -> _Proposal:
    """Step around the mixture of each particle's half."""
    count = len(positions)
    length_key, step_key = split(key)
    choices, lengths = draw_step_lengths(length_key, odds, count)
    noise = StepNoise.draw(step_key, count, pair.size)
    arguments = jax.tree.map(halves, (noise, positions, lengths, choices == 0))
    by_half = for_each(Mixture.step, pair, *arguments)
    moved = by_half.reshape(-1, pair.size)[:count]
    correction = pair_log_prob(pair, positions) - pair_log_prob(pair, moved)
    return _Proposal(moved, correction, lengths, choices)


@bookkeeping
def _propose_around(
    key: Array, law: Mixture, positions: Array, odds: Array
) -> _Proposal:
    """Step around one mixture."""
    length_key, step_key = split(key)
    choices, lengths = draw_step_lengths(length_key, odds, len(positions))
    noise = StepNoise.draw(step_key, len(positions), law.size)
    moved = law.step(noise, positions, lengths, choices == 0)
    correction = law.log_prob(positions) - law.log_prob(moved)
    return _Proposal(moved, correction, lengths, choices)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CrankNicolson:
    """Student-t preconditioned Crank-Nicolson steps: a `Kernel`.

    Independent draws from the mixture carry particles between modes; shorter steps
    explore each one. If a mixture is `known`, every second move is made around that.
    """

    evaluate: Evaluate
    known: Mixture | None = None

    def init(self, particles: Particles) -> Tuning:
        """Blank mixtures, and even odds for the step lengths."""
        count, size = particles.position.shape
        return Tuning(blank_fit(count, size), StepTuning.even())

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Tuning,
        moves: int,
    ) -> tuple[Particles, Tuning, Mixing]:
        """Move, refitting the mixtures every few moves."""

        def move(number: int, so_far: Moved[Tuning]) -> Moved[Tuning]:
            cloud, (fit, steps), acceptances = so_far
            snapshot = cloud._replace(cache=None, seeds=None)
            fit = either(
                number % _MOVES_PER_REFIT == 0,
                lambda: refit(fit, snapshot, log_weights, phi, number == 0),
                lambda: fit,
            )
            move_key = fold_in(key, number)
            propose_key, accept_key, seed_key = split(move_key, 3)
            proposal = self._propose(propose_key, number, cloud, Tuning(fit, steps))
            proposed = evaluate_proposals(
                seed_key, self.evaluate, cloud, proposal.positions, proposal.lengths
            )
            cloud, accepted = metropolis(
                accept_key, cloud, proposed, phi, proposal.log_correction
            )
            counts, odds = count_acceptances(steps.counts, proposal.choices, accepted)
            tuned = Tuning(fit, StepTuning(counts, odds))
            return Moved(cloud, tuned, acceptances + accepted)

        after, tuning, acceptances = repeat(moves, move, Moved.first(particles, tuning))
        mixing = measure_mixing(particles, after, log_weights, acceptances / moves)
        return after, tuning, mixing

    def _propose(
        self, key: Array, number: int, cloud: Particles, tuning: Tuning
    ) -> _Proposal:
        start = cloud.position
        odds = tuning.steps.odds
        return either(
            self.known is not None and number % 2 == 1,
            lambda: _propose_around(key, self.known, start, odds),
            lambda: _propose_from_pair(key, tuning.fit.pair, start, odds),
        )

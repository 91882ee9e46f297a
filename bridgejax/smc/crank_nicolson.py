"""The default kernel: Crank-Nicolson steps around a mixture fitted to the cloud."""

import dataclasses
from typing import NamedTuple

import jax
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.smc.halves import Fit, blank_fit, halves, pair_log_prob, refit
from bridgejax.smc.mixing import measure_mixing
from bridgejax.smc.mixture import Mixture
from bridgejax.smc.particles import Evaluate, Mixing, Particles, metropolis
from bridgejax.smc.step_lengths import StepTuning, count_acceptances, draw_step_lengths

_MOVES_PER_REFIT = 3


class Tuning(NamedTuple):
    """What the kernel has learnt.

    Attributes:
        fit: the mixtures that it steps around.
        steps: the odds of the step lengths.
    """

    fit: Fit
    steps: StepTuning


class _Proposal(NamedTuple):
    """A proposal for every particle.

    Attributes:
        positions: (particles, size).
        log_correction: (particles,), for `metropolis`.
        choices: (particles,), indices of step lengths. Zero is an independent draw.
    """

    positions: Array
    log_correction: Array
    choices: Array


@compiled
def _propose_from_pair(
    key: Array, pair: Mixture, positions: Array, odds: Array
) -> _Proposal:
    """Step around the mixture of each particle's half."""
    count = len(positions)
    keys = jax.random.split(key, 3)
    length_key, half_keys = keys[0], keys[1:]
    choices, lengths = draw_step_lengths(length_key, odds, count)
    by_half = jax.vmap(Mixture.step)(
        pair, half_keys, halves(positions), halves(lengths), halves(choices == 0)
    )
    moved = by_half.reshape(-1, pair.size)[:count]
    correction = pair_log_prob(pair, positions) - pair_log_prob(pair, moved)
    return _Proposal(moved, correction, choices)


@compiled
def _propose_around(
    key: Array, law: Mixture, positions: Array, odds: Array
) -> _Proposal:
    """Step around one mixture."""
    length_key, step_key = jax.random.split(key)
    choices, lengths = draw_step_lengths(length_key, odds, len(positions))
    moved = law.step(step_key, positions, lengths, choices == 0)
    correction = law.log_prob(positions) - law.log_prob(moved)
    return _Proposal(moved, correction, choices)


@dataclasses.dataclass(frozen=True)
class CrankNicolson:
    """Student-t preconditioned Crank-Nicolson steps: a `Kernel`.

    Independent draws from the mixture carry particles between modes; shorter steps
    explore each one.

    Attributes:
        evaluate: gives the particles at proposed positions.
        known: if given, every second move is made around this mixture instead.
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
        before = particles
        fit, steps = tuning
        accepted_share: Array | float = 0.0
        for move in range(moves):
            if move % _MOVES_PER_REFIT == 0:
                snapshot = particles._replace(cache=None)
                explore = move == 0
                fit = refit(fit, snapshot, log_weights, phi, explore)

            propose_key, accept_key = jax.random.split(jax.random.fold_in(key, move))
            start = particles.position
            if self.known is not None and move % 2:
                proposal = _propose_around(propose_key, self.known, start, steps.odds)
            else:
                proposal = _propose_from_pair(propose_key, fit.pair, start, steps.odds)
            proposed = self.evaluate(proposal.positions)
            particles, accepted = metropolis(
                accept_key, particles, proposed, phi, proposal.log_correction
            )

            counts, odds = count_acceptances(steps.counts, proposal.choices, accepted)
            steps = StepTuning(counts, odds)
            accepted_share = accepted_share + accepted / moves

        mixing = measure_mixing(before, particles, log_weights, accepted_share)
        return particles, Tuning(fit, steps), mixing

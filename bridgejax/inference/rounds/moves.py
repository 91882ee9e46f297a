"""How a cloud is made and moved if the proposal is close to the posterior.

Nothing is tempered or refitted, and the check's weighted draws do most of the work. A
new cloud is resampled from them, and an old one is offered them as moves. A few short
steps part the copies that resampling made.
"""

import dataclasses

import jax
import numpy as np
from jax import Array

from bridgejax.backend.arrays import bookkeeping, constant, xp
from bridgejax.backend.keys import fold_in, split
from bridgejax.backend.loops import repeat
from bridgejax.backend.runtime import (
    concatenate,
    host_generator,
    take,
    to_device,
    to_numpy,
)
from bridgejax.inference.rounds.paths import FromProposal
from bridgejax.inference.sampler import Engine
from bridgejax.smc import driver, importance
from bridgejax.smc.mixture import Mixture, StepNoise
from bridgejax.smc.particles import (
    Mixing,
    Moved,
    Particles,
    measure_mixing,
    metropolis,
)

#: Each particle takes steps of these lengths in turn.
_LENGTHS = np.array([0.85, 0.65, 0.45])


@bookkeeping
def _step(key: Array, law: Mixture, positions: Array, number: int) -> Array:
    count = len(positions)
    lengths = constant(_LENGTHS)[(xp.arange(count) + number) % len(_LENGTHS)]
    noise = StepNoise.draw(key, count, law.size)
    never = xp.zeros(count, bool)
    return law.step(noise, positions, lengths.astype(positions.dtype), never)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AroundProposal:
    """Crank-Nicolson steps around a path's proposal: a `Kernel` with no tuning."""

    path: FromProposal

    def init(self, particles: Particles) -> None:
        """Nothing."""

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: None,
        moves: int,
    ) -> tuple[Particles, None, Mixing]:
        """Move. The steps are reversible for the proposal, which is the base."""

        def move(number: int, so_far: Moved[None]) -> Moved[None]:
            cloud, _, acceptances = so_far
            step_key, accept_key = split(fold_in(key, number))
            positions = _step(step_key, self.path.proposal, cloud.position, number)
            proposed = self.path.evaluate(positions)
            correction = cloud.base - proposed.base
            cloud, accepted = metropolis(accept_key, cloud, proposed, phi, correction)
            return Moved(cloud, None, acceptances + accepted)

        after, _, acceptances = repeat(moves, move, Moved.first(particles, None))
        mixing = measure_mixing(particles, after, log_weights, acceptances / moves)
        return after, None, mixing


def resampled(key: Array, draws: Particles, count: int, engine: Engine) -> driver.State:
    """A state at temperature one, from draws whose tilt is their log weight.

    The largest weight is cut to the next. Short steps would not scatter its copies, and
    another round follows if it holds much of the total.
    """
    log_weights = np.asarray(draws.tilt, float)
    weights = importance.normalised(np.minimum(log_weights, np.sort(log_weights)[-2]))
    particles, labels = driver.select(key, draws, weights, count)
    return engine.init(particles)._replace(
        phi=to_device(1.0),
        log_evidence=to_device(np.array([importance.log_mean(log_weights)])),
        variance=to_device(importance.log_mean_error(log_weights) ** 2),
        labels=labels,
    )


def offer(
    key: Array, cloud: Particles, labels: np.ndarray, draws: Particles
) -> tuple[Particles, Array]:
    """The cloud and its labels after Metropolis-Hastings moves to weighted draws.

    All have as their tilt the log weight under one proposal, which must not have been
    fitted to the cloud. Each draw is offered to one particle.
    """
    count = len(labels)
    both = concatenate([to_numpy(cloud), draws])
    generator = host_generator(key)
    held = np.arange(count)
    for first in range(count, len(both.tilt) - count + 1, count):
        offered = first + np.arange(count)
        log_ratios = both.tilt[offered] - both.tilt[held]
        held = np.where(-generator.exponential(size=count) < log_ratios, offered, held)
    all_labels = np.concatenate([labels, np.arange(count, len(both.tilt))])
    return take(both, held), to_device(all_labels[held])

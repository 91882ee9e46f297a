"""The particles of the default bridge sampler, and the moves on their noise.

The classes follow `smc.particles.Kernel`, which describes their arguments.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.arrays import bookkeeping, xp
from bridgejax.backend.compilation import compiled
from bridgejax.backend.constants import constant
from bridgejax.backend.keys import fold_in, split
from bridgejax.backend.loops import repeat
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.status import Status
from bridgejax.errors import has_tracer
from bridgejax.families.protocol import SEEDS, Filtered
from bridgejax.scenarios.bridges.bridge import Bridge
from bridgejax.scenarios.samplers.draws import map_shared
from bridgejax.smc.crank_nicolson import (
    STEP_LENGTHS,
    StepTuning,
    count_acceptances,
    draw_step_lengths,
)
from bridgejax.smc.particles import (
    Kernel,
    Mixing,
    Moved,
    Particles,
    measure_mixing,
    metropolis,
)

#: A proposal around the cloud's own law is this much wider, and never has no width.
_WIDENING = 1.15
_SMALLEST_SD = 1e-6
#: The share of the long steps that redraw a few coordinates outright.
_SPARSE_SHARE = 1 / 3
#: A step is long if it would redraw at least this many coordinates on average.
_FEWEST_REDRAWN = 2


class ParticleState(NamedTuple):
    """What a scenario's particles keep in `Particles.cache`.

    Their `position` is the parameters in free space if they move there, and else None.

    Attributes:
        params, filtered: each particle's parameters, and what they make of the data.
            Both are None if the parameters never move.
        noise: (particles, size) the bridge's particle.
        draw: if they never move, (particles,) their positions in the posterior.
    """

    params: Any
    filtered: Any
    noise: Array
    draw: Any = None


def _weigh(item: tuple[Array, Filtered], bridge: Bridge) -> tuple[Array, Array]:
    noise, filtered = item
    tilt, violation = bridge.weigh(filtered.law, noise)
    usable = (filtered.status == Status.OK) & ~jnp.isnan(tilt)
    return jnp.where(usable, tilt, -jnp.inf), violation


def particles_of(
    state: ParticleState,
    bridge: Bridge,
    position: Array | None = None,
    log_posterior: Array | None = None,
    posterior: Filtered | None = None,
) -> Particles:
    """Weigh parameters and noise by the scenario.

    The noise's own density is left out, because its moves preserve it.

    Args:
        state: the particles' parameters and noise.
        bridge: the scenario's.
        position: (particles, size) what a kernel is to move, if anything.
        log_posterior: (particles,) of the parameters, unless their moves preserve it.
        posterior: the data filtered at its draws, if the state holds only positions.
    """
    if state.draw is None:
        tilt, violation = map_particles(_weigh, (state.noise, state.filtered), bridge)
    else:
        tilt, violation = map_shared(_weigh, state.noise, posterior, state.draw, bridge)
    base = np.zeros(len(tilt), tilt.dtype) if log_posterior is None else log_posterior
    seeds = None if state.params is None else state.params.get(SEEDS)
    return Particles(position, base, tilt, violation, cache=state, seeds=seeds)


def _blend(length: Array, old: Array, new: Array) -> Array:
    """A Crank-Nicolson step, which is reversible for the standard normal law."""
    return jnp.sqrt(1 - length**2) * old + length * new


def _step_along(
    key: Array, old: Array, fresh: Array, weights: Array, lengths: Array
) -> tuple[Array, Array]:
    """Move the coordinate along which the scenario has shifted the cloud.

    Half of the steps are made around the cloud's own normal law of that coordinate. The
    others keep to the standard one, and are shorter. The second result corrects the
    acceptance ratio for the difference.
    """
    kind_key, length_key = jax.random.split(key)
    mean = weights @ old
    sd = _WIDENING * jnp.sqrt(weights @ (old - mean) ** 2) + _SMALLEST_SD
    score = (old - mean) / sd
    new_score = _blend(lengths, score, fresh)
    centred = mean + sd * new_score
    correction = (old**2 - centred**2 + new_score**2 - score**2) / 2

    shortening = jax.random.choice(length_key, constant(STEP_LENGTHS), old.shape)
    plain = _blend(lengths * shortening, old, fresh)
    use_cloud = jax.random.bernoulli(kind_key, shape=old.shape)
    return jnp.where(use_cloud, centred, plain), jnp.where(use_cloud, correction, 0.0)


@compiled
def _propose_noise(
    key: Array, noise: Array, log_weights: Array, odds: Array
) -> tuple[Array, Array, Array]:
    """New (particles, size) noise, the log corrections, and the step lengths' rungs."""
    rung_key, along_key, fresh_key, sparse_key = jax.random.split(key, 4)
    count, size = noise.shape
    rungs, lengths = draw_step_lengths(rung_key, odds, count)
    weights = jax.nn.softmax(log_weights)
    axis = weights @ noise
    axis /= jnp.linalg.norm(axis)
    fresh = jax.random.normal(fresh_key, noise.shape)

    moved = _blend(lengths[:, None], noise, fresh)
    along, correction = _step_along(
        along_key, noise @ axis, fresh @ axis, weights, lengths
    )
    moved += jnp.outer(along - moved @ axis, axis)

    # Some long steps redraw a few coordinates outright instead, which lets a large
    # shock change its place.
    chance = jax.random.uniform(sparse_key, (count, size + 1))
    sparse = jnp.where(chance[:, 1:] < lengths[:, None] ** 2, fresh, noise)
    chosen = chance[:, 0] < _SPARSE_SHARE
    use_sparse = chosen & (lengths**2 * size >= _FEWEST_REDRAWN)
    moved = jnp.where(use_sparse[:, None], sparse, moved)
    return moved, jnp.where(use_sparse, 0.0, correction), rungs


def _noise_mixing(
    before: Particles, after: Particles, log_weights: Array, accepted: Array
) -> Mixing:
    """The mixing of the noise and of the distance from the conditions.

    Most of the noise may not bear on the conditions, so it does not tell enough alone.
    """
    before = before._replace(tilt=before.violation)
    after = after._replace(tilt=after.violation)
    return measure_mixing(before, after, log_weights, accepted)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NoiseMove:
    """Crank-Nicolson steps on the standard normal noise, with the parameters fixed.

    Its attributes are as `particles_of` takes them.
    """

    bridge: Bridge
    posterior: Filtered | None = None

    def init(self, particles: Particles) -> StepTuning:
        return StepTuning.even()

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: StepTuning,
        moves: int,
    ) -> tuple[Particles, StepTuning, Mixing]:
        state: ParticleState = particles.cache
        # The noise stands in as the position, so that no move copies the parameters.
        before = particles._replace(position=state.noise, cache=None)

        def move(number: int, so_far: Moved[StepTuning]) -> Moved[StepTuning]:
            current, tuning, acceptances = so_far
            propose_key, accept_key = split(fold_in(key, number))
            noise, correction, rungs = _propose_noise(
                propose_key, current.position, log_weights, tuning.odds
            )
            proposed = particles_of(
                state._replace(noise=noise),
                self.bridge,
                noise,
                current.base,
                self.posterior,
            )
            current, accepted = metropolis(
                accept_key, current, proposed._replace(cache=None), phi, correction
            )
            tuning = StepTuning(*count_acceptances(tuning.counts, rungs, accepted))
            return Moved(current, tuning, acceptances + accepted)

        current, tuning, acceptances = repeat(moves, move, Moved.first(before, tuning))
        state = state._replace(noise=current.position)
        moved = current._replace(position=particles.position, cache=state)
        mixing = _noise_mixing(before, current, log_weights, acceptances / moves)
        return moved, tuning, mixing


def _share_of(moves: Any, share: float) -> Any:
    """A whole number of at least one, which is traced if `moves` is."""
    if has_tracer(moves):
        return jnp.maximum(jnp.round(share * moves), 1).astype(moves.dtype)
    return max(round(share * moves), 1)


@bookkeeping
def _overall(mixings: list[Mixing], powers: list[Array]) -> Mixing:
    each = jax.tree.map(lambda *parts: xp.stack(parts), *mixings)
    memories = xp.maximum(each.memory, 0.0) ** xp.array(powers)
    return Mixing(each.acceptance[-1], each.moved.any(axis=0), memories.max())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InTurn:
    """Several kernels, one after another.

    Attributes:
        kernels: in their order. The last one's acceptance rate is reported.
        shares: for each, the share of the moves that it makes; less if it is costly.
    """

    kernels: Sequence[Kernel]
    shares: tuple[float, ...] = dataclasses.field(metadata={"static": True})

    def init(self, particles: Particles) -> list[Any]:
        return [kernel.init(particles) for kernel in self.kernels]

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: list[Any],
        moves: int,
    ) -> tuple[Particles, list[Any], Mixing]:
        """Run each kernel. The memory is the worst one's, had it made all the moves."""
        tunings = []
        mixings = []
        powers = []
        for number, kernel in enumerate(self.kernels):
            own_key = fold_in(key, number)
            own_moves = _share_of(moves, self.shares[number])
            particles, own_tuning, mixing = kernel(
                own_key, particles, log_weights, phi, tuning[number], own_moves
            )
            tunings.append(own_tuning)
            mixings.append(mixing)
            powers.append(moves / own_moves)
        return particles, tunings, _overall(mixings, powers)

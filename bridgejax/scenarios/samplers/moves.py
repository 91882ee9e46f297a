"""The moves of the default bridge sampler: on a particle's noise, and on its parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.constants import constant
from bridgejax.backend.linalg import inverse
from bridgejax.backend.parallel import compiled, map_particles
from bridgejax.families.filtered import Filtered
from bridgejax.families.prior import Params
from bridgejax.scenarios.bridges import gaussian, pathwise
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers.draws import ParameterDraws
from bridgejax.smc.kernels import (
    STEP_LENGTHS,
    CrankNicolson,
    StepTuning,
    count_acceptances,
    draw_step_lengths,
    measure_mixing,
    mixing_of_statistic,
)
from bridgejax.smc.particles import Kernel, Mixing, Particles, metropolis


class ParticleState(NamedTuple):
    """The cache of a scenario's particle. Its position is the parameters in free space, if they move there."""

    params: Params
    filtered: Filtered
    noise: Array


def _weigh(item: tuple[Filtered, Array], problem: Problem) -> tuple[Array, Array]:
    tilt, violation = (gaussian if problem.gaussian else pathwise).weigh(
        item[0], problem, item[1]
    )
    return jnp.where(
        (item[0].status == 0) & ~jnp.isnan(tilt), tilt, -jnp.inf
    ), violation


def particles_of(
    held: ParticleState, problem: Problem, free: Any = None, log_posterior: Any = None
) -> Particles:
    """Weigh parameters and noise. The noise's own density is left out, because its moves preserve it."""
    tilt, violation = map_particles(_weigh, (held.filtered, held.noise), problem)
    return Particles(
        free,
        np.zeros(len(tilt), tilt.dtype) if log_posterior is None else log_posterior,
        tilt,
        violation,
        held,
    )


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
    sd = 1.15 * jnp.sqrt(weights @ (old - mean) ** 2) + 1e-6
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

    # A third of the long steps redraw a few coordinates outright instead, which lets a
    # large shock change its place.
    chance = jax.random.uniform(sparse_key, (count, size + 1))
    sparse = jnp.where(chance[:, 1:] < lengths[:, None] ** 2, fresh, noise)
    use_sparse = (chance[:, 0] < 1 / 3) & (lengths**2 * size >= 2)
    moved = jnp.where(use_sparse[:, None], sparse, moved)
    return moved, jnp.where(use_sparse, 0.0, correction), rungs


@compiled
def _noise_mixing(
    before: Particles, after: Particles, log_weights: Array, accepted: Array
) -> Mixing:
    """Most of the noise may not bear on the conditions, so the distance from them must be forgotten too."""
    before, after = (cloud._replace(tilt=cloud.violation) for cloud in (before, after))
    return measure_mixing(before, after, log_weights, accepted)


@dataclasses.dataclass(frozen=True)
class NoiseMove:
    """Moves on the standard normal noise, with the parameters held."""

    problem: Problem

    def init(self, particles: Particles) -> StepTuning:
        """An even ladder."""
        return StepTuning.even()

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Any,
        moves: int,
    ) -> tuple[Particles, Any, Mixing]:
        """Move the noise."""
        held, share = particles.cache, 0.0
        before = light = Particles(
            held.noise, particles.base, particles.tilt, particles.violation
        )
        for move in range(moves):
            keys = jax.random.split(jax.random.fold_in(key, move))
            noise, correction, rungs = _propose_noise(
                keys[0], light.position, log_weights, tuning.odds
            )
            proposed = particles_of(
                held._replace(noise=noise), self.problem, noise, light.base
            )._replace(cache=None)
            light, accepted = metropolis(keys[1], light, proposed, phi, correction)
            tuning, share = (
                StepTuning(*count_acceptances(tuning.counts, rungs, accepted)),
                share + accepted / moves,
            )
        moved = light._replace(
            position=particles.position, cache=held._replace(noise=light.position)
        )
        return moved, tuning, _noise_mixing(before, light, log_weights, share)


@dataclasses.dataclass(frozen=True)
class DensityMove:
    """The estimation kernel on the parameters, under the posterior density times the scenario's weight."""

    problem: Problem
    source: ParameterDraws

    def _kernel(self, held: ParticleState) -> CrankNicolson:
        def evaluate(free: Array) -> Particles:
            params, filtered, log_posterior = self.source.at(free)
            return particles_of(
                ParticleState(params, filtered, held.noise),
                self.problem,
                free,
                log_posterior,
            )

        return CrankNicolson(evaluate)

    def init(self, particles: Particles) -> Any:
        """The estimation kernel's tuning."""
        return self._kernel(particles.cache).init(particles)

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Any,
        moves: int,
    ) -> tuple[Particles, Any, Mixing]:
        """Move the parameters."""
        return self._kernel(particles.cache)(
            key, particles, log_weights, phi, tuning, moves
        )


def _augment(
    item: tuple[Array, ParticleState],
    key: Array,
    problem: Problem,
    exact: Any,
    phi: Array,
) -> tuple[Params, Array, Array]:
    """Draw a path, then parameters given the data and that path. Also returns a log ratio and the intervals' values.

    The path counts in full, which suits a few conditions, or to the power `phi`, which suits a path that they pin down.
    """
    (number, held), count = item, len(problem.model.observables)
    keys = jax.random.split(jax.random.fold_in(key, number), 3)
    short = dataclasses.replace(problem, horizon=problem.span)
    outputs = gaussian.draw(
        keys[0], held.filtered, short, held.noise, exactly=True
    ).outputs
    power = jnp.where(jax.random.bernoulli(keys[2]), phi, 1.0)
    params, left_out = exact.redraw_partly(
        keys[1], held.params, outputs[:, :count], power
    )
    return params, left_out, problem.measure(outputs)[problem.points :]


def _relocate(item: tuple[Filtered, Array], problem: Problem) -> Array:
    """The noise that gives the intervals the same values under other parameters."""
    box, count = gaussian.box_of(item[0], problem)[1], problem.intervals
    return box.noise_for(inverse(box.root[:count])[0] @ (item[1] - box.mean)[:count])[0]


@dataclasses.dataclass(frozen=True)
class RedrawMove:
    """Independent proposals from the posterior, whose density then cancels (Duan and Zhu 2020, A.3).

    A conjugate VAR adds the move of Waggoner and Zha (1999), which stays effective with hundreds of
    coefficients. That move is reversible at temperature one, which gives its acceptance ratio below it.
    """

    problem: Problem
    source: ParameterDraws

    def init(self, particles: Particles) -> None:
        """Nothing to tune."""
        return None

    def _propose_by_augmentation(
        self, key: Array, held: ParticleState, phi: Array
    ) -> tuple[Particles, Array]:
        numbers = np.arange(len(held.noise))
        params, left_out, values = map_particles(
            _augment, (numbers, held), key, self.problem, self.source.exact, phi
        )
        filtered = self.source.assess(params)[0]
        noise = (
            map_particles(_relocate, (filtered, values), self.problem)
            if self.problem.intervals
            else held.noise
        )
        return particles_of(
            ParticleState(params, filtered, noise), self.problem
        ), left_out

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Any,
        moves: int,
    ) -> tuple[Particles, Any, Mixing]:
        """Move the parameters."""
        before, accepted, problem, exact = (
            particles,
            [],
            self.problem,
            self.source.exact,
        )
        on_observables = max(problem.columns, default=0) < len(
            problem.model.observables
        )
        augment = (
            exact is not None
            and exact.conjugate
            and problem.gaussian
            and on_observables
        )
        for move in range(moves):
            keys = jax.random.split(jax.random.fold_in(key, move), 4)
            held = ParticleState(
                *self.source.draws(keys[0], len(log_weights)), particles.cache.noise
            )
            particles, taken = metropolis(
                keys[1], particles, particles_of(held, problem), phi, 0.0
            )
            accepted.append(taken)
            if augment:
                proposed, left_out = self._propose_by_augmentation(
                    keys[2], particles.cache, phi
                )
                correction = particles.tilt - proposed.tilt + left_out
                particles, taken = metropolis(
                    keys[3], particles, proposed, phi, correction
                )
                accepted.append(taken)
        old, new = (
            cloud.cache.filtered.log_likelihood for cloud in (before, particles)
        )
        return particles, None, mixing_of_statistic(old, new, log_weights, accepted)


@dataclasses.dataclass(frozen=True)
class InTurn:
    """Several kernels, one after another. Costly ones make only a `share` of the moves."""

    kernels: Sequence[Kernel]
    shares: Sequence[float]

    def init(self, particles: Particles) -> list[Any]:
        """Each kernel's tuning."""
        return [kernel.init(particles) for kernel in self.kernels]

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Any,
        moves: int,
    ) -> tuple[Particles, Any, Mixing]:
        """Run each kernel. The memory is the worst one's, had it made all the moves."""
        tunings, mixings = [], []
        for number, (kernel, share, own) in enumerate(
            zip(self.kernels, self.shares, tuning, strict=True)
        ):
            own_key, own_moves = (
                jax.random.fold_in(key, number),
                max(round(share * moves), 1),
            )
            particles, own, mixing = kernel(
                own_key, particles, log_weights, phi, own, own_moves
            )
            tunings.append(own)
            mixings.append(
                mixing._replace(
                    memory=jnp.maximum(mixing.memory, 0.0) ** (moves / own_moves)
                )
            )
        moved = jnp.stack([mixing.moved for mixing in mixings]).any(axis=0)
        return (
            particles,
            tunings,
            Mixing(
                mixings[-1].acceptance,
                moved,
                jnp.stack([m.memory for m in mixings]).max(),
            ),
        )

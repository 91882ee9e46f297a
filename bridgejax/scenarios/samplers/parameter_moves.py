"""The moves of the default bridge sampler on the parameters, for feedback.

`DensityMove` serves a posterior whose density can be evaluated, and `RedrawMove` any
other. Both follow `smc.particles.Kernel`, which describes their arguments.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.arrays import bookkeeping, xp
from bridgejax.backend.keys import fold_in, split
from bridgejax.backend.linalg import inverse
from bridgejax.backend.loops import repeat
from bridgejax.backend.parallel import map_particles
from bridgejax.families.posteriors import ExactPosterior
from bridgejax.families.prior import Params
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.results import spread_out
from bridgejax.scenarios.bridges.bridge import Bridge
from bridgejax.scenarios.bridges.gaussian import DirectBridge, GaussianBridge
from bridgejax.scenarios.samplers.draws import ParameterDraws, Proposer
from bridgejax.scenarios.samplers.moves import ParticleState, particles_of
from bridgejax.smc.crank_nicolson import CrankNicolson
from bridgejax.smc.particles import (
    Mixing,
    Moved,
    Particles,
    metropolis,
    mixing_of_statistic,
)

#: The most parameters whose mixing `RedrawMove` follows.
_MOST_WATCHED = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DensityMove:
    """The estimation kernel, under the posterior times the scenario's weight."""

    bridge: Bridge
    proposer: Proposer

    def _kernel(self, particles: Particles) -> CrankNicolson:
        """The kernel for these particles, whose noise stays as it is."""
        noise = particles.cache.noise

        def evaluate(free: Array, seeds: Array | None = None) -> Particles:
            params, filtered, log_posterior = self.proposer.evaluate(free, seeds)
            state = ParticleState(params, filtered, noise)
            return particles_of(state, self.bridge, free, log_posterior)

        return CrankNicolson(evaluate)

    def init(self, particles: Particles) -> Any:
        return self._kernel(particles).init(particles)

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Any,
        moves: int,
    ) -> tuple[Particles, Any, Mixing]:
        kernel = self._kernel(particles)
        return kernel(key, particles, log_weights, phi, tuning, moves)


@bookkeeping
def _watched(particles: Particles) -> Array:
    """(particles, statistics) the log-likelihood, the tilt and some parameters."""
    state = particles.cache
    leaves = jax.tree.leaves(state.params)
    numbers = xp.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])
    some = numbers[:, spread_out(numbers.shape[1], _MOST_WATCHED)]
    return xp.column_stack([state.filtered.log_likelihood, particles.tilt, some])


def can_augment(draws: ParameterDraws, bridge: Bridge) -> bool:
    """Whether a bridge's path may count as data, given which parameters are drawn.

    Under a policy or other parameters it is no path of the estimated model.
    """
    model, problem = draws.posterior.model, bridge.problem
    if draws.exact is None or not draws.exact.conjugate:
        return False
    is_own = draws.future.model is model and problem.policy is None
    on_observables = max(problem.columns, default=0) < len(model.observables)
    return is_own and on_observables and isinstance(bridge, GaussianBridge)


def _augment(
    item: tuple[Array, ParticleState],
    key: Array,
    bridge: GaussianBridge,
    exact: ExactPosterior,
    phi: Array,
) -> tuple[Params, Array, Array]:
    """Draw a path, then parameters given the data and that path.

    Half of the time the path counts in full, which suits a few conditions. Otherwise it
    counts to the power `phi`, which suits a path that the conditions pin down.

    Returns:
        The parameters, the log ratio of `ExactPosterior.redraw_partly`, and the values
        of the intervals on the path.
    """
    number, state = item
    own_key = jax.random.fold_in(key, number)
    path_key, params_key, power_key = jax.random.split(own_key, 3)
    problem = bridge.problem
    law = state.filtered.law
    short = bridge.as_given(dataclasses.replace(problem, horizon=problem.span))
    drawn = short.draw(path_key, law, state.noise)
    path = drawn.outputs[:, : law.observable_count]
    power = jnp.where(jax.random.bernoulli(power_key), phi, 1.0)
    # Padding adds free dates, which would only tie the new parameters to the old.
    dates = problem.last_date
    params, log_ratio = exact.redraw_partly(
        params_key, state.params, path, power, dates
    )
    return params, log_ratio, problem.measure(drawn.outputs)[problem.points :]


@bookkeeping
def _correction(old_tilt: Array, new_tilt: Array, log_ratio: Array) -> Array:
    return old_tilt - new_tilt + log_ratio


def _noise_for_values(
    item: tuple[LinearGaussian, Array], bridge: DirectBridge
) -> Array:
    """The noise that gives the intervals the same values under other parameters."""
    law, values = item
    problem = bridge.problem
    _, box = bridge.box(law)
    whiten, _ = inverse(box.root[: problem.intervals])
    noise, _ = box.noise_for(whiten @ (values - box.mean)[: problem.intervals])
    return noise


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RedrawMove:
    """Independent proposals from the posterior: Duan and Zhu (2020), A.3.

    The posterior density cancels from their acceptance ratio.

    A conjugate VAR adds the data augmentation of Waggoner and Zha (1999), which stays
    effective with hundreds of coefficients. That move is reversible at temperature one,
    which gives its acceptance ratio below it.

    Attributes:
        augments: as `can_augment` says.
    """

    bridge: Bridge
    proposer: Proposer
    augments: bool = dataclasses.field(metadata={"static": True})

    def init(self, particles: Particles) -> None:
        return None

    def _propose_independently(self, key: Array, particles: Particles) -> Particles:
        noise = particles.cache.noise
        params, filtered = self.proposer.draw(key, len(noise))
        return particles_of(ParticleState(params, filtered, noise), self.bridge)

    def _propose_by_augmentation(
        self, key: Array, particles: Particles, phi: Array
    ) -> tuple[Particles, Array]:
        """The proposals, and the log corrections of their acceptance ratios."""
        bridge = self.bridge
        noise = particles.cache.noise
        items = (np.arange(len(noise)), particles.cache)
        params, log_ratio, values = map_particles(
            _augment, items, key, bridge, self.proposer.target.exact, phi
        )
        filtered, _ = self.proposer.assess(params)
        if bridge.problem.intervals:
            noise = map_particles(_noise_for_values, (filtered.law, values), bridge)
        proposed = particles_of(ParticleState(params, filtered, noise), bridge)
        return proposed, _correction(particles.tilt, proposed.tilt, log_ratio)

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: None,
        moves: int,
    ) -> tuple[Particles, None, Mixing]:
        """Move the parameters. The slowest of some statistics judges the mixing."""
        no_correction = np.zeros(len(log_weights), log_weights.dtype)

        def move(number: int, so_far: Moved[None]) -> Moved[None]:
            cloud, _, acceptances = so_far
            keys = split(fold_in(key, number), 4)
            draw_key, accept_key, augment_key, second_accept_key = keys
            proposed = self._propose_independently(draw_key, cloud)
            cloud, accepted = metropolis(
                accept_key, cloud, proposed, phi, no_correction
            )
            if not self.augments:
                return Moved(cloud, None, acceptances + accepted)
            proposed, correction = self._propose_by_augmentation(
                augment_key, cloud, phi
            )
            cloud, again = metropolis(
                second_accept_key, cloud, proposed, phi, correction
            )
            return Moved(cloud, None, acceptances + accepted + again)

        after, _, acceptances = repeat(moves, move, Moved.first(particles, None))
        proposals = moves * (1 + self.augments)
        watched = _watched(particles), _watched(after)
        mixing = mixing_of_statistic(*watched, log_weights, [acceptances / proposals])
        return after, None, mixing

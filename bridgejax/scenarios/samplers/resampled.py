"""Learning in one stage, for a conjugate VAR and a scenario that is not extreme.

The posterior's draws are weighed by the scenario and resampled once. Gibbs sweeps
(Waggoner and Zha 1999) then set the copies apart. At temperature one a sweep is always
accepted, and each of its paths gives a weight, so that nothing is proposed in vain.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bridgejax.backend.ahead import rehearsing
from bridgejax.backend.arrays import bookkeeping, xp
from bridgejax.backend.keys import fold_in, split
from bridgejax.backend.loops import repeat
from bridgejax.backend.parallel import light_block, map_particles
from bridgejax.backend.runtime import RunOptions, leading_size, take, to_numpy
from bridgejax.families.posteriors import ExactPosterior
from bridgejax.families.prior import Params
from bridgejax.inference.sampler import stage_table
from bridgejax.paths.law import PathLaw
from bridgejax.results import spread_out
from bridgejax.scenarios.bridges.bridge import Bridge
from bridgejax.scenarios.copies import SharedDraws
from bridgejax.scenarios.samplers import tempered
from bridgejax.scenarios.samplers.answer import Sampled
from bridgejax.scenarios.samplers.draws import (
    ParameterDraws,
    Proposer,
    draw_paths,
    path_count,
)
from bridgejax.smc import driver, importance
from bridgejax.smc.particles import Mixing, Particles, mixing_of_statistic

#: Weights that are worth less than this share of the particles call for tempering.
_LEAST_WORTH = 0.05
#: The share by which the copies may raise the variance of an average over the paths.
_EXCESS_VARIANCE = 0.15
#: Tempering also takes over if that would take more than so many sweeps.
_MOST_SWEEPS = 8
#: The most entries of a path whose mixing is followed.
_MOST_WATCHED = 64
#: The estimate from both samples is iterated so often, or until it moves by less.
_MOST_ITERATIONS = 100
_SETTLED = 1e-7


def _redraw(
    item: tuple[Array, Params, Array], key: Array, exact: ExactPosterior, dates: Array
) -> Params:
    number, params, path = item
    own_key = jax.random.fold_in(key, number)
    return exact.redraw_partly(own_key, params, path, 1.0, dates)[0]


@bookkeeping
def _watched(tilt: Array, observables: Array, dates: Array) -> Array:
    """The tilt, and the paths at the last condition, which mix more slowly than any."""
    last = observables[:, dates - 1]
    return xp.column_stack([tilt, last[:, spread_out(last.shape[1], _MOST_WATCHED)]])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GibbsMove:
    """Parameters given the path, then a path given those. It is an `smc.Kernel`.

    A particle's position is its parameters, and its cache the `Draw` of its path.
    """

    bridge: Bridge
    proposer: Proposer

    def with_paths(self, key: Array, params: Params, laws: PathLaw) -> Particles:
        """The particles for some parameters and their laws."""
        count = leading_size(params)
        drawn = draw_paths(key, self.bridge, laws, np.arange(count))
        zero = np.zeros(count, drawn.outputs.dtype)
        return Particles(params, zero, drawn.log_probability, zero, cache=drawn)

    def redrawn(
        self, key: Array, params: Params, observables: Array | np.ndarray
    ) -> Params:
        """New parameters, given (particles, span, observables) paths."""
        items = (np.arange(len(observables)), params, observables)
        # Padding adds free dates, which would only tie the new parameters to the old.
        dates = self.bridge.problem.last_date
        exact, size = self.proposer.target.exact, light_block(items)
        return map_particles(_redraw, items, key, exact, dates, size=size)

    def _observables(self, particles: Particles) -> Array:
        """(particles, dates, observables) up to the last condition."""
        count = len(self.proposer.target.model.observables)
        return particles.cache.outputs[:, : self.bridge.problem.span, :count]

    def init(self, particles: Particles) -> None:
        return None

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: None,
        moves: int,
    ) -> tuple[Particles, None, Mixing]:
        count = len(log_weights)
        dates = self.bridge.problem.last_date

        def sweep(number: int, cloud: Particles) -> Particles:
            params_key, path_key = split(fold_in(key, number))
            params = self.redrawn(params_key, cloud.position, self._observables(cloud))
            filtered, _ = self.proposer.assess(params)
            return self.with_paths(path_key, params, filtered.law)

        after = repeat(moves, sweep, particles)
        watched = [
            _watched(x.tilt, self._observables(x), dates) for x in (particles, after)
        ]
        return after, None, mixing_of_statistic(*watched, log_weights, [np.ones(count)])


def log_mean_from_both(
    before: np.ndarray, after: np.ndarray, sources: np.ndarray, ancestors: np.ndarray
) -> tuple[float, float]:
    """The log of a weight's mean and its standard error, by Meng and Wong (1996).

    Unlike the plain mean's, its terms are bounded.

    Args:
        before: (particles,) log weights of draws from the law that is to be weighted.
        after: (particles,) those of draws from the weighted law.
        sources: (particles,) for each of the first, a number that its copies share.
        ancestors: (particles,) for each of the second, its position among the first.
    """
    estimate = importance.log_mean(before)
    for _ in range(_MOST_ITERATIONS):
        forward = (1 + np.tanh((before - estimate) / 2)) / 2
        backward = (1 - np.tanh((after - estimate) / 2)) / 2
        step = math.log(forward.sum() / backward.sum())
        estimate += step
        if abs(step) < _SETTLED:
            break
    terms = np.concatenate([forward - forward.mean(), backward.mean() - backward])
    by_source = np.bincount(np.concatenate([sources, sources[ancestors]]), terms)
    return estimate, float(np.linalg.norm(by_source) / forward.sum())


class _Swept(NamedTuple):
    """Equally weighted particles of `GibbsMove`, with the results of `Sampled`."""

    particles: Particles
    log_probability: float
    error: float
    history: list[driver.Stage]


def _resample_and_sweep(
    key: Array, draws: ParameterDraws, bridge: Bridge, count: int, progress: str | None
) -> _Swept | None:
    """None if the weights are too uneven, or the sweeps mix too slowly."""
    start_key, path_key, sweep_key = split(key, 3)
    params, filtered = draws.draw(start_key, count, evenly=True)
    sources = np.arange(count) if draws.can_draw_afresh else draws.even_index(count)
    kernel = GibbsMove(bridge, Proposer(draws.target))
    shape = (1, bridge.problem.span, len(draws.future.model.observables))
    any_path = np.zeros(shape, filtered.log_likelihood.dtype)
    with rehearsing(lambda: kernel.redrawn(key, take(params, slice(1)), any_path)):
        first = kernel.with_paths(path_key, params, filtered.law)
    before = np.asarray(first.tilt, float)
    weights = np.bincount(sources, importance.normalised(before))
    worth = 1 / np.sum(weights**2) / count
    if not worth >= _LEAST_WORTH:
        return None

    # Copies of a particle keep a correlation of the memory squared.
    memory = math.sqrt(_EXCESS_VARIANCE / max(1 / worth - 1, _EXCESS_VARIANCE))
    settings = driver.Settings(schedule=(1.0,), moves=1)
    state = driver.init(first, kernel, settings)
    state, history = driver.temper(sweep_key, state, kernel, settings)
    if driver.final_memory(history) ** _MOST_SWEEPS > memory:
        return None
    settings = driver.Settings(schedule=(1.0,), final_memory=memory)
    state, history = driver.temper(
        sweep_key, state, kernel, settings, progress=progress, history=history
    )
    last = to_numpy(state.particles)
    after = np.asarray(last.tilt, float)
    if driver.final_memory(history) > memory or not np.isfinite(after).all():
        return None
    ancestors = np.asarray(state.ancestors)
    return _Swept(last, *log_mean_from_both(before, after, sources, ancestors), history)


def sample(
    key: Array, parameter_draws: ParameterDraws, bridge: Bridge, options: RunOptions
) -> Sampled:
    """Resample once and sweep, or else leave the scenario to `tempered.sample`."""
    sweep_key, choice_key, path_key = split(key, 3)
    paths = path_count(options)
    count = tempered.particle_count(parameter_draws, bridge, paths)
    tempered.check_cloud_fits(parameter_draws, count)
    progress = options.label("scenario")
    swept = _resample_and_sweep(sweep_key, parameter_draws, bridge, count, progress)
    if swept is None:
        return tempered.sample(key, parameter_draws, bridge, options, feedback=True)

    params = swept.particles.position
    chosen = tempered.choose_particles(choice_key, count, paths)
    if paths <= count:
        drawn = take(swept.particles.cache, chosen)
    else:
        laws = parameter_draws.filter(params).law
        drawn = to_numpy(draw_paths(path_key, bridge, laws, chosen))
    stages = stage_table(swept.history).assign(log_evidence=swept.log_probability)
    return Sampled(
        params=SharedDraws(params, chosen),
        outputs=drawn.outputs,
        miss=drawn.miss,
        log_probability=swept.log_probability,
        error=swept.error,
        independent=True,
        diagnostics={
            "method": "tempered",
            "stages": stages,
            "memory": driver.final_memory(swept.history),
        },
        has_copies=False,
    )

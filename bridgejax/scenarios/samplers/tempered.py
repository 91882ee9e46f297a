"""The default bridge sampler: temper from the model's own bridge to the scenario.

A particle is a parameter draw and some standard normal noise. It meets the points and
the intervals by construction. Tempering brings in its weight, and the conditions that
can only be checked.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bridgejax.backend.ahead import rehearsing
from bridgejax.backend.keys import normal, split
from bridgejax.backend.runtime import RunOptions, host_generator, take, to_numpy
from bridgejax.errors import ScenarioError
from bridgejax.inference.sampler import LARGE, stage_table
from bridgejax.limits import check_array_size
from bridgejax.paths.law import total_size
from bridgejax.scenarios.bridges.bridge import Bridge
from bridgejax.scenarios.bridges.gaussian import GaussianBridge
from bridgejax.scenarios.copies import SharedDraws
from bridgejax.scenarios.samplers.answer import Sampled
from bridgejax.scenarios.samplers.draws import (
    ParameterDraws,
    Proposer,
    draw_paths,
    path_count,
)
from bridgejax.scenarios.samplers.moves import (
    InTurn,
    NoiseMove,
    ParticleState,
    particles_of,
)
from bridgejax.scenarios.samplers.parameter_moves import (
    DensityMove,
    RedrawMove,
    can_augment,
)
from bridgejax.smc import driver
from bridgejax.smc.particles import Kernel

#: What to tell the user if tempering fails.
ADVICE = (
    "The conditions may be impossible together, or an event may be flat outside its "
    "bounds."
)
_FEWEST_PARTICLES = 2048
#: A Gaussian scenario needs no more, since a particle can give many different paths.
_MOST_PARTICLES = 16384
#: The share of the moves that the costly parameters make, if the noise moves too.
_PARAMETER_SHARE = 0.4
#: Further first moves, for each halving of the posterior's draws below the fewest.
_MOVES_PER_DOUBLING = 3
#: A move holds the present particles, their proposals and the outcome.
_COPIES_HELD = 3


class _FirstCloud(NamedTuple):
    """The first particles, and how their parameters move.

    Attributes:
        state: their parameters and noise.
        move: the kernel on the parameters; None if they stay as they are.
        groups: the number of groups of particles that never exchange weight.
        free, log_posterior: for `DensityMove`, the parameters in free space and their
            unnormalised log density.
    """

    state: ParticleState
    move: Kernel | None = None
    groups: int = 1
    free: Array | None = None
    log_posterior: Array | None = None


def particle_count(draws: ParameterDraws, bridge: Bridge, paths: int) -> int:
    """The size of the cloud from which so many paths are drawn."""
    if not isinstance(bridge, GaussianBridge):
        return max(paths, _FEWEST_PARTICLES)
    if draws.follows_density:
        return max(len(draws), _FEWEST_PARTICLES)
    return min(max(paths, _FEWEST_PARTICLES), _MOST_PARTICLES)


def check_cloud_fits(draws: ParameterDraws, count: int) -> None:
    """Refuse too many particles with parameters of their own, as proposals have too."""
    held = (draws.posterior.params, draws.filtered)
    each = sum(leaf.size for leaf in jax.tree.leaves(held)) // len(draws)
    what = "With learning, draws x the size of the solved model"
    check_array_size(what, _COPIES_HELD * count * each, ScenarioError)


def _start(
    key: Array,
    noise_key: Array,
    draws: ParameterDraws,
    bridge: Bridge,
    count: int,
    feedback: bool,
) -> _FirstCloud:
    size = total_size(bridge.particle_shapes(draws.laws))
    if not feedback:
        groups, index = draws.grouped_index(count)
        noise = normal(noise_key, (len(index), size))
        return _FirstCloud(ParticleState(None, None, noise, index), groups=groups)

    check_cloud_fits(draws, count)
    noise = normal(noise_key, (count, size))
    if not draws.follows_density:
        state = ParticleState(*draws.draw(key, count, evenly=True), noise)
        redraw = RedrawMove(bridge, draws.proposer, can_augment(draws, bridge))
        return _FirstCloud(state, redraw)
    index = draws.even_index(count)
    free, log_posterior = take(to_numpy(draws.in_free_space()), index)
    state = ParticleState(*draws.select(index), noise)
    move = DensityMove(bridge, Proposer(draws.target))
    return _FirstCloud(state, move, free=free, log_posterior=log_posterior)


def _kernel(start: _FirstCloud, draws: ParameterDraws, bridge: Bridge) -> InTurn:
    """The move on the parameters, then that on the noise, each if it is needed."""
    if start.move is None:
        return InTurn([NoiseMove(bridge, draws.filtered)], shares=(1.0,))
    if not bridge.weighs_particles(draws.laws):
        return InTurn([start.move], shares=(1.0,))
    return InTurn([start.move, NoiseMove(bridge)], shares=(_PARAMETER_SHARE, 1.0))


def _settings(start: _FirstCloud, posterior_draws: int) -> driver.Settings:
    settings = driver.Settings(
        ess_ratio=0.6,
        memory=0.6,
        final_memory=0.4,
        most_moves=8,
        most_final_moves=24,
        most_stages=200,
        groups=start.groups,
    )
    # Where moves are cheap, more of them keep the cloud from lagging behind its tail.
    few_parameters = start.free is not None and start.free.shape[1] <= LARGE
    if start.move is None or few_parameters:
        settings = dataclasses.replace(settings, memory=0.3, first_moves=4)
    if not isinstance(start.move, DensityMove):
        return settings
    # A mixture that is fitted to the copies of a few draws lacks the tails, and so
    # would the cloud. The copies must first be spread out.
    doublings = max(math.ceil(math.log2(_FEWEST_PARTICLES / posterior_draws)), 0)
    moves = settings.first_moves + _MOVES_PER_DOUBLING * doublings
    return dataclasses.replace(settings, first_moves=moves)


def choose_particles(key: Array, particles: int, paths: int) -> np.ndarray:
    """A particle for each path: all equally often, in a random order."""
    return host_generator(key).permutation(np.arange(paths) * particles // paths)


def sample(
    key: Array,
    parameter_draws: ParameterDraws,
    bridge: Bridge,
    options: RunOptions,
    *,
    feedback: bool,
) -> Sampled:
    """Temper a cloud of particles to the scenario, then draw paths from them.

    Without feedback each parameter draw tempers its own group of particles, so that
    none gains weight.
    """
    start_key, noise_key, temper_key, choice_key, path_key = split(key, 5)
    paths = path_count(options)
    count = particle_count(parameter_draws, bridge, paths)
    start = _start(start_key, noise_key, parameter_draws, bridge, count, feedback)
    filtered, laws = parameter_draws.filtered, parameter_draws.laws

    def one_path() -> None:
        """Not with a user's event, or with plans, whose program varies in size."""
        is_replanned = bridge.problem.reference(laws).is_replanned
        if isinstance(bridge, GaussianBridge) and not is_replanned:
            noise = np.asarray(start.state.noise)[:1]
            draw_paths(path_key, bridge, laws, np.zeros(1, int), noise)

    with rehearsing(one_path):
        particles = particles_of(
            start.state, bridge, start.free, start.log_posterior, filtered
        )

    kernel = _kernel(start, parameter_draws, bridge)
    settings = _settings(start, len(parameter_draws))
    state = driver.init(particles, kernel, settings)
    label = options.label("scenario")
    state, history = driver.temper(
        temper_key, state, kernel, settings, progress=label, advice=ADVICE
    )

    last: ParticleState = to_numpy(state.particles.cache)
    chosen = choose_particles(choice_key, len(last.noise), paths)
    params = SharedDraws(last.params, chosen)
    if feedback:
        filtered = last.filtered
    else:
        params = SharedDraws(parameter_draws.posterior.params, last.draw[chosen])
    noise = last.noise[chosen]
    drawn = to_numpy(
        draw_paths(path_key, bridge, filtered.law, params.positions, noise)
    )

    copies = 1.0  # of each independent parameter draw, among the first particles
    if start.free is not None and isinstance(bridge, GaussianBridge):
        copies = max(
            count / len(parameter_draws), 1.0
        )  # else the noise sets them apart
    pool_error = 0.0
    if isinstance(start.move, RedrawMove):
        pool_error = parameter_draws.error_of_redrawing(last.params)
    log_probability, error = driver.evidence(state, history, copies, pool_error)
    memory = driver.final_memory(history)
    return Sampled(
        params=params,
        outputs=drawn.outputs,
        miss=drawn.miss,
        noise=drawn.noise,
        log_probability=log_probability,
        error=error,
        independent=False,
        diagnostics={
            "method": "tempered",
            "stages": stage_table(history),
            "memory": memory,
        },
        memory=memory,
    )

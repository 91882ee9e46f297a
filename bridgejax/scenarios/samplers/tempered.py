"""The default bridge sampler: temper from the model's own bridge to the scenario.

A particle is a parameter draw and some standard normal noise. It meets the points and
the intervals by construction. Tempering brings in its weight, and the conditions that
can only be checked.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bridgejax.backend.options import RunOptions
from bridgejax.backend.runtime import host_generator, leading_size, take, to_numpy
from bridgejax.families.filtered import Filtered
from bridgejax.families.prior import Params
from bridgejax.inference.sampler import LARGE, stage_table
from bridgejax.scenarios.bridges import gaussian, pathwise
from bridgejax.scenarios.bridges.gaussian import has_several_intervals
from bridgejax.scenarios.bridges.noise import total_size
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers.answer import Sampled
from bridgejax.scenarios.samplers.draws import ParameterDraws, draw_paths, path_count
from bridgejax.scenarios.samplers.moves import (
    InTurn,
    NoiseMove,
    ParticleState,
    particles_of,
)
from bridgejax.scenarios.samplers.parameter_moves import DensityMove, RedrawMove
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


class _Start(NamedTuple):
    """The parameters of the first particles, and how they move.

    Attributes:
        params, filtered: of each particle.
        move: the kernel on the parameters; None if they stay as they are.
        groups: the number of groups of particles that never exchange weight.
        free, log_posterior: for `DensityMove`, the parameters in free space and their
            unnormalised log density.
    """

    params: Params
    filtered: Filtered
    move: Kernel | None = None
    groups: int = 1
    free: Array | None = None
    log_posterior: Array | None = None


def _particle_count(
    parameter_draws: ParameterDraws, problem: Problem, paths: int
) -> int:
    if not problem.gaussian:
        return max(paths, _FEWEST_PARTICLES)
    if parameter_draws.follows_density:
        return max(len(parameter_draws), _FEWEST_PARTICLES)
    return min(max(paths, _FEWEST_PARTICLES), _MOST_PARTICLES)


def _start(
    key: Array,
    parameter_draws: ParameterDraws,
    problem: Problem,
    paths: int,
    feedback: bool,
) -> _Start:
    count = _particle_count(parameter_draws, problem, paths)
    if not feedback:
        groups, index = parameter_draws.grouped_index(count)
        params, filtered = parameter_draws.select(index)
        return _Start(params, filtered, groups=groups)

    if not parameter_draws.follows_density:
        params, filtered = parameter_draws.draw(key, count, evenly=True)
        return _Start(params, filtered, RedrawMove(problem, parameter_draws))

    index = parameter_draws.even_index(count)
    params, filtered = parameter_draws.select(index)
    free, log_posterior = take(to_numpy(parameter_draws.in_free_space()), index)
    move = DensityMove(problem, parameter_draws)
    return _Start(params, filtered, move, free=free, log_posterior=log_posterior)


def _first_noise(key: Array, problem: Problem, filtered: Filtered) -> Array:
    """(particles, size) standard normal noise."""
    if problem.gaussian:
        size = total_size(gaussian.particle_shapes(problem))
    else:
        size = total_size(pathwise.particle_shapes(filtered, problem))
    return jax.random.normal(key, (leading_size(filtered), size))


def _kernel(start: _Start, problem: Problem) -> InTurn:
    """The move on the parameters, then that on the noise, each if it is needed."""
    if start.move is None:
        return InTurn([NoiseMove(problem)], shares=[1.0])
    if problem.gaussian and not (has_several_intervals(problem) or problem.has_scales):
        return InTurn([start.move], shares=[1.0])  # the weight ignores the noise
    return InTurn([start.move, NoiseMove(problem)], shares=[_PARAMETER_SHARE, 1.0])


def _settings(start: _Start) -> driver.Settings:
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
        return dataclasses.replace(settings, memory=0.3, first_moves=4)
    return settings


def choose_particles(key: Array, particles: int, paths: int) -> np.ndarray:
    """A particle for each path: all equally often, in a random order."""
    return host_generator(key).permutation(np.arange(paths) * particles // paths)


def sample(
    key: Array,
    parameter_draws: ParameterDraws,
    problem: Problem,
    options: RunOptions,
    *,
    feedback: bool,
) -> Sampled:
    """Temper a cloud of particles to the scenario, then draw paths from them.

    Args:
        key: a JAX random key.
        parameter_draws: the posterior.
        problem: a scenario with some condition.
        options: the number of paths, and whether to show progress.
        feedback: whether the scenario may change the parameters. If not, each draw
            of them tempers its own group of particles, so that none gains weight.

    Raises:
        SamplerError: if tempering stalls, or every particle becomes impossible.
    """
    start_key, noise_key, temper_key, choice_key, path_key = jax.random.split(key, 5)
    paths = path_count(options)
    start = _start(start_key, parameter_draws, problem, paths, feedback)
    noise = _first_noise(noise_key, problem, start.filtered)
    first = ParticleState(start.params, start.filtered, noise)
    particles = particles_of(first, problem, start.free, start.log_posterior)

    kernel = _kernel(start, problem)
    settings = _settings(start)
    state = driver.init(particles, kernel, settings)
    label = options.label("scenario")
    state, history = driver.temper(
        temper_key, state, kernel, settings, progress=label, advice=ADVICE
    )

    last: ParticleState = to_numpy(state.particles.cache)
    chosen = choose_particles(choice_key, len(noise), paths)
    drawn = to_numpy(draw_paths(path_key, problem, last.filtered, chosen, last.noise))

    copies = 1.0  # of each independent parameter draw, among the first particles
    if start.free is not None and problem.gaussian:  # else their noise sets them apart
        copies = max(len(noise) / len(parameter_draws), 1.0)
    pool_error = 0.0
    if isinstance(start.move, RedrawMove):
        pool_error = parameter_draws.error_of_redrawing(last.params)
    log_probability, error = driver.evidence(state, history, copies, pool_error)
    return Sampled(
        params=take(last.params, chosen),
        outputs=drawn.outputs,
        miss=drawn.miss,
        log_probability=log_probability,
        error=error,
        independent=False,
        diagnostics={
            "method": "tempered",
            "stages": stage_table(history),
            "memory": driver.final_memory(history),
        },
    )

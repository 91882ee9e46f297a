"""The default bridge sampler: temper from the model's own bridge to the scenario."""

import dataclasses

import jax
import numpy as np
from jax import Array

from bridgejax.backend.runtime import host_generator, take, to_numpy
from bridgejax.inference.sampler import LARGE, stage_table
from bridgejax.scenarios.bridges.direct import total_size
from bridgejax.scenarios.bridges.pathwise import particle_shapes
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers.draws import ParameterDraws, Sampled, draw_paths
from bridgejax.scenarios.samplers.moves import (
    DensityMove,
    InTurn,
    NoiseMove,
    ParticleState,
    RedrawMove,
    particles_of,
)
from bridgejax.smc import driver
from bridgejax.smc.particles import Kernel

_FEWEST, _MOST = 2048, 16384  # particles, when paths are drawn afresh for each of them
ADVICE = "The conditions may be impossible together, or an event may be flat outside its bounds."


def _particle_count(source: ParameterDraws, problem: Problem, draws: int) -> int:
    if not problem.gaussian:
        return max(draws, _FEWEST)
    return (
        max(len(source.posterior), _FEWEST)
        if source.tempered
        else min(max(draws, _FEWEST), _MOST)
    )


def sample(
    key: Array,
    source: ParameterDraws,
    problem: Problem,
    draws: int,
    feedback: bool,
    progress: bool,
) -> Sampled:
    """Without `feedback`, each parameter draw tempers its own group of particles, so that none gains weight."""
    keys, count, groups = (
        jax.random.split(key, 5),
        _particle_count(source, problem, draws),
        1,
    )
    kernels: list[Kernel] = []
    free = log_posterior = None
    if feedback and not source.tempered:
        params, filtered = source.draws(keys[0], count, evenly=True)
        kernels.append(RedrawMove(problem, source))
    else:
        groups, index = (1, source.spread(count)) if feedback else source.grouped(count)
        count = len(index)
        params, filtered = take((source.posterior.params, source.filtered), index)
        if feedback:
            free, log_posterior = take(to_numpy(source.located()), index)
            kernels.append(DensityMove(problem, source))
    size = (
        problem.intervals
        if problem.gaussian
        else total_size(particle_shapes(filtered, problem))
    )
    shares = [1.0] * len(kernels)
    if not problem.gaussian or len(problem.weights) > problem.points + 1:
        kernels, shares = [*kernels, NoiseMove(problem)], [0.4] * len(kernels) + [1.0]

    held = ParticleState(params, filtered, jax.random.normal(keys[1], (count, size)))
    settings = driver.Settings(
        0.6,
        memory=0.6,
        final_memory=0.4,
        most_moves=8,
        most_final_moves=24,
        most_stages=200,
        groups=groups,
    )
    # Where moves are cheap, more of them keep the cloud from lagging behind its tail.
    if not feedback or (free is not None and free.shape[1] <= LARGE):
        settings = dataclasses.replace(settings, memory=0.3, first_moves=4)
    kernel, label = InTurn(kernels, shares), "scenario" if progress else None
    state = driver.init(
        particles_of(held, problem, free, log_posterior), kernel, settings
    )
    state, history = driver.temper(
        keys[2], state, kernel, settings, progress=label, advice=ADVICE
    )

    held = to_numpy(state.particles.cache)
    chosen = host_generator(keys[3]).permutation(np.arange(draws) * count // draws)
    drawn = to_numpy(draw_paths(keys[4], problem, held.filtered, chosen, held.noise))
    diagnostics = {
        "method": "tempered",
        "stages": stage_table(history),
        "memory": driver.final_memory(history),
    }
    copies = (
        max(count / len(source.posterior), 1.0)
        if feedback and not source.renewable
        else 1.0
    )
    probability = driver.evidence(state, history, copies)
    return Sampled(
        take(held.params, chosen), drawn.outputs, drawn.miss, *probability, diagnostics
    )

"""The bridge sampler of Duan and Zhu (2020), appendix A, on the common SMC engine.

It starts from paths of simple autoregressions that meet the conditions, and tempers
towards the model's own law of them. Three things differ from the paper, so that it
holds far in a tail: the steps are shorter, the moves keep some of the old noise, and
`fitted_move` adds a move.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import RunOptions, host_generator, take, to_numpy
from bridgejax.families.protocol import Filtered
from bridgejax.inference.sampler import stage_table
from bridgejax.paths.law import Noise
from bridgejax.scenarios.bridges.bridge import Bridge, draw_tail, z_size
from bridgejax.scenarios.copies import SharedDraws
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers.answer import Sampled
from bridgejax.scenarios.samplers.draws import ParameterDraws, path_count
from bridgejax.scenarios.samplers.duan_zhu.fitted_move import FittedBoosting
from bridgejax.scenarios.samplers.duan_zhu.generator import Generator
from bridgejax.scenarios.samplers.duan_zhu.support_boosting import (
    Cache,
    Parameters,
    Position,
    SupportBoosting,
    propose_parameters,
)
from bridgejax.scenarios.samplers.tempered import ADVICE, choose_particles
from bridgejax.smc import driver
from bridgejax.smc.covariance import cloud_moments
from bridgejax.smc.evidence import normalising_constant

_FEWEST_PARTICLES = 1024
_SETTINGS = driver.Settings(
    # At the paper's one half, a step can give the weights an infinite variance.
    ess_ratio=0.9,
    memory=0.3,
    final_memory=0.3,
    most_final_moves=144,
    most_stages=300,
    count_duplicates_once=True,
)


class _Keys(NamedTuple):
    """One key for each random step of `sample`."""

    segments: Array
    parameters: Array
    normaliser: Array
    first_noise: Array
    first_paths: Array
    temper: Array
    choice: Array
    tail: Array


class _Start(NamedTuple):
    """The parameters of the first particles, and the kernel that goes with them.

    Attributes:
        kernel: moves the particles.
        parameters: of each particle.
        groups: the number of groups of particles that never exchange weight.
        log_normaliser, normaliser_error: the log integral of the posterior density that
            the particles' weights include, and its standard error.
    """

    kernel: SupportBoosting
    parameters: Parameters
    groups: int = 1
    log_normaliser: float = 0.0
    normaliser_error: float = 0.0


def _start_from_posterior(keys: _Keys, kernel: SupportBoosting, count: int) -> _Start:
    """At least `count` draws from the posterior."""
    parameter_draws = kernel.parameter_draws
    if kernel.feedback:
        groups = 1
        params, filtered = parameter_draws.draw(keys.parameters, count, evenly=True)
    else:
        groups, index = parameter_draws.grouped_index(count)
        params, filtered = parameter_draws.select(index)
    return _Start(kernel, Parameters.from_posterior(params, filtered), groups)


def _start_from_normal(keys: _Keys, kernel: SupportBoosting, count: int) -> _Start:
    """`count` draws from I(theta), the normal law with the posterior's moments."""
    parameter_draws = kernel.parameter_draws
    free, log_posterior = parameter_draws.in_free_space()
    mean, cov = cloud_moments(free, jnp.zeros(len(free)))
    kernel = dataclasses.replace(kernel, initial=(mean, cov))
    anywhere = jnp.zeros((count, len(mean)))
    drawn, _ = propose_parameters(keys.parameters, anywhere, mean, cov, walk_share=0.0)
    log_normaliser, error, _ = normalising_constant(
        keys.normaliser, free, log_posterior, parameter_draws.target.log_density
    )
    parameters = kernel.evaluate(drawn)
    return _Start(
        kernel, parameters, log_normaliser=log_normaliser, normaliser_error=error
    )


def _temper(
    keys: _Keys, start: _Start, options: RunOptions
) -> tuple[driver.State, list[driver.Stage]]:
    """Draw the first paths from the generator, and temper: A.1 and A.2."""
    kernel = start.kernel
    generator = kernel.generator
    parameters = start.parameters
    count = len(parameters.base)
    size = z_size(parameters.filtered.law, kernel.problem, kernel.problem.span)
    position = Position(
        eta=jnp.tile(generator.start, (count, 1)),
        z=jax.random.normal(keys.first_noise, (count, size)),
        free=parameters.free,
    )
    particles, proposal = kernel.propose(
        keys.first_paths, position, parameters, segments=1
    )
    log_weights = proposal.new_log_weight + generator.log_hard
    settings = dataclasses.replace(_SETTINGS, groups=start.groups)
    state = driver.init(particles, kernel, settings, log_weights)
    label = options.label("scenario")
    return driver.temper(
        keys.temper, state, kernel, settings, progress=label, advice=ADVICE
    )


def _run_to_horizon(
    item: tuple[Array, Filtered, Noise], key: Array, problem: Problem
) -> tuple[Array, Array]:
    """A particle's path, continued after the last condition, and its miss."""
    number, filtered, noise = item
    noise_key, law_key = jax.random.split(jax.random.fold_in(key, number))
    tail = draw_tail(noise_key, law_key, filtered.law, problem)
    outputs = filtered.law.path(noise.followed_by(tail))
    return outputs, problem.miss(outputs, problem.values)


def sample(
    key: Array,
    parameter_draws: ParameterDraws,
    bridge: Bridge,
    options: RunOptions,
    *,
    feedback: bool,
    density: bool,
) -> Sampled:
    """Temper from the generator's paths to the model's.

    With `density`, the posterior density is evaluated at new parameters. Without, they
    are proposed from the posterior, and its density cancels.
    """
    problem = bridge.problem
    keys = _Keys(*jax.random.split(key, len(_Keys._fields)))
    paths = path_count(options)
    table = parameter_draws.future.model.terms.modelled(parameter_draws.posterior.data)
    generator = Generator.of(problem, table, host_generator(keys.segments))
    kernel = FittedBoosting(parameter_draws, problem, generator, feedback)
    begin = _start_from_normal if density else _start_from_posterior
    start = begin(keys, kernel, max(paths, _FEWEST_PARTICLES))
    state, history = _temper(keys, start, options)

    chosen = choose_particles(keys.choice, len(state.particles.tilt), paths)
    last: Cache = take(to_numpy(state.particles.cache), chosen)
    items = (np.arange(paths), last.filtered, last.noise)
    outputs, miss = to_numpy(map_particles(_run_to_horizon, items, keys.tail, problem))
    pool_error = 0.0
    if feedback and not density:
        pool_error = parameter_draws.error_of_redrawing(state.particles.cache.params)
    log_evidence, error = driver.evidence(state, history, pool_error=pool_error)
    memory = driver.final_memory(history)
    return Sampled(
        params=SharedDraws(last.params, np.arange(paths)),
        outputs=outputs,
        miss=miss,
        log_probability=log_evidence - start.log_normaliser,
        error=math.hypot(error, start.normaliser_error),
        independent=False,
        diagnostics={
            "method": "duan_zhu_density" if density else "duan_zhu",
            "stages": stage_table(history),
            "memory": memory,
        },
        memory=memory,
    )

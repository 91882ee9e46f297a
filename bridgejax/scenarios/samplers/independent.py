"""A linear Gaussian scenario with the parameters left as they are: each path is drawn given its own draw."""

import math

import numpy as np
from jax import Array

from bridgejax.backend.runtime import take, to_numpy
from bridgejax.errors import SamplerError, warn
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers.draws import (
    ParameterDraws,
    Sampled,
    draw_paths,
    log_mean,
)


def check_tries(tries: np.ndarray, problem: Problem) -> None:
    """Complain if the values of the intervals were not found, or rest on few tries."""
    if (tries == 0).any():
        advice = (
            ""
            if problem.intervenes
            else " If they are only rare, update_parameters=True tempers towards them."
        )
        raise SamplerError(
            f"For {np.sum(tries == 0)} of {len(tries)} draws no path within the intervals was found. "
            f"They may contradict one another.{advice}"
        )
    if (share := np.mean(tries < 5)) > 0.05:
        warn(
            f"For {share:.0%} of the draws the intervals were hard to meet jointly, so the paths may be biased."
        )


def sample(key: Array, source: ParameterDraws, problem: Problem, draws: int) -> Sampled:
    """Exact for points and one interval; importance resampling and Metropolis steps for several intervals."""
    index = (
        np.arange(draws) % len(source.posterior)
        if draws >= len(source.posterior)
        else source.spread(draws)
    )
    drawn = to_numpy(draw_paths(key, problem, source.filtered, index))
    check_tries(drawn.tries, problem)
    probability = (
        log_mean(drawn.log_probability, index)
        if problem.value_root is None
        else (math.nan, math.nan)
    )
    method = "exact" if len(problem.weights) - problem.points <= 1 else "resampling"
    return Sampled(
        take(source.posterior.params, index),
        drawn.outputs,
        drawn.miss,
        *probability,
        {"method": method},
    )

"""Paths drawn one by one, each given its own parameter draw, with no feedback."""

import math

import numpy as np
from jax import Array

from bridgejax.backend.runtime import RunOptions, to_numpy
from bridgejax.errors import SamplerError, warn
from bridgejax.scenarios.bridges.bridge import Bridge
from bridgejax.scenarios.copies import SharedDraws
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers.answer import Sampled
from bridgejax.scenarios.samplers.draws import ParameterDraws, draw_paths, path_count
from bridgejax.smc import importance

#: An effective number of tries below this is too few, and this share may have too few.
_FEW_TRIES = 5
_TOLERATED_SHARE = 0.05


def check_tries(tries: np.ndarray, problem: Problem) -> None:
    """Complain if the intervals' values rest on few of the (paths,) `Draw.tries`."""
    failures = np.sum(tries == 0)
    if failures:
        message = (
            f"For {failures} of {len(tries)} draws no path within the intervals was "
            "found. They may contradict one another."
        )
        if not problem.intervenes:
            message += (
                " If they are only rare, update_parameters=True tempers towards them."
            )
        raise SamplerError(message)
    share = np.mean(tries < _FEW_TRIES)
    if share > _TOLERATED_SHARE:
        warn(
            f"For {share:.0%} of the draws the intervals were hard to meet jointly, "
            "so the paths may be biased."
        )


def _log_mean(log_values: np.ndarray, clusters: np.ndarray) -> tuple[float, float]:
    """The log of a mean and its standard error, with dependence within clusters."""
    top = log_values.max()
    if not np.isfinite(top):
        return float(top), math.nan
    values = np.exp(np.asarray(log_values, float) - top)
    if clusters.max() == clusters.min():  # one parameter draw: nothing else is shared
        clusters = np.arange(len(values))

    deviations = np.bincount(clusters, values - values.mean())
    sampling_error = np.sqrt(np.sum(deviations**2)) / values.sum()
    totals = np.bincount(clusters, values)[np.unique(clusters)]
    with np.errstate(divide="ignore"):
        unseen = importance.unseen_share(np.log(totals))
    return float(top + np.log(values.mean())), math.hypot(sampling_error, unseen)


def sample(
    key: Array, parameter_draws: ParameterDraws, bridge: Bridge, options: RunOptions
) -> Sampled:
    """Draw each path from the bridge of its own parameter draw.

    That is exact for points and one interval. Several intervals take importance
    resampling and Metropolis steps within each path.
    """
    problem = bridge.problem
    count = path_count(options)
    if count >= len(parameter_draws):
        index = np.arange(count) % len(parameter_draws)
    else:
        index = parameter_draws.even_index(count)
    drawn = to_numpy(draw_paths(key, bridge, parameter_draws.laws, index))
    check_tries(drawn.tries, problem)

    log_probability = error = math.nan
    if problem.distributed is None:  # which is no event, and has no probability
        log_probability, error = _log_mean(drawn.log_probability, index)
    method = "resampling" if problem.has_several_intervals else "exact"
    return Sampled(
        params=SharedDraws(parameter_draws.posterior.params, index),
        outputs=drawn.outputs,
        miss=drawn.miss,
        noise=drawn.noise,
        log_probability=log_probability,
        error=error,
        independent=True,
        diagnostics={"method": method},
        weighted=problem.has_several_intervals,
    )

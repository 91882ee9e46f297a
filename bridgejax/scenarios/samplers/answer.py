"""What a sampler returns, and the checks on it that are the same for all samplers."""

from typing import Any, NamedTuple

import numpy as np

from bridgejax.backend.runtime import leading_size
from bridgejax.errors import SamplerError, warn
from bridgejax.paths.law import Noise
from bridgejax.scenarios.bridges.bridge import Bridge
from bridgejax.scenarios.bridges.gaussian import GaussianBridge
from bridgejax.scenarios.copies import SharedDraws, count_copies
from bridgejax.scenarios.samplers.draws import ParameterDraws

#: At least one path in this many must be distinct, and likewise for the parameters.
_MOST_PATH_COPIES = 5
_MOST_PARAMETER_COPIES = 10
#: However many are on offer, the parameters are judged as if there were only these.
_AMPLE_PARAMETER_DRAWS = 500
#: The largest share of the cloud that the last moves may leave unrenewed.
_MOST_MEMORY = 0.85
_LARGEST_ERROR = 0.5


class Sampled(NamedTuple):
    """A sampler's answer: equally weighted paths.

    Attributes:
        params: the parameters behind each path.
        outputs: (paths, horizon, outputs) the observables, named states and shocks.
        miss: (paths, points) the distance of each path from the value of each point.
        log_probability, error: the scenario's, and its standard error; NaN if unknown.
        independent: whether each path was drawn on its own, given its parameters. If
            not, as after resampling or along a chain, some may be copies of others.
        diagnostics: `method`, and whatever else the sampler reports to the user.
        memory: after tempering, the share of the cloud that the last moves left as it
            was.
        weighted: whether the scenario could change the law of a latent path.
        noise: as in `Draw`, for all paths.
        has_copies: whether two of the draws in `params` may be equal.
    """

    params: SharedDraws
    outputs: np.ndarray
    miss: np.ndarray
    log_probability: float
    error: float
    independent: bool
    diagnostics: dict[str, Any]
    memory: float = 0.0
    weighted: bool = True
    noise: Noise | None = None
    has_copies: bool = True


def _check_finite(outputs: np.ndarray) -> None:
    broken = ~np.isfinite(outputs.sum(axis=(1, 2)))
    if broken.any():
        raise SamplerError(
            f"{broken.sum()} of {len(outputs)} paths are not finite. The model may "
            "explode over this horizon, or some parameter draws may be unable to meet "
            "the conditions."
        )


def diagnose(
    sampled: Sampled, bridge: Bridge, posterior_draws: ParameterDraws, *, feedback: bool
) -> tuple[SharedDraws, dict[str, Any]]:
    """Check a sampler's answer, and warn if it is doubtful.

    Returns:
        The parameters, with no draw kept twice, and `Forecast.diagnostics` but for
        `largest_miss`.
    """
    _check_finite(sampled.outputs)
    problem = bridge.problem
    posterior = posterior_draws.posterior
    posterior_size = len(posterior)
    draws = paths = len(sampled.outputs)
    leaves_no_freedom = problem.points >= problem.span * len(posterior.model.shocks)
    if not sampled.independent:
        # Dates after the last condition get fresh noise, which would hide copies.
        dates = problem.horizon if leaves_no_freedom else problem.span
        paths = len(count_copies([sampled.outputs[:, :dates]]))

    params = sampled.params
    parameters = min(draws, posterior_size)
    on_offer = min(parameters, _AMPLE_PARAMETER_DRAWS)
    if feedback or not sampled.independent:
        distinct = params.distinct() if sampled.has_copies else params.used()
        parameters = leading_size(distinct.draws)
        params = params if params.draws is posterior.params else distinct

    if paths < draws / _MOST_PATH_COPIES and not leaves_no_freedom:
        warn(
            f"Only {paths} of the {draws} paths are distinct. "
            "Use more draws, or the default method."
        )
    elif feedback and parameters < on_offer / _MOST_PARAMETER_COPIES:
        warn(
            f"The scenario rests on only {parameters} distinct parameter draws. "
            "Use a posterior with more draws."
        )
    elif sampled.memory > _MOST_MEMORY:
        warn(
            "The sampler mixed poorly, so that many paths are near copies of one "
            "another. Use more draws."
        )
    elif sampled.error > _LARGEST_ERROR and (feedback or posterior_size == 1):
        where = ", both here and in the posterior" if posterior_size > 1 else ""
        warn(
            "The scenario's log probability has a standard error of "
            f"{sampled.error:.2f}. Use more draws{where}."
        )

    diagnostics = dict(sampled.diagnostics)
    if isinstance(bridge, GaussianBridge):
        diagnostics["form"] = bridge.form
    return params, diagnostics | {
        "distinct_paths": paths,
        "distinct_parameters": parameters,
        "parameters_updated": feedback,
    }

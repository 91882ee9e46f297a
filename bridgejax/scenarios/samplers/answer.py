"""What a sampler returns, and the checks on it that are the same for all samplers."""

from typing import Any, NamedTuple

import numpy as np

from bridgejax.errors import SamplerError, warn
from bridgejax.families.prior import Params
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers.copies import count_copies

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
    """

    params: Params
    outputs: np.ndarray
    miss: np.ndarray
    log_probability: float
    error: float
    independent: bool
    diagnostics: dict[str, Any]


def _check_finite(outputs: np.ndarray) -> None:
    broken = ~np.isfinite(outputs.sum(axis=(1, 2)))
    if broken.any():
        raise SamplerError(
            f"{broken.sum()} of {len(outputs)} paths are not finite. The model may "
            "explode over this horizon, or some parameter draws may be unable to meet "
            "the conditions."
        )


def _leaves_no_freedom(problem: Problem) -> bool:
    """Whether the points determine all shocks up to the last of them."""
    return problem.points >= problem.span * len(problem.model.shocks)


def _distinct_paths(sampled: Sampled, problem: Problem) -> int:
    if sampled.independent:
        return len(sampled.outputs)
    if _leaves_no_freedom(problem):
        return len(count_copies([sampled.outputs]))
    # Dates after the last condition get fresh noise, which would hide copies.
    return len(count_copies([sampled.outputs[:, : problem.span]]))


def diagnose(
    sampled: Sampled, problem: Problem, posterior_size: int, *, feedback: bool
) -> dict[str, Any]:
    """Check a sampler's answer, and warn if it is doubtful.

    Args:
        sampled: the answer.
        problem: the scenario.
        posterior_size: the number of parameter draws that the sampler started from.
        feedback: whether the scenario was allowed to change the parameters.

    Returns:
        `Forecast.diagnostics`, but for `largest_miss`.

    Raises:
        SamplerError: if some paths are not finite.
    """
    _check_finite(sampled.outputs)

    draws = len(sampled.outputs)
    paths = _distinct_paths(sampled, problem)
    parameters = min(draws, posterior_size)
    on_offer = min(parameters, _AMPLE_PARAMETER_DRAWS)
    if feedback or not sampled.independent:
        parameters = len(count_copies(sampled.params.values()))

    if paths < draws / _MOST_PATH_COPIES and not _leaves_no_freedom(problem):
        warn(
            f"Only {paths} of the {draws} paths are distinct. "
            "Use more draws, or the default method."
        )
    elif feedback and parameters < on_offer / _MOST_PARAMETER_COPIES:
        warn(
            f"The scenario rests on only {parameters} distinct parameter draws. "
            "Use a posterior with more draws."
        )
    elif sampled.diagnostics.get("memory", 0.0) > _MOST_MEMORY:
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
    if problem.gaussian:
        diagnostics["form"] = "direct" if problem.slots is None else "recursive"
    return diagnostics | {
        "distinct_paths": paths,
        "distinct_parameters": parameters,
        "parameters_updated": feedback,
    }

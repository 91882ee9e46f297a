"""Round a scenario's shapes up, so that one of a similar size compiles nothing new.

A spare point weighs nothing of the path. It observes zero with a standard deviation of
one, which multiplies the scenario's density by a known constant.
"""

import dataclasses

import numpy as np

from bridgejax.backend.linalg import LOG_TWO_PI
from bridgejax.scenarios.problem import Problem, host_array

_MULTIPLE = 8
#: Beyond this size the work on the padding would cost more than compiling.
_LARGEST = 40


def _rounded(size: int) -> int:
    return size + -size % _MULTIPLE if size <= _LARGEST else size


def padded(problem: Problem) -> Problem:
    """An equivalent problem, whose spare points follow its own and dates its horizon.

    Only the direct form of a Gaussian bridge without interventions is padded.
    """
    if not problem.gaussian or problem.intervenes or problem.slots is not None:
        return problem
    spare = _rounded(problem.points) - problem.points
    later = _rounded(problem.span) - problem.span
    places = np.full(spare, problem.points)
    weights = np.insert(problem.weights, places, 0.0, axis=0)
    return dataclasses.replace(
        problem,
        horizon=_rounded(problem.horizon),
        weights=host_array(np.pad(weights, ((0, 0), (0, later), (0, 0)))),
        values=host_array(np.pad(problem.values, (0, spare))),
        sd=host_array(np.pad(problem.sd, (0, spare), constant_values=1.0)),
    )


def log_density_of_padding(problem: Problem, larger: Problem) -> float:
    """What the spare points of `larger` add to the log density of `problem`."""
    return -(larger.points - problem.points) * LOG_TWO_PI / 2

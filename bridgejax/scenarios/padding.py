"""Round a scenario's shapes up, so that one of a similar size compiles nothing new.

A spare point weighs nothing of the path. In the direct form it observes zero with a
standard deviation of one, which multiplies the scenario's density by a known constant.
In the recursive form no date has it in a slot.
"""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from bridgejax.backend.linalg import LOG_TWO_PI
from bridgejax.scenarios.problem import Problem, host_array

_MULTIPLE = 8
#: Beyond this size the work on the padding would cost more than compiling.
_LARGEST = 40


def _rounded(size: int) -> int:
    return size + -size % _MULTIPLE if size <= _LARGEST else size


def _extended(array: Array | None, *extra: int, value: float = 0) -> Array | None:
    """An array with so many more entries along its leading axes."""
    if array is None:
        return None
    widths = [(0, count) for count in (*extra, 0, 0)[: array.ndim]]
    kind = int if array.dtype.kind == "i" else float
    return host_array(np.pad(array, widths, constant_values=value), kind)


def padded(problem: Problem) -> Problem:
    """An equivalent problem, whose spare points follow its own and dates its horizon.

    Only a Gaussian bridge is padded, and not under least squares, where the rows'
    units matter.
    """
    if not problem.gaussian or problem.least_squares:
        return problem
    spare = _rounded(problem.points) - problem.points
    later = _rounded(problem.span) - problem.span
    is_direct = problem.slots is None
    weights = np.insert(problem.weights, np.full(spare, problem.points), 0.0, axis=0)
    arrays: dict[str, Any] = {
        "weights": _extended(host_array(weights), 0, later if is_direct else 0),
        "values": _extended(problem.values, spare),
        "sd": _extended(problem.sd, spare, value=1.0 if is_direct else 0.0),
        "value_root": _extended(problem.value_root, spare, spare),
        "unconditional": _extended(problem.unconditional, spare),
        "drivers": _extended(problem.drivers, later),
        "dates": _extended(problem.dates, spare),
        "slots": _extended(problem.slots, later, value=-1),
    }
    return dataclasses.replace(problem, horizon=_rounded(problem.horizon), **arrays)


def log_density_of_padding(problem: Problem, larger: Problem) -> float:
    """What the spare points of `larger` add to the log density of `problem`."""
    if problem.slots is not None:
        return 0.0
    return -(larger.points - problem.points) * LOG_TWO_PI / 2

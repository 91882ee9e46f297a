"""Stack sorted rows into a `Problem`."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.rows import Row
from bridgejax.scenarios.compiler.screening import Sorted
from bridgejax.scenarios.problem import Bounds, Problem, host_array


def span_of(used: ArrayLike) -> int:
    """The number of dates up to the last true one of `used`, which is (horizon,)."""
    return int(np.flatnonzero(used).max(initial=-1)) + 1


def assemble(
    future: Future, rows: Sequence[Row], order: Sorted, span: int = 0
) -> Problem:
    """The problem that has some rows and nothing else.

    Args:
        future: the model and the horizon.
        rows: with weights of `future.shape`.
        order: which of them to take, and as what. An interval that is taken as a
            point is put at its lower bound.
        span: the least number of dates to cover.

    Returns:
        A problem that allows every regime and measures violations in the rows' own
        units. It keeps only the outputs that some row uses.
    """
    points = [rows[i] for i in order.points]
    intervals = [rows[i] for i in order.intervals]
    checked = [rows[i] for i in order.checked]
    weights = np.array([row.weights for row in points + intervals + checked])
    weights = weights.reshape(-1, *future.shape)  # for the case of no rows
    span = max(span, span_of(weights.any(axis=(0, 2))))
    columns = np.flatnonzero(weights.any(axis=(0, 1)))
    allowed = None
    if future.regime_count:
        allowed = host_array(np.ones((span, future.regime_count)))
    return Problem(
        model=future.model,
        horizon=future.horizon,
        columns=tuple(columns.tolist()),
        weights=host_array(weights[:, :span, columns]),
        values=host_array([row.limits.lower for row in points]),
        sd=host_array([row.noise_sd for row in points]),
        lower=host_array([row.limits.lower for row in intervals]),
        upper=host_array([row.limits.upper for row in intervals]),
        checked=Bounds(
            lower=host_array([row.limits.lower for row in checked]),
            upper=host_array([row.limits.upper for row in checked]),
            unit=host_array(np.ones(len(checked))),
        ),
        allowed=allowed,
    )


def with_units(problem: Problem, units: np.ndarray) -> Problem:
    """The problem with its checked rows' violations measured in `units`, one a row."""
    checked = problem.checked._replace(unit=host_array(units))
    return dataclasses.replace(problem, checked=checked)


def unconditional(problem: Problem) -> Problem:
    """The same model, horizon and shock law with no conditions."""
    undated = Future(problem.model, pd.Index([]), problem.horizon)
    empty = assemble(undated, [], Sorted([], [], []))
    return dataclasses.replace(empty, shock_law=problem.shock_law)

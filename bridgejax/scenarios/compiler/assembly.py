"""Stack sorted rows into a `Problem`."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bridgejax.errors import ScenarioError
from bridgejax.limits import check_array_size
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.rows import Row
from bridgejax.scenarios.compiler.screening import Sorted
from bridgejax.scenarios.problem import Bounds, Problem, host_array


def span_of(rows: Sequence[Row]) -> int:
    """The number of dates up to the last that some row uses."""
    return max((int(row.weights.dates.max(initial=-1)) + 1 for row in rows), default=0)


def _stacked(
    rows: Sequence[Row], columns: Sequence[int], dates: int, recursive: bool
) -> np.ndarray:
    """`Problem.weights`."""
    stacked = np.zeros((len(rows), 1 if recursive else dates, len(columns)))
    for own, row in zip(stacked, rows, strict=True):
        weights = row.weights
        places = np.searchsorted(columns, weights.columns)
        own[0 if recursive else weights.dates, places] = weights.values
    return stacked


def _with_slots(problem: Problem, rows: Sequence[Row], span: int) -> Problem:
    """The problem with the date of each row, and the rows of each date."""
    dates = [row.weights.dates[0] for row in rows]
    slots = np.full((span, np.bincount(dates).max()), -1)
    filled = np.zeros(span, int)
    for place, date in enumerate(dates):
        slots[date, filled[date]] = place
        filled[date] += 1
    return dataclasses.replace(
        problem, dates=host_array(dates, int), slots=host_array(slots, int)
    )


def assemble(
    future: Future,
    rows: Sequence[Row],
    order: Sorted,
    span: int = 0,
    *,
    recursive: bool = False,
) -> Problem:
    """The problem that has some rows and nothing else.

    Args:
        future: the model and the horizon.
        rows: with weights on that future.
        order: which of them to take, and as what. An interval that is taken as a
            point is put at its lower bound.
        span: the least number of dates to cover.
        recursive: whether to take that form, which the rows must allow.

    Returns:
        A problem that allows every regime and measures violations in the rows' own
        units. It keeps only the outputs that some row uses.

    Raises:
        ScenarioError: if the direct form would be too large.
    """
    points = [rows[i] for i in order.points]
    intervals = [rows[i] for i in order.intervals]
    checked = [rows[i] for i in order.checked]
    taken = points + intervals + checked
    span = max(span, span_of(taken))
    columns = sorted({int(i) for row in taken for i in np.unique(row.weights.columns)})
    if not recursive:
        entries = len(taken) * span * future.shape[1]
        check_array_size("conditions x dates x outputs", entries, ScenarioError)
    allowed = None
    if future.regime_count:
        allowed = host_array(np.ones((span, future.regime_count)))
    problem = Problem(
        model=future.model,
        horizon=future.horizon,
        columns=tuple(columns),
        weights=host_array(_stacked(taken, columns, span, recursive)),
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
    return _with_slots(problem, taken, span) if recursive else problem


def with_units(problem: Problem, units: np.ndarray) -> Problem:
    """The problem with its checked rows' violations measured in `units`, one a row."""
    checked = problem.checked._replace(unit=host_array(units))
    return dataclasses.replace(problem, checked=checked)


def unconditional(problem: Problem) -> Problem:
    """The same model, horizon and shock law with no conditions."""
    undated = Future(problem.model, pd.DataFrame(), problem.horizon)
    empty = assemble(undated, [], Sorted([], [], []))
    return dataclasses.replace(empty, shock_law=problem.shock_law)

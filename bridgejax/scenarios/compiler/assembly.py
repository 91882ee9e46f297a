"""Stack sorted rows into a `Problem`."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.compilation import UserFunction
from bridgejax.backend.fingerprints import floats
from bridgejax.errors import ScenarioError
from bridgejax.limits import check_array_size
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.rows import Row
from bridgejax.scenarios.intervals import Bounds
from bridgejax.scenarios.laws import host_array
from bridgejax.scenarios.problem import Problem


class Sorted(NamedTuple):
    """Positions of rows, in the order of `Problem.weights`.

    Attributes:
        points: the rows that are tied to values.
        intervals: the intervals that are met by construction.
        checked: the intervals that are only checked on the path.
    """

    points: list[int]
    intervals: list[int]
    checked: list[int]


def span_of(rows: Sequence[Row]) -> int:
    """The number of dates up to the last that some row uses."""
    return max(
        (int(row.weights.dates[-1]) + 1 for row in rows if row.weights.terms), default=0
    )


def stacked(
    rows: Sequence[Row], columns: Sequence[int], dates: int, *, recursive: bool
) -> np.ndarray:
    """`Problem.weights`."""
    array = np.zeros((len(rows), 1 if recursive else dates, len(columns)))
    for own, row in zip(array, rows, strict=True):
        weights = row.weights
        places = np.searchsorted(columns, weights.columns)
        own[0 if recursive else weights.dates, places] = weights.values
    return array


def _curves(future: Future, rows: Sequence[Row]) -> UserFunction | None:
    """`Problem.curves`."""
    curves = {place: row.curve for place, row in enumerate(rows) if row.curve}
    if not curves:
        return None

    def on_path(path: Array) -> Array:
        quantities = dict.fromkeys(curve.quantity for curve in curves.values())
        values = {each: future.on_path(each, path) for each in quantities}
        own = jnp.stack(
            [values[quantity][entry] for quantity, entry in curves.values()]
        )
        return jnp.zeros(len(rows)).at[np.array(list(curves))].set(own)

    return UserFunction(on_path, floats(*future.shape))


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
    """
    points = [rows[i] for i in order.points]
    intervals = [rows[i] for i in order.intervals]
    checked = [rows[i] for i in order.checked]
    taken = points + intervals + checked
    span = max(span, span_of(taken))
    columns = sorted({i for row in taken for i in row.weights.columns.tolist()})
    if not recursive:
        entries = len(taken) * span * future.shape[1]
        check_array_size("conditions x dates x outputs", entries, ScenarioError)
    allowed = None
    if future.model.terms.regimes:
        allowed = host_array(np.ones((span, future.model.terms.regimes)))
    return Problem(
        horizon=future.horizon,
        span=span,
        columns=tuple(columns),
        weights=host_array(stacked(taken, columns, span, recursive=recursive)),
        values=host_array([row.limits.lower for row in points]),
        sd=host_array([row.noise_sd for row in points]),
        lower=host_array([row.limits.lower for row in intervals]),
        upper=host_array([row.limits.upper for row in intervals]),
        checked=Bounds(
            lower=host_array([row.limits.lower for row in checked]),
            upper=host_array([row.limits.upper for row in checked]),
            unit=host_array(np.ones(len(checked))),
        ),
        dates=host_array([row.weights.dates[0] for row in taken], int)
        if recursive
        else None,
        curves=_curves(future, taken),
        allowed=allowed,
    )


def with_units(problem: Problem, units: np.ndarray) -> Problem:
    """The problem with its checked rows' violations measured in `units`, one a row."""
    checked = problem.checked._replace(unit=host_array(units))
    return dataclasses.replace(problem, checked=checked)

"""The steps from a `Scenario` to a `Problem`."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.direct import movable
from bridgejax.scenarios.bridges.shock_laws import ShockLaw
from bridgejax.scenarios.compiler.assembly import assemble, span_of, with_units
from bridgejax.scenarios.compiler.calibration import calibrate, scenario_events
from bridgejax.scenarios.compiler.checks import check_supported
from bridgejax.scenarios.compiler.forms import choose_form
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.nonlinear import Tangent
from bridgejax.scenarios.compiler.pilots import pilot_laws
from bridgejax.scenarios.compiler.regimes import RegimeSplit, split_regime_rows
from bridgejax.scenarios.compiler.rows import Row, scenario_rows
from bridgejax.scenarios.compiler.screening import Sorted, merge_intervals, screen
from bridgejax.scenarios.compiler.structural import (
    check_reach,
    driver_mask,
    with_distributions,
)
from bridgejax.scenarios.language import Scenario
from bridgejax.scenarios.problem import Problem, host_array, traced_event

#: Added to a checked row's standard deviation, so that its unit is never zero.
_LEAST_UNIT = 1e-12


def compile_scenario(
    scenario: Scenario, future: Future, filtered: Filtered, form: str = "auto"
) -> tuple[Problem, list[Row]]:
    """Turn a scenario into arrays for one model.

    Args:
        scenario: as the user wrote it.
        future: the model, the dates of its data and the horizon.
        filtered: what the parameter draws make of the data, along a leading axis.
        form: "direct" or "recursive" forces that form of the Gaussian bridge.

    Returns:
        The problem, and the scenario's rows as they were written.

    Raises:
        ScenarioError: if the scenario does not fit the model, contradicts itself or
            cannot be met.
    """
    written = scenario_rows(scenario, future)
    check_supported(scenario, future, written)
    events = scenario_events(scenario)
    regimes = split_regime_rows(written, future)
    rows = merge_intervals(regimes.continuous)
    span = future.horizon if events else _span(rows, regimes)
    shock_law = _shock_law(scenario, future)
    drivers = _drivers(scenario, rows, future, span)

    screened = _screen_at_pilots(scenario, future, filtered, rows, span, drivers)
    points = [rows[i] for i in screened.order.points]
    problem = _assemble_with_regimes(future, rows, screened.order, span, regimes)
    problem = dataclasses.replace(
        problem,
        events=tuple(
            traced_event(event.function, future.model, future.horizon)
            for event in events
        ),
        shock_law=shock_law,
        drivers=drivers,
        least_squares=scenario.least_squares,
    )
    problem = with_distributions(problem, points)

    if problem.gaussian:
        problem = with_units(problem, screened.checked_sd + _LEAST_UNIT)
    else:
        labels = [row.label for row in points]
        problem = calibrate(problem, filtered, events, labels, screened.tangent)
    return choose_form(problem, filtered, form), written


def _span(rows: Sequence[Row], regimes: RegimeSplit) -> int:
    """The number of dates up to the last that has a row or a restricted regime."""
    used = np.any(regimes.allowed == 0, axis=1)
    for row in [*rows, *regimes.sums]:
        used |= row.weights.any(axis=1)
    return span_of(used)


def _shock_law(scenario: Scenario, future: Future) -> ShockLaw | None:
    if scenario.shock_law is None:
        return None
    return ShockLaw.of(scenario.shock_law, len(future.model.shocks))


def _drivers(
    scenario: Scenario, rows: Sequence[Row], future: Future, span: int
) -> Array | None:
    if scenario.driven_by is None:
        return None
    return host_array(driver_mask(scenario.driven_by, rows, future)[:span])


class _Screened(NamedTuple):
    """What the pilots tell of the rows.

    Attributes:
        order: the rows to keep, and as what.
        checked_sd: (checked rows,) their unconditional sd at the first pilot.
        tangent: of the points, if there are any and the model is nonlinear.
    """

    order: Sorted
    checked_sd: np.ndarray
    tangent: Tangent | None


def _screen_at_pilots(
    scenario: Scenario,
    future: Future,
    filtered: Filtered,
    rows: Sequence[Row],
    span: int,
    drivers: Array | None,
) -> _Screened:
    """Sort the rows by their law at a few draws, and see that drivers reach them."""
    if not rows:
        return _Screened(Sorted([], [], []), np.zeros(0), None)
    as_points = Sorted(points=list(range(len(rows))), intervals=[], checked=[])
    unscreened = assemble(future, rows, as_points, span)
    unscreened = dataclasses.replace(unscreened, drivers=drivers)
    laws = pilot_laws(filtered, unscreened)
    order = screen(rows, laws)
    if scenario.driven_by is not None and not scenario.least_squares:
        may_move = np.asarray(movable(filtered, unscreened))
        check_reach(scenario.driven_by, rows, order, laws, may_move)

    first_loading = laws.loading[0]
    checked_sd = np.linalg.norm(first_loading[order.checked], axis=1)
    tangent = None
    if order.points and not laws.exact:
        tangent = Tangent.of(first_loading, order.points)
    return _Screened(order, checked_sd, tangent)


def _assemble_with_regimes(
    future: Future, rows: Sequence[Row], order: Sorted, span: int, regimes: RegimeSplit
) -> Problem:
    """`assemble`, with the conditions on the regime put back."""
    all_rows = [*rows, *regimes.sums]
    sums = list(range(len(rows), len(all_rows)))
    order = order._replace(checked=order.checked + sums)
    problem = assemble(future, all_rows, order, span)
    if not future.regime_count:
        return problem
    return dataclasses.replace(problem, allowed=host_array(regimes.allowed[:span]))

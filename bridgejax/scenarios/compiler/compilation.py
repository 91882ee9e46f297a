"""The steps from a `Scenario` to a `Problem`."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from bridgejax.families.dynamics import Linear
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.direct import movable
from bridgejax.scenarios.bridges.shock_laws import ShockLaw
from bridgejax.scenarios.compiler.assembly import assemble, span_of, with_units
from bridgejax.scenarios.compiler.calibration import (
    BoundedEvent,
    calibrate,
    scenario_events,
)
from bridgejax.scenarios.compiler.checks import check_supported, warn_of_idle_shocks
from bridgejax.scenarios.compiler.floors import Kink, through_floors
from bridgejax.scenarios.compiler.forms import takes_recursive_form
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.nonlinear import Tangent
from bridgejax.scenarios.compiler.pilots import pilot_laws, sizes_if_independent
from bridgejax.scenarios.compiler.regimes import RegimeSplit, split_regime_rows
from bridgejax.scenarios.compiler.rows import PointRow, Row, scenario_rows
from bridgejax.scenarios.compiler.screening import Sorted, merge_intervals, screen
from bridgejax.scenarios.compiler.structural import (
    check_reach,
    driver_mask,
    with_distributions,
)
from bridgejax.scenarios.language import Scenario
from bridgejax.scenarios.padding import padded
from bridgejax.scenarios.problem import Problem, host_array, traced_event

#: Beyond so many rows, their joint law is not written out if a filter can do without.
_MANY_ROWS = 128


class Demands(NamedTuple):
    """Everything that the paths must meet, including what the problem leaves out.

    Attributes:
        sizes: every row, with its usual size in its own units.
        points: the rows of the problem's points, in its order.
        events: the conditions on events.
        kinks: the floors that the rows take not to bind.
    """

    sizes: dict[Row, float]
    points: list[Row]
    events: list[BoundedEvent]
    kinks: list[Kink]

    @property
    def log_slope(self) -> float:
        """What turns the points' log density into that of the user's quantities."""
        return sum(row.log_slope for row in self.points if isinstance(row, PointRow))


def compile_scenario(
    scenario: Scenario,
    future: Future,
    filtered: Filtered,
    form: str = "auto",
    *,
    floors_bind: bool = False,
    quiet: bool = False,
) -> tuple[Problem, Demands]:
    """Turn a scenario into arrays for one model.

    Args:
        scenario: as the user wrote it.
        future: the model, the dates of its data and the horizon.
        filtered: what the parameter draws make of the data, along a leading axis.
        form: "direct" or "recursive" forces that form of the Gaussian bridge.
        floors_bind: whether to allow for the kinks of rows on floored series, at the
            price of a problem that is not Gaussian.
        quiet: whether to leave out the warnings, for a scenario that has had them.

    Returns:
        The problem, and the conditions against which to check its paths.

    Raises:
        ScenarioError: if the scenario does not fit the model, contradicts itself or
            cannot be met.
    """
    written = scenario_rows(scenario, future)
    check_supported(scenario, future, written)
    if not quiet:
        warn_of_idle_shocks(scenario, future, written)
    written, kinks = through_floors(written, future, binding=floors_bind)
    events = scenario_events(scenario)
    regimes = split_regime_rows(written, future)
    rows = merge_intervals(regimes.continuous)
    span = future.horizon if events else _span(rows, regimes)
    shock_law = _shock_law(scenario, future)
    drivers = _drivers(scenario, rows, future, span)

    linear = isinstance(future.model.dynamics, Linear) and filtered.ahead is None
    linear &= not floors_bind
    exact = linear and shock_law is None and not events and not scenario.least_squares
    screened = None
    may_filter = exact and form != "direct" and len(rows) > _MANY_ROWS
    if may_filter and takes_recursive_form(rows, filtered, "auto", exact=exact):
        screened = _screen_by_filter(future, filtered, rows, drivers)
    if screened is None:
        screened = _screen_at_pilots(scenario, future, filtered, rows, span, drivers)
    order = screened.order
    points = [rows[i] for i in order.points]
    kept = points + [rows[i] for i in order.intervals + order.checked]
    if takes_recursive_form(kept, filtered, form, exact=exact):
        problem = assemble(future, rows, order, span, recursive=True)
    else:
        problem = _assemble_with_regimes(future, rows, order, span, regimes)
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
        problem = with_units(problem, screened.checked_units)
    else:
        labels = [row.label for row in points]
        problem = calibrate(problem, filtered, events, labels, screened.tangent)

    on_regimes = set(written) - set(regimes.continuous)
    sizes = dict(zip(rows, screened.sizes, strict=True))
    sizes |= {row: 0.0 for row in written if row in on_regimes}
    return problem, Demands(sizes, points, events, kinks)


def _span(rows: Sequence[Row], regimes: RegimeSplit) -> int:
    """The number of dates up to the last that has a row or a restricted regime."""
    restricted = np.flatnonzero(np.any(regimes.allowed == 0, axis=1))
    return max(span_of([*rows, *regimes.sums]), int(restricted.max(initial=-1)) + 1)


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
        sizes: (rows,) the usual size of each.
        checked_units: (checked rows,) their unconditional sd at the first pilot, or
            another positive unit if they have none.
        tangent: of the points, if there are any and the model is nonlinear.
    """

    order: Sorted
    sizes: np.ndarray
    checked_units: np.ndarray
    tangent: Tangent | None


def _screen_by_filter(
    future: Future, filtered: Filtered, rows: Sequence[Row], drivers: Array | None
) -> _Screened | None:
    """Keep all of many points on single dates, or give None if any is in doubt."""
    as_written = Sorted(points=list(range(len(rows))), intervals=[], checked=[])
    unscreened = assemble(future, rows, as_written, recursive=True)
    unscreened = dataclasses.replace(unscreened, drivers=drivers)
    sizes = sizes_if_independent(filtered, unscreened)
    if sizes is None:
        return None
    kinds = {
        i: row.precedence for i, row in enumerate(rows) if isinstance(row, PointRow)
    }
    order = Sorted(sorted(kinds, key=kinds.__getitem__), [], [])
    return _Screened(order, sizes, np.zeros(0), None)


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
        return _Screened(Sorted([], [], []), np.zeros(0), np.zeros(0), None)
    as_points = Sorted(points=list(range(len(rows))), intervals=[], checked=[])
    unscreened = assemble(future, rows, as_points, span)
    unscreened = dataclasses.replace(unscreened, drivers=drivers)
    laws = pilot_laws(filtered, unscreened)
    order = screen(rows, laws)
    if scenario.driven_by is not None and not scenario.least_squares:
        may_move = np.asarray(movable(filtered, padded(unscreened)))
        may_move = may_move[: laws.loading.shape[2]]  # less the spare points' noise
        check_reach(scenario.driven_by, rows, order, laws, may_move)

    sizes = laws.sizes
    sd = laws.sd[0]
    units = np.where(sd > laws.floor[0], sd, np.where(sizes > 0, sizes, 1.0))
    tangent = None
    if order.points and not laws.exact:
        tangent = Tangent.of(laws.loading[0], sizes, order.points)
    return _Screened(order, sizes, units[order.checked], tangent)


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

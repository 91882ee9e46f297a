"""Set up the `Future` of a forecast: its model, exogenous series and missing values."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bridgejax.data.dates import periods_per_year
from bridgejax.data.frames import columns_of
from bridgejax.errors import DataError, ScenarioError, unknown
from bridgejax.families.derivation import SeriesValue, is_linear
from bridgejax.families.handover import Handover
from bridgejax.families.outlook import Cell, Outlook
from bridgejax.families.protocol import Family
from bridgejax.families.recipes import with_derived
from bridgejax.families.successors import announcing, succeeded
from bridgejax.inference.posterior import Posterior
from bridgejax.limits import MOST_POLICY_STEPS
from bridgejax.scenarios.compiler.entries import per_entry
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.language import Quantity, Scenario
from bridgejax.scenarios.language.conditions import HardValue, Means
from bridgejax.scenarios.language.scenario import Change

#: The rows of a ragged edge, if the data do not say how many make a year.
_USUAL_EDGE = 4
#: The most missing values to draw unasked, unless the ragged edge alone has more. Each
#: is a further state.
_MOST_CELLS = 32
#: The most past values of states that a scenario may need.
_MOST_PAST_STATES = 256
#: The reach of news is rounded up to this multiple, to share compiled code.
_PERIODS_MULTIPLE = 8


def future_after(
    model: Family,
    table: pd.DataFrame,
    later: pd.DataFrame | None,
    horizon: int,
    scenario: Scenario,
    cells: Iterable[Cell] = (),
    beside: Sequence[Family] = (),
) -> Future:
    """The future that follows some data.

    Args:
        model: the user's.
        table, later: the data, and the later rows of the exogenous series.
        horizon: the number of dates to forecast.
        scenario: it may change the model, give exogenous series or name cells.
        cells: further missing values to draw.
        beside: as `succeeded` takes it.
    """
    derived = model.terms.derived
    successor, changes = scenario.under or Change()
    if scenario.under is not None or beside:
        model = succeeded(model, successor, beside)
        _check_changes(changes, model)
    driven = list(_driven(scenario))
    reach, announced = _reach_and_news(Future(model, table, horizon), driven)
    if announced:
        periods = reach + -reach % _PERIODS_MULTIPLE
        model = announcing(model, [shock for shock, _ in announced], periods)
    model = with_derived(model, derived)

    bare = Future(model, table, max(horizon, reach))
    subjects = [condition.subject for condition in scenario.conditions]
    subjects += [quantity for loss in scenario.losses for quantity in loss.quantities]
    named = cells_in(bare, [each for each in subjects if isinstance(each, Quantity)])
    exogenous = _exogenous_path(bare, later, scenario)
    drawn = tuple(sorted({*named, *cells}))
    outlook = Outlook(exogenous, drawn, changes, announced, _sums(bare, drawn))
    return Future(model, table, horizon, outlook)


def _check_changes(changes: Mapping[str, np.ndarray], model: Handover) -> None:
    shapes = model.changeable.shapes
    for name, value in changes.items():
        if name not in shapes:
            raise ScenarioError(unknown("parameter in under=:", name, shapes))
        if value.shape != shapes[name]:
            raise ScenarioError(
                f"The parameter {name!r} has shape {shapes[name]}, not {value.shape}."
            )


def _driven(scenario: Scenario) -> Iterator[tuple[Quantity, Means]]:
    """Each quantity of the scenario's policy, with the shocks that serve it."""
    for condition in scenario.conditions:
        if condition.means is not None and isinstance(condition.subject, Quantity):
            yield condition.subject, condition.means
    for loss in scenario.losses:
        assert loss.means is not None
        yield from ((quantity, loss.means) for quantity in loss.quantities)


def _reach_and_news(
    future: Future, driven: Sequence[tuple[Quantity, Means]]
) -> tuple[int, tuple[tuple[str, float], ...]]:
    """The last step of a policy, and `Outlook.announced`."""
    # Far enough to name a step beyond the limit, and not to take a year for a step.
    far = dataclasses.replace(
        future, horizon=max(future.horizon, 2 * MOST_POLICY_STEPS)
    )
    reach = 0
    announced: dict[tuple[str, float], None] = {}
    for quantity, means in driven:
        spans = [driver for driver in means.drivers if isinstance(driver, Quantity)]
        for each in (quantity, *spans):
            reach = max(reach, *(int(steps.max()) for _, steps in far.steps_used(each)))
        if means.announced:
            shocks = map(far.shock_of, means.drivers)
            announced |= dict.fromkeys((shock, means.attention) for shock in shocks)
    if reach > max(future.horizon, MOST_POLICY_STEPS):
        raise ScenarioError(
            f"The policy runs to step {reach:,}. Beyond the horizon, the limit is step "
            f"{MOST_POLICY_STEPS}."
        )
    return reach, tuple(announced)


def future_of(
    posterior: Posterior,
    horizon: int,
    scenario: Scenario,
    cells: Iterable[Cell] = (),
    beside: Sequence[Family] = (),
) -> Future:
    """The future that follows a posterior's data."""
    data = (posterior.data, posterior.later)
    return future_after(posterior.model, *data, horizon, scenario, cells, beside)


def future_with_edge(posterior: Posterior, horizon: int, scenario: Scenario) -> Future:
    """`future_of`, with as many recent missing values as can be drawn.

    Those are the ragged edge and, if they are few, all since the start of the last
    row's year or of the year before. Some may have too few rows before them. The lags
    that derived series read are drawn too, if they are few.
    """
    bare = Future(posterior.model, posterior.data, horizon)
    edge = ragged_edge(bare)
    wider = [sorted({*edge, *_recent_gaps(bare, years)}) for years in (2, 1)]
    affordable = [cells for cells in wider if len(cells) <= _MOST_CELLS]
    choices = [*affordable, edge]
    if lags := _lags_of_derived(bare):
        choices = [[*cells, *lags] for cells in choices] + choices
    for cells in filter(None, choices):
        with contextlib.suppress(ScenarioError):
            future = future_of(posterior, horizon, scenario, cells)
            _ = future.sample  # the model may refuse these cells
            return future
    return future_of(posterior, horizon, scenario)


def cells_in(future: Future, quantities: Iterable[Quantity]) -> list[Cell]:
    """The past values that some quantities need, and that the data lack.

    Raises:
        ScenarioError: if too many of them are those of states.
    """
    values = [
        SeriesValue(name, step)
        for quantity in quantities
        for name, steps in future.steps_used(quantity)
        for step in steps.tolist()
        if step < 1 or name in future.model.terms.derived
    ]
    cells = _cells_behind(future, values)
    of_states = [cell for cell in cells if cell.column >= len(future.model.observables)]
    if len(of_states) > _MOST_PAST_STATES:
        raise ScenarioError(
            f"The scenario needs {len(of_states)} past values of states, and the limit "
            f"is {_MOST_PAST_STATES}. If a derived series that is not linear reads its "
            "own lag, give it a recent value with known=."
        )
    return cells


def _cells_behind(future: Future, values: Iterable[SeriesValue]) -> list[Cell]:
    """A linear recursion's whole past takes one cell, that of the series itself."""
    derivation = future.derivation
    derived = future.model.terms.derived
    summed = {
        x
        for x in derived
        if derivation.is_recursive(x) and is_linear(future.model.terms, x)
    }
    start, _ = derivation.unfold(values, lambda x: x.step < 1 and x.name in summed)
    unknown = [
        x for x in start if x.name not in derived or np.isnan(derivation.known(x))
    ]
    return sorted(filter(None, map(future.cell_of, unknown)))


def _lags_of_derived(future: Future) -> list[Cell]:
    """The cells from which derived series go on, as far as they are few."""
    cells: set[Cell] = set()
    for name in future.model.terms.derived:
        steps = range(1, future.derivation.reach(name) + 1)
        more = cells | {*_cells_behind(future, [SeriesValue(name, x) for x in steps])}
        cells = more if len(more) <= _MOST_CELLS else cells
    return sorted(cells)


def _sums(future: Future, cells: Iterable[Cell]) -> dict[Cell, dict[Cell, float]]:
    """`Outlook.sums`."""
    sums: dict[Cell, dict[Cell, float]] = {}
    for cell in cells:
        name = future.sources[cell.column]
        if name not in future.model.terms.derived:
            continue
        step = cell.row - future.timeline.row(0)
        weights, _ = future.derivation.weights(SeriesValue(name, step))
        sums[cell] = {}
        for value, weight in weights.items():
            if (source := future.cell_of(value)) is None:
                raise ScenarioError(
                    f"{name!r} needs past values of {value.name!r}, which cannot be "
                    "drawn. Give it a recent value with known=."
                )
            sums[cell][source] = weight
    return sums


def _series_with_gaps(future: Future) -> Iterator[tuple[int, str, np.ndarray]]:
    """Each such observable's place, its name, and (rows,) whether it is missing."""
    names = future.model.observables
    missing = np.isnan(columns_of(future.table, names))
    for column in np.flatnonzero(missing.any(axis=0)).tolist():
        yield column, names[column], missing[:, column]


def _recent_gaps(future: Future, years: int) -> list[Cell]:
    """The values that are missing in the data's last so many calendar years."""
    timeline = future.timeline
    count = periods_per_year(future.table.index)
    if count is None:
        return []
    steps = np.arange(1 - years * count, 1)
    starts = steps[timeline.ends_span(steps - 1, count)]
    steps = steps[(steps >= starts[0]) & (steps > -len(future.table))]
    cells = []
    for column, name, missing in _series_with_gaps(future):
        span = future.model.terms.spans.get(name, 1)
        rows = timeline.row(0) + steps[timeline.ends_span(steps, span)]
        cells += [Cell(row, column) for row in rows[missing[rows]].tolist()]
    return cells


def ragged_edge(future: Future) -> list[Cell]:
    """The values that series lack since their last one, if that is within a year."""
    longest = periods_per_year(future.table.index) or _USUAL_EDGE
    cells = []
    for column, name, missing in _series_with_gaps(future):
        lacking = int(missing[::-1].argmin())
        if 0 < lacking <= longest:
            steps = np.arange(1 - lacking, 1)
            span = future.model.terms.spans.get(name, 1)
            steps = steps[future.timeline.ends_span(steps, span)]
            cells += [
                Cell(future.timeline.row(step), column) for step in steps.tolist()
            ]
    return cells


def _exogenous_path(
    future: Future, later: pd.DataFrame | None, scenario: Scenario
) -> pd.DataFrame:
    """The exogenous series over the forecast. The scenario's values come first."""
    names = list(future.model.terms.exogenous)
    path = pd.DataFrame(np.nan, future.dates, names)
    if not names:
        return path
    if later is not None:
        path = later.reindex(future.dates)
    given = pd.DataFrame(np.nan, future.dates, names)
    for setting in _settings(future, scenario):
        _impose(given, future, setting)
    path = given.fillna(path)
    for name in path.columns[path.isna().any()]:
        raise ScenarioError(
            f"The exogenous series {name!r} has no value at "
            f"{path[name].isna().idxmax()}. Give it in later rows of the data, or in "
            f"the scenario with path({name!r}, ...).equals(...)."
        )
    try:
        future.model.terms.check_levels(path)
    except DataError as error:
        raise ScenarioError(str(error)) from None
    return path


class _Setting(NamedTuple):
    """A condition that sets an exogenous series at some steps, or its mean there."""

    name: str
    steps: np.ndarray
    values: np.ndarray
    is_mean: bool


def _settings(future: Future, scenario: Scenario) -> list[_Setting]:
    """Those of a scenario: the paths first, then the means from the shortest on."""
    settings = []
    for condition in scenario.conditions:
        quantity = condition.subject
        if not isinstance(condition, HardValue) or not isinstance(quantity, Quantity):
            continue
        match quantity.expression:
            case ["path", _, _, _] | ["mean", ["path", _, _, _]]:
                ((name, steps),) = future.steps_used(quantity)
            case _:
                continue
        if name in future.model.terms.exogenous:
            is_mean = quantity.expression[0] == "mean"
            count = 1 if is_mean else len(steps)
            values = per_entry(condition.value, count, quantity.label)
            settings.append(_Setting(name, steps, values, is_mean))
    return sorted(settings, key=lambda each: (each.is_mean, len(each.steps)))


def _impose(given: pd.DataFrame, future: Future, setting: _Setting) -> None:
    """Write a setting into the scenario's values so far, which are NaN elsewhere.

    Under a mean, the dates that are still open all get the same value.
    """
    name, steps, values, is_mean = setting
    column = given.columns.get_loc(name)
    ahead = steps >= 1
    dates = steps[ahead] - 1
    if not is_mean:
        given.iloc[dates, column] = values[ahead]
        return
    later = given[name].to_numpy()[dates]
    is_open = np.isnan(later)
    if not is_open.any():
        return
    terms = future.model.terms
    rows = [max(future.timeline.row(step), 0) for step in steps[~ahead]]
    known = np.concatenate([future.table[name].to_numpy()[rows], later[~is_open]])
    with np.errstate(all="ignore"):  # what has no log is refused later
        total = len(steps) * terms.to_model(name, values[0])
        remainder = total - terms.to_model(name, known).sum()
        value = terms.to_user(name, remainder / is_open.sum())
    given.iloc[dates[is_open], column] = np.nan_to_num(value)

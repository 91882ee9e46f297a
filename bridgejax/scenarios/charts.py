"""The parts of a forecast's chart beside its fans: history, outcomes and conditions."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bridgejax import plots
from bridgejax.data.frames import dated, to_numbers
from bridgejax.errors import DataError, listing
from bridgejax.scenarios.compiler.assembly import span_of
from bridgejax.scenarios.compiler.entries import Entries, per_entry
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.rows import Row, rows_of
from bridgejax.scenarios.language import Quantity, Scenario
from bridgejax.scenarios.language.conditions import GivenLaw, HardValue, Interval
from bridgejax.scenarios.language.quantities import Expression
from bridgejax.scenarios.origin import ragged_edge
from bridgejax.scenarios.presentation import Subject


def recent_history(
    future: Future,
    subjects: Mapping[str, Subject],
    periods: int,
    cumulative: Sequence[str],
) -> dict[str, pd.Series]:
    """The published values of the last so many periods, for each panel that has any.

    A quantity also has those among its own dates. The `cumulative` growth rates become
    levels, which are zero just before the panel's first date.
    """
    history = {}
    for label, subject in subjects.items():
        if isinstance(subject, str):
            name = future.spelled(subject)
            if name not in future.table:
                continue
            past = future.table[name].tail(periods)
            if label in cumulative:
                past = past - past[::-1].cumsum(skipna=False)[::-1]
        else:
            expression = subject.expression
            summed = ["cumsum", expression] if label in cumulative else expression
            past = _published(future, summed, periods)
        if past.notna().any():
            history[label] = past
    return history


def _entries(future: Future, expression: Expression) -> Entries:
    """An expression on one arbitrary path, for the sake of its steps."""
    lenient = dataclasses.replace(future, lenient=True)
    quantity = Quantity("A chart", expression)
    with np.errstate(all="ignore"):
        return lenient.on_paths(quantity, lambda _: np.ones((1, future.horizon)))


def _values(future: Future, expression: Expression, table: pd.DataFrame) -> np.ndarray:
    """(entries,) an expression's values by a table; NaN where that does not tell.

    The table has the dates of the data and of the forecast. All count as data here.
    """

    def in_data(part: Any) -> Any:
        match part:
            case ["path", name, *dates]:
                return ["path", name, *map(as_past, dates)]
            case ["shocks", _, _, _]:
                return ["constant", [np.nan] * len(_entries(future, part))]
            case [str() as operation, *operands]:
                return [operation, *map(in_data, operands)]
        return part

    def as_past(when: int | str) -> int | str:
        is_step = isinstance(when, int) and when <= future.horizon
        return int(when) - future.horizon if is_step else when

    outlook = future.outlook and future.outlook._replace(cells=())
    afterwards = dataclasses.replace(future, table=table, outlook=outlook)
    with np.errstate(all="ignore"):
        return _entries(afterwards, in_data(expression)).draws()[0]


def _spacing(steps: np.ndarray, default: int) -> int:
    return int(np.diff(steps).max(initial=0)) or default


def _same_at_all_dates(numbers: ArrayLike) -> float:
    """A factor or a constant; NaN if it changes, as it then says nothing of others."""
    distinct = np.unique(numbers)
    return float(distinct[0]) if len(distinct) == 1 else np.nan


def _published(future: Future, expression: Expression, periods: int) -> pd.Series:
    """A quantity on the data alone: at its own dates, and continued back in time."""
    own = _entries(future, expression)
    assert own.steps is not None
    if (np.diff(own.steps) == 0).any():  # it is no series of dates
        return pd.Series(dtype=float)
    spacing = _spacing(own.steps, future.timeline.per_year("") if own.yearly else 1)
    oldest = 1 - min(periods, len(future.table))
    earlier = np.arange(own.steps[0] - spacing, oldest - 1, -spacing)
    count = len(earlier)
    table = future.table.reindex(future.table.index.append(future.dates))

    def before(part: Expression) -> np.ndarray:
        """(count,) the values that would precede its first entry, the latest first."""
        entries = _entries(future, part)
        match part:
            case ["constant", numbers]:
                return np.full(count, _same_at_all_dates(numbers))
            case _ if len(entries) < len(own):  # a base, which all dates share
                return np.full(count, _values(future, part, table)[0])
            case ["scale", operand, numbers]:
                return _same_at_all_dates(numbers) * before(operand)
            case ["add", left, right]:
                return before(left) + before(right)
            case ["cumsum", operand]:
                changes = before(operand)
                return changes - changes.cumsum()
        # The earlier values are its own, on data that arrive so much later.
        assert entries.steps is not None
        length = len(entries) * _spacing(entries.steps, spacing)
        values: list[float] = []
        while len(values) < count:
            delay = length * (1 + len(values) // len(entries))
            values += list(_values(future, part, table.shift(delay))[::-1])
        return np.array(values[:count])

    steps = np.concatenate([earlier[::-1], own.steps])
    values = np.append(before(expression)[::-1], _values(future, expression, table))
    dates = future.timeline.dates_at(steps, yearly=own.yearly)
    return pd.Series(values, dates)[steps < 1]


def from_last_value(future: Future, subject: Subject) -> Subject:
    """A variable from just after its last value, if the forecast drew that far back."""
    if not isinstance(subject, str) or future.outlook is None:
        return subject
    name = future.spelled(subject)
    drawn = [
        cell.row - future.timeline.row(0)
        for cell in ragged_edge(future)
        if cell in future.outlook.cells and future.table.columns[cell.column] == name
    ]
    if not drawn or name in future.model.terms.spans:
        return subject
    return Quantity(name, ["path", name, min(drawn), future.horizon])


def later_values(
    future: Future,
    subjects: Mapping[str, Subject],
    outcomes: pd.DataFrame | None,
    cumulative: Sequence[str] = (),
) -> dict[str, pd.Series]:
    """What happened after the data, for each panel of which `outcomes` tells.

    That is a table of series by date, in the user's units.
    """
    if outcomes is None:
        return {}
    dates = future.table.index.append(future.dates)
    known = future.table.reindex(index=dates, columns=list(dict.fromkeys(future.names)))
    given = dated(outcomes).reindex_like(known).where(known.isna()).apply(to_numbers)
    if given.tail(future.horizon).isna().all(axis=None):
        raise DataError(
            f"outcomes has no value of {listing(future.model.observables)} from "
            f"{future.dates[0]} to {future.dates[-1]}."
        )
    table = known.fillna(given)

    later = {}
    for label, subject in subjects.items():
        if isinstance(subject, str):
            subject = Quantity(label, ["path", subject, 1, future.horizon])
        expression = subject.expression
        if label in cumulative:
            expression = ["cumsum", expression]
        own = _entries(future, expression)
        assert own.steps is not None
        own_dates = future.timeline.dates_at(own.steps, yearly=own.yearly)
        values = pd.Series(_values(future, expression, table), own_dates)
        if values.notna().any():
            later[label] = values
    return later


def condition_marks(
    scenario: Scenario,
    future: Future,
    subjects: Mapping[str, Subject],
    cumulative: Sequence[str],
) -> list[plots.Mark]:
    """The conditions that can be drawn in some panel that is not `cumulative`.

    A variable gets a mark for each date's value, and for each sum or mean, shown as its
    mean. A growth rate gets the conditions on the same rate. Scaling or shifting either
    does the same to its marks.
    """
    drawable = [each for each in scenario.conditions if not isinstance(each, GivenLaw)]
    rows = [row for each in drawable for row in rows_of(each, future.whole)]
    by_row = [_mark(row, future) for row in rows if span_of([row]) <= future.horizon]

    def marks_of(expression: str | Expression) -> list[plots.Mark]:
        match expression:
            case (str() as name) | ["path", name, _, _]:
                return [x for x in by_row if x and x.panel == future.spelled(name)]
            case ["growth", ["path", name, _, _], kind, _]:
                return _growth_marks(future.spelled(name), kind, scenario, future)
            case ["scale", operand, numbers]:
                return _mapped(marks_of(operand), _same_at_all_dates(numbers), 0.0)
            case ["add", operand, ["scale", ["constant", numbers], sign]]:
                shift = sign * _same_at_all_dates(numbers)
                return _mapped(marks_of(operand), 1.0, shift)
        return []

    marks = []
    for label, subject in subjects.items():
        if label not in cumulative:
            own = marks_of(subject if isinstance(subject, str) else subject.expression)
            marks += [mark._replace(panel=label) for mark in own]
    return marks


def _mapped(marks: list[plots.Mark], factor: float, shift: float) -> list[plots.Mark]:
    if factor == 0 or np.isnan(factor + shift):
        return []
    mapped = []
    for mark in marks:
        lower, upper = sorted(factor * x + shift for x in (mark.lower, mark.upper))
        mapped.append(mark._replace(lower=lower, upper=upper))
    return mapped


def _mark(row: Row, future: Future) -> plots.Mark | None:
    """None, unless the row weighs evenly spaced dates of one variable equally."""
    dates = row.weights.dates
    columns = row.weights.columns
    if len(set(columns)) != 1 or columns[0] >= future.first_cell:
        return None
    name = future.variables[columns[0]]
    weights = row.weights.values
    consecutive = (np.diff(dates) == future.model.terms.spans.get(name, 1)).all()
    if np.ptp(weights) != 0 or not consecutive:
        return None
    limits = np.sort(np.array(row.limits) / weights.sum())
    lower, upper = np.where(
        np.isfinite(limits), future.model.terms.to_user(name, limits), limits
    )
    return plots.Mark(
        name, future.dates[dates[0]], future.dates[dates[-1]], lower, upper
    )


def _growth_marks(
    name: str, kind: str, scenario: Scenario, future: Future
) -> list[plots.Mark]:
    marks = []
    for condition in scenario.conditions:
        if not isinstance(condition, HardValue | Interval):
            continue
        subject = condition.subject
        match subject.expression if isinstance(subject, Quantity) else None:
            case ["growth", ["path", other, _, _], other_kind, _] as expression:
                if (future.spelled(other), other_kind) != (name, kind):
                    continue
                own = _entries(future.whole, expression)
                assert own.steps is not None
                dates = future.timeline.dates_at(own.steps, yearly=own.yearly)
                bounds = [per_entry(x, len(dates), name) for x in condition.bounds]
                for step, date, *ends in zip(own.steps, dates, *bounds, strict=True):
                    if step <= future.horizon:
                        marks.append(plots.Mark(name, date, date, *ends))
    return marks

"""The parts of a forecast's chart beside its fans: history, outcomes and conditions."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bridgejax import plots
from bridgejax.data.frames import dated, to_numbers
from bridgejax.errors import DataError, listing
from bridgejax.scenarios.compiler.entries import per_entry
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.rows import Row, scenario_rows
from bridgejax.scenarios.language import Quantity, Scenario
from bridgejax.scenarios.language.conditions import GivenLaw, HardValue, Interval
from bridgejax.scenarios.presentation import Subject


def recent_history(
    future: Future,
    subjects: Mapping[str, Subject],
    periods: int,
    cumulative: Sequence[str],
) -> dict[str, pd.Series]:
    """The end of the data, for each panel that has any.

    Args:
        future: holds the data.
        subjects: those of the panels. A quantity has a past if it is a path or its
            growth.
        periods: the most rows to keep.
        cumulative: growth rates to turn into levels, which are zero at the last date.
    """
    history = {}
    for label, subject in subjects.items():
        if isinstance(subject, Quantity):
            past = _past_of(subject, future, periods)
        else:
            name = future.spelled(subject)
            past = future.table[name].tail(periods) if name in future.table else None
        if past is None:
            continue
        if label in cumulative:
            past = past - past[::-1].cumsum(skipna=False)[::-1]
        history[label] = past
    return history


def _past_of(quantity: Quantity, future: Future, periods: int) -> pd.Series | None:
    """The same path or growth rate at the dates of the data that precede it."""
    match quantity.expression:
        case ["path", name, _, _]:
            options = None
        case ["growth", ["path", name, _, _], *options]:
            pass
        case _:
            return None
    own = future.on_paths(quantity, lambda _: np.zeros((1, future.horizon)))
    assert own.steps is not None
    length = future.timeline.per_year(quantity.label) if own.yearly else 1
    first = 1 - min(periods, len(future.table))
    last = min(int(own.steps[0]) - length, 0)
    if future.spelled(name) not in future.table or last < first:
        return None
    if own.yearly:  # a year that has only begun has no past value
        last -= (last - int(own.steps[0])) % length
    expression = ["path", name, min(first, last), last]
    earlier = ["growth", expression, *options] if options else expression
    outlook = future.outlook and future.outlook._replace(cells=())
    lenient = dataclasses.replace(future, outlook=outlook, lenient=True)
    entries = lenient.on_paths(
        Quantity(quantity.label, earlier), lambda _: np.zeros((1, 1))
    )
    assert entries.steps is not None
    dates = future.timeline.dates_at(entries.steps, yearly=entries.yearly)
    return pd.Series(entries.draws()[0], dates)


def later_values(
    future: Future,
    subjects: Mapping[str, Subject],
    outcomes: pd.DataFrame | None,
    cumulative: Sequence[str] = (),
) -> dict[str, pd.Series]:
    """What happened at a forecast's dates, for each panel that has any.

    Args:
        future: the forecast's dates and data.
        subjects: those of the panels, by label.
        outcomes: a table of series by date, in the user's units.
        cumulative: growth rates to sum into levels.

    Raises:
        DataError: if `outcomes` has no value at those dates.
    """
    if outcomes is None:
        return {}
    table = dated(outcomes).reindex(index=future.dates, columns=future.variables)
    table = table.apply(to_numbers)
    if table.isna().all(axis=None):
        raise DataError(
            f"outcomes has no value of {listing(future.model.observables)} from "
            f"{future.dates[0]} to {future.dates[-1]}."
        )

    def as_one_path(column: int) -> np.ndarray:
        if column >= future.first_cell:
            return np.full((1, future.horizon), np.nan)
        values = table.iloc[:, column].to_numpy(float)[None]
        return future.model.terms.to_model(future.variables[column], values)

    later = {}
    for label, subject in subjects.items():
        if isinstance(subject, str):
            subject = Quantity(label, ["path", subject, 1, future.horizon])
        entries = future.on_paths(subject, as_one_path)
        assert entries.steps is not None
        dates = future.timeline.dates_at(entries.steps, yearly=entries.yearly)
        values = pd.Series(entries.draws()[0], dates)
        if values.notna().any():
            later[label] = (
                values.cumsum(skipna=False) if label in cumulative else values
            )
    return later


def condition_marks(
    scenario: Scenario,
    future: Future,
    subjects: Mapping[str, Subject],
    cumulative: Sequence[str],
) -> list[plots.Mark]:
    """The conditions that can be drawn in some panel.

    Args:
        scenario: the forecast's.
        future: its dates and variables.
        subjects: those of the panels, by label.
        cumulative: panels that are shown as levels, and so get no marks.

    Returns:
        In a variable's panel, a mark for each date's value, and for each sum or mean,
        shown as its mean. In that of a growth rate, the conditions on the same rate.
    """
    drawable = [each for each in scenario.conditions if not isinstance(each, GivenLaw)]
    by_row = [_mark(row, future) for row in scenario_rows(Scenario(*drawable), future)]
    marks = []
    for label, subject in subjects.items():
        if label in cumulative:
            continue
        match subject if isinstance(subject, str) else subject.expression:
            case (str() as name) | ["path", name, _, _]:
                name = future.spelled(name)
                own = [mark for mark in by_row if mark and mark.panel == name]
                marks += [mark._replace(panel=label) for mark in own]
            case ["growth", ["path", name, _, _], kind, _]:
                marks += _growth_marks(label, name, kind, scenario, future)
    return marks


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
    panel: str, name: str, kind: str, scenario: Scenario, future: Future
) -> list[plots.Mark]:
    marks: list[plots.Mark] = []
    for condition in scenario.conditions:
        subject = condition.subject
        if isinstance(subject, Quantity) and isinstance(
            condition, HardValue | Interval
        ):
            match subject.expression:
                case ["growth", ["path", other, _, _], other_kind, _] if (
                    other_kind == kind and future.spelled(other) == future.spelled(name)
                ):
                    entries = future.entries(subject)
                    assert entries.steps is not None
                    dates = future.timeline.dates_at(
                        entries.steps, yearly=entries.yearly
                    )
                    bounds = [per_entry(b, len(dates), panel) for b in condition.bounds]
                    marks += map(
                        plots.Mark, [panel] * len(dates), dates, dates, *bounds
                    )
    return marks

"""Conditions that have a driver, and losses, as the arrays of a `Policy`."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bridgejax.errors import ScenarioError
from bridgejax.families.terms import shadow_of
from bridgejax.limits import check_array_size
from bridgejax.paths.policy import Moves, Policy, RowTerms, Served
from bridgejax.scenarios.compiler.assembly import span_of, stacked
from bridgejax.scenarios.compiler.entries import Weights
from bridgejax.scenarios.compiler.floors import as_ceilings
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.rows import (
    HardRow,
    IntervalRow,
    NoisyRow,
    Row,
    rows_of,
)
from bridgejax.scenarios.language import Loss, Scenario
from bridgejax.scenarios.language.conditions import Means
from bridgejax.scenarios.laws import host_array


@dataclasses.dataclass
class Group:
    """The rows that the same moves serve.

    Attributes:
        means: the shocks that move.
        rows: its conditions, as they were written.
        squares: for each quantity of its loss, the entries. A square is the row's
            distance from its value, in units of its `sd`.
    """

    means: Means
    rows: list[Row] = dataclasses.field(default_factory=list)
    squares: dict[str, list[NoisyRow]] = dataclasses.field(default_factory=dict)

    @property
    def all_squares(self) -> list[NoisyRow]:
        """Those of all quantities."""
        return [row for own in self.squares.values() for row in own]


class CompiledPolicy(NamedTuple):
    """A policy, with what its rows stand for.

    Attributes:
        policy: the arrays.
        rows: in its order.
        groups: as they were written.
    """

    policy: Policy
    rows: list[Row]
    groups: list[Group]


def is_past(row: Row, future: Future) -> bool:
    """Whether a row concerns only missing values of the data, which no shock moves."""
    columns = row.weights.columns
    on_cells = (columns >= future.first_cell) & (columns < len(future.variables))
    return bool(on_cells.all() and len(columns))


def sort_rows(
    scenario: Scenario, future: Future, *, shared_drivers: bool
) -> tuple[list[Row], list[Group]]:
    """The rows that are left to a bridge, and the groups of the policy.

    With `shared_drivers`, the scenario's `driven_by` is part of the policy too.
    """
    whole = future.whole
    groups = [
        Group(x.means, [], _squares(x, whole)) for x in scenario.losses if x.means
    ]
    by_shock = {_shocks_of(group.means, whole): group for group in groups}
    if len(by_shock) < len(groups):
        raise ScenarioError(
            "Two losses have the same shock. Put their quantities in one minimise."
        )
    shared = None
    if shared_drivers and scenario.driven_by is not None:
        shared = Means(scenario.driven_by, foresees=True)
    news: list[Row] = []
    for condition in scenario.conditions:
        rows = rows_of(condition, whole if condition.means else future)
        means = condition.means or shared
        if means is None:
            news += rows
        elif means.foresees:
            news += [row for row in rows if _is_given(row, whole)]
            rows = [row for row in rows if not _is_given(row, whole)]
            _check_exact(rows)
            _group_of(means, groups).rows += rows
        elif (group := by_shock.get(_shocks_of(means, whole))) is not None:
            group.rows += rows
        else:
            groups.append(Group(means, rows))
    return news, [group for group in groups if group.rows or group.all_squares]


def _group_of(means: Means, groups: list[Group]) -> Group:
    """That of a `driven_by`, whose conditions share their moves."""
    for group in groups:
        if group.means.foresees and repr(group.means) == repr(means):
            return group
    groups.append(Group(means))
    return groups[-1]


def _is_given(row: Row, future: Future) -> bool:
    """Whether a row needs no driver, since it is the past or the value of a shock."""
    one_shock = row.concerns_shocks(future) and row.weights.terms == 1
    return is_past(row, future) or (one_shock and not isinstance(row, IntervalRow))


def _check_exact(rows: Sequence[Row]) -> None:
    for row in rows:
        if not isinstance(row, HardRow):
            raise ScenarioError(
                f"Beside news, events, a shock_law or a floor, driven_by takes only "
                f"equals, and not {row.label}. Give each condition its own .by(shock), "
                "and leave it off what is news."
            )


def _shocks_of(means: Means, future: Future) -> frozenset[str]:
    return frozenset(future.shock_of(driver) for driver in means.drivers)


def _squares(loss: Loss, future: Future) -> dict[str, list[NoisyRow]]:
    squares: dict[str, list[NoisyRow]] = {}
    for quantity in loss.quantities:
        entries = future.entries(quantity)
        weights, targets, slopes = entries.targets(np.zeros(len(entries)))
        if not np.isfinite(targets).all():
            raise ScenarioError(
                f"{quantity} cannot be zero. Subtract a target, as in path(...) - 100."
            )
        squares.setdefault(quantity.label, []).extend(
            NoisyRow(
                quantity.label,
                own,
                target,
                sd=abs(slope) / loss.discount ** (own.dates.max() / 2),
            )
            for own, target, slope in zip(weights, targets, slopes, strict=True)
            if own.terms
        )
    return squares


def _moves_of(group: Group, news: Sequence[Row], future: Future) -> np.ndarray:
    """(moves, 2) the date and the shock of each, in the order of the dates."""
    means = group.means
    rows = [*group.rows, *group.all_squares]
    first = 0 if means.foresees else min(row.weights.dates.min() for row in rows)
    may_move = np.zeros(future.shape, bool)
    for driver in means.drivers:
        if isinstance(driver, str):
            may_move[first : span_of(rows), future.shock_column(driver)] = True
        else:
            for weights in future.entries(driver).linear.weights:
                may_move[weights.dates, weights.columns] = True
    if means.foresees:
        for row in news:
            if _is_given(row, future):
                may_move[row.weights.dates, row.weights.columns] = False
    if not may_move.any():
        raise ScenarioError(f"No shock is left free to bring about {rows[0].label}.")
    return np.argwhere(may_move[:, len(future.variables) :])


def _floors_kept(group: Group, future: Future) -> list[str]:
    """The floors that a group must respect by itself, since it could undo them.

    A loss, or a row over several dates, would otherwise count on values below a floor.
    """
    terms = future.model.terms
    rows = [row for row in group.rows if row.weights.terms > 1] + group.all_squares
    kept = []
    for name in terms.floors:
        column = future.variables.index(name)
        touches = any(column in row.weights.columns for row in rows)
        if name in terms.policy_shocks:
            is_policy = _shocks_of(group.means, future) & set(terms.policy_shocks[name])
            touches = bool(is_policy) and (touches or bool(group.squares))
        if touches:
            kept.append(name)
    return kept


def _bound_at_floor(name: str, date: int, future: Future) -> IntervalRow:
    _, width = future.shape
    place = date * width + future.variables.index(shadow_of(name))
    weights = Weights(np.array([place]), np.ones(1), width)
    floor = future.model.terms.model_floor(name)
    return IntervalRow(f"the floor of {name}", weights, floor, np.inf)


def _terms_of(weights: np.ndarray) -> RowTerms:
    flat = weights.reshape(len(weights), -1)
    most = np.count_nonzero(flat, axis=1).max()
    chosen = np.argsort(flat == 0, axis=1, kind="stable")[:, :most]
    dates, places = (host_array(x, int) for x in np.divmod(chosen, weights.shape[2]))
    return RowTerms(dates, places, host_array(np.take_along_axis(flat, chosen, axis=1)))


def compile_policy(
    groups: list[Group], news: Sequence[Row], future: Future
) -> CompiledPolicy:
    """The arrays of some groups. `news` are the scenario's other rows."""
    future = future.whole
    constraints = future.model.terms.constraints
    handover = np.zeros((future.horizon, len(constraints)), int)
    group_of: dict[Row, int] = {}
    moves = []
    for number, group in enumerate(groups):
        means = group.means
        dates, shocks = _moves_of(group, news, future).T
        sources = [future.source_of(shock, means) for shock in shocks]
        moves.append(np.array([dates, shocks, sources, [number] * len(dates)]))
        rows = [each for row in group.rows for each in as_ceilings(row, future)]
        for name in _floors_kept(group, future):
            rows += [_bound_at_floor(name, date, future) for date in np.unique(dates)]
            if name in constraints:
                handover[dates, constraints.index(name)] = 1 + means.announced
        group_of |= dict.fromkeys(rows + group.all_squares, number)

    points = [row for row in group_of if isinstance(row, HardRow)]
    limited = points + [row for row in group_of if isinstance(row, IntervalRow)]
    squares = [row for row in group_of if isinstance(row, NoisyRow)]
    rows = [*limited, *squares]
    own_means = [groups[group_of[row]].means for row in rows]
    all_moves = Moves(*(host_array(x, int) for x in np.hstack(moves)))
    span = max(span_of(rows), int(all_moves.dates.max()) + 1)
    columns = sorted({int(i) for row in rows for i in row.weights.columns})
    entries = len(rows) * span * max(len(all_moves.dates), future.shape[1])
    check_array_size("driven conditions x dates x moves", entries, ScenarioError)
    weights = stacked(rows, columns, span, recursive=False)
    policy = Policy(
        columns=tuple(columns),
        points=len(points),
        weights=host_array(weights),
        terms=_terms_of(weights),
        lower=host_array([row.limits.lower for row in limited]),
        upper=host_array([row.limits.upper for row in limited]),
        targets=host_array([row.value for row in squares]),
        importance=host_array([row.sd**-2 for row in squares]),
        served=Served(
            groups=host_array([group_of[row] for row in rows], int),
            announced=host_array([means.announced for means in own_means], bool),
            foresees=host_array([means.foresees for means in own_means], bool),
        ),
        moves=all_moves,
        handover=host_array(handover[:span], int),
    )
    return CompiledPolicy(policy, rows, groups)


def policy_of(scenario: Scenario, future: Future) -> CompiledPolicy | None:
    """That of a scenario whose law was replanned, which includes any `driven_by`."""
    news, groups = sort_rows(scenario, future, shared_drivers=True)
    return compile_policy(groups, news, future) if groups else None

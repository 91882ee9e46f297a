"""Conditions on a switching model's regime, which no Gaussian bridge can meet."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bridgejax.errors import ScenarioError
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.rows import HardRow, IntervalRow, Row

#: Limits are widened by this share of the weights, so that rounding cannot exclude a
#: regime that is on one.
_SLACK = 1e-9


class RegimeSplit(NamedTuple):
    """A scenario's rows, with those on the regime set apart.

    Attributes:
        continuous: the rows that do not concern the regime.
        sums: rows on the regimes of several dates, to be checked on the path.
        allowed: (horizon, regimes) one where the rows on single dates allow a regime.
    """

    continuous: list[Row]
    sums: list[IntervalRow]
    allowed: np.ndarray


def split_regime_rows(rows: Sequence[Row], future: Future) -> RegimeSplit:
    """Set apart the conditions on the regime, and refuse those that it cannot take."""
    allowed = np.ones((future.horizon, future.model.terms.regimes))
    if not future.model.terms.regimes:
        return RegimeSplit(list(rows), [], allowed)
    regime_column = len(future.model.observables)  # the first named state
    continuous = []
    sums = []
    for row in rows:
        if regime_column not in row.weights.columns:
            continuous.append(row)
            continue
        interval = _as_interval(row, regime_column)
        if row.weights.terms > 1:
            sums.append(interval)
        else:
            _restrict(allowed, interval)
    return RegimeSplit(continuous, sums, allowed)


def _as_interval(row: Row, regime_column: int) -> IntervalRow:
    """A row on the regime, widened by the slack."""
    mixed = (row.weights.columns != regime_column).any()
    if mixed or not isinstance(row, HardRow | IntervalRow):
        raise ScenarioError(
            f"{row.label}: the regime takes only equals and between, "
            "apart from other variables."
        )
    lower, upper = row.limits
    slack = _SLACK * np.abs(row.weights.values).sum()
    return IntervalRow(row.label, row.weights, lower - slack, upper + slack)


def _restrict(allowed: np.ndarray, row: IntervalRow) -> None:
    """Strike from `allowed` the regimes that break a row on one date."""
    count = allowed.shape[1]
    (date,) = row.weights.dates
    values = row.weights.values * np.arange(count)
    allowed[date] *= (values >= row.lower) & (values <= row.upper)
    if not allowed[date].any():
        raise ScenarioError(
            f"{row.label} leaves no regime at step {date + 1}. "
            f"Regimes are 0 to {count - 1}."
        )

"""The parts of a forecast's chart beside its fans: the history and the conditions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bridgejax import plots
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.rows import Row, scenario_rows
from bridgejax.scenarios.language import Scenario


def recent_history(
    data: pd.DataFrame, periods: int, cumulative: Sequence[str]
) -> pd.DataFrame:
    """The end of the data.

    Args:
        data: the posterior's data.
        periods: the most rows to keep.
        cumulative: growth rates to turn into levels, which are zero at the last date.

    Returns:
        A new table.
    """
    past = data.iloc[max(len(data) - periods, 0) :].copy()
    for name in cumulative:
        if name in past:
            growth_to_end = past[name][::-1].cumsum(skipna=False)[::-1]
            past[name] = past[name] - growth_to_end
    return past


def condition_marks(
    scenario: Scenario, future: Future, cumulative: Sequence[str]
) -> list[plots.Mark]:
    """The conditions that can be drawn in one variable's panel.

    Args:
        scenario: the forecast's.
        future: its dates and variables.
        cumulative: variables that are shown as levels, and so get no marks.

    Returns:
        A mark for each date's value, and for each sum or mean, shown as its mean.
    """
    marks = (_mark(row, future) for row in scenario_rows(scenario, future))
    return [mark for mark in marks if mark is not None and mark.panel not in cumulative]


def _mark(row: Row, future: Future) -> plots.Mark | None:
    """None, unless the row weighs consecutive dates of one variable equally."""
    dates = row.weights.dates
    columns = row.weights.columns
    if len(set(columns)) != 1 or columns[0] >= len(future.variables):
        return None
    weights = row.weights.values
    consecutive = len(dates) == dates[-1] - dates[0] + 1
    if np.ptp(weights) != 0 or not consecutive:
        return None
    lower, upper = sorted(limit / weights.sum() for limit in row.limits)
    return plots.Mark(
        panel=future.variables[columns[0]],
        first=future.dates[dates[0]],
        last=future.dates[dates[-1]],
        lower=lower,
        upper=upper,
    )

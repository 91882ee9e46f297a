"""The forecasts that a back-test makes from one origin, and their scores."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bridgejax.data.periods import following
from bridgejax.errors import ModelError
from bridgejax.evaluation.density import Predictive
from bridgejax.evaluation.mixture import mixture_at
from bridgejax.evaluation.records import JOINT
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.language import Quantity, Scenario, path


class Known(NamedTuple):
    """What is known at a forecast origin.

    Attributes:
        future: the model, the data up to the origin, and the longest horizon.
        filtered: what each parameter draw makes of them.
    """

    future: Future
    filtered: Filtered


class _Cell(NamedTuple):
    """A variable at a step ahead, counted from 1."""

    name: str
    step: int

    def outcome(self, outcomes: pd.DataFrame) -> float:
        return outcomes[self.name].iloc[self.step - 1]


@dataclasses.dataclass(frozen=True)
class Design:
    """What is forecast at each origin, and given what.

    Attributes:
        variables: those to score.
        horizons: steps ahead, in ascending order.
        levels, averages: those scored as their sum, or their mean, up to the horizon.
        condition_on: those whose outcomes a conditional forecast is given.
        whole_path: whether it is given them up to the horizon, and not only at it.
        nowcast: those whose first step every forecast is given.
    """

    variables: list[str]
    horizons: list[int]
    levels: list[str]
    averages: list[str]
    condition_on: list[str]
    whole_path: bool
    nowcast: list[str]

    def records(self, origin: Known, data: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """Make and score the forecasts from one origin.

        Args:
            origin: what is known there.
            data: the table that holds the outcomes.

        Yields:
            The rows of `Backtest.records` for each forecast that can be scored.
        """
        sample = origin.future.table
        outcomes = data.reindex(following(sample.index, max(self.horizons)))
        kinds = (False, True) if self.condition_on else (False,)
        for horizon in self.horizons:
            for conditional in kinds:
                scores = self._score(origin, outcomes, horizon, conditional)
                if scores is None:
                    continue
                scores["last_seen"] = [
                    sample[name].last_valid_index() if name in sample else None
                    for name in scores.index
                ]
                rows = scores.rename_axis("variable").reset_index()
                yield rows.assign(
                    origin=sample.index[-1],
                    horizon=horizon,
                    conditional=conditional,
                    move=self._move(sample, outcomes, horizon),
                )

    def _score(
        self, origin: Known, outcomes: pd.DataFrame, horizon: int, conditional: bool
    ) -> pd.DataFrame | None:
        """One forecast's scores; None without an outcome, or without a given value."""
        nowcasts = self._nowcasts(outcomes)
        given = nowcasts
        if conditional:
            cells = sorted({*nowcasts, *self._conditioning_cells(horizon)})
            given = {cell: cell.outcome(outcomes) for cell in cells}
        names = [name for name in self.variables if _Cell(name, horizon) not in given]
        values = np.array([self._outcome(name, horizon, outcomes) for name in names])
        if np.isnan(values).all() or np.isnan(list(given.values())).any():
            return None

        floors = origin.future.model.terms.floors
        neutral = _as_scenario(nowcasts, floors)
        density = mixture_at(
            origin.filtered,
            dataclasses.replace(origin.future, horizon=horizon),
            [self._quantity(name, horizon) for name in names],
            given=_as_scenario(given, floors) if conditional else neutral,
            neutral=neutral if nowcasts else None,
        )
        return _score_table(density, names, values)

    def _nowcasts(self, outcomes: pd.DataFrame) -> dict[_Cell, float]:
        """The first steps that count as known, where they have an outcome."""
        cells = [_Cell(name, 1) for name in self.nowcast]
        values = {cell: cell.outcome(outcomes) for cell in cells}
        return {cell: value for cell, value in values.items() if not np.isnan(value)}

    def _conditioning_cells(self, horizon: int) -> list[_Cell]:
        first = 1 if self.whole_path else horizon
        steps = range(first, horizon + 1)
        return [_Cell(name, step) for name in self.condition_on for step in steps]

    def _quantity(self, name: str, horizon: int) -> Quantity:
        """What is scored of a variable."""
        if name in self.averages:
            return path(name, 1, horizon).sum() / horizon
        if name in self.levels:
            return path(name, 1, horizon).sum()
        return path(name, horizon)

    def _outcome(self, name: str, horizon: int, outcomes: pd.DataFrame) -> float:
        """The value that `_quantity` took; NaN if any part of it is missing."""
        up_to_horizon = outcomes[name].iloc[:horizon]
        if name in self.averages:
            return up_to_horizon.sum(skipna=False) / horizon
        if name in self.levels:
            return up_to_horizon.sum(skipna=False)
        return up_to_horizon.iloc[-1]

    def _move(
        self, sample: pd.DataFrame, outcomes: pd.DataFrame, horizon: int
    ) -> float:
        """The size of the change in the first conditioning variable."""
        if not self.condition_on:
            return math.nan
        name = self.condition_on[0]
        return abs(_Cell(name, horizon).outcome(outcomes) - sample[name].iloc[-1])


def _as_scenario(
    values: Mapping[_Cell, float], floors: Mapping[str, float]
) -> Scenario:
    """Hard conditions, in which an outcome below its floor counts as at the floor."""
    conditions = [
        path(name, step).equals(max(value, floors.get(name, -math.inf)))
        for (name, step), value in values.items()
    ]
    return Scenario(*conditions)


def _score_table(
    density: Predictive, names: Sequence[str], values: np.ndarray
) -> pd.DataFrame:
    """A row for each variable that has an outcome, and the joint score if all have."""
    missing = np.isnan(values)
    table = density.scores(values).set_axis(names)
    table = table.assign(outcome=values, mean=density.mean)
    table = table[~missing].copy()

    # A judgement has a value on few dates, and the joint score does not wait for it.
    required = [not name.endswith("_judgement") for name in names]
    if len(names) > 1 and not missing[required].any():
        table.loc[JOINT, "log_score"] = _joint_score(density, values)
    return table


def _joint_score(density: Predictive, values: np.ndarray) -> float:
    try:
        return density.log_score(values)
    except ModelError:  # fewer shocks than variables
        return math.nan

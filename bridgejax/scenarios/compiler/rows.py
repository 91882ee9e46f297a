"""A scenario's linear conditions as rows: one for each number that they speak of."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from bridgejax.data.dates import to_periods
from bridgejax.errors import ScenarioError
from bridgejax.scenarios.compiler.future import Future, LinearForm, per_entry
from bridgejax.scenarios.compiler.weights import Weights
from bridgejax.scenarios.language import Condition, Quantity, Scenario
from bridgejax.scenarios.language.conditions import (
    Distribution,
    HardValue,
    Interval,
    NoisyObservation,
)


class Limits(NamedTuple):
    """Where a row should lie.

    Attributes:
        lower, upper: the ends, which for a point are both its value.
    """

    lower: float
    upper: float


@dataclasses.dataclass(frozen=True, eq=False)
class Row(abc.ABC):
    """A condition on one number: the sum of `weights` times the future.

    The quantity's constant is already subtracted from the row's value or bounds.

    Attributes:
        label: the condition in words, for messages.
        weights: on the dates and outputs.
    """

    label: str
    weights: Weights

    @property
    @abc.abstractmethod
    def limits(self) -> Limits:
        """Where the number should lie."""

    @property
    def noise_sd(self) -> float:
        """The standard deviation of the noise with which the number is seen."""
        return 0.0

    @property
    def is_distribution(self) -> bool:
        """Whether the row imposes a law on the number, and so is no evidence."""
        return False

    def concerns_shocks(self, future: Future) -> bool:
        """Whether any shock has a weight."""
        return bool((self.weights.columns >= len(future.variables)).any())


@dataclasses.dataclass(frozen=True, eq=False)
class IntervalRow(Row):
    """The number lies between two bounds.

    Attributes:
        lower, upper: the bounds, which may be infinite.
    """

    lower: float
    upper: float

    @property
    def limits(self) -> Limits:
        return Limits(self.lower, self.upper)


@dataclasses.dataclass(frozen=True, eq=False)
class PointRow(Row):
    """The number is tied to a value, in one of the three ways below.

    Attributes:
        value: that value.
        precedence: kinds with a lower one come first among a problem's points.
    """

    value: float

    precedence: ClassVar[int]

    @property
    def limits(self) -> Limits:
        return Limits(self.value, self.value)


@dataclasses.dataclass(frozen=True, eq=False)
class HardRow(PointRow):
    """The number equals `value`."""

    precedence = 0


@dataclasses.dataclass(frozen=True, eq=False)
class DistributedRow(PointRow):
    """The number is drawn around `value`.

    Attributes:
        condition: the one that it comes from, whose rows share a covariance.
    """

    condition: Distribution

    precedence = 1

    @property
    def is_distribution(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True, eq=False)
class NoisyRow(PointRow):
    """The number plus normal noise equals `value`.

    Attributes:
        sd: the standard deviation of the noise.
    """

    sd: float

    precedence = 2

    @property
    def noise_sd(self) -> float:
        return self.sd


def scenario_rows(scenario: Scenario, future: Future) -> list[Row]:
    """The rows of all conditions on linear quantities. Events have none.

    Args:
        scenario: the conditions.
        future: the dates and outputs on which to place them.

    Returns:
        The rows, in the order in which they were written.

    Raises:
        ScenarioError: if a name, a date or a length does not fit.
    """
    rows = []
    for condition in scenario.conditions:
        if isinstance(condition.subject, Quantity):
            form = future.linear(condition.subject)
            rows += _condition_rows(condition, form)
            _check_dates(condition, form, future)
    return rows


def _condition_rows(condition: Condition, form: LinearForm) -> list[Row]:
    """A row for each entry of the condition's subject, which is `form`."""
    count = len(form.constant)
    labels = [repr(condition)]
    if count > 1:
        labels = [f"{condition!r} (entry {entry + 1})" for entry in range(count)]

    def broadcast(numbers: np.ndarray) -> np.ndarray:
        return per_entry(numbers, count, condition.subject.label)

    def less_constant(numbers: np.ndarray) -> np.ndarray:
        return broadcast(numbers) - form.constant

    match condition:
        case HardValue():
            values = less_constant(condition.value)
            return list(map(HardRow, labels, form.weights, values))
        case Interval():
            lower = less_constant(condition.lower)
            upper = less_constant(condition.upper)
            return list(map(IntervalRow, labels, form.weights, lower, upper))
        case NoisyObservation():
            values = less_constant(condition.value)
            sds = broadcast(condition.sd)
            return list(map(NoisyRow, labels, form.weights, values, sds))
        case Distribution():
            means = less_constant(condition.mean)
            sources = [condition] * count
            return list(map(DistributedRow, labels, form.weights, means, sources))
    raise NotImplementedError(f"{type(condition).__name__} has no rows.")


def _check_dates(condition: Condition, form: LinearForm, future: Future) -> None:
    """Refuse a dated Series unless it has the last date of each entry."""
    if not condition.dates or not isinstance(future.dates, pd.PeriodIndex):
        return
    last_used = [entry.dates.max(initial=0) for entry in form.weights]
    expected = future.dates[last_used]
    for given in condition.dates:
        if not to_periods(given, expected.freqstr).equals(expected):
            raise ScenarioError(
                f"{condition.subject} runs from {expected[0]} to {expected[-1]}, "
                f"but its Series from {given[0]} to {given[-1]}. "
                "Match the dates, or pass series.to_numpy() to go by position."
            )

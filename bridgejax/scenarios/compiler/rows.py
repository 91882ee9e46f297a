"""Place a scenario's quantities on a model's variables and dates: one row of weights for each number."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bridgejax.data.dates import following, offset, to_periods
from bridgejax.errors import DataError, ScenarioError, unknown
from bridgejax.families.protocol import Family
from bridgejax.scenarios.language import Condition, Quantity


class Linear(NamedTuple):
    """Numbers that equal `constant` plus `weights` times the future, which is (dates, outputs)."""

    weights: np.ndarray
    constant: np.ndarray


@dataclasses.dataclass(frozen=True)
class Future:
    """The dates and variables that a scenario can speak of. Outputs are observables, states, then shocks."""

    model: Family
    history: pd.Index
    horizon: int

    @property
    def dates(self) -> pd.Index:
        """The forecast's dates."""
        return following(self.history, self.horizon)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names that `path` takes."""
        return self.model.observables + self.model.states

    @property
    def shape(self) -> tuple[int, int]:
        """Dates by outputs."""
        return self.horizon, len(self.variables) + len(self.model.shocks)

    def column(self, kind: str, name: str) -> int:
        """The place among the outputs of a variable (`kind` "path") or a shock."""
        names = self.variables if kind == "path" else self.model.shocks
        folded = [known.casefold() for known in names]
        if name not in names and folded.count(name.casefold()) != 1:
            raise ScenarioError(
                unknown("variable" if kind == "path" else "shock", name, names)
            )
        place = names.index(name) if name in names else folded.index(name.casefold())
        return place + (0 if kind == "path" else len(self.variables))

    def step(self, when: int | str) -> int:
        """A date as a step ahead, counted from 1."""
        try:
            step = (
                when
                if isinstance(when, int)
                else offset(when, self.history) - len(self.history) + 1
            )
        except DataError as error:
            raise ScenarioError(str(error)) from None
        if step < 1:
            raise ScenarioError(
                f"{when} is not in the future: the data end at {self.history[-1]}. Put a known value in the data."
            )
        if step > self.horizon:
            advice = (
                "A whole number counts steps ahead, not years"
                if 1900 < step < 2200
                else f"Raise it to {step}"
            )
            raise ScenarioError(
                f"A condition at {when} is past horizon={self.horizon}. {advice}."
            )
        return step

    def linear(self, quantity: Quantity) -> Linear:
        """The weights of a quantity."""
        return self._evaluate(quantity.expression, quantity.label)

    def _evaluate(self, expression: Sequence[Any], label: str) -> Linear:
        operation, *operands = expression
        if operation in ("path", "shocks"):
            column, first, last = (
                self.column(operation, operands[0]),
                self.step(operands[1]),
                self.step(operands[2]),
            )
            if last < first:
                raise ScenarioError(f"In {label} the end comes before the start.")
            weights = np.zeros((last - first + 1, *self.shape))
            weights[np.arange(len(weights)), np.arange(first - 1, last), column] = 1.0
            return Linear(weights, np.zeros(len(weights)))
        if operation == "constant":
            constant = np.atleast_1d(np.asarray(operands[0], float))
            return Linear(np.zeros((len(constant), *self.shape)), constant)
        inner = self._evaluate(operands[0], label)
        if operation in ("sum", "mean", "cumsum"):
            options = {} if operation == "cumsum" else {"keepdims": True}
            return Linear(
                *(getattr(np, operation)(part, axis=0, **options) for part in inner)
            )
        if operation == "scale":
            factor = per_row(np.asarray(operands[1], float), len(inner.constant), label)
            return Linear(
                inner.weights * factor[:, None, None], inner.constant * factor
            )
        other = self._evaluate(operands[1], label)
        if len({len(inner.constant), len(other.constant)} - {1}) > 1:
            raise ScenarioError(
                f"{label} combines {len(inner.constant)} dates with {len(other.constant)}."
            )
        return Linear(inner.weights + other.weights, inner.constant + other.constant)


def per_row(values: np.ndarray, count: int, label: Any) -> np.ndarray:
    """One number for each of `count` rows."""
    if values.size not in (1, count):
        raise ScenarioError(
            f"{label} has {count} entries, but {values.size} numbers were given for it."
        )
    return np.broadcast_to(values.ravel(), (count,))


class Row(NamedTuple):
    """A condition on one number. A point has `lower == upper`; constants are already subtracted."""

    kind: str
    label: str
    weights: np.ndarray
    lower: float
    upper: float
    sd: float = 0.0  # of the noise in `observed`
    source: int = 0  # the condition's place in the scenario
    entry: int = 0  # the number's place in the condition


def rows_of(condition: Condition, source: int, future: Future) -> list[Row]:
    """The rows of a condition on a linear quantity."""
    assert isinstance(condition.subject, Quantity)
    weights, constant = future.linear(condition.subject)
    count, kind = len(constant), condition.kind
    lower = per_row(condition.first, count, condition.subject) - constant
    upper = (
        per_row(condition.second, count, condition.subject) - constant
        if kind == "between"
        else lower
    )
    sd = (
        per_row(condition.second, count, condition.subject)
        if kind == "observed"
        else np.zeros(count)
    )
    if condition.dates:
        ends = future.dates[
            [np.flatnonzero(row.any(axis=1)).max(initial=0) for row in weights]
        ]
        for dates in condition.dates:
            if isinstance(ends, pd.PeriodIndex) and not to_periods(
                dates, ends.freqstr
            ).equals(ends):
                raise ScenarioError(
                    f"{condition.subject} runs from {ends[0]} to {ends[-1]}, but its Series from {dates[0]} to "
                    f"{dates[-1]}. Match the dates, or pass series.to_numpy() to go by position."
                )
    labels = [
        f"{condition!r}" + (f" (entry {i + 1})" if count > 1 else "")
        for i in range(count)
    ]
    return [
        Row(kind, labels[i], weights[i], lower[i], upper[i], sd[i], source, i)
        for i in range(count)
    ]


def covariance_root(condition: Condition, count: int) -> np.ndarray:
    """A factor of the covariance given to `distributed`."""
    cov = condition.second
    cov = cov if cov.ndim == 2 else np.diag(per_row(cov, count, condition.subject))
    if cov.shape != (count, count):
        raise ScenarioError(
            f"{condition.subject} has {count} entries, but its covariance has shape {cov.shape}."
        )
    variances, axes = np.linalg.eigh(cov)
    if (
        not np.allclose(cov, cov.T)
        or variances.min() < -1e-10 * np.abs(variances).max()
    ):
        raise ScenarioError(
            f"The covariance of {condition.subject} must be symmetric and positive semi-definite."
        )
    return axes * np.sqrt(np.maximum(variances, 0.0))

"""Place a scenario's names and dates on those of a model and its data."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bridgejax.data.dates import following, offset
from bridgejax.errors import DataError, ScenarioError, unknown
from bridgejax.families.dynamics import LinearGivenRegimes
from bridgejax.families.protocol import Family
from bridgejax.scenarios.compiler.weights import Weights
from bridgejax.scenarios.language.quantities import Expression, Quantity

#: A step ahead among these was probably meant as a year.
_LIKELY_YEARS = range(1901, 2200)
#: Whole numbers that label data are taken for years from this one on.
_FIRST_YEAR = 1000

#: From an output's column and some dates to an array with an entry for each date.
_Pick: TypeAlias = Callable[[int, np.ndarray], np.ndarray]


class LinearForm(NamedTuple):
    """A quantity's entries, as `constant` plus `weights` times the future.

    Attributes:
        weights: (entries,) of `Weights`. Inside `Future.values` it holds their products
            with the paths, (entries, draws).
        constant: (entries,).
    """

    weights: np.ndarray
    constant: np.ndarray


@dataclasses.dataclass(frozen=True)
class Future:
    """The dates and outputs that a scenario can speak of.

    The outputs are the observables, then the named states, then the shocks.

    Attributes:
        model: the family that names them.
        history: the dates of the data.
        horizon: the number of dates that follow.
    """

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

    @property
    def regime_count(self) -> int:
        """The number of regimes; zero if the model does not switch."""
        dynamics = self.model.dynamics
        return dynamics.count if isinstance(dynamics, LinearGivenRegimes) else 0

    def variable_column(self, name: str) -> int:
        """The place among the outputs of an observable or a named state."""
        return _find("variable", name, self.variables)

    def shock_column(self, name: str) -> int:
        """The place among the outputs of a shock."""
        return len(self.variables) + _find("shock", name, self.model.shocks)

    def as_year(self, when: int | str) -> int | str:
        """`when` as a date if it is a year and years label the data; else as it is."""
        if isinstance(self.history, pd.PeriodIndex):
            yearly = self.history.freqstr.startswith(("Y", "A"))
        else:
            yearly = self.history[-1] >= _FIRST_YEAR
        is_year = yearly and isinstance(when, int) and when >= _FIRST_YEAR
        return str(when) if is_year else when

    def step(self, when: int | str) -> int:
        """A date as a step ahead.

        Args:
            when: a date, or a step already. Where years label the data, a whole number
                beyond the horizon is a year.

        Returns:
            The step, counted from 1.

        Raises:
            ScenarioError: unless it is one of the forecast's dates.
        """
        if isinstance(when, int) and when > self.horizon:
            when = self.as_year(when)
        if isinstance(when, int):
            step = when
        elif when.isdecimal() and not isinstance(self.history, pd.PeriodIndex):
            step = int(when) - int(self.history[-1])
        else:
            try:
                step = offset(when, self.history) - len(self.history) + 1
            except DataError as error:
                raise ScenarioError(str(error)) from None
        if step < 1:
            raise ScenarioError(
                f"{when} is not in the future: the data end at {self.history[-1]}. "
                "Put a known value in the data."
            )
        if step > self.horizon:
            advice = f"Raise it to {step}"
            if isinstance(when, int) and step in _LIKELY_YEARS:
                advice = "A whole number counts steps ahead, not years"
            raise ScenarioError(
                f"A condition at {when} is past horizon={self.horizon}. {advice}."
            )
        return step

    def linear(self, quantity: Quantity) -> LinearForm:
        """A quantity as a linear function of this future.

        Args:
            quantity: made with `path` and `shocks`.

        Returns:
            The weights and the constant of each entry.

        Raises:
            ScenarioError: for an unknown name, a date outside the forecast, or
                operands of different lengths.
        """
        _, width = self.shape

        def pick(column: int, dates: np.ndarray) -> np.ndarray:
            places = dates[:, None] * width + column
            return np.array([Weights(place, np.ones(1), width) for place in places])

        return self._evaluate(quantity.expression, quantity.label, pick)

    def values(
        self, quantity: Quantity, draws_of: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        """A quantity on some paths.

        Args:
            quantity: made with `path` and `shocks`.
            draws_of: from an output's column to its (draws, horizon) paths.

        Returns:
            (draws, entries).

        Raises:
            ScenarioError: as `linear` does.
        """

        def pick(column: int, dates: np.ndarray) -> np.ndarray:
            return draws_of(column).T[dates].astype(float)

        products, constant = self._evaluate(quantity.expression, quantity.label, pick)
        return products.T + constant

    def _evaluate(self, expression: Expression, label: str, pick: _Pick) -> LinearForm:
        match expression:
            case ["path" | "shocks" as kind, name, start, end]:
                find = self.variable_column if kind == "path" else self.shock_column
                weights = pick(find(name), self._between(start, end, label))
                return LinearForm(weights, np.zeros(len(weights)))
            case ["constant", numbers]:
                constant = np.atleast_1d(np.asarray(numbers, float))
                no_weights = pick(0, np.zeros(len(constant), int)) * 0.0
                return LinearForm(no_weights, constant)
            case ["sum" | "mean" | "cumsum" as operation, operand]:
                return _over_dates(operation, self._evaluate(operand, label, pick))
            case ["scale", operand, numbers]:
                factor = np.asarray(numbers, float)
                return _scale(self._evaluate(operand, label, pick), factor, label)
            case ["add", left, right]:
                left_form = self._evaluate(left, label, pick)
                right_form = self._evaluate(right, label, pick)
                return _add(left_form, right_form, label)
        raise ScenarioError(f"{label} has the unknown form {expression!r}.")

    def _between(self, start: int | str, end: int | str, label: str) -> np.ndarray:
        """The dates from `start` to `end`, counted from 0."""
        first = self.step(start)
        last = self.step(end)
        if last < first:
            raise ScenarioError(f"In {label} the end comes before the start.")
        return np.arange(first - 1, last)


def _find(kind: str, name: str, names: tuple[str, ...]) -> int:
    """The place of `name`. Its case is ignored if that leaves no doubt."""
    if name in names:
        return names.index(name)
    folded = [known.casefold() for known in names]
    if folded.count(name.casefold()) != 1:
        raise ScenarioError(unknown(kind, name, names))
    return folded.index(name.casefold())


def _over_dates(operation: str, form: LinearForm) -> LinearForm:
    def apply(entries: np.ndarray) -> np.ndarray:
        if operation == "cumsum":
            return entries.cumsum(axis=0)
        total = entries.sum(axis=0, keepdims=True)
        return total * (1 / len(entries)) if operation == "mean" else total

    return LinearForm(apply(form.weights), apply(form.constant))


def _scale(form: LinearForm, factor: np.ndarray, label: str) -> LinearForm:
    factor = per_entry(factor, len(form.constant), label)
    return LinearForm((form.weights.T * factor).T, form.constant * factor)


def _add(left: LinearForm, right: LinearForm, label: str) -> LinearForm:
    """The sum. A side with one entry is added to every entry of the other."""
    left_count = len(left.constant)
    right_count = len(right.constant)
    if left_count != right_count and 1 not in (left_count, right_count):
        raise ScenarioError(f"{label} combines {left_count} dates with {right_count}.")
    return LinearForm(left.weights + right.weights, left.constant + right.constant)


def per_entry(values: np.ndarray, count: int, label: str) -> np.ndarray:
    """One number for each entry of a quantity or an event.

    Args:
        values: one number for all entries, or one for each.
        count: the number of entries.
        label: the quantity's, for the message.

    Returns:
        (count,) read-only.

    Raises:
        ScenarioError: if there is any other number of values.
    """
    if values.size not in (1, count):
        raise ScenarioError(
            f"{label} has {count} entries, but {values.size} numbers were given for it."
        )
    return np.broadcast_to(values.ravel(), (count,))

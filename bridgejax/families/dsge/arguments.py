"""What a user's equations are given, and what they must return."""

import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from bridgejax.errors import ModelError, unknown
from bridgejax.families.dsge.equations import LabelledFunction, Reader, Term
from bridgejax.families.named import Named, UnknownNameError
from bridgejax.limits import MOST_PERIODS_APART


class Dated(Named):
    """Values at one date, by name. A whole number in brackets gives another date.

    Args:
        read: gives the value of a term.
        variables, shocks: the names that can be read. A variable hides a shock.
        date: the periods after t.
        direction: the periods that `[1]` moves from t: 1, or -1 for lags.
    """

    def __init__(
        self,
        read: Reader,
        variables: Sequence[str],
        shocks: Sequence[str],
        date: int,
        direction: int = 1,
    ) -> None:
        self._read = read
        self._variables = variables
        self._shocks = shocks
        self._date = date
        self._direction = direction

    def __getitem__(self, key: str | int) -> Any:
        if isinstance(key, numbers.Integral):
            return self._moved(int(key))
        if key in self._variables:
            return self._read(Term(str(key), self._date))
        if key in self._shocks:
            return self._read(Term(str(key), self._date, is_shock=True))
        kind = "variable" if self._variables else "shock"
        raise UnknownNameError(unknown(kind, key, self))

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables or self._shocks)

    def _moved(self, periods: int) -> "Dated":
        if periods < 0 and self._date != 0:
            raise ModelError(
                f"Count leads and lags from 1, as in lag[2] or lead[4], not {periods}."
            )
        if abs(periods) > MOST_PERIODS_APART:
            raise ModelError(
                f"A lead or lag of {abs(periods):,} periods is above the limit of "
                f"{MOST_PERIODS_APART:,}."
            )
        date = self._direction * periods
        return Dated(self._read, self._variables, self._shocks, date, self._direction)


def conditions_of(
    equations: Callable[..., object], variables: Sequence[str], shocks: Sequence[str]
) -> LabelledFunction:
    """The user's `f(lead, now, lag, shock, p)`, as a function of a reader."""

    def conditions(read: Reader, p: Named) -> dict[str, Array]:
        lead = Dated(read, variables, shocks, date=1)
        now = Dated(read, variables, (), date=0)
        lag = Dated(read, variables, shocks, date=-1, direction=-1)
        shock = Dated(read, (), shocks, date=0)
        return _labelled(equations(lead, now, lag, shock, p), "equations")

    return conditions


def measurement_of(
    measurement: Callable[..., object] | None, variables: Sequence[str]
) -> LabelledFunction:
    """The user's `f(now, lag, p)`, as a function of a reader."""

    def measure(read: Reader, p: Named) -> dict[str, Array]:
        if measurement is None:
            return {}

        def read_past(term: Term) -> Array:
            if term.date is not None and term.date > 0:
                raise ModelError(
                    "The measurement function cannot read the future. Observe a "
                    "forecast through expectations=."
                )
            return read(term)

        now = Dated(read_past, variables, (), date=0)
        lag = Dated(read_past, variables, (), date=-1, direction=-1)
        result = measurement(now, lag, p)
        if not isinstance(result, Mapping):
            raise ModelError(
                "The measurement function must return a dict from observable names to "
                "values."
            )
        return _labelled(result, "measurement")

    return measure


def _labelled(result: Any, what: str) -> dict[str, Array]:
    """Check what a user's function returned.

    Args:
        result: it should be a dict or a list of scalars, or a vector.
        what: what an error calls the function.

    Returns:
        The scalars by label. Those of a list or a vector are numbered.

    Raises:
        ModelError: if the result is anything else.
    """
    if not isinstance(result, Mapping):
        is_list = isinstance(result, Sequence)
        if result is None or not (is_list or jnp.ndim(result) == 1):
            raise ModelError(
                f"The {what} function must return a dict or a list of scalars."
            )
        result = {f"number {i + 1}": value for i, value in enumerate(result)}
    for label, value in result.items():
        if jnp.shape(value) != ():
            raise ModelError(
                f"The {what} function returned shape {jnp.shape(value)} for "
                f"{label!r}, not a scalar."
            )
    return dict(result)

"""The words of a scenario: quantities, conditions on them, and `Scenario`. They know no model yet."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpy.typing import ArrayLike

from bridgejax.data.frames import dated, find_column, to_numbers
from bridgejax.errors import ScenarioError, distinct_names, listing

When: TypeAlias = int | str | pd.Period


def _numbers(
    what: str, value: Any, *, finite: bool = True, most_axes: int = 1
) -> np.ndarray:
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        array = np.asarray(np.nan)
    if (
        array.ndim > most_axes
        or array.size == 0
        or (~np.isfinite(array) if finite else np.isnan(array)).any()
    ):
        raise ScenarioError(
            f"{what} must be a{' finite' * finite} number, or one for each date, not {value!r}."
        )
    return array


def _dates(*values: Any) -> tuple[pd.Index, ...]:
    indices = (value.index for value in values if isinstance(value, pd.Series))
    return tuple(
        index
        for index in indices
        if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex)
    )


def _show(array: np.ndarray) -> str:
    return (
        f"{float(array):g}"
        if array.ndim == 0
        else f"[{listing((f'{value:g}' for value in array.ravel()), 4)}]"
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Condition:
    """One statement about the future. Make it with a method of a quantity."""

    kind: str  # "equals", "between", "observed" or "distributed"
    subject: "Quantity | Event"
    first: np.ndarray  # the value, the lower bound or the mean
    second: Any = None  # the upper bound, the sd or the covariance
    dates: tuple[
        pd.Index, ...
    ] = ()  # of numbers given as a Series, to be checked against the quantity's

    def __repr__(self) -> str:
        first = _show(self.first)
        if self.kind == "between":
            ends = (np.isinf(self.first).all(), np.isinf(self.second).all())
            words = {
                (True, False): f"below {_show(self.second)}",
                (False, True): f"above {first}",
            }
            return f"{self.subject!r} {words.get(ends, f'between {first} and {_show(self.second)}')}"
        verb = {
            "equals": "=",
            "observed": "observed as",
            "distributed": "distributed around",
        }[self.kind]
        return f"{self.subject!r} {verb} {first}"


class _Bounded:
    """The conditions that any function of the path can take."""

    def between(self, lower: ArrayLike, upper: ArrayLike) -> Condition:
        """A soft condition: the quantity lies in an interval."""
        low, high = (
            _numbers("A lower bound", lower, finite=False),
            _numbers("An upper bound", upper, finite=False),
        )
        if (low.ndim and high.ndim and low.shape != high.shape) or not (
            low < high
        ).all():
            raise ScenarioError(
                f"The bounds of {self!r} need lower < upper at each date, not {low} and {high}."
            )
        return Condition("between", self, low, high, _dates(lower, upper))  # type: ignore[arg-type]

    def above(self, lower: ArrayLike) -> Condition:
        """A soft condition: the quantity is at least `lower`."""
        return self.between(lower, np.inf)

    def below(self, upper: ArrayLike) -> Condition:
        """A soft condition: the quantity is at most `upper`."""
        return self.between(-np.inf, upper)

    def __lt__(self, other: Any) -> NoReturn:
        raise ScenarioError(
            f"To bound {self!r}, write .above(value), .below(value) or .between(lower, upper)."
        )

    __le__ = __gt__ = __ge__ = __lt__


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Quantity(_Bounded):
    """A linear function of the future, with one entry for each date until it is summed."""

    label: str
    expression: Sequence[Any]  # an operation and its operands, in plain data

    __array_ufunc__ = (
        None  # so that a NumPy number on the left defers to the operators here
    )

    def __repr__(self) -> str:
        return self.label

    def _over_dates(self, operation: str) -> "Quantity":
        return Quantity(f"{operation}({self.label})", [operation, self.expression])

    def sum(self) -> "Quantity":
        """The sum over the dates."""
        return self._over_dates("sum")

    def mean(self) -> "Quantity":
        """The average over the dates."""
        return self._over_dates("mean")

    def cumsum(self) -> "Quantity":
        """The running sum, which turns growth rates into levels."""
        return self._over_dates("cumsum")

    def _plus(self, other: Any, sign: int) -> "Quantity":
        if isinstance(other, Quantity):
            text, operand = other.label, other.expression
        else:
            constant = _numbers("What is added to a quantity", other)
            text, operand = _show(constant), ["constant", constant.tolist()]
        expression = ["add", self.expression, ["scale", operand, sign]]
        return Quantity(f"({self.label} {'+' if sign > 0 else '-'} {text})", expression)

    def __add__(self, other: Any) -> "Quantity":
        return self._plus(other, 1)

    def __sub__(self, other: Any) -> "Quantity":
        return self._plus(other, -1)

    def __rsub__(self, other: Any) -> "Quantity":
        return -self + other

    def __mul__(self, factor: Any) -> "Quantity":
        if isinstance(factor, Quantity):
            raise ScenarioError(
                "A product of quantities is not linear. Write it with bridgejax.event."
            )
        factor = _numbers("A factor", factor)
        return Quantity(
            f"{_show(factor)} * {self.label}",
            ["scale", self.expression, factor.tolist()],
        )

    def __truediv__(self, divisor: Any) -> "Quantity":
        with np.errstate(divide="ignore"):
            return self * (
                divisor
                if isinstance(divisor, Quantity)
                else 1 / _numbers("A divisor", divisor)
            )

    def __neg__(self) -> "Quantity":
        return self * -1

    __radd__, __rmul__ = __add__, __mul__

    def equals(self, value: ArrayLike) -> Condition:
        """A hard condition: a number, or one for each date."""
        return Condition(
            "equals", self, _numbers(f"The value of {self}", value), None, _dates(value)
        )

    def observed(self, value: ArrayLike, sd: ArrayLike) -> Condition:
        """Noisy news: the model's density is multiplied by N(value; quantity, sd^2) at each date."""
        noise = _numbers("sd", sd)
        if not (noise > 0).all():
            raise ScenarioError(
                f"The sd of the news about {self} must be positive. For exact news use equals."
            )
        return Condition(
            "observed",
            self,
            _numbers(f"The value of {self}", value),
            noise,
            _dates(value, sd),
        )

    def distributed(self, mean: ArrayLike, cov: ArrayLike | str) -> Condition:
        """Replace the model's marginal by N(mean, cov).

        `cov` is a variance, one for each date, a matrix, or "unconditional" for the model's own.
        """
        if isinstance(cov, str) and cov != "unconditional":
            raise ScenarioError(f'cov must be numbers or "unconditional", not {cov!r}.')
        spread = cov if isinstance(cov, str) else _numbers("cov", cov, most_axes=2)
        return Condition(
            "distributed",
            self,
            _numbers(f"The mean of {self}", mean),
            spread,
            _dates(mean, cov),
        )


@dataclasses.dataclass(frozen=True, repr=False)
class Event(_Bounded):
    """A nonlinear function of the future path."""

    label: str
    function: Callable[[Any], Any] | None  # None after loading from a file

    def __repr__(self) -> str:
        return self.label

    def equals(self, value: ArrayLike) -> Condition:
        """Not available: a nonlinear event cannot be met exactly."""
        raise ScenarioError(
            f"{self} is not linear, so it cannot be met exactly. Use between, with a narrow interval."
        )


def _span(kind: str, name: str, start: When, end: When | None) -> Quantity:
    if not isinstance(name, str):
        raise ScenarioError(
            f"{kind} takes one name, then the first and last date; got {name!r}."
        )
    ends: list[int | str] = []
    for when in (start, start if end is None else end):
        if (
            isinstance(when, bool | float | np.floating)
            or when is None
            or np.ndim(when)
        ):
            raise ScenarioError(
                f'A date must be a whole number of steps ahead or like "2018Q4", not {when!r}.'
            )
        ends.append(int(when) if isinstance(when, numbers.Integral) else str(when))
        if isinstance(ends[-1], int) and ends[-1] < 1:
            raise ScenarioError(
                f"Steps ahead are counted from 1, so {name!r} has no step {when}."
            )
    dates = f"{ends[0]}" if ends[0] == ends[1] else f"{ends[0]}..{ends[1]}"
    return Quantity(
        f"{name}{' shock' * (kind == 'shocks')}[{dates}]", [kind, name, *ends]
    )


def path(name: str, start: When, end: When | None = None) -> Quantity:
    """An observable or a named state from `start` to `end`, both included.

    Dates are steps ahead, counted from 1, or like "2018Q4".

    >>> path("inflation", 1, 4).mean().equals(2.0)
    mean(inflation[1..4]) = 2
    """
    return _span("path", name, start, end)


def shocks(name: str, start: When, end: When | None = None) -> Quantity:
    """A structural shock, in standard deviations, from `start` to `end`."""
    return _span("shocks", name, start, end)


def event(function: Callable[[Any], Any], name: str | None = None) -> Event:
    """A JAX function of the future, to bound with `between`, `above` or `below`.

    It receives the observables and named states by name, each as an array over the horizon, and
    returns a number or a vector.
    """
    if not callable(function):
        raise ScenarioError(f"event takes a function of the path, not {function!r}.")
    return Event(
        name or getattr(function, "__name__", "event").replace("<lambda>", "event"),
        function,
    )


class Scenario:
    """Conditions that hold together. With none, the forecast is unconditional.

    Args:
        *conditions: made by `equals`, `between`, `above`, `below`, `observed` or `distributed`.
        driven_by: the shocks that may depart from their own law: names, or spans such as
            `shocks("monetary", 1, 4)`. All else keeps its unconditional law.
        shock_law: a numpyro distribution for the future shocks, independent over shocks and dates.
        least_squares: let driving shocks that cannot meet every condition come as close as they can.
        name: a label for tables and charts.
    """

    def __init__(
        self,
        *conditions: Condition,
        driven_by: str | Quantity | Sequence[str | Quantity] | None = None,
        shock_law: dist.Distribution | None = None,
        least_squares: bool = False,
        name: str | None = None,
    ) -> None:
        for condition in conditions:
            if not isinstance(condition, Condition):
                hint = (
                    "Finish it with .equals(...) or .between(...)."
                    if isinstance(condition, _Bounded)
                    else ""
                )
                raise ScenarioError(
                    f"Scenario takes conditions, one for each argument, not {condition!r}. {hint}"
                )
        drivers = (
            None
            if driven_by is None
            else [driven_by]
            if isinstance(driven_by, str | Quantity)
            else list(driven_by)
        )
        for driver in drivers or ():
            if not isinstance(driver, str) and not (
                isinstance(driver, Quantity) and driver.expression[0] == "shocks"
            ):
                raise ScenarioError(
                    f"driven_by takes names of shocks, or shocks(name, start, end), not {driver!r}."
                )
        if shock_law is not None and (
            not isinstance(shock_law, dist.Distribution) or shock_law.is_discrete
        ):
            raise ScenarioError(
                f"shock_law must be a continuous numpyro distribution, not {shock_law!r}."
            )
        if least_squares and (
            drivers is None
            or any(condition.kind == "between" for condition in conditions)
        ):
            raise ScenarioError(
                "least_squares needs driven_by, and does not combine with intervals."
            )
        self.conditions, self.driven_by, self.shock_law = conditions, drivers, shock_law
        self.least_squares, self.name = bool(least_squares), name

    @classmethod
    def from_table(
        cls, table: pd.DataFrame, columns: Sequence[str] | None = None, **options: Any
    ) -> "Scenario":
        """Hard conditions from a table of paths, by date or by step ahead. Empty cells are left free."""
        table, conditions = dated(table), []
        for name in (
            map(str, table.columns)
            if columns is None
            else distinct_names("columns", columns, ScenarioError)
        ):
            values = to_numbers(
                table.iloc[:, find_column(list(table.columns), name)]
            ).dropna()
            conditions += [
                path(name, date).equals(value)
                for date, value in zip(values.index, values, strict=True)
            ]
        if not conditions:
            raise ScenarioError("The table holds no value to condition on.")
        return cls(*conditions, **options)

    @property
    def label(self) -> str:
        """The name, or else the conditions in words."""
        driven = (
            "" if self.driven_by is None else f", driven by {listing(self.driven_by)}"
        )
        return self.name or (listing(self.conditions, 3) or "unconditional") + driven

    def __repr__(self) -> str:
        return f"<Scenario: {self.label}>"


def scenario_content(scenario: Scenario) -> dict[str, Any]:
    """The scenario in plain data. Of an event's function and of a shock law only the name is kept."""

    def plain(subject: Any) -> Any:
        return (
            subject
            if isinstance(subject, str)
            else [subject.label, getattr(subject, "expression", None)]
        )

    law = scenario.shock_law
    return {
        "conditions": [
            [c.kind, plain(c.subject), c.first, c.second] for c in scenario.conditions
        ],
        "driven_by": None
        if scenario.driven_by is None
        else [plain(driver) for driver in scenario.driven_by],
        "shock_law": law if law is None or isinstance(law, str) else type(law).__name__,
        "least_squares": scenario.least_squares,
        "name": scenario.name,
    }


def restore_scenario(content: Mapping[str, Any]) -> Scenario:
    """Undo `scenario_content`."""

    def subject(plain: Any) -> Any:
        return (
            plain
            if isinstance(plain, str)
            else Event(*plain)
            if plain[1] is None
            else Quantity(*plain)
        )

    conditions = [
        Condition(kind, subject(plain), first, second)
        for kind, plain, first, second in content["conditions"]
    ]
    drivers = (
        None
        if content["driven_by"] is None
        else [subject(plain) for plain in content["driven_by"]]
    )
    scenario = Scenario(
        *conditions,
        driven_by=drivers,
        least_squares=content["least_squares"],
        name=content["name"],
    )
    scenario.shock_law = content["shock_law"]
    return scenario

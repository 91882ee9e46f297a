"""Restrictions that identify a VAR's shocks. Pass them to `bridgejax.identify`.

Horizons count from 0, the impact. A shock gets its name from the restrictions that
mention it. `identify` checks the variables and dates against the model and the data.
"""

import numbers
from collections.abc import Iterable
from typing import Any, TypeAlias

from bridgejax.data.dates import Date
from bridgejax.errors import ModelError, distinct_names, listing
from bridgejax.limits import within_limit

__all__ = ["largest_driver", "overwhelming_driver", "shock_sign", "sign", "zero"]

#: One or several periods after the impact, or "long_run".
Horizons: TypeAlias = int | str | Iterable[int | str]

#: A restriction's repr is cut short after so many horizons.
_HORIZONS_SHOWN = 5


class Restriction(dict[str, Any]):
    """One identifying restriction. Make it with a function of `bridgejax.restrictions`.

    It is a dict of plain data, which is how a model's recipe saves it. Read it through
    the properties, which exist for every kind.
    """

    @property
    def kind(self) -> str:
        """The name of the function that made it, such as "sign"."""
        return self["kind"]

    @property
    def shock(self) -> str:
        """The shock that it restricts."""
        return self["shock"]

    @property
    def variable(self) -> str | None:
        """The variable that responds or is driven; None for `shock_sign`."""
        return self.get("variable")

    @property
    def sign(self) -> int:
        """1 or -1 for `sign` and `shock_sign`, and else 0."""
        return self.get("sign", 0)

    @property
    def horizons(self) -> tuple[int | str, ...]:
        """Those of the restricted responses; empty for a narrative restriction."""
        return tuple(self.get("horizons", ()))

    @property
    def cumulative(self) -> bool:
        """Whether the responses are summed from the impact up to each horizon."""
        return self.get("cumulative", False)

    @property
    def start(self) -> int | str | None:
        """The first date of a narrative restriction, and else None."""
        return self.get("start")

    @property
    def end(self) -> int | str | None:
        """The last date of a narrative restriction, and else None."""
        return self.get("end")

    def __repr__(self) -> str:
        words = [repr(self.shock)]
        if "variable" in self:
            words.append(repr(self.variable))
        if self.sign:
            words.append(repr("+" if self.sign > 0 else "-"))
        if self.horizons:
            words.append(f"horizons [{listing(self.horizons, _HORIZONS_SHOWN)}]")
        elif str(self.start) == str(self.end):
            words.append(str(self.start))
        else:
            words.append(f"{self.start} to {self.end}")
        if self.cumulative:
            words.append("cumulative")
        return f"{self.kind}({', '.join(words)})"


def sign(
    shock: str,
    variable: str,
    sign: int | str,
    horizons: Horizons = 0,
    *,
    cumulative: bool = False,
) -> Restriction:
    """The response of `variable` to `shock` has a given sign.

    Args:
        shock: a name for the shock.
        variable: an observable or a state.
        sign: "+" or "-", or else 1 or -1.
        horizons: one or several, such as `range(4)`. The horizon "long_run" stands for
            the sum of the responses over all periods.
        cumulative: whether to restrict the sum of the responses up to each horizon.

    Returns:
        A restriction for `bridgejax.identify`.

    Raises:
        ModelError: if the sign, the shock's name or a horizon is invalid.

    Examples:
        >>> from bridgejax.restrictions import sign
        >>> sign("policy", "inflation", "-", range(3))
        sign('policy', 'inflation', '-', horizons [0, 1, 2])
    """
    direction = _direction(sign)
    return _on_responses("sign", shock, variable, direction, horizons, cumulative)


def zero(
    shock: str, variable: str, horizons: Horizons = 0, *, cumulative: bool = False
) -> Restriction:
    """The response of `variable` to `shock` is zero.

    Args:
        shock: a name for the shock.
        variable: an observable or a state.
        horizons: one or several. The horizon "long_run" stands for the sum of the
            responses over all periods.
        cumulative: whether to restrict the sum of the responses up to each horizon.

    Returns:
        A restriction for `bridgejax.identify`.

    Raises:
        ModelError: if the shock's name or a horizon is invalid.

    Examples:
        >>> from bridgejax.restrictions import zero
        >>> zero("policy", "gdp_growth", "long_run")
        zero('policy', 'gdp_growth', horizons [long_run])
    """
    return _on_responses("zero", shock, variable, 0, horizons, cumulative)


def shock_sign(shock: str, date: Date, sign: int | str) -> Restriction:
    """The shock had a given sign on `date`.

    Args:
        shock: a name for the shock.
        date: one within the sample.
        sign: "+" or "-", or else 1 or -1.

    Returns:
        A narrative restriction for `bridgejax.identify`.

    Raises:
        ModelError: if the sign is invalid.

    Examples:
        >>> from bridgejax.restrictions import shock_sign
        >>> shock_sign("policy", "1979Q4", "+")
        shock_sign('policy', '+', 1979Q4)
    """
    distinct_names("The shock's name", [shock])
    return Restriction(
        kind="shock_sign",
        shock=shock,
        sign=_direction(sign),
        start=_plain_date(date),
        end=_plain_date(date),
    )


def largest_driver(
    shock: str, variable: str, start: Date, end: Date | None = None
) -> Restriction:
    """The shock contributed more than any other to an unexpected change.

    Args:
        shock: a name for the shock.
        variable: the observable or state that changed.
        start: the first date of the change.
        end: its last date. By default `start`.

    Returns:
        A narrative restriction for `bridgejax.identify`.

    Examples:
        >>> from bridgejax.restrictions import largest_driver
        >>> largest_driver("policy", "ffr", "1979Q4", "1980Q1")
        largest_driver('policy', 'ffr', 1979Q4 to 1980Q1)
    """
    return _on_contributions("largest_driver", shock, variable, start, end)


def overwhelming_driver(
    shock: str, variable: str, start: Date, end: Date | None = None
) -> Restriction:
    """The shock's contribution exceeded the absolute ones of all the others together.

    Args:
        shock: a name for the shock.
        variable: the observable or state that changed unexpectedly.
        start: the first date of the change.
        end: its last date. By default `start`.

    Returns:
        A narrative restriction for `bridgejax.identify`.

    Examples:
        >>> from bridgejax.restrictions import overwhelming_driver
        >>> overwhelming_driver("policy", "ffr", "1979Q4")
        overwhelming_driver('policy', 'ffr', 1979Q4)
    """
    return _on_contributions("overwhelming_driver", shock, variable, start, end)


def _on_responses(
    kind: str,
    shock: str,
    variable: str,
    sign: int,
    horizons: Horizons,
    cumulative: bool,
) -> Restriction:
    distinct_names("The shock's name", [shock])
    if isinstance(horizons, str) or not isinstance(horizons, Iterable):
        horizons = [horizons]
    checked = [_horizon(horizon) for horizon in horizons]
    if not checked:
        raise ModelError(
            f"The restriction on {variable!r} and {shock!r} has no horizon."
        )
    return Restriction(
        kind=kind,
        shock=shock,
        variable=variable,
        sign=sign,
        horizons=checked,
        cumulative=bool(cumulative),
    )


def _on_contributions(
    kind: str, shock: str, variable: str, start: Date, end: Date | None
) -> Restriction:
    distinct_names("The shock's name", [shock])
    return Restriction(
        kind=kind,
        shock=shock,
        variable=variable,
        start=_plain_date(start),
        end=_plain_date(start if end is None else end),
    )


def _direction(sign: int | str) -> int:
    if not isinstance(sign, str | numbers.Real) or sign not in ("+", "-", 1, -1):
        raise ModelError(f'A sign must be "+" or "-", not {sign!r}.')
    return 1 if sign in ("+", 1) else -1


def _horizon(horizon: int | str) -> int | str:
    if horizon == "long_run":
        return horizon
    return within_limit('A horizon other than "long_run"', horizon, "horizon", least=0)


def _plain_date(date: Date) -> int | str:
    """A date as a recipe can save it."""
    return int(date) if isinstance(date, numbers.Integral) else str(date)

"""Restrictions that identify a VAR's shocks. Pass them to `bridgejax.identify`.

Horizons count from 0, the impact. A shock gets its name from the restrictions that mention it.
"""

from collections.abc import Iterable
from typing import Any

from bridgejax.errors import ModelError, distinct_names, listing, whole_number

__all__ = ["largest_driver", "overwhelming_driver", "shock_sign", "sign", "zero"]

Horizons = int | str | Iterable[int | str]


class Restriction(dict[str, Any]):
    """One identifying restriction, in plain data. Make it with a function of `bridgejax.restrictions`."""

    def __repr__(self) -> str:
        words = [repr(self[name]) for name in ("shock", "variable") if name in self]
        words += [repr("+" if self["sign"] > 0 else "-")] if self.get("sign") else []
        if "horizons" in self:
            words += [f"horizons [{listing(self['horizons'], 5)}]"] + [
                "cumulative"
            ] * self["cumulative"]
        else:
            words.append(
                " to ".join(dict.fromkeys(map(str, (self["start"], self["end"]))))
            )
        return f"{self['kind']}({', '.join(words)})"


def _direction(sign: int | str) -> int:
    if sign not in ("+", "-", 1, -1):
        raise ModelError(f'A sign must be "+" or "-", not {sign!r}.')
    return 1 if sign in ("+", 1) else -1


def _response(
    kind: str,
    shock: str,
    variable: str,
    sign: int,
    horizons: Horizons,
    cumulative: bool,
) -> Restriction:
    distinct_names("The shock's name", [shock])
    given = (
        list(horizons)
        if isinstance(horizons, Iterable) and not isinstance(horizons, str)
        else [horizons]
    )
    if not given:
        raise ModelError(
            f"The restriction on {variable!r} and {shock!r} has no horizon."
        )
    at = [
        h if h == "long_run" else whole_number('A horizon other than "long_run"', h, 0)
        for h in given
    ]
    return Restriction(
        kind=kind,
        shock=shock,
        variable=variable,
        sign=sign,
        horizons=at,
        cumulative=bool(cumulative),
    )


def sign(
    shock: str,
    variable: str,
    sign: int | str,
    horizons: Horizons = 0,
    *,
    cumulative: bool = False,
) -> Restriction:
    """The response of `variable` to `shock` has the sign "+" or "-" at each of `horizons`, such as `range(4)`.

    The horizon "long_run" stands for the sum of the responses over all periods.
    """
    return _response("sign", shock, variable, _direction(sign), horizons, cumulative)


def zero(
    shock: str, variable: str, horizons: Horizons = 0, *, cumulative: bool = False
) -> Restriction:
    """The response of `variable` to `shock` is zero at each of `horizons`, which may be "long_run"."""
    return _response("zero", shock, variable, 0, horizons, cumulative)


def _date(date: Any) -> int | str:
    return date if isinstance(date, int) else str(date)


def shock_sign(shock: str, date: Any, sign: int | str) -> Restriction:
    """The shock had the sign "+" or "-" on `date`."""
    return Restriction(
        kind="shock_sign",
        shock=shock,
        sign=_direction(sign),
        start=_date(date),
        end=_date(date),
    )


def largest_driver(
    shock: str, variable: str, start: Any, end: Any = None
) -> Restriction:
    """The shock contributed more than any other to the unexpected change in `variable` from `start` to `end`."""
    dates = {"start": _date(start), "end": _date(start if end is None else end)}
    return Restriction(kind="largest_driver", shock=shock, variable=variable, **dates)


def overwhelming_driver(
    shock: str, variable: str, start: Any, end: Any = None
) -> Restriction:
    """The shock's contribution exceeded the absolute contributions of all the others together."""
    return Restriction(
        largest_driver(shock, variable, start, end), kind="overwhelming_driver"
    )

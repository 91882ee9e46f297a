"""A model's own forecasts as observables, such as expected rates and yields."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bridgejax.errors import ModelError, unknown, whole_number
from bridgejax.statespace.system import System, stack


class Expectation(NamedTuple):
    """The average forecast of one variable over a range of horizons.

    Attributes:
        row: the variable's place among the observables, followed by the states.
        first, last: the horizons, both included. Zero is the present.
    """

    row: int
    first: int
    last: int


def check_expectations(
    expectations: Mapping[str, Sequence[str | int]],
    observables: Sequence[str],
    states: Sequence[str],
) -> list[Expectation]:
    """Read the user's `(variable, horizon)` or `(variable, first, last)` by label."""
    names = [*observables, *states]
    return [_read(label, entry, names) for label, entry in expectations.items()]


def _read(label: str, entry: Sequence[str | int], names: Sequence[str]) -> Expectation:
    is_sequence = isinstance(entry, Sequence) and not isinstance(entry, str)
    if not is_sequence or len(entry) not in (2, 3):
        raise ModelError(
            f"The expectation {label!r} must be (variable, horizon) or "
            "(variable, first, last)."
        )
    variable, *horizons = entry
    if variable not in names:
        kind = f"variable in the expectation {label!r}:"
        raise ModelError(unknown(kind, variable, names))
    first = whole_number(f"The horizon of {label!r}", horizons[0], 0)
    last = whole_number(f"The last horizon of {label!r}", horizons[-1], first)
    return Expectation(names.index(variable), first, last)


def with_expectations(system: System, expectations: Sequence[Expectation]) -> System:
    """One more observable for each, after the others. `obs_cov` is left as it is."""
    if not expectations:
        return system
    variables = stack(system.observed, system.named)
    forecasts = []
    for row, first, last in expectations:
        variable = variables.rows(np.array([row]))
        forecasts.append(system.expected(variable, first, last))
    return system._replace(observed=stack(system.observed, *forecasts))

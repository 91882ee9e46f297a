"""A model's own forecasts as observables: expected rates, long-run inflation, yields."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bridgejax.errors import ModelError, unknown, whole_number
from bridgejax.statespace.system import System, stack

Expectation = tuple[
    int, int, int
]  # the variable's place among observables and states; first and last horizon


def check_expectations(
    expectations: Mapping[str, Sequence[Any]],
    observables: Sequence[str],
    states: Sequence[str],
) -> list[Expectation]:
    """Read `(variable, horizon)` and `(variable, first, last)`."""
    names, result = [*observables, *states], []
    for label, spec in expectations.items():
        if (
            isinstance(spec, str)
            or not isinstance(spec, Sequence)
            or len(spec) not in (2, 3)
        ):
            raise ModelError(
                f"The expectation {label!r} must be (variable, horizon) or (variable, first, last)."
            )
        if spec[0] not in names:
            raise ModelError(
                unknown(f"variable in the expectation {label!r}:", spec[0], names)
            )
        first = whole_number(f"The horizon of {label!r}", spec[1], 0)
        result.append(
            (
                names.index(spec[0]),
                first,
                whole_number(f"The last horizon of {label!r}", spec[-1], first),
            )
        )
    return result


def with_expectations(system: System, expectations: Sequence[Expectation]) -> System:
    """The system with one more observable for each expectation."""
    if not expectations:
        return system
    variables = stack(system.observed, system.named)
    added = [
        system.expected(variables.rows(np.array([row])), first, last)
        for row, first, last in expectations
    ]
    return system._replace(observed=stack(system.observed, *added))

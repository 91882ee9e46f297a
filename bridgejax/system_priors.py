"""Priors on properties of the solved model (Andrle and Bruha 2017). Pass them to `models.with_system_priors`.

`prior` is one from `bridgejax.priors` or numpyro. Periods are those of the data.
"""

from collections.abc import Callable, Sequence
from typing import Any

from bridgejax import priors
from bridgejax.errors import ModelError, distinct_names, whole_number

__all__ = [
    "band_share",
    "cutoff",
    "gain",
    "on",
    "settling",
    "stationary",
    "variance_ratio",
]

SystemPrior = dict[str, Any]


def _ready(kind: str, prior: Any, *arguments: Any) -> SystemPrior:
    return {"kind": kind, "prior": prior, "arguments": list(arguments)}


def on(function: Callable[[Any, Any], Any], prior: Any) -> SystemPrior:
    """A prior on any JAX function `f(params, solved)`.

    `solved` has the methods `responses(variables, periods)`, `variance(variable, differences=0)`,
    `spectrum(variable, frequencies)`, `gain(state, observable, period)` and `largest_root()`.
    """
    return {
        "kind": getattr(function, "__name__", "function"),
        "function": function,
        "prior": prior,
    }


def stationary(largest_root: float = 1.0) -> SystemPrior:
    """No root of the states that are not diffuse may exceed `largest_root` in modulus."""
    return _ready("stationary", priors.uniform(0.0, largest_root))


def settling(
    variables: str | Sequence[str],
    periods: int = 20,
    *,
    sd: float = 0.05,
    total: int = 80,
) -> SystemPrior:
    """Each variable's absolute responses up to `periods`, as a share of those up to `total`, are N(1, sd^2)."""
    span = whole_number("periods", periods), whole_number("total", total, periods + 1)
    return _ready(
        "settling",
        priors.normal(1.0, sd),
        list(distinct_names("variables", variables)),
        *span,
    )


def band_share(variable: str, periods: tuple[float, float], prior: Any) -> SystemPrior:
    """The share of a stationary variable's variance in waves of these periods, such as (6, 32) quarters."""
    if len(periods) != 2 or not 2 <= periods[0] < periods[1]:
        raise ModelError(
            f"periods must be the shortest and the longest, both at least 2, not {periods}."
        )
    return _ready("band_share", prior, variable, *periods)


def gain(state: str, observable: str, period: float, prior: Any) -> SystemPrior:
    """The smoother's gain from `observable` to `state` for waves of this period."""
    if not period >= 2:
        raise ModelError(f"The period must be at least 2, not {period}.")
    return _ready("gain", prior, state, observable, period)


def cutoff(state: str, observable: str, prior: Any) -> SystemPrior:
    """The period, between 2 and 400, at which that gain is one half: 39.7 quarters for the Hodrick-Prescott filter."""
    return _ready("cutoff", prior, state, observable)


def variance_ratio(
    numerator: str,
    denominator: str,
    prior: Any,
    *,
    differences: tuple[int, int] = (0, 0),
) -> SystemPrior:
    """The ratio of two variances, each after so many `differences`; (0, 2) gives Hodrick and Prescott's lambda."""
    return _ready(
        "variance_ratio",
        prior,
        numerator,
        denominator,
        [whole_number("differences", d, 0) for d in differences],
    )

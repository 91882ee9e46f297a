"""Priors on properties of the solved model, after Andrle and Bruha (2017).

Pass them to `models.with_system_priors`, which checks the names in them. A `prior` is
one from `bridgejax.priors` or numpyro. Periods are those of the data.
"""

from collections.abc import Callable, Sequence
from typing import Any, NotRequired, TypeAlias, TypedDict

import numpyro.distributions as dist
from jax import Array

from bridgejax import priors
from bridgejax.errors import ModelError, distinct_names, whole_number
from bridgejax.priors.marginal import Marginal

__all__ = [
    "band_share",
    "cutoff",
    "gain",
    "on",
    "settling",
    "stationary",
    "variance_ratio",
]

#: A wave takes at least this many periods.
_SHORTEST_PERIOD = 2

AnyPrior: TypeAlias = Marginal | dist.Distribution
#: A function of the parameters and the solved model.
Statistic: TypeAlias = Callable[[dict[str, Array], Any], Array]


class SystemPrior(TypedDict):
    """A system prior in plain data, which is how a model's recipe saves it.

    Attributes:
        kind: the name of the property.
        prior: its distribution.
        arguments: those of a built-in property.
        function: the user's own property.
    """

    kind: str
    prior: AnyPrior
    arguments: NotRequired[list[object]]
    function: NotRequired[Statistic]


def on(function: Statistic, prior: AnyPrior) -> SystemPrior:
    """A prior on any JAX function `f(params, solved)`.

    Args:
        function: returns a number, or an array whose entries count independently.
            `solved` has the methods `responses(variables, periods)`,
            `variance(variable, differences=0)`, `spectrum(variable, frequencies)`,
            `gain(state, observable, period)` and `largest_root()`.
        prior: the distribution of its value.

    Returns:
        A prior for `models.with_system_priors`. The function is not saved with results.

    Examples:
        >>> import bridgejax as bj
        >>> def gap_sd(params, solved):
        ...     return solved.variance("gdp_cycle") ** 0.5
        >>> bj.system_priors.on(gap_sd, bj.priors.gamma(2.0, 0.5))["kind"]
        'gap_sd'
    """
    name = getattr(function, "__name__", "function")
    return SystemPrior(kind=name, function=function, prior=prior)


def stationary(largest_root: float = 1.0) -> SystemPrior:
    """No root of the states that are not diffuse may exceed `largest_root` in modulus.

    Args:
        largest_root: the bound.

    Returns:
        A prior for `models.with_system_priors`.

    Raises:
        ModelError: if the bound is not positive and finite.

    Examples:
        >>> import bridgejax as bj
        >>> float(bj.system_priors.stationary(0.95)["prior"].upper)
        0.95
    """
    prior = priors.uniform(0.0, largest_root)
    return SystemPrior(kind="stationary", prior=prior, arguments=[])


def settling(
    variables: str | Sequence[str],
    periods: int = 20,
    *,
    sd: float = 0.05,
    total: int = 80,
) -> SystemPrior:
    """The responses of some variables all but die out within `periods`.

    Each variable's absolute responses up to `periods`, as a share of those up to
    `total`, are N(1, sd^2).

    Args:
        variables: observables or states.
        periods: by when they should have settled.
        sd: the standard deviation of the share.
        total: the horizon that stands for the long run.

    Returns:
        A prior for `models.with_system_priors`.

    Raises:
        ModelError: unless 0 < periods < total are whole numbers and `sd` is positive.

    Examples:
        >>> import bridgejax as bj
        >>> bj.system_priors.settling("gdp_cycle", periods=12)["arguments"]
        [['gdp_cycle'], 12, 80]
    """
    periods = whole_number("periods", periods)
    total = whole_number("total", total, periods + 1)
    prior = priors.normal(1.0, sd)
    names = list(distinct_names("variables", variables))
    return SystemPrior(kind="settling", prior=prior, arguments=[names, periods, total])


def band_share(
    variable: str, periods: tuple[float, float], prior: AnyPrior
) -> SystemPrior:
    """The share of a stationary variable's variance in waves of some periods.

    Args:
        variable: an observable or a state.
        periods: the shortest and the longest, such as (6, 32) quarters.
        prior: the distribution of the share.

    Returns:
        A prior for `models.with_system_priors`.

    Raises:
        ModelError: unless there are two periods, in order and at least 2.

    Examples:
        >>> import bridgejax as bj
        >>> most = bj.priors.beta(0.6, 0.1)
        >>> bj.system_priors.band_share("gdp_cycle", (6, 32), most)["arguments"]
        ['gdp_cycle', 6, 32]
    """
    if len(periods) != 2 or not _SHORTEST_PERIOD <= periods[0] < periods[1]:
        raise ModelError(
            "periods must be the shortest and the longest, both at least "
            f"{_SHORTEST_PERIOD}, not {periods}."
        )
    return SystemPrior(kind="band_share", prior=prior, arguments=[variable, *periods])


def gain(state: str, observable: str, period: float, prior: AnyPrior) -> SystemPrior:
    """The smoother's gain from `observable` to `state` for waves of this period.

    Args:
        state: such as a trend.
        observable: the series in which the waves are.
        period: their length.
        prior: the distribution of the gain.

    Returns:
        A prior for `models.with_system_priors`.

    Raises:
        ModelError: if the period is below 2.

    Examples:
        >>> import bridgejax as bj
        >>> half = bj.priors.normal(0.5, 0.15)
        >>> bj.system_priors.gain("gdp_trend", "gdp", 40, half)["arguments"]
        ['gdp_trend', 'gdp', 40]
    """
    if not period >= _SHORTEST_PERIOD:
        raise ModelError(
            f"The period must be at least {_SHORTEST_PERIOD}, not {period}."
        )
    return SystemPrior(kind="gain", prior=prior, arguments=[state, observable, period])


def cutoff(state: str, observable: str, prior: AnyPrior) -> SystemPrior:
    """The period, between 2 and 400, at which the smoother's gain is one half.

    It is 39.7 quarters for the Hodrick-Prescott filter.

    Args:
        state: such as a trend.
        observable: the series from which the gain is taken.
        prior: the distribution of the period.

    Returns:
        A prior for `models.with_system_priors`.

    Examples:
        >>> import bridgejax as bj
        >>> ten_years = bj.priors.normal(40.0, 5.0)
        >>> bj.system_priors.cutoff("gdp_trend", "gdp", ten_years)["arguments"]
        ['gdp_trend', 'gdp']
    """
    return SystemPrior(kind="cutoff", prior=prior, arguments=[state, observable])


def variance_ratio(
    numerator: str,
    denominator: str,
    prior: AnyPrior,
    *,
    differences: tuple[int, int] = (0, 0),
) -> SystemPrior:
    """The ratio of two variances.

    Args:
        numerator: an observable or a state.
        denominator: another.
        prior: the distribution of the ratio.
        differences: how many times each is differenced first. For a cycle over a trend,
            (0, 2) gives Hodrick and Prescott's lambda.

    Returns:
        A prior for `models.with_system_priors`.

    Raises:
        ModelError: unless the differences are whole numbers of at least zero.

    Examples:
        >>> import bridgejax as bj
        >>> smoothness = bj.system_priors.variance_ratio(
        ...     "gdp_cycle", "gdp_trend", bj.priors.gamma(1600, 400), differences=(0, 2)
        ... )
        >>> smoothness["arguments"]
        ['gdp_cycle', 'gdp_trend', [0, 2]]
    """
    counts = [whole_number("differences", count, 0) for count in differences]
    return SystemPrior(
        kind="variance_ratio", prior=prior, arguments=[numerator, denominator, counts]
    )

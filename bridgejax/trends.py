"""The parts from which `models.trend_cycle` composes its trends.

Each parameter takes a prior or a fixed number. The default priors suit data in percent.
Equation numbers are those of Andrle and Bruha (2017).
"""

from typing import NotRequired, TypeAlias, TypedDict

import numpy as np
import numpyro.distributions as dist

from bridgejax import priors
from bridgejax.errors import ModelError, distinct_names, real_number
from bridgejax.priors.marginal import Marginal

__all__ = [
    "autoregressive",
    "local_linear",
    "observed",
    "parity",
    "random_walk",
    "total",
]

PriorOrValue: TypeAlias = Marginal | dist.Distribution | np.ndarray | float


class Trend(TypedDict):
    """A trend in plain data, which is how a model's recipe saves it.

    Attributes:
        kind: which equations it follows.
        parameters: a prior or a fixed value for each.
        periods: of a local linear trend, the periods in a year.
        uses: the names of the trends on which it builds.
        series: the column of the data that measures it.
    """

    kind: str
    parameters: dict[str, PriorOrValue]
    periods: NotRequired[int]
    uses: NotRequired[list[str]]
    series: NotRequired[str]


_SMALL = priors.inverse_gamma(0.1, 0.05)
_PERSISTENT = priors.beta(0.95, 0.02)
_RATE = priors.normal(2.0, 1.0)


def random_walk(sd: PriorOrValue = _SMALL) -> Trend:
    """A random walk (8), with a flat start.

    Args:
        sd: the standard deviation of its steps.

    Returns:
        A trend for `models.trend_cycle`.

    Examples:
        >>> import bridgejax as bj
        >>> parts = {"inflation": bj.trends.random_walk(bj.priors.gamma(0.2, 0.1))}
        >>> list(bj.models.trend_cycle(["inflation"], parts).prior)
        ['ar', 'cov', 'inflation_sd']
    """
    return Trend(kind="random_walk", parameters={"sd": sd})


def observed(series: str, sd: PriorOrValue = _SMALL) -> Trend:
    """A random walk that a column of the data measures exactly.

    Args:
        series: the column, such as a survey of long-run inflation.
        sd: the standard deviation of the walk's steps.

    Returns:
        A trend for `models.trend_cycle`, which makes `series` an observable.

    Raises:
        ModelError: if `series` is not a string.

    Examples:
        >>> import bridgejax as bj
        >>> parts = {"inflation": bj.trends.observed("survey")}
        >>> bj.models.trend_cycle(["inflation"], parts).observables
        ('inflation', 'survey')
    """
    trend = random_walk(sd)
    (trend["series"],) = distinct_names("series", [series])
    return trend


def autoregressive(
    mean: PriorOrValue = _RATE,
    persistence: PriorOrValue = _PERSISTENT,
    sd: PriorOrValue = _SMALL,
) -> Trend:
    """An AR(1) around a steady state (10).

    Args:
        mean: the steady state.
        persistence: the autoregressive coefficient. Fixed at 1, it gives a random walk.
        sd: the standard deviation of the errors.

    Returns:
        A trend for `models.trend_cycle`.

    Examples:
        >>> import bridgejax as bj
        >>> parts = {"rate": bj.trends.autoregressive(mean=2.0)}
        >>> list(bj.models.trend_cycle(["rate"], parts).prior.free)
        ['ar', 'cov', 'rate_persistence', 'rate_sd']
    """
    parameters = {"mean": mean, "persistence": persistence, "sd": sd}
    return Trend(kind="autoregressive", parameters=parameters)


def local_linear(
    growth: PriorOrValue = _RATE,
    persistence: PriorOrValue = _PERSISTENT,
    growth_sd: PriorOrValue = _SMALL,
    level_sd: PriorOrValue = _SMALL,
    *,
    periods_per_year: int = 4,
    spillover: tuple[str, PriorOrValue, PriorOrValue] | None = None,
) -> Trend:
    """A level whose yearly growth rate reverts to `growth`, (6) and (7).

    Args:
        growth: the steady-state growth rate, per year.
        persistence: the growth rate's autoregressive coefficient.
        growth_sd: the standard deviation of the shocks to the growth rate.
        level_sd: that of the shocks to the level.
        periods_per_year: the data's frequency. Each period, the level gains the growth
            rate divided by this.
        spillover: `(trend, on_level, on_growth)` adds these multiples of another local
            linear trend's shocks, (22) and (23).

    Returns:
        A trend for `models.trend_cycle`, with a state for the level and one for growth.

    Raises:
        ModelError: if `periods_per_year` is not positive, or `spillover` is malformed.

    Examples:
        >>> import bridgejax as bj
        >>> parts = {"gdp": bj.trends.local_linear(growth=2.5)}
        >>> bj.models.trend_cycle(["gdp"], parts).shocks
        ('gdp_cycle', 'gdp_trend', 'gdp_growth')
    """
    parameters = {
        "growth": growth,
        "persistence": persistence,
        "growth_sd": growth_sd,
        "level_sd": level_sd,
    }
    real_number("periods_per_year", periods_per_year, positive=True)
    uses: list[str] = []
    if spillover is not None:
        if not isinstance(spillover, list | tuple) or len(spillover) != 3:
            raise ModelError(
                f"spillover must be (trend, on_level, on_growth), not {spillover!r}."
            )
        source, on_level, on_growth = spillover
        parameters["level_spillover"] = on_level
        parameters["growth_spillover"] = on_growth
        uses += distinct_names("The spillover's trend", [source])
    return Trend(
        kind="local_linear", parameters=parameters, periods=periods_per_year, uses=uses
    )


def total(*trends: str) -> Trend:
    """The sum of other trends, as the nominal rate is the real rate plus inflation (9).

    Args:
        *trends: their names.

    Returns:
        A trend for `models.trend_cycle`, with no parameter or shock of its own.

    Raises:
        ModelError: if a name is repeated or is not a string.

    Examples:
        >>> import bridgejax as bj
        >>> parts = {
        ...     "inflation": bj.trends.random_walk(),
        ...     "real_rate": bj.trends.autoregressive(),
        ...     "ffr": bj.trends.total("real_rate", "inflation"),
        ... }
        >>> bj.models.trend_cycle(["inflation", "ffr"], parts).states[:3]
        ('inflation_trend', 'real_rate_trend', 'ffr_trend')
    """
    uses = list(distinct_names("trends", trends))
    return Trend(kind="total", parameters={}, uses=uses)


def parity(foreign_rate: str, premium: str, exchange_rate: str) -> Trend:
    """The parity link (27): two trends plus the expected yearly change of a third.

    Args:
        foreign_rate: the name of the foreign interest rate's trend.
        premium: that of the risk premium.
        exchange_rate: that of the exchange rate's trend, which must be local linear.

    Returns:
        A trend for `models.trend_cycle`, with no parameter or shock of its own.

    Examples:
        >>> import bridgejax as bj
        >>> parts = {
        ...     "foreign_rate": bj.trends.autoregressive(mean=1.0),
        ...     "premium": bj.trends.autoregressive(mean=0.5),
        ...     "exchange_rate": bj.trends.local_linear(growth=-1.0),
        ...     "rate": bj.trends.parity("foreign_rate", "premium", "exchange_rate"),
        ... }
        >>> model = bj.models.trend_cycle(["rate", "exchange_rate"], parts)
        >>> "rate_trend" in model.states, "rate_trend" in model.shocks
        (True, False)
    """
    uses = [foreign_rate, premium, exchange_rate]
    for name in uses:
        distinct_names("The trends of parity", [name])
    return Trend(kind="parity", parameters={}, uses=uses)

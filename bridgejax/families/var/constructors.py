"""The public functions that make a VAR."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from bridgejax.data.frames import one_for_each
from bridgejax.errors import ModelError, distinct_names, real_number
from bridgejax.families.recipes import built_in
from bridgejax.families.var.minnesota import Minnesota
from bridgejax.families.var.model import VAR

#: Beyond this, the prior variance of a distant lag may underflow.
_STEEPEST_DECAY = 50


@built_in
def var(
    observables: Sequence[str],
    lags: int,
    *,
    asymptotic: bool = False,
    outliers: Mapping[Any, float] | None = None,
    presample: int = 0,
) -> VAR:
    """A VAR with the flat prior det(cov)^(-(n + 1)/2), for n series.

    Args:
        observables: the names of the series.
        lags: the number of lags.
        asymptotic: use the normal limit of least squares in place of a posterior, as
            Duan and Zhu (2020) do.
        outliers: dates whose errors have their sd multiplied by a factor.
            `float("inf")` drops the date's equation.
        presample: leading rows that are not counted. The first `lags` rows never are.

    Returns:
        A model with the parameters `intercept` (n,), `ar` (lags, n, n) and `cov`
        (n, n). Its evidence compares samples, but not models.

    Raises:
        ModelError: if a name is repeated, or a count or a factor is out of range.

    Example:
        >>> import bridgejax as bj
        >>> model = bj.models.var(["inflation", "ffr"], 4, outliers={"1980Q2": 3})
        >>> model.prior.shapes
        {'intercept': (2,), 'ar': (4, 2, 2), 'cov': (2, 2)}
    """
    return VAR(observables, lags, presample, outliers, asymptotic=bool(asymptotic))


@built_in
def bvar(
    observables: Sequence[str],
    lags: int,
    *,
    tightness: float | None = None,
    own_lag: ArrayLike = 1.0,
    decay: float = 1.0,
    sum_of_coefficients: float | None = 1.0,
    initial_observation: float | None = 1.0,
    scales: ArrayLike | None = None,
    outliers: Mapping[Any, float] | None = None,
    presample: int = 0,
) -> VAR:
    """A VAR with the conjugate Minnesota prior of Giannone, Lenza and Primiceri (2015).

    Args:
        observables: the names of the n series.
        lags: the number of lags.
        tightness: the prior sd of a series' own first lag. By default the value that
            maximises the evidence.
        own_lag: the prior mean of that coefficient, for all series or for each: 1 for
            levels, 0 for growth rates.
        decay: the prior sd falls as lag^-decay.
        sum_of_coefficients: the looseness of the dummy observations which say that each
            series' own lags sum to one. None leaves them out.
        initial_observation: the looseness of the dummy observation which says that the
            series stay at their initial levels together. None leaves it out.
        scales: each series' error sd. By default that of an AR(1).
        outliers: dates whose errors have their sd multiplied by a factor.
            `float("inf")` drops the date's equation.
        presample: leading rows that are not counted. The first `lags` rows never are.

    Returns:
        A model with the parameters `intercept` (n,), `ar` (lags, n, n) and `cov`
        (n, n).

    Raises:
        ModelError: if a name is repeated, a number is out of range, or `own_lag` or
            `scales` does not have one value for each series.

    Example:
        >>> import bridgejax as bj
        >>> bj.models.bvar(["gdp_growth", "ffr"], 2, own_lag=[0, 1])
        <bvar of gdp_growth, ffr: 2 shocks, 3 parameters>
    """
    names = distinct_names("observables", observables)
    minnesota = Minnesota(
        tightness=_positive_or_none("tightness", tightness),
        own_lag=one_for_each("own_lag", own_lag, names),
        decay=real_number("decay", decay),
        sum_of_coefficients=_positive_or_none(
            "sum_of_coefficients", sum_of_coefficients
        ),
        initial_observation=_positive_or_none(
            "initial_observation", initial_observation
        ),
        scales=None if scales is None else one_for_each("scales", scales, names),
    )
    if minnesota.scales is not None and not (minnesota.scales > 0).all():
        raise ModelError(f"scales must be positive or None, not {scales!r}.")
    if abs(minnesota.decay) > _STEEPEST_DECAY:
        raise ModelError(
            f"decay is {decay:g}, beyond the limit of {_STEEPEST_DECAY}. Usual values "
            "are 1 and 2."
        )
    return VAR(observables, lags, presample, outliers, minnesota)


def _positive_or_none(name: str, value: float | None) -> float | None:
    return None if value is None else real_number(name, value, positive=True)

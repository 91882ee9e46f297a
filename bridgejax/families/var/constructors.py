"""The public functions that make a VAR."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from bridgejax.data.frames import one_for_each
from bridgejax.errors import ModelError, choice, distinct_names, real_number, warn
from bridgejax.families.recipes import built_in
from bridgejax.families.var.latent import LatentVAR
from bridgejax.families.var.minnesota import Minnesota
from bridgejax.families.var.model import VAR
from bridgejax.families.var.options import (
    VarOptions,
    read_optimise,
    read_outliers,
    read_steady_state,
    read_terms,
)
from bridgejax.limits import within_limit

_TREATMENTS = ("estimate", "drop")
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
    log: Sequence[str] = (),
    exogenous: Sequence[str] = (),
    pandemic: str | None = None,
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
        log, exogenous, pandemic: as in `bvar`.

    Returns:
        A model with the parameters `intercept` (n,), `ar` (lags, n, n), `cov` (n, n)
        and perhaps `exogenous`. Its evidence compares samples, but not models.

    Raises:
        ModelError: if a name is repeated, or a count or a factor is out of range.

    Examples:
        >>> import bridgejax as bj
        >>> model = bj.models.var(["inflation", "ffr"], 4, outliers={"1980Q2": 3})
        >>> model.prior.shapes
        {'intercept': (2,), 'ar': (4, 2, 2), 'cov': (2, 2)}
    """
    names = distinct_names("observables", observables)
    options = VarOptions(
        names=names,
        lags=within_limit("lags", lags, "horizon"),
        presample=presample,
        terms=read_terms(names, log, exogenous),
        outliers=read_outliers(outliers),
        pandemic=_choice_or_none("pandemic", pandemic, _TREATMENTS),
        asymptotic=bool(asymptotic),
    )
    return VAR(options)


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
    log: Sequence[str] = (),
    exogenous: Sequence[str] = (),
    pandemic: str | None = None,
    optimise: bool | Sequence[str] = False,
    hyperprior: bool = False,
    steady_state: Mapping[str, Sequence[float]] | None = None,
    floor: Mapping[str, float] | None = None,
    volatility: str | None = None,
) -> VAR:
    """A VAR with the conjugate Minnesota prior of Giannone, Lenza and Primiceri (2015).

    Its posterior is exact. With `steady_state`, `floor` or `volatility` it is drawn by
    a Gibbs sampler, and has no evidence.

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
        log: series that are modelled as 100 times their log. Their data, conditions,
            paths, tables and charts are levels.
        exogenous: further columns of the data, such as an oil price or a dummy, that
            enter every equation at their own date. Their future values come from later
            rows of the data, or from the scenario.
        pandemic: "estimate" scales the errors from March 2020 on, as Lenza and
            Primiceri (2022) do. "drop" leaves out March to September 2020, and the
            dates that have those as lags.
        optimise: True to let the evidence choose `tightness`, `decay`, both loosenesses
            and `scales`, or a list of those to choose.
        hyperprior: True gives those that are chosen the paper's priors, and puts them
            at their posterior mode. By default they maximise the bare evidence.
        steady_state: for some series, the prior mean and sd of the long-run mean, as in
            Villani (2009). It takes the place of both kinds of dummy observations.
        floor: for some series, a lower bound. The series is the larger of it and a
            shadow rate, the state `name_shadow`.
        volatility: "common" for one stochastic volatility of all the errors, with
            Student-t tails (Chan 2020). It is the state `volatility`.

    Returns:
        A model with the parameters `intercept` (n,), `ar` (lags, n, n) and `cov`
        (n, n), and those of its options; see docs/var.md.

    Raises:
        ModelError: if a name is repeated or unknown, a number is out of range, or
            `own_lag` or `scales` does not have one value for each series.

    Examples:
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
        hyperprior=bool(hyperprior),
    )
    if minnesota.scales is not None and not (minnesota.scales > 0).all():
        raise ModelError(f"scales must be positive or None, not {scales!r}.")
    if abs(minnesota.decay) > _STEEPEST_DECAY:
        raise ModelError(
            f"decay is {decay:g}, beyond the limit of {_STEEPEST_DECAY}. Usual values "
            "are 1 and 2."
        )
    terms = read_terms(names, log, exogenous, floor)
    long_run_means = read_steady_state(steady_state, names, terms)
    options = VarOptions(
        names=names,
        lags=within_limit("lags", lags, "horizon"),
        presample=presample,
        terms=terms,
        outliers=read_outliers(outliers),
        pandemic=_choice_or_none("pandemic", pandemic, _TREATMENTS),
        minnesota=_without_level_dummies(minnesota) if long_run_means else minnesota,
        optimise=read_optimise(optimise),
        steady_state=long_run_means,
        volatility=_choice_or_none("volatility", volatility, ["common"]),
    )
    if hyperprior and tightness is not None and set(options.optimise) <= {"decay"}:
        warn(
            "hyperprior has no effect, because nothing that has one is chosen. Leave "
            "out tightness, or pass optimise=True."
        )
    return LatentVAR(options) if options.has_latents else VAR(options)


def _without_level_dummies(minnesota: Minnesota) -> Minnesota:
    """They say that the series have no long-run means."""
    if {minnesota.sum_of_coefficients, minnesota.initial_observation} - {1.0, None}:
        warn(
            "sum_of_coefficients and initial_observation have no effect with "
            "steady_state, which takes their place."
        )
    return dataclasses.replace(
        minnesota, sum_of_coefficients=None, initial_observation=None
    )


def _positive_or_none(name: str, value: float | None) -> float | None:
    return None if value is None else real_number(name, value, positive=True)


def _choice_or_none(kind: str, value: str | None, options: Sequence[str]) -> str | None:
    return None if value is None else choice(kind, value, options)

"""A VAR as the regression y_t' = x_t' B + u_t', and as a state-space system.

The regressors are x_t = (y_{t-1}, ..., y_{t-lags}, g_t, 1). The *given* ones, g_t, are
the exogenous series and perhaps a time trend. The state is the lags, the latest first.
"""

import dataclasses
from types import ModuleType
from typing import NamedTuple, TypeVar

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import LOG_TWO_PI, all_finite, epsilon, largest, whitener
from bridgejax.backend.status import Status, unless
from bridgejax.families.prior import Params
from bridgejax.families.var.conjugate import Rows, Whitening
from bridgejax.statespace.system import Block, Gaussian, Solved, System

#: To the filter, a dropped date has errors of so many times their usual size.
_DROPPED_SCALE = 1e3

_Values = TypeVar("_Values", bound=Array | np.ndarray)


def given_coefficients(params: Params) -> Array:
    """The rows of B for the given regressors, as (given, series)."""
    rows = [jnp.zeros((0, len(params["cov"])))]
    if "exogenous" in params:
        rows.append(params["exogenous"].T)
    if "trend" in params:
        rows.append(params["trend"][None])
    return jnp.concatenate(rows)


def lag_coefficients(params: Params) -> Array:
    """The rows of B for the lags, as (lags * series, series)."""
    lags, series, _ = params["ar"].shape
    return params["ar"].transpose(0, 2, 1).reshape(lags * series, series)


def coefficient_matrix(params: Params) -> Array:
    """B, as (regressors, series), from the parameters by name."""
    rows = [lag_coefficients(params), given_coefficients(params)]
    return jnp.concatenate([*rows, params["intercept"][None]])


def as_params(coefficients: Array, cov: Array, lags: int) -> Params:
    """The parameters by name, from B without a trend and the errors' covariance."""
    series = len(cov)
    slopes, exogenous = jnp.split(coefficients[:-1], [lags * series])
    params = {
        "intercept": coefficients[-1],
        "ar": slopes.reshape(lags, series, series).transpose(0, 2, 1),
        "cov": cov,
    }
    return params | {"exogenous": exogenous.T} if len(exogenous) else params


def regressors(
    state: Array | np.ndarray,
    values: _Values,
    given: Array | np.ndarray,
    xp: ModuleType = jnp,
) -> _Values:
    """(dates, regressors) for consecutive dates; with `numpy`, on the host.

    The state holds the lags that precede the (dates, series) values.
    """
    chex.assert_rank([state, values, given], [1, 2, 2])
    dates, series = values.shape
    lags = len(state) // series
    earlier = state.reshape(lags, series)[::-1]
    extended = xp.concatenate([earlier, values])
    lagged = [extended[lags - lag : -lag] for lag in range(1, lags + 1)]
    return xp.concatenate([*lagged, given, xp.ones((dates, 1))], axis=1)


class Forcing(NamedTuple):
    """What makes some dates of a VAR differ: the inputs of its `solve_dated`.

    Attributes:
        regressors: (dates, given).
        scale: (dates,) the factor on the sd of the errors.
    """

    regressors: Array | np.ndarray
    scale: Array | np.ndarray

    def padded(self, dates: int, xp: ModuleType = np) -> "Forcing":
        """Cut or continued to so many dates. With `jax.numpy` it is traceable."""
        extra = max(dates - len(self.scale), 0)
        return Forcing(
            xp.pad(self.regressors, ((0, extra), (0, 0)))[:dates],
            xp.pad(self.scale, (0, extra), constant_values=1.0)[:dates],
        )

    def drive(self, system: System, params: Params) -> System:
        """The companion form at these dates."""
        whiten, _ = whitener(params["cov"])
        shift = self.regressors @ given_coefficients(params) @ whiten.T
        return system.driven(shift, jnp.asarray(self.scale))


def companion_form(params: Params, whitening: Whitening | None = None) -> Solved:
    """The VAR as a system, with the shocks of the recursive ordering. Traceable."""
    cov = params["cov"]
    slopes = lag_coefficients(params)
    whiten, _ = whitening or whitener(cov)
    cholesky = cov @ whiten.T
    finite = all_finite((cholesky, coefficient_matrix(params)))
    sds = jnp.sqrt(jnp.diagonal(cov))
    asymmetry = largest((cov - cov.T) / jnp.outer(sds, sds))
    is_symmetric = asymmetry <= epsilon(cov) ** 0.5
    valid = finite & is_symmetric

    motion = Block(params["intercept"], slopes.T, jnp.tril(cholesky))
    start = Gaussian(jnp.zeros(len(slopes)), None)
    no_states = motion.rows(slice(0))
    system = System(motion, motion, no_states, None)
    return Solved(system, start, unless(valid, Status.INVALID))


def filter_scales(factors: np.ndarray) -> np.ndarray:
    """(dates,) the outliers' factors, with finite ones for the dropped dates.

    Dropped dates at the end keep the usual size. They say nothing about the parameters,
    and a value that is missing there still has to be forecast.
    """
    counted = np.isfinite(factors)
    before_the_last = np.cumsum(counted[::-1])[::-1] > 0
    return np.where(counted, factors, np.where(before_the_last, _DROPPED_SCALE, 1.0))


@dataclasses.dataclass(frozen=True)
class Regression:
    """The counted dates of a sample, with NaN for missing values.

    Attributes:
        x: (dates, regressors).
        y: (dates, series).
        outlier_factors: (dates,) what multiplies the sd of each date's errors.
            Infinity drops the date.
        lags: their number.
        log_jacobians: (dates,) what turns each date's density into that of the levels.
    """

    x: np.ndarray
    y: np.ndarray
    outlier_factors: np.ndarray
    lags: int
    log_jacobians: np.ndarray

    @property
    def state_size(self) -> int:
        """The number of regressors that are lags."""
        return self.lags * self.y.shape[1]

    @property
    def given(self) -> np.ndarray:
        """(dates, given) the regressors between the lags and the one."""
        return self.x[:, self.state_size : -1]

    @property
    def counted(self) -> np.ndarray:
        """(dates,) whether a date is not dropped."""
        return np.isfinite(self.outlier_factors)

    @property
    def incomplete(self) -> np.ndarray:
        """(dates,) whether a value or one of its lags is missing."""
        return np.isnan(self.x).any(axis=1) | np.isnan(self.y).any(axis=1)

    @property
    def first_gap(self) -> int:
        """The first incomplete date, or the number of dates if there is none."""
        return int(np.append(self.incomplete, True).argmax())

    @property
    def initial_lags(self) -> np.ndarray:
        """(lags, series) the values before the first date, the latest first."""
        return self.x[0, : self.state_size].reshape(self.lags, -1)

    @property
    def state_at_gap(self) -> np.ndarray:
        """The lags that precede the first gap, or else follow the last date."""
        lags = self.x[:, : self.state_size]
        if self.first_gap < len(self.y):
            return lags[self.first_gap]
        series = self.y.shape[1]
        return np.concatenate([self.y[-1], lags[-1, :-series]])

    @property
    def filtered_rows(self) -> np.ndarray:
        """The dates that the filter visits, from `state_at_gap` on.

        They are the incomplete ones, and those that restore the lags of each later
        stretch of them and of the future.
        """
        needs_lags = np.append(self.incomplete, True)
        padded = np.pad(needs_lags, (0, self.lags))
        windows = np.lib.stride_tricks.sliding_window_view(padded, self.lags + 1)
        rows = np.flatnonzero(windows[:-1].any(axis=1))
        return rows[rows >= self.first_gap]

    @property
    def pending(self) -> np.ndarray:
        """(dates,) whether a date counts, but is not part of `likelihood`."""
        return self.counted & self.incomplete

    def for_filter(self, rows: np.ndarray | slice) -> Forcing:
        """The given regressors of some dates, and finite scales."""
        return Forcing(self.given[rows], filter_scales(self.outlier_factors)[rows])

    def scaled(self, factors: np.ndarray) -> "Regression":
        """The regression with further (dates,) factors on its errors."""
        return dataclasses.replace(self, outlier_factors=self.outlier_factors * factors)

    def filled(self, coefficients: np.ndarray, cov: np.ndarray) -> "Regression":
        """With each missing value predicted from the earlier dates and its own."""
        x = self.x.copy()
        y = self.y.copy()
        for date in np.flatnonzero(self.incomplete):
            if date > 0:
                lags = np.concatenate([y[date - 1], x[date - 1]])
                x[date, : self.state_size] = lags[: self.state_size]
            predicted = x[date] @ coefficients
            seen = ~np.isnan(y[date])
            errors = y[date, seen] - predicted[seen]
            revision = cov[:, seen] @ np.linalg.solve(cov[np.ix_(seen, seen)], errors)
            y[date, ~seen] = (predicted + revision)[~seen]
        return dataclasses.replace(self, x=x, y=y)

    def likelihood(self) -> Rows:
        """The likelihood of the dates that are complete and not dropped.

        Its constant also holds the Jacobians of the pending dates.
        """
        used = self.counted & ~self.incomplete
        factors = self.outlier_factors[used]
        rows = np.hstack([self.x, self.y])[used] / factors[:, None]
        series = self.y.shape[1]
        constant = -series * np.sum(LOG_TWO_PI / 2 + np.log(factors))
        constant += self.log_jacobians[self.counted].sum()
        return Rows.of(rows, len(rows), constant)

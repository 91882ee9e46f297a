"""A VAR as the regression y_t' = x_t' B + u_t', and as a state-space system.

The regressors are x_t = (y_{t-1}, ..., y_{t-lags}, 1). The state is the same without
the one: the lags, the latest first.
"""

import dataclasses
from types import ModuleType
from typing import TypeVar

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import LOG_TWO_PI, all_finite, epsilon, largest, whitener
from bridgejax.backend.status import Status, unless
from bridgejax.families.prior import Params
from bridgejax.families.var.conjugate import Rows
from bridgejax.statespace.system import Block, Gaussian, Solved, System

_Values = TypeVar("_Values", bound=Array | np.ndarray)


def coefficient_matrix(params: Params) -> Array:
    """B, as (regressors, series), from the parameters `ar` and `intercept`."""
    lags, series, _ = params["ar"].shape
    slopes = params["ar"].transpose(0, 2, 1).reshape(lags * series, series)
    return jnp.concatenate([slopes, params["intercept"][None]])


def as_params(coefficients: Array, cov: Array) -> Params:
    """The parameters by name, from B and the errors' covariance."""
    series = len(cov)
    return {
        "intercept": coefficients[-1],
        "ar": coefficients[:-1].reshape(-1, series, series).transpose(0, 2, 1),
        "cov": cov,
    }


def regressors(
    state: Array | np.ndarray, values: _Values, xp: ModuleType = jnp
) -> _Values:
    """The regressors of some consecutive dates.

    Args:
        state: (lags * series,) the lags that precede the first date.
        values: (dates, series).
        xp: `numpy` to compute on the host.

    Returns:
        (dates, lags * series + 1).
    """
    chex.assert_rank([state, values], [1, 2])
    dates, series = values.shape
    lags = len(state) // series
    earlier = state.reshape(lags, series)[::-1]
    extended = xp.concatenate([earlier, values])
    lagged = [extended[lags - lag : -lag] for lag in range(1, lags + 1)]
    return xp.concatenate([*lagged, xp.ones((dates, 1))], axis=1)


def companion_form(params: Params) -> Solved:
    """The VAR as a system, with the shocks of the recursive ordering. Traceable.

    Args:
        params: `intercept` (series,), `ar` (lags, series, series) and `cov`.

    Returns:
        The system, a start at zero, and a failure unless `cov` is a covariance.
    """
    cov = params["cov"]
    coefficients = coefficient_matrix(params)
    whiten, _ = whitener(cov)
    cholesky = cov @ whiten.T
    finite = all_finite((cholesky, coefficients))
    sds = jnp.sqrt(jnp.diagonal(cov))
    asymmetry = largest((cov - cov.T) / jnp.outer(sds, sds))
    is_symmetric = asymmetry <= epsilon(cov) ** 0.5
    valid = finite & is_symmetric

    motion = Block(params["intercept"], coefficients[:-1].T, jnp.tril(cholesky))
    start = Gaussian(jnp.zeros(len(coefficients) - 1), None)
    no_states = motion.rows(slice(0))
    system = System(motion, motion, no_states, None)
    return Solved(system, start, unless(valid, Status.INVALID))


@dataclasses.dataclass(frozen=True)
class Regression:
    """The counted dates of a sample, with NaN for missing values.

    Attributes:
        x: (dates, regressors).
        y: (dates, series).
        outlier_factors: (dates,) what multiplies the sd of each date's errors.
            Infinity drops the date.
    """

    x: np.ndarray
    y: np.ndarray
    outlier_factors: np.ndarray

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
        return self.x[0, :-1].reshape(-1, self.y.shape[1])

    @property
    def state_at_gap(self) -> np.ndarray:
        """The lags that precede the first gap, or else follow the last date."""
        lags = self.x[:, :-1]
        if self.first_gap < len(self.y):
            return lags[self.first_gap]
        series = self.y.shape[1]
        return np.concatenate([self.y[-1], lags[-1, :-series]])

    def before_gap(self) -> "Regression":
        """The dates before the first incomplete one."""
        dates = slice(self.first_gap)
        return Regression(self.x[dates], self.y[dates], self.outlier_factors[dates])

    def likelihood(self) -> Rows:
        """The likelihood of the dates that are complete and not dropped."""
        used = np.isfinite(self.outlier_factors) & ~self.incomplete
        factors = self.outlier_factors[used]
        rows = np.hstack([self.x, self.y])[used] / factors[:, None]
        series = self.y.shape[1]
        constant = -series * np.sum(LOG_TWO_PI / 2 + np.log(factors))
        return Rows.of(rows, len(rows), constant)

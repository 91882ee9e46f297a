"""The conjugate Minnesota prior of Giannone, Lenza and Primiceri (2015).

It is written as dummy observations: rows [x y] like those of the regression.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bridgejax.errors import DataError
from bridgejax.families.var.conjugate import COLLINEARITY_TOLERANCE, Rows
from bridgejax.families.var.regression import Regression

#: The prior variance of an intercept, in units of its equation's error variance, so
#: that it follows the units of the series.
_INTERCEPT_VARIANCE = 1e6
#: The prior sd of the effect of one sd of an exogenous series, in the same units.
_EXOGENOUS_SD = 100.0
#: The rows that the AR(1) behind a default scale needs.
_FEWEST_ROWS = 4
#: The paper's hyperpriors. These are gamma laws, each with its mode and its sd.
_GAMMA_HYPERPRIORS = {
    "tightness": (0.2, 0.4),
    "sum_of_coefficients": (1.0, 1.0),
    "initial_observation": (1.0, 1.0),
}
#: A squared scale is inverse gamma, with the square of this as its shape and its scale.
HYPERPRIOR_SCALE = 0.02


class Anchors(NamedTuple):
    """What the prior takes from the data, besides the errors' scales.

    Attributes:
        lags: their number.
        levels: (series,) the mean of the rows before the first counted one.
        given_levels: (given,) the given regressors at the first counted row.
        given_sds: (given,) their standard deviations; one for a constant.
    """

    lags: int
    levels: np.ndarray
    given_levels: np.ndarray
    given_sds: np.ndarray

    @classmethod
    def of(cls, regression: Regression) -> "Anchors":
        given = regression.given
        sds = np.where(np.ptp(given, axis=0) > 0, given.std(axis=0), 1.0)
        return cls(regression.lags, regression.initial_lags.mean(axis=0), given[0], sds)


@dataclasses.dataclass(frozen=True)
class Minnesota:
    """The hyperparameters.

    Attributes:
        tightness: the prior sd of a series' own first lag; None maximises the evidence.
        own_lag: (series,) the prior mean of that coefficient.
        decay: the prior sd falls as lag^-decay.
        sum_of_coefficients, initial_observation: the looseness of those dummy
            observations; None leaves one out.
        scales: (series,) the errors' sds; None takes those of an AR(1).
        hyperprior: whether those that are chosen from the data have the paper's priors.
    """

    tightness: float | None
    own_lag: np.ndarray
    decay: float
    sum_of_coefficients: float | None
    initial_observation: float | None
    scales: np.ndarray | None
    hyperprior: bool = False

    def log_hyperprior(self, chosen: Sequence[str]) -> float:
        """The log prior density of some of the fields, up to a constant."""
        total = 0.0
        for name in chosen if self.hyperprior else ():
            value = getattr(self, name, None)
            if name in _GAMMA_HYPERPRIORS and value is not None:
                mode, sd = _GAMMA_HYPERPRIORS[name]
                scale = (np.hypot(mode, 2 * sd) - mode) / 2
                total += (mode * np.log(value) - value) / scale
            elif name == "scales" and value is not None:
                shape = scale = HYPERPRIOR_SCALE**2
                variances = value**2
                total -= np.sum((shape + 1) * np.log(variances) + scale / variances)
        return float(total)

    def of_series(self, places: Sequence[int]) -> "Minnesota":
        """The prior of a VAR in only some of the series."""
        scales = None if self.scales is None else self.scales[list(places)]
        own_lag = self.own_lag[list(places)]
        return dataclasses.replace(self, own_lag=own_lag, scales=scales)

    def dummies(self, anchors: Anchors) -> Rows:
        """All the dummy observations, normalised to a density. None may be unset."""
        assert self.scales is not None
        series = len(self.scales)
        on_coefficients = self._coefficient_rows(anchors)
        regressors = len(on_coefficients)
        on_cov = np.hstack([np.zeros((series, regressors)), np.diag(self.scales)])
        on_levels = self._level_rows(anchors)

        # The inverse Wishart density has |cov| to the power -(dof + series + 1) / 2.
        dof = series + 2
        size = (dof + series + 1) + regressors + sum(map(len, on_levels))
        dummies = Rows.of(np.vstack([on_coefficients, on_cov, *on_levels]), size)
        return dummies._replace(constant=-dummies.log_integral(series))

    def _coefficient_rows(self, anchors: Anchors) -> np.ndarray:
        """One row a regressor, which shrinks its coefficients to their prior mean."""
        assert self.scales is not None
        assert self.tightness is not None
        lag_decay = np.arange(1, anchors.lags + 1) ** self.decay
        on_lags = np.outer(lag_decay, self.scales).ravel() / self.tightness
        on_given = anchors.given_sds / _EXOGENOUS_SD
        x = np.diag([*on_lags, *on_given, _INTERCEPT_VARIANCE**-0.5])
        y = x[:, : len(self.scales)] * self.own_lag
        return np.hstack([x, y])

    def _level_rows(self, anchors: Anchors) -> list[np.ndarray]:
        """Rows which say that series that are at their initial levels stay there."""
        lags, levels, given_levels, _ = anchors
        blocks = []
        if self.sum_of_coefficients is not None:
            persistent = self.own_lag != 0
            y = np.diag(self.own_lag * levels)[persistent] / self.sum_of_coefficients
            nothing_else = np.zeros((len(y), len(given_levels) + 1))
            blocks.append(np.hstack([np.tile(y, lags), nothing_else, y]))
        if self.initial_observation is not None:
            row = np.concatenate([np.tile(levels, lags), given_levels, [1.0], levels])
            blocks.append(row[None] / self.initial_observation)
        return blocks


def autoregression_scales(data: Rows, names: Sequence[str]) -> np.ndarray:
    """The residual standard deviation of an AR(1) for each series."""
    if data.size < _FEWEST_ROWS:
        raise DataError(
            f"The Minnesota prior needs {_FEWEST_ROWS} complete rows after the lags, "
            f"and there are {data.size:.0f}."
        )
    series = len(names)
    factor = np.asarray(data.factor)
    regressors = len(factor) - series
    intercept = regressors - 1

    def residual_norm(own_lag: int) -> float:
        columns = [intercept, own_lag, regressors + own_lag]
        return abs(np.linalg.qr(factor[:, columns]).R[-1, -1])

    residual_norms = np.array([residual_norm(column) for column in range(series)])
    norms = np.linalg.norm(factor[:, regressors:], axis=0)
    exact = np.flatnonzero(residual_norms <= COLLINEARITY_TOLERANCE * norms)
    if len(exact):
        raise DataError(
            f"{names[exact[0]]!r} is constant or a straight line, so that its scale is "
            "unknown. Remove it."
        )
    return residual_norms / np.sqrt(data.size - 2)

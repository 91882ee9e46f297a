"""The conjugate Minnesota prior of Giannone, Lenza and Primiceri (2015).

It is written as dummy observations: rows [x y] like those of the regression.
"""

import dataclasses
from collections.abc import Callable, Sequence

import chex
import numpy as np

from bridgejax.errors import DataError
from bridgejax.families.var.conjugate import COLLINEARITY_TOLERANCE, Rows

#: The prior variance of an intercept, in units of its equation's error variance, so
#: that it follows the units of the series.
_INTERCEPT_VARIANCE = 1e6
#: The search for the tightness: its range, its number of grids, and their size.
_TIGHTNESS_RANGE = (0.005, 10.0)
_GRIDS = 5
_GRID_POINTS = 9
#: The rows that the AR(1) behind a default scale needs.
_FEWEST_ROWS = 4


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
    """

    tightness: float | None
    own_lag: np.ndarray
    decay: float
    sum_of_coefficients: float | None
    initial_observation: float | None
    scales: np.ndarray | None

    def prior(
        self, data: Rows, initial: np.ndarray, names: Sequence[str]
    ) -> tuple[Rows, float]:
        """The prior for a sample.

        Args:
            data: the likelihood of the complete rows.
            initial: (lags, series) the rows before the first counted one.
            names: those of the series.

        Returns:
            The normalised prior, and its tightness.

        Raises:
            DataError: if the data do not show the scale of a series.
        """
        chex.assert_shape(initial, (None, len(self.own_lag)))
        lags, series = initial.shape
        levels = initial.mean(axis=0)
        if self.scales is None:
            scales = _autoregression_scales(data, names)
        else:
            scales = self.scales

        def dummies(tightness: float) -> Rows:
            return self._dummies(tightness, scales, levels, lags)

        def log_evidence(tightness: float) -> float:
            return dummies(tightness).times(data).log_integral(series)

        tightness = self.tightness
        if tightness is None:
            tightness = _best_tightness(log_evidence)
        return dummies(float(tightness)), tightness

    def _dummies(
        self, tightness: float, scales: np.ndarray, levels: np.ndarray, lags: int
    ) -> Rows:
        """All the dummy observations, normalised to a density."""
        series = len(scales)
        on_coefficients = self._coefficient_rows(tightness, scales, lags)
        regressors = len(on_coefficients)
        on_cov = np.hstack([np.zeros((series, regressors)), np.diag(scales)])
        on_levels = self._level_rows(levels, lags)

        # The inverse Wishart density has |cov| to the power -(dof + series + 1) / 2.
        dof = series + 2
        size = (dof + series + 1) + regressors + sum(map(len, on_levels))
        dummies = Rows.of(np.vstack([on_coefficients, on_cov, *on_levels]), size)
        return dummies._replace(constant=-dummies.log_integral(series))

    def _coefficient_rows(
        self, tightness: float, scales: np.ndarray, lags: int
    ) -> np.ndarray:
        """One row a regressor, which shrinks its coefficients to their prior mean."""
        lag_decay = np.arange(1, lags + 1) ** self.decay
        inverse_sds = np.outer(lag_decay, scales).ravel() / tightness
        x = np.diag([*inverse_sds, _INTERCEPT_VARIANCE**-0.5])
        y = x[:, : len(scales)] * self.own_lag
        return np.hstack([x, y])

    def _level_rows(self, levels: np.ndarray, lags: int) -> list[np.ndarray]:
        """Rows which say that series that are at their initial levels stay there."""
        blocks = []
        if self.sum_of_coefficients is not None:
            persistent = self.own_lag != 0
            y = np.diag(self.own_lag * levels)[persistent] / self.sum_of_coefficients
            no_intercept = np.zeros((len(y), 1))
            blocks.append(np.hstack([np.tile(y, lags), no_intercept, y]))
        if self.initial_observation is not None:
            row = np.concatenate([np.tile(levels, lags), [1.0], levels])
            blocks.append(row[None] / self.initial_observation)
        return blocks


def _best_tightness(log_evidence: Callable[[float], float]) -> float:
    """Search ever finer grids: the evidence is smooth, but need not have one peak."""
    low, high = np.log(_TIGHTNESS_RANGE)
    for _ in range(_GRIDS):
        grid = np.linspace(low, high, _GRID_POINTS)
        values = [log_evidence(float(np.exp(point))) for point in grid]
        best = int(np.argmax(values))
        low = grid[max(best - 1, 0)]
        high = grid[min(best + 1, _GRID_POINTS - 1)]
    return float(np.exp(grid[best]))


def _autoregression_scales(data: Rows, names: Sequence[str]) -> np.ndarray:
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

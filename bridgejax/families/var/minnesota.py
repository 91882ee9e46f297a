"""The conjugate Minnesota prior as dummy observations (Giannone, Lenza and Primiceri 2015)."""

import dataclasses

import numpy as np

from bridgejax.errors import DataError
from bridgejax.families.var.conjugate import Rows

_INTERCEPT_VARIANCE = 1e6


@dataclasses.dataclass(frozen=True)
class Minnesota:
    """The hyperparameters; see `bridgejax.models.bvar`."""

    tightness: float | None
    own_lag: np.ndarray
    decay: float
    sum_of_coefficients: float | None
    initial_observation: float | None
    scales: np.ndarray | None

    def _dummies(
        self, tightness: float, scales: np.ndarray, level: np.ndarray, lags: int
    ) -> Rows:
        n = len(scales)
        precision = (
            np.outer(np.arange(1, lags + 1) ** self.decay, scales).ravel() / tightness
        )
        x = np.diag([*precision, _INTERCEPT_VARIANCE**-0.5])
        rows = [
            np.hstack([x, x[:, :n] * self.own_lag]),
            np.hstack([np.zeros((n, len(x))), np.diag(scales)]),
        ]
        count = (
            (n + 2) + (n + 1) + len(x)
        )  # the inverse Wishart's degrees of freedom and exponent, and B's rows
        if self.sum_of_coefficients is not None:
            own = (
                np.diag(self.own_lag * level)[self.own_lag != 0]
                / self.sum_of_coefficients
            )
            rows.append(np.hstack([np.tile(own, lags), np.zeros((len(own), 1)), own]))
        if self.initial_observation is not None:
            rows.append(
                np.r_[np.tile(level, lags), 1.0, level][None] / self.initial_observation
            )
        dummies = Rows.of(np.vstack(rows), count + sum(map(len, rows[2:])))
        return dummies._replace(constant=-dummies.log_integral(n))

    def prior(self, data: Rows, initial: np.ndarray) -> tuple[Rows, float]:
        """The normalised prior and its tightness. `initial` holds the rows before the first counted one."""
        lags, n = initial.shape
        scales = _autoregression_scales(data, n) if self.scales is None else self.scales

        def dummies(log_tightness: float) -> Rows:
            return self._dummies(
                float(np.exp(log_tightness)), scales, initial.mean(axis=0), lags
            )

        if self.tightness is not None:
            return dummies(np.log(self.tightness)), self.tightness
        low, high = np.log(0.005), np.log(10.0)
        for _ in range(
            5
        ):  # ever finer grids: the evidence is smooth, but need not have one peak
            grid = np.linspace(low, high, 9)
            best = int(
                np.argmax(
                    [dummies(point).times(data).log_integral(n) for point in grid]
                )
            )
            low, high = grid[max(best - 1, 0)], grid[min(best + 1, 8)]
        return dummies(grid[best]), float(np.exp(grid[best]))


def _autoregression_scales(data: Rows, n: int) -> np.ndarray:
    """The residual standard deviation of an AR(1) for each series."""
    k = len(data.factor) - n
    if data.size < 4:
        raise DataError(
            f"The Minnesota prior needs 4 complete rows after the lags, and there are {data.size:.0f}."
        )
    sums = np.array(
        [np.linalg.qr(data.factor[:, [k - 1, i, k + i]])[1][2, 2] for i in range(n)]
    )
    if (np.abs(sums) <= 1e-11 * np.linalg.norm(data.factor[:, k:], axis=0)).any():
        raise DataError(
            "A series is constant or a straight line, so that its scale is unknown. Remove it."
        )
    return np.abs(sums) / np.sqrt(data.size - 2)

"""A VAR's sample with a place for each latent value, for the Gibbs sampler.

A value is latent if it is missing, censored at a floor, or seen only in aggregates. The
rows of a panel are the first lags, the counted dates, and padding.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.families.var.hyperparameters import Settled
from bridgejax.families.var.options import VarOptions
from bridgejax.families.var.regression import regressors

# Dates and latent values are padded to these multiples, so that growing samples share
# compiled code. Saved draws have the padded shapes, so these may not change.
_DATES_MULTIPLE = 32
_CELLS_MULTIPLE = 16
#: A shadow rate starts so many sds of its errors below the floor.
_BELOW_THE_FLOOR = 0.1


def padded_dates(count: int) -> int:
    """The length of a draw's arrays over so many counted dates."""
    return count + -count % _DATES_MULTIPLE


def padded_cells(count: int) -> int:
    """The length of a draw's array of so many latent values."""
    return count + -count % _CELLS_MULTIPLE


def floors_of(options: VarOptions) -> np.ndarray:
    """(series,) in the model's units; -inf for a series without one."""
    terms = options.terms
    return np.array(
        [
            terms.model_floor(name) if name in terms.floors else -np.inf
            for name in options.names
        ]
    )


def is_latent(options: VarOptions, data: np.ndarray) -> np.ndarray:
    """(rows, series) whether each value of some data in the model's units is latent."""
    aggregated = [len(options.aggregates.get(name, [1])) > 1 for name in options.names]
    return np.isnan(data) | (data <= floors_of(options)) | np.array(aggregated)


def aggregation(
    weights: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A series' observations as `matrix @ latent values = targets`.

    The weights are on the present and the earlier latent values. The (rows,) values
    have NaN, and those that reach back before the first row are left out.
    """
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[rows >= len(weights) - 1]
    matrix = np.zeros((len(rows), len(values)))
    for lag, weight in enumerate(weights):
        matrix[np.arange(len(rows)), rows - lag] = weight
    return matrix, values[rows]


def _interpolated(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(rows,) a smooth series whose aggregates are the observed values."""
    rows = np.arange(len(values))
    seen = ~np.isnan(values)
    delay = np.arange(len(weights)) @ weights / weights.sum()
    smooth = np.interp(rows, rows[seen] - delay, values[seen] / weights.sum())
    if len(weights) == 1:
        return smooth
    matrix, targets = aggregation(weights, values)
    return smooth + np.linalg.lstsq(matrix, targets - matrix @ smooth)[0]


def interpolated(options: VarOptions, data: np.ndarray) -> np.ndarray:
    """(rows, series) some data with a rough value for each that is missing."""
    columns = [
        _interpolated(values, options.aggregates.get(name, np.ones(1)))
        for name, values in zip(options.names, data.T, strict=True)
    ]
    return np.column_stack(columns)


class Panel(NamedTuple):
    """The sample.

    Attributes:
        data: (rows, series) with NaN for missing values and in the padding.
        values: (rows, series) with a first guess in place of each latent value.
        given: (dates, given) the given regressors.
        weights: (dates,) one over the square of each date's known factor. It is zero
            for a dropped date and in the padding.
        length: the number of dates before the padding.
        rows, columns: (cells,) the place of each latent value, by date and then by
            series. The padding's row lies beyond the last.
        log_jacobian: what turns the sample's log density into that of the levels.
    """

    data: Array | np.ndarray
    values: Array | np.ndarray
    given: Array | np.ndarray
    weights: Array | np.ndarray
    length: Array | np.ndarray
    rows: Array | np.ndarray
    columns: Array | np.ndarray
    log_jacobian: Array | np.ndarray

    @classmethod
    def of(cls, options: VarOptions, data: np.ndarray, settled: Settled) -> "Panel":
        """Lay out (lags + dates, series) data in the model's units."""
        regression = settled.regression
        assert settled.minnesota is not None and settled.minnesota.scales is not None
        floors = floors_of(options)
        below = floors - _BELOW_THE_FLOOR * settled.minnesota.scales
        values = np.where(data <= floors, below, interpolated(options, data))

        dates = len(regression.y)
        later = (0, padded_dates(dates) - dates)
        rows, columns = np.nonzero(is_latent(options, data))
        spare = (0, padded_cells(len(rows)) - len(rows))
        return cls(
            data=np.pad(data, (later, (0, 0)), constant_values=np.nan),
            values=np.pad(values, (later, (0, 0)), "edge"),
            given=np.pad(regression.given, (later, (0, 0))),
            weights=np.pad(regression.outlier_factors**-2.0, later),
            length=np.asarray(dates, np.int32),
            rows=np.pad(rows, spare, constant_values=len(data) + later[1]),
            columns=np.pad(columns, spare),
            log_jacobian=np.asarray(regression.log_jacobians[regression.counted].sum()),
        )

    @property
    def lags(self) -> int:
        """The rows before the first counted date."""
        return len(self.values) - len(self.weights)

    def first_guess(self) -> Array:
        """(cells,) the latent values in `values`. Traceable."""
        values = jnp.asarray(self.values)
        return values.at[self.rows, self.columns].get(mode="fill", fill_value=0.0)

    def completed(self, latent: Array) -> Array:
        """(rows, series) the sample with these (cells,) latent values. Traceable."""
        values = jnp.asarray(self.values)
        return values.at[self.rows, self.columns].set(latent, mode="drop")

    def regression(self, values: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
        """X and Y for (rows, series) completed values; with `numpy`, on the host."""
        state = values[: self.lags][::-1].ravel()
        y = values[self.lags :]
        return regressors(state, y, self.given, xp), y


def rough_scale(series: pd.Series, weights: np.ndarray) -> float:
    """The sd of a latent series' errors, judged from its aggregates' changes.

    It is exact for a random walk. The median keeps outliers out of it.
    """
    seen = series.dropna()
    span = int(np.median(np.diff(np.flatnonzero(series.notna()))))
    changes = np.diff(seen.to_numpy())
    sd = np.median(np.abs(changes - np.median(changes))) / 0.6745
    on_errors = np.convolve(weights, np.ones(span))
    return float((sd or changes.std()) / np.linalg.norm(on_errors))

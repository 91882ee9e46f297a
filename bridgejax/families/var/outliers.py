"""Dates whose errors are of another size: the pandemic's, and any others."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bridgejax.data.periods import periods_per_year
from bridgejax.errors import DataError

#: The first and the last month of the pandemic's extreme values.
_FIRST_MONTH = "2020-03"
_LAST_MONTH = "2020-09"
#: The dates that have a scale of their own in Lenza and Primiceri (2022).
FREE_DATES = 3
#: Their beta prior on the decay has the mode 0.8 and the sd 0.2.
_DECAY_PRIOR = (3.035, 1.509)
USUAL_DECAY = 0.8

#: A residual is extreme beyond so many sds of the others of its series.
EXTREME = 10.0
#: The others leave out this share of the largest, and at least two.
_TRIMMED_SHARE = 0.01
_FEWEST_RESIDUALS = 20


def since_pandemic(dates: pd.Index) -> np.ndarray:
    """For each date, the periods since the one in which the pandemic began.

    Raises:
        DataError: unless the dates are years, quarters or months.
    """
    if periods_per_year(dates) is None:
        raise DataError(
            "pandemic= needs monthly, quarterly or yearly dates. Give the data a "
            "PeriodIndex, or name the rows in outliers=."
        )
    return dates.asi8 - pd.Period(_FIRST_MONTH, "M").asfreq(dates.freq).ordinal


def in_pandemic(dates: pd.Index, lags: int) -> np.ndarray:
    """Whether each date, or one of its lags, lies in March to September 2020."""
    elapsed = since_pandemic(dates)
    last = pd.PeriodIndex([_LAST_MONTH], freq="M").asfreq(dates.freq)
    return (elapsed >= 0) & (elapsed <= since_pandemic(last)[0] + lags)


class PandemicScales(NamedTuple):
    """The factors on the errors' sd in Lenza and Primiceri (2022).

    Attributes:
        first: (up to three,) those of the pandemic's first dates in the sample.
        decay: the share of the last one's excess over one that is left after a period.
    """

    first: np.ndarray
    decay: float

    def at(self, elapsed: np.ndarray) -> np.ndarray:
        """The factors at so many periods `since_pandemic`."""
        last = len(self.first) - 1
        own = self.first[np.clip(elapsed, 0, last)]
        faded = 1 + (own - 1) * self.decay ** np.maximum(elapsed - last, 0)
        return np.where(elapsed < 0, 1.0, faded)

    @property
    def log_prior(self) -> float:
        """The paper's, up to a constant: Pareto(1, 1) factors and a beta decay."""
        a, b = _DECAY_PRIOR
        of_decay = (a - 1) * np.log(self.decay) + (b - 1) * np.log1p(-self.decay)
        return float(of_decay - 2 * np.log(self.first).sum())


def residual_sizes(residuals: np.ndarray) -> np.ndarray:
    """(dates, series) residuals in sds of the others of their series; zero for NaN."""
    sizes = np.zeros(residuals.shape)
    for column, values in enumerate(np.abs(residuals).T):
        ordered = np.sort(values[~np.isnan(values)])
        if len(ordered) < _FEWEST_RESIDUALS:
            continue
        others = ordered[: -max(round(_TRIMMED_SHARE * len(ordered)), 2)]
        sizes[:, column] = np.nan_to_num(values) / np.sqrt(np.mean(others**2))
    return sizes

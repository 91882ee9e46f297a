"""The VAR family: which rows count, and their likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpyro.distributions import constraints

from bridgejax.backend.linalg import whitener
from bridgejax.data.dates import saved_offset
from bridgejax.errors import (
    DataError,
    ModelError,
    dictionary,
    distinct_names,
    warn,
)
from bridgejax.families.filtered import Filtered
from bridgejax.families.linear import History, LinearModel
from bridgejax.families.prior import Params
from bridgejax.families.shocks import ReducedForm
from bridgejax.families.var.conjugate import Rows
from bridgejax.families.var.minnesota import Minnesota
from bridgejax.families.var.posterior import VarPosterior
from bridgejax.families.var.regression import (
    Regression,
    coefficient_matrix,
    companion_form,
    regressors,
)
from bridgejax.limits import within_limit
from bridgejax.statespace.likelihood import filter_sample
from bridgejax.statespace.sample import Sample, arrange
from bridgejax.statespace.system import Gaussian, Solved

#: The factor by which a given scale may differ from the sd of a series' changes.
_SCALE_SLACK = 30.0


class VarSample(NamedTuple):
    """The data, split at the first missing value.

    Attributes:
        regression: the likelihood of the rows before it.
        state: (lags * series,) the lags at the end of those rows.
        rest: the other rows, which are filtered; None if nothing is missing.
    """

    regression: Rows
    state: Array | np.ndarray
    rest: Sample | None


class VAR(LinearModel):
    """y_t = intercept + sum_l ar[l] y_{t-1-l} + u_t, with u_t ~ N(0, cov).

    The likelihood is conditional on the first `lags` complete rows.

    Attributes:
        lags: their number.
        outliers: for some dates, the factor on the sd of their errors.
        minnesota: the prior; None for the flat one.
        asymptotic: whether the normal limit of least squares replaces the posterior.
    """

    def __init__(
        self,
        observables: Sequence[str],
        lags: int,
        presample: int,
        outliers: Mapping[Any, float] | None,
        minnesota: Minnesota | None = None,
        asymptotic: bool = False,
    ) -> None:
        names = distinct_names("observables", observables)
        self.lags = within_limit("lags", lags, "horizon")
        super().__init__(_supports(len(names), self.lags), names, names, (), presample)
        every_shock = tuple(range(len(names)))
        self.shock_meaning = ReducedForm(columns=every_shock, rows=every_shock)
        self.outliers = _checked_outliers(outliers)
        self.minnesota = minnesota
        self.asymptotic = asymptotic
        self.evidence_is_comparable = minnesota is not None

    def with_prior(self, **priors: Any) -> Self:
        """Not available: a VAR's prior is set by the arguments of `var` and `bvar`.

        Raises:
            ModelError: always.
        """
        raise ModelError(
            "A VAR's prior is joint. Change the arguments of bridgejax.models.bvar "
            "instead."
        )

    def check_data(self, table: pd.DataFrame) -> None:
        """Warn if values are left out for a late start, or `scales` is far off."""
        self._check_scales(table)
        first_lag = self._first_counted_row(table) - self.lags
        first_wanted = max(self.presample - self.lags, 0)
        unused = table.iloc[first_wanted:first_lag]
        if unused.notna().any(axis=None):
            warn(
                f"The VAR starts from the first {self.lags} complete rows: "
                f"data before {table.index[first_lag]} are unused."
            )

    def _check_scales(self, table: pd.DataFrame) -> None:
        """The only part of the prior that has units is a user's `scales`."""
        if self.minnesota is None or self.minnesota.scales is None:
            return
        for name, scale in zip(self.observables, self.minnesota.scales, strict=True):
            actual = table[name].dropna().diff().std()
            if 0 < actual < scale / _SCALE_SLACK or actual > scale * _SCALE_SLACK:
                warn(
                    "The prior and the data disagree in scale: the changes of "
                    f"{name!r} have an sd of {actual:.2g}, where scales gives "
                    f"{scale:.2g}. Rescale the data, or leave scales out."
                )

    def counted_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows after the first lags and the presample, less dropped outliers."""
        rows = table.iloc[self._first_counted_row(table) :]
        return rows[np.isfinite(self._regression(table).outlier_factors)]

    def history(self, table: pd.DataFrame) -> History:
        """The counted rows, and the lags that precede them."""
        first = self._first_counted_row(table)
        return History.of(table.iloc[first:], self._state_before(table, first))

    def prepare(self, table: pd.DataFrame) -> Any:
        """A `VarSample`: a compressed regression, and a filter from the first gap."""
        regression = self._regression(table)
        rest = regression.y[regression.first_gap :]
        return VarSample(
            regression=regression.before_gap().likelihood(),
            state=regression.state_at_gap,
            rest=arrange(rest) if len(rest) else None,
        )

    def exact(self, table: pd.DataFrame) -> VarPosterior:
        """The normal-inverse-Wishart posterior and the evidence."""
        return VarPosterior.of(self, self._regression(table))

    def solve(self, params: Params) -> Solved:
        """The companion form. The shocks are those of the recursive ordering."""
        return companion_form(params)

    def filter(self, params: Params, sample: VarSample) -> Filtered:
        """The likelihood given the first rows, and the law of the last lags."""
        system, _, status = self.solve(params)
        state = Gaussian(jnp.asarray(sample.state), None)
        coefficients = coefficient_matrix(params)
        log_likelihood = sample.regression.log_value(coefficients, params["cov"])
        if sample.rest is not None:
            state, of_rest = filter_sample(system, state, sample.rest, (), status == 0)
            log_likelihood += of_rest
        return Filtered.checked(log_likelihood, status, system, state)

    def draw_past(self, key: Array, params: Params, history: History) -> Array:
        """Without gaps, the shocks are the whitened residuals."""
        if history.has_gaps:
            return super().draw_past(key, params, history)
        assert history.state is not None
        fitted = regressors(history.state, history.values) @ coefficient_matrix(params)
        residuals = history.values - fitted
        whiten, _ = whitener(params["cov"])
        return jnp.concatenate([history.values, residuals @ whiten.T], axis=1)

    def _first_counted_row(self, table: pd.DataFrame) -> int:
        """The first row after the presample whose lags are all present."""
        complete = ~np.isnan(table.to_numpy()).any(axis=1)
        for row in range(max(self.lags, self.presample), len(table)):
            if complete[row - self.lags : row].all():
                return row
        raise DataError(
            f"A VAR with {self.lags} lags needs {self.lags} complete rows in a row, "
            "and more data after them."
        )

    def _state_before(self, table: pd.DataFrame, row: int) -> np.ndarray:
        """The lags of a row, the latest first."""
        return table.to_numpy()[row - self.lags : row][::-1].ravel()

    def _regression(self, table: pd.DataFrame) -> Regression:
        """The counted rows with their regressors and their outlier factors."""
        first = self._first_counted_row(table)
        counted = table.iloc[first:]
        y = counted.to_numpy()
        x = regressors(self._state_before(table, first), y, np)
        gap = Regression(x, y, np.ones(len(y))).first_gap
        return Regression(x, y, self._outlier_factors(counted.index, gap))

    def _outlier_factors(self, dates: pd.Index, first_gap: int) -> np.ndarray:
        """One factor a date. Outliers outside the sample are ignored."""
        factors = np.ones(len(dates))
        for date, factor in self.outliers.items():
            row = saved_offset(date, dates)
            if first_gap <= row < len(dates):
                raise DataError(
                    f"The outlier {date} must come before the first missing value, "
                    f"at {dates[first_gap]}."
                )
            if 0 <= row < len(dates):
                factors[row] = factor
        return factors


def _supports(series: int, lags: int) -> dict[str, dist.Distribution]:
    """Each parameter's shape and support. The density is `VarPosterior.log_prior`."""
    square = (series, series)
    return {
        "intercept": dist.ImproperUniform(constraints.real, (), (series,)),
        "ar": dist.ImproperUniform(constraints.real, (), (lags, *square)),
        "cov": dist.ImproperUniform(constraints.positive_definite, (), square),
    }


def _checked_outliers(outliers: Mapping[Any, float] | None) -> dict[Any, float]:
    factors = dictionary("outliers", outliers, '{"2020Q2": 10}')
    for date, factor in factors.items():
        number = np.asarray(factor)
        if number.ndim or number.dtype.kind not in "iuf" or not number >= 1:
            raise ModelError(
                f"outliers must map dates to factors of at least 1, but {date} has "
                f'{factor!r}. float("inf") drops a row.'
            )
    return factors

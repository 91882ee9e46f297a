"""The VAR family: which rows count, and their likelihood."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpyro.distributions import constraints

from bridgejax.backend.linalg import LOG_TWO_PI, any_particle, whitener
from bridgejax.data.dates import ordinals, saved_offset
from bridgejax.data.frames import columns_of, require_values
from bridgejax.errors import DataError, ModelError
from bridgejax.families.linear import History, LinearModel, Rotatable
from bridgejax.families.outlook import Outlook
from bridgejax.families.posteriors import GibbsSampler
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family, Filtered
from bridgejax.families.var import checks
from bridgejax.families.var.conjugate import Rows
from bridgejax.families.var.gibbs.sampler import VarGibbs
from bridgejax.families.var.hyperparameters import (
    Settled,
    in_pandemic,
    settle,
    since_pandemic,
)
from bridgejax.families.var.options import VarOptions
from bridgejax.families.var.panel import Panel
from bridgejax.families.var.posterior import VarPosterior
from bridgejax.families.var.regression import (
    Forcing,
    Regression,
    coefficient_matrix,
    companion_form,
    filter_scales,
    regressors,
)
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.statespace.kalman import Steps, filter_steps
from bridgejax.statespace.likelihood import plain_steps
from bridgejax.statespace.system import Gaussian, Solved

#: The hyperparameters of so many samples are remembered.
_REMEMBERED = 4


class Gaps(NamedTuple):
    """Rows for the Kalman filter.

    Attributes:
        steps: their values.
        forcing: for each of the steps' rows.
        keep: as `filter_steps` takes it.
    """

    steps: Steps
    forcing: Forcing
    keep: np.ndarray | None = None


class VarSample(NamedTuple):
    """The data, split into the complete rows and those that touch a missing value.

    Attributes:
        regression: the likelihood of the complete rows.
        state: (lags * series,) the lags of the first other row, or of the future.
        gaps: the other rows; None if nothing is missing.
        ahead: the dates of a forecast, if they are not all alike.
    """

    regression: Rows
    state: Array | np.ndarray
    gaps: Gaps | None
    ahead: Forcing | None = None


class VAR(LinearModel):
    """y_t = intercept + sum_l ar[l] y_{t-1-l} + exogenous x_t + u_t, u_t ~ N(0, cov).

    The likelihood is conditional on the first `lags` complete rows.
    """

    def __init__(self, options: VarOptions, states: Sequence[str] = ()) -> None:
        names = options.names
        super().__init__(_supports(options), names, names, states, options.presample)
        every_shock = tuple(range(len(names)))
        self.rotatable = Rotatable(every_shock, every_shock, arbitrary=True)
        self.options = options
        self.lags = options.lags
        self.terms = options.terms
        self.evidence_is_comparable = options.minnesota is not None

    def with_prior(self, **priors: Any) -> Self:
        raise ModelError(
            "A VAR's prior is joint. Change the arguments of bridgejax.models.bvar "
            "instead."
        )

    def by_lags(self, table: pd.DataFrame) -> dict[int, Family]:
        """The model with each number of lags up to its own."""
        if self.options.needs_gibbs:
            return {}
        first = self.first_counted_row(table)
        regression = self.regression(table)
        left_out = table.index[first:][~regression.counted | regression.incomplete]
        outliers = {**self.options.outliers, **dict.fromkeys(left_out, np.inf)}
        options = dataclasses.replace(self.options, presample=first, outliers=outliers)
        return {
            lags: VAR(dataclasses.replace(options, lags=lags))
            for lags in range(1, self.lags + 1)
        }

    def check_data(self, table: pd.DataFrame) -> None:
        """Warn if values are left out for a late start, or `scales` is far off."""
        checks.check_scales(self.options, self.terms.modelled(table))
        first_lag = self.first_counted_row(table) - self.lags
        checks.check_start(self.options, table, first_lag)

    def check_fit(self, table: pd.DataFrame) -> None:
        """Warn of extreme residuals, and of exogenous series that never move."""
        dates = table.index[self.first_counted_row(table) :]
        checks.check_fit(self.options, self.settled(table), dates)

    def counted_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows after the first lags and the presample, less dropped outliers."""
        rows = table[list(self.observables)].iloc[self.first_counted_row(table) :]
        return rows[self.regression(table).counted]

    def history(self, table: pd.DataFrame) -> History:
        """The counted rows, and the lags that precede them."""
        regression = self._scaled_regression(table)
        history = History.of(
            pd.DataFrame(regression.y), regression.initial_lags.ravel()
        )
        return dataclasses.replace(history, inputs=regression.for_filter(slice(None)))

    def prepare(self, table: pd.DataFrame, outlook: Outlook | None = None) -> Any:
        """A `VarSample`: a compressed regression, and a filter over the gaps."""
        regression = self._scaled_regression(table)
        first = self.first_counted_row(table)
        checks.check_cells(outlook, table, first)
        rows = regression.filtered_rows
        gaps = None
        if len(rows):
            steps = plain_steps(regression.y[rows], regression.pending[rows])
            forcing = regression.for_filter(rows).padded(len(steps.values))
            keep = outlook.keep(first + rows, steps.values.shape) if outlook else None
            gaps = Gaps(steps, forcing, keep)
        ahead = self.ahead(table, outlook)
        complete = regression.likelihood().shortened()
        return VarSample(complete, regression.state_at_gap, gaps, ahead)

    def forcing(self, exogenous: Array) -> Forcing:
        """That of rows numbered from 0, with (dates, series) values. Traceable.

        The scale of a dropped date is infinite.
        """
        dates = pd.RangeIndex(len(exogenous))
        if self.options.pandemic:
            since_pandemic(dates)  # it refuses rows that have no calendar
        if self.options.trending:
            exogenous = jnp.column_stack([exogenous, dates.to_numpy(float)])
        return Forcing(exogenous, self._outlier_factors(dates))

    def prepare_traced(self, values: Array) -> VarSample:
        """The same for any pattern of gaps. The filter runs only if there are some."""
        series = len(self.observables)
        dates = pd.RangeIndex(len(values))
        observed, exogenous = jnp.split(values, [series], axis=1)
        given, factors = self.forcing(exogenous)
        missing = jnp.isnan(observed).any(axis=1)
        rows = dates.to_numpy()
        lagged_rows = rows[:, None] - np.arange(1, self.lags + 1)[None]
        has_lags = ~missing[lagged_rows].any(axis=1)
        can_start = has_lags & (rows >= max(self.lags, self.presample))
        first = can_start.argmax()
        last = jnp.max(jnp.where(jnp.isnan(observed).all(axis=1), 0, rows))
        in_sample = (rows >= first) & (rows <= last)
        counted = in_sample & np.isfinite(factors)
        complete = counted & has_lags & ~missing

        scales = filter_scales(np.asarray(factors))
        y = jnp.where(jnp.isnan(observed), 0.0, observed)
        given = jnp.where(in_sample[:, None], given, 0.0)
        x = regressors(jnp.zeros(self.lags * series), y, given)
        weighted = jnp.hstack([x, y]) * (complete / scales)[:, None]
        constant = -series * jnp.sum(complete * (LOG_TWO_PI / 2 + np.log(scales)))
        log_jacobians = self.terms.log_jacobians(self.observables, observed)
        constant += jnp.sum(counted * log_jacobians)
        constant = jnp.where(can_start.any(), constant, jnp.nan)
        regression = Rows(weighted, complete.sum() * 1.0, constant)

        later = jnp.minimum(first + rows, len(rows) - 1)
        pending = (counted & ~complete)[later] & (first + rows <= last)
        steps = plain_steps(observed[later], pending)
        steps = steps._replace(length=steps.length * any_particle(pending.any()))
        later = jnp.pad(later, (0, len(steps.values) - len(rows)))
        forcing = Forcing(given[later], jnp.asarray(scales)[later])
        return VarSample(
            regression, x[first, : self.lags * series], Gaps(steps, forcing)
        )

    def ahead(self, table: pd.DataFrame, outlook: Outlook | None) -> Forcing | None:
        """That of the dates of a forecast; None if they are all alike."""
        if outlook is None:
            return None
        given = self._given(self.terms.modelled(outlook.exogenous))
        estimated = self.options.pandemic == "estimate"
        pandemic = self.settled(table).pandemic if estimated else None
        if pandemic is None and not given.size:
            return None
        scale = np.ones(len(given))
        if pandemic is not None:
            scale = pandemic.at(since_pandemic(outlook.exogenous.index))
        return Forcing(given, scale).padded(outlook.dates)

    def exact(
        self, table: pd.DataFrame, outlook: Outlook | None = None
    ) -> VarPosterior | None:
        if self.options.needs_gibbs:
            return None
        return VarPosterior.of(self, self.settled(table), self.ahead(table, outlook))

    def gibbs(self, table: pd.DataFrame) -> GibbsSampler | None:
        if not self.options.needs_gibbs:
            return None
        return VarGibbs.of(self, self.panel(table), self.settled(table))

    def panel(self, table: pd.DataFrame) -> Panel:
        """The sample as the Gibbs sampler takes it."""
        first = self.first_counted_row(table)
        values = self.terms.modelled(table[list(self.observables)]).to_numpy()
        return Panel.of(self.options, values[first - self.lags :], self.settled(table))

    def solve(self, params: Params) -> Solved:
        """The companion form. The shocks are those of the recursive ordering."""
        return companion_form(params)

    def solve_dated(self, params: Params, inputs: Forcing) -> Solved:
        solved = self.solve(params)
        return solved._replace(system=inputs.drive(solved.system, params))

    def filter(
        self, params: Params, sample: VarSample, key: Array | None = None
    ) -> Filtered:
        """The likelihood given the first rows, and the paths from the last lags."""
        coefficients, cov = coefficient_matrix(params), params["cov"]
        whitening = whitener(cov)
        system, _, status = companion_form(params, whitening)
        state = Gaussian(jnp.asarray(sample.state), None)
        log_likelihood = sample.regression.log_value(coefficients, cov, whitening)
        if sample.gaps is not None:
            steps, forcing, keep = sample.gaps
            dated = forcing.drive(system, params)
            state, of_gaps = filter_steps(dated, state, steps, keep)
            log_likelihood += of_gaps
        if sample.ahead is not None:
            system = sample.ahead.drive(system, params)
        law = LinearGaussian.of(system, state)
        return Filtered.checked(log_likelihood, status, law)

    def filters_lightly(self, sample: Any) -> bool:
        return isinstance(sample, VarSample) and sample.gaps is None

    def draw_past(self, key: Array, params: Params, history: History) -> Array:
        """Without gaps, the shocks are the whitened residuals."""
        if history.has_gaps:
            return super().draw_past(key, params, history)
        assert history.state is not None
        x = regressors(history.state, history.values, history.inputs.regressors)
        residuals = history.values - x @ coefficient_matrix(params)
        whiten, _ = whitener(params["cov"])
        return jnp.concatenate([history.values, residuals @ whiten.T], axis=1)

    def first_counted_row(self, table: pd.DataFrame) -> int:
        """The first row after the presample whose lags are all present."""
        present = self._present(table)
        for row in range(max(self.lags, self.presample), len(table)):
            if present[row - self.lags : row].all():
                return row
        require_values(table[list(self.observables)])
        raise DataError(
            f"A VAR with {self.lags} lags needs {self.lags} complete rows in a row, "
            "and more data after them."
        )

    def _present(self, table: pd.DataFrame) -> np.ndarray:
        """(rows,) whether a row can serve as a lag of the first counted one."""
        return ~np.isnan(columns_of(table, self.observables)).any(axis=1)

    def _given(self, modelled: pd.DataFrame) -> np.ndarray:
        """(dates, given) the exogenous series of a table, and perhaps the time."""
        exogenous = columns_of(modelled, self.terms.exogenous)
        if not self.options.trending:
            return exogenous
        return np.column_stack([exogenous, ordinals(modelled.index)])

    def regression(self, table: pd.DataFrame) -> Regression:
        """The counted rows with their regressors, and the user's factors."""
        first = self.first_counted_row(table)
        counted = table.iloc[first:]
        self.terms.check_exogenous(counted)
        modelled = self.terms.modelled(table)
        values = columns_of(modelled, self.observables)
        state = values[first - self.lags : first][::-1].ravel()
        y = values[first:]
        return Regression(
            x=regressors(state, y, self._given(modelled.iloc[first:]), np),
            y=y,
            outlier_factors=self._outlier_factors(counted.index),
            lags=self.lags,
            log_jacobians=self.terms.log_jacobians(self.observables, y),
        )

    def _scaled_regression(self, table: pd.DataFrame) -> Regression:
        """`regression`, with the pandemic's scales if they are estimated."""
        if self.options.pandemic == "estimate":
            return self.settled(table).regression
        return self.regression(table)

    def _outlier_factors(self, dates: pd.Index) -> np.ndarray:
        """One factor a date. Outliers outside the sample are ignored."""
        factors = np.ones(len(dates))
        for date, factor in self.options.outliers.items():
            row = saved_offset(date, dates)
            if 0 <= row < len(dates):
                factors[row] = factor
        if self.options.pandemic == "drop":
            factors[in_pandemic(dates, self.lags)] = np.inf
        return factors

    @functools.cached_property
    def _remembered(self) -> list[tuple[pd.DataFrame, Settled]]:
        return []

    def settled(self, table: pd.DataFrame) -> Settled:
        """The sample and the prior, with the hyperparameters that the data choose."""
        for known, settled in self._remembered:
            if known.index.equals(table.index) and known.equals(table):
                return settled
        settled = self._settle(table)
        self._remembered[_REMEMBERED - 1 :] = []
        self._remembered.insert(0, (table.copy(), settled))
        return settled

    def _settle(self, table: pd.DataFrame) -> Settled:
        options = self.options
        return settle(
            self.regression(table),
            options.minnesota,
            self.observables,
            self.terms.exogenous,
            options.optimise,
            self._elapsed(table),
        )

    def _elapsed(self, table: pd.DataFrame) -> np.ndarray | None:
        """The counted rows' periods since the pandemic, if its scales are estimated."""
        if self.options.pandemic != "estimate":
            return None
        elapsed = since_pandemic(table.index[self.first_counted_row(table) :])
        return elapsed if elapsed[-1] >= 0 else None


def _supports(options: VarOptions) -> dict[str, dist.Distribution]:
    """Each parameter's shape and support. The density is `VarPosterior.log_prior`."""

    def unbounded(*shape: int) -> dist.Distribution:
        return dist.ImproperUniform(constraints.real, (), shape)

    series = len(options.names)
    supports = {
        "intercept": unbounded(series),
        "ar": unbounded(options.lags, series, series),
        "cov": dist.ImproperUniform(
            constraints.positive_definite, (), (series, series)
        ),
    }
    if options.terms.exogenous:
        supports["exogenous"] = unbounded(series, len(options.terms.exogenous))
    if options.steady_state:
        supports["steady_state"] = unbounded(len(options.steady_state))
    if options.trending:
        supports["trend"] = unbounded(series)
    if options.volatility:
        for name in ("volatility_persistence", "volatility_sd", "degrees_of_freedom"):
            supports[name] = unbounded()
    return supports

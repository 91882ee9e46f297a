"""The VAR family: its likelihood, and its exact posterior."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from bridgejax.backend.linalg import LOG_TWO_PI, all_finite, epsilon, largest, whitener
from bridgejax.backend.status import Status, unless
from bridgejax.data.dates import offset
from bridgejax.data.frames import one_for_each
from bridgejax.errors import DataError, ModelError, distinct_names, warn, whole_number
from bridgejax.families.exact import ExactPosterior
from bridgejax.families.filtered import Filtered
from bridgejax.families.linear import History, LinearModel
from bridgejax.families.prior import Params
from bridgejax.families.recipes import built_in
from bridgejax.families.shocks import ReducedForm
from bridgejax.families.var.conjugate import NormalInverseWishart, Rows
from bridgejax.families.var.minnesota import Minnesota
from bridgejax.statespace.likelihood import Sample, arrange, filter_sample
from bridgejax.statespace.smoother import draw_history
from bridgejax.statespace.system import Block, Gaussian, Solved, System


class VarSample(NamedTuple):
    """The rows before the first gap, which are a regression, and the rest, which are filtered."""

    regression: Rows
    state: Any  # the lags at the end of the regression
    rest: Sample | None


def coefficient_matrix(params: Params) -> Array:
    """B, for the regressors (y_{t-1}, ..., y_{t-p}, 1)."""
    lags, n, _ = params["ar"].shape
    return jnp.concatenate(
        [
            params["ar"].transpose(0, 2, 1).reshape(lags * n, n),
            params["intercept"][None],
        ]
    )


def _as_params(coefficients: Array, cov: Array) -> Params:
    n = len(cov)
    return {
        "intercept": coefficients[-1],
        "ar": coefficients[:-1].reshape(-1, n, n).transpose(0, 2, 1),
        "cov": cov,
    }


def _regressors(state: Any, rows: Any, xp: Any = jnp) -> Any:
    """x_t for each of `rows`, given the lags `state` that precede them."""
    n = rows.shape[1]
    lags = len(state) // n
    series = xp.concatenate([state.reshape(lags, n)[::-1], rows])
    return xp.concatenate(
        [
            *(series[lags - j : len(series) - j] for j in range(1, lags + 1)),
            xp.ones((len(rows), 1)),
        ],
        1,
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exact(ExactPosterior):
    """The posterior given the rows that are complete together with their lags.

    If the data have gaps, the full posterior is this one times the likelihood of the other rows.
    """

    model: "VAR"
    law: NormalInverseWishart
    prior: Rows
    complete: Rows
    log_evidence: float
    tightness: float
    state: Any
    rest: Any  # the rows from the first gap on, with NaN
    pending: Any  # those of them that are not among the complete rows

    @property
    def has_gaps(self) -> bool:
        """Whether some rows are left over."""
        return len(self.rest) > 0

    @property
    def conjugate(self) -> bool:
        """Whether `redraw` is available."""
        return not self.model.asymptotic

    def draw(self, key: Array) -> Params:
        """One independent draw."""
        if self.model.asymptotic:
            return _as_params(*self.law.draw_asymptotic(key))
        k, n = self.law.mean.shape
        return _as_params(
            *self.law.draw(key, jnp.zeros((0, k)), jnp.zeros((0, n)), jnp.zeros(0))
        )

    @property
    def diagnostics(self) -> dict[str, float]:
        """The Minnesota prior's tightness."""
        return {"tightness": self.tightness}

    def redraw_partly(
        self, key: Array, params: Params, path: Array, power: Any
    ) -> tuple[Params, Array]:
        """`redraw` with the path's likelihood raised to a `power`, and the log ratio of what that leaves out."""
        fill_key, draw_key = jax.random.split(key)
        rows = jnp.concatenate([self.rest, path])
        if self.has_gaps:
            system, start = self.model.solve(params).system, Gaussian(self.state, None)
            rows = draw_history(
                fill_key, system, start, (), jnp.nan_to_num(rows), 1.0 - jnp.isnan(rows)
            )
            rows = rows[:, : path.shape[1]]
        x, weights = (
            _regressors(self.state, rows),
            jnp.concatenate([self.pending, jnp.full(len(path), power)]),
        )
        drawn = self.law.draw(draw_key, x, rows, weights)
        future = Rows(jnp.c_[x, rows][len(self.rest) :], len(path), 0.0)
        gain = future.log_value(*drawn) - future.log_value(
            coefficient_matrix(params), params["cov"]
        )
        return _as_params(*drawn), (1 - power) * gain

    def log_complete(self, params: Params) -> Array:
        """The log-likelihood of the complete rows."""
        return self.complete.log_value(coefficient_matrix(params), params["cov"])

    def log_prior(self, params: Params) -> Array:
        """The log prior density, which depends on the data through their scale."""
        if self.model.asymptotic:
            limit = self.law.log_asymptotic(
                self.complete, coefficient_matrix(params), params["cov"]
            )
            return limit - self.log_complete(params)
        return self.prior.log_value(coefficient_matrix(params), params["cov"])


class VAR(LinearModel):
    """y_t = intercept + sum_l ar[l] y_{t-1-l} + u_t, with u_t ~ N(0, cov), given the first rows."""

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
        self.lags, n = whole_number("lags", lags), len(names)
        prior = {
            "intercept": dist.ImproperUniform(constraints.real, (), (n,)),
            "ar": dist.ImproperUniform(constraints.real, (), (self.lags, n, n)),
            "cov": dist.ImproperUniform(constraints.positive_definite, (), (n, n)),
        }
        super().__init__(prior, names, names, (), presample)
        self.shock_meaning = ReducedForm(tuple(range(n)), tuple(range(n)))
        self.minnesota, self.asymptotic, self.evidence_is_comparable = (
            minnesota,
            asymptotic,
            minnesota is not None,
        )
        if not isinstance(outliers, Mapping | None) or not all(
            scale >= 1 for scale in (outliers or {}).values()
        ):
            raise ModelError(
                'outliers must map dates to factors of at least 1, as in {"2020Q2": 10}; inf drops a row.'
            )
        self.outliers = dict(outliers or {})

    def with_prior(self, **priors: Any) -> Self:
        """A VAR's prior is set by the arguments of `var` and `bvar`."""
        raise ModelError(
            "A VAR's prior is joint. Change the arguments of bridgejax.models.bvar instead."
        )

    def solve(self, params: Params) -> Solved:
        """The companion form. The shocks are those of the recursive ordering."""
        cov, coefficients = params["cov"], coefficient_matrix(params)
        impact = cov @ whitener(cov)[0].T
        valid = all_finite((impact, coefficients)) & (
            largest(cov - cov.T) <= epsilon(cov) ** 0.5 * largest(cov)
        )
        motion = Block(params["intercept"], coefficients[:-1].T, jnp.tril(impact))
        start = Gaussian(jnp.zeros(len(coefficients) - 1), None)
        return Solved(
            System(motion, motion, motion.rows(slice(0)), None),
            start,
            unless(valid, Status.INVALID),
        )

    def _first_row(self, table: pd.DataFrame) -> int:
        complete = ~np.isnan(table.to_numpy()).any(axis=1)
        for row in range(max(self.lags, self.presample), len(table)):
            if complete[row - self.lags : row].all():
                return row
        raise DataError(
            f"A VAR with {self.lags} lags needs {self.lags} complete rows in a row, and more data after them."
        )

    def check_data(self, table: pd.DataFrame) -> None:
        """Warn if values are left out because a series starts late."""
        first = self._first_row(table)
        if (
            table.iloc[max(self.presample - self.lags, 0) : first - self.lags]
            .notna()
            .any(axis=None)
        ):
            warn(
                f"The VAR starts from the first {self.lags} complete rows: "
                f"data before {table.index[first - self.lags]} are unused."
            )

    def counted_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows after the first lags and the presample, less the dropped outliers."""
        return table.iloc[self._first_row(table) :][np.isfinite(self._split(table)[1])]

    def history(self, table: pd.DataFrame) -> History:
        """The counted rows, and the lags that precede them."""
        first = self._first_row(table)
        return History.of(
            table.iloc[first:],
            table.to_numpy()[first - self.lags : first][::-1].ravel(),
        )

    def draw_past(self, key: Array, params: Params, history: History) -> Array:
        """Without gaps, the shocks are the residuals."""
        if history.has_gaps:
            return super().draw_past(key, params, history)
        residuals = history.values - _regressors(
            history.state, history.values
        ) @ coefficient_matrix(params)
        return jnp.concatenate(
            [history.values, residuals @ whitener(params["cov"])[0].T], axis=1
        )

    def _split(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, int]:
        """The rows [x y], each one's outlier factor, and the position of the first gap."""
        counted, state = table.iloc[self._first_row(table) :], self.history(table).state
        rows = np.hstack(
            [_regressors(state, counted.to_numpy(), np), counted.to_numpy()]
        )
        gap = int(np.r_[np.isnan(rows).any(axis=1), True].argmax())
        factors = np.ones(len(rows))
        for date, factor in self.outliers.items():
            at = offset(
                int(date) if not isinstance(table.index, pd.PeriodIndex) else date,
                counted.index,
            )
            if gap <= at < len(rows):
                raise DataError(
                    f"The outlier {date} must come before the first missing value, at {counted.index[gap]}."
                )
            if 0 <= at < len(rows):
                factors[at] = factor
        return rows, factors, gap

    def _likelihood_rows(self, rows: np.ndarray, factors: np.ndarray) -> Rows:
        used, n = (
            np.isfinite(factors) & ~np.isnan(rows).any(axis=1),
            len(self.observables),
        )
        constant = -n * np.sum(LOG_TWO_PI / 2 + np.log(factors[used]))
        return Rows.of(rows[used] / factors[used, None], used.sum(), constant)

    def _lags_after(self, rows: np.ndarray, gap: int) -> np.ndarray:
        n = len(self.observables)
        return (
            rows[gap, : n * self.lags]
            if gap < len(rows)
            else np.r_[rows[-1, -n:], rows[-1, : n * (self.lags - 1)]]
        )

    def prepare(self, table: pd.DataFrame) -> Any:
        """Compress the regression; plan a filter only from the first gap on."""
        rows, factors, gap = self._split(table)
        rest = (
            arrange(rows[gap:, -len(self.observables) :]) if gap < len(rows) else None
        )
        return VarSample(
            self._likelihood_rows(rows[:gap], factors[:gap]),
            self._lags_after(rows, gap),
            rest,
        )

    def filter(self, params: Params, sample: VarSample) -> Filtered:
        """The likelihood given the first rows, and the last lags."""
        system, _, status = self.solve(params)
        state, total = (
            Gaussian(sample.state, None),
            sample.regression.log_value(coefficient_matrix(params), params["cov"]),
        )
        if sample.rest is not None:
            state, term = filter_sample(system, state, sample.rest, (), status == 0)
            total += term
        return Filtered.checked(total, status, system, state)

    def exact(self, table: pd.DataFrame) -> Exact:
        """The normal-inverse-Wishart posterior and the evidence."""
        rows, factors, gap = self._split(table)
        n, complete = len(self.observables), self._likelihood_rows(rows, factors)
        prior, tightness = Rows.of(rows[:0], n + 1), np.inf
        if self.minnesota is not None:
            prior, tightness = self.minnesota.prior(
                complete, rows[0, : n * self.lags].reshape(self.lags, n)
            )
        posterior = prior.times(complete)
        law = NormalInverseWishart.of(posterior, n)
        evidence = np.nan if self.asymptotic else posterior.log_integral(n)
        pending = 1.0 * np.isnan(rows[gap:]).any(axis=1)
        return Exact(
            self,
            law,
            prior,
            complete,
            evidence,
            tightness,
            self._lags_after(rows, gap),
            rows[gap:, -n:],
            pending,
        )


@built_in
def var(
    observables: Sequence[str],
    lags: int,
    *,
    asymptotic: bool = False,
    outliers: Mapping[Any, float] | None = None,
    presample: int = 0,
) -> VAR:
    """A VAR with the flat prior |cov|^(-(n + 1)/2). Its parameters are `intercept`, `ar` and `cov`.

    Args:
        observables: the names of the series.
        lags: their number.
        asymptotic: use the normal limit of least squares in place of a posterior, as Duan and Zhu (2020) do.
        outliers: dates whose errors have their sd multiplied by a factor; `float("inf")` drops the date's equation.
        presample: leading rows that are not counted. The first `lags` rows never are.
    """
    return VAR(observables, lags, presample, outliers, asymptotic=bool(asymptotic))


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
) -> VAR:
    """A VAR with the conjugate Minnesota prior. Its parameters are `intercept`, `ar` and `cov`.

    Args:
        observables, lags, outliers, presample: as in `var`.
        tightness: the prior sd of a series' own first lag. By default the value that maximises the evidence.
        own_lag: the prior mean of that coefficient, for all series or for each: 1 for levels, 0 for growth rates.
        decay: the prior sd falls as lag^-decay.
        sum_of_coefficients, initial_observation: the looseness of those dummy observations; None leaves one out.
        scales: each series' error sd. By default that of an AR(1).
    """
    for_each = functools.partial(
        one_for_each, names=distinct_names("observables", observables)
    )
    positive = {
        "tightness": tightness,
        "sum_of_coefficients": sum_of_coefficients,
        "scales": scales,
    }
    for name, value in (
        positive | {"initial_observation": initial_observation}
    ).items():
        if value is not None and (
            isinstance(value, str) or not (for_each(name, value) > 0).all()
        ):
            raise ModelError(f"{name} must be positive or None, not {value!r}.")
    sds = None if scales is None else for_each("scales", scales)
    prior = Minnesota(
        tightness,
        for_each("own_lag", own_lag),
        decay,
        sum_of_coefficients,
        initial_observation,
        sds,
    )
    return VAR(observables, lags, presample, outliers, prior)

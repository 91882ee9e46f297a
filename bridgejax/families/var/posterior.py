"""The exact posterior of a VAR."""

import dataclasses
from typing import TYPE_CHECKING

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bridgejax.families.exact import ExactPosterior
from bridgejax.families.prior import Params
from bridgejax.families.var.conjugate import NormalInverseWishart, Rows
from bridgejax.families.var.regression import (
    Regression,
    as_params,
    coefficient_matrix,
    regressors,
)
from bridgejax.statespace.smoother import draw_history
from bridgejax.statespace.system import Gaussian

if TYPE_CHECKING:
    from bridgejax.families.var.model import VAR


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class VarPosterior(ExactPosterior):
    """The posterior given the rows that are complete together with their lags.

    Attributes:
        model: the VAR. If it is `asymptotic`, the normal limit of least squares stands
            in for `law`.
        law: the posterior of the coefficients and the covariance.
        prior: the prior density.
        complete: the likelihood of the complete rows.
        log_evidence: that of the complete rows; NaN for the normal limit.
        tightness: that of the Minnesota prior; infinite for the flat one.
        state: (lags * series,) the lags that precede `rest`.
        rest: (dates, series) the rows from the first gap on, with NaN.
        pending: (dates,) one for those of them that are not among the complete rows.
    """

    model: "VAR"
    law: NormalInverseWishart
    prior: Rows
    complete: Rows
    log_evidence: float
    tightness: float
    state: Array | np.ndarray
    rest: Array | np.ndarray
    pending: Array | np.ndarray

    @classmethod
    def of(cls, model: "VAR", regression: Regression) -> "VarPosterior":
        """The posterior for a sample.

        Args:
            model: gives the prior.
            regression: the sample.

        Raises:
            DataError: if the complete rows are too few, or collinear.
        """
        series = regression.y.shape[1]
        complete = regression.likelihood()
        if model.minnesota is None:
            # The flat prior |cov|^(-(series + 1) / 2).
            no_rows = np.zeros((0, len(complete.factor)))
            prior = Rows.of(no_rows, size=series + 1)
            tightness = np.inf
        else:
            prior, tightness = model.minnesota.prior(
                complete, regression.initial_lags, model.observables
            )

        posterior = prior.times(complete)
        law = NormalInverseWishart.of(posterior, model.observables)
        gap = regression.first_gap
        return cls(
            model=model,
            law=law,
            prior=prior,
            complete=complete,
            log_evidence=np.nan if model.asymptotic else posterior.log_integral(series),
            tightness=tightness,
            state=regression.state_at_gap,
            rest=regression.y[gap:],
            pending=regression.incomplete[gap:].astype(float),
        )

    @property
    def diagnostics(self) -> dict[str, float]:
        """The Minnesota prior's tightness."""
        return {"tightness": self.tightness}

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
            return as_params(*self.law.draw_asymptotic(key))
        regressor_count, series = self.law.mean.shape
        coefficients, cov = self.law.draw(
            key,
            x=jnp.zeros((0, regressor_count)),
            y=jnp.zeros((0, series)),
            weights=jnp.zeros(0),
        )
        return as_params(coefficients, cov)

    def redraw_partly(
        self, key: Array, params: Params, path: Array, power: ArrayLike
    ) -> tuple[Params, Array]:
        """See `ExactPosterior.redraw_partly`. `path` is (dates, series)."""
        chex.assert_shape(path, (None, self.rest.shape[1]))
        fill_key, draw_key = jax.random.split(key)
        y = jnp.concatenate([self.rest, path])
        if self.has_gaps:
            y = self._fill_gaps(fill_key, params, y)
        x = regressors(self.state, y)
        weights = jnp.concatenate([self.pending, jnp.full(len(path), power)])
        coefficients, cov = self.law.draw(draw_key, x, y, weights)

        path_rows = jnp.concatenate([x, y], axis=1)[len(self.rest) :]
        path_likelihood = Rows(path_rows, size=len(path), constant=0.0)
        at_new = path_likelihood.log_value(coefficients, cov)
        at_present = _log_value(path_likelihood, params)
        return as_params(coefficients, cov), (1 - power) * (at_new - at_present)

    def _fill_gaps(self, key: Array, params: Params, values: Array) -> Array:
        """`values`, which follow `state`, with a draw in place of each NaN."""
        system = self.model.solve(params).system
        start = Gaussian(jnp.asarray(self.state), None)
        known = jnp.nan_to_num(values)
        observed = 1.0 - jnp.isnan(values)
        outputs = draw_history(key, system, start, (), known, observed)
        return outputs[:, : values.shape[1]]

    def log_complete(self, params: Params) -> Array:
        """The log-likelihood of the complete rows."""
        return _log_value(self.complete, params)

    def log_prior(self, params: Params) -> Array:
        """The log prior density, which depends on the data through their scale."""
        if not self.model.asymptotic:
            return _log_value(self.prior, params)
        # The prior under which the normal limit would be the posterior.
        coefficients = coefficient_matrix(params)
        log_limit = self.law.log_asymptotic(self.complete, coefficients, params["cov"])
        return log_limit - self.log_complete(params)


def _log_value(rows: Rows, params: Params) -> Array:
    return rows.log_value(coefficient_matrix(params), params["cov"])

"""The exact posterior of a VAR."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bridgejax.families.posteriors import ExactPosterior
from bridgejax.families.prior import Params
from bridgejax.families.var.conjugate import NormalInverseWishart, Rows
from bridgejax.families.var.hyperparameters import Settled
from bridgejax.families.var.options import HasOptions
from bridgejax.families.var.regression import (
    Forcing,
    as_params,
    coefficient_matrix,
    companion_form,
    regressors,
)
from bridgejax.statespace.smoother import draw_history
from bridgejax.statespace.system import Gaussian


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
        chosen: the hyperparameters by name.
        state: (lags * series,) the lags that precede `rest`.
        rest: (dates, series) the `Regression.filtered_rows`, with NaN.
        pending: (dates,) one for those of them that count and are not complete.
        given: for those dates, and then for those of a forecast, if there is any.
        can_fill: whether every missing value has an equation to be drawn from.
    """

    model: HasOptions
    law: NormalInverseWishart
    prior: Rows
    complete: Rows
    log_evidence: float
    chosen: dict[str, float]
    state: Array | np.ndarray
    rest: Array | np.ndarray
    pending: Array | np.ndarray
    given: Forcing
    can_fill: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls, model: HasOptions, settled: Settled, ahead: Forcing | None = None
    ) -> "VarPosterior":
        """The posterior for a sample. `ahead` is the forcing of a forecast's dates."""
        regression = settled.regression
        options = model.options
        complete = regression.likelihood()
        posterior = settled.prior.times(complete)
        law = NormalInverseWishart.of(posterior, options.names, options.terms.exogenous)
        log_evidence = posterior.log_integral(len(options.names))
        rows = regression.filtered_rows
        given = regression.for_filter(rows)
        if ahead is not None:
            given = Forcing(*map(np.concatenate, zip(given, ahead, strict=True)))
        return cls(
            model=model,
            law=law,
            prior=settled.prior,
            complete=complete,
            log_evidence=np.nan if options.asymptotic else log_evidence,
            chosen=settled.chosen,
            state=regression.state_at_gap,
            rest=regression.y[rows],
            pending=regression.pending[rows].astype(float),
            given=given,
            can_fill=bool(regression.counted[regression.incomplete].all()),
        )

    @property
    def tightness(self) -> float:
        """That of the Minnesota prior; infinite for the flat one."""
        return self.chosen["tightness"]

    @property
    def diagnostics(self) -> dict[str, float]:
        return dict(self.chosen)

    @property
    def size(self) -> int:
        return self.law.mean.size + self.law.scale.size

    @property
    def has_gaps(self) -> bool:
        return len(self.rest) > 0

    @property
    def conjugate(self) -> bool:
        return self.can_fill and not self.model.options.asymptotic

    def draw(self, key: Array) -> Params:
        options = self.model.options
        draw = self.law.draw_asymptotic if options.asymptotic else self.law.draw_alone
        return as_params(*draw(key), options.lags)

    def redraw_partly(
        self,
        key: Array,
        params: Params,
        path: Array,
        power: ArrayLike,
        dates: ArrayLike | None = None,
    ) -> tuple[Params, Array]:
        chex.assert_shape(path, (None, self.rest.shape[1]))
        fill_key, draw_key = jax.random.split(key)
        counted = jnp.arange(len(path)) < (len(path) if dates is None else dates)
        # Gaps are filled without the later rows, which the redraw does not heed.
        later = jnp.nan if self.has_gaps else 0.0
        y = jnp.concatenate([self.rest, jnp.where(counted[:, None], path, later)])
        # Without an outlook, the dates after the data are all alike.
        given = self.given.padded(len(y), jnp)
        if self.has_gaps:
            y = self._fill_gaps(fill_key, params, y, given)
        x = regressors(self.state, y, given.regressors) / given.scale[:, None]
        y = y / given.scale[:, None]
        weights = jnp.concatenate([self.pending, counted * power])
        coefficients, cov = self.law.draw(draw_key, x, y, weights)

        path_rows = jnp.concatenate([x, y], axis=1)[len(self.rest) :]
        path_rows *= counted[:, None]
        path_likelihood = Rows(path_rows, size=counted.sum() * 1.0, constant=0.0)
        at_new = path_likelihood.log_value(coefficients, cov)
        at_present = _log_value(path_likelihood, params)
        new = as_params(coefficients, cov, self.model.options.lags)
        return new, (1 - power) * (at_new - at_present)

    def _fill_gaps(
        self, key: Array, params: Params, values: Array, given: Forcing
    ) -> Array:
        """`values`, which follow `state`, with a draw in place of each NaN."""
        system = given.drive(companion_form(params).system, params)
        start = Gaussian(jnp.asarray(self.state), None)
        observed = 1.0 - jnp.isnan(values)
        path = draw_history(key, system, start, (), jnp.nan_to_num(values), observed)
        return path[:, : values.shape[1]]

    def log_complete(self, params: Params) -> Array:
        return _log_value(self.complete, params)

    def log_prior(self, params: Params) -> Array:
        """The log prior density, which depends on the data through their scale."""
        if not self.model.options.asymptotic:
            return _log_value(self.prior, params)
        # The prior under which the normal limit would be the posterior.
        coefficients = coefficient_matrix(params)
        log_limit = self.law.log_asymptotic(self.complete, coefficients, params["cov"])
        return log_limit - self.log_complete(params)


def _log_value(rows: Rows, params: Params) -> Array:
    return rows.log_value(coefficient_matrix(params), params["cov"])

"""The long-run means, under the prior of Villani (2009).

The series less their long-run path, `level + slope * time`, follow a VAR with no
intercept, in which the exogenous series enter less their sample means. Time is counted
from the middle of the sample. Only a logged series without a prior has a slope.
"""

import dataclasses
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import whitener
from bridgejax.families.var.conjugate import Rows
from bridgejax.families.var.options import VarOptions
from bridgejax.families.var.panel import Panel

#: A series without a prior gets one around its fitted path, whose sd is so many times
#: that of its deviations from it.
_WIDTH = 2.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SteadyStateSampler:
    """The prior of the long-run paths, and their conditional law.

    Attributes:
        prior_mean, prior_sd: (2, series) of the levels and the slopes.
        times: (rows,) of the panel's rows.
        centres: (given,) the sample means of the given regressors.
        has_trend: whether the last of those is the time.
        lags: their number.
    """

    prior_mean: Any
    prior_sd: Any
    times: Any
    centres: Any
    has_trend: bool = dataclasses.field(metadata={"static": True})
    lags: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, options: VarOptions, panel: Panel) -> "SteadyStateSampler":
        """Complete the user's priors with wide ones, on the host."""
        dates = int(panel.length)
        times = np.arange(len(panel.values)) - panel.lags - (dates - 1) / 2
        rows = slice(panel.lags + dates)
        mean = np.zeros((2, len(options.names)))
        sd = np.zeros_like(mean)
        for column, name in enumerate(options.names):
            if name in options.steady_state:
                prior = np.array(options.steady_state[name])
                mean[0, column], sd[0, column] = prior / options.total_weight(name)
                continue
            values = np.asarray(panel.values)[rows, column]
            terms = 2 if name in options.trending else 1
            design = np.vander(times[rows], terms, increasing=True)
            mean[:terms, column] = np.linalg.lstsq(design, values)[0]
            spread = _WIDTH * np.std(values - design @ mean[:terms, column])
            sd[:terms, column] = spread / np.sqrt(np.mean(design**2, axis=0))
        centres = np.asarray(panel.given)[:dates].mean(axis=0)
        return cls(mean, sd, times, centres, bool(options.trending), options.lags)

    @property
    def _exogenous(self) -> int:
        return len(self.centres) - self.has_trend

    def without_means(self, prior: Rows) -> Rows:
        """A prior with no dummies on the levels, less its intercept and its trend."""
        intercept = len(prior.factor) - self.prior_mean.shape[1] - 1
        dropped = np.arange(intercept - self.has_trend, intercept + 1)
        factor = np.delete(np.delete(prior.factor, dropped, 0), dropped, 1)
        return Rows(factor, prior.size - len(dropped), 0.0)

    def start(self, key: Array) -> Array:
        """(2, series) a draw from the prior."""
        noise = jax.random.normal(key, self.prior_mean.shape)
        return self.prior_mean + self.prior_sd * noise

    def deviations(
        self, panel: Panel, values: Any, means: Any, xp: ModuleType = jnp
    ) -> Any:
        """(dates, k + n) the rows [X Y] of the regression in deviations."""
        level, slope = means
        deviations = values - level[None] - self.times[:, None] * slope[None]
        centred = panel._replace(given=panel.given - self.centres[None])
        x, y = centred.regression(deviations, xp)
        return xp.hstack([x[:, : -1 - self.has_trend], y])

    def _parts(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """I - A_1 - ... - A_p, then A_1 + ... + p A_p, and the rows that they keep."""
        series = coefficients.shape[1]
        lags = self.lags
        slopes = coefficients[: lags * series].reshape(lags, series, series)
        on_level = jnp.eye(series) - slopes.sum(axis=0).T
        on_slope = jnp.tensordot(jnp.arange(1.0, lags + 1), slopes, 1).T
        return on_level, on_slope, coefficients[: lags * series + self._exogenous]

    def coefficients(self, coefficients: Array, means: Array) -> Array:
        """B of the usual form, from its rows for the lags and the exogenous series."""
        on_level, on_slope, kept = self._parts(coefficients)
        level, slope = means
        rows = [kept, (on_level @ slope)[None]] if self.has_trend else [kept]
        varying = jnp.concatenate(rows)
        on_given = varying[len(varying) - len(self.centres) :]
        intercept = on_level @ level + on_slope @ slope - self.centres @ on_given
        return jnp.concatenate([varying, intercept[None]])

    def draw(
        self,
        key: Array,
        panel: Panel,
        values: Array,
        coefficients: Array,
        cov: Array,
        weights: Array,
    ) -> Array:
        """(2, series) the levels and the slopes, by generalised least squares."""
        series = len(cov)
        on_level, on_slope, kept = self._parts(coefficients)
        whiten, _ = whitener(cov)
        rows = self.deviations(panel, values, self.prior_mean)
        shocks = (rows[:, -series:] - rows[:, :-series] @ kept) @ whiten.T

        # The shocks fall by (always + time * by_time) times the standardised means.
        sds = self.prior_sd.ravel()[None]
        always = whiten @ jnp.hstack([on_level, on_slope]) * sds
        by_time = whiten @ jnp.hstack([jnp.zeros_like(cov), on_level]) * sds
        loadings = jnp.vstack([always, by_time])
        times = self.times[panel.lags :]
        powers = jnp.stack([jnp.ones_like(times), times])
        weighted = powers * weights[None]
        information = jnp.kron(weighted @ powers.T, jnp.eye(series))
        precision = jnp.eye(2 * series) + loadings.T @ information @ loadings
        score = loadings.T @ (weighted @ shocks).ravel()

        root, _ = whitener(precision)
        noise = jax.random.normal(key, score.shape)
        standardised = root.T @ (root @ score + noise)
        return self.prior_mean + self.prior_sd * standardised.reshape(2, series)

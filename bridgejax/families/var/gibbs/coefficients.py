"""The coefficients, the covariance and the long-run means, given complete data.

The means have the prior of Villani (2009). The series less their long-run path,
`level + slope * time`, follow a VAR with no intercept, in which the exogenous series
enter less their sample means. Time is counted from the middle of the sample. Only a
logged series without a prior has a slope.
"""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import inverse, largest, transposed, whitener
from bridgejax.families.var.conjugate import NormalInverseWishart, Rows
from bridgejax.families.var.options import VarOptions
from bridgejax.families.var.panel import Panel

#: A VAR counts as stable if its state shrinks over two to this power of periods.
_SQUARINGS = 12
#: The length of a step within the stable VARs. One would be an independent draw.
_STABLE_STEP = 0.4
#: A series without a prior gets one around its fitted path, whose sd is so many times
#: that of its deviations from it.
_WIDTH = 2.0


class CoefficientSampler(NamedTuple):
    """Draws from the conjugate posterior.

    Series in levels have nearly singular cross products. So the rows [X Y] are first
    multiplied by a fixed triangular matrix, which brings those near to the identity.

    Attributes:
        balance: (k + n, k + n) that matrix.
        prior: (k + n, k + n) the cross products of the balanced dummy observations.
        prior_size: how many observations they count as.
        dates: the number of rows that have a weight.
    """

    balance: Array | np.ndarray
    prior: Array | np.ndarray
    prior_size: float
    dates: float

    @classmethod
    def of(
        cls, prior: Rows, rows: np.ndarray, weights: np.ndarray
    ) -> "CoefficientSampler":
        """Set up for (dates, k + n) rows like these, with their (dates,) weights."""
        data = Rows.of(np.sqrt(weights)[:, None] * rows, int(np.sum(weights > 0)))
        balance = np.triu(np.linalg.inv(prior.times(data).factor))
        dummies = np.asarray(prior.factor) @ balance
        return cls(balance, dummies.T @ dummies, prior.size, data.size)

    def moments(self, rows: Array, weights: Array) -> Array:
        """(k + n, k + n) the weighted cross products of the balanced rows."""
        balanced = jnp.sqrt(weights)[:, None] * (rows @ self.balance)
        return transposed(balanced) @ balanced

    def _dof(self) -> float:
        return self.prior_size + self.dates - len(self.prior) - 1

    def log_evidence(self, moments: Array, factor: Array, series: int) -> Array:
        """The log evidence, up to a constant, with all variances times `factor`."""
        whiten, _ = whitener(self.prior + moments / factor)
        of_x, of_y = jnp.split(jnp.log(jnp.diagonal(whiten)), [len(whiten) - series])
        normaliser = -series * self.dates * jnp.log(factor) / 2
        return normaliser + series * of_x.sum() + self._dof() * of_y.sum()

    def law(self, moments: Array, series: int) -> NormalInverseWishart:
        """The conditional posterior of B (k, n) and cov (n, n)."""
        k = len(moments) - series
        whiten, _ = whitener(self.prior + moments)
        # This is the inverse of the posterior's `Rows.factor`.
        inverted = self.balance @ transposed(whiten)
        residuals, _ = inverse(inverted[k:, k:])
        return NormalInverseWishart(
            mean=-inverted[:k, k:] @ residuals,
            root=inverted[:k, :k],
            scale=transposed(residuals) @ residuals,
            dof=jnp.asarray(self._dof()),
        )


def stable_step(
    key: Array,
    law: NormalInverseWishart,
    coefficients: Array,
    cov: Array,
    scales: Array | np.ndarray,
    lags: int,
) -> Array:
    """Move a stable B given cov, within the stable VARs. `law` is unrestricted.

    This Crank-Nicolson step goes on where few independent draws are stable.
    """
    whiten, _ = whitener(cov)
    deviation = law.root @ jax.random.normal(key, coefficients.shape) @ (whiten @ cov)
    kept = (1 - _STABLE_STEP**2) ** 0.5 * (coefficients - law.mean)
    proposed = law.mean + kept + _STABLE_STEP * deviation
    stable = is_stable(proposed[: lags * len(cov)], scales)
    return jnp.where(stable, proposed, coefficients)


def is_stable(slopes: Array, scales: Array | np.ndarray) -> Array:
    """Whether all roots lie within about 0.999, given the rows of B for the lags.

    The (series,) scales are the series' units, which the verdict must not depend on.
    """
    size, series = slopes.shape
    units = jnp.tile(scales, size // series)
    unit_free = slopes * units[:, None] / scales[None]
    companion = jnp.hstack([unit_free, jnp.eye(size, size - series)])
    power = lax.fori_loop(0, _SQUARINGS, lambda _, power: power @ power, companion)
    return largest(power) < 1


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

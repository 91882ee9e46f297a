"""The coefficients and the covariance, given complete data and each date's weight."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import inverse, largest, transposed, whitener
from bridgejax.families.var.conjugate import NormalInverseWishart, Rows

#: A VAR counts as stable if its state shrinks over two to this power of periods.
_SQUARINGS = 12
#: The length of a step within the stable VARs. One would be an independent draw.
_STABLE_STEP = 0.4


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
    """Move B given cov, within the stable VARs.

    This Crank-Nicolson step goes on where few independent draws are stable.

    Args:
        key: a JAX random key.
        law: their posterior without that restriction.
        coefficients: (k, n) B, which is stable.
        cov: (n, n).
        scales: (n,) the series' units.
        lags: their number.
    """
    whiten, _ = whitener(cov)
    deviation = law.root @ jax.random.normal(key, coefficients.shape) @ (whiten @ cov)
    kept = (1 - _STABLE_STEP**2) ** 0.5 * (coefficients - law.mean)
    proposed = law.mean + kept + _STABLE_STEP * deviation
    stable = is_stable(proposed[: lags * len(cov)], scales)
    return jnp.where(stable, proposed, coefficients)


def is_stable(slopes: Array, scales: Array | np.ndarray) -> Array:
    """Whether all roots of a VAR lie within about 0.999.

    Args:
        slopes: (lags * series, series) the rows of B for the lags.
        scales: (series,) the series' units, which the verdict must not depend on.
    """
    size, series = slopes.shape
    units = jnp.tile(scales, size // series)
    unit_free = slopes * units[:, None] / scales[None]
    companion = jnp.hstack([unit_free, jnp.eye(size, size - series)])
    power = lax.fori_loop(0, _SQUARINGS, lambda _, power: power @ power, companion)
    return largest(power) < 1

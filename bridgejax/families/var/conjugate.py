"""The normal-inverse-Wishart algebra of the regression y_t' = x_t' B + u_t', u_t ~ N(0, cov)."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import (
    LOG_TWO_PI,
    inverse,
    symmetric,
    transposed,
    whitener,
)
from bridgejax.errors import DataError


class Rows(NamedTuple):
    """Real or dummy observations [X Y], compressed to a triangular factor of fixed shape.

    They stand for the function exp(constant) |cov|^(-count/2) exp(-tr(cov^-1 U'U)/2), with U = Y - X B.
    """

    factor: Any
    size: float
    constant: float

    @classmethod
    def of(cls, rows: np.ndarray, count: float, constant: float = 0.0) -> "Rows":
        """Compress `rows`."""
        width = rows.shape[1]
        return cls(
            np.asarray(np.linalg.qr(np.vstack([rows, np.zeros((width, width))]), "r")),
            float(count),
            float(constant),
        )

    def times(self, other: "Rows") -> "Rows":
        """The product of two such functions."""
        return Rows.of(
            np.vstack([self.factor, other.factor]),
            self.size + other.size,
            self.constant + other.constant,
        )

    def log_value(self, coefficients: Array, cov: Array) -> Array:
        """The log of the function."""
        k = len(coefficients)
        whiten, log_det = whitener(cov)
        residuals = (self.factor[:, k:] - self.factor[:, :k] @ coefficients) @ whiten.T
        return self.constant - (self.size * log_det + jnp.sum(residuals**2)) / 2

    def log_integral(self, n: int) -> float:
        """The log of the function's integral over B and cov."""
        k = len(self.factor) - n
        dof, logs = self.size - k - n - 1, np.log(np.abs(np.diagonal(self.factor)))
        log_gamma = n * (n - 1) / 4 * math.log(math.pi) + sum(
            math.lgamma((dof - i) / 2) for i in range(n)
        )
        over_b = n * k / 2 * LOG_TWO_PI - n * logs[:k].sum()
        return float(
            self.constant
            + over_b
            + dof * n / 2 * math.log(2)
            + log_gamma
            - dof * logs[k:].sum()
        )


class NormalInverseWishart(NamedTuple):
    """cov ~ IW(scale, dof) and B = mean + root Z, where the rows of Z are N(0, cov)."""

    mean: Array
    root: Array
    scale: Array
    dof: Array

    @classmethod
    def of(cls, rows: Rows, n: int) -> "NormalInverseWishart":
        """The law whose density is proportional to `rows`."""
        k, factor = len(rows.factor) - n, rows.factor
        dof = rows.size - k - n - 1
        if dof < n + 2:
            raise DataError(
                f"A VAR with {k} coefficients in each equation needs {math.ceil(n + 2 - dof)} more complete rows. "
                "Use fewer lags, or bridgejax.models.bvar."
            )
        if (
            np.abs(np.diagonal(factor)) <= 1e-11 * np.linalg.norm(factor, axis=0)
        ).any():
            raise DataError(
                "A series is constant or an exact combination of the others and their lags. Remove it."
            )
        root = np.linalg.inv(factor[:k, :k])
        return cls(
            *map(
                jnp.asarray,
                (
                    root @ factor[:k, k:],
                    root,
                    factor[k:, k:].T @ factor[k:, k:],
                    np.asarray(dof),
                ),
            )
        )

    def draw(
        self, key: Array, x: Array, y: Array, weights: Array
    ) -> tuple[Array, Array]:
        """(B, cov) given the further rows (x, y), if any, with their likelihoods raised to the powers `weights`.

        A few rows are a low-rank change, so that only their own covariance is factorised.
        """
        keys, (k, n) = jax.random.split(key, 3), self.mean.shape
        loading, surprise = (
            jnp.sqrt(weights)[:, None] * part
            for part in (x @ self.root, y - x @ self.mean)
        )
        whiten = whitener(jnp.eye(len(x)) + loading @ transposed(loading))[0]
        scale = self.scale + transposed(whiten @ surprise) @ (whiten @ surprise)
        # Bartlett's decomposition of the Wishart law.
        diagonal = jnp.sqrt(
            jax.random.chisquare(
                keys[0], self.dof + weights.sum() - jnp.arange(n), (n,)
            )
        )
        bartlett = jnp.diag(diagonal) + jnp.tril(jax.random.normal(keys[1], (n, n)), -1)
        factor = inverse(transposed(bartlett) @ whitener(scale)[0])[0]
        noise = jax.random.normal(keys[2], (k + len(x), n)) @ transposed(factor)
        correction = transposed(whiten @ loading) @ (
            whiten @ (surprise - loading @ noise[:k] - noise[k:])
        )
        return self.mean + self.root @ (noise[:k] + correction), symmetric(
            factor @ transposed(factor)
        )

    def _estimate(self) -> tuple[Array, Array]:
        """The least-squares covariance and the number of rows, under a flat prior."""
        return self.scale / self.dof, self.dof + len(self.mean)

    def draw_asymptotic(self, key: Array) -> tuple[Array, Array]:
        """(B, cov) from the normal limit of least squares, with cov redrawn until it is positive definite."""
        (cov, rows), keys = self._estimate(), jax.random.split(key)
        factor = cov @ whitener(cov)[0].T

        def redraw(state: tuple[Array, Array]) -> tuple[Array, Array]:
            noise = jax.random.normal(jax.random.fold_in(keys[1], state[1]), cov.shape)
            return symmetric(
                cov + factor @ (noise + noise.T) @ factor.T / jnp.sqrt(2 * rows)
            ), state[1] + 1

        start = (jnp.zeros_like(cov), jnp.int32(0))
        drawn, _ = jax.lax.while_loop(
            lambda state: jnp.isnan(whitener(state[0])[1]) & (state[1] < 100),
            redraw,
            start,
        )
        return self.mean + self.root @ jax.random.normal(
            keys[0], self.mean.shape
        ) @ factor.T, drawn

    def log_asymptotic(self, rows: Rows, coefficients: Array, cov: Array) -> Array:
        """The unnormalised log density of `draw_asymptotic`; `rows` are those from which this law was made."""
        (centre, count), k = self._estimate(), len(self.mean)
        whiten = whitener(centre)[0]
        gap = rows.factor[:k, :k] @ (coefficients - self.mean) @ whiten.T
        return -jnp.sum(gap**2) / 2 - count / 4 * jnp.sum(
            (whiten @ cov @ whiten.T - jnp.eye(len(cov))) ** 2
        )

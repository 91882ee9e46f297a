"""The normal-inverse-Wishart algebra of a multivariate regression.

The regression is y_t' = x_t' B + u_t' with u_t ~ N(0, cov). Throughout, n is the number
of series and k that of the regressors, so that B is (k, n).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf
from jax.typing import ArrayLike

from bridgejax.backend.linalg import (
    LOG_TWO_PI,
    inverse,
    symmetric,
    transposed,
    whitener,
)
from bridgejax.errors import DataError

#: A column is collinear if the others leave less than this share of its norm.
COLLINEARITY_TOLERANCE = 1e-11
#: Attempts at a positive definite draw from the normal limit of a covariance.
_MOST_ATTEMPTS = 100
#: A factor is not shortened below so many rows.
_FEWEST_ROWS = 16

#: Normal draws for each chi-square one. Eight tries all fail less than once in 1e12.
CHI_SQUARE_NORMALS = 16

#: The `whitener` of a covariance, for a caller that has it already.
Whitening = tuple[Array, Array]


class Rows(NamedTuple):
    """Real or dummy observations [X Y], compressed to a factor of fixed shape.

    With U = Y - X B, they stand for this function of B and cov::

        exp(constant) |cov|^(-size / 2) exp(-tr(cov^-1 U'U) / 2)

    Attributes:
        factor: (k + n, k + n) the triangular R with R'R = [X Y]'[X Y].
        size: how many observations they count as.
        constant: the log of the function's constant factor.
    """

    factor: Array | np.ndarray
    size: Any
    constant: Any

    @classmethod
    def of(cls, rows: np.ndarray, size: float, constant: float = 0.0) -> "Rows":
        """Compress `rows`, which are (any number, k + n)."""
        chex.assert_rank(rows, 2)
        width = rows.shape[1]
        # The zeros make the factor square however few the rows are.
        padded = np.vstack([rows, np.zeros((width, width))])
        factor = np.asarray(np.linalg.qr(padded, "r"))
        return cls(factor, float(size), float(constant))

    def times(self, other: "Rows") -> "Rows":
        """The product of two such functions."""
        return Rows.of(
            np.vstack([self.factor, other.factor]),
            self.size + other.size,
            self.constant + other.constant,
        )

    def shortened(self) -> "Rows":
        """For `log_value` alone: without most of the zeros that few observations leave.

        The rows that stay are a power of two, so that growing samples share code.
        """
        filled = int(np.flatnonzero(self.factor.any(axis=1)).max(initial=0)) + 1
        rows = max(1 << (filled - 1).bit_length(), _FEWEST_ROWS)
        return self._replace(factor=self.factor[:rows])

    def log_value(
        self, coefficients: Array, cov: Array, whitening: Whitening | None = None
    ) -> Array:
        """The log of the function at B (k, n) and cov (n, n). Traceable."""
        k, n = coefficients.shape
        chex.assert_shape([self.factor, cov], [(None, k + n), (n, n)])
        whiten, log_det = whitening or whitener(cov)
        residuals = self.factor[:, k:] - self.factor[:, :k] @ coefficients
        whitened = residuals @ whiten.T
        return self.constant - (self.size * log_det + jnp.sum(whitened**2)) / 2

    def degrees_of_freedom(self, n: int) -> float:
        """Those of the inverse Wishart law that is left once B is integrated out."""
        k = len(self.factor) - n
        return self.size - k - n - 1

    def log_integral(self, n: int) -> float:
        """The log of the function's integral over B and cov, for `n` series."""
        k = len(self.factor) - n
        dof = self.degrees_of_freedom(n)
        log_diagonal = np.log(np.abs(np.diagonal(self.factor)))
        over_coefficients = n * k / 2 * LOG_TWO_PI - n * log_diagonal[:k].sum()
        log_gammas = sum(math.lgamma(dof / 2 - i / 2) for i in range(n))
        log_multivariate_gamma = n * (n - 1) / 4 * math.log(math.pi) + log_gammas
        return float(
            self.constant
            + over_coefficients
            + dof * n / 2 * math.log(2)
            + log_multivariate_gamma
            - dof * log_diagonal[k:].sum()
        )


class NormalInverseWishart(NamedTuple):
    """cov ~ IW(scale, dof), and B = mean + root Z, where the rows of Z are N(0, cov).

    Attributes:
        mean: (k, n).
        root: (k, k) a square root of (X'X)^-1.
        scale: (n, n).
        dof: the degrees of freedom.
    """

    mean: Array
    root: Array
    scale: Array
    dof: Array

    @classmethod
    def of(
        cls, rows: Rows, names: Sequence[str], exogenous: Sequence[str] = ()
    ) -> "NormalInverseWishart":
        """The law whose density is proportional to `rows`, for the named series.

        It holds NumPy arrays until it is traced. Too few rows, or collinear ones, raise
        a `DataError`.
        """
        n = len(names)
        factor = np.asarray(rows.factor)
        k = len(factor) - n
        dof = rows.degrees_of_freedom(n)
        if dof < n + 2:
            raise DataError(
                f"A VAR with {k} coefficients in each equation needs "
                f"{math.ceil(n + 2 - dof)} more complete rows. "
                "Use fewer lags, or bridgejax.models.bvar."
            )
        unexplained = np.abs(np.diagonal(factor))
        norms = np.linalg.norm(factor, axis=0)
        collinear = np.flatnonzero(unexplained <= COLLINEARITY_TOLERANCE * norms)
        if len(collinear):
            lags = (k - 1 - len(exogenous)) // n
            columns = [*(list(names) * lags), *exogenous, "", *names]
            name = columns[_column_to_blame(factor, collinear[0], intercept=k - 1)]
            raise DataError(
                f"{name!r} is constant or an exact combination of the others and their "
                "lags. Remove it."
            )
        root = np.linalg.inv(factor[:k, :k])
        residuals = factor[k:, k:]
        return cls(
            mean=root @ factor[:k, k:],
            root=cast(Array, root),
            scale=residuals.T @ residuals,
            dof=cast(Array, np.asarray(dof)),
        )

    def draw(
        self, key: Array, x: Array, y: Array, weights: Array
    ) -> tuple[Array, Array]:
        """B and cov, given any further rows, each with a power on its likelihood.

        A few rows are a low-rank change, so that only their own covariance is
        factorised. Traceable.
        """
        k, n = self.mean.shape
        count = len(x)
        chex.assert_shape([x, y, weights], [(count, k), (count, n), (count,)])
        # One call makes all the noise, because each takes long to compile.
        normals = jax.random.normal(key, (CHI_SQUARE_NORMALS + n + k + count, n))
        for_cov, for_coefficients = jnp.split(normals, [CHI_SQUARE_NORMALS + n])

        # The further rows say that errors = loading Z + N(0, cov).
        root_weights = jnp.sqrt(weights)[:, None]
        loading = root_weights * (x @ self.root)
        errors = root_weights * (y - x @ self.mean)
        whiten, _ = whitener(jnp.eye(count) + loading @ transposed(loading))

        whitened = whiten @ errors
        scale = self.scale + transposed(whitened) @ whitened
        dof = self.dof + weights.sum()
        cov_root = _inverse_wishart_root(for_cov, scale, dof)

        # Draw Z and the rows' noise as if the rows were unknown, then correct Z by
        # its regression on what that draw leaves unexplained.
        noise = for_coefficients @ transposed(cov_root)
        unconditional = noise[:k]
        unexplained = errors - loading @ unconditional - noise[k:]
        correction = transposed(whiten @ loading) @ (whiten @ unexplained)
        coefficients = self.mean + self.root @ (unconditional + correction)
        return coefficients, symmetric(cov_root @ transposed(cov_root))

    def draw_alone(self, key: Array) -> tuple[Array, Array]:
        """`draw` with no further rows."""
        k, n = self.mean.shape
        return self.draw(key, jnp.zeros((0, k)), jnp.zeros((0, n)), jnp.zeros(0))

    def _least_squares(self) -> tuple[Array, Array]:
        """The least-squares covariance and the number of rows, under a flat prior."""
        return self.scale / self.dof, self.dof + len(self.mean)

    def draw_asymptotic(self, key: Array) -> tuple[Array, Array]:
        """B and cov from the normal limit of least squares. Traceable.

        The covariance is redrawn until it is positive definite.
        """
        estimate, count = self._least_squares()
        coefficient_key, cov_key = jax.random.split(key)
        whiten, _ = whitener(estimate)
        cholesky = estimate @ whiten.T

        def unfinished(state: tuple[Array, Array]) -> Array:
            cov, attempt = state
            _, log_det = whitener(cov)
            return jnp.isnan(log_det) & (attempt < _MOST_ATTEMPTS)

        def redraw(state: tuple[Array, Array]) -> tuple[Array, Array]:
            _, attempt = state
            attempt_key = jax.random.fold_in(cov_key, attempt)
            noise = jax.random.normal(attempt_key, estimate.shape)
            error = cholesky @ (noise + noise.T) @ cholesky.T / jnp.sqrt(2 * count)
            return symmetric(estimate + error), attempt + 1

        start = (jnp.zeros_like(estimate), jnp.int32(0))
        cov, _ = jax.lax.while_loop(unfinished, redraw, start)
        noise = jax.random.normal(coefficient_key, self.mean.shape)
        return self.mean + self.root @ noise @ cholesky.T, cov

    def log_asymptotic(self, rows: Rows, coefficients: Array, cov: Array) -> Array:
        """The unnormalised log density of `draw_asymptotic`. `rows` made this law."""
        k, n = self.mean.shape
        chex.assert_shape([coefficients, cov], [(k, n), (n, n)])
        estimate, count = self._least_squares()
        whiten, _ = whitener(estimate)
        coefficient_error = rows.factor[:k, :k] @ (coefficients - self.mean) @ whiten.T
        cov_error = whiten @ cov @ whiten.T - jnp.eye(n)
        return -jnp.sum(coefficient_error**2) / 2 - count / 4 * jnp.sum(cov_error**2)


def _column_to_blame(factor: np.ndarray, column: int, intercept: int) -> int:
    """A series' column to name, if `column` depends on those before it."""
    if column != intercept:
        return column
    lags = factor[:column, :column]
    weights = np.linalg.solve(lags, factor[:column, column])
    return int(np.argmax(np.abs(weights) * np.linalg.norm(lags, axis=0)))


def chi_squares(normals: Array, dof: Array) -> Array:
    """Chi-square draws by the rejection method of Marsaglia and Tsang (2000).

    All tries are made at once, from (2 tries, draws) standard normals, so that there is
    no loop to compile or to wait for. The (draws,) `dof` must be at least three. A try
    then fails with a probability below 0.03.
    """
    proposals, deciders = jnp.split(normals, 2)
    centre = dof[None] / 2 - 1 / 3
    ratios = jnp.maximum(1 + proposals / jnp.sqrt(9 * centre), 0.0) ** 3
    log_acceptance = proposals**2 / 2 + centre * (1 - ratios + jnp.log(ratios))
    uniforms = (1 + erf(deciders / math.sqrt(2))) / 2
    accepted = uniforms < jnp.exp(log_acceptance)
    first = jnp.argmax(accepted, axis=0, keepdims=True)
    return (2 * centre * jnp.take_along_axis(ratios, first, axis=0))[0]


def _inverse_wishart_root(normals: Array, scale: Array, dof: ArrayLike) -> Array:
    """A square root of a draw from IW(scale, dof), by Bartlett's decomposition.

    The standard normals are (CHI_SQUARE_NORMALS + n, n), and `dof` is at least n + 2.
    """
    for_diagonal, for_triangle = jnp.split(normals, [CHI_SQUARE_NORMALS])
    diagonal = chi_squares(for_diagonal, jnp.asarray(dof) - jnp.arange(len(scale)))
    bartlett = jnp.diag(jnp.sqrt(diagonal)) + jnp.tril(for_triangle, -1)
    whiten, _ = whitener(scale)
    # Not a matrix product: XLA's GPU compiler fails on a transposed matrix of each
    # draw times one that they share.
    root, _ = inverse(jnp.sum(bartlett[:, :, None] * whiten[:, None], axis=0))
    return root

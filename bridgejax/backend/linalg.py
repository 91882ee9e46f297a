"""Small dense linear algebra that works under `jit`, `vmap` and `grad` on every backend."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

LOG_TWO_PI = 1.8378770664093453


def epsilon(array: Array) -> float:
    """The machine epsilon of the array's type."""
    return float(jnp.finfo(array.dtype).eps)


def symmetric(matrix: Array) -> Array:
    """The symmetric part."""
    return (matrix + matrix.T) / 2


def transposed(matrix: Array) -> Array:
    """`matrix.T` as a copy. On the CPU, XLA multiplies by a transposed view up to seven times as slowly."""
    return lax.optimization_barrier(matrix.T)


def largest(array: Array) -> Array:
    """The largest absolute entry; zero for an empty array."""
    return jnp.max(jnp.abs(array), initial=0.0)


def all_finite(tree: Any) -> Array:
    """Whether no leaf holds a NaN or an infinity."""
    return jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(tree)))


def _batch_last(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Lift a function of matrices stacked on the last axis to one matrix, keeping that layout under `vmap`.

    A loop over pivots then works on whole rows of particles, which is what vector units want.
    """

    @jax.custom_batching.custom_vmap
    def stacked(matrices: Array) -> Any:
        return function(matrices)

    @stacked.def_vmap
    def _(size: int, batched: list[bool], matrices: Array) -> tuple[Any, Any]:
        result = stacked(jnp.moveaxis(matrices, 0, 2).reshape(*matrices.shape[1:3], -1))
        result = jax.tree.map(
            lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], size, -1), -2, 0), result
        )
        return result, jax.tree.map(lambda _: True, result)

    return lambda matrix: jax.tree.map(lambda x: x[..., 0], stacked(matrix[..., None]))


@_batch_last
def _gauss_jordan(matrices: Array) -> tuple[Array, Array]:
    """Invert in place with partial pivoting; the rows are put in order once, at the end."""
    size = len(matrices)
    index = jnp.arange(size, dtype=jnp.int32)[:, None]

    def eliminate(
        k: Array, state: tuple[Array, Array, Array]
    ) -> tuple[Array, Array, Array]:
        work, turn, pivots = state
        column = lax.dynamic_index_in_dim(
            work, k, 1, keepdims=False, allow_negative_indices=False
        )
        at = lax.argmax(jnp.where(turn < 0, jnp.abs(column), -1.0), 0, jnp.int32)
        chosen, current = index == at[None], index == k
        row = jnp.take_along_axis(
            work,
            at[None, None],
            0,
            mode="promise_in_bounds",
            wrap_negative_indices=False,
        )[0]
        pivot = lax.dynamic_index_in_dim(row, k, 0, allow_negative_indices=False)
        row = jnp.where(current, 1.0, row) / pivot
        work = jnp.where(
            chosen[:, None],
            row[None],
            jnp.where(current[None], 0.0, work) - column[:, None] * row[None],
        )
        return work, jnp.where(chosen, k, turn), jnp.where(current, pivot, pivots)

    start = (matrices, jnp.full(matrices.shape[1:], -1, jnp.int32), matrices[0])
    work, turn, pivots = lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, start)
    order = jnp.sum(jnp.where(turn[None] == index[:, None], index[None], 0), axis=1)
    work = jnp.take_along_axis(
        work, order[:, None], 0, mode="clip", wrap_negative_indices=False
    )
    return jnp.take_along_axis(
        work, turn[None], 1, mode="clip", wrap_negative_indices=False
    ), pivots


@jax.custom_jvp
def inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the log absolute determinant, from one elimination."""
    if len(matrix) == 0:
        return matrix, jnp.zeros((), matrix.dtype)
    result, pivots = _gauss_jordan(matrix)
    return result, jnp.sum(jnp.log(jnp.abs(pivots)))


@inverse.defjvp
def _inverse_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    result, log_det = inverse(*primals)
    step = result @ tangents[0]
    return (result, log_det), (-step @ result, jnp.trace(step))


@_batch_last
def _sweep(covs: Array) -> Array:
    """With cov = L D L': the inverse of L below the diagonal and D on it."""
    index = jnp.arange(len(covs))[:, None]

    def eliminate(k: Array, work: Array) -> Array:
        row = lax.dynamic_index_in_dim(
            work, k, 0, keepdims=False, allow_negative_indices=False
        )
        pivot = lax.dynamic_index_in_dim(row, k, 0, allow_negative_indices=False)
        update = (
            jnp.where(index[None] == k, 0.0, work)
            - (row / pivot)[:, None] * jnp.where(index == k, 1.0, row)[None]
        )
        return jnp.where(index[:, None] > k, update, work)

    return lax.fori_loop(0, len(covs), eliminate, covs)


@jax.custom_jvp
def whitener(cov: Array) -> tuple[Array, Array]:
    """The lower triangular W with W cov W' = I, and log det cov, which is NaN if cov is singular.

    Singular means that the other variables explain one variable to within rounding.
    """
    size = len(cov)
    if size == 0:
        return cov, jnp.zeros((), cov.dtype)
    work = _sweep(cov)
    pivots = jnp.diagonal(work)
    pivots = jnp.where(
        pivots > 8 * size * epsilon(cov) * jnp.diagonal(cov), pivots, jnp.nan
    )
    return (jnp.tril(work, -1) + jnp.eye(size)) * lax.rsqrt(pivots)[:, None], jnp.sum(
        jnp.log(pivots)
    )


@whitener.defjvp
def _whitener_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    result, log_det = whitener(*primals)
    known = jnp.where(jnp.isnan(log_det), 0.0, result)
    step = known @ symmetric(tangents[0]) @ known.T
    return (result, log_det), (
        -(jnp.tril(step) - step * jnp.eye(len(step)) / 2) @ known,
        jnp.trace(step),
    )


def square_root(cov: Array, scale: Array | float = 0.0) -> Array:
    """A factor R with R R' = cov for a covariance that may be singular.

    A variable whose remaining variance is only rounding error gets a zero column. If `cov` came from a
    subtraction, `scale` holds the variances that were subtracted from, which set the size of that error.
    """
    size = len(cov)
    if size == 0:
        return cov
    limit = 8 * size * epsilon(cov) * (jnp.abs(jnp.diagonal(cov)) + scale)

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        variances = jnp.diagonal(rest)
        left = jnp.where(variances > limit, variances, 0.0)
        at = jnp.argmax(left)
        alive = left[at] > 0
        column = jnp.where(alive, rest[at], 0.0) * lax.rsqrt(
            jnp.where(alive, left[at], 1.0)
        )
        # A correlation above one is rounding divided by rounding, which can be of any size.
        column = jnp.where(column**2 > 2 * (jnp.abs(variances) + limit), 0.0, column)
        return rest - jnp.outer(column, column), column

    return lax.scan(eliminate, cov, length=size)[1].T


def gram_schmidt(rows: Array, count: int) -> tuple[Array, Array, Array]:
    """Orthonormalise the first `count` rows in order. Unlike a Cholesky factor, this does not square the conditioning.

    Returns the basis, every row's lower triangular coordinates in it, and the inverse of the first `count` of those.
    """
    size = len(rows)
    if count == 0:
        return rows[:0], jnp.zeros((size, 0)), jnp.zeros((0, 0))

    def eliminate(
        rest: tuple[Array, Array], row: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        left, mix = rest
        length = jnp.sqrt(left[row] @ left[row])
        direction, undo = left[row] / length, mix[row] / length
        column = jnp.where(jnp.arange(size) >= row, left @ direction, 0.0)
        return (left - jnp.outer(column, direction), mix - jnp.outer(column, undo)), (
            direction,
            column,
            undo,
        )

    _, (basis, columns, undo) = lax.scan(
        eliminate, (rows, jnp.eye(size, count)), jnp.arange(count)
    )
    return basis, columns.T, undo


def _sum_series(
    left: Array, right: Array | None, constant: Array
) -> tuple[Array, Array]:
    """The sum over k of left^k constant right^k by doubling, and whether it converges. If not, the sum is zero."""
    tolerance = epsilon(constant)

    def unfinished(state: tuple[Any, ...]) -> Array:
        return (state[3] > tolerance) & (state[3] < jnp.inf) & (state[4] < 36)

    def double(state: tuple[Any, ...]) -> tuple[Any, ...]:
        total, a, b, _, count = state
        total = total + a @ total @ (transposed(a) if b is None else b)
        a, b = a @ a, None if b is None else b @ b
        return total, a, b, largest(a) * largest(a if b is None else b), count + 1

    total, _, _, rest, _ = lax.while_loop(
        unfinished, double, (constant, left, right, jnp.ones((), constant.dtype), 0)
    )
    return jnp.where(rest <= tolerance, total, 0.0), rest <= tolerance


def solve_stein(
    left: Array, constant: Array, right: Array | None = None
) -> tuple[Array, Array]:
    """The X with X = left X right + constant, by default with right = left' (Lyapunov's equation).

    It comes with a flag: whether the spectral radii multiply to less than one. If not, X is zero, which unlike NaN
    leaves gradients finite. Derivatives are implicit.
    """
    after = left.T if right is None else right
    return lax.custom_linear_solve(
        lambda x: x - left @ x @ after,
        constant,
        solve=lambda _, value: _sum_series(left, right, value),
        transpose_solve=lambda _, value: _sum_series(
            left.T, None if right is None else right.T, value
        ),
        has_aux=True,
    )


@jax.custom_batching.custom_vmap
def any_particle(flag: Array) -> Array:
    """`flag` itself, but under `vmap` one flag for the whole batch, so that `cond` skips a rare branch."""
    return jnp.any(flag)


@any_particle.def_vmap
def _any_particle_batched(
    size: int, batched: list[bool], flag: Array
) -> tuple[Array, bool]:
    return any_particle(flag), False

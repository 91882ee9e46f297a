"""Small dense linear algebra that works under `jit`, `vmap` and `grad` everywhere.

On the CPU none of it calls LAPACK, which cannot safely be vectorised there (see
`chunks`). Accelerators factorise a whole batch in one call of their own libraries.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular

from bridgejax.backend.native.primitive import Routine, uses_kernel
from bridgejax.backend.runtime import PyTree

LOG_TWO_PI = 1.8378770664093453

#: The rounding error of an elimination, in machine epsilons for each variable.
_ROUNDING = 8

_Pair = tuple[Array, Array]
_Triple = tuple[Array, Array, Array]

_Result = TypeVar("_Result")

#: The step of a row that has not yet been a pivot row.
_UNUSED = -1


def epsilon(array: Array) -> float:
    """The machine epsilon of the array's type."""
    return float(jnp.finfo(array.dtype).eps)


def symmetric(matrix: Array) -> Array:
    """The symmetric part."""
    return (matrix + matrix.T) / 2


def transposed(matrix: Array) -> Array:
    """`matrix.T` as a copy.

    On the CPU, XLA multiplies by a transposed view up to seven times as slowly.
    """
    return lax.optimization_barrier(matrix.T)


def largest(array: Array) -> Array:
    """The largest absolute entry; zero for an empty array."""
    return jnp.max(jnp.abs(array), initial=0.0)


def all_finite(tree: PyTree) -> Array:
    """Whether no leaf holds a NaN or an infinity."""
    total = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(tree))
    return jnp.isfinite(total)


@jax.custom_jvp
def inverse(matrix: Array) -> _Pair:
    """The inverse and the log absolute determinant, from one elimination."""
    size = len(matrix)
    if size == 0:
        return matrix, jnp.zeros((), matrix.dtype)
    chex.assert_shape(matrix, (size, size))
    inverted, log_det = _INVERSE(matrix, shapes=[matrix.shape, ()])
    return inverted, log_det


def _inverse_by_pivots(matrix: Array) -> _Pair:
    inverted, pivots = _gauss_jordan(matrix)
    return inverted, jnp.sum(jnp.log(jnp.abs(pivots)))


def _inverse_by_lu(matrix: Array) -> _Pair:
    factors, order = lu_factor(matrix)
    inverted = lu_solve((factors, order), jnp.eye(len(matrix), dtype=matrix.dtype))
    return inverted, jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factors))))


_INVERSE = Routine("inverse", _inverse_by_pivots, _inverse_by_lu)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    (matrix_tangent,) = tangents
    inverted, log_det = inverse(*primals)
    relative = inverted @ matrix_tangent
    inverted_tangent = -relative @ inverted
    return (inverted, log_det), (inverted_tangent, jnp.trace(relative))


def whitener(cov: Array, sizes: Array | None = None) -> _Pair:
    """The lower triangular W with W cov W' = I, and log det cov.

    They are NaN if cov is singular, which means that the other variables explain one
    variable to within rounding. `sizes` are those of the terms that each variance was
    summed from, which set its rounding error; by default the variances themselves.
    """
    size = len(cov)
    if size == 0:
        return cov, jnp.zeros((), cov.dtype)
    chex.assert_shape(cov, (size, size))
    return _whitener(cov, jnp.diagonal(cov) if sizes is None else sizes)


def rounding_error(sizes: Array, count: int) -> Array:
    """What eliminating `count` variables may leave of terms with these sizes."""
    return _ROUNDING * count * epsilon(sizes) * sizes


@jax.custom_jvp
def _whitener(cov: Array, sizes: Array) -> _Pair:
    whiten, log_det = _WHITENER(cov, sizes, shapes=[cov.shape, ()])
    return whiten, log_det


def _whitener_by_cholesky(cov: Array, sizes: Array) -> _Pair:
    root = lax.linalg.cholesky(cov)
    pivots = jnp.diagonal(root) ** 2
    regular = jnp.all(pivots > rounding_error(sizes, len(cov)))
    whiten = solve_triangular(root, jnp.eye(len(cov), dtype=cov.dtype), lower=True)
    log_det = jnp.sum(jnp.log(pivots))
    return jnp.where(regular, whiten, jnp.nan), jnp.where(regular, log_det, jnp.nan)


def _whitener_by_pivots(cov: Array, sizes: Array) -> _Pair:
    size = len(cov)
    factors = _inverse_ldl(cov)
    pivots = jnp.diagonal(factors)
    pivots = jnp.where(pivots > rounding_error(sizes, size), pivots, jnp.nan)
    unit_triangle = jnp.tril(factors, -1) + jnp.eye(size)
    whiten = unit_triangle * lax.rsqrt(pivots)[:, None]
    return whiten, jnp.sum(jnp.log(pivots))


_WHITENER = Routine("whitener", _whitener_by_pivots, _whitener_by_cholesky)


@_whitener.defjvp
def _whitener_jvp(primals: _Pair, tangents: _Pair) -> tuple[_Pair, _Pair]:
    cov_tangent, _ = tangents
    whiten, log_det = _whitener(*primals)
    # A singular covariance gets zero derivatives, not NaN.
    finite = jnp.where(jnp.isnan(log_det), 0.0, whiten)
    relative = finite @ symmetric(cov_tangent) @ finite.T
    lower_half = jnp.tril(relative) - relative * jnp.eye(len(relative)) / 2
    whiten_tangent = -lower_half @ finite
    return (whiten, log_det), (whiten_tangent, jnp.trace(relative))


def square_root(cov: Array, scale: Array | float = 0.0) -> Array:
    """An R with R R' = cov, which may be singular, by Cholesky's method with pivots.

    A variable whose remaining variance is only rounding error gets a zero column, and R
    need not be triangular. If `cov` came from a subtraction, `scale` holds the
    variances that were subtracted from, which set the size of the rounding error.
    """
    size = len(cov)
    if size == 0:
        return cov
    chex.assert_shape(cov, (size, size))
    magnitudes = jnp.abs(jnp.diagonal(cov)) + scale
    rounding = rounding_error(magnitudes, size)

    def eliminate(remainder: Array, _: None) -> _Pair:
        variances = jnp.diagonal(remainder)
        candidates = jnp.where(variances > rounding, variances, 0.0)
        best = jnp.argmax(candidates)
        has_variance = candidates[best] > 0
        covariances = jnp.where(has_variance, remainder[best], 0.0)
        pivot = jnp.where(has_variance, candidates[best], 1.0)
        column = covariances * lax.rsqrt(pivot)
        # A correlation above one is rounding divided by rounding, of any size.
        is_spurious = column**2 > 2 * (jnp.abs(variances) + rounding)
        column = jnp.where(is_spurious, 0.0, column)
        return remainder - jnp.outer(column, column), column

    _, columns = lax.scan(eliminate, cov, length=size)
    return columns.T


def gram_schmidt(rows: Array, count: int) -> _Triple:
    """Orthonormalise the first `count` rows in order, and project the others on them.

    Unlike a Cholesky factor of `rows @ rows.T`, this does not square the conditioning.

    Args:
        rows: (size, length).
        count: how many of them span the basis.

    Returns:
        The basis, (count, length); every row's lower triangular coordinates in it,
        (size, count); and the inverse of the first `count` of those, (count, count).
    """
    chex.assert_rank(rows, 2)
    size = len(rows)
    if count == 0:
        return rows[:0], jnp.zeros((size, 0)), jnp.zeros((0, 0))
    if not uses_kernel(rows.dtype):
        return _orthonormalise(rows, count)
    return _orthonormalise_by_kernel(rows, count)


def _orthonormalise(rows: Array, count: int) -> _Triple:
    size = len(rows)

    def eliminate(state: _Pair, step: Array) -> tuple[_Pair, _Triple]:
        # The weights say how each residual combines the first `count` rows.
        residuals, weights = state
        norm = jnp.sqrt(residuals[step] @ residuals[step])
        direction = residuals[step] / norm
        inverse_row = weights[step] / norm
        is_pending = jnp.arange(size) >= step
        coordinates = jnp.where(is_pending, residuals @ direction, 0.0)
        residuals = residuals - jnp.outer(coordinates, direction)
        weights = weights - jnp.outer(coordinates, inverse_row)
        return (residuals, weights), (direction, coordinates, inverse_row)

    start = (rows, jnp.eye(size, count))
    _, stacked = lax.scan(eliminate, start, jnp.arange(count))
    basis, coordinates, inverted = stacked
    return basis, coordinates.T, inverted


_GRAM_SCHMIDT = Routine("gram_schmidt", _orthonormalise, attributes=lambda count: {})


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _orthonormalise_by_kernel(rows: Array, count: int) -> _Triple:
    size, length = rows.shape
    shapes = [(count, length), (size, count), (count, count)]
    basis, coordinates, inverted = _GRAM_SCHMIDT(rows, shapes=shapes, settings=(count,))
    return basis, coordinates, inverted


@_orthonormalise_by_kernel.defjvp
def _orthonormalise_jvp(count: int, primals: tuple, tangents: tuple) -> tuple:
    """Derivatives come from the definition."""
    return jax.jvp(lambda rows: _orthonormalise(rows, count), primals, tangents)


@jax.custom_batching.custom_vmap
def any_particle(flag: Array) -> Array:
    """`flag` itself, but under `vmap` whether it is set for any particle of the batch.

    A `cond` on the result skips a rare branch, where one on `flag` would take both.
    """
    return jnp.any(flag)


@any_particle.def_vmap
def _any_particle_batched(
    count: int, is_batched: list[bool], flag: Array
) -> tuple[Array, bool]:
    return any_particle(flag), False


def _batch_last(function: Callable[[Array], _Result]) -> Callable[[Array], _Result]:
    """Turn a function of (size, size, batch) matrices into a function of one matrix.

    Under `vmap`, at any depth, the mapped axis joins the last one. Each step of an
    elimination then acts on whole rows of particles, which is what vector units want.
    """

    @jax.custom_batching.custom_vmap
    def stacked(matrices: Array) -> PyTree:
        return function(matrices)

    @stacked.def_vmap
    def _(count: int, is_batched: list[bool], matrices: Array) -> tuple[PyTree, PyTree]:
        def mapped_axis_first(leaf: Array) -> Array:
            separated = leaf.reshape(*leaf.shape[:-1], count, -1)
            return jnp.moveaxis(separated, -2, 0)

        _, rows, columns, _ = matrices.shape
        merged = jnp.moveaxis(matrices, 0, 2).reshape(rows, columns, -1)
        result = jax.tree.map(mapped_axis_first, stacked(merged))
        return result, jax.tree.map(lambda _: True, result)

    def single(matrix: Array) -> _Result:
        result = stacked(matrix[..., None])
        return jax.tree.map(lambda leaf: leaf[..., 0], result)

    return single


def _at(array: Array, index: Array, axis: int, keepdims: bool = False) -> Array:
    """The slice at a traced index that is known not to be negative."""
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims, allow_negative_indices=False
    )


def _gather(array: Array, indices: Array, axis: int, mode: str = "clip") -> Array:
    """The entries at indices that are known not to be negative."""
    return jnp.take_along_axis(
        array, indices, axis, mode=mode, wrap_negative_indices=False
    )


class _Elimination(NamedTuple):
    """The state of a Gauss-Jordan elimination.

    Attributes:
        work: (size, size, batch); its eliminated columns hold those of the inverse.
        step_of_row: (size, batch), the step at which each row was the pivot row.
        pivots: (size, batch), the pivot of each step so far.
    """

    work: Array
    step_of_row: Array
    pivots: Array


@_batch_last
def _gauss_jordan(matrices: Array) -> tuple[Array, Array]:
    """The inverse and the pivots. Rows are put in order once, at the end."""
    size = len(matrices)
    index = jnp.arange(size, dtype=jnp.int32)[:, None]

    def eliminate(step: Array, state: _Elimination) -> _Elimination:
        column = _at(state.work, step, axis=1)
        candidates = jnp.where(state.step_of_row < 0, jnp.abs(column), -1.0)
        best = lax.argmax(candidates, 0, jnp.int32)
        is_best = index == best[None]
        is_step = index == step

        row = _gather(state.work, best[None, None], 0, "promise_in_bounds")[0]
        pivot = _at(row, step, axis=0, keepdims=True)
        row = jnp.where(is_step, 1.0, row) / pivot

        in_pivot_row = is_best[:, None]
        pivot_row = row[None]
        cleared = jnp.where(is_step[None], 0.0, state.work)
        other_rows = cleared - column[:, None] * row[None]
        return _Elimination(
            work=jnp.where(in_pivot_row, pivot_row, other_rows),
            step_of_row=jnp.where(is_best, step, state.step_of_row),
            pivots=jnp.where(is_step, pivot, state.pivots),
        )

    start = _Elimination(
        work=matrices,
        step_of_row=jnp.full(matrices.shape[1:], _UNUSED, jnp.int32),
        pivots=matrices[0],  # only its shape matters
    )
    end = lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, start)

    was_pivot_row = end.step_of_row[None] == index[:, None]
    row_of_step = jnp.sum(jnp.where(was_pivot_row, index[None], 0), axis=1)
    rows_in_order = _gather(end.work, row_of_step[:, None], 0)
    inverses = _gather(rows_in_order, end.step_of_row[None], 1)
    return inverses, end.pivots


@_batch_last
def _inverse_ldl(covs: Array) -> Array:
    """Factor a covariance as L D L'. Give D on the diagonal, and L's inverse below."""
    size = len(covs)
    index = jnp.arange(size)[:, None]

    def eliminate(step: Array, work: Array) -> Array:
        row = _at(work, step, axis=0)
        pivot = _at(row, step, axis=0, keepdims=True)
        cleared = jnp.where(index[None] == step, 0.0, work)
        multipliers = (row / pivot)[:, None]
        pivot_row = jnp.where(index == step, 1.0, row)[None]
        reduced = cleared - multipliers * pivot_row
        is_later_row = index[:, None] > step
        return jnp.where(is_later_row, reduced, work)

    return lax.fori_loop(0, size, eliminate, covs)

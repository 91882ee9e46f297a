"""The loops over pivots behind `linalg.inverse` and `linalg.whitener`.

They work on matrices stacked on the last axis, of shape (size, size, batch). Each step
then acts on whole rows of particles, which is what vector units want.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.runtime import PyTree

_Result = TypeVar("_Result")

#: The step of a row that has not yet been a pivot row.
_UNUSED = -1


def _batch_last(function: Callable[[Array], _Result]) -> Callable[[Array], _Result]:
    """Turn a function of stacked matrices into a function of one matrix.

    Under `vmap`, at any depth, the mapped axis joins the last one.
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
def gauss_jordan(matrices: Array) -> tuple[Array, Array]:
    """Invert in place with partial pivoting; rows are put in order once, at the end.

    Args:
        matrices: as the caller sees it, one matrix of shape (size, size).

    Returns:
        The inverse, (size, size), and the pivots, (size,).
    """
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
def inverse_ldl(covs: Array) -> Array:
    """Factor a covariance as L D L', with L unit lower triangular, and invert L.

    Args:
        covs: as the caller sees it, one covariance of shape (size, size).

    Returns:
        (size, size): the inverse of L below the diagonal, and D on it.
    """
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

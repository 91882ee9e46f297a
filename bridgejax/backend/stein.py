"""The Stein and Lyapunov equations, by doubling, with implicit derivatives."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import epsilon, largest, symmetric, transposed
from bridgejax.backend.native.primitive import Routine

#: A series that 2^36 terms do not exhaust is taken to diverge.
_MOST_DOUBLINGS = 36

_Pair = tuple[Array, Array]


class _PartialSum(NamedTuple):
    """The first n terms of the sum over k of left^k constant right^k.

    Attributes:
        total: their sum.
        left: left^n.
        right: right^n, or None if it is the transpose of left^n.
        remainder: the size of the later terms, relative to the total.
        doublings: the logarithm of n to base two.
    """

    total: Array
    left: Array
    right: Array | None
    remainder: Array
    doublings: Array | int


def _double(partial: _PartialSum) -> _PartialSum:
    """From n terms to 2n."""
    product = partial.left @ partial.total
    if partial.right is None:
        total = partial.total + product @ transposed(partial.left)
        left = partial.left @ partial.left
        right = None
        # Tiny entries of `left` may still matter to a variable in tiny units, so each
        # variance must have settled too. The next change is about this one's square.
        variances = jnp.abs(jnp.diagonal(total))
        changes = jnp.abs(jnp.diagonal(total - partial.total))
        change = largest(changes / jnp.where(variances > 0, variances, 1.0))
        remainder = jnp.maximum(largest(left), change) ** 2
    else:
        total = partial.total + product @ partial.right
        left = partial.left @ partial.left
        right = partial.right @ partial.right
        remainder = largest(left) * largest(right)
    return _PartialSum(total, left, right, remainder, partial.doublings + 1)


def _sum_series(left: Array, right: Array | None, constant: Array) -> _Pair:
    """The whole sum, and whether it converges. If not, it is zero."""
    if constant.size == 0:
        return constant, jnp.asarray(True)
    after = left[:0] if right is None else right
    total, converged = _STEIN(left, constant, after, shapes=[constant.shape, ()])
    return total, converged != 0


def _sum_by_doubling(left: Array, constant: Array, right: Array) -> _Pair:
    """A `right` without rows stands for the transpose of `left`."""
    tolerance = epsilon(constant)

    def unfinished(partial: _PartialSum) -> Array:
        going = (partial.remainder > tolerance) & (partial.remainder < jnp.inf)
        return going & (partial.doublings < _MOST_DOUBLINGS)

    remainder = jnp.ones((), constant.dtype)
    start = _PartialSum(
        constant, left, right if len(right) else None, remainder, doublings=0
    )
    end = lax.while_loop(unfinished, _double, start)
    total = jnp.where(end.remainder <= tolerance, end.total, 0.0)
    return total, (end.remainder <= tolerance).astype(total.dtype)


_STEIN = Routine("stein", _sum_by_doubling)


def solve_stein(left: Array, constant: Array, right: Array | None = None) -> _Pair:
    """Solve X = left X right + constant, and say whether the series converges.

    By default `right` is left', which gives Lyapunov's equation for a symmetric
    constant. If the spectral radii multiply to one or more, X is zero, which unlike NaN
    leaves gradients finite. Derivatives are implicit.
    """
    right_factor = left.T if right is None else right
    chex.assert_rank([left, right_factor], 2)
    chex.assert_shape(constant, (len(left), len(right_factor)))

    if right is not None:
        return _stein(left, constant, right)
    solution, converged = _stein(left, symmetric(constant), None)
    return symmetric(solution), converged


@jax.custom_jvp
def _stein(left: Array, constant: Array, right: Array | None) -> _Pair:
    return _sum_series(left, right, constant)


@_stein.defjvp
def _stein_jvp(primals: tuple, tangents: tuple) -> tuple[_Pair, tuple]:
    """The change solves the same equation, with another constant."""
    left, _, right = primals
    left_change, constant_change, right_change = tangents
    solution, converged = _stein(*primals)
    after = left.T if right is None else right
    after_change = left_change.T if right is None else right_change
    source = constant_change + left_change @ solution @ after
    source += left @ solution @ after_change
    change = solve_for_change(left, source, right)
    return (solution, converged), (change, np.zeros((), jax.dtypes.float0))


def solve_for_change(left: Array, source: Array, right: Array | None) -> Array:
    """The X of `solve_stein`, as a linear map of the constant that JAX can transpose.

    A derivative rule needs this form.
    """
    after = left.T if right is None else right

    def solve(_: object, value: Array) -> Array:
        return _sum_series(left, right, value)[0]

    def solve_transposed(_: object, value: Array) -> Array:
        return _sum_series(left.T, None if right is None else right.T, value)[0]

    return lax.custom_linear_solve(
        lambda unknown: unknown - left @ unknown @ after,
        source,
        solve,
        solve_transposed,
    )

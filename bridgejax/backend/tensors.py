"""Kronecker products that are never formed. All of this suits NumPy and JAX.

A Kronecker product of matrices acts on a tensor as each matrix does on one axis.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from bridgejax.backend.scalars import array_module

#: A NumPy array on the host, and a JAX array in a trace.
Tensor: TypeAlias = Any

#: A series that 2^36 terms do not exhaust is taken to diverge.
_MOST_DOUBLINGS = 36


def times(matrix: Tensor, tensor: Tensor) -> Tensor:
    """`matrix @ tensor`, along the tensor's first axis."""
    rows, *others = tensor.shape
    product = matrix @ tensor.reshape(rows, math.prod(others))
    return product.reshape(len(matrix), *others)


def substitute(forms: Tensor, *matrices: Tensor) -> Tensor:
    """Multilinear forms, one to a row, in new variables: `forms @ kron(*matrices)`."""
    for matrix in matrices:  # each takes the second axis, and adds the last
        rows, first, *others = forms.shape
        product = forms.reshape(rows, first, math.prod(others)).mT @ matrix
        forms = product.reshape(rows, *others, matrix.shape[1])
    return forms


def inner(first: Tensor, second: Tensor) -> Tensor:
    """(rows of first, rows of second) the sums of products over all the other axes."""
    axes = list(range(1, first.ndim))
    return array_module((first, second)).tensordot(first, second, (axes, axes))


def symmetrised(forms: Tensor) -> Tensor:
    """The symmetric part of cubic forms that are symmetric in their last two axes."""
    return (forms + forms.transpose(0, 2, 3, 1) + forms.transpose(0, 3, 1, 2)) / 3


def solve_sylvester(
    left: Tensor, constant: Tensor, *rights: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve X = constant + left X kron(*rights), and say whether the series converges.

    Each step doubles the number of its terms. Derivatives are implicit.
    """
    if constant.size == 0:
        return constant, np.True_
    if array_module((left, constant, rights)) is np:
        with np.errstate(over="ignore", invalid="ignore"):
            return _sum_series(left, constant, rights)

    def solve(_: object, value: Tensor) -> tuple[Tensor, Tensor]:
        return _sum_series(left, value, rights)

    def solve_transposed(_: object, value: Tensor) -> tuple[Tensor, Tensor]:
        return _sum_series(left.T, value, [right.T for right in rights])

    return lax.custom_linear_solve(
        lambda unknown: unknown - times(left, substitute(unknown, *rights)),
        jnp.asarray(constant),
        solve,
        solve_transposed,
        has_aux=True,
    )


def _sum_series(
    left: Tensor, constant: Tensor, rights: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    xp = array_module((left, constant, rights))
    tolerance = xp.finfo(constant.dtype).eps
    distinct = list({id(matrix): matrix for matrix in (left, *rights)}.values())
    places = [[id(x) for x in distinct].index(id(matrix)) for matrix in (left, *rights)]

    def double(partial: tuple) -> tuple:
        total, powers, _, doublings = partial
        first, *others = (powers[place] for place in places)
        total = total + times(first, substitute(total, *others))
        powers = [power @ power for power in powers]
        sizes = [abs(power).max() for power in powers]
        remainder = math.prod(sizes[place] for place in places)
        return total, powers, remainder, doublings + 1

    def unfinished(partial: tuple) -> Tensor:
        _, _, remainder, doublings = partial
        going = (remainder > tolerance) & (remainder < np.inf)
        return going & (doublings < _MOST_DOUBLINGS)

    partial = (constant, distinct, xp.ones((), constant.dtype), 0)
    if xp is np:
        while unfinished(partial):
            partial = double(partial)
    else:
        partial = lax.while_loop(unfinished, double, partial)
    total, _, remainder, _ = partial
    return total, remainder <= tolerance

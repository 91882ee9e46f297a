"""One text for NumPy and for JAX, so that a sampler need not be compiled.

A sampler's own arithmetic is small beside the model's, and compiling it takes longer
than all its calls. So a `bookkeeping` function runs in NumPy, unless it is part of a
program that is being traced. It is written with `xp`, the functions here, `loops` and
`keys`, and neither assigns to entries nor branches on values.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend import constants, keys, linalg
from bridgejax.backend.compilation import compiled, is_traced, is_tracing
from bridgejax.backend.runtime import PyTree, is_typed_key, leading_size, take


class _EitherLibrary:
    """`jax.numpy` while a program is being traced, and NumPy otherwise."""

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp if is_tracing() else np, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _EitherLibrary()


def _in_numpy(leaf: Any) -> Any:
    """An array or a float as NumPy's, in the precision in use. Keys stay JAX's."""
    if not isinstance(leaf, Array | np.ndarray | np.generic | float):
        return leaf
    if isinstance(leaf, Array) and is_typed_key(leaf):
        return leaf
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def bookkeeping(
    function: Callable[..., Any], static: tuple[str, ...] = ()
) -> Callable[..., Any]:
    """`compiled`, except that outside a trace it is a call in NumPy."""
    program = compiled(function, static)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if is_traced((args, kwargs)):
            return program(*args, **kwargs)
        args, kwargs = jax.tree.map(_in_numpy, (args, kwargs))
        with np.errstate(all="ignore"):
            return jax.tree.map(_in_numpy, function(*args, **kwargs))

    return call


def for_each(
    function: Callable[..., PyTree], *stacks: PyTree, in_turn: bool = False
) -> PyTree:
    """`jax.vmap` over a few items; `lax.map` if they must keep their own branches."""
    if is_tracing() and in_turn:
        return jax.lax.map(lambda items: function(*items), stacks)
    if is_tracing():
        return jax.vmap(function)(*stacks)
    results = [function(*take(stacks, item)) for item in range(leading_size(stacks))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def constant(value: np.ndarray) -> Any:
    """A long-lived array, which a program must not share: see `constants`."""
    return constants.constant(value) if is_tracing() else value


def normal(key: Array, *shape: int) -> Array:
    """Standard normal numbers, which are JAX's on every device."""
    return xp.asarray(keys.normal(key, shape))


def uniform(key: Array, *shape: int) -> Array:
    """The same between zero and one."""
    return xp.asarray(keys.uniform(key, shape))


def at_least(wanted: Array, rows: PyTree) -> PyTree:
    """The wanted rows. A program's shapes are fixed, so it keeps the others too."""
    return rows if is_tracing() or wanted.all() else take(rows, wanted)


def transposed(matrix: Array) -> Array:
    """`matrix.T` as a copy, whose rows lie together in memory."""
    return linalg.transposed(matrix) if is_tracing() else matrix.T.copy()


def softmax(logs: Array, axis: int = -1) -> Array:
    """Weights that sum to one along the axis; NaN if there are none."""
    weights = xp.exp(logs - logs.max(axis=axis, keepdims=True))
    return weights / weights.sum(axis=axis, keepdims=True)


def logsumexp(logs: Array, axis: int = -1) -> Array:
    """The log of the sum of the exponentials, without overflow."""
    largest = logs.max(axis=axis, keepdims=True)
    largest = xp.where(xp.isfinite(largest), largest, 0.0)
    return xp.log(xp.exp(logs - largest).sum(axis=axis)) + largest.squeeze(axis)


def log_gamma(number: Array) -> Any:
    """The log of the gamma function at one number."""
    return jax.lax.lgamma(number) if is_tracing() else math.lgamma(number)


def sum_by_label(values: Array, labels: Array) -> Any:
    """(count,) sums of (count,) values, whose labels are below `count`."""
    if is_tracing():
        return jax.ops.segment_sum(values, labels, len(values))
    return np.bincount(labels, values, len(values))


def least_by_label(values: Array, labels: Array) -> Any:
    """The same for the least of some integers."""
    if is_tracing():
        return jax.ops.segment_min(values, labels, len(values))
    least = np.full(len(values), np.iinfo(values.dtype).max, values.dtype)
    np.minimum.at(least, labels, values)
    return least


def whitener(cov: Array) -> tuple[Any, Any]:
    """`linalg.whitener`: W with W cov W' = I, and log det cov, or NaN."""
    if is_tracing():
        return linalg.whitener(cov)
    sds = np.sqrt(np.diagonal(cov))
    try:
        root = np.linalg.cholesky(cov / np.outer(sds, sds))
        return np.linalg.inv(root) / sds, 2 * np.log(sds * np.diagonal(root)).sum()
    except np.linalg.LinAlgError:
        return cov * np.nan, cov[0, 0] * np.nan

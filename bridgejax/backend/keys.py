"""New random keys and plain noise, as `jax.random` makes them.

Outside a trace, JAX compiles a loop for each number of keys, in every process. These
compile at once, and are kept on disk.
"""

import functools

import jax
from jax import Array

from bridgejax.backend.compilation import briefly_compiled, compiled


@functools.partial(briefly_compiled, static=("count",))
def split(key: Array, count: int = 2) -> tuple[Array, ...]:
    """`jax.random.split`, as a tuple."""
    return tuple(jax.random.split(key, count))


@briefly_compiled
def fold_in(key: Array, number: Array | int) -> Array:
    """`jax.random.fold_in`."""
    return jax.random.fold_in(key, number)


@functools.partial(compiled, static=("shape",))
def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.normal`."""
    return jax.random.normal(key, shape)


@functools.partial(briefly_compiled, static=("shape",))
def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.uniform`."""
    return jax.random.uniform(key, shape)

"""The CPU's kernel in place of JAX's own code for random numbers.

The bits are the same, and normal numbers agree to rounding. JAX writes its generator as
a loop and the normal quantile as long polynomials, which are slow to run and are
compiled anew at each place that draws. Only the library's own programs are affected.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core.primitives import erf_inv_p
from jax.extend.random import threefry2x32_p
from jax.interpreters import mlir

from bridgejax.backend.native import library


def _threefry(*halves: Array) -> Sequence[Array]:
    """As a matrix with a row for each key, so that none is copied for its counters."""
    shape = jnp.broadcast_shapes(*(half.shape for half in halves))
    if 0 in shape:
        return [jnp.zeros(shape, jnp.uint32)] * 2
    halves = tuple(jax.lax.broadcast_to_rank(half, len(shape)) for half in halves)
    axis = max((i + 1 for i, size in enumerate(halves[0].shape) if size > 1), default=0)
    if math.prod(shape[axis:]) == 1:
        axis = 0

    def as_matrix(half: Array) -> Array:
        sides = [
            shape[part] if math.prod(half.shape[part]) > 1 else half.shape[part]
            for part in (slice(axis), slice(axis, None))
        ]
        whole = jnp.broadcast_to(half, sides[0] + sides[1])
        return whole.reshape(math.prod(sides[0]), -1)

    matrix = (math.prod(shape[:axis]), math.prod(shape[axis:]))
    results = [jax.ShapeDtypeStruct(matrix, jnp.uint32)] * 2
    bits = jax.ffi.ffi_call("bridgejax_threefry", results)(*map(as_matrix, halves))
    return [half.reshape(shape) for half in bits]


def _erf_inv(x: Array) -> Array:
    """The kernel takes only float64."""
    if x.size == 0:
        return x
    with jax.enable_x64(True):
        result = jax.ShapeDtypeStruct(x.shape, jnp.float64)
        call = jax.ffi.ffi_call("bridgejax_erf_inv", result)
        return call(x.astype(jnp.float64)).astype(x.dtype)


_RULES: Any = (
    (threefry2x32_p, mlir.lower_fun(_threefry, multiple_results=True)),
    (erf_inv_p, mlir.lower_fun(_erf_inv, multiple_results=False)),
)


def lower_for_cpu(traced: jax.stages.Traced) -> jax.stages.Lowered:
    """`traced.lower()`, with the kernel's generator if that can be had."""
    if library.kernel().instruction_set is not None:
        try:
            parameters = mlir.LoweringParameters(override_lowering_rules=_RULES)
            return traced.lower(_private_parameters=parameters)
        except (AttributeError, TypeError):
            pass  # JAX does not promise to keep this way in
    return traced.lower()

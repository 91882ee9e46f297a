"""Keep NumPy constants from carrying one precision into another.

JAX 0.10 remembers the typed copy of a NumPy array for as long as any traced program holds it, whatever
`jax.enable_x64` says later. A model traced in float32 and then in float64 would fail, or silently keep
rounded constants. So no program may hold an array that outlives it: it gets a private copy.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_Result = TypeVar("_Result")


def constant(value: Any) -> Array:
    """A long-lived value as an array of the current precision."""
    return jnp.asarray(np.array(value) if isinstance(value, np.ndarray) else value)


def isolated(function: Callable[[], _Result]) -> _Result:
    """Call a user's function, which returns arrays, with private copies of the NumPy arrays that it closes over."""
    traced, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
    copies = [
        np.array(value) if isinstance(value, np.ndarray) else value
        for value in traced.consts
    ]
    return jax.tree.unflatten(
        jax.tree.structure(shapes), jax.core.eval_jaxpr(traced.jaxpr, copies)
    )

"""Formulas that run in NumPy on the host, and in JAX inside a trace.

At one known point, NumPy has the answer before XLA could begin to compile.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.runtime import PyTree

#: A Python or NumPy float on the host, and a JAX array of shape () in a trace.
Scalar: TypeAlias = Any


def is_concrete(tree: PyTree) -> bool:
    """Whether every leaf has a value, even if a trace is in progress."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(tree: PyTree) -> ModuleType:
    """NumPy if every leaf has a value, and else `jax.numpy`."""
    return np if is_concrete(tree) else jnp


def as_vector(scalars: Sequence[Scalar]) -> Array:
    """(scalars,) in NumPy if none is traced. Only the distinct tracers are stacked."""
    traced = {id(x): x for x in scalars if isinstance(x, jax.core.Tracer)}
    known = np.array([0.0 if id(x) in traced else x for x in scalars], float)
    if not traced:
        return known  # type: ignore[return-value]
    place_of = {identity: place for place, identity in enumerate(traced)}
    places = np.array([place_of.get(id(x), -1) for x in scalars])
    stacked = jnp.stack([jnp.asarray(x, float) for x in traced.values()])
    if len(traced) == len(scalars):
        return stacked
    return jnp.where(places >= 0, stacked[np.maximum(places, 0)], known)

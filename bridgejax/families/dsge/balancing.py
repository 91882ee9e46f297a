"""Choose units in which a model's coefficients are near one.

The solver's pivots and tolerances then do not depend on the user's units. The method
is that of Curtis and Reid (1972): rows and columns are scaled in turn, so that the
logarithms of their nonzero entries average zero. Every factor is a power of two, and
so adds no rounding error.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SWEEPS = 12


class Units(NamedTuple):
    """The balanced coefficient of variable j in equation i is the user's times these.

    Attributes:
        equations: (equations,) the factor on each.
        variables: (variables,) the size of each one's new unit.
    """

    equations: Array
    variables: Array


def _exponent(values: Array) -> Array:
    """The whole part of the binary logarithm."""
    return (jnp.frexp(values)[1] - 1).astype(values.dtype)


def _power_of_two(exponents: Array) -> Array:
    limit = jnp.finfo(exponents.dtype).maxexp - 24
    whole = jnp.floor(jnp.clip(exponents, -limit, limit) + 0.5).astype(jnp.int32)
    return jnp.ldexp(jnp.ones_like(exponents), whole)


def balance(coefficients: Array, variables: np.ndarray) -> Units:
    """The units for a square system of equations. They carry no derivative.

    Args:
        coefficients: (equations, columns).
        variables: (columns,) the variable of each column, which may have several.
    """
    coefficients = lax.stop_gradient(coefficients)
    size = len(coefficients)
    membership = jnp.eye(size)[variables]
    nonzero = coefficients != 0
    counts = nonzero.astype(coefficients.dtype) @ membership
    logs = jnp.where(nonzero, _exponent(coefficients), 0.0) @ membership

    # One sweep is an affine map of the variables' exponents.
    by_row = jnp.maximum(counts.sum(axis=1), 1)
    by_variable = jnp.maximum(counts.sum(axis=0), 1)
    shares = counts / by_row[:, None]
    slope = shares.T @ counts / by_variable[:, None]
    offset = (logs.sum(axis=1) @ shares - logs.sum(axis=0)) / by_variable
    exponents = offset
    for _ in range(_SWEEPS - 1):
        exponents = offset + slope @ exponents

    units = _power_of_two(exponents)
    sizes = jnp.abs(coefficients * units[variables][None]).max(axis=1)
    return Units(_power_of_two(-_exponent(sizes)), units)

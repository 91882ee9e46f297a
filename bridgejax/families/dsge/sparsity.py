"""The Jacobian of scalar equations, at its nonzero entries only.

Variables that share no equation can be differentiated in one pass (Curtis, Powell and
Reid 1974). A DSGE model needs about a dozen passes, however many variables it has.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var

from bridgejax.backend.constants import traced_in_isolation


class SparseJacobian(NamedTuple):
    """A function's values and derivatives at zero.

    Attributes:
        values: (outputs,).
        slopes: (entries,) the derivatives that may not be zero.
        rows, columns: (entries,) in NumPy: the output and the input of each.
    """

    values: Array
    slopes: Array
    rows: np.ndarray
    columns: np.ndarray


def _dependencies(jaxpr: Jaxpr) -> np.ndarray:
    """(outputs, inputs) which inputs each output is computed from."""
    sources: dict[Var, set[int]] = {var: {i} for i, var in enumerate(jaxpr.invars)}

    def sources_of(atom: Var | Literal) -> set[int]:
        return set() if isinstance(atom, Literal) else sources.get(atom, set())

    for equation in jaxpr.eqns:
        joined = set().union(*map(sources_of, equation.invars))
        sources.update(dict.fromkeys(equation.outvars, joined))
    pattern = np.zeros((len(jaxpr.outvars), len(jaxpr.invars)), bool)
    for row, output in enumerate(jaxpr.outvars):
        pattern[row, list(sources_of(output))] = True
    return pattern


def _passes(nonzero: np.ndarray) -> np.ndarray:
    """(inputs,) a pass for each, so that no two in a pass share an output."""
    passes = np.zeros(nonzero.shape[1], int)
    taken = np.zeros(nonzero.shape, bool)  # by output and pass
    for column in np.argsort(-nonzero.sum(axis=0), kind="stable"):
        outputs = nonzero[:, column]
        passes[column] = np.argmin(taken[outputs].any(axis=0))
        taken[outputs, passes[column]] = True
    return passes


def at_zero(function: Callable[..., list[Array]], inputs: int) -> SparseJacobian:
    """Differentiate a function of so many scalars, which returns scalars. Traceable."""
    zeros = [jnp.zeros(())] * inputs
    jaxpr, constants, _ = traced_in_isolation(function, *zeros)
    nonzero = _dependencies(jaxpr)
    passes = _passes(nonzero)

    def evaluate(*scalars: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, constants, *scalars)

    def along(direction: list[Array]) -> tuple[list[Array], list[Array]]:
        return jax.jvp(evaluate, zeros, direction)

    count = passes.max(initial=0) + 1
    directions = list(np.eye(count, dtype=jnp.result_type(float))[passes])
    values, slopes = jax.vmap(along, out_axes=(None, 0), axis_size=count)(directions)
    rows, columns = np.nonzero(nonzero)
    entries = jnp.stack(slopes)[rows, passes[columns]]
    return SparseJacobian(jnp.stack(values), entries, rows, columns)

"""Keep NumPy constants from carrying one precision into another.

JAX 0.10 remembers the typed copy of a NumPy array for as long as any traced program
holds it, whatever `jax.enable_x64` says later. A model traced in float32 and then in
float64 would fail, or silently keep rounded constants. So no program may hold an array
that outlives it: it gets a private copy.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.tree_util import PyTreeDef

_Result = TypeVar("_Result")

#: The operations whose bodies may be a user's own code.
_CONTROL_FLOW = ("cond", "scan", "while")


def _private_copy(value: object) -> object:
    return np.array(value) if isinstance(value, np.ndarray) else value


def _with_private_literals(part: Any) -> Any:
    """A program or a part of one, with copies of the 0-d arrays written into it."""
    if isinstance(part, Literal):
        return Literal(_private_copy(part.val), part.aval)
    if type(part) in (tuple, list):
        return type(part)(map(_with_private_literals, part))
    if isinstance(part, Jaxpr):
        operations = []
        for operation in part.eqns:
            settings = operation.params
            if operation.primitive.name in _CONTROL_FLOW:
                settings = {
                    name: _with_private_literals(setting)
                    for name, setting in settings.items()
                }
            inputs = _with_private_literals(operation.invars)
            operations.append(operation.replace(invars=inputs, params=settings))
        outputs = _with_private_literals(part.outvars)
        return part.replace(eqns=operations, outvars=outputs)
    if isinstance(part, ClosedJaxpr):
        return ClosedJaxpr(_with_private_literals(part.jaxpr), part.consts)
    return part


def constant(value: object) -> Array:
    """A long-lived value as an array of the current precision, sharing no memory."""
    return jnp.asarray(_private_copy(value))


def isolated(function: Callable[[], _Result]) -> _Result:
    """Call a user's function with private copies of the NumPy arrays it closes over."""
    jaxpr, constants, structure = traced_in_isolation(function)
    return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants))


def traced_in_isolation(
    function: Callable[..., object], *arguments: Array
) -> tuple[Jaxpr, list[object], PyTreeDef]:
    """A function's program, private copies of its constants, and its result's form."""
    # JAX caches traces by function, so a new function makes sure of a new trace.
    trace = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
    traced, shapes = trace(*arguments)
    copies = [_private_copy(value) for value in traced.consts]
    return _with_private_literals(traced.jaxpr), copies, jax.tree.structure(shapes)

"""The operations of an expression, with their derivatives.

Each has the name of its function in NumPy and `jax.numpy`, or in `scipy.special` and
`jax.scipy.special`. The names are part of the stored format.
"""

import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from bridgejax.backend.scalars import Scalar

#: From an operation's node and its arguments, to a derivative: a node or a number.
Rule = Callable[..., Any]


class Operation(NamedTuple):
    """A function of one or two scalars.

    Attributes:
        slopes: for each argument, the derivative in it.
        module: where NumPy or SciPy keeps the function.
    """

    slopes: tuple[Rule, ...]
    module: str = "numpy"


def _flat(*_: object) -> float:
    return 0.0


def _unary(slope: Rule, module: str = "numpy") -> Operation:
    return Operation((slope,), module)


def _special(slope: Rule) -> Operation:
    return _unary(slope, "scipy.special")


def normal_density(x: Any) -> Any:
    """That of the standard normal, as a node."""
    return (x * x * -0.5).apply("exp") / math.sqrt(2 * math.pi)


def _bell(_: object, x: Any) -> Any:
    return (-(x * x)).apply("exp") * (2 / math.sqrt(math.pi))


_STEP = Operation((_flat, _flat))
OPERATIONS = {
    "add": Operation((lambda y, a, b: 1.0, lambda y, a, b: 1.0)),
    "subtract": Operation((lambda y, a, b: 1.0, lambda y, a, b: -1.0)),
    "multiply": Operation((lambda y, a, b: b, lambda y, a, b: a)),
    "divide": Operation((lambda y, a, b: 1 / b, lambda y, a, b: -(y / b))),
    "power": Operation(
        (lambda y, a, b: b * a ** (b - 1), lambda y, a, b: y * a.apply("log"))
    ),
    # At a tie, Dynare takes the derivative of the second argument.
    "maximum": Operation(
        (
            lambda y, a, b: a.apply("greater", b),
            lambda y, a, b: a.apply("less_equal", b),
        )
    ),
    "minimum": Operation(
        (
            lambda y, a, b: a.apply("less", b),
            lambda y, a, b: a.apply("greater_equal", b),
        )
    ),
    "negative": _unary(lambda y, x: -1.0),
    "exp": _unary(lambda y, x: y),
    "log": _unary(lambda y, x: 1 / x),
    "log10": _unary(lambda y, x: 1 / math.log(10) / x),
    "sqrt": _unary(lambda y, x: 0.5 / y),
    "cbrt": _unary(lambda y, x: 1 / (y * y * 3)),
    "abs": _unary(lambda y, x: x.apply("sign")),
    "sin": _unary(lambda y, x: x.apply("cos")),
    "cos": _unary(lambda y, x: -x.apply("sin")),
    "tan": _unary(lambda y, x: y * y + 1),
    "asin": _unary(lambda y, x: (1 - x * x) ** -0.5),
    "acos": _unary(lambda y, x: -((1 - x * x) ** -0.5)),
    "atan": _unary(lambda y, x: 1 / (x * x + 1)),
    "sinh": _unary(lambda y, x: x.apply("cosh")),
    "cosh": _unary(lambda y, x: x.apply("sinh")),
    "tanh": _unary(lambda y, x: 1 - y * y),
    "asinh": _unary(lambda y, x: (x * x + 1) ** -0.5),
    "acosh": _unary(lambda y, x: (x * x - 1) ** -0.5),
    "atanh": _unary(lambda y, x: 1 / (1 - x * x)),
    "erf": _special(_bell),
    "erfc": _special(lambda y, x: -_bell(y, x)),
    "ndtr": _special(lambda y, x: normal_density(x)),
    "ndtri": _special(lambda y, x: 1 / normal_density(y)),
    **dict.fromkeys(("sign", "floor", "ceil", "trunc"), _unary(_flat)),
    **dict.fromkeys(("less", "less_equal", "greater", "greater_equal"), _STEP),
    **dict.fromkeys(("equal", "not_equal", "logical_and", "logical_or"), _STEP),
}


@functools.cache
def _function(operation: str, *, traced: bool) -> Callable[..., Scalar]:
    module = OPERATIONS[operation].module
    return getattr(importlib.import_module("jax." * traced + module), operation)


def compute(operation: str, arguments: Sequence[Scalar]) -> Scalar:
    """A JAX array if an argument is traced, and else a Python float."""
    first, last = arguments[0], arguments[-1]
    if not (isinstance(first, jax.core.Tracer) or isinstance(last, jax.core.Tracer)):
        return float(_function(operation, traced=False)(*map(float, arguments)))
    if operation == "power" and isinstance(last, float) and last in range(-64, 65):
        return first ** int(last)
    result = _function(operation, traced=True)(*arguments)
    return result.astype(float) if result.dtype == bool else result

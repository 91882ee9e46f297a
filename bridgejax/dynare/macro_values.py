"""The values of the macro language, and the operators and functions on them."""

import itertools
import math
import operator
import statistics
from collections.abc import Callable
from typing import Any, TypeAlias

from bridgejax.limits import MOST_MACRO_STEPS

#: A bool, a float, a string, a tuple, or a list, which is an array.
Value: TypeAlias = Any

_NORMAL = statistics.NormalDist()
_KINDS = {bool: "boolean", float: "real", str: "string", tuple: "tuple", list: "array"}


def as_text(value: Value) -> str:
    """What `@{value}` puts into the file."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.15g}"
    if isinstance(value, str):
        return value
    inner = ", ".join(map(as_text, value))
    return f"[{inner}]" if isinstance(value, list) else f"({inner})"


def size_of(value: Value) -> int:
    """The characters or entries in it, those of its entries included."""
    if isinstance(value, str):
        return len(value)
    return sum(map(size_of, value), 1) if isinstance(value, list | tuple) else 1


def from_python(value: object) -> Value:
    """One of the user's `defines`."""
    if isinstance(value, bool | str):
        return value
    if isinstance(value, list | tuple | range):
        entries = [from_python(entry) for entry in value]
        return tuple(entries) if isinstance(value, tuple) else entries
    return float(value)  # type: ignore[arg-type]


def is_true(value: Value) -> bool:
    """The meaning of a condition."""
    if not isinstance(value, bool | float):
        raise TypeError(
            f"a condition must be true, false or a number, not {value!r:.40}"
        )
    return bool(value)


def _check_size(count: float) -> None:
    if not count <= MOST_MACRO_STEPS:
        raise ValueError(f"an array may have at most {MOST_MACRO_STEPS:,} entries")


def numbers_between(*ends: Value) -> list[float]:
    """The range `first:last` or `first:step:last`."""
    first, *middle, last = ends
    step = middle[0] if middle else 1.0
    count = math.floor((last - first) / step + 1e-10) + 1
    _check_size(count)
    return [first + step * i for i in range(count)]


def _product(left: list[Value], right: list[Value]) -> list[Value]:
    """The Cartesian product, with tuples joined end to end."""
    _check_size(len(left) * len(right))
    return [
        _CASTS["tuple"](one) + _CASTS["tuple"](other)
        for one, other in itertools.product(left, right)
    ]


def _power(base: list[Value], exponent: float) -> list[Value]:
    _check_size(max(len(base), 2) ** exponent)
    result = base
    for _ in range(int(exponent) - 1):
        result = _product(result, base)
    return result


def _among(entries: list[Value], others: list[Value], wanted: bool) -> list[Value]:
    known = set(map(repr, others))
    return [entry for entry in entries if (repr(entry) in known) is wanted]


_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
}
#: By the types of the two operands, and then by the operator.
_OPERATORS: dict[tuple[type, type], dict[str, Any]] = {
    (float, float): _ARITHMETIC | _ORDERS,
    (str, str): {"+": operator.add} | _ORDERS,
    (list, float): {"^": _power},
    (list, list): {
        "+": operator.add,
        "*": _product,
        "-": lambda left, right: _among(left, right, False),
        "&": lambda left, right: _among(left, right, True),
        "|": lambda left, right: left + _among(right, left, False),
    },
}


def combine(symbol: str, left: Value, right: Value) -> Value:
    """A binary operator."""
    if symbol in ("==", "!="):
        return (left == right) is (symbol == "==")
    operators = _OPERATORS.get((type(left), type(right)), {})
    if symbol not in operators:
        kinds = f"{_KINDS[type(left)]} and {_KINDS[type(right)]}"
        raise TypeError(f"{symbol} is not defined for {kinds}")
    return operators[symbol](left, right)


def _single(value: Value) -> Value:
    if isinstance(value, list | tuple):
        (value,) = value
    return value


_CASTS: dict[str, Callable[[Value], Value]] = {
    "bool": lambda value: _single(value) not in (0.0, "false", "0"),
    "real": lambda value: float(_single(value)),
    "string": as_text,
    "tuple": lambda value: (
        tuple(value) if isinstance(value, list | tuple) else (value,)
    ),
    "array": lambda value: list(value) if isinstance(value, list | tuple) else [value],
}


def prefixed(symbol: str, value: Value) -> Value:
    """A sign, a negation or a cast."""
    if symbol == "!":
        return not is_true(value)
    if symbol in "+-":
        return combine(symbol, 0.0, value)
    return _CASTS[symbol.strip("()")](value)


def indexed(value: Value, indices: list[Value]) -> Value:
    """One entry, or several, counted from 1."""
    wanted = [i for index in indices for i in _CASTS["array"](index)]
    if not all(1 <= i <= len(value) and i == int(i) for i in wanted):
        raise ValueError(f"the index is not a whole number from 1 to {len(value)}")
    entries = [value[int(i) - 1] for i in wanted]
    if isinstance(value, str):
        return "".join(entries)
    return (
        entries[0] if isinstance(indices[0], float) and len(indices) == 1 else entries
    )


def _is(kind: type) -> Callable[[Value], bool]:
    return lambda value: isinstance(value, kind)


_FROM_MATH = "exp log log10 sin cos tan asin acos atan sqrt cbrt erf erfc gamma lgamma"
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: getattr(math, name) for name in _FROM_MATH.split()},
    **{f"is{name}": _is(kind) for kind, name in _KINDS.items()},
    "length": lambda value: float(len(value)),
    "isempty": lambda value: len(value) == 0,
    "sum": math.fsum,
    "min": lambda a, b: float(min(a, b)),
    "max": lambda a, b: float(max(a, b)),
    "mod": math.fmod,
    "ln": math.log,
    "abs": math.fabs,
    "sign": lambda x: float((x > 0) - (x < 0)),
    "floor": lambda x: float(math.floor(x)),
    "ceil": lambda x: float(math.ceil(x)),
    "trunc": lambda x: float(math.trunc(x)),
    "round": lambda x: math.copysign(math.floor(abs(x) + 0.5), x),
    "normpdf": _NORMAL.pdf,
    "normcdf": _NORMAL.cdf,
}

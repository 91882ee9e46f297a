"""The values of the macro language, and the evaluation of its expressions."""

import itertools
import math
import operator
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

from bridgejax.dynare.source import Span
from bridgejax.dynare.syntax import Syntax, is_token, number_of, offset_of, parse
from bridgejax.errors import BridgeError, unknown
from bridgejax.limits import MOST_MACRO_DEPTH, MOST_MACRO_STEPS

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


class _Function(NamedTuple):
    """A macro with parameters, and the text that defines it."""

    parameters: list[str]
    body: Syntax
    span: Span


def _is_rule(syntax: Syntax, rule: str) -> bool:
    return not is_token(syntax) and syntax.data == rule


class MacroEvaluator:
    """The macro variables and functions, and the work that has been spent on them.

    Attributes:
        variables: their values by name.
    """

    def __init__(self, variables: dict[str, Value]) -> None:
        self.variables = variables
        self._functions: dict[str, _Function] = {}
        self._steps = 0
        self._depth = 0

    def spend(self, steps: int, span: Span) -> None:
        """Count work against the limit."""
        self._steps += steps
        if self._steps > MOST_MACRO_STEPS:
            raise span.error(
                f"The macros take more than {MOST_MACRO_STEPS:,} steps to expand, "
                "which is the limit."
            )

    def is_defined(self, name: str) -> bool:
        """Whether it is a variable or a function."""
        return name in self.variables or name in self._functions

    def define(self, span: Span) -> None:
        """Carry out what follows `@#define`."""
        name, parameters, body = parse(span, "definition", "macros").children
        if body is None:
            self.variables[str(name)] = True
        elif parameters is None:
            self.variables[str(name)] = self._value(body, span)
        else:
            names = [str(token) for token in parameters.children]
            self._functions[str(name)] = _Function(names, body, span)

    def value(self, span: Span) -> Value:
        """That of an expression."""
        return self._value(parse(span, "expression", "macros"), span)

    def condition(self, span: Span) -> bool:
        """Whether an expression is true."""
        return self._holds(parse(span, "expression", "macros"), span)

    def loop(self, span: Span) -> Iterator[Value]:
        """Bind the variables of what follows `@#for` to each entry in turn."""
        return self._entries(span, *parse(span, "loop", "macros").children)

    def _holds(self, syntax: Syntax, span: Span) -> bool:
        try:
            return is_true(self._value(syntax, span))
        except TypeError as error:
            raise span.error(f"In this macro {error}.", offset_of(syntax)) from None

    def _entries(
        self, span: Span, pattern: Syntax, among: Syntax, when: Syntax
    ) -> Iterator[Value]:
        names = [pattern] if is_token(pattern) else pattern.children
        entries = self._value(among, span)
        if not isinstance(entries, list):
            raise span.error("A macro loop needs an array.", offset_of(among))
        for entry in entries:
            self.spend(1, span)
            parts = entry if len(names) > 1 else (entry,)
            if not isinstance(parts, tuple) or len(parts) != len(names):
                raise span.error(f"Each entry must be a tuple of {len(names)}.")
            self.variables.update(zip(map(str, names), parts, strict=True))
            if when is None or self._holds(when, span):
                yield entry

    def _value(self, syntax: Syntax, span: Span) -> Value:
        try:
            if is_token(syntax):
                value = self._leaf(syntax, span)
            else:
                value = self._branch(syntax.data, syntax.children, span)
            self.spend(1 + size_of(value) // 8, span)
        except BridgeError:
            raise
        except (TypeError, ValueError, ArithmeticError, RecursionError) as error:
            message = f"This macro cannot be evaluated: {error}."
            raise span.error(message, offset_of(syntax)) from None
        return value

    def _leaf(self, token: Syntax, span: Span) -> Value:
        if token.type == "NUMBER":
            return number_of(token)
        if token.type == "STRING":
            return token[1:-1]
        if token in ("true", "false"):
            return token == "true"
        if token not in self.variables:
            message = unknown("macro variable", str(token), self.variables)
            raise span.error(f"{message} Pass it in defines=.", token.start_pos)
        return self.variables[token]

    def _branch(self, rule: str, children: list[Syntax], span: Span) -> Value:
        def each(parts: list[Syntax]) -> list[Value]:
            return [self._value(part, span) for part in parts]

        match rule:
            case "expression":
                return any(self._holds(part, span) for part in children[::2])
            case "conjunction":
                return all(self._holds(part, span) for part in children[::2])
            case "array" if len(children) == 1 and _is_rule(children[0], "range"):
                return self._value(children[0], span)  # as before Dynare 4.6
            case "array":
                return each(children)
            case "tuple":
                return tuple(each(children))
            case "range":
                return numbers_between(*each(children))
            case "membership":
                entry, among = each(children)
                return entry in among
            case "power":
                return combine("^", *each(children))
            case "call":
                return self._call(children[0], children[1:], span)
            case "selection":
                return self._selection(span, *children)
            case "mapping":
                body, *loop = children
                return [self._value(body, span) for _ in self._entries(span, *loop)]
            case "signed":
                value = self._value(children[-1], span)
                for symbol in reversed(children[:-1]):
                    value = prefixed(str(symbol), value)
                return value
            case "indexed":
                value = self._value(children[0], span)
                for index in children[1:]:
                    value = indexed(value, each(index.children))
                return value
        value = self._value(children[0], span)
        for symbol, operand in zip(children[1::2], children[2::2], strict=True):
            value = combine(str(symbol), value, self._value(operand, span))
            self.spend(size_of(value) // 8, span)
        return value

    def _selection(self, span: Span, membership: Syntax, when: Syntax) -> list[Value]:
        """The array `[x in A when condition]`."""
        if not _is_rule(membership, "membership"):
            raise ValueError("`when` must follow a name, `in` and an array")
        pattern, among = membership.children
        return list(self._entries(span, pattern, among, when))

    def _call(self, name: Syntax, arguments: list[Syntax], span: Span) -> Value:
        if name == "defined":
            (argument,) = arguments
            return self.is_defined(str(argument))
        given = [self._value(argument, span) for argument in arguments]
        if name not in self._functions:
            if name not in FUNCTIONS:
                known = [*self._functions, *FUNCTIONS]
                message = unknown("macro function", str(name), known)
                raise span.error(message, name.start_pos)
            return FUNCTIONS[name](*given)

        function = self._functions[name]
        if len(given) != len(function.parameters):
            raise ValueError(f"{name} takes {len(function.parameters)} arguments")
        if self._depth >= MOST_MACRO_DEPTH:
            raise ValueError(f"calls may be nested at most {MOST_MACRO_DEPTH} deep")
        outer = self.variables
        self.variables = outer | dict(zip(function.parameters, given, strict=True))
        self._depth += 1
        try:
            return self._value(function.body, function.span)
        finally:
            self.variables = outer
            self._depth -= 1

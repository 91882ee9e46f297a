"""The values of the macro language, and the evaluation of its expressions.

They mean what they do in Dynare's preprocessor, and not in Python: true is not 1,
numbers overflow quietly, and a function sees only its own arguments and the globals.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterator
from types import UnionType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bridgejax.dynare.source import Place, Span
from bridgejax.dynare.syntax import Syntax, is_token, number_of, offset_of, parse
from bridgejax.errors import BridgeError, unknown, warn
from bridgejax.limits import MOST_MACRO_DEPTH, MOST_MACRO_STEPS

#: A bool, a float, a string, a tuple, or a list, which is an array.
Value: TypeAlias = Any

_KINDS = {bool: "boolean", float: "real", str: "string", tuple: "tuple", list: "array"}


class _BracketedRange(list):
    """The array `[1:3]`, whose one entry is a range. Before Dynare 4.6 it was flat."""


def _type(value: Value) -> type:
    return list if isinstance(value, list) else type(value)


def _key(value: Value) -> Hashable:
    """What equal values share. Those of two types never do, and NaN equals nothing."""
    if isinstance(value, list | tuple):
        return _type(value), tuple(map(_key, value))
    return (type(value), value) if value == value else object()


def _require(kinds: type | UnionType, *values: Value) -> None:
    for value in values:
        if not isinstance(value, kinds):
            raise TypeError(
                f"the {_KINDS[_type(value)]} {as_text(value):.40} is misplaced"
            )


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
    _require(float, *ends)
    if step == 0 or not (last - first) / step >= 0:
        return []
    _check_size((last - first) / step)
    numbers = []
    while (first <= last if step > 0 else first >= last) and first != first + step:
        numbers.append(first)
        first += step  # rounding accumulates, and so decides whether `last` is in
    return numbers


def _product(left: list[Value], right: list[Value]) -> list[Value]:
    """The Cartesian product, with tuples joined end to end."""
    _check_size(len(left) * len(right))
    if left and right:
        _require(float | str | tuple, *left, *right)
    return [
        _CASTS["tuple"](one) + _CASTS["tuple"](other)
        for one, other in itertools.product(left, right)
    ]


def _power(base: list[Value], exponent: float) -> list[Value]:
    if not exponent.is_integer():
        raise ValueError("the power of an array must be a whole number")
    _check_size(max(len(base), 2) ** exponent)
    result = base
    for _ in range(int(exponent) - 1):
        result = _product(result, base)
    return result


def _among(entries: list[Value], others: list[Value], wanted: bool) -> list[Value]:
    known = set(map(_key, others))
    return [entry for entry in entries if (_key(entry) in known) is wanted]


def _union(left: list[Value], right: list[Value]) -> list[Value]:
    """All of `left`, and then once each what only `right` has."""
    new = {_key(entry): entry for entry in reversed(_among(right, left, False))}
    return left + [new.pop(_key(entry)) for entry in right if _key(entry) in new]


def _of_reals(function: Callable[..., Any]) -> Callable[..., float]:
    """A function of numbers that gives infinity or NaN where Python would raise."""

    def quietly(*arguments: Value) -> float:
        _require(float, *arguments)
        with np.errstate(all="ignore"):
            return float(function(*map(np.float64, arguments)))

    return quietly


_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _of_reals(operator.truediv),
    "^": _of_reals(operator.pow),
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
        "&": lambda left, right: _among(right, left, True),
        "|": _union,
    },
}


def combine(symbol: str, left: Value, right: Value) -> Value:
    """A binary operator."""
    if symbol in ("==", "!="):
        return (_key(left) == _key(right)) is (symbol == "==")
    operators = _OPERATORS.get((_type(left), _type(right)), {})
    if symbol not in operators:
        kinds = f"{_KINDS[_type(left)]} and {_KINDS[_type(right)]}"
        raise TypeError(f"{symbol} is not defined for {kinds}")
    return operators[symbol](left, right)


def _single(value: Value) -> Value:
    while isinstance(value, list | tuple):
        (value,) = value
    return value


def _as_boolean(value: Value) -> bool:
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    return float(value) != 0


_CASTS: dict[str, Callable[[Value], Value]] = {
    "bool": lambda value: _as_boolean(_single(value)),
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
        _require(float, value)
        return -value if symbol == "-" else value
    return _CASTS[symbol.strip("() \t").lower()](value)


def indexed(value: Value, indices: list[Value]) -> Value:
    """One entry, or several, counted from 1."""
    wanted = [i for index in indices for i in _CASTS["array"](index)]
    _require(float, *wanted)
    if not all(1 <= i <= len(value) and i == int(i) for i in wanted):
        raise ValueError(f"the index is not a whole number from 1 to {len(value)}")
    entries = [value[int(i) - 1] for i in wanted]
    if isinstance(value, str):
        return "".join(entries)
    return entries[0] if len(entries) == 1 else entries


def _is(kind: type) -> Callable[[Value], bool]:
    return lambda value: isinstance(value, kind)


def _sum(numbers: Value) -> float:
    _require(list, numbers)
    _require(float, *numbers)
    return functools.reduce(operator.add, numbers, 0.0)  # uncompensated, as in Dynare


def _special(name: str, x: float) -> float:
    from scipy import special  # here, because it slows the import of the package

    return getattr(special, name)(x)


def _normal_density(x: float, mean: float = 0.0, sd: float = 1.0) -> float:
    return 1 / (sd * math.sqrt(2 * math.pi) * np.exp(((x - mean) / sd) ** 2 / 2))


def _normal_probability(x: float, mean: float = 0.0, sd: float = 1.0) -> float:
    return (1 + math.erf((x - mean) / sd / math.sqrt(2))) / 2


_FROM_NUMPY = "exp log log10 sin cos tan asin acos atan sqrt cbrt abs floor ceil trunc"
_OF_REALS: dict[str, Callable[..., float]] = {
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    "ln": np.log,
    "erf": math.erf,
    "erfc": math.erfc,
    "gamma": functools.partial(_special, "gamma"),
    "lgamma": functools.partial(_special, "gammaln"),
    "min": min,
    "max": max,
    "mod": np.fmod,
    "sign": lambda x: int(x > 0) - int(x < 0),
    "round": lambda x: np.copysign(np.floor(abs(x)) + (abs(x) % 1 >= 0.5), x),
    "normpdf": _normal_density,
    "normcdf": _normal_probability,
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _of_reals(function) for name, function in _OF_REALS.items()},
    **{f"is{name}": _is(kind) for kind, name in _KINDS.items()},
    "length": lambda value: float(len(value)),
    "isempty": lambda value: len(value) == 0,
    "sum": _sum,
}
_CONSTANTS = {"true": True, "false": False, "inf": math.inf, "nan": math.nan}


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
        variables: the global ones, by name.
        no_value: what a name gets that is defined without a value.
        bare: the place of the first such definition.
    """

    def __init__(self, no_value: Value) -> None:
        self.variables: dict[str, Value] = {}
        self.no_value = no_value
        self.bare: Place | None = None
        self._locals = self.variables  # inside a function, its arguments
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

    def _is_defined(self, name: str) -> bool:
        return any(name in x for x in (self._locals, self.variables, self._functions))

    def define(self, span: Span) -> None:
        """Carry out what follows `@#define`."""
        name, parameters, body = parse(span, "definition", "macros").children
        if body is None:
            self.variables[str(name)] = self.no_value
            self.bare = self.bare or span.place()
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
        pattern, among, when = parse(span, "loop", "macros").children
        for entry in list(self._entries(span, pattern, among, when)):
            self._bind(span, pattern, entry)
            yield entry

    def _holds(self, syntax: Syntax, span: Span) -> bool:
        try:
            return is_true(self._value(syntax, span))
        except TypeError as error:
            raise span.error(f"In this macro {error}.", offset_of(syntax)) from None

    def _entries(
        self, span: Span, pattern: Syntax, among: Syntax, when: Syntax
    ) -> Iterator[Value]:
        entries = self._value(among, span)
        if not isinstance(entries, list):
            raise span.error("A macro loop needs an array.", offset_of(among))
        if isinstance(entries, _BracketedRange):
            warn(
                f"{span.place()}: A loop over [a:b] runs over the range, as before "
                "Dynare 4.6. Later versions take it as one entry. Drop the brackets."
            )
            (entries,) = entries
        for entry in entries:
            self.spend(1, span)
            self._bind(span, pattern, entry)
            if when is None or self._holds(when, span):
                yield entry

    def _bind(self, span: Span, pattern: Syntax, entry: Value) -> None:
        names = [pattern] if is_token(pattern) else pattern.children
        parts = entry if len(names) > 1 else (entry,)
        if not isinstance(parts, tuple) or len(parts) != len(names):
            raise span.error(f"Each entry must be a tuple of {len(names)}.")
        self._locals.update(zip(map(str, names), parts, strict=True))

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
            if "d" in token.lower():
                warn(f"{span.place()}: Dynare's macros drop the exponent of {token}.")
            return number_of(token)
        if token.type == "STRING":
            return token[1:-1]
        if token.lower() in _CONSTANTS:
            return _CONSTANTS[token.lower()]
        if token in self._locals:
            return self._locals[token]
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
                return _BracketedRange(each(children))
            case "array":
                return each(children)
            case "tuple":
                return tuple(each(children))
            case "range":
                return numbers_between(*each(children))
            case "membership":
                entry, among = each(children)
                _require(list | tuple, among)
                return _key(entry) in map(_key, among)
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
        word = name.lower()
        if word == "defined":
            (argument,) = arguments
            return self._is_defined(str(argument))
        if name not in self._functions:
            if word not in FUNCTIONS:
                known = [*self._functions, *FUNCTIONS]
                message = unknown("macro function", str(name), known)
                raise span.error(message, name.start_pos)
            if word == "asin":
                warn(f"{span.place()}: Dynare's macros compute atan in place of asin.")
            return FUNCTIONS[word](*(self._value(x, span) for x in arguments))

        function = self._functions[name]
        if len(arguments) != len(function.parameters):
            raise ValueError(f"{name} takes {len(function.parameters)} arguments")
        if self._depth >= MOST_MACRO_DEPTH:
            raise ValueError(f"calls may be nested at most {MOST_MACRO_DEPTH} deep")
        given: dict[str, Value] = {}
        for parameter, argument in zip(function.parameters, arguments, strict=True):
            given[parameter] = self._argument(argument, span, given)
        return self._with_locals(given, function.body, function.span)

    def _argument(self, syntax: Syntax, span: Span, earlier: dict[str, Value]) -> Value:
        """Dynare reads an argument with the earlier arguments, and then the globals.

        The caller's own arguments are used only where Dynare would stop at a name.
        """
        meant = self.variables | self._locals
        read = self._locals | self.variables | earlier
        names = [syntax] if is_token(syntax) else syntax.scan_values(is_token)
        for name in dict.fromkeys(names):
            if name in meant and _key(meant[name]) != _key(read[name]):
                warn(
                    f"{span.place()}: As in Dynare, {name} is "
                    f"{as_text(read[name]):.40} in this argument, and not "
                    f"{as_text(meant[name]):.40}. Give the function's parameter a "
                    "name of its own."
                )
        return self._with_locals(read, syntax, span)

    def _with_locals(self, names: dict[str, Value], body: Syntax, span: Span) -> Value:
        outer = self._locals
        self._locals = names
        self._depth += 1
        try:
            return self._value(body, span)
        finally:
            self._locals = outer
            self._depth -= 1

"""Evaluate the expressions of the macro language."""

from collections.abc import Iterator
from typing import NamedTuple

from bridgejax.dynare import macro_values as values
from bridgejax.dynare.macro_values import Value, is_true
from bridgejax.dynare.source import Span
from bridgejax.dynare.syntax import (
    Syntax,
    is_token,
    number_of,
    offset_of,
    parse,
)
from bridgejax.errors import BridgeError, unknown
from bridgejax.limits import MOST_MACRO_DEPTH, MOST_MACRO_STEPS


class _Function(NamedTuple):
    """A macro with parameters, and the text that defines it."""

    parameters: list[str]
    body: Syntax
    span: Span


def _is_rule(syntax: Syntax, rule: str) -> bool:
    return not is_token(syntax) and syntax.data == rule


class Evaluator:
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
            self.spend(1 + values.size_of(value) // 8, span)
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
                return values.numbers_between(*each(children))
            case "membership":
                entry, among = each(children)
                return entry in among
            case "power":
                return values.combine("^", *each(children))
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
                    value = values.prefixed(str(symbol), value)
                return value
            case "indexed":
                value = self._value(children[0], span)
                for index in children[1:]:
                    value = values.indexed(value, each(index.children))
                return value
        value = self._value(children[0], span)
        for symbol, operand in zip(children[1::2], children[2::2], strict=True):
            value = values.combine(str(symbol), value, self._value(operand, span))
            self.spend(values.size_of(value) // 8, span)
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
            if name not in values.FUNCTIONS:
                known = [*self._functions, *values.FUNCTIONS]
                message = unknown("macro function", str(name), known)
                raise span.error(message, name.start_pos)
            return values.FUNCTIONS[name](*given)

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

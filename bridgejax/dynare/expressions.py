"""Turn the tree of an expression into a node, with the names that its context has."""

import abc
import inspect
import math
from collections.abc import Callable

from bridgejax.dynare.graph import Graph, Node, normal_density
from bridgejax.dynare.source import Span
from bridgejax.dynare.syntax import Syntax, is_token, number_of, offset_of, parse

_INFIX = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
    "~=": "not_equal",
    "&": "logical_and",
    "&&": "logical_and",
    "|": "logical_or",
    "||": "logical_or",
}
_CONSTANTS = {"inf": math.inf, "nan": math.nan}


def _unary(operation: str) -> Callable[[Node], Node]:
    return lambda x: x.apply(operation)


_SAME_NAME = """exp log log10 sqrt cbrt abs sign sin cos tan asin acos atan sinh cosh
    tanh asinh acosh atanh erf erfc floor ceil"""
#: The built-in functions: Dynare's, and some scalar ones of MATLAB's.
FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{name: _unary(name) for name in _SAME_NAME.split()},
    "ln": _unary("log"),
    "fix": _unary("trunc"),
    "log2": lambda x: x.apply("log") / math.log(2),
    "round": lambda x: x.apply("sign") * (x.apply("abs") + 0.5).apply("floor"),
    "mod": lambda a, b: a - b * (a / b).apply("floor"),
    "power": lambda a, b: a**b,
    "max": lambda a, b: a.apply("maximum", b),
    "min": lambda a, b: a.apply("minimum", b),
    "normcdf": lambda x, mean=0.0, sd=1.0: ((x - mean) / sd).apply("ndtr"),
    "normpdf": lambda x, mean=0.0, sd=1.0: normal_density((x - mean) / sd) / sd,
    "logncdf": lambda x, mean=0.0, sd=1.0: ((x.apply("log") - mean) / sd).apply("ndtr"),
    "norminv": lambda p, mean=0.0, sd=1.0: p.apply("ndtri") * sd + mean,
}


class Translator(abc.ABC):
    """Reads expressions into a graph, in a context that a subclass describes."""

    span: Span
    in_matlab = False

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    @abc.abstractmethod
    def name(self, token: Syntax) -> Node | None:
        """What a name stands for, if the context knows it."""

    @abc.abstractmethod
    def unknown(self, token: Syntax, *, is_called: bool) -> Exception:
        """What to raise for a name that is neither known nor built in."""

    def call(
        self, token: Syntax, arguments: list[Node], operand: Syntax
    ) -> Node | None:
        """`name(arguments)` or `name(arguments)(operand)`, if the context knows it."""
        return None

    def read(self, span: Span, syntax: Syntax | None = None) -> Node:
        """The node of a tree that was parsed from `span`; by default of all of it."""
        self.span = span
        return self.node(parse(span, "expression") if syntax is None else syntax)

    def node(self, syntax: Syntax) -> Node:
        """The node of a part of the text that is being read."""
        if is_token(syntax):
            return self._leaf(syntax)
        children = syntax.children
        if syntax.data == "call":
            return self._call(*children)
        if syntax.data == "signed":
            return self.with_signs(children[:-1], self.node(children[-1]))
        if syntax.data == "power":
            return self.power(self.node(children[0]), children[1:])
        result = self.node(children[0])
        for symbol, operand in zip(children[1::2], children[2::2], strict=True):
            result = result.apply(_INFIX[symbol.lstrip(".")], self.node(operand))
        return result

    def with_signs(self, signs: list[str], node: Node) -> Node:
        """A node under some prefix operators."""
        for sign in reversed(signs):
            if sign != "+":
                node = -node if sign == "-" else node.apply("equal", 0.0)
        return node

    def power(self, base: Node, exponents: list[Syntax]) -> Node:
        """MATLAB goes from the left. In Dynare 2^-1^2 is 2^-(1^2); 2^3^2 is a fault."""
        if self.in_matlab:
            for exponent in exponents:
                *signs, atom = exponent.children
                base = base ** self.with_signs(signs, self.node(atom))
            return base
        result = None
        for exponent in reversed(exponents):
            *signs, atom = exponent.children
            if result is not None and not signs:
                message = "Two powers in a row need brackets."
                raise self.span.error(message, offset_of(exponent))
            inner = self.node(atom) if result is None else self.node(atom) ** result
            result = self.with_signs(signs, inner)
        assert result is not None
        return base**result

    def _leaf(self, token: Syntax) -> Node:
        if token.type == "NUMBER":
            return self.graph.leaf(number_of(token))
        known = self.name(token)
        if known is not None:
            return known
        if token.lower() in _CONSTANTS:
            return self.graph.leaf(_CONSTANTS[token.lower()])
        raise self.unknown(token, is_called=False)

    def _call(self, token: Syntax, listed: Syntax, operand: Syntax) -> Node:
        arguments = [self.node(argument) for argument in listed.children]
        known = self.call(token, arguments, operand)
        if known is not None:
            return known
        function = FUNCTIONS.get(token.lower())
        if function is None or operand is not None:
            raise self.unknown(token, is_called=True)
        try:
            inspect.signature(function).bind(*arguments)
        except TypeError:
            message = f"{token} does not take {len(arguments)} arguments."
            raise self.span.error(message, token.start_pos) from None
        return function(*arguments)

"""Expressions as a graph in which equal parts are one node.

Every node is made after its arguments. So evaluation, substitution and differentiation
are plain loops, however deep an expression is, and a local that many equations use is
computed once.
"""

import functools
import importlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bridgejax.backend.scalars import Scalar
from bridgejax.errors import ModelError
from bridgejax.families.dsge.equations import Term
from bridgejax.limits import MOST_OPERATIONS

#: From an operation's node and its arguments, to a derivative: a node or a number.
Rule = Callable[..., Any]


class Operation(NamedTuple):
    """The derivative in each argument, and the module that has the function."""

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
#: Each has the name of its function in NumPy and `jax.numpy`, or in `scipy.special` and
#: `jax.scipy.special`. The names are part of the stored format.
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


#: What a node without arguments stands for: a number, a parameter's name, or a term.
Leaf = float | str | Term


class Node:
    """An expression. Arithmetic on nodes and numbers gives nodes.

    Attributes:
        graph: the one that holds it.
        place: its number there.
        operation: a key of `OPERATIONS`, or None for a leaf.
        arguments: those of the operation.
        leaf: what a leaf stands for.
    """

    __slots__ = ("arguments", "graph", "leaf", "operation", "place")

    def __init__(
        self,
        graph: "Graph",
        operation: str | None,
        arguments: tuple["Node", ...],
        leaf: Leaf | None,
    ) -> None:
        self.graph = graph
        self.place = len(graph)
        self.operation = operation
        self.arguments = arguments
        self.leaf = leaf

    def apply(self, operation: str, *others: "Node | float") -> "Node":
        """An operation whose first argument is this."""
        return self.graph.apply(operation, self, *others)

    def __add__(self, other: "Node | float") -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: "Node | float") -> "Node":
        return self.apply("subtract", other)

    def __rsub__(self, other: float) -> "Node":
        return self.graph.apply("subtract", other, self)

    def __mul__(self, other: "Node | float") -> "Node":
        return self.apply("multiply", other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return self.apply("divide", other)

    def __rtruediv__(self, other: float) -> "Node":
        return self.graph.apply("divide", other, self)

    def __pow__(self, other: "Node | float") -> "Node":
        return self.apply("power", other)

    def __neg__(self) -> "Node":
        return self.apply("negative")


class Graph:
    """The nodes that have been made so far."""

    def __init__(self) -> None:
        self._nodes: dict[object, Node] = {}

    def __len__(self) -> int:
        return len(self._nodes)

    def leaf(self, leaf: Leaf) -> Node:
        """The node of a number, a parameter or a term."""
        if isinstance(leaf, str):
            leaf = str(leaf)  # and not a token of the parser's
        elif not isinstance(leaf, Term):
            leaf = float(leaf) + 0.0  # there is one zero
        key = repr(leaf)
        return self._nodes.get(key) or self._add(key, Node(self, None, (), leaf))

    def apply(self, operation: str, *given: Node | float) -> Node:
        """The node of an operation, after the simplifications that Dynare makes too."""
        arguments = tuple(x if isinstance(x, Node) else self.leaf(x) for x in given)
        key = (operation, *arguments)
        if key in self._nodes:
            return self._nodes[key]
        numbers = [argument.leaf for argument in arguments]
        if all(isinstance(number, float) for number in numbers):
            with np.errstate(all="ignore"):
                return self.leaf(compute(operation, numbers))
        simpler = self._simplified(operation, arguments)
        return simpler or self._add(key, Node(self, operation, arguments, None))

    def _add(self, key: object, node: Node) -> Node:
        if len(self) >= MOST_OPERATIONS:
            raise ModelError(
                f"The model has more than {MOST_OPERATIONS:,} operations, which is the "
                "limit."
            )
        self._nodes[key] = node
        return node

    def _simplified(self, operation: str, arguments: tuple[Node, ...]) -> Node | None:
        left, right = arguments[0], arguments[-1]
        match operation, left.leaf, right.leaf:
            case ("add", 0.0, _) | ("multiply", 1.0, _) | ("multiply", _, 0.0):
                return right
            case ("add" | "subtract", _, 0.0) | ("multiply" | "divide", 0.0, _):
                return left
            case "multiply" | "divide" | "power", _, 1.0:
                return left
            case ("subtract", 0.0, _) | ("multiply", -1.0, _):
                return -right
            case "multiply", _, -1.0:
                return -left
            case "power", _, 0.0:
                return self.leaf(1.0)
            case "subtract", _, _ if left is right:
                return self.leaf(0.0)
            case "negative", _, _ if left.operation == "negative":
                return left.arguments[0]
        return None


def in_order(roots: Iterable[Node]) -> list[Node]:
    """All the nodes that some expressions need, each after its arguments."""
    found = set(roots)
    pending = list(found)
    while pending:
        for argument in pending.pop().arguments:
            if argument not in found:
                found.add(argument)
                pending.append(argument)
    return sorted(found, key=lambda node: node.place)


def terms_in(roots: Iterable[Node]) -> list[Term]:
    """The variables and shocks that some expressions read."""
    return [node.leaf for node in in_order(roots) if isinstance(node.leaf, Term)]


def parameters_in(roots: Iterable[Node]) -> list[str]:
    """The parameters that some expressions read."""
    return [node.leaf for node in in_order(roots) if isinstance(node.leaf, str)]


def substituted(
    roots: Sequence[Node],
    change: Callable[[Term], Node],
    parameters: Mapping[str, Node] | None = None,
) -> list[Node]:
    """Expressions with each term replaced, and perhaps some parameters."""
    new: dict[Node, Node] = {}
    for node in in_order(roots):
        if node.operation is not None:
            arguments = (new[argument] for argument in node.arguments)
            new[node] = node.graph.apply(node.operation, *arguments)
        elif parameters and isinstance(node.leaf, str):
            new[node] = parameters.get(node.leaf, node)
        else:
            new[node] = change(node.leaf) if isinstance(node.leaf, Term) else node
    return [new[root] for root in roots]


def shifted(root: Node, periods: int) -> Node:
    """An expression so many periods later."""
    return substituted([root], lambda term: root.graph.leaf(term.shifted(periods)))[0]


def gradients(roots: Sequence[Node]) -> list[dict[Term, Node]]:
    """For each expression, its derivatives in the terms, other than those of zero."""
    results = []
    for root in roots:
        # The chain rule, from the root down to the leaves.
        order = in_order([root])
        varying: set[Node] = set()
        for node in order:
            if isinstance(node.leaf, Term) or not varying.isdisjoint(node.arguments):
                varying.add(node)
        zero = root.graph.leaf(0.0)
        slopes = dict.fromkeys(order, zero) | {root: root.graph.leaf(1.0)}
        for node in reversed(order):
            for place, argument in enumerate(node.arguments):
                if argument in varying:
                    rule = OPERATIONS[str(node.operation)].slopes[place]
                    slopes[argument] += slopes[node] * rule(node, *node.arguments)
        results.append(
            {
                node.leaf: slopes[node]
                for node in order
                if isinstance(node.leaf, Term) and slopes[node] is not zero
            }
        )
    return results


class Evaluator:
    """Computes expressions: in JAX where they depend on a tracer, else in NumPy."""

    def __init__(self, roots: Iterable[Node]) -> None:
        self._roots = list(roots)
        self._order = in_order(self._roots)

    def __call__(
        self, params: Mapping[str, Scalar], point: Mapping[Term, Scalar]
    ) -> list[Scalar]:
        """The value of each, given those of the parameters and of the terms."""
        values: dict[Node, Scalar] = {}
        with np.errstate(all="ignore"):
            for node in self._order:
                if node.operation is not None:
                    arguments = [values[argument] for argument in node.arguments]
                    values[node] = compute(node.operation, arguments)
                elif isinstance(node.leaf, Term):
                    values[node] = point[node.leaf]
                elif isinstance(node.leaf, str):
                    values[node] = params[node.leaf]
                else:
                    values[node] = node.leaf
        return [values[root] for root in self._roots]


def on_paths(
    order: Sequence[Node], params: Mapping[str, Scalar], point: Mapping[Term, Any]
) -> dict[Node, Any]:
    """The values of some nodes `in_order`, where each term is a NumPy array."""
    values: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in order:
            if node.operation is not None:
                function = _function(node.operation, traced=False)
                result = function(*[values[argument] for argument in node.arguments])
                values[node] = result.astype(float, copy=False)
            elif isinstance(node.leaf, Term):
                values[node] = point[node.leaf]
            else:
                values[node] = params.get(node.leaf, node.leaf)  # type: ignore[arg-type]
    return values


def to_rows(roots: Iterable[Node]) -> tuple[list[list[Any]], dict[Node, int]]:
    """Expressions as plain data, and the row of each node. This is a stored format."""
    row_of = {node: row for row, node in enumerate(in_order(roots))}
    rows: list[list[Any]] = []
    for node in row_of:
        if node.operation is not None:
            rows.append([node.operation, *(row_of[x] for x in node.arguments)])
        elif isinstance(node.leaf, Term):
            kind = "shock" if node.leaf.is_shock else "variable"
            rows.append([kind, node.leaf.name, node.leaf.date])
        else:
            kind = "parameter" if isinstance(node.leaf, str) else "number"
            rows.append([kind, node.leaf])
    return rows, row_of


def from_rows(rows: Iterable[Sequence[Any]]) -> list[Node]:
    """Undo `to_rows`."""
    graph = Graph()
    nodes: list[Node] = []
    for kind, *rest in rows:
        if kind in ("variable", "shock"):
            nodes.append(graph.leaf(Term(rest[0], rest[1], is_shock=kind == "shock")))
        elif kind in ("parameter", "number"):
            nodes.append(graph.leaf(rest[0]))
        elif len(rest) == len(OPERATIONS[kind].slopes):
            nodes.append(graph.apply(kind, *(nodes[row] for row in rest)))
        else:
            raise ValueError(f"its operation {kind} has {len(rest)} arguments")
    return nodes

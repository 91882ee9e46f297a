"""The blocks that are evaluated at each draw: the steady state, and observed trends."""

from collections.abc import Iterable
from typing import NamedTuple

from bridgejax.dynare.declarations import Declarations, Kind
from bridgejax.dynare.expressions import Translator
from bridgejax.dynare.graph import Graph, Node, terms_in
from bridgejax.dynare.source import Span
from bridgejax.dynare.syntax import Syntax, is_token, parse
from bridgejax.errors import ModelError
from bridgejax.families.dsge.equations import Term

PASS_A_FUNCTION = (
    "Write the steady state as a JAX function, and pass it as steady_state=."
)


class SteadyStateModel(NamedTuple):
    """What `steady_state_model` assigns, in terms of the parameters before it runs.

    A term in these expressions stands for its value in `initval`.
    """

    levels: dict[str, Node]
    parameters: dict[str, Node]


class _FormulaTranslator(Translator):
    """Names are what has been assigned so far, and else what is declared."""

    def __init__(self, graph: Graph, declared: Declarations) -> None:
        super().__init__(graph)
        self._declared = declared
        self.assigned: dict[str, Node] = {}

    def name(self, token: Syntax) -> Node | None:
        kind = self._declared.kinds.get(token)
        if token in self.assigned or kind is None:
            return self.assigned.get(token)
        return self.graph.leaf(token if kind is Kind.PARAMETER else Term(str(token)))

    def unknown(self, token: Syntax, *, is_called: bool) -> ModelError:
        message = f"{str(token)!r} has no value here."
        if is_called:
            message = (
                f"The MATLAB function {str(token)!r} cannot be run. {PASS_A_FUNCTION}"
            )
        return self.span.error(message, token.start_pos)


def read_steady_state_model(
    entries: Iterable[Span], declared: Declarations, graph: Graph
) -> SteadyStateModel:
    """The assignments of the block, with its own temporary names put in."""
    translator = _FormulaTranslator(graph, declared)
    for span in entries:
        if span.text.lstrip().startswith("["):
            raise span.error(f"A MATLAB function cannot be run. {PASS_A_FUNCTION}")
        name, date, value = parse(span, "assignment").children
        if date is not None:
            raise span.error("A steady state has no lead or lag.")
        translator.assigned[str(name)] = translator.read(span, value)

    def of_kind(kind: Kind) -> dict[str, Node]:
        assigned = translator.assigned
        return {
            name: assigned[name] for name in declared.names(kind) if name in assigned
        }

    return SteadyStateModel(of_kind(Kind.VARIABLE), of_kind(Kind.PARAMETER))


def read_observation_trends(
    entries: Iterable[Span], declared: Declarations, graph: Graph
) -> dict[str, Node]:
    """The slope of each observable that has one, from entries such as `y (gamma)`."""
    translator = _FormulaTranslator(graph, declared)
    slopes = {}
    for span in entries:
        tree = parse(span, "expression")
        if is_token(tree) or tree.data != "call" or len(tree.children[1].children) != 1:
            raise span.error("A trend is a variable with its slope in brackets.")
        name, arguments, _ = tree.children
        if name not in declared.observed:
            raise span.error(f"{str(name)!r} has a trend, but is not in varobs.")
        slopes[str(name)] = translator.read(span, arguments.children[0])
        if terms_in([slopes[name]]):
            raise span.error("The slope of a trend may hold only parameters.")
    return slopes

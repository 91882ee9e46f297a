"""The statements of optimal policy: a planner's, and those of `osr`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from bridgejax.dynare.declarations import Declarations, Kind
from bridgejax.dynare.expressions import Translator
from bridgejax.dynare.graph import Graph, Node
from bridgejax.dynare.source import Span
from bridgejax.dynare.syntax import Statement, Syntax, parse, parse_command
from bridgejax.dynare.workspace import Workspace
from bridgejax.errors import ModelError, unknown
from bridgejax.families.dsge.equations import Term

#: The parameter that `planner_discount` sets, as Dynare names it.
DISCOUNT = "optimal_policy_discount_factor"
#: The commands that hand the model to a planner, and whether that one can commit.
PLANNING = {"ramsey_model": True, "ramsey_policy": True, "discretionary_policy": False}
#: The commands that end in a `stoch_simul`, by default at the first order.
SIMULATING = ("ramsey_policy", "discretionary_policy", "osr")

_WEIGHTED = re.compile(r"\s*([A-Za-z_]\w*)(?:\s*,\s*([A-Za-z_]\w*))?")


class FilePlanner(NamedTuple):
    """A file's planner, wherever its statements stand.

    Attributes:
        command: the first that asks for it.
        objective: one period's. Its sign does not matter.
        instruments: those that the file names, if any.
    """

    command: Statement
    objective: Node
    instruments: list[str]


class _ObjectiveTranslator(Translator):
    """Names are parameters and current variables.

    As in Dynare, a predetermined variable here is its value at the end of the period.
    """

    def __init__(self, graph: Graph, declared: Declarations) -> None:
        super().__init__(graph)
        self._declared = declared

    def name(self, token: Syntax) -> Node | None:
        kind = self._declared.kinds.get(token)
        if kind is Kind.VARIABLE:
            return self.graph.leaf(Term(str(token)))
        return self.graph.leaf(token) if kind is Kind.PARAMETER else None

    def unknown(self, token: Syntax, *, is_called: bool) -> ModelError:
        names = self._declared.names(Kind.VARIABLE, Kind.PARAMETER)
        message = unknown("name", str(token), names)
        if is_called or token in self._declared.kinds:
            message = (
                "planner_objective holds only parameters and current variables. Define "
                f"a variable in the model for this use of {str(token)!r}."
            )
        return self.span.error(message, token.start_pos)


def read_planner(
    statements: Sequence[Statement], declared: Declarations, graph: Graph
) -> FilePlanner | None:
    """That of a file, if it has one. This declares its discount factor."""
    commands = [found for found in statements if found.keyword in PLANNING]
    if not commands:
        return None
    first = commands[0]
    options = [parse_command(found.head).options for found in commands]
    named = [_names(x["instruments"], declared) for x in options if "instruments" in x]
    for found in commands:
        if PLANNING[found.keyword] != PLANNING[first.keyword]:
            raise found.head.error(f"A file cannot have this after {first.keyword}.")
    objectives = [x.head for x in statements if x.keyword == "planner_objective"]
    if len(objectives) != 1:
        raise first.head.error(
            f"{first.keyword} needs one planner_objective, not {len(objectives)}."
        )
    declared.declare(DISCOUNT, Kind.PARAMETER, first.head.place())
    expression = objectives[0].part(len("planner_objective"))
    objective = _ObjectiveTranslator(graph, declared).read(expression)
    return FilePlanner(first, objective, named[0] if named else [])


def _names(option: Span, declared: Declarations) -> list[str]:
    names = re.findall(r"\w+", option.text)
    for name in names:
        if declared.kinds.get(name) is not Kind.VARIABLE:
            raise option.error(unknown("variable", name, declared.names(Kind.VARIABLE)))
    return list(dict.fromkeys(names))


class PolicySettings:
    """What the statements of optimal policy have set so far.

    Attributes:
        coefficients, weights, bounds: those of `osr`, as `optimal_rule` takes them.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self.coefficients: list[str] = []
        self.weights: dict[str | tuple[str, str], float] = {}
        self.bounds: dict[str, tuple[float, float]] = {}

    def follow(self, statement: Statement) -> bool:
        """Take what a statement sets, and say whether that is all that it does."""
        workspace = self._workspace
        keyword, head, entries = statement
        if keyword in PLANNING:
            self._set_discount(statement)
        if keyword in SIMULATING and "order" not in parse_command(head).options:
            workspace.set_option("order", head, 1.0)
        if keyword == "osr_params":
            self.coefficients = [
                workspace.declared.require(item.name, head, Kind.PARAMETER)
                for item in parse_command(head).items
            ]
        elif keyword == "optim_weights":
            self.weights = dict(map(self._weight, entries))
        elif keyword == "osr_params_bounds":
            self.bounds = dict(map(self._bounds, entries))
        else:
            return keyword == "ramsey_model"
        return True

    def _set_discount(self, statement: Statement) -> None:
        """It is one by default, and each `discretionary_policy` sets it anew."""
        workspace = self._workspace
        keyword, head, _ = statement
        option = parse_command(head).options.get("planner_discount")
        if option is not None:
            workspace.set_parameter(DISCOUNT, workspace.evaluate(option), head.place())
        elif keyword == "discretionary_policy" or DISCOUNT not in workspace.parameters:
            workspace.set_parameter(DISCOUNT, 1.0, head.place())

    def _weight(self, entry: Span) -> tuple[tuple[str, str], float]:
        found = _WEIGHTED.match(entry.text)
        if found is None or not entry.text[found.end() :].strip():
            raise entry.error("A weight follows one variable, or two with a comma.")
        names = _names(entry.part(0, found.end()), self._workspace.declared)
        return (names[0], names[-1]), self._workspace.number(entry.part(found.end()))

    def _bounds(self, entry: Span) -> tuple[str, tuple[float, float]]:
        workspace = self._workspace
        tree = parse(entry, "estimate")
        subject, *ends = tree.children
        if subject.data != "subject" or len(ends) != 2 or None in ends:
            raise entry.error("A parameter is followed by its lower and upper bound.")
        name = workspace.declared.require(subject.children[0], entry, Kind.PARAMETER)
        lower, upper = (workspace.number(entry, end) for end in ends)
        return name, (lower, upper)

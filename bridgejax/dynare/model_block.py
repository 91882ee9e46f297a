"""The blocks that are evaluated at each draw: the model, its steady state and trends.

Equations are dated and detrended as Dynare does it.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from bridgejax.dynare.declarations import Declarations, Kind, TrendFactor
from bridgejax.dynare.expressions import FUNCTIONS, Translator
from bridgejax.dynare.graph import Graph, Node, shifted, substituted, terms_in
from bridgejax.dynare.source import Place, Span
from bridgejax.dynare.syntax import Syntax, is_token, options_of, parse
from bridgejax.errors import ModelError, unknown
from bridgejax.families.dsge.equations import Term
from bridgejax.families.dsge.equilibrium import Bound
from bridgejax.limits import MOST_PERIODS_APART

#: The label of an equation that a planner is to supply.
PLANNED = "policy"
_SEMI_STRUCTURAL = ("var_expectation", "pac_expectation", "adl")


class Variant(NamedTuple):
    """An equation that holds only in some of OccBin's regimes.

    Attributes:
        binding: for each constraint that its tags name, whether that binds.
        row: its place in the model if it holds where nothing binds, and else None.
    """

    name: str
    residual: Node
    binding: dict[str, bool]
    row: int | None
    span: Span


class ModelBlock(NamedTuple):
    """A model's equations. Each is its left side less its right.

    Attributes:
        dynamic: they include the definitions of the hidden variables, at the end.
        static: those that determine the steady state.
        labels: for each dynamic one, its name if it has one, and its place.
        hidden: by name, the expression that each further variable is equal to.
        bounds: those of the `mcp` tags.
        variants: the equations with the tags `bind` or `relax`.
    """

    dynamic: list[Node]
    static: list[Node]
    labels: list[str]
    hidden: dict[str, Node]
    bounds: list[Bound]
    variants: list[Variant]


class _ModelTranslator(Translator):
    """Names in the model block: dated variables and shocks, parameters and locals."""

    def __init__(self, graph: Graph, declared: Declarations, as_dynare: bool) -> None:
        super().__init__(graph)
        self.declared = declared
        self._as_dynare = as_dynare
        self.locals: dict[str, Node] = {}
        self.hidden: dict[str, Node] = {}
        self._names: dict[object, str] = {}

    def name(self, token: Syntax) -> Node | None:
        return self.locals.get(token) or self._dated(token, 0)

    def _dated(self, token: Syntax, date: int) -> Node | None:
        kind = self.declared.kinds.get(token)
        if kind is None:
            return None
        if kind is Kind.PARAMETER:
            return self.graph.leaf(token)  # Dynare ignores a parameter's date
        is_shock = kind in (Kind.SHOCK, Kind.DETERMINISTIC)
        date -= token in self.declared.predetermined
        node = self.graph.leaf(Term(str(token), date, is_shock))
        if self._as_dynare and token in self.declared.logged and date < 0:
            return self._auxiliary("log", node.apply("log"), date).apply("exp")
        return node

    def call(
        self, token: Syntax, arguments: list[Node], operand: Syntax
    ) -> Node | None:
        word = token.lower()
        if token in self.locals:
            message = f"The local {str(token)!r} cannot have a lead or a lag."
            raise self.span.error(message, token.start_pos)
        if token in self.declared.kinds and operand is None:
            return self._dated(token, self._periods(token, arguments))
        if word == "expectation" and operand is not None:
            date = self._periods(token, arguments)
            return self._auxiliary(word, self.node(operand), date)
        if len(arguments) != 1 or operand is not None:
            return None
        if word == "diff":
            difference = arguments[0] - shifted(arguments[0], -1)
            dates = [x.date for x in terms_in(arguments) if x.date is not None]
            if self._as_dynare and dates and max(dates) <= 0:
                return self._auxiliary(word, difference, max(dates))
            return difference
        if word == "steady_state":
            return substituted(arguments, self._at_rest)[0]
        return None

    def _at_rest(self, term: Term) -> Node:
        return self.graph.leaf(term._replace(date=None))

    def _periods(self, token: Syntax, arguments: list[Node]) -> int:
        periods = arguments[0].leaf if len(arguments) == 1 else None
        if periods not in range(-MOST_PERIODS_APART, MOST_PERIODS_APART + 1):
            raise self.span.error(
                f"The lead or lag of {str(token)!r} must be a whole number of at most "
                f"{MOST_PERIODS_APART:,}. Is a * missing?",
                token.start_pos,
            )
        assert isinstance(periods, float)
        return int(periods)

    def _auxiliary(self, kind: str, expression: Node, date: int) -> Node:
        """A variable of its own, whose value at `date` is the expected expression."""
        definition = shifted(expression, -date)
        # Dynare shares no auxiliary variable between expectations at two dates.
        is_separate = self._as_dynare and kind == "expectation"
        key = (definition, date) if is_separate else definition
        name = self._names.setdefault(key, f"{kind} {len(self._names) + 1}")
        self.hidden[name] = definition
        return self.graph.leaf(Term(name, date))

    def unknown(self, token: Syntax, *, is_called: bool) -> ModelError:
        if token.lower() in _SEMI_STRUCTURAL:
            message = f"The operator {token} is not supported."
        elif is_called:
            message = (
                f"{str(token)!r} is neither declared nor built in, and an external "
                "function cannot be called."
            )
        else:
            message = unknown("name", str(token), [*self.declared.kinds, *self.locals])
        return self.span.error(message, token.start_pos)


def _at_latest_use(name: str, roots: list[Node], hidden: dict[str, Node]) -> list[Node]:
    """Date a hidden difference as Dynare does: its latest use is its value at t."""
    uses = terms_in([*roots, *hidden.values()])
    latest = max((x.date or 0 for x in uses if x.name == name), default=0)

    def redated(term: Term) -> Node:
        return roots[0].graph.leaf(term.shifted(-latest) if term.name == name else term)

    hidden.update(zip(hidden, substituted(list(hidden.values()), redated), strict=True))
    hidden[name] = shifted(hidden[name], latest)
    return substituted(roots, redated)


def _deflated(
    name: str, deflator: Node, in_logs: bool, roots: list[Node]
) -> list[Node]:
    """Write a variable as its detrended value times its deflator."""

    def with_trend(term: Term) -> Node:
        detrended = deflator.graph.leaf(term)
        if term.name != name or term.date is None:
            return detrended
        trend = shifted(deflator, term.date)
        return detrended + trend if in_logs else detrended * trend

    return substituted(roots, with_trend)


def _without_trend(
    name: str, factor: Node, in_logs: bool, roots: list[Node]
) -> list[Node]:
    """Measure a trend relative to its value at t."""

    def relative(term: Term) -> Node:
        if term.name != name:
            return factor.graph.leaf(term)
        date = term.date or 0
        result = factor.graph.leaf(0.0 if in_logs else 1.0)
        for step in range(1, date + 1):
            result = result.apply(
                "add" if in_logs else "multiply", shifted(factor, step)
            )
        for step in range(0, date, -1):
            operation = "subtract" if in_logs else "divide"
            result = result.apply(operation, shifted(factor, step))
        return result

    return substituted(roots, relative)


def _detrended(roots: list[Node], translator: _ModelTranslator) -> list[Node]:
    declared = translator.declared

    def read(growth: TrendFactor) -> tuple[Node, bool]:
        return translator.read(growth.expression), growth.in_logs

    # A deflator may hold variables that were declared before it.
    for name, growth in reversed(declared.deflators.items()):
        roots = _deflated(name, *read(growth), roots)
    for name, growth in declared.growth_factors.items():
        roots = _without_trend(name, *read(growth), roots)
    return roots


class ModelEntry(NamedTuple):
    """A local or an equation: its text, its tree and its tags."""

    span: Span
    syntax: Syntax
    tags: dict[str, Span]


def parse_entries(spans: Iterable[Span], declared: Declarations) -> list[ModelEntry]:
    """Parse a model block, and declare the names that it introduces on the fly."""
    entries = []
    for span in map(declared.add_from_equation, spans):
        syntax = parse(span, "model_entry")
        tags: dict[str, Span] = {}
        for listed in syntax.children[:-2]:
            tags |= options_of(listed, span)
        declared.add_from_tags(tags)
        entries.append(ModelEntry(span, syntax, tags))
    return entries


def _label(entry: ModelEntry, number: int) -> str:
    place = entry.span.place()
    name = entry.tags["name"].text if "name" in entry.tags else f"number {number}"
    return f"{name}, at {place._replace(file=os.path.basename(place.file))}"


def _bound(tag: Span, row: int, declared: Declarations) -> Bound:
    found = re.fullmatch(
        r"\s*(\w+)\s*([<>])=?\s*([-+]?(\d+\.?|\.\d)\d*([eE][-+]?\d+)?)\s*", tag.text
    )
    if found is None or declared.kinds.get(found[1]) is not Kind.VARIABLE:
        raise tag.error("An mcp tag compares a variable with a number, as in 'r > 0'.")
    return Bound(row, found[1], float(found[3]), is_lower=found[2] == ">")


def _variant(entry: ModelEntry, residual: Node, row: int) -> Variant:
    span, _, tags = entry
    if "name" not in tags:
        raise span.error("For occbin, an equation with bind or relax needs a name.")
    binding = {
        name: word == "bind"
        for word in tags.keys() & {"bind", "relax"}
        for name in re.findall(r"\w+", tags[word].text)
    }
    place = None if "bind" in tags else row
    return Variant(tags["name"].text, residual, binding, place, span)


def read_expression(span: Span, declared: Declarations, graph: Graph) -> Node:
    """One that stands outside the model block, and is read as if inside."""
    return _ModelTranslator(graph, declared, as_dynare=False).read(span)


def read_equations(
    entries: Sequence[ModelEntry],
    declared: Declarations,
    graph: Graph,
    place: Place,
    as_dynare: bool = False,
    has_planner: bool = False,
) -> ModelBlock:
    """The equations of all the model blocks, of which the first is at `place`.

    With `as_dynare`, the lagged variables are those of Dynare's rewritten model.
    With a planner, equations labelled `PLANNED` stand in for those that are left to it.
    """
    translator = _ModelTranslator(graph, declared, as_dynare)
    dynamic: list[Node] = []
    static, labels = [], []
    mcp: dict[int, Span] = {}
    variants: list[Variant] = []
    for entry in entries:
        span, syntax, tags = entry
        left, right = syntax.children[-2:]
        if syntax.data == "local":
            if left in declared.kinds or left in translator.locals:
                raise span.error(f"{str(left)!r} is already declared.", left.start_pos)
            translator.locals[str(left)] = translator.read(span, right)
            continue
        if has_planner and not tags.keys().isdisjoint(("static", "dynamic")):
            raise span.error("A planner's model cannot have static or dynamic tags.")
        residual = translator.read(span, left)
        if right is not None:
            residual -= translator.read(span, right)
        if "bind" in tags or "relax" in tags:
            (own,) = _detrended([residual], translator)
            variants.append(_variant(entry, own, len(dynamic)))
        if "bind" in tags:
            continue
        if "dynamic" not in tags:
            static.append(residual)
        if "static" not in tags:
            dynamic.append(residual)
            labels.append(_label(entry, len(dynamic)))
            if "mcp" in tags:
                mcp[len(dynamic) - 1] = tags["mcp"]

    variables = declared.names(Kind.VARIABLE)
    if has_planner:
        missing = len(variables) - len(dynamic)
        dynamic += [graph.leaf(0.0)] * missing
        static += [graph.leaf(0.0)] * missing
        labels += [PLANNED] * missing
    for equations, what in ((dynamic, "equations"), (static, "static equations")):
        if len(equations) != len(variables) or not variables:
            raise place.error(
                f"The model has {len(equations)} {what} for {len(variables)} variables."
            )
    names = list(translator.hidden)
    for name in reversed(names):
        if name.startswith("diff "):
            dynamic = _at_latest_use(name, dynamic, translator.hidden)
    definitions = _detrended(list(translator.hidden.values()), translator)
    hidden = dict(zip(names, definitions, strict=True))
    further = [graph.leaf(Term(name)) - value for name, value in hidden.items()]
    dynamic = _detrended(dynamic, translator) + further
    used = {term.name for term in terms_in(dynamic)}
    for name in variables:
        if name not in used and not has_planner:
            raise declared.places[name].error(
                f"No equation uses the variable {name!r}."
            )
    static = _detrended(static, translator) + further
    bounds = [_bound(tag, row, declared) for row, tag in mcp.items()]
    return ModelBlock(dynamic, static, labels + names, hidden, bounds, variants)


PASS_A_FUNCTION = (
    "Write the steady state as a JAX function, and pass it as steady_state=."
)


class SteadyStateModel(NamedTuple):
    """What `steady_state_model` assigns, in terms of the parameters before it runs.

    A term in these expressions stands for its value in `initval`, or for an unknown.

    Attributes:
        guesses, residuals: for each unknown, as `Searches` takes them.
        switches: the parameters that chose among MATLAB's branches, and their values.
    """

    levels: dict[str, Node]
    parameters: dict[str, Node]
    guesses: dict[str, Node]
    residuals: dict[str, Node]
    switches: Mapping[str, object]


#: The results of a MATLAB function, by its name and arguments; None if there is none.
Helper = Callable[[str, list[Node], Span], list[Node] | None]


class _FormulaTranslator(Translator):
    """Names are what has been assigned so far, and else what is declared."""

    def __init__(
        self, graph: Graph, declared: Declarations, helper: Helper | None = None
    ) -> None:
        super().__init__(graph)
        self._declared = declared
        self._helper = helper
        self._results: list[Node] = []
        self.assigned: dict[str, Node] = {}

    def call(
        self, token: Syntax, arguments: list[Node], operand: Syntax
    ) -> Node | None:
        if self._helper is None or token.lower() in FUNCTIONS:
            return None
        self._results = self._helper(str(token), arguments, self.span) or []
        return next(iter(self._results), None)

    def results(self, span: Span) -> list[Node]:
        """All those of an expression that is a call of a helper."""
        self._results = []
        first = self.read(span)
        return self._results if self._results[:1] == [first] else [first]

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
    entries: Iterable[Span], declared: Declarations, graph: Graph, helper: Helper
) -> tuple[dict[str, Node], dict[str, Node]]:
    """The levels and the parameters that the block assigns, its own names put in."""
    translator = _FormulaTranslator(graph, declared, helper)
    assigned = translator.assigned
    for span in entries:
        if several := re.match(r"\s*\[([\w\s,]*)\]\s*=", span.text):
            names = re.findall(r"\w+", several[1])
            results = translator.results(span.part(several.end()))
            if len(results) < len(names):
                raise span.error(
                    f"This gives {len(results)} results, not {len(names)}."
                )
            assigned.update(zip(names, results, strict=False))
            continue
        name, date, value = parse(span, "assignment").children
        if date is not None:
            raise span.error("A steady state has no lead or lag.")
        assigned[str(name)] = translator.read(span, value)

    def of_kind(kind: Kind) -> dict[str, Node]:
        return {x: assigned[x] for x in declared.names(kind) if x in assigned}

    return of_kind(Kind.VARIABLE), of_kind(Kind.PARAMETER)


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

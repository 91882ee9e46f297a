"""Read a file's model, and then carry out its statements in order."""

import contextlib
import copy
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bridgejax.backend.runtime import computing
from bridgejax.dynare import keywords, macros, model_block, policy
from bridgejax.dynare.declarations import Declarations, Kind
from bridgejax.dynare.estimated import Estimated
from bridgejax.dynare.graph import Evaluator, Graph, Node, parameters_in, terms_in
from bridgejax.dynare.matlab import Matlab
from bridgejax.dynare.model_block import PASS_A_FUNCTION, SteadyStateModel
from bridgejax.dynare.roots import Searches
from bridgejax.dynare.shocks import Shocks, derived, pair_of
from bridgejax.dynare.source import Place, Span
from bridgejax.dynare.steady_file import SteadyReader
from bridgejax.dynare.syntax import (
    ASSIGNMENT,
    MATLAB,
    Statement,
    parse,
    parse_command,
    split,
    version_of,
)
from bridgejax.dynare.workspace import Unknown, Value, Workspace
from bridgejax.errors import ModelError, warn
from bridgejax.families.dsge.steady_state import ScalarsByName, called

#: The commands that solve the model, and so define `mod.params`.
SOLVING = ("stoch_simul", "estimation", *policy.SIMULATING)
_FINDING_THE_STEADY_STATE = ("steady", "check", "resid", *SOLVING)
_OF_ESTIMATION = (*SOLVING, "observation_trends")
#: The blocks that belong to the model wherever they stand.
_OF_THE_MODEL = (
    "model",
    "steady_state_model",
    "planner_objective",
    "occbin_constraints",
)
#: The commands whose options stay in force. Those of others are their own.
_SHARING_OPTIONS = (*SOLVING, "check", "calib_smoother", "shock_decomposition")


def _expanded(path: Path, defines: Mapping[str, object]) -> macros.Expanded:
    """The text of a file, in the version of Dynare that it is for."""
    try:
        five = macros.expand(path, defines)
    except ModelError:
        with contextlib.suppress(ModelError):
            return macros.expand(path, defines, no_value=True)
        raise
    if five.bare is None:
        return five
    try:
        six = macros.expand(path, defines, no_value=True)
        version = version_of(split(six.text, lambda _: True))
    except ModelError:
        return five
    if six.text.text == five.text.text:
        return five
    difference = (
        "A macro variable without a value is 1 in Dynare 5 and true in Dynare 6, and "
        "here that matters. Give it a value."
    )
    return six if keywords.follows_dynare_6(version, five.bare, difference) else five


@contextlib.contextmanager
def _in_matlab(place: Place, function: str) -> Iterator[None]:
    """Say of any fault that it lies in a function, and what to do instead."""
    try:
        yield
    except ModelError as error:
        raise place.error(
            f"The steady state of this model is in {function}.m. {error} "
            f"{PASS_A_FUNCTION}"
        ) from None


class Program:
    """A file, read as by `read_mod`, and the state that its statements have reached.

    Attributes:
        path, function: the file, and the user's steady state.
        declared, statements: all of the file's.
        graph: it holds the expressions of `equations`, `steady_model` and `trends`.
        planner: that of optimal policy, if the file has one.
        workspace, shocks, estimated, policy, matlab: the state.
        trends: the slopes of `observation_trends` so far.
        history: by variable and period, from `histval`.
        initial: the levels before the last `endval`, or None if there has been none.
        data_options: those of the last `data` command.
        keeps_levels: whether the caller puts in the levels that `steady` finds.
    """

    def __init__(
        self,
        path: Path,
        defines: Mapping[str, object],
        values: Mapping[str, float] | None,
        steady_state: ScalarsByName | None,
    ) -> None:
        self.path = path
        self.function = steady_state
        self.declared = Declarations()
        self.graph = Graph()
        self.statements: list[Statement] = []
        text, self._first_line, _ = _expanded(path, defines)
        self._read(text)
        version = version_of(self.statements) or keywords.only_version(
            map(keywords.FIRST_LINE.get, self._first_line)
        )
        self._settings = (values, version)
        self._start()

    def restarted(self) -> "Program":
        """The same file, before its first statement."""
        program = copy.copy(self)
        program._start()
        return program

    def _start(self) -> None:
        self.workspace = Workspace(self.declared, *self._settings)
        self.initial: dict[str, Value] | None = None
        self.keeps_levels = False
        self.data_options: dict[str, Span] = {}
        self._steady_model: SteadyStateModel | None = None
        self.trends: dict[str, Node] = {}
        self._identification: Place | None = None
        self.shocks = Shocks(self.workspace)
        self.estimated = Estimated(self.workspace)
        self.policy = policy.PolicySettings(self.workspace)
        self.matlab = Matlab(self.workspace, self.path.parent)
        self.history: dict[tuple[str, int], Value] = {}

    def blocks(self, keyword: str) -> list[Statement]:
        """The statements with one keyword."""
        return [found for found in self.statements if found.keyword == keyword]

    def _read(self, text: Span) -> None:
        declared, graph = self.declared, self.graph
        self._entries: list[model_block.ModelEntry] = []
        for statement in split(text, declared.is_parameter):
            self.statements.append(statement)
            keyword = keywords.STATEMENTS.get(statement.keyword)
            if keyword is not None and keyword.effect == keywords.MODEL:
                raise keyword.refusal(statement.keyword, statement.head.place())
            if statement.keyword in keywords.DECLARATIONS:
                declared.add(parse_command(statement.head))
            elif statement.keyword == "model":
                self._entries += model_block.parse_entries(statement.entries, declared)
        for name, head, _ in self.statements:
            if name in SOLVING or head.text.strip() == "return":
                break
            keyword = keywords.STATEMENTS.get(name)
            if keyword is not None and keyword.subject:
                raise keyword.refusal(name, head.place())
        if not self.blocks("model"):
            raise Place(str(self.path), 1).error("The file has no model block.")

        self.place = self.blocks("model")[0].head.place()
        self.planner = policy.read_planner(self.statements, declared, graph)
        self.equations = self._read_equations(as_dynare=False)

    def _read_equations(self, *, as_dynare: bool) -> model_block.ModelBlock:
        arguments = (self._entries, self.declared, self.graph, self.place, as_dynare)
        return model_block.read_equations(*arguments, self.planner is not None)

    def with_auxiliaries(self) -> model_block.ModelBlock:
        """The equations with Dynare's own states, to which `lik_init=2` refers."""
        block = self._read_equations(as_dynare=True)
        span = self.workspace.options["lik_init"]
        if "transform_unary_ops" in self._first_line:
            raise span.error("lik_init=2 is not supported with transform_unary_ops.")
        if block.hidden and self.workspace.whole_option("loglinear", 0):
            raise span.error(
                "With loglinear, lik_init=2 is not supported for a model that has "
                "diff, EXPECTATION or var(log)."
            )
        return block

    @property
    def steady_model(self) -> SteadyStateModel | None:
        """The formulas of the steady state, in the branches that the values choose."""
        known = self._steady_model
        if known is None or any(
            self.workspace.parameter(name) != x for name, x in known.switches.items()
        ):
            self._steady_model = self._read_steady_state_model()
        return self._steady_model

    def _read_steady_state_model(self) -> SteadyStateModel | None:
        if self.function is not None:
            return SteadyStateModel({}, {}, {}, {}, {})
        name = f"{self.path.stem}_steadystate"
        has_file = os.path.isfile(self.path.with_name(f"{name}.m"))
        blocks = self.blocks("steady_state_model")
        if not (has_file or blocks):
            return None
        reader = SteadyReader(self.workspace, self.graph, self.path.parent)

        def helper(name: str, arguments: list[Node], span: Span) -> list[Node] | None:
            with _in_matlab(span.place(), name):
                return reader.call_helper(name, arguments, span)

        if has_file:
            with _in_matlab(self.place, name):
                instruments = self.planner.instruments if self.planner else ()
                return reader.read_file(name, instruments)
        entries = [entry for block in blocks for entry in block.entries]
        arguments = (entries, self.declared, self.graph, helper)
        return reader.finished(*model_block.read_steady_state_model(*arguments))

    def run(self) -> Iterator[Statement]:
        """Carry out all that sets a value, and yield every other statement in turn.

        When a command is yielded, its options are in force. Its own effects on the
        values follow when the next is asked for.
        """
        for statement in self.statements:
            name, head, _ = statement
            if name == MATLAB:
                self.matlab.follow(head)
                if self.matlab.end is not None:
                    return
            elif name in keywords.DECLARATIONS or name in _OF_THE_MODEL:
                self._note_options(statement)
            elif self.matlab.is_skipping:
                self.matlab.pass_over(head)
            elif name == ASSIGNMENT:
                target, _, expression = parse(head, "assignment").children
                value = self.workspace.evaluate(head, expression)
                self.workspace.set_parameter(str(target), value, head.place())
            else:
                self._note_options(statement)
                if name in _OF_ESTIMATION or name.startswith("estimated_params"):
                    self.matlab.warn_if_in_question(name, head)
                if name == "stoch_simul":
                    self._warn_of_identification()
                if not self._sets_values(statement):
                    yield statement
                    self._after_command(statement)

    def _warn_of_identification(self) -> None:
        if self._identification is not None and self.workspace.version != 6:
            warn(
                f"{self._identification}: In Dynare 5, identification leaves the "
                "estimated parameters at the point that it studied. Here, as in Dynare "
                "6, they keep their values."
            )
        self._identification = None

    def _note_options(self, statement: Statement) -> None:
        """Put a statement's options in force, and warn of those that are not known."""
        name, head, _ = statement
        is_shared = name in _SHARING_OPTIONS
        if name == "planner_objective":
            return  # its brackets hold no options
        if keywords.STATEMENTS[name].effect != keywords.HEEDED and not is_shared:
            return  # it is passed over with its options
        for option, span in parse_command(head).options.items():
            keyword = keywords.OPTIONS.get(option)
            if option == "print":
                self.workspace.clear_option("noprint")
            elif is_shared or keyword is None or keyword.effect == "solution":
                self.workspace.set_option(option, span)

    def _after_command(self, statement: Statement) -> None:
        """Note what a command leaves behind, whether or not it was carried out."""
        name, head, _ = statement
        keyword = keywords.STATEMENTS[name]
        if keyword.effect == keywords.VALUES:
            reason = f"{name} is not carried out, and may set it"
            self.workspace.may_set_anything(head.place(), reason)
        elif keyword.effect not in (keywords.HEEDED, keywords.HARMLESS):
            self.workspace.unheeded[name] = (keyword, head.place())
        if name == "identification" and self.estimated.estimates:
            self._identification = head.place()
        elif name == "estimation":
            self._identification = None
        if name in _FINDING_THE_STEADY_STATE:
            self._after_steady_state(statement)

    def _sets_values(self, statement: Statement) -> bool:
        """Carry out the statement if it is one of those, and say whether it was."""
        workspace = self.workspace
        name, head, entries = statement
        if name == "histval":  # it replaces any earlier start
            self.history = {}
            workspace.unheeded.pop("histval_file", None)
            workspace.unheeded.pop("smoother2histval", None)
        if name == "endval" and self.shocks.learnt_in(statement) > 1:
            self.shocks.add_later_end(statement)
        elif name in ("initval", "endval", "histval"):
            if name == "endval":
                self.initial = dict(workspace.levels)
            elif name == "initval" and self.keeps_levels and self.initial is not None:
                raise head.error("initval cannot follow endval.")
            for span in entries:
                self._set_level(span, name)
        elif name in ("shocks", "mshocks"):
            self.shocks.add(statement)
        elif name.startswith("estimated_params"):
            self.estimated.add(statement)
        elif name == "observation_trends":
            self.trends = self.trends | model_block.read_observation_trends(
                entries, self.declared, self.graph
            )
        elif name == "data":
            self.data_options = parse_command(head).options
        elif name == "unit_root_vars":
            workspace.set_option("diffuse_filter", head.part(0, 0))
        else:
            return name == "model_options" or self.policy.follow(statement)
        return True

    def _set_level(self, span: Span, keyword: str) -> None:
        workspace = self.workspace
        token, date, expression = parse(span, "assignment").children
        kinds = (Kind.VARIABLE, Kind.SHOCK, Kind.DETERMINISTIC)
        if self.declared.kinds.get(token) not in kinds and keyword != "histval":
            return  # Dynare's option nostrict passes over it too
        name = self.declared.require(token, span, *kinds)
        value = workspace.evaluate(span, expression)
        if keyword == "histval":
            period = 0.0 if date is None else workspace.number(span, date)
            if period not in range(-1000, 1):
                raise span.error("A period in histval is 0, or a whole number below.")
            workspace.store(self.history, (name, int(period)), value)
        else:
            workspace.store(workspace.levels, name, value)
            workspace.solved_for.pop(name, None)

    def _after_steady_state(self, statement: Statement) -> None:
        """Finding the steady state replaces the levels, and may set parameters."""
        workspace = self.workspace
        place = statement.head.place()
        cause = Unknown(place, "it depends on the steady state that this finds")
        if not self.keeps_levels:
            workspace.solved_for = dict.fromkeys(
                self.declared.names(Kind.VARIABLE), cause
            )
        for name, value in self.assigned_by_steady_state(self.parameters()).items():
            workspace.set_parameter(name, value, place)

    def parameters(self) -> dict[str, Value]:
        """The value of every declared parameter."""
        names = self.declared.names(Kind.PARAMETER)
        return {name: self.workspace.parameter(name) for name in names}

    def assigned_by_steady_state(self, params: Mapping[str, Value]) -> dict[str, Value]:
        """The parameters that the file's block or the user's function sets."""
        if self.function is not None:
            known = {name: x for name, x in params.items() if isinstance(x, float)}
            with computing():
                results = called(self.function, known, "steady_state")
            names = filter(self.declared.is_parameter, results)
            return {name: float(results[name]) for name in names}

        model = self.steady_model
        if model is None or not model.parameters:
            return {}
        found = self._roots_at(model, params)

        def value_of(node: Node) -> Value:
            inputs = {name: params[name] for name in parameters_in([node])}
            level = self.workspace.level
            point = {x: found.get(x.name, level(x.name)) for x in terms_in([node])}
            return derived(
                lambda *_: Evaluator([node])(inputs, point)[0],
                *inputs.values(),
                *point.values(),
            )

        return {name: value_of(node) for name, node in model.parameters.items()}

    @computing()
    def _roots_at(
        self, model: SteadyStateModel, params: Mapping[str, Value]
    ) -> dict[str, Value]:
        nodes = [*model.guesses.values(), *model.residuals.values()]
        inputs: dict[str, Any] = {name: params[name] for name in parameters_in(nodes)}
        for name in {term.name for term in terms_in(nodes)} - model.guesses.keys():
            inputs[name] = self.workspace.level(name)
        for value in inputs.values():
            if isinstance(value, Unknown):
                return dict.fromkeys(model.guesses, value)
        roots = Searches(model.guesses, model.residuals)
        roots.typical = lambda: [inputs]
        return {term.name: float(root) for term, root in roots(inputs).items()}

    def adopt(self, estimates: Mapping[str, float]) -> None:
        """Give the estimated parameters new values, as `estimation` does in Dynare."""
        shocks = self.shocks
        correlations = dict(shocks.stated)
        for estimate in self.estimated.estimates.values():
            value = estimates[estimate.name]
            self.workspace.given.pop(estimate.name, None)
            if len(estimate.subjects) == 2:
                correlations[pair_of(*estimate.subjects)] = value
            elif self.declared.is_parameter(estimate.name):
                self.workspace.set_parameter(estimate.name, value, estimate.place)
            else:
                shocks.sds[estimate.name] = value
        for pair, correlation in correlations.items():
            shocks.set_correlation(pair, correlation)

"""Read a file's model, and then carry out its statements in order."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from bridgejax.backend.runtime import computing
from bridgejax.dynare import keywords, macros, model_block
from bridgejax.dynare.declarations import Declarations, Kind
from bridgejax.dynare.estimated import Estimated
from bridgejax.dynare.graph import Evaluator, Graph, Node, parameters_in, terms_in
from bridgejax.dynare.matlab import Matlab
from bridgejax.dynare.model_block import PASS_A_FUNCTION, SteadyStateModel
from bridgejax.dynare.shocks import Shocks, derived, pair_of
from bridgejax.dynare.source import Place, Span
from bridgejax.dynare.syntax import (
    ASSIGNMENT,
    MATLAB,
    Statement,
    parse,
    parse_command,
    split,
)
from bridgejax.dynare.workspace import Unknown, Value, Workspace
from bridgejax.errors import ModelError, warn
from bridgejax.families.dsge.steady_state import ScalarsByName, called

#: The commands that solve the model, and so define `mod.params`.
SOLVING = ("stoch_simul", "estimation")
_FINDING_THE_STEADY_STATE = ("steady", "check", "resid", *SOLVING)
#: The blocks that belong to the model wherever they stand.
_OF_THE_MODEL = ("model", "steady_state_model", "observation_trends")


def refusal(statement: Statement, subject: str) -> ModelError:
    """The error for a statement that asks for what the library does not do."""
    return statement.head.error(
        f"{statement.keyword} asks for {subject}, which is not supported."
    )


class Program:
    """A file, and the state that its statements have reached.

    Args:
        path, defines, values, steady_state: as for `read_mod`.

    Attributes:
        path, function: the file, and the user's steady state.
        declared, statements: all of the file's.
        graph: it holds the expressions of `equations`, `steady_model` and `trends`.
        workspace, shocks, estimated, matlab: the state.
        history: by variable and period, from `histval`.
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
        self._read(macros.expand(path, defines))
        self.workspace = Workspace(self.declared, values)
        self.shocks = Shocks(self.workspace)
        self.estimated = Estimated(self.workspace)
        self.matlab = Matlab(self.workspace, path.parent)
        self.history: dict[tuple[str, int], Value] = {}

    def blocks(self, keyword: str) -> list[Statement]:
        """The statements with one keyword."""
        return [found for found in self.statements if found.keyword == keyword]

    def _entries(self, keyword: str) -> list[Span]:
        return [entry for block in self.blocks(keyword) for entry in block.entries]

    def _read(self, text: Span) -> None:
        declared, graph = self.declared, self.graph
        entries = []
        for statement in split(text, declared.is_parameter):
            self.statements.append(statement)
            if statement.keyword in keywords.REFUSED_ANYWHERE:
                raise refusal(statement, keywords.REFUSED_ANYWHERE[statement.keyword])
            if statement.keyword in keywords.DECLARATIONS:
                declared.add(parse_command(statement.head))
            elif statement.keyword == "model":
                entries += model_block.parse_entries(statement.entries, declared)
        for statement in self.statements:
            if statement.keyword in SOLVING:
                break
            if statement.keyword in keywords.REFUSED_AT_FIRST:
                raise refusal(statement, keywords.REFUSED_AT_FIRST[statement.keyword])
        if not self.blocks("model"):
            raise Place(str(self.path), 1).error("The file has no model block.")

        self.place = self.blocks("model")[0].head.place()
        self.equations = model_block.read_equations(
            entries, declared, graph, self.place
        )
        trends = self._entries("observation_trends")
        self.trends = model_block.read_observation_trends(trends, declared, graph)
        self.steady_model = self._read_steady_state_model()

    def _read_steady_state_model(self) -> SteadyStateModel | None:
        if self.function is not None:
            return SteadyStateModel({}, {})
        script = self.path.with_name(f"{self.path.stem}_steadystate.m")
        if os.path.isfile(script):
            raise self.place.error(
                f"The steady state of this model is in {script.name}, and MATLAB is "
                f"not run. {PASS_A_FUNCTION}"
            )
        if not self.blocks("steady_state_model"):
            return None
        entries = self._entries("steady_state_model")
        return model_block.read_steady_state_model(entries, self.declared, self.graph)

    def run(self) -> Iterator[Statement]:
        """Carry out all that sets a value, and yield every other statement in turn.

        When a command is yielded, its options are in force. Its own effects on the
        values follow when the next is asked for.
        """
        for statement in self.statements:
            keyword = statement.keyword
            if keyword == MATLAB:
                self.matlab.follow(statement.head)
                continue
            is_of_the_model = (
                keyword in keywords.DECLARATIONS or keyword in _OF_THE_MODEL
            )
            if is_of_the_model or self.matlab.is_skipping:
                continue
            if keyword in SOLVING or keyword.startswith("estimated_params"):
                self._warn_if_in_question(statement)
            if self._sets_values(statement):
                continue
            if keyword in (*SOLVING, "calib_smoother"):
                self.workspace.options |= parse_command(statement.head).options
            yield statement
            if keyword in keywords.SETTING_VALUES:
                reason = f"{keyword} is not carried out, and may set it"
                self.workspace.may_set_anything(statement.head.place(), reason)
            if keyword in _FINDING_THE_STEADY_STATE:
                self._after_steady_state(statement)

    def _warn_if_in_question(self, statement: Statement) -> None:
        condition = self.matlab.open_question
        if condition is not None:
            warn(
                f"{statement.head.place()}: This {statement.keyword} is taken to run, "
                f"but the MATLAB condition at line {condition.place().line} cannot be "
                "evaluated. Pass what it reads in values=, or remove it."
            )

    def _sets_values(self, statement: Statement) -> bool:
        """Carry out the statement if it is one of those, and say whether it was."""
        workspace = self.workspace
        if statement.keyword == ASSIGNMENT:
            span = statement.head
            name, _, expression = parse(span, "assignment").children
            value = workspace.evaluate(span, expression)
            workspace.set_parameter(str(name), value, span.place())
        elif statement.keyword in ("initval", "endval", "histval"):
            for span in statement.entries:
                self._set_level(span, statement.keyword)
        elif statement.keyword == "shocks":
            self.shocks.add(statement)
        elif statement.keyword.startswith("estimated_params"):
            self.estimated.add(statement)
        else:
            return False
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
        workspace.solved_for = dict.fromkeys(self.declared.names(Kind.VARIABLE), cause)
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

        def value_of(node: Node) -> Value:
            inputs = {name: params[name] for name in parameters_in([node])}
            point = {term: self.workspace.level(term.name) for term in terms_in([node])}
            return derived(
                lambda *_: Evaluator([node])(inputs, point)[0],
                *inputs.values(),
                *point.values(),
            )

        assigned = self.steady_model.parameters if self.steady_model else {}
        return {name: value_of(node) for name, node in assigned.items()}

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

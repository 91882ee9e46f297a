"""A file's perfect-foresight and OccBin commands, as calls of the library's solvers."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bridgejax.backend.runtime import computing
from bridgejax.dynare import keywords, occbin, specifying
from bridgejax.dynare.declarations import Kind
from bridgejax.dynare.graph import Evaluator, terms_in
from bridgejax.dynare.program import Program
from bridgejax.dynare.shocks import ShockPath
from bridgejax.dynare.source import Span
from bridgejax.dynare.specification import dynare
from bridgejax.dynare.syntax import Statement, parse_command
from bridgejax.dynare.workspace import Value, needed, whole
from bridgejax.errors import ModelError, warn
from bridgejax.families.dsge.equilibrium import Equilibrium
from bridgejax.families.dsge.solutions.first_order import FirstOrder
from bridgejax.families.dsge.solutions.foresight import (
    Belief,
    checked_periods,
    foreseen,
    why_not_at_rest,
)
from bridgejax.families.dsge.solutions.stacked import Stacked
from bridgejax.families.prior import Params
from bridgejax.limits import within_limit

_WITH_ERRORS = "perfect_foresight_with_expectation_errors"
_SETUPS = ("simul", "perfect_foresight_setup", f"{_WITH_ERRORS}_setup")
_FORESEEING = ("simul", "perfect_foresight_solver", f"{_WITH_ERRORS}_solver")
#: The commands that give a `Simulation`, and all that `Experiments` heeds for them.
SOLVERS = (*_FORESEEING, "occbin_solver")
COMMANDS = (*_SETUPS, *SOLVERS, "occbin_setup", "periods")
#: Dynare's defaults of `simul_periods` and `simul_check_ahead_periods`.
_OCCBIN_PERIODS = 100
_CHECK_AHEAD = 200
_EDITED = "This changes the experiment, and MATLAB is not run. Use Dynare's blocks."


class Simulation(NamedTuple):
    """Tables of levels by period.

    Attributes:
        path, shocks: the variables, and the shocks that came about.
        linear: under OccBin, the variables with the constraints ignored.
    """

    path: pd.DataFrame
    shocks: pd.DataFrame
    linear: pd.DataFrame | None = None


class _Setup(NamedTuple):
    """What a setup command found. `history` is by name and period, or None."""

    periods: int
    initial: dict[str, Value]
    terminal: dict[str, Value]
    history: dict[tuple[str, int], Value] | None
    settings: list[ShockPath]


class Experiments:
    """It must be shown each command that its program yields, from the first."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._options: dict[str, Span] = {}  # they stay in force, for these commands
        self._setup: _Setup | None = None
        self._surprises: list[ShockPath] | None = None
        program.keeps_levels = any(map(program.blocks, _SETUPS))

    @computing()
    def follow(self, statement: Statement) -> Simulation | None:
        """Carry out a command, if it has a part in an experiment."""
        name, head, _ = statement
        program = self._program
        if name == "periods":
            self._options["periods"] = head.part(len("periods"))
        elif name in COMMANDS or (name == "steady" and program.keeps_levels):
            self._options |= parse_command(head).options
        elif name == "initval_file":
            self._options["datafile"] = head
        try:
            if name == "steady" and program.keeps_levels:
                self._find_steady_state()
            if name in _SETUPS:
                self._setup = self._set_up(statement)
            if name == "occbin_setup":
                self._surprises = program.shocks.settings(head, surprises=True)
            if name == "occbin_solver":
                return self._under_constraints(head)
            return self._foresee(statement) if name in _FORESEEING else None
        except ModelError as error:
            if ", column " in str(error).partition(": ")[0]:
                raise
            raise head.error(str(error)) from None

    def _count(self, option: str, default: int) -> int:
        """An option of these commands, or else a field of `options_`."""
        workspace = self._program.workspace
        span = self._options.get(option)
        if span is None:
            return workspace.whole_option(option, default)
        return whole(workspace.number(span) if span.text else 1.0, option, 0, span)

    def _model(self) -> tuple[FirstOrder, Params]:
        """In levels, with each shock measured from its present level."""
        program = self._program
        program.workspace.refuse_changes_to("solution")
        now = specifying.calibration(program)._replace(in_logs=False)
        given = specifying.specify(program, now, now, specifying.Measurement(), {})
        params = specifying.parameters_at(program, given, now.values)
        model = dynare(given.to_json(), params, program.function)
        return model, model.prior.complete({})

    def _find_steady_state(self) -> None:
        """As `steady` does, put it in place of the levels."""
        workspace = self._program.workspace
        model, params = self._model()
        equilibrium = model.equilibrium
        params, levels = equilibrium.steady_state(params)
        row = np.array([*levels.values(), *[0.0] * len(model.shocks)], float)
        static = equilibrium.static or equilibrium.equations
        judged = dataclasses.replace(equilibrium, equations=static, bounds=())
        is_exempt = equilibrium.static is None and (
            "nocheck" in self._options or "steadystate" in workspace.options
        )
        if not is_exempt and (faults := why_not_at_rest(Stacked(judged, params), row)):
            raise ModelError(f"No steady state was found: {faults}.")
        for name, level in levels.items():
            workspace.store(workspace.levels, name, float(level))

    def _set_up(self, statement: Statement) -> _Setup:
        program, workspace = self._program, self._program.workspace
        name, head, _ = statement
        for option, span in self._options.items():
            keyword = keywords.OPTIONS.get(option)
            if option == "datafile":
                raise span.error("Paths from a file are not supported. Use shocks.")
            if keyword is not None and keyword.effect == "simulation":
                workspace.set_option(option, span)
        workspace.refuse_changes_to(
            "forecast"
        )  # those are other ways to give a history
        workspace.path_edits.clear()
        periods = self._count("periods", 0)
        if periods == 0:
            raise head.error(f"{name} needs the option periods.")
        if program.history and program.initial is not None:
            raise head.error("histval cannot be combined with endval.")
        settings = program.shocks.settings(head)
        for setting in settings:
            if setting.learnt_in > 1 and not name.startswith(_WITH_ERRORS):
                raise setting.span.error(f"learnt_in needs {_WITH_ERRORS}_setup.")
            if max(setting.learnt_in, *setting.periods[-1:], 0) > periods:
                raise setting.span.error(f"This is after the last period, {periods}.")

        if program.steady_model is not None:
            self._find_steady_state()
        initial = dict(workspace.levels if program.initial is None else program.initial)
        if "endval_steady" in self._options or name.startswith(_WITH_ERRORS):
            self._find_steady_state()
        history = dict(program.history) or None
        return _Setup(periods, initial, dict(workspace.levels), history, settings)

    def _row(
        self, levels: Mapping[str, Value], stacked: Stacked, span: Span
    ) -> np.ndarray:
        """One of `stacked`, but with the shocks' levels. What is left out is zero."""
        names = (*stacked.variables, *self._program.declared.names(Kind.SHOCK))
        row = {name: needed(levels.get(name, 0.0), span) for name in names}
        for name, definition in self._program.equations.hidden.items():
            point = {x: row.get(x.name, 0.0) for x in terms_in([definition])}
            (row[name],) = Evaluator([definition])(stacked.params, point)
        return np.array(list(row.values()), float)

    def _history(self, setup: _Setup, stacked: Stacked, span: Span) -> np.ndarray:
        rows = []
        for period in range(1 - stacked.lags, 1):
            levels = setup.initial
            if setup.history is not None:
                levels = {x: y for (x, t), y in setup.history.items() if t == period}
            rows.append(self._row(levels, stacked, span))
        history = np.array(rows)
        for edit, value in self._program.workspace.path_edits:
            # This is how a planner is made to start without promises.
            if not "".join(edit.text.split()).startswith("oo_.endo_simul(:,1)="):
                raise edit.error(_EDITED)
            history[:, : stacked.count] = needed(value, edit)
        return history

    def _foresee(self, statement: Statement) -> Simulation:
        program, setup = self._program, self._setup
        name, head, _ = statement
        if setup is None:
            raise head.error(
                f"{name} needs {name.replace('solver', 'setup')} before it."
            )
        if "linear_approximation" in self._options:
            program.workspace.set_option("linear_approximation", head)
        program.workspace.refuse_changes_to("simulation")
        model, params = self._model()
        equilibrium = model.equilibrium
        periods = checked_periods(setup.periods, equilibrium)
        is_bounded = self._count("lmmcp", 0) or self._count("solve_algo", 0) in (10, 11)
        heeded = (
            equilibrium if is_bounded else dataclasses.replace(equilibrium, bounds=())
        )
        stacked = Stacked(heeded, equilibrium.formula(params).params)
        # The equations measure each shock from the level that it has now.
        origin = self._row(program.workspace.levels, stacked, head)
        origin[: stacked.count] = 0.0

        history = self._history(setup, stacked, head)
        terminal = self._row(setup.terminal, stacked, head)
        table = np.tile(terminal[stacked.count :], (periods + 2, 1))  # from period 0
        table[0] = history[-1, stacked.count :]
        beliefs = {}
        for first in sorted({1, *(x.learnt_in for x in setup.settings)}):
            settings = [x for x in setup.settings if x.learnt_in == first]
            table = _revised(table, settings, model.shocks, program)
            if (table[-1] != terminal[stacked.count :]).any():
                terminal[stacked.count :] = table[-1]
                terminal = self._rest_near(stacked, terminal - origin, first) + origin
            further = (first - 1) * ("constant_simulation_length" in self._options)
            shocks = np.pad(table[1:], ((0, further), (0, 0)), "edge")[:-1]
            beliefs[first] = Belief(shocks - origin[stacked.count :], terminal - origin)
        history[-1, stacked.count :] = table[0]

        path = foreseen(stacked, history - origin, beliefs, len(equilibrium.variables))
        if not is_bounded:
            _warn_of_bounds(equilibrium, path, head)
        return Simulation(path, pd.DataFrame(table[1:-1], path.index, model.shocks))

    def _under_constraints(self, head: Span) -> Simulation:
        if self._surprises is None:
            raise head.error("occbin_solver needs occbin_setup before it.")
        program = self._program
        program.workspace.refuse_changes_to("forecast")
        for edit, _ in program.workspace.path_edits:
            if "options_.occbin" in edit.text:
                raise edit.error(_EDITED)
        if program.history:
            raise head.error("occbin starts in the steady state, and not from histval.")
        model, params = self._model()
        ends = [setting.periods[-1] for setting in self._surprises]
        periods = max([self._count("simul_periods", _OCCBIN_PERIODS), *ends])
        periods = within_limit("simul_periods", periods, "horizon")
        ahead = self._count("simul_check_ahead_periods", _CHECK_AHEAD)
        ahead = within_limit("simul_check_ahead_periods", ahead, "horizon")
        nothing = np.zeros((periods + 1, len(model.shocks)))
        shocks = _revised(nothing, self._surprises, model.shocks, program)[1:]
        index = pd.RangeIndex(1, periods + 1, name="period")
        columns = pd.Index(model.variables, name="variable")
        first = len(model.observables)
        path, linear = (
            pd.DataFrame(
                x.simulate(params, shocks)[:, first:][:, : len(columns)], index, columns
            )
            for x in (occbin.constrained(program, model, ahead), model)
        )
        return Simulation(path, pd.DataFrame(shocks, index, model.shocks), linear)

    def _rest_near(self, stacked: Stacked, row: np.ndarray, first: int) -> np.ndarray:
        """The steady state that is foreseen after a later `endval`."""
        terms = terms_in(self._program.equations.dynamic)
        if any(term.is_shock and term.date is None for term in terms):
            raise ModelError("A later endval cannot change STEADY_STATE of a shock.")
        rest = stacked.rest_near(row)
        if faults := why_not_at_rest(stacked, rest):
            raise ModelError(
                f"No steady state was found for what is learnt in period {first}: "
                f"{faults}."
            )
        return rest


def first_simulation(program: Program) -> Simulation:
    """Run a program from its start, up to the first command that gives one."""
    experiments = Experiments(program)
    for statement in program.run() if any(map(program.blocks, SOLVERS)) else ():
        if statement.keyword in ("estimation", "osr"):
            raise statement.head.error(
                "This sets parameters before the experiment. Run `bridgejax dynare`."
            )
        if (simulation := experiments.follow(statement)) is not None:
            return simulation
    raise ModelError(
        f"{program.path.name} has no perfect-foresight or occbin experiment."
    )


def _revised(
    before: np.ndarray,
    settings: list[ShockPath],
    names: tuple[str, ...],
    program: Program,
) -> np.ndarray:
    """The shocks from period 0 to T + 1, after all that is learnt in one period."""
    table = before.copy()
    for setting in sorted(settings, key=lambda x: bool(x.periods)):  # `endval` first
        if program.declared.kinds[setting.name] is not Kind.SHOCK:
            raise setting.span.error("Only a varexo can be given values by period.")
        column = names.index(setting.name)
        periods = np.array(setting.periods or [-1])
        old = (table if setting.learnt_in <= 1 else before)[periods, column]
        if setting.operation == "scale" and setting.learnt_in > 1:
            old = table[-1, column]
        elif setting.operation == "relative":
            old = before[0, column]
        values = np.array(setting.values)
        new = {"values": values, "add": old + values}.get(
            setting.operation, old * values
        )
        table[periods if setting.periods else np.s_[setting.learnt_in :], column] = new
    return table


def _warn_of_bounds(equilibrium: Equilibrium, path: pd.DataFrame, span: Span) -> None:
    for _, name, level, is_lower in equilibrium.bounds:
        excess = (level - path[name]) * (1 if is_lower else -1)
        if excess.max() > 1e-8 * max(abs(level), 1.0):
            warn(
                f"{span.place()}: {name!r} is beyond its bound in period "
                f"{excess.idxmax()}. As in Dynare, an mcp tag is heeded only with "
                "the option lmmcp."
            )

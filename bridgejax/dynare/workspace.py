"""The values that a file has set so far, and those that only MATLAB could know."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bridgejax.dynare import keywords
from bridgejax.dynare.declarations import Declarations, Kind
from bridgejax.dynare.expressions import Translator
from bridgejax.dynare.graph import Graph, Node
from bridgejax.dynare.source import Place, Span
from bridgejax.dynare.syntax import Syntax
from bridgejax.errors import ModelError, warn

MATLAB_CONSTANTS = {"pi": math.pi, "eps": 2.0**-52, "true": 1.0, "false": 0.0}


class Unknown(NamedTuple):
    """A value that cannot be had, with the statement at fault and a clause about it.

    It is an error only if it is needed.
    """

    place: Place
    reason: str

    def error(self, name: str, role: str = "") -> ModelError:
        """The error for a model that needs the value of `name`."""
        return self.place.error(
            f"The model needs {role}{name!r}, but {self.reason}. Pass it as "
            f"values={{{name!r}: ...}}."
        )


class _Doubt(Unknown):
    """A value that a statement may have changed, if it changes any."""

    def error(self, name: str, role: str = "") -> ModelError:
        return self.place.error(
            f"The model needs {role}{name!r}, but {self.reason}. Pass all that it sets "
            "as values={...}, or values={} if it sets nothing."
        )


Value = float | Unknown


class _NotKnownError(Exception):
    """Ends the evaluation of an expression. Its argument is an `Unknown`."""


class _ValueTranslator(Translator):
    """Names outside the model: parameters, levels and MATLAB's variables."""

    def __init__(self, workspace: "Workspace") -> None:
        super().__init__(Graph())
        self._workspace = workspace

    def _look_up(self, name: str) -> Value | None:
        workspace = self._workspace
        kind = workspace.declared.kinds.get(name)
        if kind is None:
            return workspace.matlab_variable(name)
        if kind is Kind.PARAMETER:
            return workspace.parameter(name)
        return workspace.solved_for.get(name) or workspace.level(name)

    def name(self, token: Syntax) -> Node | None:
        value = self._look_up(str(token))
        if isinstance(value, Unknown):
            raise _NotKnownError(value)
        return None if value is None else self.graph.leaf(value)

    def unknown(self, token: Syntax, *, is_called: bool) -> Exception:
        place = self.span.place(token.start_pos)
        if is_called:
            cause = Unknown(place, f"it depends on MATLAB's {token}(...)")
        else:
            cause = Unknown(place, f"it depends on {str(token)!r}, which is not set")
        return _NotKnownError(self._workspace.last_load or cause)


class _MatlabTranslator(_ValueTranslator):
    """In a line of MATLAB every name is one of its own variables."""

    in_matlab = True

    def _look_up(self, name: str) -> Value | None:
        return self._workspace.matlab_variable(name)


def needed(value: Value, span: Span) -> float:
    """A value without which the statement in `span` cannot be carried out."""
    if isinstance(value, Unknown):
        raise span.error(
            f"This value is needed, but at line {value.place.line} {value.reason}. "
            "Pass what is missing in values=."
        )
    return value


def whole(value: float, name: str, least: int, span: Span) -> int:
    """The value of the option `name` as a count."""
    if not (value >= least and value.is_integer()):
        raise span.error(f"{name} must be a whole number of at least {least}.")
    return int(value)


class Workspace:
    """Values by name. The user's `values` take the place of any that the file sets.

    Args:
        declared: the file's names.
        given: the user's `values`, or None if there are none.
        version: the only one of Dynare that the file can be for, or None.

    Attributes:
        parameters: those that have been assigned.
        levels: of variables and shocks, from `initval` and `endval`.
        matlab: MATLAB's variables. Assigning a parameter sets one of its name too.
        options: those of the commands so far, which stay in force as in Dynare.
        doubt: the last statement that may have set anything at all.
        written: the statements that wrote into Dynare's covariance matrices, by the
            kind of name. With it goes a pair of names, or None for any pair, or
            nothing for the variances.
        unheeded: the words in force that change numbers, with their places.
        last_load: the last statement that may have made variables in MATLAB.
        solved_for: the variables whose levels `steady` has replaced.
        lists: the numbers of MATLAB's lists, by name and by their entry in `matlab`.
        path_edits: the statements that wrote into Dynare's paths, and their values.
    """

    def __init__(
        self,
        declared: Declarations,
        given: Mapping[str, float] | None,
        version: int | None,
    ) -> None:
        self.version = version
        self.declared = declared
        self.given = dict(given or {})
        self._answers_doubts = given is not None
        self.parameters: dict[str, Value] = {}
        self.levels: dict[str, Value] = {}
        self.matlab: dict[str, Value] = {}
        self.options: dict[str, Span] = {}
        self.doubt: Unknown | None = None
        self.written: dict[tuple[Kind, tuple[str, ...] | None], Unknown] = {}
        self.unheeded: dict[str, tuple[keywords.Keyword, Place]] = {}
        self._option_values: dict[str, Value] = {}
        self.last_load: Unknown | None = None
        self.solved_for: dict[str, Unknown] = {}
        self.lists: dict[tuple[str, Value | None], np.ndarray | Unknown] = {}
        self.path_edits: list[tuple[Span, Value]] = []
        self._branch_log: list[tuple[dict, object]] = []

    def parameter(self, name: str) -> Value:
        """Its value now."""
        never_set = Unknown(self.declared.places[name], "the file never sets it")
        own = self.parameters.get(name, self.doubt or never_set)
        return self.given.get(name, own)

    def level(self, name: str) -> Value:
        """A variable's or a shock's value in `initval`."""
        return self.levels.get(name, 0.0)

    def matlab_variable(self, name: str) -> Value | None:
        """Its value now, or None if there is no such variable."""
        own = self.matlab.get(name, MATLAB_CONSTANTS.get(name))
        return self.given.get(name, own)

    def list_named(self, name: str) -> np.ndarray | None:
        """The numbers of one of MATLAB's variables, if it is a known list."""
        found = self.lists.get((name, self.matlab_variable(name)))
        return None if isinstance(found, Unknown) else found

    def evaluate(
        self, span: Span, syntax: Syntax | None = None, *, in_matlab: bool = False
    ) -> Value:
        """The value of an expression; the arguments are those of `Translator.read`."""
        translator = (_MatlabTranslator if in_matlab else _ValueTranslator)(self)
        try:
            value = translator.read(span, syntax).leaf
        except _NotKnownError as stop:
            return stop.args[0]
        assert isinstance(value, float)
        return value

    def number(self, span: Span, syntax: Syntax | None = None) -> float:
        """The value of an expression that must be known at once."""
        return needed(self.evaluate(span, syntax), span)

    def set_option(self, name: str, span: Span, value: Value | None = None) -> None:
        """Put an option in force. One from MATLAB comes with the value it has now."""
        key = name.lower()
        keyword = keywords.OPTIONS.get(key)
        if keyword is None:
            warn(keywords.not_known(span.place(), "option", name))
            return
        self.options[key] = span
        self._option_values.pop(key, None)
        if value is not None:
            self._option_values[key] = value
        if keyword.effect not in (keywords.HEEDED, keywords.HARMLESS):
            self.unheeded[key] = (keyword, span.place())
            if value == keyword.neutral or span.text.strip() == f"{keyword.neutral:g}":
                del self.unheeded[key]

    def clear_option(self, name: str) -> None:
        """Bring back the default."""
        self.options.pop(name, None)
        self.unheeded.pop(name, None)

    def refuse_changes_to(self, *results: str) -> None:
        """Raise if a word in force changes some results, named as in `keywords`."""
        for name, (keyword, place) in self.unheeded.items():
            if keyword.effect in results:
                raise keyword.refusal(name, place)

    def option(self, name: str, default: float) -> float:
        """The value of an option that is a number. A bare flag is one."""
        if name not in self.options:
            return default
        span = self.options[name]
        if name in self._option_values:
            return needed(self._option_values[name], span)
        return self.number(span) if span.text else 1.0

    def whole_option(self, name: str, default: int, least: int = 0) -> int:
        """The value of an option that counts something."""
        if name not in self.options:
            return default
        return whole(self.option(name, default), name, least, self.options[name])

    def store(self, table: dict, key: object, value: object) -> None:
        """Set an entry of any table, and note that the present branch did so."""
        table[key] = value
        self._branch_log.append((table, key))

    def set_parameter(self, name: str, value: Value, place: Place) -> None:
        """Carry out an assignment at `place`."""
        if isinstance(value, float) and not math.isfinite(value):
            value = Unknown(place, f"this gives {name!r} the value {value}")
        self.store(self.parameters, name, value)
        self.store(self.matlab, name, value)

    def may_set_anything(self, place: Place, reason: str) -> None:
        """Note a statement whose effects cannot be told. Any `values` answer for it."""
        self.last_load = Unknown(place, reason)
        if not self._answers_doubts:
            self.doubt = _Doubt(place, reason)
            self.forget_since(0, self.doubt)

    def start_branch(self) -> int:
        """A mark for `forget_since`."""
        return len(self._branch_log)

    def forget_since(self, mark: int, cause: Unknown) -> None:
        """Make unknown all that was set in a loop, or in a branch that may not run."""
        for table, key in self._branch_log[mark:]:
            if key in table and not isinstance(table[key], Unknown):
                table[key] = cause

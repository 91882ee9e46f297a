"""Follow the MATLAB between Dynare's statements, without running it.

A plain scalar assignment is evaluated, and so is the condition of an `if`. Whatever
else a statement assigns becomes unknown. A statement that only reports has no effect.
One whose effects cannot be told, such as `eval`, puts all values so far in doubt.
"""

import contextlib
import dataclasses
import os
import re
from pathlib import Path

from bridgejax.dynare import keywords
from bridgejax.dynare.datafiles import names_in_mat_file
from bridgejax.dynare.declarations import Kind
from bridgejax.dynare.lists import read_list
from bridgejax.dynare.source import Place, Source, Span, read_text
from bridgejax.dynare.syntax import matlab_statements
from bridgejax.dynare.workspace import Unknown, Value, Workspace
from bridgejax.errors import BridgeError, warn
from bridgejax.limits import MOST_MACRO_STEPS

_LOOPS = ("for", "parfor", "while")
OPENERS = (*_LOOPS, "if", "switch", "try", "function")
NEXT_BRANCH = ("elseif", "else", "case", "otherwise", "catch")
ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch")
WITHOUT_CONDITION = ("else", "otherwise", "try")
_JUMPS = ("return", "exit", "quit", "break", "continue")
#: Functions of MATLAB that cannot change a value of the model.
_REPORTING = """disp display fprintf sprintf printf puts warning error assert format
    echo more diary clc clf close clear clearvars tic toc pause beep drawnow keyboard
    input global cd addpath rmpath path mkdir delete copyfile movefile save fclose
    fopen fwrite csvwrite dlmwrite xlswrite writetable figure subplot plot plot3 bar
    area hist histogram scatter surf mesh contour contourf stairs semilogy semilogx
    loglog line fill patch hline vline xline yline hold grid box axis axes xlim ylim
    zlim xlabel ylabel zlabel title sgtitle suptitle legend text annotation set
    view colormap colorbar print saveas orient datetick rng rand randn pkg who whos"""
HARMLESS = {
    *_REPORTING.split(),
    *(name for name, x in keywords.FUNCTIONS.items() if x.effect == keywords.HARMLESS),
}

_WORD = re.compile(r"\s*([A-Za-z_]\w*)")
_STRING = re.compile(r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*\"""")
_CALLED = re.compile(r"\b([A-Za-z_]\w*)\s*\(")
_SET_PARAMETER = re.compile(
    r"""\s*set_param_value\s*\(\s*['"](\w+)['"]\s*,(.*)\)\s*$""", re.S
)
_LOAD = re.compile(r"""\s*load\s*\(?\s*['"]?([\w./\\-]+)""")
#: What reaches the model from inside a function or a string.
_REACHES_THE_MODEL = re.compile(
    r"\b(set_param_value|assignin|evalin)\b|\bM_\.(params|Sigma_e|H)\b[^=;\n]*=(?!=)"
)
_EVALUATES = ("eval", "evalc", "evalin", "feval", "run", "assignin", "set_param_value")
#: The fields of Dynare's own structures on which the model depends.
_MODEL_FIELDS = re.compile(
    r"(^|[\[,\s])(M_\s*(\.params\b|$|[,\]])|oo_\.(exo_)?steady_state\b|estim_params_\b)"
)
_COVARIANCES = re.compile(
    r"(^|[\[,\s])(M_\.(Sigma_e|H|Correlation_matrix\w*)|Sigma_e)\b"
)
_ENTRY = re.compile(r"[^(]*\(\s*([^:]+?)\s*,\s*(\1|[0-9]+)\s*\)\s*$")
_HISTORY = re.compile(r"\s*(M_\.(endo|exo)_histval|oo_\.exo_det_simul)\b")
_PATHS = re.compile(
    r"(^|[\[,\s])oo_\s*(\.(endo|exo)_simul\b|$|[,\]])"
    r"|options_\.occbin\.simul\.(SHOCKS|exo_pos|endo_init|init_)"
)
_OPTION = re.compile(r"\s*options_\b(?:\.(\w+))?")
#: A prior in the form `name.prior(...)` or `std(name).prior(...)`.
_PRIOR = re.compile(r"\s*\w+\s*(\([\w\s,]*\))?(\.\w+)?\.prior\s*\(")
_MOST_NESTED_SCRIPTS = 8


@dataclasses.dataclass
class _Construct:
    """An open loop or conditional.

    Attributes:
        span: its first statement.
        runs: whether its present branch does; None if that is unknown, or for a loop.
        taken: likewise, whether one of its branches so far does.
        mark: the workspace's, at the start of the present branch.
        passed_over: the names that a loop would set, but not in its first turn.
    """

    span: Span
    runs: bool | None
    taken: bool | None
    mark: int
    passed_over: list[str] = dataclasses.field(default_factory=list)

    @property
    def word(self) -> str:
        return re.findall(r"\w+", self.span.text)[0]


def equals_sign(text: str) -> int | None:
    """The place of the `=` that makes a statement an assignment."""
    depth = 0
    for found in re.finditer(r"[(\[{]|[)\]}]|[=~!<>]=|=", text):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if found[0] == "=" and depth == 0:
            return found.start()
    return None


def without_strings(text: str) -> str:
    """With a zero for each character of a string."""
    return _STRING.sub(lambda string: "0" * len(string[0]), text)


def start_of_body(text: str) -> int:
    """Where a name first follows an operand outside brackets; or else the end."""
    depth = 0
    marks = r"[(\[{]|[)\]}]|(?<=[\w)\]}'])\s+(?=[A-Za-z_])"
    for found in re.finditer(marks, without_strings(text)):
        if found[0].isspace() and depth == 0:
            return found.end()
        depth += (found[0] in "([{") - (found[0] in ")]}")
    return len(text)


class Matlab:
    """What the MATLAB of one file, and of the scripts in its folder, does to values.

    Attributes:
        skipped: the statements so far that were not evaluated.
        end: the `return` that has ended the file or the script, if one has.
    """

    def __init__(self, workspace: Workspace, folder: Path) -> None:
        self._workspace = workspace
        self._folder = folder
        self._open: list[_Construct] = []
        self.skipped: list[Place] = []
        self.end: Span | None = None
        self._jumps: dict[str, tuple[Span, int]] = {}
        self._scripts = 0
        self._steps = 0

    @property
    def is_skipping(self) -> bool:
        """Whether the present statement is in a branch that is known not to run."""
        return any(construct.runs is False for construct in self._open)

    @property
    def is_uncertain(self) -> bool:
        """Whether the present statement is in a loop, or may not run."""
        return any(construct.runs is None for construct in self._open)

    def warn_if_in_question(self, what: str, span: Span) -> None:
        """Say so if a statement is carried out that MATLAB may not reach."""
        questions = [
            construct.span
            for construct in self._open
            if construct.runs is None and construct.word in ("if", "switch")
        ]
        questions += [jump for jump, _ in self._jumps.values()]
        if questions:
            warn(
                f"{span.place()}: This {what} is taken to run, but the MATLAB "
                f"condition at line {questions[0].place().line} cannot be evaluated. "
                "Pass what it reads in values=, or remove it."
            )

    def pass_over(self, span: Span) -> None:
        """Note a statement that does not run now. In a loop it may, at a later turn."""
        target = _SET_PARAMETER.match(span.text) or re.match(r"\s*(\w+)\s*=", span.text)
        for construct in self._open:
            if construct.runs is False:
                break
            if target and construct.word in _LOOPS:
                construct.passed_over.append(target[1])

    def follow(self, span: Span) -> None:
        """Take note of one statement."""
        self._steps += 1
        if self._steps > MOST_MACRO_STEPS:
            raise span.error(f"The scripts hold over {MOST_MACRO_STEPS:,} statements.")
        start = _WORD.match(span.text)
        word, rest = (start[1], span.part(start.end())) if start else ("", span)
        if word not in (*OPENERS, *NEXT_BRANCH, *ENDS):
            if self.is_skipping:
                self.pass_over(span)
            elif word in _JUMPS and not rest.text.lstrip().startswith("="):
                self._jump(word, span)
            else:
                self._statement(word, span)
            return
        # No comma is needed between a condition and the first statement under it.
        body = 0 if word in WITHOUT_CONDITION else start_of_body(rest.text)
        if word in OPENERS:
            self._open_construct(word, span, rest.part(0, body))
        else:
            self._end_branch(word, rest.part(0, body))
        if rest.text[body:].strip() and word != "function":
            self.follow(rest.part(body))

    def _jump(self, word: str, span: Span) -> None:
        kind = "loop" if word in ("break", "continue") else "return"
        if kind == "return" and not self.is_uncertain:
            self.end = span
        else:  # what follows may not run
            self._jumps.setdefault(kind, (span, self._workspace.start_branch()))
            self.skipped.append(span.place())

    def _value(self, span: Span, cause: Unknown) -> Value:
        try:
            return self._workspace.evaluate(span, in_matlab=True)
        except BridgeError:  # it is more than a scalar expression
            return cause

    def _condition(self, span: Span) -> bool | None:
        value = self._value(span, _not_run(span))
        return None if isinstance(value, Unknown) else bool(value)

    def _open_construct(self, word: str, span: Span, rest: Span) -> None:
        runs = self._condition(rest) if word == "if" else None
        if word == "function" or self.is_skipping:
            runs = False
        self._open.append(_Construct(span, runs, runs, self._workspace.start_branch()))
        counter = re.match(r"[\s(]*(\w+)\s*=\s*\[?([^:]*)(:?)", rest.text)
        if word in _LOOPS and counter and not self.is_skipping:
            # A command inside the loop first meets the values of its first turn.
            cause = _not_run(span)
            first = (
                self._value(rest.part(*counter.span(2)), cause) if counter[3] else cause
            )
            self._workspace.store(self._workspace.matlab, counter[1], first)

    def _end_branch(self, word: str, rest: Span) -> None:
        if not self._open:
            return
        construct = self._open.pop()
        if construct.runs is None:
            reason = (
                "it is set under this MATLAB loop or condition, which cannot be run"
            )
            cause = Unknown(construct.span.place(), reason)
            for name in construct.passed_over:
                self._workspace.store(self._workspace.matlab, name, cause)
                if self._workspace.declared.is_parameter(name):
                    self._workspace.store(self._workspace.parameters, name, cause)
            self._workspace.forget_since(construct.mark, cause)
        if construct.word in _LOOPS:
            self._jumps.pop("loop", None)
        if word in ENDS:
            return
        own = {"else": True, "elseif": self._condition(rest)}.get(word)
        if construct.taken or own is False:
            construct.runs = False
        else:
            construct.runs = None if construct.taken is None else own
            construct.taken = construct.runs
        construct.mark = self._workspace.start_branch()
        self._open.append(construct)

    def _statement(self, word: str, span: Span) -> None:
        workspace = self._workspace
        setting = _SET_PARAMETER.match(span.text)
        if setting and workspace.declared.is_parameter(setting[1]):
            value = self._value(span.part(*setting.span(2)), _not_run(span))
            workspace.store(workspace.parameters, setting[1], value)
            return
        code = without_strings(span.text)
        if re.match(r"\s*error\s*\(", code) and not (self.is_uncertain or self._jumps):
            raise span.error(f"The file stops itself: {span.text.strip():.200}")
        if _PRIOR.match(code):
            workspace.unheeded["prior"] = (keywords.BLOCKS["priors"], span.place())
            return
        if any(map(self._may_reach_the_model, _CALLED.findall(code))):
            self._doubt(span)
        sign = equals_sign(code)
        if sign is None or isinstance(
            self._value(span.part(sign + 1), _not_run(span)), Unknown
        ):
            self.skipped.append(span.place())
        if sign is not None:
            self._assign(span, code[:sign], span.part(sign + 1))
        elif word == "load":
            self._load(span)
        elif word and word not in HARMLESS and workspace.matlab_variable(word) is None:
            self._call(word, span)

    def _doubt(self, span: Span) -> None:
        self._workspace.may_set_anything(*_not_run(span))

    def _may_reach_the_model(self, function: str) -> bool:
        if function in _EVALUATES:
            return True
        file = self._folder / f"{function}.m"
        return os.path.isfile(file) and bool(_REACHES_THE_MODEL.search(read_text(file)))

    def _assign(self, span: Span, target: str, expression: Span) -> None:
        workspace = self._workspace
        if _PATHS.search(target):
            cause = _not_run(span)
            value = cause if self.is_uncertain else self._value(expression, cause)
            workspace.path_edits.append((span, value))
        if option := _OPTION.match(target):
            self._set_option(option[1] or "structure options_", span, expression)
        elif _HISTORY.match(target):
            like = keywords.STATEMENTS["histval_file"]
            workspace.unheeded[target.strip()] = (like, span.place())
        elif matrix := _COVARIANCES.search(target):
            self._write_covariances(span, matrix[2], span.text[: len(target)])
        elif _MODEL_FIELDS.search(target):
            self._doubt(span)
        elif re.fullmatch(r"\s*\w+\s*", target):
            name, value = target.strip(), self._value(expression, _not_run(span))
            if isinstance(value, Unknown):
                with contextlib.suppress(BridgeError):
                    numbers = read_list(expression, workspace)
                    workspace.store(workspace.lists, (name, value), numbers)
                    self.skipped.pop()  # it has been evaluated after all
            workspace.store(workspace.matlab, name, value)
        else:  # several results, an entry of an array or a field
            names = re.findall(
                r"(?<![\w.])[A-Za-z_]\w*", re.sub(r"\(.*?\)", "", target)
            )
            for name in names:
                workspace.store(workspace.matlab, name, _not_run(span))

    def _set_option(self, name: str, span: Span, expression: Span) -> None:
        text = expression.text.strip()
        keyword = keywords.OPTIONS.get(name.lower())
        if keyword is not None and keyword.effect == keywords.HEEDED:
            self.warn_if_in_question(f"setting of {name}", span)
        else:
            self.skipped.append(span.place())
        if keyword is not None and text in ("[]", "{}", "''"):
            self._workspace.clear_option(name.lower())
            return
        value = self._value(expression, _not_run(span))
        given = Span.at(text.strip("'\""), span.place())
        self._workspace.set_option(name, given, value)

    def _write_covariances(self, span: Span, matrix: str, target: str) -> None:
        """No later block is sure to undo it, so the user must give what it may set."""
        workspace = self._workspace
        of_errors = matrix.endswith((".H", "_ME"))
        kind = Kind.VARIABLE if of_errors else Kind.SHOCK
        declared = workspace.declared
        names = declared.observed if of_errors else declared.names(Kind.SHOCK)
        by_number = {str(number): name for number, name in enumerate(names, start=1)}
        workspace.written[kind, ()] = _not_run(span)
        entry = _ENTRY.match(target)
        if entry and entry[1] == entry[2] and "[" not in target:
            return
        pair = None
        if entry and entry[1] in by_number and entry[2] in by_number:
            pair = tuple(sorted([by_number[entry[1]], by_number[entry[2]]]))
        workspace.written[kind, pair] = _not_run(span)

    def _load(self, span: Span) -> None:
        """A file of saved variables sets those that it holds."""
        workspace = self._workspace
        file = _LOAD.match(span.text)
        names = names_in_mat_file(self._folder / file[1]) if file else None
        if names is None or "M_" in names:
            self._doubt(span)
            return
        for name in names:
            workspace.store(workspace.matlab, name, _not_run(span))
        workspace.last_load = _not_run(span)

    def _call(self, name: str, span: Span) -> None:
        """A statement that is a script, a function, or a value to be shown."""
        file = self._folder / f"{name}.m"
        if name in ("M_", "oo_", "options_") or name in self._workspace.declared.kinds:
            return
        if not os.path.isfile(file) or self._scripts >= _MOST_NESTED_SCRIPTS:
            self._doubt(span)
            return
        statements = list(matlab_statements(Source.of(file).whole()))
        if statements and statements[0].text.lstrip().startswith("function"):
            if self._may_reach_the_model(name):
                self._doubt(span)
            return
        self._scripts += 1
        outer_jumps, self._jumps = self._jumps, {}
        depth = len(self._open)
        for statement in statements:
            self.follow(statement)
            if self.end is not None:
                break
        for jump, mark in self._jumps.values():
            reason = "it is set after this jump, which MATLAB may or may not take"
            self._workspace.forget_since(mark, Unknown(jump.place(), reason))
        if self.end is not None and self.end.text.strip() == "return":
            self.end = None  # it ends only the script
        del self._open[depth:]
        self._jumps = outer_jumps
        self._scripts -= 1


def _not_run(span: Span) -> Unknown:
    text = " ".join(span.text.split())
    shown = text if len(text) <= 50 else text[:47] + "..."
    return Unknown(span.place(), f"MATLAB is not run, and `{shown}` may set it")

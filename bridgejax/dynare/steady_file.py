"""Read a steady state in MATLAB as formulas of the parameters. Nothing is executed.

What is read is the usual frame around assignments: the loops that copy parameters and
levels by name, lists, helper functions, and `fsolve` or `fzero`, whose unknowns go to
`roots`. An assignment that cannot be read is a fault only if its value is needed.

A branch that reports failure makes the steady state infinite where it would be taken.
Any other is chosen by the parameters' values in the file, and holds only while they
choose it.
"""

import dataclasses
import functools
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

from bridgejax.dynare.declarations import Kind
from bridgejax.dynare.expressions import Translator
from bridgejax.dynare.graph import Evaluator, Graph, Node, parameters_in, terms_in
from bridgejax.dynare.lists import items_of, separated
from bridgejax.dynare.m_files import Branch, MatlabFunction, functions_in
from bridgejax.dynare.matlab import HARMLESS, equals_sign, without_strings
from bridgejax.dynare.model_block import SteadyStateModel
from bridgejax.dynare.roots import name_of_unknown
from bridgejax.dynare.source import Place, Span
from bridgejax.dynare.syntax import Syntax, is_token, parse
from bridgejax.dynare.workspace import MATLAB_CONSTANTS, Value, Workspace, needed
from bridgejax.errors import ModelError
from bridgejax.families.dsge.equations import Term
from bridgejax.limits import MOST_MACRO_DEPTH, MOST_MACRO_STEPS, MOST_VARIABLES

#: What a variable holds: a list, of which a scalar is the shortest; a function; or why
#: it could not be read.
_Held: TypeAlias = "list[Node | ModelError] | _Callable | ModelError"
_Callable: TypeAlias = Callable[[list[_Held]], Sequence[_Held]]

#: For each: its arguments before those that it passes on, and its further results.
_SOLVERS = {"fsolve": (3, (0.0, 1.0)), "fzero": (3, (0.0, 1.0)), "csolve": (5, (0.0,))}
#: Questions that choose between solvers, as a recent MATLAB answers them.
_INSTALLED = {"user_has_matlab_license": 1, "matlab_ver_less_than": 0, "isoctave": 0}
_REDUCTIONS = {
    "any": "logical_or",
    "all": "logical_and",
    "max": "maximum",
    "min": "minimum",
    "sum": "add",
}
_CALL = re.compile(r"\s*([A-Za-z_][\w.]*)\s*(?:\((.*)\))?\s*", re.DOTALL)
_HANDLE = re.compile(r"\s*@\s*\(([^)]*)\)")
_NAMED = re.compile(r"""\s*(?:@\s*(\w+)|['"](\w+)['"])\s*""")
_BY_NAME = re.compile(r"""get_param_by_name\s*\(\s*'(\w+)'\s*\)""")
_SET_BY_NAME = re.compile(r"""\s*set_param_value\s*\(\s*'(\w+)'\s*,(.*)\)\s*""", re.S)
_EVAL = re.compile(
    r"(.*?)\beval\s*\(\s*(?:strcat\s*\((.*)\)|\[(.*)\]|(.*))\s*\)\s*", re.S
)
_PARAMS = "M_.params"


def _refusal(span: Span, what: str = "") -> ModelError:
    text = " ".join(span.text.split())
    shown = what or f"`{text if len(text) <= 50 else text[:47] + '...'}`"
    return span.error(f"{shown} cannot be read, and MATLAB is not run.")


def _nodes(held: _Held, span: Span) -> list[Node]:
    """A list that is needed."""
    if callable(held):
        raise _refusal(span)
    for item in [held] if isinstance(held, ModelError) else held:
        if isinstance(item, ModelError):
            raise item
    return held  # type: ignore[return-value]


@dataclasses.dataclass
class _Scope:
    """A function's variables, the names that it declares global, and its neighbours."""

    own: dict[str, _Held]
    functions: dict[str, MatlabFunction]
    shared: set[str] = dataclasses.field(default_factory=set)
    status: str = "check"


class _Elements(Translator):
    """An expression over lists, read once for each of their entries."""

    in_matlab = True

    def __init__(self, reader: "SteadyReader", scope: _Scope, span: Span) -> None:
        super().__init__(reader.graph)
        self.span = span
        self._reader = reader
        self._scope = scope
        self._place = 0
        self._lists: dict[Syntax, list[Node]] = {}

    def all(self, syntax: Syntax) -> list[Node]:
        first = self.node(syntax)
        lists = {tuple(nodes) for nodes in self._lists.values() if len(nodes) != 1}
        if len(lists) > 1:  # it may be a product of matrices
            raise _refusal(self.span)
        nodes = [first]
        for place in range(1, max(map(len, lists), default=1)):
            self._place = place
            nodes.append(self.node(syntax))
        return nodes

    def node(self, syntax: Syntax) -> Node:
        if syntax not in self._lists:
            nodes = self._list(syntax)
            if nodes is None:
                return super().node(syntax)
            if not nodes:
                raise _refusal(self.span)
            self._lists[syntax] = nodes
        return self._lists[syntax][self._place % len(self._lists[syntax])]

    def _list(self, syntax: Syntax) -> list[Node] | None:
        """That of a variable, of an entry, or of a call that is not by elements."""
        reader, scope, span = self._reader, self._scope, self.span
        if is_token(syntax):
            held = reader.held(syntax, scope)
            return None if held is None else _nodes(held, span)
        if syntax.data != "call":
            return None
        name, listed, _ = syntax.children
        held = reader.held(name, scope) or reader.function(name, scope)
        if held is None and name not in (*_REDUCTIONS, "zeros"):
            return None
        arguments = [_Elements(reader, scope, span).all(x) for x in listed.children]
        if callable(held):
            return _nodes([*held(list(arguments)), _refusal(span)][0], span)  # type: ignore[arg-type]
        if held is not None:
            entries = _nodes(held, span) if isinstance(held, ModelError) else held
            return _nodes([entries[_index(arguments, len(entries), span)]], span)
        if name == "zeros" and len(arguments) == 2:
            return [self.graph.leaf(0.0)] * (
                _index(arguments, MOST_VARIABLES, span) + 1
            )
        if name == "zeros" or len(arguments) != 1:
            return None
        combine = functools.partial(self.graph.apply, _REDUCTIONS[name])
        return [functools.reduce(combine, arguments[0])]

    def name(self, token: Syntax) -> Node | None:
        return None

    def unknown(self, token: Syntax, *, is_called: bool) -> ModelError:
        if is_called:
            return _refusal(self.span, f"The function {str(token)!r}")
        return self.span.error(f"{str(token)!r} has no value here.", token.start_pos)


def _index(arguments: Sequence[list[Node]], length: int, span: Span) -> int:
    """From 0, of `(n)`, `(n, 1)` or `(1, n)`."""
    numbers = [nodes[0].leaf if len(nodes) == 1 else None for nodes in arguments]
    beyond = [number for number in numbers if number != 1] or [1.0]
    if len(beyond) > 1 or beyond[0] not in range(1, length + 1):
        raise _refusal(span)
    return int(beyond[0]) - 1  # type: ignore[arg-type]


class SteadyReader:
    """Reads the functions in a folder, at the values that a workspace has now."""

    def __init__(self, workspace: Workspace, graph: Graph, folder: Path) -> None:
        self.graph = graph
        self._workspace = workspace
        self._folder = folder
        self._files: dict[str, dict[str, MatlabFunction]] = {}
        self._parameters = workspace.declared.names(Kind.PARAMETER)
        self._variables = workspace.declared.names(Kind.VARIABLE)
        self._globals: dict[str, _Held] = {
            _PARAMS: [*map(graph.leaf, self._parameters)]
        }
        self._constants = MATLAB_CONSTANTS | {
            "M_.param_nbr": len(self._parameters),
            "M_.endo_nbr": len(self._variables),
            "M_.orig_endo_nbr": len(self._variables),
        }
        self._guesses: dict[str, Node] = {}
        self._residuals: dict[str, Node] = {}
        self._switches: dict[str, Value] = {}
        self._is_valid = graph.leaf(1.0)
        self._instruments: Sequence[str] = ()
        self._depth = self._steps = 0

    def read_file(self, name: str, instruments: Sequence[str]) -> SteadyStateModel:
        """What a `_steadystate.m` returns, for a planner given the instruments."""
        self._instruments = instruments
        shocks = self._workspace.declared.names(Kind.SHOCK)
        levels, exogenous = (
            [self.graph.leaf(Term(x)) for x in names]
            for names in (self._variables, shocks)
        )
        function = self.function(name, _Scope({}, {}))
        if function is None:
            raise Place(f"{self._folder / name}.m", 1).error("This holds no function.")
        head = self._files[name][name].head
        results = [*function([[*levels], [*exogenous]]), self._globals[_PARAMS]]
        # Since Dynare 4.6 the parameters are the second of three results.
        ys, params = results[0], results[1 if len(results) == 4 else -1]
        levels, assigned = _nodes(ys, head), _nodes(params, head)
        if len(levels) < len(self._variables) or len(assigned) != len(self._parameters):
            raise head.error("This does not return each level and each parameter.")
        changed = zip(self._parameters, assigned, strict=True)
        return self.finished(
            dict(zip(self._variables, levels, strict=False)),
            {name: node for name, node in changed if node.leaf != name},
        )

    def call_helper(
        self, name: str, arguments: list[Node], span: Span
    ) -> list[Node] | None:
        """The scalar results of a function in the folder, or None if there is none."""
        function = self.function(name, _Scope({}, {}))
        if function is None:
            return None
        results = [_nodes(x, span) for x in function([[x] for x in arguments])]
        if any(len(nodes) != 1 for nodes in results):
            raise span.error(f"{name} returns a list, where a number is needed.")
        return [nodes[0] for nodes in results]

    def finished(
        self, levels: dict[str, Node], parameters: dict[str, Node]
    ) -> SteadyStateModel:
        """Formulas, with the searches and the conditions on which they rest."""
        for name in list(levels)[:1]:
            levels[name] += self._is_valid.apply("log")
        return SteadyStateModel(
            levels, parameters, self._guesses, self._residuals, self._switches
        )

    def held(self, name: str, scope: _Scope) -> "_Held | None":
        """A variable's value, if there is such a variable."""
        is_global = name in scope.shared or name == _PARAMS
        found = (self._globals if is_global else scope.own).get(name)
        if found is None and name in self._constants:
            return [self.graph.leaf(self._constants[name])]
        return found

    def function(self, name: str, scope: _Scope) -> "_Callable | None":
        """One of the same file or of the folder, if there is one."""
        functions = scope.functions
        path = self._folder / f"{name}.m"
        if name not in functions and os.path.isfile(path):
            if name not in self._files:
                self._files[name] = functions_in(path)
            functions = self._files[name]
        if name not in functions:
            return None
        return functools.partial(self._call, functions[name], functions)

    def _call(
        self,
        function: MatlabFunction,
        others: dict[str, MatlabFunction],
        arguments: list[_Held],
    ) -> list[_Held]:
        head, inputs, outputs, body = function
        scope = _Scope(dict(zip(inputs, arguments, strict=False)), others)
        is_main = self._depth == 0 and head.place().file.endswith("_steadystate.m")
        if is_main and len(outputs) > 1:
            scope.status = outputs[-1]
        if self._depth > MOST_MACRO_DEPTH:
            raise head.error(f"Calls are nested more than {MOST_MACRO_DEPTH} deep.")
        self._depth += 1
        try:
            self._read(body, scope)
        finally:
            self._depth -= 1
        unset = head.error("A result of this function is never set.")
        return [self.held(name, scope) or unset for name in outputs]

    def _read(self, body: Sequence[Span | list[Branch]], scope: _Scope) -> bool:
        """Go through some statements, and say whether they end in a `return`."""
        for part in body:
            if isinstance(part, Span):
                if part.text.strip() == "return":
                    return True
                self._statement(part, scope)
            elif part[0].word == "for":
                self._copy_by_name(part[0], scope)
            elif part[0].word not in ("if", "try"):
                raise _refusal(part[0].head, f"A block of `{part[0].word}`")
            elif self._read(self._chosen(part, scope), scope):
                return True
        return False

    def _chosen(self, block: list[Branch], scope: _Scope) -> list[Span | list[Branch]]:
        """The statements of the branch that is taken when all goes well."""
        reports = re.compile(rf"\s*{scope.status}\s*=\s*-?[1-9]")

        def has(branch: Branch, form: re.Pattern) -> bool:
            return any(isinstance(x, Span) and form.match(x.text) for x in branch.body)

        stops = [has(x, re.compile(r"\s*error\s*\(")) for x in block]
        fails = [has(x, reports) or stop for x, stop in zip(block, stops, strict=True)]
        for place, (word, head, body) in enumerate(block):
            if word in ("try", "else") and not fails[place]:
                return body
            if stops[place] or word == "else":  # the equations are the judge
                continue
            holds = functools.reduce(
                lambda so_far, x: so_far.apply("logical_and", x),
                _nodes(self._value(head, scope), head),
                self.graph.leaf(1.0),
            )
            is_last_hope = block[-1].word == "else" and all(fails[place + 1 :])
            is_taken = not fails[place] and (is_last_hope or self._decide(holds, head))
            agrees = holds.apply("equal", float(is_taken))
            self._is_valid = self._is_valid.apply("logical_and", agrees)
            if is_taken:
                return body
        return []

    def _decide(self, condition: Node, span: Span) -> bool:
        if terms_in([condition]):
            raise _refusal(span, "A choice that depends on a root or on initval")
        values = {x: self._workspace.parameter(x) for x in parameters_in([condition])}
        self._switches |= values
        known = {name: needed(value, span) for name, value in values.items()}
        return bool(Evaluator([condition])(known, {})[0])

    def _copy_by_name(self, loop: Branch, scope: _Scope) -> None:
        """A loop whose `eval` spells out one assignment for each name of the model."""
        counter = re.match(r"[\s(]*(\w+)\s*=\s*1\s*:", loop.head.text)
        spans = [part for part in loop.body if isinstance(part, Span)]
        text = " ".join(span.text for span in spans)
        if "options_.instruments" in text:
            scope.own |= {x: [self.graph.leaf(Term(x))] for x in self._instruments}
            return
        lists = set(re.findall(r"M_\.(param|endo)_names", text))
        if counter is None or len(lists) != 1 or len(spans) < len(loop.body):
            raise _refusal(loop.head, "A loop")
        is_name = [r".*M_\.\w+_names.*"]
        for span in spans:
            found = _EVAL.fullmatch(span.text)
            if found is None:
                alias = re.match(r"\s*(\w+)\s*=.*_names", span.text)
                if alias is None:
                    raise _refusal(span)
                is_name.append(rf"(deblank\()?{alias[1]}\)?")
                continue
            masked = span._replace(text=without_strings(span.text))
            inside = masked.part(*found.span(found.lastindex or 0))
            template = found[1].replace("%", "%%")
            for piece in separated(inside, r"[,\s]+"):
                start = piece.start - span.start
                own = span.text[start : start + len(piece.text)]
                if own.startswith("'"):
                    template += own[1:-1].replace("%", "%%").rstrip("; ")
                elif re.fullmatch(rf"(int|num)2str\({counter[1]}\)", own):
                    template += counter[1]
                elif re.fullmatch("|".join(is_name), own):
                    template += "%(name)s"
                else:
                    raise _refusal(span)
            names = self._parameters if "param" in lists else self._variables
            # A parameter may have the name of the counter, so that is written out.
            parts = re.split(rf"(?<=\()\s*{counter[1]}(?=\s*[,)])", template)
            for number, name in enumerate(names, start=1):
                written = str(number).join(parts) % {"name": name}
                self._statement(Span.at(written, span.place()), scope)

    def _statement(self, span: Span, scope: _Scope) -> None:
        self._steps += 1
        if self._steps > MOST_MACRO_STEPS:
            raise span.error(
                f"The functions hold over {MOST_MACRO_STEPS:,} statements."
            )
        word, *others = re.findall(r"\w+", span.text) or [""]
        sign = equals_sign(without_strings(span.text))
        if word == "global":
            scope.shared.update(others)
        elif (found := _SET_BY_NAME.fullmatch(span.text)) and found[
            1
        ] in self._parameters:
            target = f"{_PARAMS}({self._parameters.index(found[1]) + 1})"
            value = self._value(span.part(*found.span(2)), scope)
            self._assign(Span.at(target, span.place()), value, scope)
        elif sign is not None:
            left, right = span.part(0, sign), span.part(sign + 1)
            targets = items_of(left) or [left]
            results = [*self._results(right, scope), *[_refusal(right)] * len(targets)]
            for place, result in zip(targets, results, strict=False):
                self._assign(place, result, scope)
        elif word == "error" or (word not in HARMLESS and not self.held(word, scope)):
            raise _refusal(span)

    def _assign(self, target: Span, value: _Held, scope: _Scope) -> None:
        if target.text.strip() == "~":
            return
        found = _CALL.fullmatch(target.text)
        if found is None or re.match(r"(M_|oo_|options_)\b(?!\.params$)", found[1]):
            raise _refusal(target)
        name = found[1]
        if found[2] is not None:
            indices = separated(target.part(*found.span(2)))
            numbers = [_nodes(self._value(x, scope), x) for x in indices]
            place = _index(numbers, MOST_VARIABLES, target)
            old = self.held(name, scope) or []
            filler = old if isinstance(old, ModelError) else self.graph.leaf(0.0)
            entries = [*old] if isinstance(old, list) else []
            entries += [filler] * (place + 1 - len(entries))
            if not isinstance(value, list) or len(value) != 1:
                value = [value if isinstance(value, ModelError) else _refusal(target)]
            entries[place] = value[0]
            value = entries
        (self._globals if name in scope.shared or name == _PARAMS else scope.own)[
            name
        ] = value

    def _value(self, span: Span, scope: _Scope) -> _Held:
        return [*self._results(span, scope), _refusal(span)][0]

    def _results(self, span: Span, scope: _Scope) -> Sequence[_Held]:
        """Those of the right side of an assignment."""
        call = _CALL.fullmatch(span.text)
        if call and re.search(r"^[^(]*\)", _outside_brackets(call[2] or "")):
            call = None  # as in f(a) + g(b)
        if call and self.held(call[1], scope) is None:
            function = self.function(call[1], scope)
            if call[1] in _SOLVERS:
                function = functools.partial(self._search, call[1], span)
            if function is not None:
                inside = separated(span.part(*call.span(2))) if call[2] else []
                return function([self._value(x, scope) for x in inside])
        if found := _HANDLE.match(span.text):
            names, body = re.findall(r"[\w~]+", found[1]), span.part(found.end())
            own = dict(scope.own)

            def anonymous(arguments: list[_Held]) -> Sequence[_Held]:
                given = dict(zip(names, arguments, strict=False))
                return self._results(body, dataclasses.replace(scope, own=own | given))

            return [anonymous]
        if found := _NAMED.fullmatch(span.text):
            return [self.function(found[1] or found[2], scope) or _refusal(span)]
        try:
            return [self._expression(span, scope)]
        except ModelError as error:
            for name in re.findall(r"(\w+)\s*\(", without_strings(span.text)):
                # What is not read must not be able to set a parameter.
                if name.startswith(("eval", "feval")) or self.function(name, scope):
                    raise
            return [error]

    def _expression(self, span: Span, scope: _Scope) -> _Held:
        items = items_of(span)
        if items is not None:
            return [x for item in items for x in _nodes(self._value(item, scope), item)]
        text = re.sub(r"(?<=[\w)])'\s*$", "", span.text)  # a row is as good as a column
        for name, answer in _INSTALLED.items():
            text = re.sub(rf"\b{name}\b(\s*\([^)]*\))?", str(answer), text)
        places = {name: i for i, name in enumerate(self._parameters, start=1)}
        text = _BY_NAME.sub(lambda x: f"{_PARAMS}({places.get(x[1], 0)})", text)
        held = self.held(text.strip(), scope)
        if held is not None:
            return held
        span = span._replace(text=text)
        return [*_Elements(self, scope, span).all(parse(span, "expression"))]

    def _search(self, solver: str, span: Span, arguments: list[_Held]) -> list[_Held]:
        """The results of a solver that succeeds, with new unknowns for its root."""
        own, flags = _SOLVERS[solver]
        if len(arguments) < 2 or not callable(arguments[0]):
            raise _refusal(span)
        guesses = _nodes(arguments[1], span)
        search = len(self._guesses) + 1
        names = [name_of_unknown(search, entry) for entry in range(len(guesses))]
        root = [self.graph.leaf(Term(name)) for name in names]
        if solver == "fzero" and len(guesses) == 2:  # the root lies between these
            low, high = guesses
            root = [low + (high - low) / ((-root[0]).apply("exp") + 1)]
            names, guesses = names[:1], [self.graph.leaf(0.0)]
        results = [*arguments[0]([[*root], *arguments[own:]]), _refusal(span)]
        residuals = _nodes(results[0], span)
        if len(self._guesses) >= search or len(residuals) != len(names):
            raise _refusal(span, "A search within a search, or one that is not square,")
        self._guesses.update(zip(names, guesses, strict=True))
        self._residuals.update(zip(names, residuals, strict=True))
        further: list[_Held] = [[self.graph.leaf(flag)] for flag in flags]
        return [[*root], *further]


def _outside_brackets(text: str) -> str:
    """Without the round brackets that match, and what they hold."""
    count = 1
    while count:
        text, count = re.subn(r"\([^()]*\)", "", text)
    return text

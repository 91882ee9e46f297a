"""The macro processor: directives that begin with `@#`, and substitutions `@{...}`.

As in Dynare it runs before comments are known, so a directive inside `/* */` counts.
"""

import dataclasses
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from bridgejax.dynare import keywords
from bridgejax.dynare.macro_expressions import MacroEvaluator, as_text, from_python
from bridgejax.dynare.source import Place, Source, Span, read_text
from bridgejax.errors import ModelError, warn
from bridgejax.limits import MOST_MACRO_DEPTH

_DIRECTIVE = re.compile(r"\s*@#\s*(\w*)")
_CONTINUED = re.compile(r"\\\\\s*(//.*)?$")
_SUBSTITUTION = re.compile(r'@\{((?:"[^"]*"|[^"}])*)(\}?)')
_OPTIONS = re.compile(r"\s*//\s*--\+\s*options:(.*?)\+--")
_OPTION = re.compile(r"""(?:"[^"]*"|\[[^\]]*\]|[^\s,])+""")
_COMMENT = re.compile(r"\s*(//|%)")
#: For each directive that opens a block, those that may continue and close it.
_BRANCHES = ("elseif", "else", "endif")
_FOLLOWERS = {"for": ("endfor",), "else": ("endif",)} | dict.fromkeys(
    ("if", "ifdef", "ifndef", "elseif"), _BRANCHES
)
_ONLY_PRINT = ("echo", "echomacrovars", "line")


class _Line(NamedTuple):
    """A line of text, or a directive with its name and what follows that."""

    span: Span
    directive: str | None = None


@dataclasses.dataclass
class _Block:
    """A loop or a conditional: each directive, with the lines up to the next."""

    branches: list[tuple[_Line, list["_Line | _Block"]]]


def _lines(path: Path) -> Iterator[_Line]:
    numbered = enumerate(read_text(path).split("\n"), start=1)
    for number, text in numbered:
        directive = _DIRECTIVE.match(text)
        while directive and (mark := _CONTINUED.search(text)):
            text = text[: mark.start()] + " " + next(numbered, (0, ""))[1]
        span = Span.at(text, Place(str(path), number))
        if directive is None:
            yield _Line(span)
        else:
            yield _Line(span.part(directive.end()), directive[1].lower())


def _nested(lines: Iterator[_Line]) -> list[_Line | _Block]:
    """The lines, with those of each block gathered."""
    top: list[_Line | _Block] = []
    open_blocks: list[_Block] = []
    for line in lines:
        opener, body = open_blocks[-1].branches[-1] if open_blocks else (None, top)
        if line.directive in ("for", "if", "ifdef", "ifndef"):
            open_blocks.append(_Block([(line, [])]))
            body.append(open_blocks[-1])
        elif line.directive not in ("endfor", *_BRANCHES):
            body.append(line)
        elif opener is None or line.directive not in _FOLLOWERS[str(opener.directive)]:
            raise line.span.error(f"This @#{line.directive} has no start to match.")
        elif line.directive.startswith("end"):
            open_blocks.pop()
        else:
            open_blocks[-1].branches.append((line, []))
    if open_blocks:
        opener, _ = open_blocks[-1].branches[0]
        raise opener.span.error(f"This @#{opener.directive} is never closed.")
    return top


class _Expansion:
    """The text so far, and what the directives have set."""

    def __init__(self, folder: Path, evaluator: MacroEvaluator) -> None:
        self.source = Source()
        self.options: dict[str, Place] = {}
        self._folders = [folder]
        self._evaluator = evaluator

    def heed_first_line(self, lines: list[_Line]) -> None:
        """Carry out `// --+ options: ... +--`, which stands for a command line."""
        span = next((line.span for line in lines if line.span.text.strip()), None)
        listed = _OPTIONS.match(span.text) if span else None
        if span is None or listed is None:
            return
        for found in _OPTION.finditer(span.text, *listed.span(1)):
            option = span.part(*found.span())
            name = option.text[:2] if found[0][0] == "-" else found[0].split("=")[0]
            self.options[name] = option.place()
            if name == "-D":
                self._evaluator.define(option.part(2))
            elif name == "-I":
                self._folders.append(self._folders[0] / option.text[2:].strip('"'))
            elif name not in keywords.FIRST_LINE:
                warn(keywords.not_known(option.place(), "option", name))
            elif keywords.FIRST_LINE[name].effect == keywords.MODEL:
                raise keywords.FIRST_LINE[name].refusal(name, option.place())

    def run(self, body: list[_Line | _Block], depth: int) -> None:
        """Expand lines that stand inside so many blocks and includes."""
        for entry in body:
            line = entry.branches[0][0] if isinstance(entry, _Block) else entry
            if depth > MOST_MACRO_DEPTH:
                raise line.span.error(
                    f"Includes and macro blocks are nested more than "
                    f"{MOST_MACRO_DEPTH} deep, which is the limit."
                )
            self._evaluator.spend(1, line.span)
            if isinstance(entry, _Block):
                self._run_block(entry, depth + 1)
            elif entry.directive is None:
                self._add_text(entry.span)
            else:
                self._run_directive(entry, depth)

    def _run_block(self, block: _Block, depth: int) -> None:
        for line, body in block.branches:
            if line.directive == "for":
                for _ in self._evaluator.loop(line.span):
                    self.run(body, depth)
            elif self._is_taken(line):
                self.run(body, depth)
                return

    def _is_taken(self, line: _Line) -> bool:
        if line.directive == "else":
            return True
        if line.directive in ("if", "elseif"):
            return self._evaluator.condition(line.span)
        name = re.match(r"\s*(\w+)", line.span.text)
        if name is None:
            raise line.span.error(f"@#{line.directive} needs a name.")
        return (name[1] in self._evaluator.variables) is (line.directive == "ifdef")

    def _run_directive(self, line: _Line, depth: int) -> None:
        if line.directive == "define":
            self._evaluator.define(line.span)
        elif line.directive == "include":
            self.run(_nested(_lines(self._find(line.span))), depth + 1)
        elif line.directive == "includepath":
            self._folders.append(self._folders[0] / self._text(line.span))
        elif line.directive == "error":
            raise line.span.error(f"The file stops itself: {self._text(line.span)}")
        elif line.directive not in _ONLY_PRINT:
            raise line.span.error(f"Unknown macro directive @#{line.directive}.")

    def _text(self, span: Span) -> str:
        return as_text(self._evaluator.value(span))

    def _find(self, span: Span) -> Path:
        name = self._text(span).replace("\\", "/")
        for folder in (*self._folders, Path(span.place().file).parent):
            if os.path.isfile(folder / name):
                return folder / name
        raise span.error(f"Cannot find the included file {name!r:.200}.")

    def _add_text(self, span: Span) -> None:
        done = 0
        substitutions = _SUBSTITUTION.finditer(span.text)
        for found in () if _COMMENT.match(span.text) else substitutions:
            if not found[2]:
                raise span.error("This @{ is never closed.", found.start())
            self.source.add(span.text[done : found.start()], span.place(done))
            text = self._text(span.part(*found.span(1)))
            self.source.add(text, span.place(found.start()))
            done = found.end()
        self.source.add(span.text[done:] + "\n", span.place(done))


class Expanded(NamedTuple):
    """A file with its macros carried out.

    Attributes:
        text: all of it.
        options: those of its first line.
        bare: the first place at which a name is defined without a value, if any.
    """

    text: Span
    options: dict[str, Place]
    bare: Place | None


def expand(
    path: Path, defines: Mapping[str, object], no_value: float = 1.0
) -> Expanded:
    """Carry out the first line and the macros of a file.

    Args:
        path: the file. Includes are sought in its folder first.
        defines: macro variables, as from Dynare's option -D; None is a bare name. They
            replace those of the first line. The file's own `@#define` replaces one,
            unless `@#ifndef` guards it.
        no_value: what a bare name gets: 1 in Dynare 5, and true in Dynare 6.
    """
    evaluator = MacroEvaluator(no_value)
    expansion = _Expansion(path.parent, evaluator)
    lines = list(_lines(path))
    expansion.heed_first_line(lines)
    try:
        for name, value in defines.items():
            given = no_value if value is None else from_python(value)
            evaluator.variables[str(name)] = given
    except (TypeError, ValueError):
        raise ModelError(
            "defines takes numbers, strings, True, False, and lists or tuples of these."
        ) from None
    start = Place(str(path), 1)
    expansion.source.add("", start)
    expansion.run(_nested(iter(lines)), depth=0)
    bare = start if None in defines.values() else evaluator.bare
    return Expanded(expansion.source.whole(), expansion.options, bare)

"""The functions in a `.m` file, split into statements and nested blocks."""

import re
from pathlib import Path
from typing import NamedTuple

from bridgejax.dynare.matlab import (
    ENDS,
    NEXT_BRANCH,
    OPENERS,
    WITHOUT_CONDITION,
    start_of_body,
)
from bridgejax.dynare.source import Source, Span
from bridgejax.dynare.syntax import matlab_statements
from bridgejax.limits import MOST_MACRO_DEPTH

_SIGNATURE = re.compile(r"(?:(.*?)=)?\s*(\w+)\s*(?:\((.*)\))?\s*", re.DOTALL)


class Branch(NamedTuple):
    """A word such as `if` or `else`, what follows it, and the statements under it."""

    word: str
    head: Span
    body: "list[Span | list[Branch]]"


class MatlabFunction(NamedTuple):
    """One that a file defines. A block in its body is a list of branches."""

    head: Span
    inputs: list[str]
    outputs: list[str]
    body: list[Span | list[Branch]]


def functions_in(path: Path) -> dict[str, MatlabFunction]:
    """By name. The first has that of the file, whatever it calls itself."""
    functions: dict[str, MatlabFunction] = {}
    blocks: list[list[Branch]] = []  # those that are open, from the function inward
    for span in matlab_statements(Source.of(path).whole()):
        while span.text.strip():
            start = re.match(r"\s*(\w*)", span.text)
            assert start is not None
            word, rest = start[1], span.part(start.end())
            if word == "function" and (found := _SIGNATURE.fullmatch(rest.text)):
                outputs, _, inputs = (
                    re.findall(r"[\w~]+", x or "") for x in found.groups()
                )
                function = MatlabFunction(span, inputs, outputs, [])
                functions[found[2] if functions else path.stem] = function
                blocks = [[Branch(word, rest, function.body)]]
                break
            if not blocks or len(blocks) > MOST_MACRO_DEPTH:
                raise span.error("This is outside any function, or nested too deep.")
            if word in (*ENDS, "endfunction"):
                blocks.pop()
                break
            if word not in (*OPENERS, *NEXT_BRANCH):
                blocks[-1][-1].body.append(span)
                break
            if word in OPENERS:
                block: list[Branch] = []
                blocks[-1][-1].body.append(block)
                blocks.append(block)
            # No comma is needed between a condition and the first statement under it.
            body = 0 if word in WITHOUT_CONDITION else start_of_body(rest.text)
            blocks[-1].append(Branch(word, rest.part(0, body), []))
            span = rest.part(body)
    return functions

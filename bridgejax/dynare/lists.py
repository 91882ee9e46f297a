"""MATLAB's lists, as far as a path of shocks or a steady state needs them."""

import re
from collections.abc import Callable

import numpy as np

from bridgejax.dynare.source import Span
from bridgejax.dynare.syntax import Syntax, is_token, parse
from bridgejax.dynare.workspace import Workspace, needed
from bridgejax.limits import MOST_UNKNOWNS

_BRACKETED = re.compile(r"\s*\[(.*)\]\s*(?:\.?')?\s*", re.DOTALL)
#: In square brackets a space separates too, unless an operator binds across it.
_BETWEEN_ITEMS = r"[,;\n]|(?<=[\w.)\]])[ \t]+(?=[\w(\[~]|\.\d|[+-][^\s])"
_FILLED = {"ones": 1.0, "zeros": 0.0}
_RUNNING: dict[str, Callable[..., np.ndarray]] = {
    "cumsum": np.cumsum,
    "cumprod": np.cumprod,
}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}


def separated(span: Span, separator: str = ",") -> list[Span]:
    """The parts between the matches of a pattern that stand outside all brackets."""
    parts = []
    depth = start = 0
    for found in re.finditer(rf"([(\[{{])|([)\]}}])|{separator}", span.text):
        depth += bool(found[1]) - bool(found[2])
        if depth == 0 and not found[2]:
            parts.append(span.part(start, found.start()))
            start = found.end()
    return [part for part in (*parts, span.part(start)) if part.text.strip()]


def items_of(span: Span) -> list[Span] | None:
    """Those of a row or a column in square brackets, or None for any other text."""
    found = _BRACKETED.fullmatch(span.text)
    if found is None:
        return None
    inside = span.part(*found.span(1))
    items = separated(inside, _BETWEEN_ITEMS)
    if len(separated(inside, r"[;\n]")) not in (1, len(items)):
        raise span.error("A matrix cannot be read.")
    return items


def read_list(span: Span, workspace: Workspace) -> np.ndarray:
    """Numbers in brackets, `ones` or `zeros`, with arithmetic and running totals.

    Raises:
        ModelError: for anything else.
    """

    def value(syntax: Syntax) -> np.ndarray:
        if is_token(syntax):
            known = workspace.list_named(syntax)
            if known is not None:
                return known
        elif syntax.data == "call" and syntax.children[0] in (*_FILLED, *_RUNNING):
            name = syntax.children[0]
            arguments = list(map(value, syntax.children[1].children))
            if name in _RUNNING and len(arguments) == 1:
                return _RUNNING[name](arguments[0])
            sizes = sorted(np.concatenate([[], *arguments]))
            is_list = len(sizes) == 2 and sizes[0] == 1 and sizes[1].is_integer()
            if name in _FILLED and is_list and sizes[1] <= MOST_UNKNOWNS:
                return np.full(int(sizes[1]), _FILLED[name])
        elif syntax.data == "signed" and syntax.children[:-1] == ["-"]:
            return -value(syntax.children[-1])
        elif syntax.data in ("sum", "product"):
            result, *operands = map(value, syntax.children[::2])
            for symbol, operand in zip(syntax.children[1::2], operands, strict=True):
                if operand.size > 1 and (result.size > 1 or symbol == "/"):
                    raise span.error("Arithmetic on matrices cannot be read.")
                result = _ARITHMETIC[symbol.lstrip(".")](result, operand)
            return result
        return np.array(
            [needed(workspace.evaluate(span, syntax, in_matlab=True), span)]
        )

    items = items_of(span)
    if items is None:
        with np.errstate(all="ignore"):
            return value(parse(span, "expression"))
    parts = [read_list(item, workspace) for item in items]
    if sum(map(len, parts)) > MOST_UNKNOWNS:
        raise span.error(f"A list has at most {MOST_UNKNOWNS:,} numbers.")
    return np.concatenate([[], *parts])

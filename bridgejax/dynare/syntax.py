"""Parse a piece of text by one of the two grammars, with errors that give its place."""

import functools
import re
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from bridgejax.dynare.source import Span
from bridgejax.limits import MOST_BRACKET_DEPTH

if TYPE_CHECKING:
    from lark import Lark

#: A tree of lark's, with `data` and `children`, or a token, which is a string with a
#: `type` and a `start_pos`.
Syntax: TypeAlias = Any

#: For each grammar, the rules at which parsing may start.
_RULES = {
    "dynare": [
        "command",
        "model_entry",
        "assignment",
        "shock_entry",
        "estimate",
        "expression",
    ],
    "macros": ["definition", "loop", "expression"],
}
_BRACKETS = re.compile(r"""[()\[\]]|'[^'\n]*'|"[^"\n]*"|\$[^$]*\$""")


@functools.cache
def _parser(grammar: str) -> "Lark":
    from lark import Lark  # here, because it slows the import of the package

    file = f"{grammar}.lark"
    return Lark.open(file, rel_to=__file__, parser="lalr", start=_RULES[grammar])


def _check_depth(span: Span) -> None:
    depth = 0
    for bracket in _BRACKETS.finditer(span.text):
        depth += (bracket[0] in "([") - (bracket[0] in ")]")
        if depth > MOST_BRACKET_DEPTH:
            raise span.error(
                f"Brackets are nested more than {MOST_BRACKET_DEPTH} deep, which is "
                "the limit.",
                bracket.start(),
            )


def parse(span: Span, rule: str, grammar: str = "dynare") -> Syntax:
    """The tree of all of `span`.

    Raises:
        ModelError: if the text does not follow the rule.
    """
    from lark import UnexpectedCharacters, UnexpectedToken

    _check_depth(span)
    try:
        return _parser(grammar).parse(span.text, start=rule)
    except UnexpectedCharacters as error:
        offset = error.pos_in_stream or 0
        raise span.error(f"Unexpected character {error.char!r}.", offset) from None
    except UnexpectedToken as error:
        if error.token.type == "$END":
            message = "The statement ends too soon. Is a bracket left open?"
            raise span.error(message, len(span.text.rstrip())) from None
        offset = error.token.start_pos
        starts_a_line = "\n" in span.text[len(span.text[:offset].rstrip()) : offset]
        hint = " Is a semicolon missing before it?" * starts_a_line
        raise span.error(f"Unexpected {error.token[:40]!r}.{hint}", offset) from None


def is_token(syntax: Syntax) -> bool:
    """Whether it is a leaf."""
    return isinstance(syntax, str)


def offset_of(syntax: Syntax) -> int | None:
    """Where its first token starts, if it has one."""
    if is_token(syntax):
        return syntax.start_pos
    offsets = (offset_of(child) for child in syntax.children if child is not None)
    return next((offset for offset in offsets if offset is not None), None)


def number_of(token: str) -> float:
    """The value of a number, whose exponent may follow a d as in Fortran."""
    return float(token.lower().replace("d", "e"))


class Item(NamedTuple):
    """A name in the list of a declaration or a command, with its own options."""

    name: Syntax
    options: dict[str, Span]


class Command(NamedTuple):
    """A statement of the form `keyword(options) names`.

    Attributes:
        keyword: in lower case.
        options: by their names in lower case. A flag has an empty value.
        items: the names that follow.
        span: the whole.
    """

    keyword: str
    options: dict[str, Span]
    items: list[Item]
    span: Span


def options_of(tree: Syntax, span: Span) -> dict[str, Span]:
    """The text of each option in a list of options or tags, without its quotes."""
    options = {}
    for option in tree.children if tree is not None else ():
        name, value = option.children
        if value is None:
            options[name.lower()] = span.part(name.start_pos, name.start_pos)
            continue
        first, last = value.children[0], value.children[-1]
        quotes = first is last and first.type == "STRING"
        options[name.lower()] = span.part(
            first.start_pos + quotes, last.end_pos - quotes
        )
    return options


def parse_command(span: Span) -> Command:
    """A declaration, a command, or the head of a block."""
    keyword, options, *listed = parse(span, "command").children
    items = [
        Item(item.children[0], options_of(item.children[2], span)) for item in listed
    ]
    return Command(keyword.lower(), options_of(options, span), items, span)

"""Split a file into statements, blocks and MATLAB, and parse the pieces."""

import functools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from bridgejax.dynare import keywords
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
    """The tree of all of `span`, or an error at the place where it leaves the rule."""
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
    """`keyword(options) items`, with names in lower case. A flag has an empty value."""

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


_COMMENT = r"(?://|%)[^\n]*|/\*.*?\*/"
_BLANK = re.compile(rf"(?:[\s;]+|{_COMMENT})*", re.DOTALL)
_START = re.compile(rf"(\w+)(?:\s+|{_COMMENT})*+(=(?!=)|\.[A-Za-z])?", re.DOTALL)
_IN_DYNARE = re.compile(
    rf"""(?P<comment>{_COMMENT})|'[^'\n]*'|"[^"\n]*"|\$[^$;]*\$|(?P<end>;)|/\*""",
    re.DOTALL,
)
# A quote that follows a name or a bracket is a transpose.
_IN_MATLAB = re.compile(
    rf"""(?P<comment>{_COMMENT}|\.\.\.[^\n]*\n|\#[^\n]*)
    |(?<![\w)\]}}.'])'(?:[^'\n]|'')*'|"[^"\n]*"
    |(?P<open>[(\[{{])|(?P<close>[)\]}}])|(?P<end>[;,\n])""",
    re.DOTALL | re.VERBOSE,
)
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.M | re.DOTALL)
#: Calls of the functions that a model may use since Dynare 6.
_IN_6 = re.compile(r"\b(erfc|a?(sin|cos|tan)h)\s*\(")
_END_OF_VERBATIM = re.compile(r"^[ \t]*end[ \t]*;", re.MULTILINE | re.IGNORECASE)

#: The keywords of the two kinds of statement that have none of their own.
MATLAB = "MATLAB"
ASSIGNMENT = "assignment"


class Statement(NamedTuple):
    """One statement or block, without comments and semicolons.

    Attributes:
        keyword: in lower case, or else `MATLAB` or `ASSIGNMENT`.
        head: the text up to the first semicolon.
        entries: those of a block.
    """

    keyword: str
    head: Span
    entries: tuple[Span, ...] = ()


def _blanked(whole: Span, start: int, stop: int, comments: list[re.Match]) -> Span:
    pieces = []
    done = start
    for comment in comments:
        pieces += [whole.text[done : comment.start()], " " * len(comment[0])]
        done = comment.end()
    text = "".join(pieces) + whole.text[done:stop]
    return Span(text, whole.start + start, whole.source)


def _skip_blanks(whole: Span, position: int) -> int:
    blank = _BLANK.match(whole.text, position)
    assert blank is not None
    if whole.text.startswith("/*", blank.end()):
        raise whole.error("This comment is never closed.", blank.end())
    return blank.end()


def _up_to_semicolon(whole: Span, start: int) -> tuple[Span, int]:
    """A piece of Dynare's language, and the position after it."""
    comments = []
    for found in _IN_DYNARE.finditer(whole.text, start):
        if found["comment"]:
            comments.append(found)
        elif found["end"]:
            return _blanked(whole, start, found.start(), comments), found.end()
        elif found[0] == "/*":
            raise whole.error("This comment is never closed.", found.start())
    raise whole.error("This statement lacks its closing semicolon.", start)


def _entries(whole: Span, head: Span, position: int) -> tuple[tuple[Span, ...], int]:
    """Those of the block that `head` opens, and the position after its end."""
    entries: list[Span] = []
    while (position := _skip_blanks(whole, position)) < len(whole.text):
        entry, position = _up_to_semicolon(whole, position)
        if entry.text.strip().lower() == "end":
            return tuple(entries), position
        entries.append(entry)
    raise head.error("This block lacks its `end;`.")


def _begins_with_keyword(text: str, position: int) -> bool:
    word = re.compile(r"\s*(\w+)\s*[;(]").match(text, position)
    return word is not None and word[1].lower() in keywords.STATEMENTS


def _matlab_line(whole: Span, start: int) -> tuple[list[Span], int]:
    """The statements on one line, which brackets and dots continue; and its end."""
    pieces = []
    comments: list[re.Match] = []
    depth = 0
    for found in _IN_MATLAB.finditer(whole.text, start):
        if found["comment"]:
            comments.append(found)
        depth = max(depth + bool(found["open"]) - bool(found["close"]), 0)
        is_line_end = found["end"] == "\n"
        if is_line_end and depth and _begins_with_keyword(whole.text, found.end()):
            depth = 0  # a bracket that is left open must not swallow the model
        if found["end"] and depth == 0:
            pieces.append(_blanked(whole, start, found.start(), comments))
            start, comments = found.end(), []
            if is_line_end:
                break
    else:
        pieces.append(_blanked(whole, start, len(whole.text), comments))
        start = len(whole.text)
    return [piece for piece in pieces if piece.text.strip()], start


def matlab_statements(whole: Span) -> Iterator[Span]:
    """Those of a text that is all MATLAB, in which `%{` and `%}` enclose a comment."""
    comments = list(_BLOCK_COMMENT.finditer(whole.text))
    whole = _blanked(whole, 0, len(whole.text), comments)
    position = 0
    while position < len(whole.text):
        pieces, position = _matlab_line(whole, position)
        yield from pieces


def _keyword_at(text: str, position: int, is_parameter: Callable[[str], bool]) -> str:
    start = _START.match(text, position)
    if start is None:
        return MATLAB
    word, sign = start.groups()
    if sign is None and word.lower() in keywords.STATEMENTS:
        return word.lower()
    return ASSIGNMENT if sign == "=" and is_parameter(word) else MATLAB


def version_of(statements: Iterable[Statement]) -> int | None:
    """That of Dynare, if only one of 5 and 6 could run these statements."""
    used: list[keywords.Keyword | None] = []
    for keyword, head, entries in statements:
        words = re.findall(r"\w+", head.text)
        if keyword == MATLAB:
            used += map(keywords.FUNCTIONS.get, words[:1])
        elif keyword != ASSIGNMENT:
            code = re.sub(r"'[^']*'|\$[^$]*\$", "", head.text.lower())
            has_options = re.match(r"\s*\w+\s*\(", code)
            options = (
                re.findall(r"[(,]\s*(\w+)\s*(?=[=,)])", code) if has_options else []
            )
            used += [keywords.STATEMENTS[keyword], *map(keywords.OPTIONS.get, options)]
            calls = keyword == "model" and any(_IN_6.search(x.text) for x in entries)
            overwrites = keyword == "estimated_params" and "overwrite" in options
            if calls or overwrites or "'hssmc'" in head.text:
                return 6
    return keywords.only_version(used)


def split(whole: Span, is_parameter: Callable[[str], bool]) -> Iterator[Statement]:
    """The statements of a file whose macros are expanded, one at a time.

    `is_parameter` answers for the declarations so far. A line that begins with any
    other name is MATLAB to its end.
    """
    position = 0
    while (position := _skip_blanks(whole, position)) < len(whole.text):
        keyword = _keyword_at(whole.text, position, is_parameter)
        if keyword == MATLAB:
            pieces, position = _matlab_line(whole, position)
            yield from (Statement(MATLAB, piece) for piece in pieces)
            continue
        head, position = _up_to_semicolon(whole, position)
        if keyword == "verbatim":
            end = _END_OF_VERBATIM.search(whole.text, position)
            if end is None:
                raise head.error("This block lacks its `end;`.")
            pieces = list(matlab_statements(whole.part(position, end.start())))
            yield from (Statement(MATLAB, piece) for piece in pieces)
            position = end.end()
        elif keyword in keywords.BLOCKS:
            entries, position = _entries(whole, head, position)
            yield Statement(keyword, head, entries)
        else:
            yield Statement(keyword, head)

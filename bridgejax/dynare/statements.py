"""Split a file into Dynare's statements and blocks, and the MATLAB between them."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bridgejax.dynare import keywords
from bridgejax.dynare.source import Span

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
_END_OF_VERBATIM = re.compile(r"^[ \t]*end[ \t]*;", re.MULTILINE | re.IGNORECASE)
_KEYWORDS = keywords.DECLARATIONS | keywords.BLOCKS | keywords.COMMANDS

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
    return word is not None and word[1].lower() in _KEYWORDS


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
    if sign is None and word.lower() in _KEYWORDS:
        return word.lower()
    return ASSIGNMENT if sign == "=" and is_parameter(word) else MATLAB


def split(whole: Span, is_parameter: Callable[[str], bool]) -> Iterator[Statement]:
    """The statements of a file, one at a time.

    Args:
        whole: the text, with its macros expanded.
        is_parameter: whether the statements so far have declared a name as one. A line
            that begins with any other name is MATLAB to its end.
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

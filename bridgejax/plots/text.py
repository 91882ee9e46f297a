"""Text that fits: widths in the real font, line breaks, and numbers for a reader."""

import functools
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.font_manager import FontProperties

#: Hinting, or a viewer's own font, makes text up to so much wider than its outline.
_SLACK = 1.06
#: A line ends after a space if it can, and otherwise after a separator within a word.
_BREAKS = (re.compile(r"\s"), re.compile(r"[_/.,:-]"))
_ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"
_MINUS = "\N{MINUS SIGN}"
#: Numbers that need more decimals, or more whole digits, are written with an exponent.
_MOST_DECIMALS = 7
_MOST_WHOLE_DIGITS = 15


@functools.lru_cache(maxsize=4096)
def _line_width(line: str, font: "FontProperties") -> float:
    from matplotlib.textpath import text_to_path

    width, _, _ = text_to_path.get_text_width_height_descent(line, font, ismath=False)
    return width * _SLACK


def text_width(text: str, font: "FontProperties") -> float:
    """The room that the longest line of a text needs, in points."""
    font = font.copy()  # the cache must not hold one that changes later
    return max(_line_width(line, font) for line in text.split("\n"))


def _most_characters(count: int, fit: Callable[[int], bool]) -> int:
    """The greatest number up to `count` that fits, but at least one."""
    if fit(count):
        return count
    low = 1
    high = count
    while high - low > 1:
        middle = (low + high) // 2
        if fit(middle):
            low = middle
        else:
            high = middle
    return low


def _line_end(text: str, width: float, font: "FontProperties") -> int:
    """Where the first line of a text ends."""
    end = _most_characters(len(text), lambda n: text_width(text[:n], font) <= width)
    if end == len(text) or text[end].isspace():
        return end
    for pattern in _BREAKS:
        ends = [match.end() for match in pattern.finditer(text, 1, end)]
        if ends:
            return ends[-1]
    return end


def _ending(text: str, width: float, font: "FontProperties") -> str:
    """An ellipsis, and as much of the end of a text as fits after it."""

    def last(count: int) -> str:
        return _ELLIPSIS + text[-count:]

    count = _most_characters(len(text), lambda n: text_width(last(n), font) <= width)
    return last(count)


def wrapped(text: str, width: float, font: "FontProperties", most_lines: int) -> str:
    """A text broken into lines.

    Args:
        text: any. A word that is longer than a line is broken too.
        width: that of a line, in points.
        font: the one in which it will be drawn.
        most_lines: a longer text loses its middle, because similar names tend to differ
            at their ends. A single line loses its end.

    Returns:
        The lines, joined by line breaks.
    """
    rest = " ".join(text.split())
    lines: list[str] = []
    while rest:
        end = _line_end(rest, width, font)
        if end < len(rest) and len(lines) + 1 >= most_lines:
            if lines:
                return "\n".join([*lines, _ending(rest, width, font)])
            end = _line_end(rest, width - text_width(_ELLIPSIS, font), font)
            return rest[:end].rstrip() + _ELLIPSIS
        lines.append(rest[:end].rstrip())
        rest = rest[end:].lstrip()
    return "\n".join(lines)


def number_text(value: float, decimals: int | None = None) -> str:
    """A number with thousands separators.

    Args:
        value: any. Only an extreme one gets an exponent.
        decimals: by default those of three significant digits, less final zeros.

    Returns:
        The text, with a true minus sign.
    """
    if not math.isfinite(value) or (value == 0 and decimals is None):
        return f"{value + 0.0:g}".replace("-", _MINUS)
    magnitude = math.floor(math.log10(abs(value))) if value else 0
    places = 2 - magnitude if decimals is None else decimals
    if places > _MOST_DECIMALS or magnitude >= _MOST_WHOLE_DIGITS:
        digits = max(magnitude + places + 1, 1)
        text = f"{value + 0.0:.{digits}g}"
    else:
        places = max(places, 0)
        text = f"{round(value, places) + 0.0:,.{places}f}"  # adding zero mends -0.0
        if decimals is None and places:
            text = text.rstrip("0").removesuffix(".")
    return text.replace("-", _MINUS)

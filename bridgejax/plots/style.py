"""Colours, the grid of panels, and text. No global matplotlib setting is changed."""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from bridgejax.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.font_manager import FontProperties

#: Where to draw: one axis, one for each panel, or None for a new figure.
OptionalAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

#: The colours of text and data, of axes, of grid lines, and of conditions.
INK = "#222222"
MUTED = "#666666"
RULE = "#e4e4e4"
MARK = "#c0262d"
#: The font sizes of titles and of other text, and a line's height as a multiple.
TITLE_TEXT = 10.0
SMALL_TEXT = 8.5
LINE_HEIGHT = 1.25

_COLOURS = (
    "#0b5fa5",
    "#d97b00",
    "#00875f",
    "#a0459b",
    "#56b4e9",
    "#8c6d31",
    "#d1495b",
    "#b5bd22",
    "#3d348b",
    "#7f7f7f",
    "#f2b5d4",
    "#9ad9c0",
    "#ffd27f",
    "#003f4f",
)
#: In inches: a panel of size one, and the room for the legend below the grid.
_PANEL_WIDTH = 3.9
_PANEL_HEIGHT = 2.6
_LEGEND_HEIGHT = 0.6
#: In inches: the space on either side of a panel and its labels.
_PANEL_PAD = 0.09
#: The size of a panel that has the figure to itself.
_SINGLE_PANEL_SIZE = 1.6

#: Hinting, or a viewer's own font, makes text up to so much wider than its outline.
_SLACK = 1.06
#: A line ends after a space if it can, and otherwise after a separator within a word.
_BREAKS = (re.compile(r"\s"), re.compile(r"[_/.,:-]"))
_ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"
_MINUS = "\N{MINUS SIGN}"
#: Numbers that need more decimals, or more whole digits, are written with an exponent.
_MOST_DECIMALS = 7
_MOST_WHOLE_DIGITS = 15


def colour(number: int) -> str:
    """The colour of the series with this number, counted from 0."""
    return _COLOURS[number % len(_COLOURS)]


def _column_count(count: int) -> int:
    """The number of columns that suits `count` panels."""
    if count <= 3:
        return count
    if count == 4:
        return 2
    if count in (5, 6, 9):
        return 3
    return 4 if count <= 16 else 6


def _new_axes(count: int, columns: int | None, size: float) -> list["Axes"]:
    import matplotlib.pyplot as plt  # here, because it slows the import of the package

    columns = columns or _column_count(count)
    rows = math.ceil(count / columns)
    if count == 1:
        size = _SINGLE_PANEL_SIZE
    width = _PANEL_WIDTH * size * columns
    height = _PANEL_HEIGHT * size * rows + _LEGEND_HEIGHT
    figure, grid = plt.subplots(
        rows, columns, figsize=(width, height), layout="constrained"
    )
    figure.get_layout_engine().set(w_pad=_PANEL_PAD)
    axes = list(np.ravel(grid))
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _style_axis(axis: "Axes") -> None:
    axis.spines[["top", "right", "left"]].set_visible(False)
    axis.spines["bottom"].set_color(MUTED)
    axis.tick_params(colors=MUTED, labelsize=SMALL_TEXT, left=False)
    axis.grid(axis="y", color=RULE, linewidth=0.8)
    axis.set_axisbelow(True)


def panels(
    names: Sequence[str],
    ax: OptionalAxes = None,
    columns: int | None = None,
    size: float = 1.0,
) -> tuple["Figure", list["Axes"]]:
    """One styled axis for each name. `finish` adds their text.

    Without `ax` the grid is new, and `size` is a factor on the sides of its panels.
    """
    count = len(names)
    if count == 0:
        raise ModelError("There is nothing to plot: name at least one variable.")
    axes = _new_axes(count, columns, size) if ax is None else list(np.ravel(ax))
    if len(axes) < count:
        raise ModelError(
            f"This figure has {count} panels, but ax has {len(axes)}. "
            "Pass more axes or fewer variables."
        )
    axes = axes[:count]
    for axis in axes:
        _style_axis(axis)
    return axes[0].figure, axes


def points(area: "Axes | Figure") -> tuple[float, float]:
    """The present width and height of an axis or a figure, in points."""
    per_pixel = 72 / area.figure.dpi
    return area.bbox.width * per_pixel, area.bbox.height * per_pixel


def font_of_size(size: float, weight: str = "normal") -> "FontProperties":
    """The user's default font, for measuring text."""
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size, weight=weight)


def title_of(name: str, titles: Mapping[str, str] | None) -> str:
    """A panel's title, which by default is its name."""
    return str((titles or {}).get(name, name))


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
    """A text broken into lines of so many points, within words if need be.

    A text that is too long loses its middle, because similar names tend to differ at
    their ends. A single line loses its end.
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
    """A number with thousands separators and a true minus sign.

    By default it has three digits, less final zeros. Only an extreme one gets an
    exponent.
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

"""Colours, fonts and the grid of panels. No global matplotlib setting is changed."""

import math
from collections.abc import Mapping, Sequence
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

    Args:
        names: those of the panels.
        ax: the caller's axes; None makes a new grid.
        columns: those of a new grid; by default they suit the number of panels.
        size: a factor on the width and height of its panels.

    Returns:
        The figure and the axes.

    Raises:
        ModelError: if there are no names, or fewer axes than names.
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

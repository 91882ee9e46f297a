"""One legend for all the panels. It lies outside them, so that it covers no data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bridgejax.plots.style import INK, LINE_HEIGHT, SMALL_TEXT, font_of_size, points
from bridgejax.plots.text import text_width, wrapped

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

#: Put before a label, because matplotlib hides those that begin with an underscore.
_SHOWN = "\N{ZERO WIDTH SPACE}"
#: In units of the font size: a symbol, the space after it, and that between columns.
_SYMBOL = 1.6
_SYMBOL_PAD = 0.5
_COLUMN_PAD = 1.2
#: In points: the longest line of a label, and the room for the labels of the ticks.
_LONGEST_LINE = 260.0
_TICK_ROOM = 20.0
_MOST_LINES = 3
#: Labels get fewer lines if they might take more than this share of a caller's figure.
_HEIGHT_SHARE = 0.6
#: A new figure has room for a legend of this height, in inches.
_RESERVED = 0.4


def legend_label(name: object) -> str:
    """A user's name as the label of something that `add_legend` is to list."""
    text = str(name)
    return _SHOWN + text if text.startswith("_") else text


def _column_count(labels: Sequence[str], width: float) -> int:
    """The most columns that fit in so many points."""
    font = font_of_size(SMALL_TEXT)
    widths = np.array([text_width(label, font) for label in labels])
    widths += (_SYMBOL + _SYMBOL_PAD + _COLUMN_PAD) * SMALL_TEXT
    for count in range(len(labels), 1, -1):
        needed = sum(column.max() for column in np.array_split(widths, count))
        if needed - _COLUMN_PAD * SMALL_TEXT <= width:
            return count
    return 1


def add_legend(axes: Sequence["Axes"], *, new_figure: bool) -> None:
    """Add one legend for all the panels, if it has more than one entry.

    Args:
        axes: from `panels`, with everything drawn.
        new_figure: whether `panels` made the figure. The legend then goes below the
            grid, which grows for a tall one, and otherwise below the first axis.
    """
    from matplotlib.transforms import ScaledTranslation

    entries: dict[str, Artist] = {}
    for axis in axes:
        handles, names = axis.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    if len(entries) <= 1:
        return

    first = axes[0]
    figure = first.figure
    width, _ = points(figure if new_figure else first)
    most_lines = _MOST_LINES
    if not new_figure:  # the caller's figure cannot grow
        _, height = points(figure)
        room = _HEIGHT_SHARE * height / (LINE_HEIGHT * SMALL_TEXT)
        most_lines = int(np.clip(room // len(entries), 1, _MOST_LINES))
    line = min(width - (_SYMBOL + _SYMBOL_PAD + 1) * SMALL_TEXT, _LONGEST_LINE)
    font = font_of_size(SMALL_TEXT)
    labels = [
        wrapped(name.removeprefix(_SHOWN), line, font, most_lines) for name in entries
    ]
    style = {
        "handles": list(entries.values()),
        "labels": [legend_label(label) for label in labels],
        "ncols": _column_count(labels, width - SMALL_TEXT),
        "frameon": False,
        "fontsize": SMALL_TEXT,
        "labelcolor": INK,
        "handlelength": _SYMBOL,
        "handletextpad": _SYMBOL_PAD,
        "columnspacing": _COLUMN_PAD,
        "labelspacing": 0.35,
    }
    if new_figure:
        legend = figure.legend(loc="outside lower center", **style)
    else:
        lines = len(first.get_xlabel().splitlines())
        drop = _TICK_ROOM + lines * (LINE_HEIGHT * SMALL_TEXT + 3)
        below = ScaledTranslation(0, -drop / 72, figure.dpi_scale_trans)
        legend = first.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=first.transAxes + below,
            borderaxespad=0,
            **style,
        )
    for text in legend.get_texts():
        text.set_text(text.get_text().removeprefix(_SHOWN))
        text.set_parse_math(False)  # a dollar sign in a name is money, not TeX
    if new_figure:
        excess = legend.get_window_extent().height / figure.dpi - _RESERVED
        figure.set_figheight(figure.get_figheight() + max(excess, 0))

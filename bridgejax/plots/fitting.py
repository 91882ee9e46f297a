"""The last step of every figure: fit its text to the room that each panel has."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bridgejax.plots.legends import add_legend
from bridgejax.plots.style import (
    INK,
    MUTED,
    SMALL_TEXT,
    TITLE_TEXT,
    font_of_size,
    points,
)
from bridgejax.plots.text import wrapped
from bridgejax.plots.ticks import plain_numbers, tick_horizontally

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.ticker import Formatter

_MOST_TITLE_LINES = 4
_MOST_LABEL_LINES = 3
#: The share of the gap between two columns that is for the labels of the right one.
_LABEL_SHARE = 0.85
#: In points: the space that text leaves to the edge of its cell.
_CLEARANCE = 2.0
#: An axis gives up no more than this share of its width or height to its text.
_MOST_SHRINKAGE = 0.7


class Labels(NamedTuple):
    """What is written around a panel.

    Attributes:
        title: above it.
        x, y: the units of its axes, or what they count.
        dates: those along the horizontal axis; None if that shows values.
    """

    title: str
    x: str = ""
    y: str = ""
    dates: pd.Index | None = None


def _write(axis: "Axes", labels: Labels) -> None:
    """Set the text and the ticks for the present size of the axis."""
    width, height = points(axis)
    bold = font_of_size(TITLE_TEXT, "bold")
    axis.set_title(
        wrapped(labels.title, width, bold, _MOST_TITLE_LINES),
        loc="left",
        fontsize=TITLE_TEXT,
        fontweight="bold",
        color=INK,
        parse_math=False,
    )
    font = font_of_size(SMALL_TEXT)
    style = {"color": MUTED, "fontsize": SMALL_TEXT, "parse_math": False}
    if labels.x:
        axis.set_xlabel(wrapped(labels.x, width, font, _MOST_LABEL_LINES), **style)
    if labels.y:
        axis.set_ylabel(wrapped(labels.y, height, font, _MOST_LABEL_LINES), **style)
    tick_horizontally(axis, labels.dates)


def _cell(axis: "Axes") -> np.ndarray:
    """The left, bottom, right and top of an axis' share of its figure, in pixels."""
    spec = axis.get_subplotspec()
    bottoms, tops, lefts, rights = spec.get_gridspec().get_grid_positions(axis.figure)
    gaps = lefts[1:] - rights[:-1]
    across = [0, *(lefts[1:] - _LABEL_SHARE * gaps), 1]
    down = [1, *((bottoms[:-1] + tops[1:]) / 2), 0]
    corners = [
        (across[spec.colspan.start], down[spec.rowspan.stop]),
        (across[spec.colspan.stop], down[spec.rowspan.start]),
    ]
    return axis.figure.transSubfigure.transform(corners).ravel()


def _shrink_into_cells(axes: Sequence["Axes"]) -> None:
    """Shrink the axes of a figure without a layout until their text has room.

    Rows and columns stay aligned. Axes that the caller placed by hand stay as they are.
    """
    axes = [axis for axis in axes if axis.get_subplotspec() and axis.get_in_layout()]
    if not axes:
        return
    inward = np.array([1, 1, -1, -1])
    boxes = np.array([axis.bbox.extents for axis in axes])
    cells = np.array([_cell(axis) for axis in axes])
    used = np.array([axis.get_tightbbox(for_layout_only=True).extents for axis in axes])
    clearance = _CLEARANCE * axes[0].figure.dpi / 72
    overflows = np.maximum((cells - used) * inward + clearance, 0)
    for axis, box, cell in zip(axes, boxes, cells, strict=True):
        shared = np.where(np.isclose(cells, cell), overflows, 0).max(axis=0)
        allowed = _MOST_SHRINKAGE * (box[2:] - box[:2])
        wanted = shared[:2] + shared[2:]
        granted = shared * np.tile(allowed / np.maximum(wanted, allowed), 2)
        corners = (box + inward * granted).reshape(2, 2)
        low, high = axis.figure.transSubfigure.inverted().transform(corners)
        axis.set_position([*low, *(high - low)])
        axis.set_in_layout(True)  # so that a later tight_layout still moves it


def _lay_out(axes: Sequence["Axes"]) -> None:
    """Give the axes the size that they will have beside their text."""
    figure = axes[0].figure.figure  # that of a subfigure is the whole
    engine = figure.get_layout_engine()
    if engine is None:
        _shrink_into_cells(axes)
    else:
        engine.execute(figure)


def _sizes(axes: Sequence["Axes"]) -> np.ndarray:
    return np.array([points(axis) for axis in axes])


def _has_default_numbers(formatter: "Formatter") -> bool:
    from matplotlib.ticker import ScalarFormatter

    return isinstance(formatter, ScalarFormatter)


def finish(
    axes: Sequence["Axes"],
    labels: Sequence[Labels],
    *,
    new_figure: bool,
    legend: bool = True,
) -> None:
    """Add the titles, labels, ticks and legend, so that none overprints another.

    Text takes room from its panel, and the panel's size decides where text breaks. So
    the text is set again after the layout, and once more if that shrank a panel.

    Args:
        axes: from `panels`, with everything drawn.
        labels: those of each axis.
        new_figure: whether `panels` made the figure.
        legend: whether to add one.
    """

    def write_all() -> None:
        for axis, own in zip(axes, labels, strict=True):
            _write(axis, own)
        if legend and not new_figure:
            add_legend(axes, new_figure=False)

    for axis in axes:
        if _has_default_numbers(axis.yaxis.get_major_formatter()):
            axis.yaxis.set_major_formatter(plain_numbers(axis.yaxis))
    if legend and new_figure:
        add_legend(axes, new_figure=True)
    write_all()
    for _ in range(2):
        before = _sizes(axes)
        _lay_out(axes)
        write_all()
        if (_sizes(axes) >= before - 1).all():
            break

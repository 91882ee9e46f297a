"""Keep a spike in the history from setting the scale, and mark it at the edge.

A spike is a brief, abrupt run of values beyond Tukey's far fences. A trend, a step or a
smooth swing is none, however large. A spike is clipped only if it is also far outside
all else that the panel shows. No part of the rule depends on the units.
"""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bridgejax.plots.fitting import positions
from bridgejax.plots.style import INK, font_of_size, number_text, points, text_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Fewer values than this do not say what is ordinary.
_FEWEST_VALUES = 8
#: The fences lie so many interquartile ranges beyond the quartiles.
_FENCE = 3.0
#: A spike lasts at most so many periods, or this share of a long history.
_BRIEF = 4
_BRIEF_SHARE = 0.05
#: One of its steps is at least this share of its height.
_ABRUPT = 0.6
#: It is clipped if it lies beyond all else by this share of the range of all else.
_FAR = 0.3
#: As shares of that range: the usual margin, and one with room for a value.
_MARGIN = 0.05
_MARKED_MARGIN = 0.17
#: In points: the size of a value's text, and its distance from its marker.
_VALUE_TEXT = 7.5
_VALUE_PAD = 5.0
#: More neighbouring values than this are given as a range.
_MOST_LISTED = 3


def _is_spike(deviations: np.ndarray, start: int, stop: int) -> bool:
    """Whether a run of deviations from the median is brief and abrupt."""
    count = len(deviations)
    # At either end, a run of several values may be one side of a step.
    at_an_end = start == 0 or stop == count
    longest = 1 if at_an_end else max(_BRIEF, _BRIEF_SHARE * count)
    steps = np.diff(deviations[max(start - 1, 0) : stop + 1])
    height = np.abs(deviations[start:stop]).max()
    return stop - start <= longest and np.abs(steps).max() >= _ABRUPT * height


def spikes(history: np.ndarray) -> np.ndarray:
    """(dates,) whether each value of a series belongs to a spike. Gaps are skipped."""
    known = np.flatnonzero(np.isfinite(history))
    found = np.zeros(len(history), bool)
    if len(known) < _FEWEST_VALUES:
        return found
    values = history[known]
    lower, median, upper = np.quantile(values, [0.25, 0.5, 0.75])
    reach = _FENCE * (upper - lower)
    sides = (values > upper + reach).astype(int) - (values < lower - reach)
    edges = [0, *(np.flatnonzero(np.diff(sides)) + 1), len(values)]
    for start, stop in itertools.pairwise(edges):
        if sides[start] and _is_spike(values - median, start, stop):
            found[known[start:stop]] = True
    return found


def limits_without(
    suspects: np.ndarray, ordinary: np.ndarray
) -> tuple[float, float] | None:
    """Vertical limits that leave out the suspects which are far from all else, if any.

    All that is `ordinary` and finite stays in view.
    """
    shown = ordinary[np.isfinite(ordinary)]
    if not len(shown) or not np.ptp(shown):
        return None
    while len(suspects):
        low = shown.min()
        high = shown.max()
        span = high - low
        below = suspects < low - _FAR * span
        above = suspects > high + _FAR * span
        far = below | above
        if far.all():
            bottom = low - span * (_MARKED_MARGIN if below.any() else _MARGIN)
            top = high + span * (_MARKED_MARGIN if above.any() else _MARGIN)
            return bottom, top
        shown = np.append(shown, suspects[~far])
        suspects = suspects[far]
    return None


def narrow(axis: "Axes", limits: tuple[float, float]) -> bool:
    """Set the vertical limits, and say whether that was done.

    An axis is left alone if the caller has fixed its limits, changed its scale or
    shared it with others, whose values the limits might hide.
    """
    shared = len(axis.get_shared_y_axes().get_siblings(axis)) > 1
    if shared or axis.get_yscale() != "linear" or not axis.get_autoscaley_on():
        return False
    axis.set_ylim(limits)
    return True


class _Note(NamedTuple):
    """The text beside some neighbouring markers. Places are shares of the width.

    Attributes:
        text: their values.
        anchor: the place of the marker beside which it stands.
        side: 1 if it stands to the right of that, and -1 if to the left.
        left, right: the ends of the markers and the text together.
    """

    text: str
    anchor: float
    side: int
    left: float
    right: float


def _note(group: Sequence[tuple[float, float]], width: float) -> _Note:
    """That of some (place, value) pairs in an axis that is so many points wide."""
    places, values = zip(*group, strict=True)
    if len(values) > _MOST_LISTED:
        text = f"{number_text(min(values))} to {number_text(max(values))}"
    else:
        text = "; ".join(number_text(value) for value in values)
    pad = _VALUE_PAD / width
    length = text_width(text, font_of_size(_VALUE_TEXT)) / width + pad
    first = places[0]
    last = places[-1]
    if last + length <= 1:
        return _Note(text, last, 1, first - pad, last + length)
    return _Note(text, first, -1, first - length, last + pad)


def _notes(places: np.ndarray, values: np.ndarray, width: float) -> list[_Note]:
    """A note for each value, except that those which would touch are merged."""
    groups: list[list[tuple[float, float]]] = []
    for pair in zip(places, values, strict=True):
        group = [pair]
        while groups and _note(groups[-1], width).right > _note(group, width).left:
            group = groups.pop() + group
        groups.append(group)
    return [_note(group, width) for group in groups]


def mark_clipped(axis: "Axes", series: pd.Series) -> None:
    """Mark each value beyond the limits at the edge, once the axis has its size."""
    bottom, top = sorted(axis.get_ylim())
    left, right = axis.get_xlim()
    width, _ = points(axis)
    for edge, clipped in ((0, series[series < bottom]), (1, series[series > top])):
        if clipped.empty:
            continue
        x = positions(clipped.index)
        axis.plot(
            x,
            np.full(len(x), edge),
            transform=axis.get_xaxis_transform(),
            scalex=False,
            scaley=False,
            marker="^" if edge else "v",
            markersize=4.5,
            linestyle="none",
            color=INK,
            clip_on=False,
            in_layout=False,
            zorder=7,
            label="_clipped",
        )
        places = (np.asarray(axis.convert_xunits(x)) - left) / (right - left)
        for note in _notes(places, clipped.to_numpy(float), width):
            axis.annotate(
                note.text,
                (left + note.anchor * (right - left), edge),
                xycoords=axis.get_xaxis_transform(),
                xytext=(note.side * _VALUE_PAD, -1 if edge else 2),
                textcoords="offset points",
                ha="left" if note.side > 0 else "right",
                va="top" if edge else "bottom",
                fontsize=_VALUE_TEXT,
                color=INK,
                bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5},
                in_layout=False,
                zorder=7,
            )

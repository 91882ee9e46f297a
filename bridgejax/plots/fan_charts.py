"""Fan charts: medians and bands over dates, after the data and under the conditions."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bridgejax.plots.fitting import Labels, finish
from bridgejax.plots.legends import legend_label
from bridgejax.plots.outliers import limits_without, mark_clipped, narrow, spikes
from bridgejax.plots.style import (
    INK,
    MARK,
    MUTED,
    OptionalAxes,
    colour,
    panels,
    title_of,
)
from bridgejax.plots.ticks import positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The ends of the 90% and 68% bands, and the median.
_LEVELS = (0.05, 0.16, 0.5, 0.84, 0.95)
#: Beyond this share of gaps the data get dots, because a line would hardly show.
_SPARSE = 0.4
#: Beyond so many panels, each is smaller.
_MOST_FULL_SIZE = 9
#: Matplotlib's markers CARETUP and CARETDOWN.
_CARET_UP = 6
_CARET_DOWN = 7


class Fan(NamedTuple):
    """Draws over dates, for several panels.

    Attributes:
        label: its name in the legend.
        dates: periods or whole numbers.
        draws: (draws, dates) for each panel by name.
        own_dates: those of the panels that have others.
    """

    label: str
    dates: pd.Index
    draws: Mapping[str, np.ndarray]
    own_dates: Mapping[str, pd.Index] = {}

    def dates_of(self, name: str) -> pd.Index:
        """Those of one panel."""
        return self.own_dates.get(name, self.dates)


class Mark(NamedTuple):
    """A condition to draw: a value or an interval, on one date or on an average.

    Attributes:
        panel: the name of its panel.
        first, last: its dates, which are equal unless it is on an average.
        lower, upper: its bounds, which are equal for a value and may be infinite.
    """

    panel: str
    first: pd.Period | int
    last: pd.Period | int
    lower: float
    upper: float


def _joins(past: pd.Series, dates: pd.Index) -> bool:
    """Whether the data end with a value just before the dates."""
    if past.empty:
        return False
    return past.index[-1] + 1 == dates[0] and not np.isnan(past.iloc[-1])


def _quantiles(
    fan: Fan, name: str, past: pd.Series | None
) -> tuple[pd.Index, np.ndarray]:
    """The dates and (levels, dates) quantiles, from the last datum if it joins."""
    quantiles = np.quantile(fan.draws[name], _LEVELS, axis=0)
    dates = fan.dates_of(name)
    if past is None or not _joins(past, dates):
        return dates, quantiles
    last_value = np.full(len(_LEVELS), past.iloc[-1])
    dates = past.index[-1:].append(dates)
    return dates, np.column_stack([last_value, quantiles])


def _draw_fan(
    axis: "Axes", fan: Fan, name: str, past: pd.Series | None, number: int, count: int
) -> np.ndarray:
    """Draw the median of fan `number` of `count`, and the bands that have room.

    Returns:
        (levels, dates) what was drawn, without the datum from which the fan starts.
    """
    dates, quantiles = _quantiles(fan, name, past)
    lowest, low, median, high, highest = quantiles
    x = positions(dates)
    tint = colour(number)
    axis.plot(
        x,
        median,
        color=tint,
        linewidth=1.8,
        label=legend_label(fan.label),
        zorder=4 if number == 0 else 3,
        marker="o" if len(x) == 1 else "",
    )
    own = quantiles[:, -len(fan.dates_of(name)) :]
    if len(fan.draws[name]) <= 1:
        return own[2:3]
    if number == 0:
        band = {"color": tint, "linewidth": 0}
        axis.fill_between(x, low, high, alpha=0.26, label="68% band", **band)
        axis.fill_between(x, lowest, highest, alpha=0.13, label="90% band", **band)
        return own
    if count == 2:
        dashed = {"color": tint, "linewidth": 0.9, "linestyle": (0, (3, 2))}
        axis.plot(x, low, label="its 68% band", **dashed)
        axis.plot(x, high, label="_", **dashed)
        return own[1:-1]
    return own[2:3]


def _draw_mark(axis: "Axes", mark: Mark) -> None:
    start = positions(mark.first)
    end = positions(mark.last)
    markers: dict[float, str | int]
    if mark.lower == mark.upper:
        markers = {mark.lower: "o"}
    else:
        markers = {mark.lower: _CARET_UP, mark.upper: _CARET_DOWN}
    style = {"color": MARK, "zorder": 6}
    for value, marker in markers.items():
        if not np.isfinite(value):
            continue
        if mark.first == mark.last:
            axis.plot(
                [start],
                [value],
                marker=marker,
                markersize=4,
                linestyle="none",
                label="condition",
                **style,
            )
        else:
            axis.plot(
                [start, end],
                [value, value],
                marker="|",
                linewidth=1.8,
                label="condition on the average",
                **style,
            )


def _draw_data(axis: "Axes", past: pd.Series) -> None:
    sparse = past.isna().mean() > _SPARSE
    axis.plot(
        positions(past.index),
        past.to_numpy(),
        color=INK,
        linewidth=1.3,
        label="data",
        marker="." if sparse else "",
    )


def _draw_outcomes(axis: "Axes", outcomes: pd.Series) -> None:
    known = outcomes.dropna()
    if known.empty:
        return
    axis.plot(
        positions(known.index),
        known.to_numpy(float),
        color=INK,
        linewidth=1.2,
        linestyle=(0, (1, 1.5)),
        label="what happened",
        marker="." if len(known) == 1 else "",
        zorder=5,
    )


def _draw_panel(
    axis: "Axes",
    name: str,
    series: Sequence[Fan],
    past: pd.Series | None,
    later: pd.Series | None,
    marks: Sequence[Mark],
    spiked_dates: Sequence[pd.Period | int],
) -> np.ndarray:
    """Draw one panel.

    Returns:
        Its values, except the history and the fans at `spiked_dates`.
    """
    values = []
    if past is not None and not past.empty:
        _draw_data(axis, past)
    for number, fan in enumerate(series):
        if name in fan.draws:
            drawn = _draw_fan(axis, fan, name, past, number, len(series))
            values.append(drawn[:, ~fan.dates_of(name).isin(spiked_dates)].ravel())
    if later is not None:
        _draw_outcomes(axis, later)
        values.append(later.dropna().to_numpy(float))
    for mark in marks:
        _draw_mark(axis, mark)
        values.append(np.array([mark.lower, mark.upper]))
    axis.margins(x=0.01)
    return np.concatenate(values)


def _clip_history(axis: "Axes", past: pd.Series, in_view: np.ndarray) -> bool:
    """Set limits that leave out the history's far spikes, and say if there are any."""
    values = past.to_numpy(float)
    spiked = spikes(values)
    limits = limits_without(values[spiked], np.append(values[~spiked], in_view))
    return limits is not None and narrow(axis, limits)


def fans(
    series: Sequence[Fan],
    history: pd.DataFrame | Mapping[str, pd.Series] | None = None,
    marks: Sequence[Mark] = (),
    *,
    titles: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    outcomes: pd.DataFrame | Mapping[str, pd.Series] | None = None,
    x_label: str = "",
    columns: int | None = None,
    zero_line: bool = False,
    clip_spikes: bool = False,
    legend: bool = True,
    ax: OptionalAxes = None,
) -> "Figure":
    """Draw the first series as a median with bands, and the others as lines.

    Args:
        series: the first decides the panels. If there are two, the second also gets
            its 68% band, dashed.
        history: the data before the fans, with columns named after panels. A brief
            spike far beyond all else is cut off, and its value written at the edge.
        marks: conditions to draw.
        titles: for the panels whose title is not their name.
        units: for some panels, the label of the vertical axis.
        outcomes: for some panels, what later happened. It is a dotted line.
        x_label: what the dates count; by default "period" for whole numbers.
        columns: those of a new figure.
        zero_line: whether to draw a line at zero.
        clip_spikes: for fans of the past, whether to treat the spikes of the first
            median like those of a history. It applies to panels that have none.
        legend: whether to add one.
        ax: one axis for each panel; by default a new figure is made.

    Returns:
        The figure.
    """
    main = series[0]
    names = list(main.draws)
    size = 0.8 if len(names) > _MOST_FULL_SIZE else 1.0
    figure, axes = panels(names, ax, columns, size)
    labels = []
    clipped = []
    for axis, name in zip(axes, names, strict=True):
        past = None if history is None else history.get(name)
        later = None if outcomes is None else outcomes.get(name)
        own_marks = [mark for mark in marks if mark.panel == name]
        dates = main.dates_of(name)
        record = past
        spiked_dates = []
        if clip_spikes and past is None:
            record = pd.Series(np.median(main.draws[name], axis=0), dates)
            spiked_dates = list(dates[spikes(record.to_numpy())])
        in_view = _draw_panel(axis, name, series, past, later, own_marks, spiked_dates)
        if zero_line:
            axis.axhline(0, color=MUTED, linewidth=0.8)
            in_view = np.append(in_view, 0.0)
        if record is not None and _clip_history(axis, record, in_view):
            clipped.append((axis, record))
        counted = x_label or ("period" if pd.api.types.is_integer_dtype(dates) else "")
        unit = (units or {}).get(name, "")
        labels.append(Labels(title_of(name, titles), counted, unit, dates))
    finish(axes, labels, new_figure=ax is None, legend=legend)
    for axis, record in clipped:
        mark_clipped(axis, record)
    return figure

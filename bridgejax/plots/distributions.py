"""Figures of distributions and rankings."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bridgejax.errors import ModelError, distinct_names, unknown
from bridgejax.plots.fitting import Labels, finish, legend_label
from bridgejax.plots.style import (
    INK,
    LINE_HEIGHT,
    RULE,
    SMALL_TEXT,
    OptionalAxes,
    colour,
    font_of_size,
    number_text,
    panels,
    points,
    title_of,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most densities that are drawn, unless the user names them.
_MOST_PANELS = 42
#: Beyond so many panels, each is smaller.
_MOST_LARGE_PANELS = 6
#: Beyond so many groups, they share a colour and differ in shade.
_MOST_COLOURS = 4
#: A density is a smoothed histogram of so many bins, between these quantiles.
_BINS = 200
_RANGE = (0.001, 0.999)
#: Draws whose range is relatively smaller than this are one point.
_POINT_MASS = 1e-9
#: The bars' names take at most this share of a panel's width, and so many lines.
_NAME_SHARE = 0.55
_MOST_NAME_LINES = 3
#: In inches: the least room for a bar in a new figure, and that for all else.
_BAR_ROOM = 0.36
_FRAME_ROOM = 1.2


def _bandwidth(draws: np.ndarray) -> float:
    """Silverman's rule of thumb for a normal kernel."""
    interquartile = np.ptp(np.quantile(draws, [0.25, 0.75]))
    spread = min(draws.std(), interquartile / 1.34) or draws.std()
    return 1.06 * spread * len(draws) ** -0.2


def _kernel_density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and on it a smoothed histogram that is reflected at the draws' ends."""
    lowest, highest = np.quantile(draws, _RANGE)
    counts, edges = np.histogram(draws, _BINS, (lowest, highest))
    bin_width = edges[1] - edges[0]
    centres = (edges[1:] + edges[:-1]) / 2

    reach = _BINS // 2
    distances = np.arange(-reach, reach + 1) * bin_width
    kernel = np.exp(-0.5 * (distances / _bandwidth(draws)) ** 2)
    reflected = np.pad(counts, reach, mode="symmetric")
    smoothed = np.convolve(reflected, kernel / kernel.sum(), "valid")
    return centres, smoothed / len(draws) / bin_width


def _draw_standard_normal(axis: "Axes") -> None:
    grid = np.linspace(-4, 4, 200)
    density = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
    axis.fill_between(grid, density, color=RULE, label="standard normal")


def _group_style(label: str, number: int, count: int) -> dict[str, str | float]:
    """A colour for each of a few groups. Many get shades, with the two ends named."""
    if count <= _MOST_COLOURS:
        return {"color": colour(number), "alpha": 1.0, "label": label}
    return {
        "color": colour(0),
        "alpha": 0.25 + 0.75 * (number + 1) / count,
        "label": label if number in (0, count - 1) else "_",
    }


def _draw_density(
    axis: "Axes", draws: np.ndarray, style: Mapping[str, str | float]
) -> None:
    ends = np.quantile(draws, _RANGE)
    if np.ptp(ends) <= _POINT_MASS * np.abs(ends).max():
        axis.axvline(np.median(draws), linewidth=1.5, **style)
    else:
        grid, density = _kernel_density(draws)
        axis.plot(grid, density, linewidth=1.5, **style)


def densities(
    groups: Mapping[str, pd.DataFrame],
    names: Sequence[str] | None = None,
    *,
    titles: Mapping[str, str] | None = None,
    x_label: str = "value",
    standard_normal: bool = False,
    ax: OptionalAxes = None,
) -> "Figure":
    """Draw a panel for each column, with a density for each group of draws.

    The groups are tables with the same columns, by their label in the legend. `names`
    chooses columns; by default the first 42 are drawn.
    """
    first = next(iter(groups.values()))
    if names is None:
        names = list(first.columns[:_MOST_PANELS])
    else:
        names = distinct_names("names", names)
    for name in names:
        if name not in first:
            raise ModelError(unknown("name", name, first.columns))

    size = 0.62 if len(names) > _MOST_LARGE_PANELS else 0.9
    figure, axes = panels(names, ax, size=size)
    for axis, name in zip(axes, names, strict=True):
        if standard_normal:
            _draw_standard_normal(axis)
        for number, (label, table) in enumerate(groups.items()):
            style = _group_style(legend_label(label), number, len(groups))
            _draw_density(axis, table[name].to_numpy(), style)
        axis.set_ylim(bottom=0)
        axis.set_yticks([])
    labels = [Labels(title_of(name, titles), x_label, "density") for name in names]
    finish(axes, labels, new_figure=ax is None)
    return figure


def histogram(shares: pd.DataFrame, *, ax: OptionalAxes = None) -> "Figure":
    """Draw each column's histogram on (0, 1) beside the uniform density."""
    figure, axes = panels([str(name) for name in shares], ax)
    for axis, name in zip(axes, shares, strict=True):
        axis.hist(
            shares[name].dropna(),
            bins=10,
            range=(0, 1),
            density=True,
            color=colour(0),
            rwidth=0.92,
            label="PIT",
        )
        axis.axhline(1, color=INK, linewidth=1, linestyle="--", label="uniform")
    x_label = "probability integral transform"
    labels = [Labels(str(name), x_label, "density") for name in shares]
    finish(axes, labels, new_figure=ax is None)
    return figure


def _name_rows(axis: "Axes", names: pd.Index) -> None:
    """Write each bar's name, in as many lines as its row has room for."""
    width, height = points(axis)
    lines = int(height / max(len(names), 1) / (LINE_HEIGHT * SMALL_TEXT))
    lines = min(max(lines, 1), _MOST_NAME_LINES)
    font = font_of_size(SMALL_TEXT)
    labels = [wrapped(str(name), _NAME_SHARE * width, font, lines) for name in names]
    axis.set_yticks(range(len(names)), labels, parse_math=False)


def _draw_bars(axis: "Axes", values: np.ndarray) -> None:
    rows = range(len(values))
    lengths = np.where(np.isfinite(values), values, 0.0)
    texts = [number_text(value) for value in values]
    drawn = axis.barh(rows, lengths, height=0.6, color=colour(0))
    axis.bar_label(drawn, texts, padding=3, fontsize=SMALL_TEXT, color=INK)
    axis.set_yticks(rows, [""] * len(values))
    axis.invert_yaxis()
    axis.margins(x=0.15)
    axis.grid(False)


def bars(
    table: pd.DataFrame,
    *,
    units: Mapping[str, str] | None = None,
    ax: OptionalAxes = None,
) -> "Figure":
    """Draw a panel for each column, with a horizontal bar for each row.

    Only the first panel names the rows. A number that is not finite gets no bar.
    """
    names = [str(name) for name in table]
    figure, axes = panels(names, ax, size=1.2)
    if ax is None:
        needed = axes[0].get_gridspec().nrows * (_BAR_ROOM * len(table) + _FRAME_ROOM)
        figure.set_figheight(max(figure.get_figheight(), needed))
    for axis, name in zip(axes, table, strict=True):
        _draw_bars(axis, table[name].to_numpy(float))
    _name_rows(axes[0], table.index)
    labels = [Labels(name, (units or {}).get(name, "")) for name in names]
    finish(axes, labels, new_figure=ax is None)
    return figure

"""Figures of distributions and rankings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bridgejax.errors import ModelError, distinct_names, unknown
from bridgejax.plots.style import INK, RULE, colour, finish, panels

_MOST_PANELS = 42


def _density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A histogram smoothed by a normal kernel of Silverman's width, reflected at the ends of the draws."""
    heights, edges = np.histogram(draws, 200, tuple(np.quantile(draws, [0.001, 0.999])))
    spread = (
        min(draws.std(), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34) or draws.std()
    )
    kernel = np.exp(
        -0.5
        * (
            np.arange(-100, 101)
            * (edges[1] - edges[0])
            / (1.06 * spread * len(draws) ** -0.2)
        )
        ** 2
    )
    smooth = np.convolve(
        np.pad(heights, 100, mode="symmetric"), kernel / kernel.sum(), "valid"
    )
    return (edges[1:] + edges[:-1]) / 2, smooth / len(draws) / (edges[1] - edges[0])


def densities(
    groups: Mapping[str, pd.DataFrame],
    names: Sequence[str] | None = None,
    *,
    standard_normal: bool = False,
    ax: Any = None,
) -> Any:
    """One panel for each column, with a density for each group of draws."""
    first = next(iter(groups.values()))
    names = (
        list(first.columns[:_MOST_PANELS])
        if names is None
        else list(distinct_names("names", names))
    )
    for name in names:
        if name not in first:
            raise ModelError(unknown("name", name, first.columns))
    figure, axes = panels(names, ax, size=0.62 if len(names) > 6 else 0.9)
    for axis, name in zip(axes, names, strict=True):
        if standard_normal:
            grid = np.linspace(-4, 4, 200)
            axis.fill_between(
                grid,
                np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi),
                color=RULE,
                label="standard normal",
            )
        for number, (label, table) in enumerate(groups.items()):
            draws = table[name].to_numpy()
            shade = (
                1.0 if len(groups) <= 4 else 0.25 + 0.75 * (number + 1) / len(groups)
            )
            named = len(groups) <= 4 or number in (0, len(groups) - 1)
            style = {
                "color": colour(number if len(groups) <= 4 else 0),
                "alpha": shade,
                "label": label if named else "_",
            }
            if np.ptp(np.quantile(draws, [0.001, 0.999])) <= 1e-9 * (
                1 + np.abs(draws).max()
            ):
                axis.axvline(np.median(draws), linewidth=1.5, **style)
            else:
                axis.plot(*_density(draws), linewidth=1.5, **style)
        axis.set_ylim(bottom=0)
        axis.set_yticks([])
        axis.locator_params(axis="x", nbins=4)
    return finish(figure, axes, ax is None)


def histogram(shares: pd.DataFrame, *, ax: Any = None) -> Any:
    """For each column, a histogram on (0, 1) beside the uniform density."""
    figure, axes = panels([str(name) for name in shares], ax)
    for axis, name in zip(axes, shares, strict=True):
        axis.hist(
            shares[name].dropna(),
            10,
            range=(0, 1),
            density=True,
            color=colour(0),
            rwidth=0.92,
            label="PIT",
        )
        axis.axhline(1, color=INK, linewidth=1, linestyle="--", label="uniform")
    return finish(figure, axes, ax is None)


def bars(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """For each column, one horizontal bar for each row."""
    figure, axes = panels([str(name) for name in table], ax, size=1.2)
    for number, (axis, name) in enumerate(zip(axes, table, strict=True)):
        values = table[name].to_numpy(float)
        drawn = axis.barh(
            range(len(table)),
            np.where(np.isfinite(values), values, 0.0),
            0.6,
            color=colour(0),
        )
        axis.bar_label(
            drawn,
            [f"{value:.3g}" for value in values],
            padding=3,
            fontsize=8.5,
            color=INK,
        )
        axis.set_yticks(
            range(len(table)), [str(row)[:40] * (number == 0) for row in table.index]
        )
        axis.invert_yaxis()
        axis.margins(x=0.15)
        axis.grid(False)
    return figure

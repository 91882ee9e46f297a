"""Figures over dates or horizons: fan charts, lines and stacked contributions."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bridgejax.plots.style import (
    INK,
    MARK,
    MUTED,
    colour,
    finish,
    label_dates,
    panels,
    positions,
)


class Fan(NamedTuple):
    """Draws over `dates`, for each panel by name."""

    label: str
    dates: pd.Index
    draws: Mapping[str, np.ndarray]


class Mark(NamedTuple):
    """A condition to draw: a value, or an interval, on one date or on the average over several."""

    panel: str
    first: Any
    last: Any
    lower: float
    upper: float


def _fan(
    axis: Any, fan: Fan, name: str, number: int, past: pd.Series | None, count: int
) -> None:
    quantiles, dates = (
        np.quantile(fan.draws[name], [0.05, 0.16, 0.5, 0.84, 0.95], axis=0),
        fan.dates,
    )
    if (
        past is not None
        and len(past)
        and past.index[-1] + 1 == dates[0]
        and not np.isnan(past.iloc[-1])
    ):
        quantiles, dates = (
            np.c_[np.full(5, past.iloc[-1]), quantiles],
            past.index[-1:].append(dates),
        )
    x, tint = positions(dates), colour(number)
    axis.plot(
        x,
        quantiles[2],
        color=tint,
        linewidth=1.8,
        label=fan.label,
        zorder=4 - (number > 0),
        marker="o" * (len(x) == 1),
    )
    if number == 0 and len(fan.draws[name]) > 1:
        axis.fill_between(
            x,
            quantiles[1],
            quantiles[3],
            color=tint,
            alpha=0.26,
            linewidth=0,
            label="68% band",
        )
        axis.fill_between(
            x,
            quantiles[0],
            quantiles[4],
            color=tint,
            alpha=0.13,
            linewidth=0,
            label="90% band",
        )
    elif count == 2 and len(fan.draws[name]) > 1:
        axis.plot(
            x,
            quantiles[[1, 3]].T,
            color=tint,
            linewidth=0.9,
            linestyle=(0, (3, 2)),
            label=["its 68% band", "_"],
        )


def _mark(axis: Any, mark: Mark) -> None:
    x, style = (
        [positions(mark.first), positions(mark.last)],
        {"color": MARK, "zorder": 6},
    )
    symbols = (
        [(mark.lower, "o")]
        if mark.lower == mark.upper
        else [(mark.lower, 6), (mark.upper, 7)]
    )
    for value, symbol in (
        (value, symbol) for value, symbol in symbols if np.isfinite(value)
    ):
        if mark.first == mark.last:
            axis.plot(
                x[:1],
                [value],
                marker=symbol,
                markersize=4,
                linestyle="none",
                label="condition",
                **style,
            )
        else:
            axis.plot(
                x,
                [value, value],
                marker="|",
                linewidth=1.8,
                label="condition on the average",
                **style,
            )


def fans(
    series: Sequence[Fan],
    history: pd.DataFrame | None = None,
    marks: Sequence[Mark] = (),
    *,
    titles: Mapping[str, str] | None = None,
    columns: int | None = None,
    zero_line: bool = False,
    ax: Any = None,
) -> Any:
    """The first series as a median with bands, and the others as lines."""
    names = list(series[0].draws)
    figure, axes = panels(
        [(titles or {}).get(name, name) for name in names],
        ax,
        columns,
        0.8 if len(names) > 9 else 1.0,
    )
    for axis, name in zip(axes, names, strict=True):
        past = history[name] if history is not None and name in history else None
        if past is not None and len(past):
            marker = "." * bool(past.isna().mean() > 0.4)
            axis.plot(
                positions(past.index),
                past.to_numpy(),
                color=INK,
                linewidth=1.3,
                label="data",
                marker=marker,
            )
        for number, fan in enumerate(series):
            if name in fan.draws:
                _fan(axis, fan, name, number, past, len(series))
        for mark in (mark for mark in marks if mark.panel == name):
            _mark(axis, mark)
        if zero_line:
            axis.axhline(0, color=MUTED, linewidth=0.8)
        label_dates(axis, series[0].dates)
    return finish(figure, axes, ax is None)


def lines(
    tables: Mapping[str, pd.DataFrame], *, x_label: str = "", ax: Any = None
) -> Any:
    """One panel for each table, with a line for each column."""
    figure, axes = panels(list(tables), ax)
    for axis, table in zip(axes, tables.values(), strict=True):
        for number, name in enumerate(table):
            marker = "o" * (len(table) <= 12)
            axis.plot(
                positions(table.index),
                table[name].to_numpy(),
                color=colour(number),
                label=str(name),
                marker=marker,
                markersize=3.5,
            )
        axis.set_xlabel(x_label, color=MUTED, fontsize=8.5)
        label_dates(axis, table.index)
    return finish(figure, axes, ax is None)


def stacked(
    tables: Mapping[str, pd.DataFrame],
    *,
    shares: bool = False,
    x_label: str = "",
    ax: Any = None,
) -> Any:
    """One panel for each table, with its columns stacked above and below zero and, unless `shares`, their total."""
    figure, axes = panels(list(tables), ax)
    for axis, table in zip(axes, tables.values(), strict=True):
        x, above, below = (
            positions(table.index),
            np.zeros(len(table)),
            np.zeros(len(table)),
        )
        gap = (
            np.min(np.diff(x))
            if len(x) > 1
            else np.timedelta64(80, "D")
            if isinstance(x, pd.DatetimeIndex)
            else 1
        )
        for number, name in enumerate(table):
            values = table[name].to_numpy()
            if shares and len(x) > 1:
                axis.fill_between(
                    x,
                    above,
                    above + values,
                    color=colour(number),
                    linewidth=0,
                    label=str(name),
                )
            else:
                bottom = np.where(values >= 0, above, below)
                axis.bar(
                    x,
                    values,
                    gap * (1.0 if len(x) > 60 else 0.85),
                    bottom,
                    color=colour(number),
                    linewidth=0,
                    label=str(name),
                )
            above, below = above + np.maximum(values, 0), below + np.minimum(values, 0)
        if shares:
            axis.set_ylim(0, 1)
        else:
            axis.use_sticky_edges = False
            axis.plot(x, above + below, color=INK, linewidth=1.2, label="total")
        axis.set_xlabel(x_label, color=MUTED, fontsize=8.5)
        label_dates(axis, table.index)
    return finish(figure, axes, ax is None)

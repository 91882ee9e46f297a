"""How the BVAR treats each series. The rules look at numbers, never at names."""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bridgejax import models
from bridgejax.cli.stress.inputs import matched
from bridgejax.errors import DataError, ModelError, listing, whole_number
from bridgejax.families.protocol import Family
from bridgejax.families.var.hyperparameters import in_pandemic

DEFAULT_LAGS = 4
#: The choices of --pandemic, in words.
TREATMENTS = {
    "drop": "March to September 2020 are left out, and so are the dates that lag them",
    "estimate": "the errors from March 2020 on have estimated, larger scales",
    "downweight": "March to September 2020 and their lags have tenfold errors",
    "keep": "2020 is treated like any other year",
}
_DOWNWEIGHT = 10.0
#: Above this autocorrelation a series' prior is a random walk, and else white noise.
_PERSISTENT = 0.8
#: A positive series whose median is above this is an index or a level, not a rate.
_LARGEST_RATE = 15.0
#: So is one whose log rises with time, with a correlation above this.
_TREND = 0.9
#: Above this skewness a positive series has spikes, as a spread or a volatility does.
_SKEWED = 1.0
#: A rate that went below zero has a floor at its least value if that is above this,
_LOWEST_FLOOR = -1.0
#: and if this share of its values lies within this share of its range from there.
_BUNCHED = 0.1
_NEAR = 0.03


class ModelChoices(NamedTuple):
    """The settings of the BVAR.

    Attributes:
        logged: the series in logs.
        floors: the lower bounds, by series.
        persistent: the series whose prior is a random walk.
        lags: their number.
        pandemic: one of `TREATMENTS`; None if the history lies outside it.
        unbounded: the series that would be in logs or have a floor, but for a low
            value in a scenario.
    """

    logged: list[str]
    floors: dict[str, float]
    persistent: list[str]
    lags: int
    pandemic: str | None
    unbounded: list[str]

    def in_words(self) -> Iterator[tuple[str, str]]:
        """Each choice: a heading with the flags that override it, and a text."""
        floors = [f"{name} at {floor:g}" for name, floor in self.floors.items()]
        for heading, names in (
            ("Logs (--log, --no-log)", self.logged),
            ("Floors (--floor, --no-floor)", floors),
            ("Random-walk prior (--persistent, --not-persistent)", self.persistent),
        ):
            yield heading, "; ".join(names) or "none"
        if self.unbounded:
            heading = "No lower bound, because of a scenario's low values (--floor)"
            yield heading, "; ".join(self.unbounded)
        yield "Lags (--lags)", str(self.lags)
        treatment = TREATMENTS.get(str(self.pandemic), "not in the sample")
        yield "Pandemic (--pandemic)", treatment


def _is_level(values: pd.Series) -> bool:
    """Whether a positive series is large, or grows all along."""
    if values.median() > _LARGEST_RATE:
        return True
    time = pd.Series(values.index.asi8, values.index)
    return values.nunique() > 1 and np.log(values).corr(time) > _TREND


def _is_persistent(values: pd.Series) -> bool:
    with np.errstate(all="ignore"):
        return bool(values.corr(values.shift()) > _PERSISTENT)


def _floor(values: pd.Series, is_persistent: bool) -> float | None:
    """Zero if the series never fell below; or a slightly lower level where it sat."""
    least = values.min()
    if least >= 0:
        # Any other positive series looks like a growth rate, which may turn negative.
        return 0.0 if is_persistent or values.skew() > _SKEWED else None
    near = (values <= least + _NEAR * (values.max() - least)).mean()
    sits_there = is_persistent and least >= _LOWEST_FLOOR and near >= _BUNCHED
    return float(least) if sits_there else None


def _overridden(
    chosen: list[str],
    series: list[str],
    added: Sequence[str] | None,
    removed: Sequence[str] | None,
) -> list[str]:
    """The rule's series, with the user's added or removed. No name removes all."""
    wanted = matched(series, added or ())
    unwanted = matched(series, removed or ())
    if both := set(wanted) & set(unwanted):
        raise ModelError(f"The flags contradict each other about {listing(both)}.")
    kept = [] if removed == [] else [x for x in chosen if x not in unwanted]
    return [name for name in series if name in kept or name in wanted]


def _given_floors(
    settings: Sequence[str] | None, series: list[str]
) -> dict[str, float]:
    floors = {}
    for setting in settings or ():
        name, _, value = setting.rpartition("=")
        try:
            number = float(value.replace(",", "."))
        except ValueError:
            number = np.nan
        if not name or not np.isfinite(number):
            raise ModelError(f"--floor takes NAME=VALUE, not {setting!r}.")
        floors[matched(series, [name])[0]] = number
    return floors


def choose(
    history: pd.DataFrame, least: pd.Series, options: argparse.Namespace
) -> ModelChoices:
    """Apply the rules, and then the user's flags.

    `least` is each series' least value in any scenario, or NaN. No rule forbids what a
    scenario states.
    """
    series = list(history)
    lags = DEFAULT_LAGS if options.lags is None else options.lags
    if whole_number("--lags", lags) >= len(history):
        raise DataError(
            f"--lags is {lags}, but the history has only {len(history)} rows. "
            "Pass fewer lags."
        )
    pandemic = in_pandemic(history.index, lags)
    calm = history.mask(pd.Series(pandemic, history.index), axis=0)
    lowest = np.fmin(history.min(), least.reindex(series))

    positive = [name for name in series if history[name].min() > 0]
    bounded = [name for name in positive if _is_level(history[name].dropna())]
    overruled = [name for name in bounded if lowest[name] <= 0]
    levels = [name for name in bounded if name not in overruled]
    logged = _overridden(levels, series, options.log, options.no_log)
    calm[logged] = np.log(calm[logged].where(calm[logged] > 0))
    by_rule = [name for name in series if _is_persistent(calm[name])]
    persistent = _overridden(
        by_rule, series, options.persistent, options.not_persistent
    )

    floors = {}
    for name in history.columns.difference(logged):
        floor = _floor(history[name].dropna(), name in by_rule)
        if floor is not None and lowest[name] >= _LOWEST_FLOOR:
            floors[name] = min(floor, float(lowest[name]))
        elif floor is not None:
            overruled.append(name)
    given = _given_floors(options.floor, series)
    floored = _overridden(list(floors), series, list(given), options.no_floor)
    return ModelChoices(
        logged=logged,
        floors={name: (floors | given)[name] for name in floored},
        persistent=persistent,
        lags=lags,
        pandemic=(options.pandemic or "drop") if pandemic.any() else None,
        unbounded=[x for x in series if x in overruled and x not in logged + floored],
    )


def make_model(history: pd.DataFrame, choices: ModelChoices) -> Family:
    """The BVAR of all the history's series."""
    treatment: dict[str, Any] = {}
    if choices.pandemic in ("drop", "estimate"):
        treatment["pandemic"] = choices.pandemic
    elif choices.pandemic == "downweight":
        dates = history.index[in_pandemic(history.index, choices.lags)]
        treatment["outliers"] = dict.fromkeys(dates, _DOWNWEIGHT)
    return models.bvar(
        list(history),
        choices.lags,
        own_lag=history.columns.isin(choices.persistent).astype(float),
        log=choices.logged,
        floor=choices.floors or None,
        **treatment,
    )

"""Recursive forecasts over an expanding window or a series of data vintages."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from tqdm.auto import tqdm

from bridgejax.analysis.bands import positions_of, thinned
from bridgejax.backend.runtime import as_key, computing
from bridgejax.data.dates import following, offset
from bridgejax.errors import DataError, ModelError, warn, whole_number
from bridgejax.evaluation.prediction import mixture_at
from bridgejax.evaluation.records import JOINT, Backtest
from bridgejax.families.filtered import Filtered
from bridgejax.families.protocol import Family
from bridgejax.families.scoring import filter_draws
from bridgejax.inference.estimation import estimate
from bridgejax.inference.likelihood import with_likelihood
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.sampler import SMC
from bridgejax.inference.updating import update
from bridgejax.scenarios.compiler.rows import Future
from bridgejax.scenarios.language import Quantity, Scenario, path


@dataclasses.dataclass(frozen=True)
class _Design:
    """What is forecast at each origin, and given what."""

    variables: list[str]
    horizons: list[int]
    levels: list[str]
    averages: list[str]
    condition_on: list[str]
    whole_path: bool
    nowcast: list[str]

    def _target(
        self, name: str, horizon: int, outcomes: pd.DataFrame
    ) -> tuple[Quantity, float]:
        if name not in self.levels + self.averages:
            return path(name, horizon), outcomes[name].iloc[horizon - 1]
        divisor = horizon if name in self.averages else 1
        return path(name, 1, horizon).sum() / divisor, outcomes[name].iloc[
            :horizon
        ].sum(skipna=False) / divisor

    def records(
        self, own: Filtered, model: Family, table: pd.DataFrame, final: pd.DataFrame
    ) -> Iterator[pd.DataFrame]:
        """The scores of the forecasts made from the end of `table`."""
        outcomes = final.reindex(following(table.index, max(self.horizons)))
        nowcast = {
            (name, 1): outcomes[name].iloc[0]
            for name in self.nowcast
            if not np.isnan(outcomes[name].iloc[0])
        }
        neutral = _as_conditions(nowcast)
        for horizon in self.horizons:
            future = Future(model, table.index, horizon)
            for conditional in (False, True) if self.condition_on else (False,):
                steps = range(1 if self.whole_path else horizon, horizon + 1)
                known = {
                    *nowcast,
                    *(
                        (name, step)
                        for name in self.condition_on
                        for step in steps
                        if conditional
                    ),
                }
                given = {
                    cell: outcomes[cell[0]].iloc[cell[1] - 1] for cell in sorted(known)
                }
                names = [
                    name for name in self.variables if (name, horizon) not in known
                ]
                targets = [self._target(name, horizon, outcomes) for name in names]
                values = np.array([value for _, value in targets])
                if np.isnan(values).all() or np.isnan(list(given.values())).any():
                    continue
                scenario, quantities = (
                    _as_conditions(given) if conditional else neutral,
                    [pair[0] for pair in targets],
                )
                density = mixture_at(
                    own, future, quantities, scenario, neutral if nowcast else None
                )
                rows = (
                    density.scores(values)
                    .set_axis(names)
                    .assign(outcome=values, mean=density.mean)[~np.isnan(values)]
                )
                usual = [not name.endswith("_judgement") for name in names]
                if len(names) > 1 and not np.isnan(values[usual]).any():
                    rows.loc[JOINT, "log_score"] = _joint_score(density, values)
                first = self.condition_on[:1]
                move = (
                    abs(outcomes[first[0]].iloc[horizon - 1] - table[first[0]].iloc[-1])
                    if first
                    else math.nan
                )
                labels = {
                    "origin": table.index[-1],
                    "horizon": horizon,
                    "conditional": conditional,
                    "move": move,
                }
                rows["last_seen"] = [
                    table[name].last_valid_index() if name in table else None
                    for name in rows.index
                ]
                yield rows.rename_axis("variable").reset_index().assign(**labels)


def _as_conditions(cells: dict[tuple[str, int], float]) -> Scenario:
    return Scenario(*(path(*cell).equals(value) for cell, value in cells.items()))


def _joint_score(density: Any, values: np.ndarray) -> float:
    try:
        return float(density.log_score(values))
    except ModelError:  # fewer shocks than variables
        return math.nan


def _samples(
    model: Family,
    final: pd.DataFrame,
    origins: Sequence[Any] | None,
    vintages: Sequence[Any] | None,
) -> list[pd.DataFrame]:
    if (origins is None) == (vintages is None) or isinstance(vintages, pd.DataFrame):
        raise ModelError(
            "Give either origins=(first, last) or vintages=[one table for each origin]."
        )
    if vintages is not None:
        tables = [model.table(vintage) for vintage in vintages]
        if len({table.index[-1] for table in tables}) < len(tables):
            raise DataError(
                "Two vintages end on the same date. Give one for each origin."
            )
        return sorted(tables, key=lambda table: table.index[-1])
    if origins is None or isinstance(origins, str) or len(origins) != 2:
        raise ModelError(
            f'origins must be the first and the last, such as ("2004Q4", "2017Q3"), not {origins!r}.'
        )
    first, last = (offset(date, final.index) for date in origins)
    if not 0 <= first <= last < len(final):
        raise DataError(
            f"The origins {origins} must lie, in order, between {final.index[0]} and {final.index[-1]}."
        )
    return [
        model.table(final.iloc[: row + 1])
        for row in range(first, last + 1)
        if final.iloc[row].notna().any()
    ]


@computing()
def backtest(
    key: Array,
    model: Family | Posterior,
    data: Any,
    *,
    origins: Sequence[Any] | None = None,
    vintages: Sequence[Any] | None = None,
    horizons: Sequence[int] = (1, 2, 4, 8),
    variables: Sequence[str] | None = None,
    levels: Sequence[str] = (),
    averages: Sequence[str] = (),
    condition_on: Sequence[str] = (),
    whole_path: bool = False,
    nowcast: Sequence[str] = (),
    reestimate_every: int | None = 1,
    particles: int | None = None,
    sampler: SMC | None = None,
    draws: int = 1024,
    progress: bool = True,
) -> Backtest:
    """Forecast from each origin with what was known then, and score the forecasts against `data`.

    Args:
        key: a JAX random key.
        model: a model, or a posterior from which to update to the first origin.
        data: the outcomes and, unless there are `vintages`, the source of each sample.
        origins: the first and the last date on which a sample ends.
        vintages: in place of `origins`, the table that was available at each origin.
        horizons: steps ahead.
        variables: those to score; by default all observables.
        levels, averages: growth rates to score as their sum, or their mean, over steps 1 to the horizon.
        condition_on: also forecast given these variables' outcomes at the horizon, or with `whole_path` up to it.
        nowcast: variables whose first step is known. As in Cai et al. (2020), it does not move the parameters.
        reestimate_every: `update` at every so many origins; None keeps the given or first parameters.
        particles, sampler: as in `estimate`.
        draws: the most parameter draws behind each density.
        progress: whether to show a progress bar.
    """
    key, posterior = as_key(key), model if isinstance(model, Posterior) else None
    family = with_likelihood(model.model if isinstance(model, Posterior) else model)
    final, names = family.table(data), family.observables

    def among(chosen: Sequence[str] | None) -> list[str]:
        return [names[i] for i in positions_of("observable", chosen, names)]

    steps = sorted(
        {
            whole_number("A horizon", horizon)
            for horizon in np.atleast_1d(horizons).tolist()
        }
    )
    design = _Design(
        among(variables),
        steps,
        among(levels),
        among(averages),
        among(condition_on),
        whole_path,
        among(nowcast),
    )
    every = (
        None
        if reestimate_every is None
        else whole_number("reestimate_every", reestimate_every)
    )
    records: list[pd.DataFrame] = []
    evidence, options = {}, {"sampler": sampler, "progress": False}
    for number, table in enumerate(
        tqdm(
            _samples(family, final, origins, vintages),
            "backtest",
            disable=not progress,
            leave=False,
        )
    ):
        own_key = jax.random.fold_in(key, number)
        if posterior is None:
            posterior = estimate(own_key, family, table, particles=particles, **options)  # type: ignore[arg-type]
        elif every is not None and number % every == 0:
            posterior = update(own_key, posterior, table, **options)  # type: ignore[arg-type]
        elif (
            number == 0
            and len(posterior) > 1
            and posterior.data.index[-1] > table.index[-1]
        ):
            warn(
                f"The parameters have seen the data up to {posterior.data.index[-1]}: earlier forecasts are in-sample."
            )
        params, before = thinned((posterior.params, posterior.log_likelihood), draws)
        own = filter_draws(params, family, table)
        gain = np.logaddexp.reduce(np.asarray(own.log_likelihood) - before) - math.log(
            len(before)
        )
        evidence[table.index[-1]] = posterior.log_evidence + gain
        records += design.records(own, family, table, final)
    if not records or posterior is None:
        raise DataError(
            f"No forecast has an outcome to be scored against: the data end at {final.index[-1]}."
        )
    return Backtest(
        pd.concat(records, ignore_index=True),
        pd.Series(evidence, name="log_evidence").rename_axis("origin"),
        posterior,
    )

"""Change what a model observes: series of a lower frequency, and judgement about its states."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.data.dates import offset
from bridgejax.data.frames import dated
from bridgejax.errors import (
    DataError,
    ModelError,
    choice,
    dictionary,
    unknown,
    warn,
    whole_number,
)
from bridgejax.families.extensions.derived import Derived, extendable
from bridgejax.families.filtered import Filtered
from bridgejax.families.linear import LinearModel
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.recipes import built_in
from bridgejax.statespace.system import Block, Gaussian, Solved, System, stack


class Remeasured(Derived):
    def log_system_prior(self, params: Params, filtered: Filtered) -> Array:
        """System priors speak of the model as it was."""
        return self.base.log_system_prior(
            params, filtered._replace(system=self.base.solve(params).system)
        )


class MixedFrequency(Remeasured):
    """A model in which some observables are weighted sums of their own recent values."""

    def __init__(
        self,
        base: LinearModel,
        weights: Mapping[str, np.ndarray],
        spans: Mapping[str, int],
    ) -> None:
        super().__init__(base)
        self._weights, self._spans = weights, spans

    def table(self, data: Any) -> pd.DataFrame:
        """A list of tables is joined at the highest frequency, each value in the last period that it covers."""
        if isinstance(data, list | tuple):
            parts = [dated(part) for part in data]
            if not all(isinstance(part.index, pd.PeriodIndex) for part in parts):
                raise DataError("Tables of different frequencies must all have dates.")
            finest = min(
                (part.index[0] for part in parts),
                key=lambda date: date.end_time - date.start_time,
            ).freq
            first = min(part.index[0].asfreq(finest, "start") for part in parts)
            data = pd.concat(
                [part.set_axis(part.index.asfreq(finest, "end")) for part in parts],
                axis=1,
            )
            data = data.reindex(pd.period_range(first, data.index.max()))
        table = self.base.table(data)
        for name, weights in self._weights.items():
            early = table[name].iloc[: len(weights) - 1].first_valid_index()
            if early is not None:
                raise DataError(
                    f"{name!r} at {early} covers periods before the data start. Add empty rows before it, or drop it."
                )
        return table

    def check_data(self, table: pd.DataFrame) -> None:
        """Warn about values that are not at the calendar end of their span, as when a quarter has its first month."""
        months = {"Q-DEC": 3, "M": 1}.get(getattr(table.index, "freqstr", ""))
        for name, span in self._spans.items():
            dates = table[name].dropna().index
            if (
                months
                and 12 % (months * span) == 0
                and len(off := dates[dates.month % (months * span) > 0])
            ):
                warn(
                    f"{name!r} has a value at {off[0]}, which is read as covering the {span} periods up to then. "
                    "Put each value in the last period that it covers, or pass a list with a table for each frequency."
                )

    def solve(self, params: Params) -> Solved:
        """Carry each aggregated series' recent values as further states."""
        system, start, status = self.base.solve(params)
        size, extra = (
            system.size,
            sum(len(weights) - 1 for weights in self._weights.values()),
        )
        motion, observed, named, obs_cov = system.dense().with_blocks(
            lambda b: b._replace(lagged=jnp.pad(b.lagged, ((0, 0), (0, extra))))
        )
        stored = Block(
            jnp.zeros(extra),
            jnp.eye(extra, size + extra, size),
            jnp.zeros((extra, len(self.shocks))),
        )
        mixing, rows, first = (
            np.eye(len(self.observables), len(self.observables) + extra),
            [],
            len(self.observables),
        )
        for name, weights in self._weights.items():
            own = [
                self.observables.index(name),
                *range(first, first + len(weights) - 1),
            ]
            mixing[own[0], own], first = weights, first + len(weights) - 1
            rows += own[:-1]
        recent = stack(observed, stored)
        assert start.cov is not None
        start = Gaussian(
            jnp.pad(start.mean, (0, extra)), jnp.pad(start.cov, (0, extra))
        )
        return Solved(
            System(
                stack(motion, recent.rows(np.array(rows, int))),
                recent.mapped(mixing),
                named,
                obs_cov,
            ),
            start,
            status,
        )


@built_in
def with_frequencies(
    model: Family, aggregation: Mapping[str, Sequence[Any]]
) -> LinearModel:
    """`model`, with some observables seen only at a lower frequency.

    `{"gdp": ("average", 3)}` says that a quarterly value is the average of three months. The kinds are "stock" (the
    last period's value), "sum", "average" and "growth" (the growth of an average, where the model has growth rates).
    Put each value in the last period that it covers, or pass the data as a list of tables, one for each frequency.
    Forecasts of these observables are the rolling aggregates; smoothed, the first ones are only partial sums.
    """
    base, weights = extendable(model, "with_frequencies"), {}
    for name, spec in dictionary(
        "aggregation", aggregation, '{"gdp": ("average", 3)}'
    ).items():
        if name not in base.observables:
            raise ModelError(unknown("observable", name, base.observables))
        if not isinstance(spec, list | tuple) or len(spec) != 2:
            raise ModelError(
                f'The aggregation of {name!r} must be a kind and a number of periods, such as ("sum", 4).'
            )
        ones = np.ones(whole_number(f"The periods of {name!r}", spec[1]))
        kinds = {
            "stock": ones[:1],
            "sum": ones,
            "average": ones / len(ones),
            "growth": np.convolve(ones, ones) / len(ones),
        }
        weights[name] = kinds[choice("kind of aggregation", spec[0], kinds)]
    return MixedFrequency(
        base, weights, {name: spec[1] for name, spec in aggregation.items()}
    )


class Judged(Remeasured):
    """A model with one more observable: a noisy reading of a state."""

    def __init__(
        self, base: LinearModel, state: str, values: Mapping[Any, float], sd: float
    ) -> None:
        super().__init__(base)
        self._state, self._values, self._sd = base.states.index(state), values, sd
        self.observables += (f"{state}_judgement",)

    def table(self, data: Any) -> pd.DataFrame:
        """The data with the judgements as a further column. One after the last date waits for the data to reach it."""
        table = self.base.table(data).assign(**{self.observables[-1]: np.nan})
        for date, value in self._values.items():
            row = offset(
                date if isinstance(table.index, pd.PeriodIndex) else int(date),
                table.index,
            )
            if row < 0:
                raise DataError(
                    f"The judgement for {date} comes before the data, which start at {table.index[0]}."
                )
            if row < len(table):
                table.iloc[row, -1] = value
        return table

    def solve(self, params: Params) -> Solved:
        """Observe the state."""
        solved, n = self.base.solve(params), len(self.base.observables)
        system = solved.system
        noise = (
            jnp.pad(
                jnp.zeros((n, n)) if system.obs_cov is None else system.obs_cov, (0, 1)
            )
            .at[n, n]
            .set(self._sd**2)
        )
        observed = stack(system.observed, system.named.rows(np.array([self._state])))
        return solved._replace(system=system._replace(observed=observed, obs_cov=noise))


@built_in
def with_judgement(
    model: Family, state: str, values: Mapping[Any, float], sd: float = 0.0
) -> LinearModel:
    """`model`, with judgement about a state on past dates, such as `{"2009Q2": -6.0}`, as further observations.

    They form the observable `state_judgement`, with an error of standard deviation `sd`, and count in the likelihood.
    """
    base = extendable(model, "with_judgement")
    if state not in base.states:
        raise ModelError(unknown("state", state, base.states))
    if f"{state}_judgement" in base.observables:
        raise ModelError(
            f"The model already has a judgement about {state!r}. Give all its dates in one call."
        )
    if (
        not isinstance(values, Mapping)
        or not np.isfinite([*values.values(), sd]).all()
        or sd < 0
    ):
        raise ModelError(
            "values must be a dict from dates to finite numbers, and sd must not be negative."
        )
    return Judged(base, state, dict(values), float(sd))

"""Series that are observed at a lower frequency than the model's."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.data.frames import dated
from bridgejax.errors import (
    DataError,
    ModelError,
    choice,
    dictionary,
    unknown,
    warn,
)
from bridgejax.families.extensions.derived import Remeasured, extendable
from bridgejax.families.linear import LinearModel
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.recipes import built_in
from bridgejax.families.terms import Terms
from bridgejax.families.var.latent import LatentVAR
from bridgejax.families.var.model import VAR
from bridgejax.limits import within_limit
from bridgejax.statespace.system import Gaussian, Solved, System, stack

#: The months in one period, for the frequencies that follow the calendar year.
_MONTHS_PER_PERIOD = {"Q-DEC": 3, "M": 1}
_MONTHS_PER_YEAR = 12


class Aggregate(NamedTuple):
    """How an observed value is made from the model's values of a series.

    Attributes:
        weights: (1 + lags,) on the present value and on the earlier ones.
        span: the model's periods in one period of the lower frequency.
    """

    weights: np.ndarray
    span: int

    @property
    def lags(self) -> int:
        """How many earlier values it needs."""
        return len(self.weights) - 1


class _SeveralFrequencies(Family):
    """A model whose data may be a list with one table for each frequency."""

    def table(self, data: Any) -> pd.DataFrame:
        return super().table(_as_one_table(data))

    def later_rows(self, data: Any, table: pd.DataFrame) -> pd.DataFrame | None:
        return super().later_rows(_as_one_table(data), table)

    def check_data(self, table: pd.DataFrame) -> None:
        """Warn about values that are not at the calendar end of their span.

        The usual mistake is a quarterly value in the quarter's first month.
        """
        super().check_data(table)
        months = _MONTHS_PER_PERIOD.get(getattr(table.index, "freqstr", ""))
        if months is None:
            return
        for name, span in self.terms.spans.items():
            months_covered = months * span
            if _MONTHS_PER_YEAR % months_covered:
                continue
            dates = table[name].dropna().index
            misplaced = dates[dates.month % months_covered > 0]
            if len(misplaced):
                warn(
                    f"{name!r} has a value at {misplaced[0]}, which is read as "
                    f"covering the {span} periods up to then. Put each value in the "
                    "last period that it covers, or pass a list with a table for each "
                    "frequency."
                )


class MixedFrequency(_SeveralFrequencies, Remeasured):
    """A model in which some observables are weighted sums of their recent values."""

    def __init__(self, base: LinearModel, aggregates: Mapping[str, Aggregate]) -> None:
        super().__init__(base)
        self._aggregates = aggregates
        self.terms = _with_spans(base.terms, aggregates)
        # A sum over several periods is no longer in the unit of one period.
        self.units = {
            name: unit
            for name, unit in base.units.items()
            if name not in aggregates or np.isclose(aggregates[name].weights.sum(), 1)
        }

    def table(self, data: Any) -> pd.DataFrame:
        table = super().table(data)
        for name, aggregate in self._aggregates.items():
            too_early = table[name].iloc[: aggregate.lags].first_valid_index()
            if too_early is not None:
                raise DataError(
                    f"{name!r} at {too_early} covers periods before the data start. "
                    "Add empty rows before it, or drop it."
                )
        return table

    def traced_table(self, values: Array) -> Array:
        values = self.base.traced_table(values)
        too_early = np.zeros(values.shape, bool)
        for name, aggregate in self._aggregates.items():
            too_early[: aggregate.lags, self.observables.index(name)] = True
        return jnp.where(too_early & ~jnp.isnan(values), jnp.inf, values)

    def changed(self, params: Params, solved: Solved) -> Solved:
        """Carry each aggregated series' recent values as further states."""
        weights, carried = self._weights_and_carried()
        extra = len(carried)

        def aggregated(system: System) -> System:
            wide = system.dense().widened(extra)
            recent = stack(wide.observed, wide.last_entries(extra))
            motion = stack(wide.motion, recent.rows(carried))
            return wide._replace(
                motion=motion, observed=recent.mapped(jnp.asarray(weights))
            )

        system, start, status = solved
        start = Gaussian(
            jnp.pad(start.mean, (0, extra)), jnp.pad(start.dense_cov, (0, extra))
        )
        return Solved(system.by_date(aggregated), start, status)

    def _weights_and_carried(self) -> tuple[np.ndarray, np.ndarray]:
        """The (observables, recent values) weights, and the places that are carried on.

        The recent values are the base's observables, followed by the lags of each
        aggregated series in turn.
        """
        count = len(self.observables)
        extra = sum(aggregate.lags for aggregate in self._aggregates.values())
        weights = np.eye(count, count + extra)
        carried: list[int] = []
        for name, aggregate in self._aggregates.items():
            present = self.observables.index(name)
            first_lag = count + len(carried)
            places = [present, *range(first_lag, first_lag + aggregate.lags)]
            weights[present, places] = aggregate.weights
            carried += places[:-1]
        return weights, np.array(carried, int)


class MixedFrequencyVAR(_SeveralFrequencies, LatentVAR):
    """The VAR of Schorfheide and Song (2015), whose Gibbs sampler fills the series."""

    def __init__(self, base: VAR, aggregates: Mapping[str, Aggregate]) -> None:
        if base.options.minnesota is None:
            raise ModelError(
                "with_frequencies needs a proper prior. Use bridgejax.models.bvar."
            )
        for name in set(aggregates) & set(base.terms.floors):
            raise ModelError(
                f"{name!r} cannot have both a floor and a lower frequency."
            )
        weights = {name: aggregate.weights for name, aggregate in aggregates.items()}
        options = dataclasses.replace(
            base.options,
            terms=_with_spans(base.options.terms, aggregates),
            aggregates={**base.options.aggregates, **weights},
        )
        super().__init__(options)

    @property
    def name(self) -> str:
        return "mixed-frequency bvar"


def _with_spans(terms: Terms, aggregates: Mapping[str, Aggregate]) -> Terms:
    spans = {name: aggregate.span for name, aggregate in aggregates.items()}
    return dataclasses.replace(terms, spans={**terms.spans, **spans})


def _as_one_table(data: Any) -> Any:
    """One table at the highest frequency, each value in the last period it covers."""
    if not isinstance(data, list | tuple):
        return data
    tables = [dated(part) for part in data]
    if not tables:
        raise DataError("The list of tables is empty. Give one for each frequency.")
    if not all(isinstance(table.index, pd.PeriodIndex) for table in tables):
        raise DataError("Tables of different frequencies must all have dates.")
    starts = [table.index[0] for table in tables]
    shortest = min(starts, key=lambda date: date.end_time - date.start_time)
    frequency = shortest.freq
    first = min(date.asfreq(frequency, "start") for date in starts)
    aligned = [table.set_axis(table.index.asfreq(frequency, "end")) for table in tables]
    joined = pd.concat(aligned, axis=1)
    return joined.reindex(pd.period_range(first, joined.index.max()))


@built_in
def with_frequencies(
    model: Family, aggregation: Mapping[str, Sequence[str | int]]
) -> LinearModel:
    """`model`, with some observables seen only at a lower frequency.

    Put each value in the last period that it covers, or pass the data as a list of
    tables, one for each frequency.

    Args:
        model: a state-space model, or a VAR from `bvar`.
        aggregation: a kind and a number of periods for some observables.
            `{"gdp": ("average", 3)}` says that a quarterly value is the average of
            three months. The kinds are "stock" (the last period's value), "sum",
            "average" and "growth" (the growth of an average, where the model has
            growth rates). A logged series takes "stock" or "average", which is then
            the geometric mean.

    Returns:
        A model whose forecasts of these observables are the rolling aggregates.
        Smoothed, the first ones are only partial sums. A VAR has the state
        `name_underlying` for each.

    Raises:
        ModelError: if the model cannot be extended, or an observable, a kind or a
            number of periods is invalid.

    Examples:
        >>> import bridgejax as bj
        >>> monthly = bj.models.trend_cycle(["gdp", "jobs"], {})
        >>> bj.models.with_frequencies(monthly, {"gdp": ("average", 3)}).observables
        ('gdp', 'jobs')
    """
    base = model if isinstance(model, VAR) else extendable(model, "with_frequencies")
    given = dictionary("aggregation", aggregation, '{"gdp": ("average", 3)}')
    aggregates = {}
    for name, rule in given.items():
        if name not in base.observables:
            raise ModelError(unknown("observable", name, base.observables))
        aggregates[name] = _aggregate(name, rule)
        if name in base.terms.logged and rule[0] not in ("stock", "average"):
            raise ModelError(
                f'{name!r} is logged, so its kind must be "stock" or "average". The '
                "model's values are then at the rate of the lower frequency."
            )
    if isinstance(base, VAR):
        return MixedFrequencyVAR(base, aggregates)
    return MixedFrequency(base, aggregates)


def _aggregate(name: str, rule: object) -> Aggregate:
    """Read a user's `(kind, periods)`."""
    if not isinstance(rule, list | tuple) or len(rule) != 2:
        raise ModelError(
            f"The aggregation of {name!r} must be a kind and a number of periods, "
            'such as ("sum", 4).'
        )
    kind, periods = rule
    span = within_limit(f"The periods of {name!r}", periods, "horizon")
    ones = np.ones(span)
    weights = {
        "stock": ones[:1],
        "sum": ones,
        "average": ones / span,
        "growth": np.convolve(ones, ones) / span,
    }
    return Aggregate(weights[choice("kind of aggregation", kind, weights)], span)

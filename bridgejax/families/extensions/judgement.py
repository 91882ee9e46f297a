"""Judgement about a model's states, as further observations."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.data.dates import saved_offset
from bridgejax.errors import DataError, ModelError, dictionary, real_number, unknown
from bridgejax.families.extensions.derived import Remeasured, extendable
from bridgejax.families.linear import LinearModel
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.recipes import built_in
from bridgejax.families.terms import judgement_of
from bridgejax.statespace.system import Solved, System, stack


class Judged(Remeasured):
    """A model with one more observable: a noisy reading of a state."""

    def __init__(
        self, base: LinearModel, state: str, values: Mapping[Any, float], sd: float
    ) -> None:
        super().__init__(base)
        self._state_index = base.states.index(state)
        self._values = values
        self._sd = sd
        self._column = judgement_of(state)
        self.observables += (self._column,)
        if state in base.units:
            self.units = {**base.units, self._column: base.units[state]}
        if state in base.terms.logged:
            logged = (*base.terms.logged, self._column)
            self.terms = dataclasses.replace(base.terms, logged=logged)

    def _judgements(self, dates: pd.Index) -> pd.DataFrame:
        """Their column. One after the last date waits for the data to reach it."""
        column = pd.DataFrame({self._column: np.nan}, dates)
        for date, value in self._values.items():
            row = saved_offset(date, dates)
            if row < 0:
                raise DataError(
                    f"The judgement for {date} comes before the data, which start at "
                    f"{dates[0]}."
                )
            if row < len(dates):
                column.iloc[row, 0] = value
        self.terms.check_levels(column)
        return column

    def table(self, data: Any) -> pd.DataFrame:
        """The data, with the judgements as the last observable."""
        table = self.base.table(data)
        table = table.join(self._judgements(table.index))
        return table[[*self.observables, *self.terms.exogenous]]

    def traced_table(self, values: Array) -> Array:
        place = len(self.base.observables)
        others = self.base.traced_table(jnp.delete(values, place, axis=1))
        own = self.terms.modelled(self._judgements(pd.RangeIndex(len(values))))
        return jnp.hstack([others[:, :place], own.to_numpy(), others[:, place:]])

    def changed(self, params: Params, solved: Solved) -> Solved:
        return solved._replace(system=solved.system.by_date(self._observing_the_state))

    def _observing_the_state(self, system: System) -> System:
        """Its error is independent of the others."""
        count = len(self.base.observables)
        obs_cov = system.obs_cov
        if obs_cov is None:
            obs_cov = jnp.zeros((count, count))
        obs_cov = jnp.pad(obs_cov, (0, 1)).at[count, count].set(self._sd**2)
        state = system.named.rows(np.array([self._state_index]))
        return system._replace(observed=stack(system.observed, state), obs_cov=obs_cov)


@built_in
def with_judgement(
    model: Family, state: str, values: Mapping[Any, float], sd: float = 0.0
) -> LinearModel:
    """`model`, with judgement about a state on past dates as further observations.

    Args:
        model: a state-space model.
        state: the name of one of its states.
        values: the state's value by date, such as `{"2009Q2": -6.0}`.
        sd: the standard deviation of their error. Zero imposes them exactly. For the
            trend of a logged series the values are levels, and `sd` is in percent.

    Returns:
        A model with one more observable, named after the state with `_judgement`
        behind. It needs no column in the data, and it counts in the likelihood.

    Raises:
        ModelError: if the model cannot be extended, the state is unknown or already
            has a judgement, or a number is invalid.

    Examples:
        >>> import bridgejax as bj
        >>> model = bj.models.trend_cycle(["gdp"], {"gdp": bj.trends.local_linear()})
        >>> bj.models.with_judgement(model, "gdp_cycle", {"2009Q2": -6.0}).observables
        ('gdp', 'gdp_cycle_judgement')
    """
    base = extendable(model, "with_judgement")
    if state not in base.states:
        raise ModelError(unknown("state", state, base.states))
    if judgement_of(state) in base.observables:
        raise ModelError(
            f"The model already has a judgement about {state!r}. "
            "Give all its dates in one call."
        )
    given = dictionary("values", values, '{"2009Q2": -6.0}')
    checked = {
        date: real_number(f"The judgement for {date}", value)
        for date, value in given.items()
    }
    if real_number("sd", sd) < 0:
        raise ModelError(f"sd must not be negative, but it is {sd}.")
    return Judged(base, state, checked, float(sd))

"""The trend-cycle family."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import pandas as pd
from jax import Array

from bridgejax.backend.linalg import all_finite
from bridgejax.backend.status import Status, first_failure, unless
from bridgejax.errors import listing, warn
from bridgejax.families.expectations import check_expectations, with_expectations
from bridgejax.families.linear import LinearModel, Rotatable
from bridgejax.families.prior import Params
from bridgejax.families.trend_cycle.equations import assemble
from bridgejax.families.trend_cycle.layout import Layout
from bridgejax.statespace.system import Solved, System, stack, stationary_start

#: The default `periods_per_year` of a local linear trend.
_QUARTERLY = 4
#: The periods in a year at other frequencies, by the first letter of pandas' code.
_PERIODS_PER_YEAR = {"Y": 1, "M": 12}


class TrendCycle(LinearModel):
    """A model made by `trend_cycle`. The domestic cycles' shocks can be identified."""

    def __init__(
        self,
        layout: Layout,
        expectations: Mapping[str, Sequence[str | int]],
        reported: Mapping[str, Sequence[str | int]],
        prior: Mapping[str, Any],
        presample: int,
    ) -> None:
        observables = layout.observables
        states = layout.states
        super().__init__(
            prior,
            [*observables, *expectations],
            layout.shocks,
            [*states, *reported],
            presample,
        )
        self._layout = layout
        self._expectations = check_expectations(expectations, observables, states)
        self._reported = check_expectations(reported, observables, states)
        self.diffuse_entries = layout.diffuse_entries(self.prior.fixed)
        domestic = tuple(
            place
            for place, name in enumerate(layout.series)
            if name not in layout.foreign
        )
        if domestic:
            self.rotatable = Rotatable(columns=domestic, rows=domestic)

    def with_prior(self, **priors: Any) -> Self:
        """Fixing a persistence at one, or freeing it, changes the diffuse states."""
        model = super().with_prior(**priors)
        model.diffuse_entries = self._layout.diffuse_entries(model.prior.fixed)
        return model

    def table(self, data: Any) -> pd.DataFrame:
        """Warn if a trend has been left quarterly, and the data are not."""
        table = super().table(data)
        frequency = getattr(table.index, "freqstr", "")
        periods = _PERIODS_PER_YEAR.get(frequency[:1])
        quarterly = [
            name
            for name, trend in self._layout.trends.items()
            if trend.get("periods") == _QUARTERLY
        ]
        if periods and quarterly:
            warn(
                f"The trend of {listing(quarterly)} is quarterly. "
                f"Give local_linear periods_per_year={periods}."
            )
        return table

    def solve(self, params: Params) -> Solved:
        """Assemble the parts. The states that are not diffuse start stationary."""
        system = self._with_forecasts(assemble(self._layout, params))
        if self._expectations:
            system = system._replace(obs_cov=self._measurement_cov(params))
        start, stationarity = stationary_start(system.motion, self.diffuse_entries)
        validity = unless(all_finite(system.motion), Status.INVALID)
        return Solved(system, start, first_failure(validity, stationarity))

    def _with_forecasts(self, system: System) -> System:
        """Add the model's own forecasts, as observables and as reported states."""
        added = slice(len(self._layout.observables), None)
        reported = with_expectations(system, self._reported).observed.rows(added)
        extended = with_expectations(system, self._expectations)
        return extended._replace(named=stack(system.named, reported))

    def _measurement_cov(self, params: Params) -> Array:
        """Only the expectations, which come last, are measured with an error."""
        exact = len(self._layout.observables)
        expectations = self.observables[exact:]
        sds = jnp.stack([params[f"{name}_error_sd"] for name in expectations])
        return jnp.diag(jnp.pad(sds**2, (exact, 0)))

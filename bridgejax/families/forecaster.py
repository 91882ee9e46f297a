"""A model as a forecast under an `Outlook` sees it."""

import pandas as pd
from jax import Array

from bridgejax.families.filtered import Filtered
from bridgejax.families.linear import LinearModel, require_linear
from bridgejax.families.outlook import Outlook
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family, PreparedSample


class Forecaster(Family):
    """A model whose filter is its base's `filter_forecast`.

    Its last named states are the values that the outlook keeps.

    Attributes:
        base: the model.
    """

    def __init__(self, base: LinearModel, kept: int) -> None:
        cells = [f"missing value {number}" for number in range(1, kept + 1)]
        states = [*base.states, *cells]
        super().__init__(
            base.prior, base.observables, base.shocks, states, base.presample
        )
        self.base = base
        self.dynamics = base.dynamics
        self.shock_meaning = base.shock_meaning
        self.terms = base.terms
        self.long_names = base.long_names
        self.units = base.units

    @property
    def name(self) -> str:
        """As in the base."""
        return self.base.name

    def prepare(self, table: pd.DataFrame) -> PreparedSample:
        """Not available: the sample comes from `for_forecast`."""
        raise NotImplementedError

    def filter(self, params: Params, sample: PreparedSample) -> Filtered:
        """The base's `filter_forecast`."""
        return self.base.filter_forecast(params, sample)

    def log_system_prior(self, params: Params, filtered: Filtered) -> Array:
        """The base's, which speaks of the system without the kept values."""
        if not self.base.system_prior_names:
            return super().log_system_prior(params, filtered)
        system = self.base.solve(params).system
        return self.base.log_system_prior(params, filtered._replace(system=system))


def for_forecast(
    model: Family, table: pd.DataFrame, outlook: Outlook
) -> tuple[Family, PreparedSample]:
    """The model and the sample whose `filter` gives the start of a forecast.

    They are the usual ones, with their compiled code, if the outlook changes nothing.

    Args:
        model: any.
        table: the data, from `model.table`.
        outlook: the setting of the forecast.
    """
    sample = model.prepare_forecast(table, outlook)
    if sample is None:
        return model, model.prepare(table)
    return forecaster(model, outlook.kept), sample


def forecaster(model: Family, kept: int) -> Family:
    """The model's `Forecaster` with so many kept values."""
    # The model holds it, because compiled code lives only as long as its owner.
    if kept not in model.forecasters:
        model.forecasters[kept] = Forecaster(
            require_linear(model, "A forecast with missing values"), kept
        )
    model.forecasters[kept].refresh()
    return model.forecasters[kept]

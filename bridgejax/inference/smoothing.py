"""Latent states over the sample, at given parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jax import Array

from bridgejax import plots
from bridgejax.backend.parallel import compiled
from bridgejax.backend.runtime import computing, take
from bridgejax.errors import ModelError, distinct_names, unknown
from bridgejax.families.linear import History, LinearModel, require_linear
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.inference.posterior import Posterior
from bridgejax.results import Result, datatree, table_dataset
from bridgejax.statespace import smoother
from bridgejax.statespace.responses import outputs

if TYPE_CHECKING:
    import xarray as xr

_NORMAL_QUANTILES = np.array([-1.6449, -0.9945, 0.0, 0.9945, 1.6449])


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Smoothed(Result):
    """Estimates given all the data, as tables of dates by names.

    Attributes:
        mean, sd: of the states.
        observables: their mean without measurement error, which fills the gaps in the data.
        shocks: their mean, in standard deviations.
    """

    mean: pd.DataFrame
    sd: pd.DataFrame
    observables: pd.DataFrame
    shocks: pd.DataFrame

    def _headline(self) -> str:
        return f"{self.mean.shape[1]} states, {self.mean.index[0]} to {self.mean.index[-1]}"

    def summary(self) -> pd.DataFrame:
        """The mean and sd by state and date."""
        tables = {
            name: pd.DataFrame({"mean": self.mean[name], "sd": self.sd[name]})
            for name in self.mean
        }
        return pd.concat(tables, names=["state"])

    def plot(self, states: Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Each state with its 68% and 90% bands; by default the first 12."""
        names = (
            list(self.mean.columns[:12])
            if states is None
            else distinct_names("states", states)
        )
        for name in names:
            if name not in self.mean:
                raise ModelError(unknown("state", name, self.mean.columns))
        grid = np.interp(
            np.linspace(0, 1, 101), [0.05, 0.16, 0.5, 0.84, 0.95], _NORMAL_QUANTILES
        )[:, None]
        draws = {
            name: self.mean[name].to_numpy() + grid * self.sd[name].to_numpy()
            for name in names
        }
        return plots.fans([plots.Fan("smoothed", self.mean.index, draws)], ax=ax)

    def to_datatree(self) -> "xr.DataTree":
        """One group for each table."""
        return datatree(
            **{
                f"smoothed_{name}": table_dataset(table)
                for name, table in vars(self).items()
            }
        )


@compiled
def _smooth(
    params: Params, model: LinearModel, history: History
) -> tuple[Array, Array]:
    system, start, diffuse = model.smoothing_problem(params, history)
    return smoother.smooth(
        system, start, diffuse, outputs(system), history.values, history.observed
    )


@computing()
def smooth(model: Family, params: Mapping[str, Any], data: Any) -> Smoothed:
    """The mean and sd of every state at every date, given all the data. A VAR's states are its observables."""
    known = Posterior.at(model, params, data)
    linear = require_linear(model, "smooth")
    mean, variance = map(
        np.asarray, _smooth(take(known.params, 0), linear, linear.history(known.data))
    )
    dates, first = known.data.index[-len(mean) :], len(model.observables)

    def table(values: np.ndarray, start: int, names: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame(values[:, start : start + len(names)], dates, list(names))

    states = (first, model.states) if model.states else (0, model.observables)
    rest = (
        table(mean, 0, model.observables),
        table(mean, first + len(model.states), model.shocks),
    )
    return Smoothed(table(mean, *states), table(np.sqrt(variance), *states), *rest)

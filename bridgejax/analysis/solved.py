"""What the solutions of every order share: the shocks that they take, their tables."""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bridgejax import plots
from bridgejax.analysis.selection import change_units, positions_of
from bridgejax.errors import ModelError, unknown
from bridgejax.families.protocol import Family
from bridgejax.plots import OptionalAxes
from bridgejax.results import Result, dataset, datatree

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

#: Values for periods 1 to T, by the name of the shock.
Shocks: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame

#: A plot shows at most so many variables, unless the user names them.
_MOST_VARIABLES = 12


class SolvedModel(Result):
    """A model at one value of its parameters."""

    model: Family

    @property
    @abc.abstractmethod
    def steady_state(self) -> pd.Series:
        """By variable."""

    @abc.abstractmethod
    def responses(
        self, horizon: int = 20, variables: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """A row for each period, and a column for each (shock, variable)."""

    @abc.abstractmethod
    def moments(
        self, lags: int = 5, variables: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """A row for each variable."""

    def plot(
        self,
        variables: Sequence[str] | None = None,
        shocks: Sequence[str] | None = None,
        *,
        horizon: int = 20,
        ax: OptionalAxes = None,
    ) -> "Figure":
        """Draw the responses: a panel for each variable, and a line for each shock.

        Args:
            variables: by default the first twelve.
            shocks: by default all.
            horizon: the last period.
            ax: one matplotlib axis for each variable.

        Returns:
            The figure.
        """
        responses = self.responses(horizon, variables)
        names = list(responses.columns.unique("variable"))
        shown = names[:_MOST_VARIABLES] if variables is None else names
        return plot_responses(self.model, responses, shown, shocks, ax)

    def to_datatree(self) -> "xr.DataTree":
        """The steady state and the moments, for xarray."""
        table = pd.concat([self.steady_state, self.moments()], axis=1)
        columns = {name: table[name].to_numpy() for name in table}
        return datatree(
            moments=dataset(columns, {"variable": table.index}, draws=False)
        )


def shock_table(shocks: Shocks, names: Sequence[str]) -> np.ndarray:
    """(periods, names) from a user's values by name. The shorter ones end in zeros."""
    if not isinstance(shocks, Mapping | pd.DataFrame) or not len(shocks):
        raise ModelError(
            'shocks must be a dict or a table, such as {"demand": [-1, 0, 0]}, with '
            "values for periods 1 to T."
        )
    columns = {}
    for name, given in shocks.items():
        if name not in names:
            raise ModelError(unknown("shock", name, names))
        try:
            values = np.atleast_1d(np.asarray(given, float))
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.ndim > 1 or not values.size or not np.isfinite(values).all():
            raise ModelError(
                f"The shock {name!r} needs a finite number for each period."
            )
        columns[names.index(name)] = values
    table = np.zeros((max(map(len, columns.values())), len(names)))
    for column, values in columns.items():
        table[: len(values), column] = values
    return table


def response_table(
    values: np.ndarray, names: pd.Index, shocks: Sequence[str]
) -> pd.DataFrame:
    """From (periods, variables, shocks) responses."""
    by_shock = values.mT.reshape(len(values), len(shocks) * len(names))
    columns = pd.MultiIndex.from_product([shocks, names], names=["shock", "variable"])
    return pd.DataFrame(by_shock, pd.RangeIndex(len(values), name="period"), columns)


def plot_responses(
    model: Family,
    responses: pd.DataFrame,
    variables: Sequence[str],
    shocks: Sequence[str] | None,
    ax: OptionalAxes = None,
) -> "Figure":
    """Draw a part of a `response_table`."""
    chosen = [model.shocks[i] for i in positions_of("shock", shocks, model.shocks)]
    by_variable = responses.swaplevel(axis=1)
    tables = {
        name: by_variable[name][chosen].rename(columns=model.long_names)
        for name in variables
    }
    titles = {name: model.long_names.get(name, name) for name in tables}
    if len(chosen) == 1:  # there is no legend to name it
        shock = model.long_names.get(chosen[0], chosen[0])
        titles = {name: f"{title}: {shock}" for name, title in titles.items()}
    units = change_units(model, list(tables), unknown="deviation from steady state")
    return plots.lines(
        tables, titles=titles, units=units, x_label="period", zero_line=True, ax=ax
    )


def moment_table(
    mean: np.ndarray, autocovariances: np.ndarray, names: pd.Index
) -> pd.DataFrame:
    """From (lags + 1, variables, variables) autocovariances."""
    variances, *later = np.diagonal(autocovariances, axis1=1, axis2=2)
    table = {"mean": mean, "sd": np.sqrt(variances)}
    for lag, covariance in enumerate(later, start=1):
        table[f"autocorrelation {lag}"] = covariance / positive(variances)
    return pd.DataFrame(table, names)


def correlation_table(covariance: np.ndarray, names: pd.Index) -> pd.DataFrame:
    """From a covariance matrix."""
    sds = np.sqrt(positive(np.diagonal(covariance)))
    return pd.DataFrame(covariance / np.outer(sds, sds), names, names)


def positive(variances: np.ndarray) -> np.ndarray:
    """NaN in place of zero: what never moves has no correlation."""
    return np.where(variances > 0, variances, np.nan)

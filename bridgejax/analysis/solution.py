"""`solve`: a model at one point, with no data."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bridgejax import plots
from bridgejax.analysis.selection import change_units, positions_of
from bridgejax.backend.runtime import computing
from bridgejax.errors import ModelError, real_number, unknown, whole_number
from bridgejax.families.dsge.continuation import core_of
from bridgejax.families.dsge.solutions.piecewise import Piecewise
from bridgejax.families.linear import LinearModel, require_linear
from bridgejax.families.protocol import Family
from bridgejax.inference.likelihood import as_model
from bridgejax.limits import check_array_size, within_limit
from bridgejax.plots import OptionalAxes
from bridgejax.results import Result, dataset, datatree
from bridgejax.statespace.moments import Stationary, stationary_part
from bridgejax.statespace.system import Block, System

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

#: Values for periods 1 to T, by the name of the shock.
Shocks: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame

#: A plot shows at most so many variables, unless the user names them.
_MOST_VARIABLES = 12


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
    """A linear or linearised model at one value of its parameters.

    Where a method takes `variables`, they may be states or observables. The default is
    a DSGE model's declared variables, and any other model's observables and states.
    Only `simulate` heeds a floor or any other occasionally binding constraint.

    Attributes:
        model: the model.
        params: all its parameters.
    """

    model: LinearModel
    params: dict[str, np.ndarray]
    _system: System
    _constrained: Piecewise | None = None

    def _headline(self) -> str:
        counts = (
            f"{len(self.model.variables)} variables, {len(self.model.shocks)} shocks"
        )
        return f"{self.model.name}, {counts}"

    def _select(self, variables: Sequence[str] | None) -> tuple[pd.Index, Block]:
        """The names and the laws of motion. A state hides an observable of its name."""
        model, system = self.model, self._system
        known = model.states + model.observables
        rows = positions_of("variable", variables, known, model.variables)
        named = system.named.rows(slice(len(model.states)))
        both = jax.tree.map(
            lambda *parts: np.concatenate(parts), named, system.observed
        )
        names = pd.Index([known[row] for row in rows], name="variable")
        return names, both.rows(np.array(rows, int))

    @functools.cached_property
    def _stationary_parts(self) -> dict[tuple[str, ...], Stationary]:
        """By the names of the variables. Each takes an eigendecomposition."""
        return {}

    def _stationary(
        self, variables: Sequence[str] | None
    ) -> tuple[pd.Index, Stationary]:
        names, block = self._select(variables)
        known = self._stationary_parts
        if tuple(names) not in known:
            known[tuple(names)] = stationary_part(self._system, block)
        return names, known[tuple(names)]

    @property
    def steady_state(self) -> pd.Series:
        """Where each variable rests without shocks; NaN for one that drifts."""
        names, stationary = self._stationary(None)
        return pd.Series(stationary.rest, names, name="steady state", copy=True)

    def responses(
        self, horizon: int = 20, variables: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Responses to one standard deviation of each shock.

        Correlated shocks are made independent in the model's order, by the lower
        Cholesky factor of their covariance.

        Args:
            horizon: the last period. Period 0 is the impact.
            variables: their names.

        Returns:
            A row for each period, and a column for each (shock, variable).
        """
        if whole_number("horizon", horizon, 0) > 0:
            within_limit("horizon", horizon, "horizon")
        names, block = self._select(variables)
        shocks = self.model.shocks
        check_array_size("horizon x variables x shocks", horizon * block.impact.size)
        motion = self._system.motion
        state = motion.impact
        values = [block.impact]
        for _ in range(horizon):
            values.append(block.lagged @ state)
            state = motion.lagged @ state
        by_shock = np.array(values).mT.reshape(horizon + 1, len(shocks) * len(names))
        columns = pd.MultiIndex.from_product(
            [shocks, names], names=["shock", "variable"]
        )
        return pd.DataFrame(
            by_shock, pd.RangeIndex(horizon + 1, name="period"), columns
        )

    @computing()
    def simulate(self, shocks: Shocks) -> pd.DataFrame:
        """The path from the steady state under given shocks, each of them a surprise.

        Args:
            shocks: a dict or a table with values for periods 1 to T, by name. They are
                in the shocks' own units, and zero where none is given.

        Returns:
            Levels, with a row for each period and a column for each variable. Under
            constraints there are columns for their shadow values and spells too.

        Raises:
            ModelError: if a name is unknown, a value is not finite, or the constraints
                leave some period without a solution.
        """
        model = self._constrained or core_of(self.model) or self.model
        values = model.simulate(self.params, shock_table(shocks, model.shocks))
        # A state comes later, and so hides an observable of its name.
        series = dict(zip(model.observables + model.states, values.T, strict=False))
        names = (*self.model.variables, *model.states[len(self.model.states) :])
        levels = {name: model.terms.to_user(name, series[name]) for name in names}
        periods = pd.RangeIndex(1, len(values) + 1, name="period")
        return pd.DataFrame(levels, periods).rename_axis(columns="variable")

    def moments(
        self,
        lags: int = 5,
        variables: Sequence[str] | None = None,
        *,
        hp_filter: float | None = None,
    ) -> pd.DataFrame:
        """Means, standard deviations and autocorrelations, without measurement error.

        Args:
            lags: the longest lag of the autocorrelations.
            variables: their names.
            hp_filter: a smoothing parameter such as 1600, for the moments of the
                Hodrick-Prescott cycle.

        Returns:
            A row for each variable, with the columns "mean", "sd", "autocorrelation 1"
            and so on. A variable with a unit root has NaN for what it lacks.
        """
        names, stationary = self._stationary(variables)
        lags = whole_number("lags", lags, 0)
        within_limit("lags", max(lags, 1), "horizon")
        covariances = stationary.autocovariances(lags, _smoothing(hp_filter))
        variances, *later = np.diagonal(covariances, axis1=1, axis2=2)
        table = {"mean": stationary.mean, "sd": np.sqrt(variances)}
        for lag, covariance in enumerate(later, start=1):
            table[f"autocorrelation {lag}"] = covariance / _positive(variances)
        return pd.DataFrame(table, names)

    def correlations(
        self, variables: Sequence[str] | None = None, *, hp_filter: float | None = None
    ) -> pd.DataFrame:
        """The matrix of correlations. The arguments are those of `moments`."""
        names, stationary = self._stationary(variables)
        (covariance,) = stationary.autocovariances(0, _smoothing(hp_filter))
        sds = np.sqrt(_positive(np.diagonal(covariance)))
        return pd.DataFrame(covariance / np.outer(sds, sds), names, names)

    def variance_decomposition(
        self, variables: Sequence[str] | None = None, *, hp_filter: float | None = None
    ) -> pd.DataFrame:
        """Each shock's share of each variance. The arguments are those of `moments`."""
        names, stationary = self._stationary(variables)
        parts = stationary.variances_by_shock(_smoothing(hp_filter))
        shares = parts / _positive(parts.sum(axis=1, keepdims=True))
        return pd.DataFrame(shares, names, pd.Index(self.model.shocks, name="shock"))

    def summary(self) -> pd.DataFrame:
        """The steady state, standard deviation and first autocorrelation."""
        return pd.concat([self.steady_state, self.moments(1).iloc[:, 1:]], axis=1)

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
        model = self.model
        if variables is None:
            variables = model.variables[:_MOST_VARIABLES]
        chosen = [model.shocks[i] for i in positions_of("shock", shocks, model.shocks)]
        responses = self.responses(horizon, variables).swaplevel(axis=1)
        tables = {
            name: responses[name][chosen].rename(columns=model.long_names)
            for name in self._select(variables)[0]
        }
        titles = {name: model.long_names.get(name, name) for name in tables}
        if len(chosen) == 1:  # there is no legend to name it
            shock = model.long_names.get(chosen[0], chosen[0])
            titles = {name: f"{title}: {shock}" for name, title in titles.items()}
        units = change_units(model, list(tables), unknown="deviation from steady state")
        return plots.lines(
            tables, titles=titles, units=units, x_label="period", zero_line=True, ax=ax
        )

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


def _smoothing(hp_filter: float | None) -> float | None:
    if hp_filter is None:
        return None
    return real_number("hp_filter", hp_filter, positive=True)


def _positive(variances: np.ndarray) -> np.ndarray:
    """NaN in place of zero: what never moves has no correlation."""
    return np.where(variances > 0, variances, np.nan)


@computing()
def solve(model: Family, params: Mapping[str, ArrayLike] | None = None) -> Solution:
    """Solve a linear or DSGE model at one point. It needs no data and no observables.

    Args:
        model: a `Model`, or one from `bridgejax.models` or `read_mod`.
        params: a value for each parameter. Fixed ones may be left out.

    Returns:
        The solution, with its steady state, responses and moments.

    Raises:
        ModelError: if `params` does not fit the model, or there is no steady state or
            no unique stable solution. The message names the equations at fault, or
            counts the unstable roots against the forward-looking variables.

    Examples:
        >>> import bridgejax as bj
        >>> model = bj.models.var(["ffr"], 1)
        >>> params = {"intercept": [0.5], "ar": [[[0.9]]], "cov": [[1.0]]}
        >>> solution = bj.solve(model, params)
        >>> solution.steady_state.round(2).to_dict()
        {'ffr': 5.0}
        >>> solution.responses(2)["ffr", "ffr"].round(2).tolist()
        [1.0, 0.9, 0.81]
    """
    family = as_model(model)
    constrained = family if isinstance(family, Piecewise) else None
    linear = require_linear(constrained.ahead if constrained else family, "solve")
    point = linear.prior.complete({} if params is None else params)
    return Solution(linear, point, linear.system_at(point), constrained)

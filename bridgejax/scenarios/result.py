"""The result of `forecast`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bridgejax import plots
from bridgejax.data import archive
from bridgejax.errors import ScenarioError, distinct_names, unknown
from bridgejax.families.protocol import Family
from bridgejax.inference.posterior import (
    Posterior,
    posterior_content,
    restore_posterior,
)
from bridgejax.results import (
    QUANTILES,
    Result,
    dataset,
    datatree,
    describe_draws,
    scalar_draws,
    table_dataset,
)
from bridgejax.scenarios.charts import condition_marks, recent_history
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.language import Quantity, Scenario
from bridgejax.scenarios.language.saving import restore_scenario, scenario_content

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast(Result):
    """Equally weighted future paths.

    Attributes:
        posterior: the posterior from which the forecast started.
        scenario: what the paths meet.
        paths, states, shocks: (draws, horizon, names), in the model's order.
        params: the parameters behind each path.
        log_probability, log_probability_error: the log probability or density of the
            scenario given the data, and its standard error. It is NaN under
            `distributed`, which is not an event.
        diagnostics: `method`, `distinct_paths`, `parameters_updated` and more; see
            docs/scenarios.md.

    Example:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> hold = bj.path("ffr", 1, 2).equals(1.0)
        >>> paths = bj.forecast(
        ...     key(1), posterior, hold, horizon=4, draws=256, update_parameters=False
        ... )
        >>> paths["inflation"].shape
        (256, 4)
        >>> paths.summary().loc["ffr", "mean"].head(2).round(6).tolist()
        [1.0, 1.0]
    """

    posterior: Posterior
    scenario: Scenario
    paths: np.ndarray
    states: np.ndarray
    shocks: np.ndarray
    params: dict[str, np.ndarray]
    log_probability: float
    log_probability_error: float
    diagnostics: dict[str, Any]

    @property
    def _future(self) -> Future:
        horizon = self.paths.shape[1]
        return Future(self.posterior.model, self.posterior.data.index, horizon)

    @property
    def dates(self) -> pd.Index:
        """The dates of the paths."""
        return self._future.dates

    @property
    def method(self) -> str:
        """The sampler that drew the paths."""
        return str(self.diagnostics["method"])

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, what: str | Quantity) -> np.ndarray:
        """The draws of a variable or of a linear quantity.

        Args:
            what: the name of an observable or a named state, or a quantity.

        Returns:
            (draws, horizon) for a name, and (draws, entries) for a quantity.

        Raises:
            ScenarioError: for an unknown name, or a date outside the forecast.
        """
        if isinstance(what, str):
            return self._output_draws(self._future.variable_column(what))
        return self._future.values(what, self._output_draws)

    def _output_draws(self, column: int) -> np.ndarray:
        """(draws, horizon) of one among the observables, the states and the shocks."""
        for part in (self.paths, self.states):
            if column < part.shape[2]:
                return part[:, :, column]
            column -= part.shape[2]
        return self.shocks[:, :, column]

    def _headline(self) -> str:
        text = (
            f"{self.scenario.label}; {len(self):,} paths, "
            f"{self.dates[0]} to {self.dates[-1]}, {self.method}"
        )
        if not self.scenario.conditions or math.isnan(self.log_probability):
            return text
        return (
            f"{text}, log probability {self.log_probability:.2f} "
            f"(se {self.log_probability_error:.2f})"
        )

    def _draws_by_name(
        self, variables: Sequence[str] | None, cumulative: Sequence[str]
    ) -> dict[str, np.ndarray]:
        """(draws, horizon) for each variable; running sums for the `cumulative`."""
        if variables is None:
            names = self.posterior.model.observables
        else:
            names = distinct_names("variables", variables, ScenarioError)
        cumulative = distinct_names("cumulative", cumulative, ScenarioError)
        for name in cumulative:
            if name not in names:
                raise ScenarioError(unknown("variable in cumulative", name, names))
        draws = {name: self[name] for name in names}
        for name in cumulative:
            draws[name] = draws[name].cumsum(axis=1)
        return draws

    def summary(
        self,
        variables: Sequence[str] | None = None,
        *,
        cumulative: Sequence[str] = (),
        quantiles: Sequence[float] = QUANTILES,
    ) -> pd.DataFrame:
        """The mean, sd and quantiles by variable and date.

        Args:
            variables: observables or named states; by default all observables.
            cumulative: growth rates among them to sum into levels.
            quantiles: probabilities, each of which gives a column.

        Returns:
            A table with a row for each variable and date.

        Raises:
            ScenarioError: for an unknown or repeated name.
            ModelError: for a quantile outside [0, 1].
        """
        tables = {
            name: describe_draws(draws, self.dates, quantiles)
            for name, draws in self._draws_by_name(variables, cumulative).items()
        }
        return pd.concat(tables, names=["variable"])

    def parameter_shift(self) -> pd.DataFrame:
        """What the parameters learnt from the scenario.

        Returns:
            For each parameter, its mean and sd before and under the scenario, and the
            `shift` of its mean in posterior sds.
        """
        before = self.posterior.to_frame()
        after = scalar_draws(self.posterior.model.for_display(self.params))
        columns = {
            "mean": before.mean(),
            "sd": before.std(),
            "scenario mean": after.mean(),
            "scenario sd": after.std(),
        }
        shift = (after.mean() - before.mean()) / before.std()
        return pd.DataFrame(columns).assign(shift=shift).rename_axis("parameter")

    def regime_probabilities(self) -> pd.DataFrame:
        """For a switching model, the probability of each regime at each date.

        Returns:
            A table of dates by regimes.

        Raises:
            ScenarioError: if the model has no regimes.
        """
        count = self._future.regime_count
        if not count:
            raise ScenarioError(f"{self.posterior.model.name} has no regimes.")
        in_regime = self["regime"][:, :, None] == np.arange(count)
        regimes = pd.RangeIndex(count, name="regime")
        return pd.DataFrame(in_regime.mean(axis=0), self.dates, regimes)

    def plot(
        self,
        variables: Sequence[str] | None = None,
        *,
        compare: "Forecast | Sequence[Forecast] | Mapping[str, Forecast]" = (),
        cumulative: Sequence[str] = (),
        history: int = 24,
        label: str | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """History, the median with 68% and 90% bands, and the conditions.

        Args:
            variables: observables or named states; by default all observables.
            compare: other forecasts, of any model, to draw as lines; a dict gives
                their labels.
            cumulative: growth rates to show as levels relative to the last date of
                data.
            history: how many past periods to show.
            label: this forecast's label in the legend.
            ax: one matplotlib axis for each variable.

        Returns:
            The figure.

        Raises:
            ScenarioError: for an unknown or repeated name.
        """
        draws = self._draws_by_name(variables, cumulative)
        cumulative = distinct_names("cumulative", cumulative)
        if isinstance(compare, Forecast):
            compare = [compare]
        others = list(compare.values() if isinstance(compare, Mapping) else compare)
        own_label, *other_labels = _legend_labels([self, *others])
        if isinstance(compare, Mapping):
            other_labels = list(compare)

        fans = [plots.Fan(label or own_label, self.dates, draws)]
        for other_label, other in zip(other_labels, others, strict=True):
            shared = [name for name in draws if name in other._future.variables]
            summed = [name for name in cumulative if name in shared]
            other_draws = other._draws_by_name(shared, summed)
            fans.append(plots.Fan(other_label, other.dates, other_draws))
        past = recent_history(self.posterior.data, history, cumulative)
        marks = condition_marks(self.scenario, self._future, cumulative)
        titles = dict(self.posterior.model.long_names)
        titles |= {name: f"{titles.get(name, name)}, cumulative" for name in cumulative}
        return plots.fans(fans, past, marks, titles=titles, ax=ax)

    def _dataset(self, draws: np.ndarray, names: Sequence[str]) -> "xr.Dataset":
        series = {name: draws[:, :, column] for column, name in enumerate(names)}
        return dataset(series, {"date": self.dates})

    def to_datatree(self) -> "xr.DataTree":
        """The forecast as a tree that ArviZ reads.

        Returns:
            The groups `posterior`, `observed_data`, `predictions` and `shocks`, and
            `states` if the model names any.
        """
        model = self.posterior.model
        groups = {
            "posterior": dataset(self.params),
            "observed_data": table_dataset(self.posterior.data),
            "predictions": self._dataset(self.paths, model.observables),
            "shocks": self._dataset(self.shocks, model.shocks),
        }
        if model.states:
            groups["states"] = self._dataset(self.states, model.states)
        attributes = {
            "scenario": self.scenario.label,
            "log_probability": self.log_probability,
        }
        return datatree(attributes, **groups)

    def save(self, path: archive.PathLike) -> None:
        """Write one file, with the posterior, atomically. `bridgejax.load` reads it.

        Args:
            path: where to write.

        Raises:
            DataError: if the file cannot be written.
        """
        parts = {
            "posterior": posterior_content(self.posterior),
            "scenario": scenario_content(self.scenario),
        }
        archive.write(path, "forecast", vars(self) | parts)


def _legend_labels(forecasts: Sequence[Forecast]) -> list[str]:
    """The scenarios' labels if they all differ, and else the models' names."""
    labels = [forecast.scenario.label for forecast in forecasts]
    if len(set(labels)) == len(labels):
        return labels
    return [
        f"{number}. {forecast.posterior.model.name}"
        for number, forecast in enumerate(forecasts, start=1)
    ]


def restore_forecast(content: Mapping[str, Any], model: Family | None) -> Forecast:
    """Undo `Forecast.save`.

    Args:
        content: as read from the file.
        model: the user's model, if it holds code that could not be saved.

    Returns:
        The forecast.
    """
    fields = dict(content)
    fields["posterior"] = restore_posterior(content["posterior"], model)
    fields["scenario"] = restore_scenario(content["scenario"])
    return Forecast(**fields)

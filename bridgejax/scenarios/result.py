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
from bridgejax.scenarios.compiler.rows import Future, rows_of
from bridgejax.scenarios.language import (
    Quantity,
    Scenario,
    restore_scenario,
    scenario_content,
)

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast(Result):
    """Equally weighted future paths.

    Attributes:
        paths, states, shocks: (draws, horizon, names), in the model's order.
        params: the parameters behind each path.
        log_probability, log_probability_error: the log probability or density of the scenario given the data,
            and its standard error. It is NaN under `distributed`, which is not an event.
        diagnostics: `method`, `distinct_paths`, `parameters_updated` and more; see docs/scenarios.md.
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
        return Future(
            self.posterior.model, self.posterior.data.index, self.paths.shape[1]
        )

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
        """The draws of an observable or state, (draws, horizon), or of a linear quantity, (draws, entries)."""
        parts, count = (self.paths, self.states, self.shocks), self.paths.shape[2]
        if isinstance(what, str):
            column = self._future.column("path", what)
            return (
                self.paths[:, :, column]
                if column < count
                else self.states[:, :, column - count]
            )
        weights, constant = self._future.linear(what)
        pieces = np.split(weights, [count, len(self._future.variables)], axis=2)
        return constant + sum(
            np.einsum("dtv,ktv->dk", part, piece)
            for part, piece in zip(parts, pieces, strict=True)
        )

    def _headline(self) -> str:
        text = f"{self.scenario.label}; {len(self):,} paths, {self.dates[0]} to {self.dates[-1]}, {self.method}"
        if self.scenario.conditions and not math.isnan(self.log_probability):
            text += f", log probability {self.log_probability:.2f} (se {self.log_probability_error:.2f})"
        return text

    def _views(
        self, variables: Sequence[str] | None, cumulative: Sequence[str]
    ) -> dict[str, np.ndarray]:
        names = (
            self.posterior.model.observables
            if variables is None
            else distinct_names("variables", variables, ScenarioError)
        )
        cumulative = distinct_names("cumulative", cumulative, ScenarioError)
        for name in cumulative:
            if name not in names:
                raise ScenarioError(unknown("variable in cumulative", name, names))
        return {
            name: self[name].cumsum(axis=1) if name in cumulative else self[name]
            for name in names
        }

    def summary(
        self,
        variables: Sequence[str] | None = None,
        *,
        cumulative: Sequence[str] = (),
        quantiles: Sequence[float] = QUANTILES,
    ) -> pd.DataFrame:
        """The mean, sd and quantiles by variable and date. Growth rates in `cumulative` are summed into levels."""
        tables = {
            name: describe_draws(draws, self.dates, quantiles)
            for name, draws in self._views(variables, cumulative).items()
        }
        return pd.concat(tables, names=["variable"])

    def parameter_shift(self) -> pd.DataFrame:
        """Each parameter's mean and sd before and under the scenario, and the shift in posterior sds."""
        before, after = (
            self.posterior.to_frame(),
            scalar_draws(self.posterior.model.for_display(self.params)),
        )
        table = pd.DataFrame(
            {
                "mean": before.mean(),
                "sd": before.std(),
                "scenario mean": after.mean(),
                "scenario sd": after.std(),
            }
        )
        return table.assign(
            shift=(after.mean() - before.mean()) / before.std()
        ).rename_axis("parameter")

    def regime_probabilities(self) -> pd.DataFrame:
        """For a switching model, the probability of each regime at each date."""
        count = getattr(self.posterior.model.dynamics, "count", 0)
        if not count:
            raise ScenarioError(f"{self.posterior.model.name} has no regimes.")
        shares = (self["regime"][:, :, None] == np.arange(count)).mean(axis=0)
        return pd.DataFrame(shares, self.dates, pd.RangeIndex(count, name="regime"))

    def _marks(self, cumulative: Sequence[str]) -> list[plots.Mark]:
        """The conditions that concern one variable: a date's value, or a sum or mean shown as its mean."""
        future, marks = self._future, []
        for source, condition in enumerate(self.scenario.conditions):
            for row in (
                rows_of(condition, source, future)
                if isinstance(condition.subject, Quantity)
                else ()
            ):
                dates, columns = np.nonzero(row.weights)
                weights = row.weights[dates, columns]
                if (
                    len(set(columns)) == 1
                    and columns[0] < len(future.variables)
                    and np.ptp(weights) == 0
                ):
                    name, (lower, upper) = (
                        future.variables[columns[0]],
                        sorted((row.lower / weights.sum(), row.upper / weights.sum())),
                    )
                    if (
                        name not in cumulative
                        and len(dates) == dates[-1] - dates[0] + 1
                    ):
                        marks.append(
                            plots.Mark(
                                name,
                                self.dates[dates[0]],
                                self.dates[dates[-1]],
                                lower,
                                upper,
                            )
                        )
        return marks

    def plot(
        self,
        variables: Sequence[str] | None = None,
        *,
        compare: "Forecast | Sequence[Forecast] | Mapping[str, Forecast]" = (),
        cumulative: Sequence[str] = (),
        history: int = 24,
        label: str | None = None,
        ax: Any = None,
    ) -> Any:
        """History, the median with 68% and 90% bands, and the conditions.

        Args:
            variables: observables or named states; by default all observables.
            compare: other forecasts, of any model, to draw as lines; a dict gives their labels.
            cumulative: growth rates to show as levels relative to the last date of data.
            history: how many past periods to show.
            label: this forecast's label in the legend.
            ax: one matplotlib axis for each variable.
        """
        views, cumulative = (
            self._views(variables, cumulative),
            distinct_names("cumulative", cumulative),
        )
        others = (
            [compare]
            if isinstance(compare, Forecast)
            else list(compare.values() if isinstance(compare, Mapping) else compare)
        )
        labels = [forecast.scenario.label for forecast in (self, *others)]
        if len(set(labels)) < len(labels):
            labels = [
                f"{i + 1}. {forecast.posterior.model.name}"
                for i, forecast in enumerate((self, *others))
            ]
        labels = [
            label or labels[0],
            *(compare if isinstance(compare, Mapping) else labels[1:]),
        ]
        fans = [plots.Fan(labels[0], self.dates, views)]
        for text, other in zip(labels[1:], others, strict=True):
            shared = [name for name in views if name in other._future.variables]
            fans.append(
                plots.Fan(
                    text,
                    other.dates,
                    other._views(
                        shared, [name for name in cumulative if name in shared]
                    ),
                )
            )
        past = self.posterior.data.iloc[
            max(len(self.posterior.data) - history, 0) :
        ].copy()
        for name in (name for name in cumulative if name in past):
            past[name] = past[name] - past[name][::-1].cumsum(skipna=False)[::-1]
        titles = {name: f"{name}, cumulative" for name in cumulative}
        return plots.fans(fans, past, self._marks(cumulative), titles=titles, ax=ax)

    def to_datatree(self) -> "xr.DataTree":
        """The groups `posterior`, `predictions`, `shocks`, `states` and `observed_data`."""
        model = self.posterior.model

        def group(array: np.ndarray, names: Sequence[str]) -> "xr.Dataset":
            return dataset(
                {name: array[:, :, i] for i, name in enumerate(names)},
                {"date": self.dates},
            )

        groups = {
            "predictions": group(self.paths, model.observables),
            "shocks": group(self.shocks, model.shocks),
        }
        groups |= {"states": group(self.states, model.states)} if model.states else {}
        attributes = {
            "scenario": self.scenario.label,
            "log_probability": self.log_probability,
        }
        return datatree(
            attributes,
            posterior=dataset(self.params),
            observed_data=table_dataset(self.posterior.data),
            **groups,
        )

    def save(self, path: archive.PathLike) -> None:
        """Write one file, with the posterior, atomically. `bridgejax.load` reads it."""
        parts = {
            "posterior": posterior_content(self.posterior),
            "scenario": scenario_content(self.scenario),
        }
        archive.write(path, "forecast", vars(self) | parts)


def restore_forecast(content: Mapping[str, Any], model: Family | None) -> Forecast:
    """Undo `Forecast.save`."""
    parts = {
        "posterior": restore_posterior(content["posterior"], model),
        "scenario": restore_scenario(content["scenario"]),
    }
    return Forecast(**{**content, **parts})

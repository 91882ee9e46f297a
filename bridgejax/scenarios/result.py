"""The result of `forecast`."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bridgejax import plots
from bridgejax.data import archive
from bridgejax.errors import ScenarioError, distinct_names, whole_number
from bridgejax.families.outlook import Cell
from bridgejax.families.protocol import Family
from bridgejax.inference.posterior import Posterior, posterior_content
from bridgejax.inference.restoring import restore_posterior
from bridgejax.results import (
    dataset,
    datatree,
    scalar_draws,
    table_dataset,
)
from bridgejax.scenarios.chances import meets
from bridgejax.scenarios.charts import condition_marks, later_values, recent_history
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.language import Condition, Quantity, Scenario
from bridgejax.scenarios.language.saving import restore_scenario, scenario_content
from bridgejax.scenarios.origin import future_for_results
from bridgejax.scenarios.presentation import Dated, Paths, Subject, Subjects

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bridgejax.scenarios.comparison import Comparison


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast(Paths):
    """Equally weighted future paths.

    Attributes:
        posterior: the posterior from which the forecast started.
        scenario: what the paths meet.
        paths, states, shocks: (draws, horizon, names), in the model's order and in the
            user's units.
        params: the parameters behind each path.
        log_probability, log_probability_error: the log probability or density of the
            scenario given the data, and its standard error. It is NaN under
            `distributed`, which is not an event.
        diagnostics: `method`, `distinct_paths`, `parameters_updated` and more; see
            docs/scenarios.md.
        missing: the missing values of the data that were drawn with the paths: their
            `rows` and `columns`, and (draws, cells) `values`. None if there are none.

    Examples:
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
    missing: dict[str, np.ndarray] | None = None

    @property
    def _cells(self) -> list[Cell]:
        if self.missing is None:
            return []
        places = (self.missing[part].tolist() for part in ("rows", "columns"))
        return list(map(Cell, *places))

    @functools.cached_property
    def _future(self) -> Future:
        horizon = self.paths.shape[1]
        return future_for_results(self.posterior, horizon, self.scenario, self._cells)

    @property
    def method(self) -> str:
        """The sampler that drew the paths."""
        return str(self.diagnostics["method"])

    def __len__(self) -> int:
        return len(self.paths)

    def _dated(self, what: Subject) -> Dated:
        future = self._future
        if isinstance(what, str):
            name = future.spelled(what)
            if name in future.variables:
                draws = self._as_stored(future.variables.index(name))
                return Dated(draws, np.arange(1, future.horizon + 1))
            what = Quantity(name, ["path", name, 1, future.horizon])
        entries = future.on_paths(what, self._output_draws)
        assert entries.steps is not None
        return Dated(entries.draws(), entries.steps, entries.yearly)

    def _is_level(self, what: Subject) -> bool:
        if isinstance(what, str):
            return self._future.spelled(what) in self._future.model.terms.logged
        link = self._future.on_paths(what, self._output_draws).link
        return link is not None and not link.shift.any()

    def _as_stored(self, column: int) -> np.ndarray:
        """(draws, horizon) of one among the observables and the model's states."""
        observables = self.paths.shape[2]
        if column < observables:
            return self.paths[:, :, column]
        return self.states[:, :, column - observables]

    def _output_draws(self, column: int) -> np.ndarray:
        """(draws, dates) of one of the future's outputs, in the model's units."""
        future = self._future
        terms = future.model.terms
        if column < future.first_cell:
            stored = self._as_stored(column).astype(float, copy=False)
            return terms.to_model(future.variables[column], stored)
        if column >= len(future.variables):
            return self.shocks[:, :, column - len(future.variables)]
        assert self.missing is not None
        place = column - future.first_cell
        name = future.variables[self._cells[place].column]
        return terms.to_model(name, self.missing["values"][:, place, None])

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

    def probability(
        self, *conditions: Condition | Scenario, consecutive: int | None = None
    ) -> float:
        """The share of the paths that meet all of some conditions.

        A value on a bound meets it. Only at a model's floor is `above` strict, so that
        it gives the chance of lift-off, and `below` that of being at the floor.

        Args:
            *conditions: made by `above`, `below`, `between` or `equals`, or a
                `Scenario` of such.
            consecutive: on how many dates in a row each must hold, somewhere within
                its dates. By default it must hold on all of them. Two falls of GDP in a
                row are `path("gdp", "2026").growth("period").below(0), consecutive=2`.

        Returns:
            A number between 0 and 1.

        Raises:
            ScenarioError: if there is no condition, or one is of another kind.
        """
        if consecutive is not None:
            whole_number("consecutive", consecutive, error=ScenarioError)
        flat = [
            condition
            for each in conditions
            for condition in (each.conditions if isinstance(each, Scenario) else [each])
        ]
        if not flat:
            raise ScenarioError(
                "probability needs a condition, such as path(...).below(0)."
            )
        met = [meets(self, condition, consecutive) for condition in flat]
        return float(np.all(met, axis=0).mean())

    def against(self, baseline: "Forecast", *, percent: bool = False) -> "Comparison":
        """This forecast less a baseline, with `summary`, `table` and `plot`.

        Each pair of paths shares its parameters and its random numbers, whatever keys
        the two were drawn with, so that the bands are those of the effect. That needs
        one posterior, and no event, shock law, regime or nonlinear model. Otherwise the
        paths are paired as they are, and the result says so.

        Args:
            baseline: a forecast over the same dates.
            percent: whether to compare the levels of logged series in percent.

        Returns:
            The differences.

        Raises:
            ScenarioError: if `baseline` is no forecast, or has other dates.
        """
        from bridgejax.scenarios.comparison import Comparison  # it needs this module

        return Comparison.of(self, baseline, percent)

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
        variables: Subjects | None = None,
        *,
        compare: "Forecast | Sequence[Forecast] | Mapping[str, Forecast]" = (),
        cumulative: Sequence[str] = (),
        history: int = 24,
        label: str | None = None,
        outcomes: pd.DataFrame | None = None,
        units: Mapping[str, str] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """History, the median with 68% and 90% bands, and the conditions.

        Args:
            variables: names or quantities, or a dict of them by title; by default all
                observables.
            compare: other forecasts, of any model, to draw as lines; a dict gives
                their labels.
            cumulative: growth rates to show as levels relative to the last date of
                data.
            history: how many past periods to show.
            label: this forecast's label in the legend.
            outcomes: later data, to draw as what happened.
            units: for some variables, the label of the axis. By default it is the
                model's unit.
            ax: one matplotlib axis for each variable.

        Returns:
            The figure.

        Raises:
            ScenarioError: for an unknown or repeated name.
            DataError: if `outcomes` has none of the forecast's dates and series.
        """
        subjects = self._labelled(variables)
        selected = self._selected(subjects, cumulative)
        cumulative = distinct_names("cumulative", cumulative)
        if isinstance(compare, Forecast):
            compare = [compare]
        others = list(compare.values() if isinstance(compare, Mapping) else compare)
        own_label, *other_labels = _legend_labels([self, *others])
        if isinstance(compare, Mapping):
            other_labels = list(compare)

        fans = [self._fan(label or own_label, selected)]
        for other_label, other in zip(other_labels, others, strict=True):
            shared = {n: each for n, each in subjects.items() if other._has(each)}
            summed = [name for name in cumulative if name in shared]
            drawn = other._selected(shared, summed) if shared else {}
            fans.append(other._fan(other_label, drawn))
        past = recent_history(self._future, subjects, history, cumulative)
        marks = condition_marks(self.scenario, self._future, subjects, cumulative)
        return plots.fans(
            fans,
            past,
            marks,
            titles=self._titles(cumulative),
            units=self._units(subjects, cumulative, units),
            outcomes=later_values(self._future, subjects, outcomes, cumulative),
            ax=ax,
        )

    def _has(self, what: Subject) -> bool:
        """Whether this forecast has the variables and the dates of a subject."""
        try:
            self._dated(what)
        except ScenarioError:
            return False
        return True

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
        fields = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(self)
        }
        if self.missing is None:
            del fields["missing"]
        archive.write(path, "forecast", fields | parts)


def in_user_terms(outputs: np.ndarray, future: Future) -> dict[str, Any]:
    """The fields of a `Forecast` that hold (draws, horizon, outputs) paths."""
    model = future.model
    terms = model.terms
    ends = [len(model.observables), future.first_cell, len(future.variables)]
    paths, states, kept, shocks = np.split(outputs, ends, axis=2)
    fields: dict[str, Any] = {
        "paths": terms.columns_to_user(model.observables, paths),
        "states": terms.columns_to_user(model.states[: states.shape[2]], states),
        "shocks": shocks,
        "missing": None,
    }
    if future.outlook is not None and future.outlook.cells:
        rows, columns = np.array(future.outlook.cells).T
        names = [model.observables[column] for column in columns]
        values = terms.columns_to_user(names, kept[:, 0, : len(names)])
        floors = [terms.floors.get(name, -np.inf) for name in names]
        values = np.maximum(values, floors)
        fields["missing"] = {"rows": rows, "columns": columns, "values": values}
    for name, floor in terms.floors.items():
        if name in terms.logged:  # the log and the exponential may round it
            column = fields["paths"][:, :, model.observables.index(name)]
            column[np.isclose(column, floor, rtol=1e-12, atol=0)] = floor
    return fields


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

"""`Forecast.against`: a scenario less a baseline, path by path."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bridgejax import plots
from bridgejax.errors import ScenarioError, distinct_names
from bridgejax.families.terms import PERCENT
from bridgejax.results import dataset, datatree
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.drawn import DrawnPaths
from bridgejax.scenarios.pairing import paired
from bridgejax.scenarios.presentation import Dated, Paths, Subject, Subjects

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Paths):
    """The effect of a scenario: `comparison[what]`, `summary`, `table` and `plot`.

    Attributes:
        scenario, baseline: the two sides of each pair of paths.
        common_random_numbers: whether a pair shares its parameters and its noise. If
            not, the bands are those of two independent futures, and much wider.
        percent: whether the levels of logged series are compared in percent.
    """

    scenario: DrawnPaths
    baseline: DrawnPaths
    common_random_numbers: bool
    percent: bool

    @classmethod
    def of(cls, scenario: DrawnPaths, baseline: object, percent: bool) -> "Comparison":
        """Pair the paths of two forecasts over the same dates."""
        if not isinstance(baseline, DrawnPaths):
            raise ScenarioError(
                f"against takes another forecast, not {type(baseline).__name__}."
            )
        if not scenario.dates.equals(baseline.dates):
            one, other = (
                f"{f.dates[0]} to {f.dates[-1]}" for f in (scenario, baseline)
            )
            raise ScenarioError(
                f"The scenario runs from {one}, and the baseline from {other}. Give "
                "them the same data and horizon."
            )
        return cls(*paired(scenario, baseline), percent=bool(percent))

    @property
    def _future(self) -> Future:
        return self.scenario._future

    def __len__(self) -> int:
        return len(self.scenario)

    def _is_level(self, what: Subject) -> bool:
        return self.scenario._is_level(what)

    def in_percent(self, what: Subject) -> bool:
        """Whether the difference in a variable or a quantity is in percent."""
        return self.percent and self.scenario._is_level(what)

    def _dated(self, what: Subject) -> Dated:
        own = self.scenario._dated(what)
        other = self.baseline[what]
        difference = own.draws - other
        if self.in_percent(what):
            difference = PERCENT * difference / other
        return own._replace(draws=difference)

    def _unit(self, subject: Subject) -> str:
        return self._unit_beside(subject, super()._unit(subject) or "")

    def _unit_beside(self, subject: Subject, own_unit: str) -> str:
        """That of the difference in a subject that has this unit."""
        if self.in_percent(subject):
            return "% from baseline"
        in_percent = "percent" in own_unit or "%" in own_unit
        return "points from baseline" if in_percent else "less baseline"

    @property
    def _label(self) -> str:
        label = f"{self.scenario.scenario.label} less {self.baseline.scenario.label}"
        return label if self.common_random_numbers else f"{label} (independent paths)"

    def _headline(self) -> str:
        return (
            f"{self._label}; {len(self):,} pairs, {self.dates[0]} to {self.dates[-1]}"
        )

    def plot(
        self,
        variables: Subjects | None = None,
        *,
        cumulative: Sequence[str] = (),
        label: str | None = None,
        ax: plots.OptionalAxes = None,
    ) -> "Figure":
        """The median difference, with 68% and 90% bands.

        Args:
            variables: names or quantities, or a dict of them by label; by default all
                observables.
            cumulative: growth rates among them to sum into levels.
            label: that in the legend.
            ax: one matplotlib axis for each variable.

        Returns:
            The figure.

        Raises:
            ScenarioError: for an unknown or repeated name.
        """
        subjects = self._labelled(variables)
        fan = self._fan(label or self._label, self._selected(subjects, cumulative))
        units = self._units(subjects)
        titles = self._titles(distinct_names("cumulative", cumulative))
        return plots.fans([fan], titles=titles, units=units, zero_line=True, ax=ax)

    def to_datatree(self) -> "xr.DataTree":
        """The differences for ArviZ.

        Returns:
            A tree whose group `predictions` holds those of the observables.
        """
        names = self._future.model.observables
        differences = {name: np.asarray(self[name]) for name in names}
        return datatree(predictions=dataset(differences, {"date": self.dates}))

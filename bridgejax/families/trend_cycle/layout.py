"""The states and shocks of a trend-cycle model, and their order."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bridgejax.trends import Trend

#: For each kind of trend, the suffixes of the states that it carries from one date to
#: the next. Each has a shock of the same name, and only the last can revert to a mean.
CARRIED_PARTS: dict[str, tuple[str, ...]] = {
    "random_walk": ("trend",),
    "autoregressive": ("trend",),
    "local_linear": ("trend", "growth"),
    "total": (),
    "parity": (),
}


class LaggedCycle(NamedTuple):
    """An entry of the carried state.

    Attributes:
        series: whose cycle it is.
        lag: 0 for the cycle at the state's own date.
    """

    series: str
    lag: int


@dataclasses.dataclass(frozen=True)
class Layout:
    """The parts of a model.

    Attributes:
        series: the observables that have a cycle.
        trends: by name, each after those that it uses.
        lags: of the cycles' VAR.
        noise: "white" or "ma1" for some series.
        foreign: the series whose cycles depend on no domestic one.
    """

    series: tuple[str, ...]
    trends: Mapping[str, Trend]
    lags: int
    noise: Mapping[str, str]
    foreign: tuple[str, ...]

    @property
    def is_foreign(self) -> np.ndarray:
        """(series,) whether each series is foreign."""
        return np.isin(self.series, self.foreign)

    @property
    def observed_trends(self) -> dict[str, str]:
        """For each column of the data that measures a trend, that trend's name."""
        return {
            trend["series"]: name
            for name, trend in self.trends.items()
            if "series" in trend
        }

    @property
    def observables(self) -> list[str]:
        """The series, then the columns that measure a trend."""
        return [*self.series, *self.observed_trends]

    @property
    def cycles(self) -> list[str]:
        """The names of the cycles, which are also those of their shocks."""
        return [f"{name}_cycle" for name in self.series]

    @property
    def states(self) -> list[str]:
        """The states that users can ask for. Every trend has a level among them."""
        trends = [
            f"{name}_{part}"
            for name, trend in self.trends.items()
            for part in CARRIED_PARTS[trend["kind"]] or ("trend",)
        ]
        return trends + self.cycles + self._noises

    @property
    def shocks(self) -> list[str]:
        """Those of the cycles, of the trends and of the noise."""
        return self.cycles + self._carried_trends + self._noises

    @property
    def carried(self) -> list[LaggedCycle | str]:
        """The entries of the state x_t: cycles, trends and the last MA(1) errors."""
        cycles = [
            LaggedCycle(name, lag)
            for lag in range(max(self.lags, 1))
            for name in self.series
        ]
        errors = [f"{name}_noise" for name, kind in self.noise.items() if kind == "ma1"]
        return [*cycles, *self._carried_trends, *errors]

    def diffuse_entries(self, fixed: Mapping[str, np.ndarray]) -> tuple[int, ...]:
        """The places in `carried` of the states that have a flat start.

        They are the levels, and whatever has its persistence fixed at one.

        Args:
            fixed: the values of the fixed parameters.
        """
        diffuse: list[str] = []
        for name, trend in self.trends.items():
            parts = CARRIED_PARTS[trend["kind"]]
            has_persistence = "persistence" in trend["parameters"]
            if has_persistence and fixed.get(f"{name}_persistence") != 1:
                parts = parts[:-1]
            diffuse += [f"{name}_{part}" for part in parts]
        return tuple(map(self.carried.index, diffuse))

    @property
    def _carried_trends(self) -> list[str]:
        return [
            f"{name}_{part}"
            for name, trend in self.trends.items()
            for part in CARRIED_PARTS[trend["kind"]]
        ]

    @property
    def _noises(self) -> list[str]:
        return [f"{name}_noise" for name in self.noise]

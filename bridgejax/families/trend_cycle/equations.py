"""The equations of a trend-cycle model, assembled into a state-space system.

A variable is held as its loadings on (1, x_{t-1}, e_t): a constant, the last state and
the present shocks. Sums and multiples of variables are those of their loadings, so that
the code reads like the equations of Andrle and Bruha (2017), whose numbers it cites.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import whitener
from bridgejax.families.prior import Params
from bridgejax.statespace.system import Block, System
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
    """An entry of the carried state. Lag 0 is the cycle at the state's own date."""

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


#: (1 + carried states + shocks,)
Loadings: TypeAlias = Array | np.ndarray
#: The rows of a local linear trend's innovations.
_LEVEL = 0
_GROWTH = 1


class Assembly:
    """The variables at one parameter draw, as far as they have been defined.

    Attributes:
        one: the constant.
        last: each entry of x_{t-1}.
        shock: each entry of e_t.
        now: each named state at date t.
        errors: the present error of each noise, which an MA(1) carries.
        innovations: (2, loadings) those of each local linear trend's level and growth.
    """

    def __init__(self, layout: Layout, params: Params) -> None:
        self.layout = layout
        self.params = params
        self.size = len(layout.carried)
        self.one, *units = np.eye(1 + self.size + len(layout.shocks))
        self.last = dict(zip(layout.carried, units[: self.size], strict=True))
        self.shock = dict(zip(layout.shocks, units[self.size :], strict=True))
        self.now: dict[str, Loadings] = {}
        self.errors: dict[str, Loadings] = {}
        self.innovations: dict[str, Array] = {}

    def system(self) -> System:
        """Add all the parts, and collect the variables. Traceable.

        There is no measurement error. The blocks hold the layout's `carried`,
        `observables` and `states`.
        """
        layout = self.layout
        self._add_cycles()
        for name, trend in layout.trends.items():
            self._add_trend(name, trend)
        for name, kind in layout.noise.items():
            self._add_noise(name, kind)
        observed = [self._measured(name) for name in layout.series]
        observed += [
            self.now[f"{name}_trend"] for name in layout.observed_trends.values()
        ]
        return System(
            motion=self._block([self._carried(entry) for entry in layout.carried]),
            observed=self._block(observed),
            named=self._block([self.now[name] for name in layout.states]),
            obs_cov=None,
        )

    def _add_cycles(self) -> None:
        """The cycles' VAR, equation (5)."""
        layout = self.layout
        count = len(layout.series)
        ar = _cycle_coefficients(layout, self.params)
        impact = _cycle_impact(layout, self.params["cov"])

        # The cycles come first in the state, and their shocks first among the shocks.
        slopes = ar.transpose(1, 0, 2).reshape(count, layout.lags * count)
        other_states = self.size - layout.lags * count
        other_shocks = len(layout.shocks) - count
        on_constant_and_state = jnp.pad(slopes, ((0, 0), (1, other_states)))
        on_shocks = jnp.pad(impact, ((0, 0), (0, other_shocks)))
        loadings = jnp.concatenate([on_constant_and_state, on_shocks], axis=1)
        self.now.update(zip(layout.cycles, loadings, strict=True))

    def _add_trend(self, name: str, trend: Trend) -> None:
        """One trend. Those that it uses must have been added."""
        level = f"{name}_trend"
        match trend["kind"]:
            case "random_walk":  # equation (8)
                self.now[level] = self.last[level] + self._error(name, level)
            case "autoregressive":  # equation (10)
                expected = self._reverted(name, "mean", self.last[level])
                self.now[level] = expected + self._error(name, level)
            case "local_linear":
                self._add_local_linear(name, trend)
            case "total":  # equation (9)
                terms = [self.now[f"{other}_trend"] for other in trend["uses"]]
                self.now[level] = jnp.asarray(sum(terms))
            case "parity":
                self.now[level] = self._parity(*trend["uses"])

    def _error(self, owner: str, shock: str) -> Loadings:
        """A shock times the parameter `owner_sd`."""
        return self.params[f"{owner}_sd"] * self.shock[shock]

    def _reverted(self, trend: str, mean_name: str, value: Loadings) -> Loadings:
        """What an AR(1) that is at `value` is expected to be a period later."""
        mean = self.params[f"{trend}_{mean_name}"]
        persistence = self.params[f"{trend}_persistence"]
        return mean * self.one + persistence * (value - mean * self.one)

    def _add_local_linear(self, name: str, trend: Trend) -> None:
        """Assembly (6) and (7), with the spillovers of (22) and (23)."""
        level = f"{name}_trend"
        growth = f"{name}_growth"
        level_error = self._error(f"{name}_level", level)
        growth_error = self._error(f"{name}_growth", growth)
        innovations = jnp.stack([level_error, growth_error])
        for source in trend.get("uses", []):
            on_level = self.params[f"{name}_level_spillover"]
            on_growth = self.params[f"{name}_growth_spillover"]
            spillovers = jnp.stack([on_level, on_growth])
            innovations += spillovers[:, None] * self.innovations[source]
        self.innovations[name] = innovations

        expected_growth = self._reverted(name, "growth", self.last[growth])
        self.now[growth] = expected_growth + innovations[_GROWTH]
        grown = self.last[level] + self.now[growth] / trend["periods"]
        self.now[level] = grown + innovations[_LEVEL]

    def _parity(self, foreign_rate: str, premium: str, exchange_rate: str) -> Loadings:
        """Equation (27), with the exchange rate's expected change at a yearly rate."""
        growth = self.now[f"{exchange_rate}_growth"]
        expected_change = self._reverted(exchange_rate, "growth", growth)
        rate = self.now[f"{foreign_rate}_trend"] + self.now[f"{premium}_trend"]
        return rate + expected_change

    def _add_noise(self, series: str, kind: str) -> None:
        """White noise, or a moving average of the present error and the last."""
        name = f"{series}_noise"
        error = self._error(name, name)
        lagged = self.params[f"{name}_ma"] * self.last[name] if kind == "ma1" else 0.0
        self.errors[name] = error
        self.now[name] = error + lagged

    def _measured(self, series: str) -> Loadings:
        """Equation (1): the sum of the parts that the series has."""
        parts = [f"{series}_{part}" for part in ("trend", "cycle", "noise")]
        return jnp.asarray(sum(self.now.get(part, 0.0) for part in parts))

    def _carried(self, entry: LaggedCycle | str) -> Loadings:
        """An entry of x_t."""
        if isinstance(entry, str):
            return self.errors.get(entry, self.now[entry])
        if entry.lag == 0:
            return self.now[f"{entry.series}_cycle"]
        return self.last[LaggedCycle(entry.series, entry.lag - 1)]

    def _block(self, variables: Sequence[Loadings]) -> Block:
        loadings = jnp.stack(variables)
        first_shock = 1 + self.size
        return Block(
            intercept=loadings[:, 0],
            lagged=loadings[:, 1:first_shock],
            impact=loadings[:, first_shock:],
        )


def _cycle_coefficients(layout: Layout, params: Params) -> Array:
    """(lags, series, series), where foreign cycles depend on no domestic one (21)."""
    count = len(layout.series)
    foreign = layout.is_foreign
    domestic = np.flatnonzero(~foreign)
    chex.assert_shape(params["ar"], (layout.lags, len(domestic), count))
    ar = jnp.zeros((layout.lags, count, count)).at[:, domestic].set(params["ar"])
    if layout.foreign:
        rows, columns = np.ix_(foreign, foreign)
        ar = ar.at[:, rows, columns].set(params["foreign_ar"])
    return ar


def _cycle_impact(layout: Layout, cov: Array) -> Array:
    """The Cholesky factor of `cov` for an ordering with the foreign cycles first."""
    order = np.argsort(~layout.is_foreign, kind="stable")
    ordered = cov[np.ix_(order, order)]
    whiten, _ = whitener(ordered)
    cholesky = jnp.tril(ordered @ whiten.T)
    restore = np.argsort(order)
    return cholesky[np.ix_(restore, restore)]

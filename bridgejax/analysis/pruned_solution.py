"""What `solve` gives for a DSGE model of order 2 or 3."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bridgejax.analysis.selection import positions_of
from bridgejax.analysis.solved import (
    Shocks,
    SolvedModel,
    correlation_table,
    moment_table,
    response_table,
    shock_table,
)
from bridgejax.backend.runtime import computing
from bridgejax.errors import ModelError, real_number, unknown, whole_number
from bridgejax.families.dsge.solutions.higher_order import HigherOrder
from bridgejax.families.dsge.solutions.pruned_moments import (
    LongRun,
    StateMoments,
    expected_path,
)
from bridgejax.families.dsge.solutions.pruning import PrunedSystem
from bridgejax.limits import check_array_size, within_limit

#: By variable, its last level or its last few levels.
Start: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame | pd.Series

#: The periods of random shocks before a response, as in Dynare.
_BURN_IN = 100
#: So many periods are simulated at once, which bounds the memory.
_PERIODS_AT_ONCE = 256


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PrunedSolution(SolvedModel):
    """A DSGE model of order 2 or 3 at one value of its parameters.

    Where a method takes `variables`, they may be variables or observables. The default
    is the declared variables.

    Attributes:
        model: the model.
        params: all its parameters.
    """

    model: HigherOrder
    params: dict[str, np.ndarray]
    _system: PrunedSystem

    def _headline(self) -> str:
        model = self.model
        counts = f"{len(model.states)} variables, {len(model.shocks)} shocks"
        return f"{model.name} at order {model.order}, {counts}"

    def _select(self, variables: Sequence[str] | None) -> tuple[pd.Index, list[int]]:
        """The names and their outputs. A variable hides an observable of its name."""
        model = self.model
        known = model.states + model.observables
        places = positions_of("variable", variables, known, model.states)
        names = pd.Index([known[place] for place in places], name="variable")
        shift = len(model.observables)
        return names, [(place + shift) % len(known) for place in places]

    @functools.cached_property
    def _long_run(self) -> LongRun:
        return LongRun(self._system)

    @property
    def steady_state(self) -> pd.Series:
        """The deterministic one, around which the model is approximated."""
        names, outputs = self._select(None)
        return pd.Series(self._system.steady[outputs], names, name="steady state")

    def simulate(self, shocks: Shocks) -> pd.DataFrame:
        """The pruned path from the steady state under given shocks, each a surprise.

        People expect shocks of the usual size, whatever is given. So even a path
        without shocks leaves the deterministic steady state.

        Args:
            shocks: a dict or a table with values for periods 1 to T, by name. They are
                in the shocks' own units, and zero where none is given.

        Returns:
            Levels, with a row for each period and a column for each variable.
        """
        table = shock_table(shocks, self.model.shocks)
        names, outputs = self._select(None)
        system = self._system.with_outputs(outputs)
        state = [np.zeros(system.size)] * system.order
        paths = []
        for first in range(0, len(table), _PERIODS_AT_ONCE):
            parts, state = system.parts(state, table[first : first + _PERIODS_AT_ONCE])
            paths.append(system.steady + sum(parts))
        periods = pd.RangeIndex(1, len(table) + 1, name="period")
        return pd.DataFrame(np.vstack(paths), periods, names)

    @computing()
    def responses(
        self,
        horizon: int = 20,
        variables: Sequence[str] | None = None,
        *,
        start: Start | None = None,
        size: float | Mapping[str, float] = 1.0,
        burn_in: int | None = None,
    ) -> pd.DataFrame:
        """Generalised responses: by how much a shock changes the expected path.

        The shock is added to a random one, and all others are random too (Koop, Pesaran
        and Potter 1996). The expectations are exact, so nothing is simulated.
        Correlated shocks are made independent as at the first order.

        Args:
            horizon: the last period. Period 0 is the impact.
            variables: their names.
            start: the levels of the period before, by variable. For longer lags give
                several, the latest last, or a table such as `simulate` returns. What is
                left out is at its steady state.
            size: that of the shocks, in standard deviations; or a dict by shock.
            burn_in: the periods of random shocks between the start and the impact. By
                default none if `start` is given, and else 100, as in Dynare.

        Returns:
            A row for each period, and a column for each (shock, variable).
        """
        within_limit("horizon", horizon, "horizon", least=0)
        if burn_in is None:
            burn_in = _BURN_IN if start is None else 0
        within_limit("burn_in", burn_in, "horizon", least=0)
        names, outputs = self._select(variables)
        shocks = self.model.shocks
        entries = horizon * len(names) * len(shocks)
        check_array_size("horizon x variables x shocks", entries)
        loading = np.asarray(self.model.shock_loading(self.params))
        impulses = (loading * _sizes(size, shocks)).T

        system = self._system.with_outputs(outputs)
        no_impulse = np.zeros(len(shocks))
        state = StateMoments.known(self._state_from({} if start is None else start))
        earlier = expected_path(system, state, no_impulse)
        for _ in range(burn_in):
            _, state = next(earlier)

        def mean_path(impulse: np.ndarray) -> np.ndarray:
            path = itertools.islice(expected_path(system, state, impulse), horizon + 1)
            return np.array([means for means, _ in path])

        baseline = mean_path(no_impulse)
        values = np.zeros((horizon + 1, len(names), len(shocks)))
        for shock, impulse in enumerate(impulses):
            values[:, :, shock] = mean_path(impulse) - baseline
        return response_table(values, names, shocks)

    def _state_from(self, start: Start) -> np.ndarray:
        """The lagged variables' deviations."""
        if not isinstance(start, Mapping | pd.DataFrame | pd.Series):
            raise ModelError('start must be a dict or a table, such as {"k": 10.0}.')
        steady = self.steady_state
        carried = self.model.ahead.equilibrium.timing.carried
        state = np.zeros(len(carried))
        for name, given in start.items():
            if name not in self.model.states:
                raise ModelError(unknown("variable in start", name, self.model.states))
            what = f"start[{name!r}]"
            listed = np.atleast_1d(np.asarray(given, object))
            latest_first = [real_number(what, level) for level in listed[::-1]]
            for place, term in enumerate(carried):
                lag = -(term.date or 0)
                if (term.name, term.is_shock) == (name, False) and lag < len(listed):
                    state[place] = latest_first[lag] - steady[name]
        return state

    def moments(
        self, lags: int = 5, variables: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Exact means, standard deviations and autocorrelations of the pruned system.

        Args:
            lags: the longest lag of the autocorrelations.
            variables: their names.

        Returns:
            A row for each variable, with the columns "mean", "sd", "autocorrelation 1"
            and so on. A variable that loads on a unit root has NaN.
        """
        names, outputs = self._select(variables)
        within_limit("lags", max(whole_number("lags", lags, 0), 1), "horizon")
        covariances = self._long_run.autocovariances(outputs, lags)
        return moment_table(self._long_run.mean(outputs), covariances, names)

    def correlations(self, variables: Sequence[str] | None = None) -> pd.DataFrame:
        """The matrix of correlations."""
        names, outputs = self._select(variables)
        return correlation_table(self._long_run.autocovariances(outputs, 0)[0], names)

    def summary(self) -> pd.DataFrame:
        """The steady state, mean, standard deviation and first autocorrelation."""
        return pd.concat([self.steady_state, self.moments(1)], axis=1)


def _sizes(size: float | Mapping[str, float], shocks: Sequence[str]) -> np.ndarray:
    if not isinstance(size, Mapping):
        return np.full(len(shocks), real_number("size", size))
    sizes = np.ones(len(shocks))
    for name, own in size.items():
        if name not in shocks:
            raise ModelError(unknown("shock in size", name, shocks))
        sizes[shocks.index(name)] = real_number(f"size[{name!r}]", own)
    return sizes

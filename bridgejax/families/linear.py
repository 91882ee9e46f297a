"""Linear Gaussian models: the families that the Kalman filter serves.

A new one subclasses `LinearModel` and defines `solve`. Filtering and smoothing follow.
"""

import abc
import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.fingerprints import fingerprint
from bridgejax.backend.runtime import PyTree, computing, take, to_numpy
from bridgejax.backend.status import Status
from bridgejax.errors import DataError, ModelError
from bridgejax.families.filtered import Filtered
from bridgejax.families.outlook import Outlook, with_kept
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family, PreparedSample
from bridgejax.statespace import smoother
from bridgejax.statespace.forcing import Forcing, filter_forced
from bridgejax.statespace.kalman import Steps
from bridgejax.statespace.likelihood import filter_sample
from bridgejax.statespace.responses import outputs
from bridgejax.statespace.sample import arrange, plain_steps
from bridgejax.statespace.sizes import independent_rows, typical_sizes
from bridgejax.statespace.smoother import draw_history
from bridgejax.statespace.system import Gaussian, Solved, System

# How many draws from the prior are tried in the search for a valid one.
_PRIOR_DRAWS = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """The last rows of a table, as the smoother takes them.

    Attributes:
        values: (dates, observables) zero where missing.
        observed: (dates, observables) one where a value is present, and else zero.
        state: (states,) x_0, if earlier rows determine it.
        has_gaps: whether any value is missing.
        given: what else the model's `forcing` needs to know of these dates.
    """

    values: Array
    observed: Array
    state: Array | None
    has_gaps: bool = dataclasses.field(metadata={"static": True})
    given: PyTree = None

    @classmethod
    def of(
        cls, table: pd.DataFrame, state: Array | np.ndarray | None = None
    ) -> "History":
        """From rows with NaN for missing values. It holds NumPy arrays until traced."""
        return cls(
            values=table.fillna(0.0).to_numpy(),
            observed=table.notna().to_numpy(float),
            state=cast(Array | None, state),
            has_gaps=bool(table.isna().any(axis=None)),
        )


class SmoothingProblem(NamedTuple):
    """The first arguments of the routines in `statespace.smoother`.

    Attributes:
        system: the solved model.
        start: the law of x_0, the state before the first row of the history.
        diffuse: the entries of x_0 that have a flat start.
    """

    system: System
    start: Gaussian
    diffuse: tuple[int, ...]


class _WithEdge(NamedTuple):
    """A sample whose last rows hold missing values that a forecast keeps.

    Attributes:
        whole: all rows, prepared for the likelihood.
        earlier: the rows before the first such value, prepared likewise.
        edge: the other rows.
        keep: as `filter_forced` takes it.
    """

    whole: PreparedSample
    earlier: PreparedSample
    edge: Steps
    keep: np.ndarray | None


class LinearModel(Family):
    """A model that is a `System` given its parameters.

    Attributes:
        diffuse_entries: the entries of the carried state that have a flat start.
    """

    diffuse_entries: tuple[int, ...] = ()

    @property
    def trend_entries(self) -> tuple[int, ...]:
        """The entries that are not stationary. They include the diffuse ones."""
        return self.diffuse_entries

    @property
    def variables(self) -> tuple[str, ...]:
        """What a solution shows unless asked otherwise: observables and states."""
        return tuple(dict.fromkeys(self.observables + self.states))

    @abc.abstractmethod
    def solve(self, params: Params) -> Solved:
        """The system, the law of x_0 and a status, at one draw. Traceable."""

    def system_at(self, params: Params) -> System:
        """The system at one draw, in NumPy. It needs no start and so no stationarity.

        Raises:
            ModelError: if the model has no unique solution there.
        """
        system, _, code = solve_at(params, self)
        status = Status(int(code))
        if status not in (Status.OK, Status.NONSTATIONARY):
            raise failure_at_a_point(status, self.explain_failure(params, status))
        return to_numpy(system.dense())

    def _fingerprints(self) -> tuple[str | None, ...]:
        """A `solve` from outside the package is a user's function too."""
        if self.solve.__module__.startswith("bridgejax."):
            return ()
        return (fingerprint(self.solve, self.prior.placeholders()),)

    def prepare(self, table: pd.DataFrame) -> PreparedSample:
        """Plan the filter. Diffuse states take the leading rows that pin them down."""
        rows = self._count_diffuse_rows(table) if self.diffuse_entries else 0
        if 0 < self.presample < rows:
            raise DataError(
                f"The diffuse states need {rows} rows, so presample must be 0 or at "
                f"least {rows}."
            )
        values = self.terms.modelled(table).to_numpy()
        sample = arrange(values, self.presample, rows)
        if not self.terms.logged:
            return sample
        log_jacobian = np.asarray(
            self.terms.log_jacobians(self.counted_rows(table)).sum()
        )
        return dataclasses.replace(sample, log_jacobian=cast(Array, log_jacobian))

    def filter(self, params: Params, sample: PreparedSample) -> Filtered:
        """Solve the model and run the Kalman filter."""
        system, start, status = self.solve(params)
        system, start = harmless_unless(status == Status.OK.value, system, start)
        state, log_likelihood = filter_sample(
            system, start, sample, self.diffuse_entries, status == Status.OK.value
        )
        return Filtered.checked(log_likelihood, status, system, state)

    def prepare_forecast(
        self, table: pd.DataFrame, outlook: Outlook
    ) -> PreparedSample | None:
        """Split the table at the first of the outlook's cells, if it has any."""
        if not outlook.cells:
            return None
        first = min(cell.row for cell in outlook.cells)
        if first == 0:
            raise DataError("A missing value of the first row cannot be drawn.")
        edge = plain_steps(self.terms.modelled(table).to_numpy()[first:])
        keep = outlook.keep(range(first, len(table)), edge.values.shape)
        earlier = self.prepare(table.iloc[:first])
        return _WithEdge(self.prepare(table), earlier, edge, keep)

    def filter_forecast(self, params: Params, sample: PreparedSample) -> Filtered:
        """Filter the last rows again, this time keeping the missing values."""
        whole = self.filter(params, sample.whole)
        before = self.filter(params, sample.earlier).state
        system = whole.linear_system
        state, _ = filter_forced(system, before, sample.edge, keep=sample.keep)
        kept = len(state.mean) - system.size
        return whole._replace(system=with_kept(system, kept), state=state)

    def history(self, table: pd.DataFrame) -> History:
        """The rows that the smoother covers, in the model's units."""
        return History.of(self.terms.modelled(table))

    def forcing(self, params: Params, history: History) -> Forcing | None:
        """The mean and size of the shocks over a history, if they vary. Traceable."""
        return None

    def smoothing_problem(self, params: Params, history: History) -> SmoothingProblem:
        """The model at one draw, started at the beginning of `history`. Traceable."""
        system, start, _ = self.solve(params)
        if history.state is not None:
            start = Gaussian(history.state, None)
        return SmoothingProblem(system, start, self.diffuse_entries)

    def draw_past(self, key: Array, params: Params, history: History) -> Array:
        """Draw the past given the data, by the simulation smoother. Traceable.

        Args:
            key: a JAX random key.
            params: one draw.
            history: from `history`.

        Returns:
            (dates, outputs) all outputs over the sample, as from `draw_history`.
        """
        problem = self.smoothing_problem(params, history)
        values, scale, offset = self._unforced(params, history, problem.system)
        return offset + draw_history(key, *problem, values, history.observed, scale)

    def smoothed(
        self, params: Params, history: History, columns: Array | slice = slice(None)
    ) -> smoother.Moments:
        """The moments of some outputs at each date, given all the data. Traceable."""
        problem = self.smoothing_problem(params, history)
        values, scale, offset = self._unforced(params, history, problem.system)
        variables = outputs(problem.system).rows(columns)
        moments = smoother.smooth(*problem, variables, values, history.observed, scale)
        return moments._replace(mean=offset[:, columns] + moments.mean)

    def in_real_time(self, params: Params, history: History, columns: Array) -> Array:
        """The means of some outputs, given the data up to each date. Traceable."""
        problem = self.smoothing_problem(params, history)
        values, scale, offset = self._unforced(params, history, problem.system)
        variables = outputs(problem.system).rows(columns)
        means = smoother.filtered(*problem, variables, values, history.observed, scale)
        return offset[:, columns] + means

    def _unforced(
        self, params: Params, history: History, system: System
    ) -> tuple[Array, Array | None, Array]:
        """The values less the forcing's offset, its scale, and that offset."""
        forcing = self.forcing(params, history)
        if forcing is None:
            count = len(self.observables + self.states + self.shocks)
            return history.values, None, jnp.zeros((1, count))
        offset = forcing.offset(system)
        return (
            history.values - offset[:, : len(self.observables)],
            forcing.scale,
            offset,
        )

    @functools.cached_property
    def _system_at_prior_draw(self) -> System:
        """The system at one valid draw from the prior, in NumPy."""
        # `prepare` may be called inside the user's `jit`, and needs concrete values.
        with jax.core.eval_context(), computing():
            draws = self.prior.typical_draws(_PRIOR_DRAWS)
            for i in range(_PRIOR_DRAWS):
                solved = solve_at(take(draws, i), self)
                if solved.status == Status.OK.value:
                    return to_numpy(solved.system.dense())
            status = Status(int(solved.status))
            culprit = self.explain_failure(take(draws, i), status)
        if status is not Status.NONSTATIONARY:
            reason = ": ".join(filter(None, [status.message, culprit]))
            raise ModelError(f"No prior draw is valid. At one of them {reason}.")
        raise ModelError(
            "No prior draw is valid with these diffuse states. Every other state must "
            "be stationary and must not depend on a diffuse one, unless initial_mean "
            "and initial_cov are given."
        )

    def _count_diffuse_rows(self, table: pd.DataFrame) -> int:
        """The fewest leading rows whose values determine the diffuse part of x_0."""
        system = self._system_at_prior_draw
        state_sizes, observed_sizes = typical_sizes(system)
        design = np.asarray(system.observed.lagged) / observed_sizes[:, None]
        transition = np.asarray(system.motion.lagged)
        needed = len(self.diffuse_entries)

        # The effects of the diffuse entries on the state, and on the values so far.
        on_state = np.diag(state_sizes)[:, list(self.diffuse_entries)]
        on_data = np.zeros((0, needed))
        for rows, present in enumerate(table.notna().to_numpy(), start=1):
            on_data = np.concatenate([on_data, design[present] @ on_state])
            on_state = transition @ on_state
            if len(independent_rows(on_data)) == needed:
                return rows
        raise DataError(
            "The data do not pin down every diffuse state. Add rows, or list fewer "
            "states in diffuse=."
        )


def failure_at_a_point(status: Status, culprit: str) -> ModelError:
    """The error for a status, with the words of `Family.explain_failure`."""
    details = f" Here {culprit}." if culprit else ""
    return ModelError(f"At these parameters {status.message}.{details}")


def harmless_unless(
    valid: Array, system: System, start: Gaussian
) -> tuple[System, Gaussian]:
    """Swap a failed solution for white noise, which keeps NaN out of gradients.

    Args:
        valid: () whether the model was solved.
        system, start: the solution.

    Returns:
        `system` and `start` if they are valid, and else a model of the same shapes
        whose observables are white noise.
    """

    def zero_unless_valid(leaf: Array) -> Array:
        return jnp.where(valid, leaf, 0.0)

    system, start = jax.tree.map(zero_unless_valid, (system, start))
    observed = system.observed
    noise = jnp.where(valid, 0.0, jnp.eye(len(observed.intercept)))
    if system.obs_cov is not None:
        return system._replace(obs_cov=system.obs_cov + noise), start

    # There is no measurement error, so each observable gets a shock of its own.
    observables, shocks = observed.impact.shape
    impact = observed.impact + noise @ jnp.eye(observables, shocks)
    return system._replace(observed=observed._replace(impact=impact)), start


@compiled
def solve_at(params: Params, model: LinearModel) -> Solved:
    """`LinearModel.solve`, compiled."""
    return model.solve(params)


def require_linear(model: Family, what: str) -> LinearModel:
    """`model`, if it is linear and Gaussian. `what` names the caller for the error."""
    if not isinstance(model, LinearModel):
        raise ModelError(
            f"{what} needs a linear Gaussian model, which {model.name} is not."
        )
    return model

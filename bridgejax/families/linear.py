"""Linear Gaussian models: the families that the Kalman filter serves.

A new one subclasses `LinearModel` and defines `solve`. Filtering and smoothing follow.
If its matrices change with the date, it also defines `solve_dated`.
"""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.fingerprints import fingerprint
from bridgejax.backend.runtime import PyTree, computing, take, to_numpy
from bridgejax.backend.status import Status
from bridgejax.errors import DataError, ModelError, listing, warn
from bridgejax.families.outlook import Outlook
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family, Filtered, PreparedSample
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.restrictions import Restriction
from bridgejax.statespace import smoother
from bridgejax.statespace.kalman import Steps, filter_steps
from bridgejax.statespace.likelihood import (
    Sample,
    Values,
    arrange,
    filter_sample,
    plain_steps,
)
from bridgejax.statespace.sizes import (
    effects_of_start,
    rows_to_pin_down,
    rows_to_pin_down_firmly,
)
from bridgejax.statespace.system import Gaussian, Solved, System

#: How many draws from the prior are tried in the search for a valid one.
PRIOR_DRAWS = 256
#: Inputs are padded to this multiple, so that growing samples share compiled code.
_DATES_MULTIPLE = 32
#: A root that is so near to one has no rest of its own, and starts at zero.
_UNIT_ROOT = 1e-10


class Inputs(NamedTuple):
    """What a dated model takes as given of some dates.

    Attributes:
        rows: (dates,) their numbers, counted from 0 at the first row of data.
        exogenous: (dates, series) in the model's units.
    """

    rows: Values
    exogenous: Values

    @classmethod
    def of(cls, exogenous: Values) -> "Inputs":
        """For the dates from the first row of data on, padded with the last of them."""
        count = len(exogenous)
        rows = np.minimum(np.arange(count + -count % _DATES_MULTIPLE), count - 1)
        return cls(rows, exogenous[rows])


class _Edge(NamedTuple):
    """The last rows of a sample, which hold missing values that a forecast keeps.

    Attributes:
        earlier: the rows before them, arranged as for the likelihood.
        steps: their values.
        dates: the number of each of the steps' rows.
        keep: as `filter_steps` takes it.
    """

    earlier: PyTree
    steps: Steps
    dates: np.ndarray
    keep: np.ndarray | None


class LinearSample(NamedTuple):
    """The data of a linear model. The default holds none.

    Attributes:
        rows: from `LinearModel.arrange_rows`.
        inputs: for a dated model, those of the sample and then of the forecast.
        ahead: (dates,) the forecast's places among the inputs.
        edge: None unless a forecast keeps missing values.
    """

    rows: PyTree = Sample()
    inputs: Inputs | None = None
    ahead: np.ndarray | None = None
    edge: _Edge | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """The last rows of a table, as the smoother takes them.

    Attributes:
        values: (dates, observables) zero where missing.
        observed: (dates, observables) one where a value is present, and else zero.
        state: (states,) x_0, if earlier rows determine it.
        has_gaps: whether any value is missing.
        inputs: what the model's `solve_dated` takes for these dates, if they differ.
        panel: for a model whose draws hold latent values, where those belong.
    """

    values: Array
    observed: Array
    state: Array | None
    has_gaps: bool = dataclasses.field(metadata={"static": True})
    inputs: PyTree = None
    panel: PyTree = None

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
    """The first arguments of the routines in `smoother`.

    Attributes:
        system: the solved model.
        start: the law of x_0, the state before the first row of the history.
        diffuse: the entries of x_0 that have a flat start.
    """

    system: System
    start: Gaussian
    diffuse: tuple[int, ...]


class Rotatable(NamedTuple):
    """The shocks that are the errors of a VAR within a model, and may be identified.

    Attributes:
        columns: their places among the model's shocks.
        rows: for each, the row of `System.motion` that holds its equation.
        arbitrary: whether all shocks are only those of a recursive ordering.
    """

    columns: tuple[int, ...]
    rows: tuple[int, ...]
    arbitrary: bool = False


class Identification(NamedTuple):
    """The shocks of a reduced form, rotated by restrictions or by a recursive order.

    Attributes:
        reduced: the model before the rotation.
        rotatable: its shocks that rotate.
        restrictions: none for a recursive identification.
        order: the variables of a recursive one, from the slowest to the fastest.
        names: of the rotated shocks.
    """

    reduced: "LinearModel"
    rotatable: Rotatable
    restrictions: tuple[Restriction, ...]
    order: tuple[int, ...]
    names: tuple[str, ...]


class LinearModel(Family):
    """A model that is a `System` given its parameters.

    Attributes:
        rotatable: the shocks that `identify` can give a meaning, if there are any.
        starts_at_first_row: whether the first row is no step of the Kalman filter.
    """

    identification: Identification | None = None
    starts_at_first_row = False
    rotatable: Rotatable | None = None

    @property
    def trend_entries(self) -> tuple[int, ...]:
        """The entries that are not stationary. They include the diffuse ones."""
        return self.diffuse_entries

    @property
    def variables(self) -> tuple[str, ...]:
        """What a solution shows unless asked otherwise: observables and states."""
        return tuple(dict.fromkeys(self.observables + self.states))

    @property
    def is_dated(self) -> bool:
        """Whether the system changes with the date."""
        return bool(self.terms.exogenous)

    @abc.abstractmethod
    def solve(self, params: Params) -> Solved:
        """The system, the law of x_0 and a status, at one draw. Traceable.

        If only the intercepts are dated, it is the system without their dated part.
        """

    def solve_dated(self, params: Params, inputs: Any) -> Solved:
        """`solve`, with a system for the dates of some inputs. Traceable.

        They are `Inputs`, unless the family prepares its own sample.
        """
        return self.solve(params)

    def solve_over(self, params: Params, inputs: Any) -> Solved:
        """`solve_dated`, or without inputs `solve`."""
        return (
            self.solve(params) if inputs is None else self.solve_dated(params, inputs)
        )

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

    def simulate(self, params: Params, shocks: np.ndarray) -> np.ndarray:
        """(periods, observables and states) after (periods, shocks), from rest."""
        system = self.system_at(params)
        constant, transition, _ = system.motion
        persistence = np.eye(len(constant)) - transition
        state: Any = np.linalg.lstsq(persistence, constant, rcond=_UNIT_ROOT)[0]
        rows = []
        for shock in shocks:
            both = (system.observed.at(state, shock), system.named.at(state, shock))
            rows.append(np.concatenate(both))
            state = system.motion.at(state, shock)
        return np.array(rows)

    def _fingerprints(self) -> tuple[str | None, ...]:
        """A `solve` from outside the package is a user's function too."""
        if self.solve.__module__.startswith("bridgejax."):
            return ()
        return (fingerprint(self.solve, self.prior.placeholders()),)

    def warn_of_unnamed_shocks(self) -> None:
        if self.rotatable is not None and self.rotatable.arbitrary:
            warn(
                "These shocks are only those of a recursive ordering of the "
                "observables. Name them with bridgejax.identify."
            )

    def _inputs(
        self, table: pd.DataFrame, outlook: Outlook | None = None
    ) -> Inputs | None:
        if not self.is_dated:
            return None
        self.terms.check_exogenous(table)
        parts = [table] if outlook is None else [table, outlook.exogenous]
        names = list(self.terms.exogenous)
        values = [self.terms.modelled(part[names]).to_numpy(float) for part in parts]
        return Inputs.of(np.vstack(values))

    def _observed(self, table: pd.DataFrame) -> pd.DataFrame:
        return self.terms.modelled(table[list(self.observables)])

    def prepare(
        self, table: pd.DataFrame, outlook: Outlook | None = None
    ) -> PreparedSample:
        values = self._observed(table).to_numpy()
        inputs = self._inputs(table, outlook)
        sample = LinearSample(self.arrange_rows(values, inputs), inputs)
        if inputs is not None:
            dates = 1 if outlook is None else outlook.dates
            ahead = np.minimum(len(table) + np.arange(dates), inputs.rows[-1])
            sample = sample._replace(ahead=ahead)
        if outlook is None or not outlook.cells:
            return sample

        first = outlook.needed[0].row
        if first == 0:
            raise DataError("A missing value of the first row cannot be drawn.")
        steps = plain_steps(values[first:])
        edge = _Edge(
            earlier=self.arrange_rows(values[:first], inputs),
            steps=steps,
            dates=np.minimum(first + np.arange(len(steps.values)), len(table) - 1),
            keep=outlook.keep(
                range(first, len(table)), steps.values.shape, len(self.states)
            ),
        )
        return sample._replace(edge=edge)

    def prepare_traced(self, values: Array) -> PreparedSample:
        observed, exogenous = jnp.split(values, [len(self.observables)], axis=1)
        if not self.is_dated:
            return LinearSample(self.arrange_rows(observed, None))
        # As in a table, the empty rows at the end are no part of the sample.
        rows = jnp.arange(len(values))
        last = jnp.max(jnp.where(jnp.isnan(observed).all(axis=1), 0, rows))
        inputs = Inputs.of(exogenous[jnp.minimum(rows, last)])
        return LinearSample(
            self.arrange_rows(observed, inputs), inputs, np.zeros(1, int)
        )

    def arrange_rows(self, values: Values, inputs: Inputs | None) -> PyTree:
        """Plan the filter for (dates, observables) values, which may be traced."""
        if not self.diffuse_entries:
            sample = arrange(values, self.presample)
        elif isinstance(values, np.ndarray):
            head = self._diffuse_rows(~np.isnan(values), inputs)
            sample = arrange(values, self.presample, head)
        elif self.presample or inputs is not None:
            # The gaps are unknown, so the head takes as many rows as it may.
            sample = arrange(values, self.presample, self.presample or len(values))
        else:
            head = self._diffuse_rows(np.ones(values.shape, bool), None)
            whole = arrange(values, 0, len(values)).head
            sample = dataclasses.replace(arrange(values, 0, head), whole=whole)
        if not self.terms.logged:
            return sample
        jacobians = self.terms.log_jacobians(self.observables, values[self.presample :])
        return dataclasses.replace(sample, log_jacobian=jacobians.sum())

    def filter_rows(
        self, params: Params, solved: Solved, rows: PyTree
    ) -> tuple[Gaussian, Array]:
        """The last state and the log-likelihood, for the result of `arrange_rows`."""
        system, start, status = solved
        valid = status == Status.OK.value
        return filter_sample(system, start, rows, self.diffuse_entries, valid)

    def filter(
        self, params: Params, sample: PreparedSample, key: Array | None = None
    ) -> Filtered:
        """Solve the model and run the Kalman filter."""
        solved = _harmless(self.solve_over(params, sample.inputs))
        system = solved.system
        state, log_likelihood = self.filter_rows(params, solved, sample.rows)
        if sample.edge is not None:
            earlier, steps, dates, keep = sample.edge
            before, _ = self.filter_rows(params, solved, earlier)
            state, _ = filter_steps(system.at(dates), before, steps, keep)
        if sample.ahead is not None:
            system = system.at(sample.ahead)
        law = LinearGaussian.of(system, state)
        return Filtered.checked(log_likelihood, solved.status, law)

    def history(self, table: pd.DataFrame) -> History:
        """The rows that the smoother covers, in the model's units."""
        history = History.of(self._observed(table))
        return dataclasses.replace(history, inputs=self._inputs(table))

    def smoothing_problem(self, params: Params, history: History) -> SmoothingProblem:
        """The model at one draw, started at the beginning of `history`. Traceable."""
        system, start, _ = self.solve_over(params, history.inputs)
        if history.state is not None:
            start = Gaussian(history.state, None)
        return SmoothingProblem(system, start, self.diffuse_entries)

    def draw_past(self, key: Array, params: Params, history: History) -> Array:
        """(dates, outputs) a draw of the past, given the data. Traceable."""
        problem = self.smoothing_problem(params, history)
        return smoother.draw_history(key, *problem, history.values, history.observed)

    def smoothed(
        self, params: Params, history: History, columns: Array | slice = slice(None)
    ) -> smoother.Moments:
        """The moments of some outputs at each date, given all the data. Traceable."""
        problem = self.smoothing_problem(params, history)
        return smoother.smooth(*problem, history.values, history.observed, columns)

    def in_real_time(self, params: Params, history: History, columns: Array) -> Array:
        """The means of some outputs, given the data up to each date. Traceable."""
        problem = self.smoothing_problem(params, history)
        return smoother.filtered(*problem, history.values, history.observed, columns)

    def _diffuse_rows(self, present: np.ndarray, inputs: Inputs | None) -> int:
        """How many leading rows it takes to determine the diffuse part of x_0."""
        system = self._typical_system if inputs is None else self._at_prior_draw(inputs)
        effects = functools.partial(
            effects_of_start, system, self.diffuse_entries, present
        )
        rows = rows_to_pin_down(effects())
        if rows is None:
            empty = np.array(self.observables)[~present.any(axis=0)]
            cause = f": they hold no value of {listing(empty)}" if len(empty) else ""
            raise DataError(
                f"The data do not pin down every diffuse state{cause}. Add values, or "
                "list fewer states in diffuse=."
            )
        if 0 < self.presample < rows:
            raise DataError(
                f"The diffuse states need {rows} rows, so presample must be 0 or at "
                f"least {rows}."
            )
        if not system.has_dated_matrices:
            return rows
        rows = max(rows, rows_to_pin_down_firmly(list(effects())))
        return min(rows, self.presample or rows)

    @functools.cached_property
    def _typical_system(self) -> System:
        return self._at_prior_draw(None)

    def _at_prior_draw(self, inputs: Inputs | None) -> System:
        """The system at one valid draw from the prior, in NumPy."""
        # `prepare` may be called inside the user's `jit`, and needs concrete values.
        with jax.core.eval_context(), computing():
            draws = self.prior.typical_draws(PRIOR_DRAWS)
            for i in range(PRIOR_DRAWS):
                solved = solve_at(take(draws, i), self, inputs)
                if solved.status == Status.OK.value:
                    return to_numpy(solved.system.by_date(System.dense))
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


def failure_at_a_point(status: Status, culprit: str) -> ModelError:
    """The error for a status, with the words of `Family.explain_failure`."""
    details = f" Here {culprit}." if culprit else ""
    return ModelError(f"At these parameters {status.message}.{details}")


def _harmless(solved: Solved) -> Solved:
    """Swap a failed solution for white noise, which keeps NaN out of gradients."""
    valid = solved.status == Status.OK.value

    def zero_unless_valid(leaf: Array) -> Array:
        return jnp.where(valid, leaf, 0.0)

    def plus(array: Array, matrix: Array) -> Array:
        return array + jnp.broadcast_to(jnp.where(valid, 0.0, matrix), array.shape)

    system, start = jax.tree.map(zero_unless_valid, (solved.system, solved.start))
    observed = system.observed
    observables, shocks = observed.impact.shape[-2:]
    if system.obs_cov is not None:
        system = system._replace(obs_cov=plus(system.obs_cov, jnp.eye(observables)))
    else:  # there is no measurement error, so each observable gets a shock of its own
        impact = plus(observed.impact, jnp.eye(observables, shocks))
        system = system._replace(observed=observed._replace(impact=impact))
    return Solved(system, start, solved.status)


@compiled
def solve_at(
    params: Params, model: LinearModel, inputs: Inputs | None = None
) -> Solved:
    """`LinearModel.solve_over`, compiled."""
    return model.solve_over(params, inputs)


def require_linear(model: Family, what: str) -> LinearModel:
    """`model`, if it is linear and Gaussian. `what` names the caller for the error."""
    if not isinstance(model, LinearModel):
        message = f"{what} needs a linear Gaussian model, and this one is not."
        if model.first_order() is not None:
            message += " Use the DSGE model without its constraints or higher order."
        raise ModelError(message)
    return model

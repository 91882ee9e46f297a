"""Linear Gaussian models: the family that the Kalman filter serves, and `Model`, which users write."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.constants import isolated
from bridgejax.backend.parallel import compiled
from bridgejax.backend.runtime import computing, take, to_numpy
from bridgejax.errors import DataError, ModelError, distinct_names, listing, unknown
from bridgejax.families.filtered import Filtered
from bridgejax.families.prior import Params, Prior
from bridgejax.families.protocol import Family
from bridgejax.statespace.likelihood import Sample, arrange, filter_sample
from bridgejax.statespace.smoother import draw_history
from bridgejax.statespace.system import (
    Block,
    Gaussian,
    Solved,
    StateSpace,
    System,
    reduce,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """The last rows of a table, as the smoother takes them."""

    values: Any  # zero where missing
    observed: Any
    state: Any  # x_0, if earlier rows determine it
    has_gaps: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, table: pd.DataFrame, state: Any = None) -> "History":
        """From rows with NaN for missing values."""
        return cls(
            table.fillna(0.0).to_numpy(),
            table.notna().to_numpy(float),
            state,
            bool(table.isna().any(axis=None)),
        )


class LinearModel(Family):
    """A model that is a `System` given its parameters."""

    #: The entries of the carried state that have a flat start.
    diffuse_entries: tuple[int, ...] = ()

    @abc.abstractmethod
    def solve(self, params: Params) -> Solved:
        """The system, the law of x_0 and a status. Traceable."""

    def history(self, table: pd.DataFrame) -> History:
        """The rows that the smoother covers."""
        return History.of(table)

    def smoothing_problem(
        self, params: Params, history: History
    ) -> tuple[System, Gaussian, tuple[int, ...]]:
        """The first arguments of the routines in `statespace.smoother`. Traceable."""
        system, start, _ = self.solve(params)
        return (
            system,
            start if history.state is None else Gaussian(history.state, None),
            self.diffuse_entries,
        )

    def draw_past(self, key: Array, params: Params, history: History) -> Array:
        """A draw of all outputs over the sample, given the data. Traceable."""
        return draw_history(
            key,
            *self.smoothing_problem(params, history),
            history.values,
            history.observed,
        )

    def prepare(self, table: pd.DataFrame) -> Sample:
        """Plan the filter. Diffuse states take as many leading rows as are needed to pin them down."""
        rows = self._diffuse_rows(table) if self.diffuse_entries else 0
        if 0 < self.presample < rows:
            raise DataError(
                f"The diffuse states need {rows} rows, so presample must be 0 or at least {rows}."
            )
        return arrange(table.to_numpy(), self.presample, rows)

    def filter(self, params: Params, sample: Any) -> Filtered:
        """Solve the model and filter the data."""
        system, start, status = self.solve(params)
        system, start = harmless_unless(status == 0, system, start)
        state, log_likelihood = filter_sample(
            system, start, sample, self.diffuse_entries, status == 0
        )
        return Filtered.checked(log_likelihood, status, system, state)

    @functools.cached_property
    def _pilot(self) -> System:
        """The system at one valid draw from the prior."""
        with jax.core.eval_context(), computing():
            draws = self.prior.sample(jax.random.key(0), 256)
            for i in range(256):
                system, _, status = solve_at(take(draws, i), self)
                if status == 0:
                    return to_numpy(system.dense())
        raise ModelError(
            "No prior draw is valid with these diffuse states. Every other state must be stationary and must not "
            "depend on a diffuse one, unless initial_mean and initial_cov are given."
        )

    def _diffuse_rows(self, table: pd.DataFrame) -> int:
        effect = np.eye(self._pilot.size)[:, list(self.diffuse_entries)]
        seen = np.zeros((0, effect.shape[1]))
        for row, present in enumerate(table.notna().to_numpy()):
            seen = np.concatenate([seen, self._pilot.observed.lagged[present] @ effect])
            effect = self._pilot.motion.lagged @ effect
            if len(seen) and np.linalg.matrix_rank(seen, rtol=1e-9) == effect.shape[1]:
                return row + 1
        raise DataError(
            "The data do not pin down every diffuse state. Add rows, or list fewer states in diffuse=."
        )


def harmless_unless(
    valid: Any, system: System, start: Gaussian
) -> tuple[System, Gaussian]:
    """Swap a failed solution for white noise, which keeps NaN out of gradients."""
    system, start = jax.tree.map(
        lambda leaf: jnp.where(valid, leaf, 0.0), (system, start)
    )
    noise = jnp.where(valid, 0.0, jnp.eye(len(system.observed.intercept)))
    if system.obs_cov is not None:
        return system._replace(obs_cov=system.obs_cov + noise), start
    impact = system.observed.impact + noise @ jnp.eye(*system.observed.impact.shape)
    return system._replace(observed=Block(*system.observed[:2], impact)), start


@compiled
def solve_at(params: Params, model: LinearModel) -> Solved:
    """`LinearModel.solve`, compiled."""
    return model.solve(params)


def require_linear(model: Family, what: str) -> LinearModel:
    """`model`, if it is linear and Gaussian."""
    if not isinstance(model, LinearModel):
        raise ModelError(
            f"{what} needs a linear Gaussian model, which {model.name} is not."
        )
    return model


def _as_arrays(space: Any) -> StateSpace:
    """Turn lists into arrays, numbers into 1 x 1 matrices, and check that the shapes fit together."""
    if not isinstance(space, StateSpace):
        raise ModelError(
            f"build must return a bridgejax.StateSpace, not {type(space).__name__}."
        )
    arrays = {
        name: jnp.asarray(value, float)
        for name, value in vars(space).items()
        if value is not None
    }
    vectors = ("state_intercept", "obs_intercept", "initial_mean")
    arrays = {
        name: (jnp.atleast_1d if name in vectors else jnp.atleast_2d)(value)
        for name, value in arrays.items()
    }
    m, n, k = (
        len(arrays["transition"]),
        len(arrays["design"]),
        arrays["shock_loading"].shape[-1],
    )
    shapes = ((m, m), (m, k), (n, m), (m,), (n,), (n, n), (m,), (m, m))
    for field, shape in zip(dataclasses.fields(StateSpace), shapes, strict=True):
        if field.name in arrays and arrays[field.name].shape != shape:
            raise ModelError(
                f"StateSpace.{field.name} has shape {arrays[field.name].shape}, but {m} states, "
                f"{n} observables and {k} shocks need {shape}."
            )
    return StateSpace(**arrays)


class Model(LinearModel):
    """A linear Gaussian model: a pure JAX function from parameters to a `StateSpace`, and a prior.

    Args:
        build: takes a dict of parameters and returns a `StateSpace`.
        prior: a prior, or a fixed value, for each parameter.
        observables, shocks, states: names, in the order of the matrices.
        presample: leading rows that are filtered but not counted.
        diffuse: names of states with a flat start.
    """

    def __init__(
        self,
        build: Callable[[Params], StateSpace],
        prior: Mapping[str, Any],
        *,
        observables: Sequence[str],
        shocks: Sequence[str] | None = None,
        states: Sequence[str] | None = None,
        presample: int = 0,
        diffuse: Sequence[str] = (),
    ) -> None:
        self.build, prior = build, prior if isinstance(prior, Prior) else Prior(prior)
        try:
            space = jax.eval_shape(
                lambda params: _as_arrays(build(params)), prior.placeholders()
            )
        except KeyError as error:
            raise ModelError(
                f"build reads the parameter {error}, but the prior has only {listing(prior)}."
            ) from error
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "build must be traceable: use jax.numpy, and jnp.where in place of if."
            ) from error
        size, count = space.shock_loading.shape
        shocks = [f"shock_{i + 1}" for i in range(count)] if shocks is None else shocks
        states = [f"state_{i + 1}" for i in range(size)] if states is None else states
        super().__init__(prior, observables, shocks, states, presample)
        for kind, needed in (
            ("observables", space.design.shape[0]),
            ("shocks", count),
            ("states", size),
        ):
            if len(getattr(self, kind)) != needed:
                raise ModelError(
                    f"{kind} has {len(getattr(self, kind))} names, but the matrices have {needed}."
                )
        for name in distinct_names("diffuse", diffuse):
            if name not in self.states:
                raise ModelError(unknown("state", name, self.states))
            self.diffuse_entries += (self.states.index(name),)

    def solve(self, params: Params) -> Solved:
        """Build the matrices and reduce them."""
        return reduce(
            isolated(lambda: _as_arrays(self.build(params))), self.diffuse_entries
        )

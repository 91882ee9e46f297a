"""Nonlinear models, which serve scenarios only.

They have no likelihood: the parameters and the last state are drawn elsewhere, and the
user's functions are simulated from there.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pandas as pd
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from bridgejax.backend.constants import isolated
from bridgejax.backend.fingerprints import fingerprint, floats
from bridgejax.errors import ModelError, distinct_names, listing
from bridgejax.families.outlook import Outlook
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family, Filtered
from bridgejax.paths.law import Noise, PathLaw, Shape

#: A user's function of a state, the shocks and the parameters.
Equations = Callable[[Array, Array, Params], ArrayLike | Sequence[ArrayLike]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Simulated(PathLaw):
    """The paths of the user's functions, from the state among the parameters."""

    model: "Nonlinear"
    params: Params

    def noise_shapes(self, dates: int) -> list[Shape]:
        return [(0,), (dates, len(self.model.shocks)), (dates, 0), (dates, 0)]

    def path(self, noise: Noise) -> Array:
        transition, measurement = self.model.equations

        def advance(before: Array, shock: Array) -> tuple[Array, Array]:
            state = _evaluate(transition, before, shock, self.params)
            observables = _evaluate(measurement, state, shock, self.params)
            return state, jnp.concatenate([observables, state, shock])

        return lax.scan(advance, self.params["state"], noise.shocks)[1]


def _evaluate(function: Equations, state: Array, shock: Array, params: Params) -> Array:
    """What a user's function returns, as a vector."""

    def as_vector() -> Array:
        return jnp.ravel(jnp.asarray(function(state, shock, params), float))

    return isolated(as_vector)


class Nonlinear(Family):
    """A model made by `nonlinear`, whose `equations` are its two functions."""

    equations: tuple[Equations, Equations]
    has_likelihood = False
    _function_attributes = ("equations",)

    def _fingerprints(self) -> tuple[str | None, ...]:
        state = floats(len(self.states))
        shock = floats(len(self.shocks))
        params = self.prior.placeholders()
        return tuple(
            fingerprint(functools.partial(_evaluate, function), state, shock, params)
            for function in self.equations
        )

    def _reread(self) -> None:
        transition, measurement = self.equations
        _check_size(self, transition, "states", len(self.states))
        _check_size(self, measurement, "observables", len(self.observables))

    def prepare(self, table: pd.DataFrame, outlook: Outlook | None = None) -> None:
        """Nothing: the data only supply the dates and the history to plot."""
        self._refuse_cells(outlook)

    def filter(
        self, params: Params, sample: None, key: Array | None = None
    ) -> Filtered:
        """The paths from the given state, with a log-likelihood of zero."""
        return Filtered.checked(jnp.zeros(()), 0, _Simulated(self, params))


def nonlinear(
    transition: Equations,
    measurement: Equations,
    *,
    observables: Sequence[str],
    shocks: Sequence[str],
    states: Sequence[str],
    parameters: Sequence[str] | Mapping[str, Sequence[int]] = (),
) -> Nonlinear:
    """A nonlinear model, for scenarios only. With shocks e_t ~ N(0, I)::

        s_t = transition(s_{t-1}, e_t, params)
        y_t = measurement(s_t, e_t, params)

    Args:
        transition: a JAX function of vectors, which are in the order of the names.
        measurement: likewise.
        observables: the names of y.
        shocks: the names of e.
        states: the names of s.
        parameters: the names of scalar parameters, or a dict from names to shapes.

    Returns:
        A model without a likelihood. Give `Posterior.from_draws` its parameters, and
        the last state as the entry `"state"`.

    Raises:
        ModelError: if a function reads a parameter that is not listed, or returns the
            wrong number of values.

    Examples:
        >>> import jax.numpy as jnp, bridgejax as bj
        >>> model = bj.models.nonlinear(
        ...     lambda state, shock, params: params["rho"] * state + shock,
        ...     lambda state, shock, params: jnp.maximum(state, 0.0),
        ...     observables=["ffr"],
        ...     shocks=["policy"],
        ...     states=["shadow_rate"],
        ...     parameters=["rho"],
        ... )
        >>> model.prior.shapes
        {'rho': (), 'state': (1,)}
    """
    shapes: dict[str, Sequence[int]]
    if isinstance(parameters, Mapping):
        shapes = dict(parameters)
    else:
        shapes = dict.fromkeys(distinct_names("parameters", parameters), ())
    shapes["state"] = (len(distinct_names("states", states)),)
    prior = {
        name: dist.ImproperUniform(constraints.real, (), tuple(shape))
        for name, shape in shapes.items()
    }
    model = Nonlinear(prior, observables, shocks, states, 0)
    model.equations = (transition, measurement)
    model._reread()
    return model


def _check_size(model: Nonlinear, function: Equations, kind: str, needed: int) -> None:
    """Trace a user's function, and refuse it unless it returns `needed` values."""

    def as_array(state: Array, shock: Array, params: Params) -> Array:
        return jnp.asarray(function(state, shock, params))

    state = jnp.zeros(len(model.states))
    shock = jnp.zeros(len(model.shocks))
    try:
        result = jax.eval_shape(as_array, state, shock, model.prior.placeholders())
    except KeyError as error:
        raise ModelError(
            f"The model reads the parameter {error}, but parameters= lists "
            f"{listing(model.prior)}."
        ) from error
    if result.size != needed:
        raise ModelError(
            f"A function returns {result.size} values, but there are {needed} {kind}."
        )

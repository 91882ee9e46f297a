"""Nonlinear models, which are simulated from parameter and state draws made elsewhere."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpyro.distributions import constraints

from bridgejax.core.constants import isolated
from bridgejax.core.errors import ModelError, distinct_names, listing
from bridgejax.models.family import Family, Origin
from bridgejax.models.prior import Params
from bridgejax.statespace.system import Gaussian

_Function = Callable[[Array, Array, Params], Any]


class Nonlinear(Family):
    """A model made by `nonlinear`."""

    gaussian = has_likelihood = False
    transition: _Function
    measurement: _Function

    def prepare(self, table: pd.DataFrame) -> None:
        """The data only supply the dates and the history to plot."""
        return None

    def origin(self, params: Params, sample: Any) -> Origin:
        """The given state."""
        return Origin.checked(jnp.zeros(()), 0, None, Gaussian(params["state"], None), params)

    def advance(self, origin: Origin, state: Array, shock: Array) -> tuple[Array, Array]:
        """Apply the user's functions."""

        def apply(function: _Function, state: Array) -> Array:
            return isolated(lambda: jnp.ravel(jnp.asarray(function(state, shock, origin.extra), float)))

        state = apply(self.transition, state)
        return state, jnp.concatenate([apply(self.measurement, state), state])


def nonlinear(
    transition: _Function,
    measurement: _Function,
    *,
    observables: Sequence[str],
    shocks: Sequence[str],
    states: Sequence[str],
    parameters: Sequence[str] | Mapping[str, Sequence[int]] = (),
) -> Nonlinear:
    """A model s_t = transition(s_{t-1}, e_t, params), y_t = measurement(s_t, e_t, params), for scenarios only.

    Give `Posterior.from_draws` the parameters, and the last state as the entry `"state"`.

    Args:
        transition, measurement: JAX functions of vectors, in the order of the names. The shocks are N(0, 1).
        observables, shocks, states: their names.
        parameters: the names of scalar parameters, or a dict from names to shapes.
    """
    shapes: dict[str, Any] = (
        dict(parameters)
        if isinstance(parameters, Mapping)
        else dict.fromkeys(distinct_names("parameters", parameters), ())
    )
    shapes = {**shapes, "state": (len(distinct_names("states", states)),)}
    prior = {name: dist.ImproperUniform(constraints.real, (), tuple(shape)) for name, shape in shapes.items()}
    model = Nonlinear(prior, observables, shocks, states, 0)
    model.transition, model.measurement = transition, measurement
    for function, kind in ((transition, "states"), (measurement, "observables")):
        try:
            arguments = (jnp.zeros(len(model.states)), jnp.zeros(len(model.shocks)), model.prior.placeholders())
            size = jax.eval_shape(lambda *given, function=function: jnp.asarray(function(*given)), *arguments).size
        except KeyError as error:
            raise ModelError(
                f"The model reads the parameter {error}, but parameters= lists {listing(shapes)}."
            ) from error
        if size != len(getattr(model, kind)):
            raise ModelError(f"A function returns {size} values, but there are {len(getattr(model, kind))} {kind}.")
    return model

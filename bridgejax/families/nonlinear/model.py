"""Nonlinear models, which are simulated from parameter and state draws made elsewhere."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpyro.distributions import constraints

from bridgejax.backend.constants import isolated
from bridgejax.errors import ModelError, distinct_names, listing
from bridgejax.families.dynamics import Simulated
from bridgejax.families.filtered import Filtered
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.statespace.system import Gaussian

_Function = Callable[[Array, Array, Params], Any]


@dataclasses.dataclass(frozen=True)
class _UserStep(Simulated):
    transition: _Function
    measurement: _Function

    def advance(
        self, filtered: Filtered, state: Array, shock: Array
    ) -> tuple[Array, Array]:
        """Apply the user's functions."""

        def apply(function: _Function, state: Array) -> Array:
            return isolated(
                lambda: jnp.ravel(
                    jnp.asarray(function(state, shock, filtered.extra), float)
                )
            )

        state = apply(self.transition, state)
        return state, jnp.concatenate([apply(self.measurement, state), state])


class Nonlinear(Family):
    """A model made by `nonlinear`."""

    def prepare(self, table: pd.DataFrame) -> None:
        """The data only supply the dates and the history to plot."""
        return None

    def filter(self, params: Params, sample: Any) -> Filtered:
        """The given state."""
        return Filtered.checked(
            jnp.zeros(()), 0, None, Gaussian(params["state"], None), params
        )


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
    prior = {
        name: dist.ImproperUniform(constraints.real, (), tuple(shape))
        for name, shape in shapes.items()
    }
    model = Nonlinear(prior, observables, shocks, states, 0)
    model.dynamics = _UserStep(transition, measurement)
    for function, kind in ((transition, "states"), (measurement, "observables")):
        try:
            arguments = (
                jnp.zeros(len(model.states)),
                jnp.zeros(len(model.shocks)),
                model.prior.placeholders(),
            )
            size = jax.eval_shape(
                lambda *given, function=function: jnp.asarray(function(*given)),
                *arguments,
            ).size
        except KeyError as error:
            raise ModelError(
                f"The model reads the parameter {error}, but parameters= lists {listing(shapes)}."
            ) from error
        if size != len(getattr(model, kind)):
            raise ModelError(
                f"A function returns {size} values, but there are {len(getattr(model, kind))} {kind}."
            )
    return model

"""A model's joint prior, and the one map between its parameters and a flat vector of free numbers."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from bridgejax.backend.constants import constant
from bridgejax.errors import ModelError, listing, unknown
from bridgejax.priors.marginal import Marginal, NumpyroMarginal

Params = dict[str, Any]


@jax.tree_util.register_static
class Prior(Mapping[str, Any]):
    """Independent priors by parameter name. It reads like the dict from which it was made."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, priors: Mapping[str, Any]) -> None:
        if not isinstance(priors, Mapping):
            raise ModelError(
                f"The prior must be a dict from parameter names to priors, not {type(priors).__name__}."
            )
        self._given = dict(priors)
        self.free: dict[str, Marginal | NumpyroMarginal] = {}
        self.fixed: dict[str, np.ndarray] = {}
        for name, prior in priors.items():
            if isinstance(prior, Marginal):
                self.free[name] = prior
            elif isinstance(prior, dist.Distribution):
                if prior.is_discrete:
                    raise ModelError(
                        f"The prior of {name!r} is discrete. Parameters must be continuous."
                    )
                self.free[name] = NumpyroMarginal(prior)
            else:
                self.fixed[name] = _fixed_value(name, prior)
        self.shapes = {
            name: tuple((self.free | self.fixed)[name].shape) for name in priors
        }

    def __getitem__(self, name: str) -> Any:
        return self._given[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def __repr__(self) -> str:
        return f"Prior({self._given!r})"

    def describe(self) -> dict[str, Any]:
        """Each prior as JSON can hold it."""
        return {
            name: self.free[name].describe()
            if name in self.free
            else self.fixed[name].tolist()
            for name in self
        }

    def placeholders(self) -> Params:
        """The parameters' shapes, for `jax.eval_shape`."""
        return {
            name: jax.ShapeDtypeStruct(shape, jnp.result_type(float))
            for name, shape in self.shapes.items()
        }

    @functools.cached_property
    def size(self) -> int:
        """The dimension of free space."""
        return jax.eval_shape(self.unconstrain, self.placeholders()).shape[0]

    @functools.cached_property
    def log_mass(self) -> float:
        """The log probability of all bounds under the untruncated priors."""
        return sum(prior.log_mass() for prior in self.free.values())

    def log_prob(self, params: Mapping[str, Any]) -> Array:
        """The log density at `params`: -inf outside the bounds, and not renormalised for them."""
        return sum(
            (
                prior.log_prob(jnp.asarray(params[name], float))
                for name, prior in self.free.items()
            ),
            jnp.zeros(()),
        )

    def sample(self, key: Array, count: int) -> Params:
        """`count` draws of every parameter."""
        keys = jax.random.split(key, len(self.free))
        draws = {
            name: prior.sample(keys[i], count)
            for i, (name, prior) in enumerate(self.free.items())
        }
        return self.complete(draws, count)

    @jax.numpy_rank_promotion("allow")  # numpyro's bijections rely on it
    def constrain(self, free: Array) -> tuple[Params, Array]:
        """The parameters at a point of free space, and the log Jacobian of that map."""
        params: Params = {name: constant(value) for name, value in self.fixed.items()}
        log_jacobian, start = jnp.zeros(()), 0
        for name, prior in self.free.items():
            bijection = prior.bijection()
            shape = bijection.inverse_shape(prior.shape)
            part = free[start : start + math.prod(shape)].reshape(shape)
            params[name] = bijection(part)
            log_jacobian += jnp.sum(bijection.log_abs_det_jacobian(part, params[name]))
            start += part.size
        return params, log_jacobian

    @jax.numpy_rank_promotion("allow")
    def unconstrain(self, params: Mapping[str, Any]) -> Array:
        """The point of free space for `params`."""
        parts = [
            jnp.ravel(prior.bijection().inv(jnp.asarray(params[name])))
            for name, prior in self.free.items()
        ]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def complete(self, params: Mapping[str, Any], count: int | None = None) -> Params:
        """Check names and shapes and add the fixed parameters. `count` is the length of a leading axis."""
        if not isinstance(params, Mapping):
            raise ModelError(
                f"params must be a dict from names to values, not {type(params).__name__}."
            )
        for name in params:
            if name not in self.shapes:
                raise ModelError(unknown("parameter", name, self))
        missing = [name for name in self.free if name not in params]
        if missing:
            raise ModelError(f"params lacks {listing(missing)}.")
        lead, result = () if count is None else (count,), {}
        for name, shape in self.shapes.items():
            value = (
                params[name]
                if name in params
                else np.broadcast_to(self.fixed[name], lead + shape)
            )
            traced = any(
                isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)
            )
            try:
                value = jnp.asarray(value, float) if traced else np.array(value, float)
            except (TypeError, ValueError):
                raise ModelError(
                    f"The parameter {name!r} must be a number or an array, not {value!r}."
                ) from None
            if value.shape != lead + shape:
                raise ModelError(
                    f"The parameter {name!r} has shape {value.shape}, but {lead + shape} is needed."
                )
            if not traced and not np.isfinite(value).all():
                raise ModelError(f"The parameter {name!r} holds NaN or infinity.")
            result[name] = value
        return result

    def complete_batch(self, params: Mapping[str, Any]) -> Params:
        """`complete` for parameters with a leading axis of draws."""
        if not isinstance(params, Mapping) or not params:
            raise ModelError(
                "params must be a dict from names to arrays with a leading axis of draws."
            )
        name, first = next(iter(params.items()))
        if np.ndim(first) == 0 or len(first) == 0:
            raise ModelError(
                f"The parameter {name!r} needs a leading axis with at least one draw."
            )
        return self.complete(params, len(first))


def _fixed_value(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        array = np.asarray(np.nan)
    if not np.isfinite(array).all():
        raise ModelError(
            f"The prior of {name!r} must come from bridgejax.priors or numpyro, or be a finite number; got {value!r}."
        )
    return array

"""The traceable likelihood functions."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.backend.parallel import compiled
from bridgejax.errors import ModelError
from bridgejax.families.dynamics import Simulated
from bridgejax.families.protocol import Family
from bridgejax.families.scoring import score, scores


def as_model(model: Any) -> Family:
    """`model`, if it is one."""
    if not isinstance(model, Family):
        hint = " Call it first, with brackets." if callable(model) else ""
        raise ModelError(
            f"Expected a model from bridgejax.Model or bridgejax.models, not {model!r:.60}.{hint}"
        )
    return model


def with_likelihood(model: Any) -> Family:
    """`model`, if it is one that has a likelihood."""
    if isinstance(as_model(model).dynamics, Simulated):
        raise ModelError(
            "A nonlinear model has no likelihood here. Give its draws to Posterior.from_draws."
        )
    return model


@compiled
def _score(params: Any, model: Family, sample: Any) -> tuple[Array, Array, Array]:
    with jax.default_matmul_precision("highest"):
        return score(params, model, sample)


def log_likelihood(
    model: Family, params: Mapping[str, Any], data: Any, *, return_status: bool = False
) -> Any:
    """The log-likelihood of `data`, in the caller's precision. `jit`, `vmap` and `grad` work over `params`.

    A failure gives -inf. With `return_status`, a code for `bridgejax.Status` comes back beside it.
    """
    sample = with_likelihood(model).prepare(model.table(data))
    value, _, status = _score(model.prior.complete(params), model, sample)
    return (value, status) if return_status else value


def batch_log_likelihood(
    model: Family, params: Mapping[str, Any], data: Any, *, return_status: bool = False
) -> Any:
    """`log_likelihood` for parameters with a leading axis, in cache-sized chunks on every core."""
    sample = with_likelihood(model).prepare(model.table(data))
    value, _, status = map(
        jnp.asarray, scores(model.prior.complete_batch(params), model, sample)
    )
    return (value, status) if return_status else value

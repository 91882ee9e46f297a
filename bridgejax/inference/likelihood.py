"""The traceable likelihood functions."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from bridgejax.backend.compilation import compiled
from bridgejax.errors import ModelError
from bridgejax.families.dynamics import Simulated
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.scoring import score, scores


def as_model(model: object) -> Family:
    """`model`, up to date with its functions. Anything else raises a `ModelError`."""
    if not isinstance(model, Family):
        hint = " Call it first, with brackets." if callable(model) else ""
        raise ModelError(
            "Expected a model from bridgejax.Model or bridgejax.models, "
            f"not {model!r:.60}.{hint}"
        )
    model.refresh()
    return model


def with_likelihood(model: object) -> Family:
    """`model`, if it is one that has a likelihood. Else this raises a `ModelError`."""
    family = as_model(model)
    if isinstance(family.dynamics, Simulated):
        raise ModelError(
            "A nonlinear model has no likelihood here. "
            "Give its draws to Posterior.from_draws."
        )
    return family


def _prepared(model: Family, data: pd.DataFrame) -> Any:
    """The data for a model whose likelihood needs only the parameters."""
    table = with_likelihood(model).table(data)
    if model.latent_shapes(table):
        raise ModelError(
            "A VAR with floor=, volatility= or mixed frequencies has no likelihood in "
            "closed form. Compare it with others by bridgejax.evaluation.backtest."
        )
    return model.prepare(table)


@compiled
def _score(params: Params, model: Family, sample: Any) -> tuple[Array, Array, Array]:
    with jax.default_matmul_precision("highest"):
        return score(params, model, sample)


def log_likelihood(
    model: Family,
    params: Mapping[str, ArrayLike],
    data: pd.DataFrame,
    *,
    return_status: bool = False,
) -> Array | tuple[Array, Array]:
    """The log-likelihood of `data`, in the caller's precision.

    `jit`, `vmap` and `grad` work over `params`.

    Args:
        model: a `Model`, or one from `bridgejax.models`.
        params: a value for each parameter. Fixed ones may be left out.
        data: a DataFrame with a column for each observable; NaN means missing.
        return_status: whether to return a code for `bridgejax.Status` too.

    Returns:
        The log-likelihood, which is -inf where the model fails. With `return_status`,
        that and the code which says why.

    Raises:
        ModelError: if the model has no likelihood, or `params` does not fit it.
        DataError: if the data do not suit the model.

    Examples:
        >>> import bridgejax as bj
        >>> model = bj.models.var(["ffr"], 1)
        >>> params = {"intercept": [0.5], "ar": [[[0.9]]], "cov": [[-1.0]]}
        >>> print(bj.log_likelihood(model, params, bj.datasets.us_macro()))
        -inf
    """
    sample = _prepared(model, data)
    value, _, status = _score(model.prior.complete(params), model, sample)
    return (value, status) if return_status else value


def batch_log_likelihood(
    model: Family,
    params: Mapping[str, ArrayLike],
    data: pd.DataFrame,
    *,
    return_status: bool = False,
) -> Array | tuple[Array, Array]:
    """`log_likelihood` for many draws, in cache-sized chunks on every core.

    Args:
        model: a `Model`, or one from `bridgejax.models`.
        params: for each parameter, values along a leading axis of draws.
        data: a DataFrame with a column for each observable; NaN means missing.
        return_status: whether to return codes for `bridgejax.Status` too.

    Returns:
        (draws,) log-likelihoods. With `return_status`, those and (draws,) codes.

    Raises:
        ModelError: if the model has no likelihood, or `params` does not fit it.
        DataError: if the data do not suit the model.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> bj.batch_log_likelihood(model, posterior.params, data).shape
        (256,)
    """
    sample = _prepared(model, data)
    values, _, status = scores(model.prior.complete_batch(params), model, sample)
    if return_status:
        return jnp.asarray(values), jnp.asarray(status)
    return jnp.asarray(values)

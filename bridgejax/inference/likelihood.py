"""The traceable likelihood functions."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from bridgejax.backend.compilation import compiled
from bridgejax.backend.runtime import as_key, leading_size
from bridgejax.errors import DataError, ModelError, listing
from bridgejax.families.prior import Params
from bridgejax.families.protocol import FILTERS, SEEDS, Family, no_closed_likelihood
from bridgejax.families.scoring import score, scores
from bridgejax.families.user_model import taking
from bridgejax.filters.seeds import draw_seeds

#: A table, or an array of (dates, observables and then exogenous series).
Data: TypeAlias = pd.DataFrame | Array | np.ndarray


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
    if not family.has_likelihood:
        raise ModelError(family.refusal)
    return family


def _prepared(model: Family, data: Data) -> Any:
    """The data for a model whose likelihood needs only the parameters."""
    model = with_likelihood(model)
    if isinstance(data, np.ndarray | Array):
        names = model.observables + model.terms.exogenous
        values = _as_columns(data, names, model.presample)
        if isinstance(values, jax.core.Tracer):
            return model.prepare_traced(model.traced_table(values))
        data = pd.DataFrame(np.asarray(values), columns=list(names))
    table = model.table(data)
    if model.latent_shapes(table):
        raise no_closed_likelihood()
    return model.prepare(table)


def _as_columns(
    array: Array | np.ndarray, names: tuple[str, ...], presample: int
) -> Array | np.ndarray:
    """A user's array as (dates, names) real numbers."""
    if array.ndim == 1 and len(names) == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != len(names) or array.dtype.kind not in "fiu":
        raise DataError(
            "An array of data must hold real numbers, with a row for each date and the "
            f"{len(names)} columns {listing(names)}. This one is {array.dtype}, with "
            f"the shape {array.shape}."
        )
    if len(array) <= presample:
        raise DataError(
            f"The data have {len(array)} rows, and the presample takes {presample}. "
            "Add rows."
        )
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(float), np.nan)
    return array.astype(float) if isinstance(array, jax.core.Tracer) else array


def with_seeds(
    model: Family, params: Mapping[str, ArrayLike], key: Array | None, *, batch: bool
) -> Params:
    """The user's parameters, checked, with the seeds of a filter that is random."""
    seeds = None
    if isinstance(params, Mapping) and SEEDS in params:
        seeds = params[SEEDS]
        params = {name: params[name] for name in params if name != SEEDS}
    prior = model.prior
    complete = prior.complete_batch(params) if batch else prior.complete(params)
    key = None if key is None else as_key(key)
    if model.state_particles is None:
        return complete
    if key is not None:
        seeds = draw_seeds(key, (leading_size(complete),) if batch else ())
    if seeds is None:
        raise ModelError(
            f"This model's likelihood is estimated by {FILTERS[model.filter_name]}, "
            "which is random. Pass key=jax.random.key(0)."
        )
    return complete | {SEEDS: seeds}


@compiled
def _score(params: Params, model: Family, sample: Any) -> tuple[Array, Array, Array]:
    with jax.default_matmul_precision("highest"):
        return score(params, model, sample)


def log_likelihood(
    model: Family,
    params: Mapping[str, ArrayLike],
    data: Data,
    *,
    key: Array | None = None,
    return_status: bool = False,
) -> Array | tuple[Array, Array]:
    """The log-likelihood of `data`, in the caller's precision.

    `jit`, `vmap` and `grad` work over `params`, and over data that are an array. A
    nonlinear model has no `grad`; docs/nonlinear.md describes its filters.

    Args:
        model: a `Model`, or one from `bridgejax.models`.
        params: a value for each parameter. Fixed ones may be left out.
        data: a DataFrame with a column for each observable; NaN means missing. Or
            an array of (dates, observables and then exogenous series), whose rows are
            labelled 0, 1, 2 and so on. A fault in a traced one gives -inf.
        key: for a particle filter, whose estimate of the likelihood itself is unbiased.
            Other filters ignore it. `model.filter_name` says which is used.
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
    model = taking(model, params)
    sample = _prepared(model, data)
    value, _, status = _score(
        with_seeds(model, params, key, batch=False), model, sample
    )
    return (value, status) if return_status else value


def batch_log_likelihood(
    model: Family,
    params: Mapping[str, ArrayLike],
    data: Data,
    *,
    key: Array | None = None,
    return_status: bool = False,
) -> Array | tuple[Array, Array]:
    """`log_likelihood` for many draws, in cache-sized chunks on every core.

    Args:
        model: a `Model`, or one from `bridgejax.models`.
        params: for each parameter, values along a leading axis of draws.
        data: as for `log_likelihood`.
        key: likewise. Each draw gets noise of its own from it.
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
    model = taking(model, params, batch=True)
    sample = _prepared(model, data)
    values, _, status = scores(
        with_seeds(model, params, key, batch=True), model, sample
    )
    if return_status:
        return jnp.asarray(values), jnp.asarray(status)
    return jnp.asarray(values)

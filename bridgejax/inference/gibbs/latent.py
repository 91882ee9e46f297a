"""Draw a model's latent values at parameters that came from elsewhere."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
from jax import Array, lax
from numpy.typing import ArrayLike

from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import PyTree, computing, leading_size, to_numpy
from bridgejax.families.posteriors import GibbsSampler
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family

#: Given the parameters, the latent values forget their start in far fewer sweeps.
_SWEEPS = 60


def _draw(numbered: tuple[Array, Params], sampler: GibbsSampler) -> Params:
    number, params = numbered
    key = jax.random.fold_in(jax.random.key(0), number)

    def sweep(count: Array, state: PyTree) -> PyTree:
        return sampler.sweep_latent(jax.random.fold_in(key, count), state)

    return sampler.params(lax.fori_loop(0, _SWEEPS, sweep, sampler.start_at(params)))


def with_latent_values(
    model: Family, params: Mapping[str, ArrayLike], table: pd.DataFrame
) -> Params:
    """Check some draws, and give each its own latent values if the model has any.

    The key is fixed, so that `Posterior.at` needs none.

    Args:
        model: the model.
        params: with a leading axis of draws. Latent values among them are replaced.
        table: the data, from `model.table`.

    Raises:
        ModelError: if `params` does not fit the model.
    """
    latent = model.latent_shapes(table)
    if not latent:
        return model.prior.complete_batch(params)
    if isinstance(params, Mapping):
        params = {name: params[name] for name in params if name not in latent}
    draws = model.prior.complete_batch(params)
    numbered = (np.arange(leading_size(draws)), draws)
    with computing():
        drawn = to_numpy(map_particles(_draw, numbered, model.gibbs(table)))
    return draws | {name: drawn[name] for name in latent}

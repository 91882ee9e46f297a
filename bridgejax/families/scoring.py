"""Filter the data at many parameter draws, with one executable for each model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.parallel import in_blocks, map_block, map_particles
from bridgejax.backend.status import Status
from bridgejax.families.filtered import Filtered
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family


def assess(params: Params, model: Family, sample: Any) -> tuple[Filtered, Array]:
    """The filtered and the log system prior. Its one executable serves estimation and scenarios alike."""
    filtered = model.filter(params, sample)
    factor = jnp.where(
        filtered.status == 0, model.log_system_prior(params, filtered), 0.0
    )
    return filtered, jnp.where(jnp.isnan(factor), -jnp.inf, factor)


def _numbers(filtered: Filtered, factor: Array) -> tuple[Array, Array, Array]:
    return filtered.log_likelihood, factor, filtered.status


def score(params: Params, model: Family, sample: Any) -> tuple[Array, Array, Array]:
    """The log-likelihood, the log system prior and the status of one draw."""
    return _numbers(*assess(params, model, sample))


def scores(params: Params, model: Family, sample: Any) -> tuple[Array, Array, Array]:
    """`score` for all draws, on the tuned path."""
    sample = jax.device_put(sample)
    return in_blocks(
        lambda block: _numbers(*map_block(assess, block, model, sample)), params
    )


def filter_draws(params: Params, model: Family, table: pd.DataFrame) -> Filtered:
    """The filtered of each draw."""
    return map_particles(assess, params, model, model.prepare(table))[0]


def describe_failures(status: np.ndarray) -> str:
    """The reasons among status codes, most frequent first."""
    counts = np.bincount(np.ravel(status), minlength=2)[1:]
    order = np.argsort(-counts)[: np.count_nonzero(counts)]
    return "; ".join(
        f"for {counts[i]} of {np.size(status)}, {Status(i + 1).message}" for i in order
    )

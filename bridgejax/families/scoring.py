"""Filter the data at many parameter draws, with one executable for each model."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.parallel import in_blocks, light_block, map_block, map_particles
from bridgejax.backend.runtime import computing, take
from bridgejax.backend.status import Status
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family, Filtered, PreparedSample
from bridgejax.statespace.likelihood import Sample


class Score(NamedTuple):
    """The terms of the log posterior that need the solved model.

    Attributes:
        log_likelihood: -inf after a failure, and never NaN.
        log_system_prior: zero if the model has none, or after a failure.
        status: a code of `Status`.
    """

    log_likelihood: Array
    log_system_prior: Array
    status: Array


def assess(
    params: Params, model: Family, sample: PreparedSample
) -> tuple[Filtered, Array]:
    """Filter the data at one draw, and give its log system prior, which is never NaN.

    Estimation and scenarios both map this very function over their draws, so that they
    share one executable.
    """
    filtered = model.filter(params, sample)
    valid = filtered.status == Status.OK.value
    log_prior = jnp.where(valid, model.log_system_prior(params, filtered.law), 0.0)
    return filtered, jnp.where(jnp.isnan(log_prior), -jnp.inf, log_prior)


def _block_for(params: Params, model: Family, sample: PreparedSample) -> int | None:
    return light_block(params) if model.filters_lightly(sample) else None


def assess_draws(
    params: Params, model: Family, sample: PreparedSample
) -> tuple[Filtered, Array]:
    """`assess` at draws along a leading axis, in blocks on every core."""
    size = _block_for(params, model, sample)
    return map_particles(assess, params, model, sample, size=size)


def _for_likelihood(sample: PreparedSample) -> PreparedSample:
    """Tell the filter that only the likelihood will be differentiated."""

    def mark(part: object) -> object:
        if isinstance(part, Sample):
            return dataclasses.replace(part, likelihood_only=True)
        return part

    return jax.tree.map(mark, sample, is_leaf=lambda part: isinstance(part, Sample))


def score(params: Params, model: Family, sample: PreparedSample) -> Score:
    """The score of one draw. Traceable."""
    filtered, log_system_prior = assess(params, model, _for_likelihood(sample))
    return Score(filtered.log_likelihood, log_system_prior, filtered.status)


def scores(params: Params, model: Family, sample: PreparedSample) -> Score:
    """The scores of draws along a leading axis, in blocks on every core."""
    sample = jax.device_put(sample)

    def score_block(block: Params) -> Score:
        filtered, log_system_prior = map_block(assess, block, model, sample)
        return Score(filtered.log_likelihood, log_system_prior, filtered.status)

    return in_blocks(score_block, params, _block_for(params, model, sample))


def filter_draws(params: Params, model: Family, table: pd.DataFrame) -> Filtered:
    """Filter a table at draws along a leading axis."""
    filtered, _ = assess_draws(params, model, model.prepare(table))
    return filtered


def describe_failures(status: np.ndarray) -> str:
    """The reasons for failure among some codes of `Status`, the most frequent first."""
    # Entry i counts the code i + 1: the code 0 is no failure.
    counts = np.bincount(np.ravel(status), minlength=2)[1:]
    reasons = [
        f"for {counts[i]} of {np.size(status)}, {Status(i + 1).message}"
        for i in np.argsort(-counts)
        if counts[i]
    ]
    return "; ".join(reasons)


def name_the_culprit(model: Family, params: Params, status: np.ndarray) -> str:
    """A sentence on the first draw with the most frequent failure, or nothing."""
    failures = status[status != Status.OK]
    if len(failures) == 0:
        return ""
    code = Status(int(np.bincount(failures).argmax()))
    with computing():
        culprit = model.explain_failure(
            take(params, int(np.argmax(status == code))), code
        )
    where = "Here" if len(status) == 1 else "At one of them"
    return f" {where} {culprit}." if culprit else ""

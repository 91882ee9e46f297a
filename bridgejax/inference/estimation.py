"""From the prior to the posterior."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.sharding import Mesh

from bridgejax.core.archive import PathLike
from bridgejax.core.errors import ModelError, whole_number
from bridgejax.core.runtime import as_key, computing
from bridgejax.inference.checkpoint import Checkpoint
from bridgejax.inference.evidence import prior_normaliser, refine
from bridgejax.inference.exact import estimate_exactly
from bridgejax.inference.identification import identify_like
from bridgejax.inference.likelihood import with_likelihood
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.precision import check_precision
from bridgejax.inference.sampler import SMC, check_cloud, engine, stage_table
from bridgejax.inference.target import Target
from bridgejax.models.family import Family
from bridgejax.smc import driver

ADVICE = "Check that the data are on the model's scale, or use more particles."


def estimate(
    key: Array,
    model: Family,
    data: Any,
    *,
    particles: int | None = None,
    sampler: SMC | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    mesh: Mesh | None = None,
    dtype: str = "float64",
) -> Posterior:
    """Draw from the posterior: exactly where a closed form exists, and otherwise by tempered SMC.

    Args:
        key: a JAX random key. The same key gives the same result.
        model: a `Model`, or one from `bridgejax.models`.
        data: a DataFrame with a column for each observable; NaN means missing.
        particles: the number of draws. By default 2,048, and more for a model with many parameters.
        sampler: settings made by `bridgejax.SMC`.
        progress: whether to show a progress line.
        checkpoint: a file, written after every stage. The same call resumes from it.
        mesh: devices over which to shard the particles.
        dtype: "float32" for hardware without fast float64. Its error is checked at the end.
    """
    key, table = as_key(key), with_likelihood(model).table(data)
    options: dict[str, Any] = {"sampler": sampler, "progress": progress, "checkpoint": checkpoint}
    if model.identification is not None:
        keys = jax.random.split(key)
        reduced = estimate(keys[0], model.identification.reduced, table, particles=particles, mesh=mesh, **options)
        return identify_like(keys[1], reduced, model)
    model.check_data(table)
    if not model.prior.free:
        return Posterior.at(model, {}, table)
    with computing(dtype, mesh):
        target = Target.of(model, table)
        if target.exact is not None:
            count = 4000 if particles is None else whole_number("particles", particles)
            posterior = estimate_exactly(key, model, table, target.exact, count, progress)
        else:
            posterior = _temper_from_prior(key, target, table, _particle_count(model, particles), **options)
    return check_precision(posterior, dtype)


def _particle_count(model: Family, particles: int | None) -> int:
    size = model.prior.size
    if particles is None:
        return 1024 * max(2, round(size / 18))
    if whole_number("particles", particles) < max(32, 4 * size):
        raise ModelError(f"{size} free parameters need at least {max(32, 4 * size)} particles, not {particles}.")
    return particles


def _temper_from_prior(
    key: Array, target: Target, table: pd.DataFrame, count: int, sampler: SMC | None, progress: bool, checkpoint: Any
) -> Posterior:
    keys = jax.random.split(key, 4)
    kernel, settings = engine(sampler, target.evaluate, target)

    def start() -> tuple[Any, None, dict[str, Any]]:
        cloud, share, drawn = target.from_prior(keys[0], count)
        return cloud, None, prior_normaliser(keys[1], target, count, share, drawn) | {"likelihood_evaluations": drawn}

    run = Checkpoint(checkpoint, key, target.model, table, sampler=sampler or SMC(), **{"particle count": count})
    label = "estimate" if progress else None
    state, history, notes = run.temper(keys[2], start, target.evaluate, kernel, settings, progress=label, advice=ADVICE)
    rough, rough_error = driver.evidence(state)
    notes |= {
        "method": "smc",
        "stages": stage_table(history),
        "distinct": check_cloud(state, history, settings),
        "smc_log_evidence": rough + notes["log_valid_mass"] - notes["log_prior_mass"],
        "smc_log_evidence_error": rough_error,
    }
    evidence, error, spent = refine(keys[3], target, state, notes)
    notes["likelihood_evaluations"] += spent + count * (sampler or SMC()).evaluations(history)
    cloud = state.particles
    return Posterior(
        target.model, table, target.params(cloud.position), np.asarray(cloud.cache), evidence, error, notes
    )

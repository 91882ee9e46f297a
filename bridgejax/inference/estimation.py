"""From the prior to the posterior."""

import math
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.sharding import Mesh

from bridgejax.backend.runtime import as_key, computing
from bridgejax.data.archive import PathLike
from bridgejax.errors import ModelError, whole_number
from bridgejax.families.protocol import Family
from bridgejax.families.shocks import Identification
from bridgejax.inference.checkpoint import Checkpoint
from bridgejax.inference.evidence import prior_normaliser, refine
from bridgejax.inference.exact import estimate_exactly
from bridgejax.inference.identification.identify import identify_like
from bridgejax.inference.likelihood import with_likelihood
from bridgejax.inference.modes.search import Search, search, single_peak
from bridgejax.inference.modes.surface import Surface
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.precision import check_precision
from bridgejax.inference.rounds import run as rounds
from bridgejax.inference.rounds.run import Record, Run, Start, Tempered
from bridgejax.inference.sampler import (
    SMC,
    Engine,
    as_sampler,
    check_cloud,
    stage_table,
    uses_modes,
)
from bridgejax.inference.target import Target
from bridgejax.smc import driver
from bridgejax.smc.particles import Particles

#: Prior draws that measure the valid share of the prior, and supply the starts.
PRIOR_DRAWS = 2048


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
    options: dict[str, Any] = {
        "sampler": sampler,
        "progress": progress,
        "checkpoint": checkpoint,
    }
    if isinstance(model.shock_meaning, Identification):
        keys = jax.random.split(key)
        reduced = estimate(
            keys[0],
            model.shock_meaning.reduced,
            table,
            particles=particles,
            mesh=mesh,
            **options,
        )
        return identify_like(keys[1], reduced, model)
    model.check_data(table)
    if not model.prior.free:
        return Posterior.at(model, {}, table)
    with computing(dtype, mesh):
        target = Target.of(model, table)
        if target.exact is not None:
            count = 4000 if particles is None else whole_number("particles", particles)
            posterior = estimate_exactly(
                key, model, table, target.exact, count, progress
            )
        else:
            count, sampler = _particle_count(model, particles), as_sampler(sampler)
            file = Checkpoint(
                checkpoint, key, model, table, sampler, **{"particle count": count}
            )
            posterior = _by_smc(key, target, table, count, sampler, file, progress)
    return check_precision(posterior, dtype)


def _particle_count(model: Family, particles: int | None) -> int:
    size = model.prior.size
    if particles is None:
        return 1024 * max(2, round(size / 18))
    if whole_number("particles", particles) < max(32, 4 * size):
        raise ModelError(
            f"{size} free parameters need at least {max(32, 4 * size)} particles, not {particles}."
        )
    return particles


def posterior_from(
    target: Target,
    table: pd.DataFrame,
    cloud: Particles,
    evidence: tuple[float, float],
    diagnostics: dict[str, Any],
) -> Posterior:
    """The result for a final cloud, given the log evidence and its error."""
    params = target.params(cloud.position)
    log_likelihood = np.asarray(cloud.cache)
    return Posterior(
        target.model, table, params, log_likelihood, *evidence, diagnostics
    )


def find_modes(
    target: Target, prior_draws: Particles, notes: dict[str, Any], progress: bool
) -> Search:
    """Search from valid prior draws, and add the work to `notes`."""
    surface = Surface.of(target, prior_draws.position)
    found = search(surface, prior_draws.position, progress)
    notes["likelihood_evaluations"] += surface.evaluations
    return found


def _draw_prior(
    key: Array, target: Target, count: int
) -> tuple[Particles, dict[str, Any]]:
    """Valid draws from the prior, and the first diagnostics."""
    draw_key, mass_key, _, _ = jax.random.split(key, 4)
    cloud, share, drawn = target.from_prior(draw_key, count)
    notes = prior_normaliser(mass_key, target, count, share, drawn)
    return cloud, notes | {"method": "smc", "likelihood_evaluations": drawn}


def _by_smc(
    key: Array,
    target: Target,
    table: pd.DataFrame,
    count: int,
    sampler: SMC,
    checkpoint: Checkpoint,
    progress: bool,
) -> Posterior:
    """Choose between the checked rounds and one path from the prior."""
    settings = (target, count, sampler, checkpoint, progress)
    if not uses_modes(sampler):
        return _from_prior_alone(key, table, *settings)

    rounds_key = jax.random.fold_in(key, 1)
    record = Record.from_notes(checkpoint.notes)
    if record is not None:
        run = Run(rounds_key, *settings, record)
        latest = run.resume()
    else:
        draws, notes = _draw_prior(key, target, max(count, PRIOR_DRAWS))
        peak = single_peak(draws) if sampler.start == "auto" else None
        if peak is not None:
            posterior = _from_prior_alone(key, table, *settings)
            return _with_one_mode(posterior, peak)
        found = find_modes(target, draws, notes, progress)
        record = Record.begin(found, draws.position, notes, Start.MODES)
        run = Run(rounds_key, *settings, record)
        if checkpoint.notes is None:
            latest = run.first_round()
        else:  # an older release began this run, from the prior
            latest = _temper_from_prior(key, *settings)[0]
            record.start = Start.PRIOR
            record.clouds.append(np.asarray(latest.state.particles.position))
            notes["likelihood_evaluations"] += count * sampler.evaluations(
                latest.stages
            )

    final = run.settle(latest)
    diagnostics = rounds.diagnostics(record, target, final)
    cloud = final.state.particles
    return posterior_from(target, table, cloud, rounds.evidence(record), diagnostics)


def _temper_from_prior(
    key: Array,
    target: Target,
    count: int,
    sampler: SMC,
    checkpoint: Checkpoint,
    progress: bool,
) -> tuple[Tempered, dict[str, Any]]:
    """Algorithm 1 of Cai et al. (2020)."""
    engine = Engine.of(sampler, target)

    def start() -> tuple[driver.State, dict[str, Any]]:
        cloud, notes = _draw_prior(key, target, count)
        return engine.init(cloud), notes

    temper_key = jax.random.split(key, 4)[2]
    label = "estimate" if progress else None
    state, history, notes = checkpoint.temper(temper_key, engine, start, label)
    log_ratio, error = driver.evidence(state, history)
    return Tempered(state, history, log_ratio + notes["log_valid_mass"], error), notes


def _from_prior_alone(
    key: Array,
    table: pd.DataFrame,
    target: Target,
    count: int,
    sampler: SMC,
    checkpoint: Checkpoint,
    progress: bool,
) -> Posterior:
    final, notes = _temper_from_prior(key, target, count, sampler, checkpoint, progress)
    notes |= {
        "method": "smc",
        "start": str(Start.PRIOR),
        "stages": stage_table(final.stages),
        "distinct": check_cloud(
            final.state, final.stages, mixing=sampler.moves is None
        ),
        "smc_log_evidence": final.log_integral - notes["log_prior_mass"],
        "smc_log_evidence_error": final.error,
    }
    refine_key = jax.random.split(key, 4)[3]
    value, error, spent = refine(refine_key, target, final.state, notes)
    notes["likelihood_evaluations"] += spent + count * sampler.evaluations(final.stages)
    return posterior_from(target, table, final.state.particles, (value, error), notes)


def _with_one_mode(posterior: Posterior, log_density: float) -> Posterior:
    """Record the one peak that the prior draws showed without a search."""
    row = {"log_density": log_density, "share": 1.0, "starts": 0, "log_mass": math.nan}
    posterior.diagnostics["modes"] = pd.DataFrame(row, pd.RangeIndex(1, 2, name="mode"))
    return posterior

"""Estimation by SMC: checked rounds from the modes, or one path from the prior."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.inference.evidence import Evidence, prior_normaliser, refine
from bridgejax.inference.modes.search import Search, search, single_peak
from bridgejax.inference.modes.surface import Surface
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.provenance import Provenance
from bridgejax.inference.rounds import summary
from bridgejax.inference.rounds.record import Record, Start, Tempered
from bridgejax.inference.rounds.run import Run
from bridgejax.inference.sampler import (
    SMC,
    Engine,
    check_cloud,
    stage_table,
    uses_modes,
)
from bridgejax.inference.target import PRIOR_DRAWS, Target
from bridgejax.inference.task import Task
from bridgejax.smc import driver
from bridgejax.smc.particles import Particles


class _Keys(NamedTuple):
    """The key of each step.

    Attributes:
        prior: draws from the prior.
        mass: measures the prior's mass.
        temper: tempers from the prior.
        refine: refines that path's evidence.
        rounds: runs the checked rounds.
    """

    prior: Array
    mass: Array
    temper: Array
    refine: Array
    rounds: Array


def estimate_by_smc(key: Array, task: Task) -> Posterior:
    """Choose between the checked rounds and one path from the prior, and run it.

    Args:
        key: a JAX random key.
        task: the posterior and the options. A run that its checkpoint holds is resumed.

    Returns:
        The posterior.
    """
    keys = _Keys._make([*jax.random.split(key, 4), jax.random.fold_in(key, 1)])
    if not uses_modes(task.sampler):
        return _from_prior_alone(keys, task)

    record = Record.from_notes(task.checkpoint.notes)
    if record is not None:
        run = Run(keys.rounds, task, record)
        return _finish_rounds(run, run.resume())

    draws, notes = _draw_prior(keys, task.target, max(task.count, PRIOR_DRAWS))
    peak = single_peak(draws) if task.sampler.start == "auto" else None
    if peak is not None:
        posterior = _from_prior_alone(keys, task)
        posterior.diagnostics["modes"] = _table_of_one_mode(peak)
        return posterior

    found = find_modes(task, draws, notes)
    record = Record.begin(found, draws.position, notes, Start.MODES)
    run = Run(keys.rounds, task, record)
    if task.checkpoint.notes is None:
        return _finish_rounds(run, run.first_round())
    return _finish_rounds(run, _resume_older_run(keys, task, record))


def find_modes(task: Task, prior_draws: Particles, notes: dict[str, Any]) -> Search:
    """Search for the posterior's modes.

    Args:
        task: the posterior and the options.
        prior_draws: valid ones, which supply the starts.
        notes: the diagnostics, to which the likelihoods spent are added.

    Returns:
        What the search found.
    """
    surface = Surface.of(task.target, prior_draws.position)
    found = search(surface, prior_draws.position, task.options.run.progress)
    notes["likelihood_evaluations"] += surface.evaluations
    return found


def path_diagnostics(
    start: Start, final: Tempered, evidence: Evidence, sampler: SMC
) -> dict[str, Any]:
    """Check a cloud that no importance weights have checked, and describe its path.

    Args:
        start: where the cloud came from.
        final: the cloud at temperature one.
        evidence: the estimate along the path.
        sampler: the user's settings.

    Returns:
        Entries for `Posterior.diagnostics`.
    """
    adaptive_moves = sampler.moves is None
    return {
        "start": str(start),
        "stages": stage_table(final.stages),
        "distinct": check_cloud(final.state, final.stages, mixing=adaptive_moves),
        "smc_log_evidence": evidence.value,
        "smc_log_evidence_error": evidence.error,
    }


def _draw_prior(
    keys: _Keys, target: Target, count: int
) -> tuple[Particles, dict[str, Any]]:
    """Valid draws from the prior, and the first diagnostics."""
    draws = target.from_prior(keys.prior, count)
    notes = {
        **prior_normaliser(keys.mass, target, draws),
        "method": str(Provenance.SMC),
        "likelihood_evaluations": draws.tried,
    }
    return draws.particles, notes


def _temper_from_prior(keys: _Keys, task: Task) -> tuple[Tempered, dict[str, Any]]:
    """Algorithm 1 of Cai et al. (2020): the final cloud, and the first diagnostics."""
    engine = Engine.of(task.sampler, task.target)

    def start() -> tuple[driver.State, dict[str, Any]]:
        cloud, notes = _draw_prior(keys, task.target, task.count)
        return engine.init(cloud), notes

    label = task.options.run.label("estimate")
    state, history, notes = task.checkpoint.temper(keys.temper, engine, start, label)
    log_ratio, error = driver.evidence(state, history)
    log_integral = log_ratio + notes["log_valid_mass"]
    return Tempered(state, history, log_integral, error), notes


def _from_prior_alone(keys: _Keys, task: Task) -> Posterior:
    """One path from the prior, with its evidence refined by bridge sampling."""
    final, notes = _temper_from_prior(keys, task)
    along_path = Evidence(final.log_integral - notes["log_prior_mass"], final.error)
    notes["method"] = str(Provenance.SMC)
    notes |= path_diagnostics(Start.PRIOR, final, along_path, task.sampler)
    notes["likelihood_evaluations"] += _spent(task, final)
    evidence = refine(keys.refine, task.target, final.state, notes)
    return task.posterior(final.state, evidence, notes)


def _resume_older_run(keys: _Keys, task: Task, record: Record) -> Tempered:
    """Finish, as the first round, a path from the prior that an older release began."""
    latest, _ = _temper_from_prior(keys, task)
    record.start = Start.PRIOR
    record.clouds.append(np.asarray(latest.state.particles.position))
    record.notes["likelihood_evaluations"] += _spent(task, latest)
    return latest


def _spent(task: Task, tempered: Tempered) -> int:
    """The likelihoods that the moves along a path took."""
    return task.count * task.sampler.evaluations(tempered.stages)


def _finish_rounds(run: Run, latest: Tempered) -> Posterior:
    """Run rounds until a cloud passes its check, and return that one."""
    final = run.settle(latest)
    diagnostics = summary.diagnostics(run.record, run.task.target, final)
    return run.task.posterior(final.state, summary.evidence(run.record), diagnostics)


def _table_of_one_mode(log_density: float) -> pd.DataFrame:
    """The diagnostic `modes`, for a peak that prior draws showed without a search."""
    row = {"log_density": log_density, "share": 1.0, "starts": 0, "log_mass": math.nan}
    return pd.DataFrame(row, pd.RangeIndex(1, 2, name="mode"))

"""Temper an old posterior's draws to a new posterior, and find the new evidence.

The chained evidence is the old one times the ratio that the path measures, equation
(18) of Cai et al. (2020). It is used only after a small change.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bridgejax.inference.evidence import (
    PRIOR_MASS_NAMES,
    Evidence,
    prior_normaliser,
    refine,
)
from bridgejax.inference.modes.search import single_peak
from bridgejax.inference.online.bridge import Bridge, under_new_target
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.provenance import Provenance
from bridgejax.inference.rounds import proposals, summary
from bridgejax.inference.rounds.record import Record, Start, Tempered
from bridgejax.inference.rounds.run import Run
from bridgejax.inference.sampler import Engine, uses_modes
from bridgejax.inference.target import PRIOR_DRAWS, PriorDraws
from bridgejax.inference.task import Task
from bridgejax.inference.tempering import find_modes, path_diagnostics
from bridgejax.smc import driver
from bridgejax.smc.mixture import Mixture

#: Up to so many stages the chained evidence is as good as an independent estimate,
#: which would cost more than the update.
_FEW_STAGES = 3
#: Up to so many stages from a checked cloud, a shorter check will do.
_SMALL_CHANGE = 1


class _Keys(NamedTuple):
    """The key of each step.

    Attributes:
        bridge: tempers from the old posterior.
        final_moves: moves the cloud at temperature one.
        starts: draws the starts of the search for modes.
        mass: measures the new prior's mass.
        check: runs the rounds, or refines the evidence.
    """

    bridge: Array
    final_moves: Array
    starts: Array
    mass: Array
    check: Array


class _Crossing(NamedTuple):
    """The old cloud, tempered across the bridge.

    Attributes:
        state, stages: the cloud, and how it got there.
        steps: the stages that it took to reach temperature one.
        gain: the log of the new posterior density's integral over the old one's.
        clouds: (particles, size) positions from the stages at temperature one.
        evaluations: the likelihoods spent.
    """

    state: driver.State
    stages: list[driver.Stage]
    steps: int
    gain: Evidence
    clouds: list[np.ndarray]
    evaluations: int


def update_by_smc(
    key: Array,
    task: Task,
    old: Posterior,
    bridge: Bridge,
    prior_draws: PriorDraws | None,
) -> Posterior:
    """Temper from the old posterior, and check the cloud against the new one's modes.

    Args:
        key: a JAX random key.
        task: the new posterior and the options. A run that its checkpoint holds is
            resumed.
        old: the old posterior's draws.
        bridge: the path between the two.
        prior_draws: draws from the new prior, to measure its mass; None if `old` has
            already measured it.

    Returns:
        The new posterior.
    """
    keys = _Keys._make(jax.random.split(key, 5))
    record = Record.from_notes(task.checkpoint.notes)
    if record is not None:
        run = Run(keys.check, task, record)
        return _with_evidence_of_rounds(run, run.settle(run.resume()), old)

    notes = _first_notes(keys.mass, task, old, prior_draws)
    record = _search_if_needed(keys.starts, task, notes)
    around_modes = None if record is None else proposals.as_mixture(record.proposal)
    crossing = _cross(keys, task, old, bridge, around_modes)

    same_model = task.target.model is old.model
    latest = _account_for(crossing, old, same_model, notes)
    conditional = notes["conditional_log_evidence"]
    chained = Evidence(old.log_evidence + conditional, latest.error)
    can_chain = same_model and math.isfinite(old.log_evidence)

    if record is None:
        notes |= path_diagnostics(Start.OLD_POSTERIOR, latest, chained, task.sampler)
        if can_chain and crossing.steps <= _FEW_STAGES:
            return task.posterior(latest.state, chained, notes)
        refined = refine(keys.check, task.target, latest.state, notes)
        return task.posterior(latest.state, refined, notes)

    record.clouds += crossing.clouds
    run = Run(keys.check, task, record)
    was_checked = "rounds" in old.diagnostics
    small_change = can_chain and was_checked and crossing.steps <= _SMALL_CHANGE
    final = run.settle(latest, small_change=small_change)
    if small_change and final is latest and summary.confirms_path(record):
        diagnostics = summary.diagnostics(record, task.target, final)
        return task.posterior(final.state, chained, diagnostics)
    return _with_evidence_of_rounds(run, final, old)


def _first_notes(
    key: Array, task: Task, old: Posterior, prior_draws: PriorDraws | None
) -> dict[str, Any]:
    """The first diagnostics: the new prior's mass, measured again only if it is new."""
    if prior_draws is None:
        spent = 0
        mass = {name: old.diagnostics[name] for name in PRIOR_MASS_NAMES}
    else:
        spent = prior_draws.tried
        mass = prior_normaliser(key, task.target, prior_draws)
    return {"method": str(Provenance.UPDATE), "likelihood_evaluations": spent, **mass}


def _search_if_needed(key: Array, task: Task, notes: dict[str, Any]) -> Record | None:
    """A record of the new posterior's modes, or None if no search is called for."""
    if not uses_modes(task.sampler):
        return None
    draws = task.target.from_prior(key, PRIOR_DRAWS)
    notes["likelihood_evaluations"] += draws.tried
    starts = draws.particles
    if task.sampler.start == "auto" and single_peak(starts) is not None:
        return None
    found = find_modes(task, starts, notes)
    return Record.begin(found, starts.position, notes, Start.OLD_POSTERIOR)


def _cross(
    keys: _Keys,
    task: Task,
    old: Posterior,
    bridge: Bridge,
    around_modes: Mixture | None,
) -> _Crossing:
    """Generalised tempering. The last moves also use `around_modes`, if it is given."""
    sampler = task.sampler
    label = task.options.run.label("update")
    engine = Engine.of(sampler, bridge).with_settings(final_memory=1.0)

    def start() -> tuple[driver.State, dict[str, Any]]:
        cloud, log_weights = bridge.starting_cloud(old)
        return engine.init(cloud, log_weights), {}

    state, on_bridge, _ = task.checkpoint.temper(keys.bridge, engine, start, label)
    gain = Evidence(*driver.evidence(state, on_bridge))
    clouds = [np.asarray(state.particles.position)]

    def keep_cloud(state: driver.State, history: list[driver.Stage]) -> None:
        clouds.append(np.asarray(state.particles.position))

    # At temperature one the old likelihood has dropped out, so that moves cost half.
    state = state._replace(particles=under_new_target(state.particles))
    final = Engine.of(sampler, task.target, around_modes)
    if around_modes is not None:
        final = final.before_a_check()
    state, stages = final.temper(keys.final_moves, state, on_bridge, label, keep_cloud)

    under_old = sampler.evaluations(on_bridge)
    under_new = 1 + sampler.evaluations(stages)
    evaluations = len(old) * (under_old + under_new)
    return _Crossing(state, stages, len(on_bridge), gain, clouds, evaluations)


def _account_for(
    crossing: _Crossing, old: Posterior, same_model: bool, notes: dict[str, Any]
) -> Tempered:
    """Add a crossing's work and its ratio of evidences to `notes`."""
    new_mass = notes["log_prior_mass"]
    assumed_mass = new_mass if same_model else math.nan
    old_mass = old.diagnostics.get("log_prior_mass", assumed_mass)
    gain = crossing.gain
    notes["conditional_log_evidence"] = gain.value + old_mass - new_mass
    notes["likelihood_evaluations"] += crossing.evaluations
    return Tempered(
        state=crossing.state,
        stages=crossing.stages,
        log_integral=old.log_evidence + gain.value + old_mass,
        error=math.hypot(old.log_evidence_error, gain.error),
    )


def _with_evidence_of_rounds(run: Run, final: Tempered, old: Posterior) -> Posterior:
    """The result, with the evidence that the rounds give."""
    evidence = summary.evidence(run.record)
    diagnostics = summary.diagnostics(run.record, run.task.target, final)
    if math.isfinite(old.log_evidence):
        # The ratio along the path would leave out any new mode.
        diagnostics["conditional_log_evidence"] = evidence.value - old.log_evidence
    return run.task.posterior(final.state, evidence, diagnostics)

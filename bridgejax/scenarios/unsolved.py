"""Draws and paths that have no solution: count them, say so, and do without them."""

import dataclasses

import numpy as np

from bridgejax.backend.runtime import take
from bridgejax.errors import SamplerError, ScenarioError, warn
from bridgejax.families.scoring import describe_failures
from bridgejax.scenarios.samplers.answer import Sampled
from bridgejax.scenarios.samplers.draws import ParameterDraws

#: Up to this share, unsolved paths are reported in the diagnostics alone.
_TOLERATED_SHARE = 0.01


def solvable_draws(draws: ParameterDraws) -> ParameterDraws:
    """Those that have a unique solution under a scenario's change."""
    status = draws.status
    if not status.any():
        return draws
    reasons = describe_failures(status)
    if status.all():
        raise ScenarioError(f"No draw can be solved under the change: {reasons}.")
    warn(
        f"Under the change, {np.count_nonzero(status):,} of the {len(status):,} draws "
        f"have no unique solution, and the paths rest on the others: {reasons}."
    )
    posterior = draws.posterior
    per_draw = {"params": posterior.params, "log_likelihood": posterior.log_likelihood}
    kept = take(per_draw, np.flatnonzero(status == 0))
    return ParameterDraws(dataclasses.replace(posterior, **kept), draws.future)


def stand_ins(solved: np.ndarray) -> np.ndarray:
    """(paths,) each one's own number or, if it is unsolved, that of a solved one."""
    chosen = np.arange(len(solved))
    candidates = np.flatnonzero(solved)
    count = len(solved) - len(candidates)
    chosen[~solved] = candidates[np.arange(count) * len(candidates) // max(count, 1)]
    return chosen


def solved_paths(sampled: Sampled) -> Sampled:
    """With copies of solved paths in place of those that are NaN, and their share."""
    solved = ~np.isnan(sampled.outputs[:, -1]).any(axis=1)
    share = float(np.mean(~solved))
    cause = (
        "no spell at the constraints or bounds was found that confirms itself and ends "
        "within look_ahead. In a model with much inertia that follows large shocks or "
        "long announcements"
    )
    if not solved.any():
        raise SamplerError(f"No path has a solution: {cause}.")
    if share > _TOLERATED_SHARE:
        warn(
            f"{share:.1%} of the paths have no solution: {cause}. Copies of other "
            "paths take their place, so the forecast leaves out the extreme outcomes."
        )
    sampled = sampled._replace(diagnostics=sampled.diagnostics | {"unsolved": share})
    if not share:
        return sampled
    chosen = stand_ins(solved)
    outputs, miss, noise = take((sampled.outputs, sampled.miss, sampled.noise), chosen)
    params = sampled.params.of_paths(chosen)
    return sampled._replace(params=params, outputs=outputs, miss=miss, noise=noise)

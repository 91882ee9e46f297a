"""The Gibbs sampler of Waggoner and Zha (1999) and Antolin-Diaz et al., Algorithms 1 and 2, as many chains at once.

It alternates between the path given the parameters, and the parameters given the data and the path.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import concatenate, host_generator, take, to_numpy
from bridgejax.errors import ScenarioError, warn
from bridgejax.families.filtered import Filtered
from bridgejax.families.prior import Params
from bridgejax.inference.identification.rotations import Rotator, candidate
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers import independent as direct
from bridgejax.scenarios.samplers.draws import ParameterDraws, Sampled, draw_paths
from bridgejax.statespace.likelihood import arrange, filter_sample

_CHAINS, _SWEEPS_BETWEEN_CHECKS, _MOST_BURN_IN = 1024, 8, 160

# From (key, parameters, filtered, paths, log weights) to new parameters and log weights.
# A chain's log weight is -inf until it first accepts a proposal.
_Update = Callable[
    [Array, Params, Filtered, np.ndarray, np.ndarray], tuple[Params, np.ndarray]
]


def _redraw(item: tuple[Array, Params, Array], key: Array, exact: Any) -> Params:
    return exact.redraw(jax.random.fold_in(key, item[0]), item[1], item[2])


def _log_path_density(item: tuple[Filtered, Array]) -> Array:
    filtered, path = item
    assert filtered.system is not None
    plan = arrange(np.zeros(path.shape), fast=False)
    steps = plan.segments[0]._replace(
        values=jnp.zeros_like(plan.segments[0].values).at[: len(path)].set(path)
    )
    return filter_sample(
        filtered.system, filtered.state, plan._replace(segments=(steps,))
    )[1]


def _where(chosen: np.ndarray, new: Any, old: Any) -> Any:
    return jax.tree.map(
        lambda a, b: np.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b),
        to_numpy(new),
        old,
    )


def _parameter_step(source: ParameterDraws) -> _Update:
    """Conjugate for a VAR, with a Metropolis decision on the rotations' weights if it is identified.

    For any other model the posterior's own draws are proposed, and accepted by the density of the path.
    """
    posterior, exact, rotator = source.posterior, source.exact, None
    if (
        posterior.reduced_form_provenance
        and posterior.reduced_form_provenance.has_closed_form
    ):
        exact, rotator = (
            posterior.model.shock_meaning.reduced.exact(posterior.data),
            Rotator.of(posterior.model, posterior.data),
        )

    def conjugate(
        key: Array,
        params: Params,
        filtered: Filtered,
        paths: np.ndarray,
        log_weights: np.ndarray,
    ) -> Any:
        keys, numbers = jax.random.split(key, 3), np.arange(len(paths))
        proposed = map_particles(_redraw, (numbers, params, paths), keys[0], exact)
        if rotator is None:
            return to_numpy(proposed), np.zeros(len(paths))
        batches = posterior.diagnostics.get("batches", 1)
        found = to_numpy(
            map_particles(candidate, (numbers, proposed), keys[1], rotator, batches)
        )
        with np.errstate(invalid="ignore"):
            accepted = (
                -host_generator(keys[2]).exponential(size=len(paths))
                < found.log_weight - log_weights
            )
        return _where(
            accepted,
            (proposed | {"rotation": found.rotation}, found.log_weight),
            (params, log_weights),
        )

    def from_draws(
        key: Array,
        params: Params,
        filtered: Filtered,
        paths: np.ndarray,
        log_weights: np.ndarray,
    ) -> Any:
        proposed, theirs = source.draws(key, len(paths))
        new, old = (
            np.asarray(map_particles(_log_path_density, (each, paths)))
            for each in (theirs, filtered)
        )
        if np.isnan(old).all():
            raise ScenarioError(
                "The Gibbs sampler needs as many shocks and measurement errors as observables."
            )
        accepted = -host_generator(key).exponential(size=len(paths)) < new - old
        return _where(accepted, (proposed, np.zeros(len(paths))), (params, log_weights))

    return conjugate if exact is not None and exact.conjugate else from_draws


def _drifts(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether the chains' statistics, (chains, statistics), still move one way, by a sign test."""
    steps = np.sign(later - earlier)
    return bool(
        (np.abs(steps.sum(axis=0)) > 3.5 * np.sqrt(np.abs(steps).sum(axis=0))).any()
    )


def sample(
    key: Array, source: ParameterDraws, problem: Problem, draws: int, progress: bool
) -> Sampled:
    """Burn in until the chains stop drifting, then keep every sweep."""
    count = len(problem.model.observables)
    if not problem.gaussian or any(
        count <= column < count + len(problem.model.states)
        for column in problem.columns
    ):
        raise ScenarioError(
            "The Gibbs sampler takes a linear Gaussian model, and conditions on observables and shocks."
        )
    update, numbers, keys = (
        _parameter_step(source),
        np.arange(_CHAINS),
        jax.random.split(key),
    )
    params, filtered = take(
        (source.posterior.params, to_numpy(source.filtered)), source.spread(_CHAINS)
    )
    log_weights, earlier, burn_in, sweep = (
        np.full(_CHAINS, -np.inf),
        np.zeros(0),
        None,
        0,
    )
    kept: list[Any] = []
    with tqdm(desc="gibbs", unit=" sweeps", disable=not progress, leave=False) as bar:
        while len(kept) * _CHAINS < draws:
            path_key, update_key = jax.random.split(jax.random.fold_in(keys[0], sweep))
            drawn = to_numpy(draw_paths(path_key, problem, filtered, numbers))
            paths = drawn.outputs[:, : max(problem.span, 1), :count]
            direct.check_tries(drawn.tries, problem)
            if burn_in is not None:
                kept.append((params, drawn.outputs, drawn.miss))
            elif sweep % _SWEEPS_BETWEEN_CHECKS == 0:
                now = np.column_stack(
                    [
                        filtered.log_likelihood,
                        paths[:, -1].round(7),
                        np.abs(paths).sum(axis=(1, 2)),
                    ]
                )
                stuck = np.isinf(log_weights).mean()
                if (
                    sweep > _SWEEPS_BETWEEN_CHECKS
                    and stuck < 0.05
                    and not _drifts(earlier, now)
                ):
                    burn_in = sweep
                elif sweep >= _MOST_BURN_IN:
                    burn_in = sweep
                    state = (
                        "were still drifting"
                        if stuck < 0.05
                        else f"included {stuck:.0%} that had never moved"
                    )
                    warn(
                        f"The Gibbs chains {state} after {sweep} sweeps. The scenario may be too extreme."
                    )
                earlier = now
            proposed, new_weights = update(
                update_key, params, filtered, paths, log_weights
            )
            theirs = to_numpy(source.assess(proposed)[0])
            new, old = (proposed, theirs, new_weights), (params, filtered, log_weights)
            params, filtered, log_weights = _where(theirs.status == 0, new, old)
            sweep += 1
            bar.update()
    params, outputs, miss = take(concatenate(kept), slice(draws))
    first = (
        direct.sample(keys[1], source, problem, max(len(source.posterior), 1024))
        if problem.value_root is None
        else None
    )
    probability = (
        (math.nan, math.nan) if first is None else (first.log_probability, first.error)
    )
    return Sampled(
        params,
        outputs,
        miss,
        *probability,
        {"method": "gibbs", "chains": _CHAINS, "burn_in": burn_in},
    )

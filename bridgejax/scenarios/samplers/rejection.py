"""Rejection sampling: simulate the model freely and keep the paths that meet the scenario."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import LOG_TWO_PI
from bridgejax.backend.parallel import map_block
from bridgejax.backend.runtime import host_generator, take, to_numpy
from bridgejax.errors import SamplerError, ScenarioError
from bridgejax.scenarios.compiler.compilation import unconditional
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers.draws import ParameterDraws, Sampled, draw_paths

_BATCH, _MOST_TRIES = 2**15, 10**8


def _accepts(item: tuple[Array, Array], key: Array, problem: Problem) -> Array:
    number, outputs = item
    news, inside, _ = jnp.split(
        problem.measure(outputs), [problem.points, problem.points + problem.intervals]
    )
    met = (problem.violation(outputs) == 0) & jnp.all(
        (inside >= problem.lower) & (inside <= problem.upper)
    )
    if problem.allowed is not None:
        regimes = outputs[: problem.span, len(problem.model.observables)].astype(int)
        met &= jnp.all(problem.allowed[jnp.arange(problem.span), regimes] > 0)
    chance = jax.random.exponential(jax.random.fold_in(key, number))
    return met & (chance >= jnp.sum(((news - problem.values) / problem.sd) ** 2) / 2)


def sample(
    key: Array, source: ParameterDraws, problem: Problem, draws: int, feedback: bool
) -> Sampled:
    """With `feedback` any parameter draw may supply a path; without, each path waits for its own draw."""
    if (np.asarray(problem.sd) == 0).any() or problem.intervenes:
        raise ScenarioError(
            "Rejection sampling takes only intervals, events and observed: no equals, distributed or driven_by."
        )
    rng, free, placed = (
        host_generator(key),
        unconditional(problem),
        jax.device_put(problem),
    )
    owners, waiting = source.spread(draws), np.arange(draws)
    outputs, tried, hits, fair = np.zeros(0), 0, 0, 0
    for turn in range(_MOST_TRIES // _BATCH):
        keys = jax.random.split(jax.random.fold_in(key, turn))
        at_random = feedback or len(source.posterior) == 1
        slots = np.resize(rng.permutation(waiting), _BATCH)
        index = (
            rng.integers(len(source.posterior), size=_BATCH)
            if at_random
            else owners[slots]
        )

        def judge(
            drawn: Array, numbers: Array, key: Array = keys[1]
        ) -> tuple[Array, Array]:
            return drawn.outputs, map_block(
                _accepts, (numbers, drawn.outputs), key, placed
            )

        paths, accepted = to_numpy(
            draw_paths(keys[0], free, source.filtered, index, then=judge)
        )
        outputs = outputs if turn else np.empty((draws, *paths.shape[1:]), paths.dtype)
        found, tried = np.flatnonzero(accepted), tried + _BATCH
        if (
            at_random or turn == 0
        ):  # later batches favour the draws that are slow to succeed
            hits, fair = hits + len(found), fair + _BATCH
        if at_random:
            found = found[: len(waiting)]
            filled = waiting[: len(found)]
            owners[filled] = index[found]
        else:
            filled, first = np.unique(slots[found], return_index=True)
            found = found[first]
        outputs[filled], waiting = paths[found], np.setdiff1d(waiting, filled)
        if len(waiting) == 0 or (
            turn >= 15 and (draws - len(waiting) + 3) * _MOST_TRIES < draws * tried
        ):
            break
    if len(waiting):
        raise SamplerError(
            f"Rejection sampling found {draws - len(waiting)} paths in {tried:,} tries. Use the default method."
        )
    scale = -float(np.sum(np.log(problem.sd) + LOG_TWO_PI / 2))
    probability = (
        (math.log(hits / fair) + scale, math.sqrt((1 - hits / fair) / hits))
        if hits
        else (math.nan, math.nan)
    )
    diagnostics = {"method": "rejection", "tries": tried}
    return Sampled(
        take(source.posterior.params, owners),
        outputs,
        np.zeros(draws),
        *probability,
        diagnostics,
    )

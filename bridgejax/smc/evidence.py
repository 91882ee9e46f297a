"""An estimate of a normalising constant that does not use the tempering path (Meng and Wong 1996)."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.parallel import compiled
from bridgejax.smc.kernels import Fit, blank_fit, pair_log_prob, refit
from bridgejax.smc.mixture import Mixture
from bridgejax.smc.particles import Particles

_GOOD_ERROR = 0.03
_MOST_ROUNDS = 16
_DEPENDENCE = 8  # particles to one independent draw; erring high leans on the proposal's draws, which are exact


@functools.partial(compiled, static=("count",))
def _propose(key: Array, pair: Mixture, count: int) -> tuple[Array, Array]:
    half = (count + 1) // 2
    draws = jax.vmap(lambda law, key: law.sample(key, half))(
        pair, jax.random.split(key)
    )
    draws = draws.reshape(2 * half, -1)[:count]
    return draws, pair_log_prob(pair, draws)


_log_prob = compiled(pair_log_prob)


def bridge_estimate(
    at_target: np.ndarray, at_proposal: np.ndarray, effective: float
) -> tuple[float, float]:
    """The log normalising constant and its standard error, from log(target / proposal) at draws of each.

    `effective` is the number of independent draws that the target's are worth. The error is that of
    Fruhwirth-Schnatter (2004).
    """
    log_odds = math.log(effective / len(at_proposal))
    estimate = float(np.median(at_target))
    for _ in range(200):
        above = np.exp(-np.logaddexp(log_odds, estimate - at_proposal))
        below = np.exp(-np.logaddexp(log_odds + at_target - estimate, 0.0))
        if not (above.any() and below.any()):
            return estimate, math.inf
        change = math.log(above.mean() / below.mean())
        estimate += change
        if abs(change) < 1e-9:
            break
    variance = (
        above.var() / above.mean() ** 2 / len(above)
        + below.var() / below.mean() ** 2 / effective
    )
    return estimate, math.sqrt(variance)


def normalising_constant(
    key: Array,
    positions: Any,
    log_densities: Any,
    log_density: Callable[[Array], Any],
    fit: Fit | None = None,
) -> tuple[float, float, int]:
    """The log integral of a density from draws of it, its standard error, and the evaluations spent.

    The proposal is a Student-t mixture fitted to one half of the draws and compared with the other.
    `fit` is the kernel's, if it has one. Draws that miss part of the target bias the estimate downwards, but not
    the plain importance estimate from the proposal's draws, so any excess of that one is added to the error.
    """
    count, size = positions.shape
    zeros, one = jnp.asarray(np.zeros(count)), jnp.asarray(np.ones(()))
    cloud = Particles(positions, log_densities, zeros, zeros)
    pair = refit(
        blank_fit(count, size) if fit is None else fit, cloud, zeros, one, fit is None
    ).pair
    at_target = np.asarray(log_densities, float) - np.asarray(
        _log_prob(pair, positions), float
    )
    at_proposal = np.zeros(0)
    for turn in range(_MOST_ROUNDS):
        draws, log_proposal = _propose(jax.random.fold_in(key, turn), pair, count)
        ratios = np.asarray(log_density(draws), float) - np.asarray(log_proposal, float)
        at_proposal = np.concatenate(
            [at_proposal, np.where(np.isnan(ratios), -np.inf, ratios)]
        )
        estimate, error = bridge_estimate(at_target, at_proposal, count / _DEPENDENCE)
        if turn >= 3 and error < _GOOD_ERROR:
            break
    excess = (
        float(np.logaddexp.reduce(at_proposal)) - math.log(len(at_proposal)) - estimate
    )
    return estimate, math.hypot(error, max(excess, 0.0)), len(at_proposal)

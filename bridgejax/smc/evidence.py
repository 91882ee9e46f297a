"""A normalising constant by bridge sampling, which does not use the tempering path.

The source is Meng and Wong (1996).
"""

import functools
import math
from collections.abc import Callable

import chex
import jax
import numpy as np
from jax import Array

from bridgejax.backend.arrays import bookkeeping, for_each
from bridgejax.backend.keys import fold_in
from bridgejax.smc import importance
from bridgejax.smc.crank_nicolson import Fit, blank_fit, halves, pair_log_prob, refit
from bridgejax.smc.mixture import Mixture, StepNoise
from bridgejax.smc.particles import Particles

#: Rounds of proposals are added, within these limits, until the error is this good.
_FEWEST_ROUNDS = 4
_MOST_ROUNDS = 16
_GOOD_ERROR = 0.03
#: Particles to one independent draw. Erring high leans on the proposal's draws, which
#: are exact.
_DEPENDENCE = 8
#: Limits of the fixed-point iteration.
_MOST_ITERATIONS = 200
_TOLERANCE = 1e-9

_log_prob = bookkeeping(pair_log_prob)


def bridge_estimate(
    at_target: np.ndarray, at_proposal: np.ndarray, effective: float
) -> tuple[float, float]:
    """The optimal bridge estimate of a log normalising constant, and its error.

    The arrays hold log(target / proposal) at draws from each. The target's are worth so
    many `effective` ones. The error is that of Fruhwirth-Schnatter (2004), and is
    infinite if the two sets of draws do not overlap.
    """
    chex.assert_rank([at_target, at_proposal], 1)
    log_odds = math.log(effective / len(at_proposal))
    estimate = float(np.median(at_target))
    for _ in range(_MOST_ITERATIONS):
        numerator = np.exp(-np.logaddexp(log_odds, estimate - at_proposal))
        denominator = np.exp(-np.logaddexp(log_odds + at_target - estimate, 0.0))
        if not (numerator.any() and denominator.any()):
            return estimate, math.inf
        change = math.log(numerator.mean() / denominator.mean())
        estimate += change
        if abs(change) < _TOLERANCE:
            break
    from_proposal = numerator.var() / numerator.mean() ** 2 / len(numerator)
    from_target = denominator.var() / denominator.mean() ** 2 / effective
    return estimate, math.sqrt(from_proposal + from_target)


def normalising_constant(
    key: Array,
    positions: Array | np.ndarray,
    log_densities: Array | np.ndarray,
    log_density: Callable[[Array], Array | np.ndarray],
    fit: Fit | None = None,
) -> tuple[float, float, int]:
    """The log integral of a density, its standard error, and the evaluations spent.

    `positions` are (draws, size) equally weighted draws from it. The proposal is a
    Student-t mixture fitted to one half of them and compared with the other. It starts
    from `fit`, if a kernel has made one.
    """
    count, size = positions.shape
    chex.assert_shape(log_densities, (count,))
    zeros = np.zeros(count)
    cloud = Particles(positions, base=log_densities, tilt=zeros, violation=zeros)
    start = blank_fit(count, size) if fit is None else fit
    pair = refit(start, cloud, zeros, np.ones(()), fit is None).pair
    at_target = _log_ratios(log_densities, _log_prob(pair, positions))

    at_proposal = np.zeros(0)
    for turn in range(_MOST_ROUNDS):
        draws, log_proposal = _propose(fold_in(key, turn), pair, count)
        ratios = _log_ratios(log_density(draws), log_proposal)
        ratios = np.where(np.isnan(ratios), -np.inf, ratios)
        at_proposal = np.concatenate([at_proposal, ratios])
        estimate, error = bridge_estimate(at_target, at_proposal, count / _DEPENDENCE)
        if turn + 1 >= _FEWEST_ROUNDS and error < _GOOD_ERROR:
            break

    # Draws that miss part of the target bias the estimate downwards, but not the plain
    # importance estimate from the proposal's draws. Any excess of that one is an error.
    excess = importance.log_mean(at_proposal) - estimate
    return estimate, math.hypot(error, max(excess, 0.0)), len(at_proposal)


def _log_ratios(log_target: Array | np.ndarray, log_proposal: Array) -> np.ndarray:
    return np.asarray(log_target, float) - np.asarray(log_proposal, float)


@functools.partial(bookkeeping, static=("count",))
def _propose(key: Array, pair: Mixture, count: int) -> tuple[Array, Array]:
    """(count, size) draws, half from each mixture, and their log densities."""
    noise = jax.tree.map(halves, StepNoise.draw(key, count, pair.size))
    draws = for_each(Mixture.draws, pair, noise).reshape(-1, pair.size)[:count]
    return draws, pair_log_prob(pair, draws)

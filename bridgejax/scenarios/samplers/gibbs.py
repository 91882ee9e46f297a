"""The Gibbs sampler of Waggoner and Zha (1999), as many chains at once.

It alternates between the path given the parameters, and the parameters given the data
and the path. See Algorithms 1 and 2 of Antolin-Diaz et al. (2021).
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from bridgejax.backend.options import RunOptions
from bridgejax.backend.runtime import concatenate, take
from bridgejax.errors import ScenarioError, warn
from bridgejax.scenarios.bridges.paths import Draw
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers import independent
from bridgejax.scenarios.samplers.answer import Sampled
from bridgejax.scenarios.samplers.draws import ParameterDraws, draw_paths, path_count
from bridgejax.scenarios.samplers.gibbs_updates import Chains, ParameterUpdate

_CHAINS = 1024
_SWEEPS_BETWEEN_CHECKS = 8
_MOST_BURN_IN = 160
#: Burn-in lasts at least until fewer than this share of the chains have never moved.
_STUCK_SHARE = 0.05
#: The sign test's threshold, in standard deviations.
_DRIFT_THRESHOLD = 3.5
#: The fewest independent paths from which the scenario's probability is estimated.
_FEWEST_FOR_PROBABILITY = 1024


class _Sweep(NamedTuple):
    """All chains, just after their paths were drawn.

    Attributes:
        number: counted from 0.
        chains: the parameters behind the paths.
        drawn: one path for each chain.
        observables: (chains, dates, observables) up to the last condition.
    """

    number: int
    chains: Chains
    drawn: Draw
    observables: Array


def _check_supported(problem: Problem) -> None:
    if problem.has_scales or problem.model.terms.floors:
        raise ScenarioError(
            "With floor= or volatility=, an intervention cannot update the parameters, "
            'and method="gibbs" is not available. Leave those options out.'
        )
    first_state = len(problem.model.observables)
    states = range(first_state, first_state + len(problem.model.states))
    if not problem.gaussian or any(column in states for column in problem.columns):
        raise ScenarioError(
            "The Gibbs sampler takes a linear Gaussian model, and conditions on "
            "observables and shocks."
        )


def _sweeps(
    key: Array,
    parameter_draws: ParameterDraws,
    problem: Problem,
    after_sweep: Callable[[], object],
) -> Iterator[_Sweep]:
    """Run the chains without end, starting from the posterior's draws."""
    update = ParameterUpdate.of(parameter_draws)
    draws = (parameter_draws.posterior.params, parameter_draws.filtered)
    params, filtered = take(draws, parameter_draws.even_index(_CHAINS))
    chains = Chains(params, filtered, log_weights=jnp.full(_CHAINS, -jnp.inf))
    dates = max(problem.span, 1)
    for number in itertools.count():
        path_key, update_key = jax.random.split(jax.random.fold_in(key, number))
        drawn = draw_paths(path_key, problem, chains.filtered, np.arange(_CHAINS))
        observables = drawn.outputs[:, :dates, : len(problem.model.observables)]
        if number == 0:
            update.check(chains, observables)
        if number % _SWEEPS_BETWEEN_CHECKS == 0:
            independent.check_tries(np.asarray(drawn.tries), problem)
        yield _Sweep(number, chains, drawn, observables)
        chains = update(update_key, chains, observables)
        after_sweep()


def _units(parameter_draws: ParameterDraws) -> np.ndarray:
    """(observables,) a positive scale for each, from the data."""
    posterior = parameter_draws.posterior
    model = posterior.model
    data = model.terms.modelled(posterior.data[list(model.observables)])
    sd = data.std().to_numpy()
    level = data.abs().max().to_numpy()
    return np.where(sd > 0, sd, np.where(level > 0, level, 1.0))


def _statistics(sweep: _Sweep, units: np.ndarray) -> np.ndarray:
    """(chains, statistics) by which to judge whether the chains have settled."""
    observables = np.asarray(sweep.observables)
    log_likelihood = sweep.chains.filtered.log_likelihood
    observables = observables / units
    # Rounded, so that a value that a condition fixes does not seem to move.
    last_values = observables[:, -1].round(7)
    size = np.abs(observables).sum(axis=(1, 2))
    return np.column_stack([log_likelihood, last_values, size])


def _drifts(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether some statistic still moves one way across the chains, by a sign test."""
    signs = np.sign(later - earlier)
    balance = np.abs(signs.sum(axis=0))
    sd = np.sqrt(np.abs(signs).sum(axis=0))
    return bool((balance > _DRIFT_THRESHOLD * sd).any())


def _burn_in(sweeps: Iterator[_Sweep], units: np.ndarray) -> int:
    """Discard sweeps until the chains stop drifting. Returns the last one's number."""
    checked = (s for s in sweeps if s.number % _SWEEPS_BETWEEN_CHECKS == 0)
    next(checked)  # the start, from which the chains are bound to drift
    earlier = _statistics(next(checked), units)
    while True:
        sweep = next(checked)
        now = _statistics(sweep, units)
        stuck = np.isinf(sweep.chains.log_weights).mean()
        if stuck < _STUCK_SHARE and not _drifts(earlier, now):
            return sweep.number
        if sweep.number >= _MOST_BURN_IN:
            break
        earlier = now

    if stuck < _STUCK_SHARE:
        state = "were still drifting"
    else:
        state = f"included {stuck:.0%} that had never moved"
    warn(
        f"The Gibbs chains {state} after {sweep.number} sweeps. "
        "The scenario may be too extreme."
    )
    return sweep.number


def _log_probability(
    key: Array, parameter_draws: ParameterDraws, problem: Problem, options: RunOptions
) -> tuple[float, float]:
    """The scenario's log probability and its error, which the chains do not give."""
    if problem.value_root is not None:  # `distributed` is no event
        return math.nan, math.nan
    count = max(len(parameter_draws), _FEWEST_FOR_PROBABILITY)
    options = dataclasses.replace(options, draws=count)
    sampled = independent.sample(key, parameter_draws, problem, options)
    return sampled.log_probability, sampled.error


def sample(
    key: Array, parameter_draws: ParameterDraws, problem: Problem, options: RunOptions
) -> Sampled:
    """Burn in until the chains stop drifting, then keep every sweep.

    Args:
        key: a JAX random key.
        parameter_draws: the posterior, which the scenario always updates.
        problem: a linear Gaussian scenario on observables and shocks.
        options: the number of paths, and whether to show progress.

    Raises:
        ScenarioError: for any other scenario, or a model whose paths have no density.
        SamplerError: if no path within the intervals is found.
    """
    _check_supported(problem)
    chain_key, probability_key = jax.random.split(key)
    count = path_count(options)
    hidden = not options.progress
    with tqdm(desc="gibbs", unit=" sweeps", disable=hidden, leave=False) as bar:
        sweeps = _sweeps(chain_key, parameter_draws, problem, bar.update)
        burn_in = _burn_in(sweeps, _units(parameter_draws))
        kept = [
            (sweep.chains.params, sweep.drawn)
            for sweep in itertools.islice(sweeps, math.ceil(count / _CHAINS))
        ]

    params, drawn = take(concatenate(kept), slice(count))
    independent.check_tries(drawn.tries, problem)
    log_probability, error = _log_probability(
        probability_key, parameter_draws, problem, options
    )
    return Sampled(
        params=params,
        outputs=drawn.outputs,
        miss=drawn.miss,
        log_probability=log_probability,
        error=error,
        independent=False,
        diagnostics={"method": "gibbs", "chains": _CHAINS, "burn_in": burn_in},
    )

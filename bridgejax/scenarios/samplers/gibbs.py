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

from bridgejax.backend.compilation import compiled
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import RunOptions, concatenate, take
from bridgejax.backend.status import Status
from bridgejax.errors import ScenarioError, warn
from bridgejax.families.posteriors import ExactPosterior
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Filtered
from bridgejax.inference.identification.rotations import Rotator, candidate
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.scenarios.bridges.bridge import Bridge, Draw
from bridgejax.scenarios.copies import SharedDraws
from bridgejax.scenarios.samplers import independent
from bridgejax.scenarios.samplers.answer import Sampled
from bridgejax.scenarios.samplers.draws import ParameterDraws, draw_paths, path_count
from bridgejax.smc.particles import select
from bridgejax.statespace.kalman import Steps
from bridgejax.statespace.likelihood import Sample, filter_sample


class Chains(NamedTuple):
    """The state of all chains, along a leading axis.

    Attributes:
        params, filtered: the parameters, and what they make of the data.
        log_weights: (chains,) -inf until a chain first accepts a proposal. From then on
            it is the weight of its rotation, or zero if the model has none.
    """

    params: Params
    filtered: Filtered
    log_weights: Array


_where = compiled(select)


@compiled
def _metropolis(key: Array, new: Array, old: Array) -> Array:
    """Which chains accept their proposals, given both log weights."""
    return -jax.random.exponential(key, new.shape) < new - old


def _redraw(
    item: tuple[Array, Params, Array], key: Array, exact: ExactPosterior
) -> Params:
    number, params, path = item
    return exact.redraw(jax.random.fold_in(key, number), params, path)


@dataclasses.dataclass(frozen=True)
class _Conjugate:
    """A draw in closed form, and a Metropolis decision on a new rotation of the shocks.

    Attributes:
        exact: the posterior of a VAR, or of the reduced form of an identified one.
        rotator: the restrictions, if it is identified.
        batches: how many batches of rotations `identify` tried for each draw.
    """

    exact: ExactPosterior
    rotator: Rotator | None
    batches: int

    def __call__(
        self, key: Array, chains: Chains, paths: Array
    ) -> tuple[Params, Array]:
        params_key, rotation_key, accept_key = jax.random.split(key, 3)
        numbers = np.arange(len(paths))
        items = (numbers, chains.params, paths)
        proposed = map_particles(_redraw, items, params_key, self.exact)
        if self.rotator is None:
            return proposed, jnp.zeros(len(paths))

        found = map_particles(
            candidate, (numbers, proposed), rotation_key, self.rotator, self.batches
        )
        accepted = _metropolis(accept_key, found.log_weight, chains.log_weights)
        new = (proposed | {"rotation": found.rotation}, found.log_weight)
        return _where(accepted, new, (chains.params, chains.log_weights))


def _log_path_density(item: tuple[LinearGaussian, Array]) -> Array:
    """The log density of (dates, observables) values that follow the data."""
    law, path = item
    steps = Steps(path, jnp.ones_like(path), jnp.ones(len(path)), jnp.int32(len(path)))
    return filter_sample(law.system, law.state, Sample(body=steps))[1]


@dataclasses.dataclass(frozen=True)
class _FromPosterior:
    """Draws from the posterior as proposals, accepted by the density of the path."""

    parameter_draws: ParameterDraws

    def __call__(
        self, key: Array, chains: Chains, paths: Array
    ) -> tuple[Params, Array]:
        proposal_key, accept_key = jax.random.split(key)
        proposed, filtered = self.parameter_draws.draw(proposal_key, len(paths))
        new = map_particles(_log_path_density, (filtered.law, paths))
        old = map_particles(_log_path_density, (chains.filtered.law, paths))
        accepted = _metropolis(accept_key, new, old)
        moved = (proposed, jnp.zeros(len(paths)))
        return _where(accepted, moved, (chains.params, chains.log_weights))


@dataclasses.dataclass(frozen=True)
class ParameterUpdate:
    """New parameters for every chain, given the data and that chain's path.

    Attributes:
        parameter_draws: the posterior given the data alone.
        step: from a key, the chains and their paths to new parameters and log weights.
    """

    parameter_draws: ParameterDraws
    step: _Conjugate | _FromPosterior

    @classmethod
    def of(cls, parameter_draws: ParameterDraws) -> "ParameterUpdate":
        """The conjugate step for a VAR, identified or not, and else the general one."""
        posterior = parameter_draws.posterior
        exact = parameter_draws.exact
        rotator = None
        reduced_form = posterior.reduced_form_provenance
        if reduced_form is not None and reduced_form.has_closed_form:
            identification = posterior.model.identification
            outlook = parameter_draws.future.outlook
            exact = identification.reduced.exact(posterior.data, outlook)
            rotator = Rotator.of(posterior.model, posterior.data, posterior.conventions)

        if exact is None or not exact.conjugate:
            return cls(parameter_draws, _FromPosterior(parameter_draws))
        batches = posterior.conventions.batches if posterior.conventions else 1
        return cls(parameter_draws, _Conjugate(exact, rotator, batches))

    def check(self, chains: Chains, paths: Array) -> None:
        """Refuse, before the first update, paths that the step cannot weigh."""
        if isinstance(self.step, _Conjugate):
            return
        log_densities = map_particles(_log_path_density, (chains.filtered.law, paths))
        if np.isnan(log_densities).all():
            raise ScenarioError(
                "The Gibbs sampler needs as many shocks and measurement errors as "
                "observables."
            )

    def __call__(self, key: Array, chains: Chains, paths: Array) -> Chains:
        """Update the chains, given their (chains, dates, observables) futures."""
        params, log_weights = self.step(key, chains, paths)
        filtered = self.parameter_draws.filter(params)
        valid = filtered.status == Status.OK.value
        return _where(valid, Chains(params, filtered, log_weights), chains)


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


def _sweeps(
    key: Array,
    parameter_draws: ParameterDraws,
    bridge: Bridge,
    after_sweep: Callable[[], object],
) -> Iterator[_Sweep]:
    """Run the chains without end, starting from the posterior's draws."""
    problem = bridge.problem
    observable_count = len(parameter_draws.future.model.observables)
    update = ParameterUpdate.of(parameter_draws)
    draws = (parameter_draws.posterior.params, parameter_draws.filtered)
    params, filtered = take(draws, parameter_draws.even_index(_CHAINS))
    chains = Chains(params, filtered, log_weights=jnp.full(_CHAINS, -jnp.inf))
    dates = max(problem.span, 1)
    for number in itertools.count():
        path_key, update_key = jax.random.split(jax.random.fold_in(key, number))
        drawn = draw_paths(path_key, bridge, chains.filtered.law, np.arange(_CHAINS))
        observables = drawn.outputs[:, :dates, :observable_count]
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
    key: Array, parameter_draws: ParameterDraws, bridge: Bridge, options: RunOptions
) -> tuple[float, float]:
    """The scenario's log probability and its error, which the chains do not give."""
    if bridge.problem.distributed is not None:  # which is no event
        return math.nan, math.nan
    count = max(len(parameter_draws), _FEWEST_FOR_PROBABILITY)
    options = dataclasses.replace(options, draws=count)
    sampled = independent.sample(key, parameter_draws, bridge, options)
    return sampled.log_probability, sampled.error


def sample(
    key: Array, parameter_draws: ParameterDraws, bridge: Bridge, options: RunOptions
) -> Sampled:
    """Burn in until the chains stop drifting, then keep every sweep."""
    chain_key, probability_key = jax.random.split(key)
    count = path_count(options)
    hidden = not options.progress
    with tqdm(desc="gibbs", unit=" sweeps", disable=hidden, leave=False) as bar:
        sweeps = _sweeps(chain_key, parameter_draws, bridge, bar.update)
        burn_in = _burn_in(sweeps, _units(parameter_draws))
        kept = [
            (sweep.chains.params, sweep.drawn)
            for sweep in itertools.islice(sweeps, math.ceil(count / _CHAINS))
        ]

    params, drawn = take(concatenate(kept), slice(count))
    independent.check_tries(drawn.tries, bridge.problem)
    log_probability, error = _log_probability(
        probability_key, parameter_draws, bridge, options
    )
    return Sampled(
        params=SharedDraws(params, np.arange(count)),
        outputs=drawn.outputs,
        miss=drawn.miss,
        log_probability=log_probability,
        error=error,
        independent=False,
        diagnostics={"method": "gibbs", "chains": _CHAINS, "burn_in": burn_in},
    )

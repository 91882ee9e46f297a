"""Warn if a prior and the data disagree grossly in scale.

The sd of each series' changes is compared with that in samples simulated from valid
prior draws. A flat prior, too, makes a small sd look rare, but it does not hold the
posterior back. So a series that fails is reported only if the posterior still misses
its scale, or lies where the prior has hardly any density.

The systems come from the executable that estimation uses, and NumPy simulates them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import leading_size, take, to_numpy
from bridgejax.backend.status import Status
from bridgejax.errors import SamplerError, listing, warn
from bridgejax.families.dynamics import LinearGivenRegimes, RegimePath
from bridgejax.families.filtered import Filtered
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.scoring import filter_draws
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.sampler import uses_modes
from bridgejax.inference.target import PRIOR_DRAWS, pack
from bridgejax.inference.task import Task

#: The parameter draws that are simulated, and the fewest that allow a verdict.
_DRAWS = 128
_FEWEST_DRAWS = 16
#: Only so many of the last rows count, and a series needs so many changes in them.
_MOST_DATES = 240
_FEWEST_CHANGES = 6
#: The quantiles that bound what some draws imply.
_RANGE = (0.05, 0.95)
#: The factors by which the data may lie outside that range.
_PRIOR_SLACK = 10.0
_POSTERIOR_SLACK = 2.0
#: The share of the prior's draws whose density counts as hardly any.
_REMOTE_SHARE = 0.01


class Mismatch(NamedTuple):
    """A series whose changes have another size than some parameter draws imply.

    Attributes:
        name: the series.
        actual: the sd of its changes.
        low, high: the range of that sd in the simulated samples.
    """

    name: str
    actual: float
    low: float
    high: float

    def __str__(self) -> str:
        return (
            f"the changes of {self.name!r} have an sd of {self.actual:.2g}, where the "
            f"prior implies {self.low:.2g} to {self.high:.2g}"
        )


def checking_scale(task: Task, run: Callable[[], Posterior]) -> Posterior:
    """Estimate, and warn if the prior is on another scale than the data.

    Args:
        task: the posterior and the options.
        run: draws from that posterior.

    Returns:
        What `run` returns.

    Raises:
        SamplerError: if `run` does. The message then names the series, too.
    """
    model = task.target.model
    # As many as the run itself draws, because each number is compiled anew.
    count = max(task.count, PRIOR_DRAWS) if uses_modes(task.sampler) else task.count
    prior_draws = model.prior.sample(jax.random.key(0), count)
    found = mismatches(model, prior_draws, task.table)
    try:
        posterior = run()
    except SamplerError as error:
        if not found:
            raise
        raise SamplerError(f"{error} {_describe(found)}") from error
    if found and _prior_binds(task, prior_draws, posterior):
        warn(_describe(found))
    return posterior


def _describe(found: list[Mismatch]) -> str:
    return (
        f"The prior and the data disagree in scale: {listing(found, 4)}. Rescale the "
        "data (percent is 100 log, not log; log= takes it for you), or give priors in "
        "their units."
    )


def _prior_binds(task: Task, prior_draws: Params, posterior: Posterior) -> bool:
    """Whether the posterior misses the data's scale, or is far out in the prior."""
    model = task.target.model
    if mismatches(model, posterior.params, task.table, _POSTERIOR_SLACK):
        return True

    def log_prior(params: Params) -> np.ndarray:
        free = np.asarray(pack(params, model.prior))
        return task.target.terms(free[:PRIOR_DRAWS])[0]

    remote = np.nanquantile(log_prior(prior_draws), _REMOTE_SHARE, method="lower")
    return bool(np.median(log_prior(posterior.params)) < remote)


def mismatches(
    model: Family, params: Params, table: pd.DataFrame, slack: float = _PRIOR_SLACK
) -> list[Mismatch]:
    """The series whose changes are far from the size that some draws imply.

    Args:
        model: one that has a likelihood.
        params: with a leading axis of draws. The invalid ones are passed over.
        table: the data, from `model.table`.
        slack: the factor by which a series may lie outside the draws' range.

    Returns:
        Those series; none if too few draws are valid.
    """
    recent = model.terms.modelled(table).iloc[-_MOST_DATES:]
    judged = recent.columns[recent.count() > _FEWEST_CHANGES]
    filtered = _valid_draws(model, params, table) if len(judged) else None
    if filtered is None:
        return []

    found = []
    with np.errstate(all="ignore"):  # an explosive draw may overflow
        simulated = _simulate(model, filtered, len(recent))
        for name in judged:
            present = recent[name].notna().to_numpy()
            actual = np.diff(recent[name].to_numpy()[present]).std()
            samples = simulated[present, :, model.observables.index(name)]
            implied = np.diff(samples, axis=0).std(axis=0)
            implied = np.where(np.isnan(implied), np.inf, implied)
            low, high = np.quantile(implied, _RANGE, method="nearest")
            if 0 < actual < low / slack or actual > high * slack > 0:
                found.append(Mismatch(name, float(actual), float(low), float(high)))
    return found


def _valid_draws(model: Family, params: Params, table: pd.DataFrame) -> Filtered | None:
    """Up to `_DRAWS` valid draws, filtered; None if there are too few."""
    for tried in (_DRAWS, PRIOR_DRAWS):
        count = min(tried, leading_size(params))
        spaced = np.arange(count) * leading_size(params) // count
        filtered = to_numpy(filter_draws(take(params, spaced), model, table))
        valid = np.flatnonzero(filtered.status == Status.OK)
        if len(valid) >= _DRAWS // 2:
            break
    if len(valid) < _FEWEST_DRAWS or filtered.system is None:
        return None
    return take(filtered, valid[:_DRAWS])


def _regime_path(item: tuple[Filtered, Array], model: Family) -> RegimePath:
    filtered, noise = item
    assert isinstance(model.dynamics, LinearGivenRegimes)
    allowed = jnp.ones((len(noise), model.dynamics.count))
    return model.dynamics.draw_regimes(filtered, noise, allowed)


def _simulate(model: Family, filtered: Filtered, dates: int) -> np.ndarray:
    """(dates, draws, observables) samples from a zero state, without intercepts."""
    system = filtered.linear_system
    draws, computed, size = system.motion.lagged.shape
    generator = np.random.default_rng(0)
    shocks = generator.normal(size=(draws, dates, len(model.shocks)))
    if isinstance(model.dynamics, LinearGivenRegimes):
        noise = generator.normal(size=(draws, _MOST_DATES))
        path = to_numpy(map_particles(_regime_path, (filtered, noise), model))
        shocks = path.means[:, :dates] + path.sds[:, :dates] * shocks

    lagged = np.concatenate([system.motion.lagged, system.observed.lagged], axis=1)
    impact = np.concatenate([system.motion.impact, system.observed.impact], axis=1)
    state = np.zeros((draws, size, 1))
    samples = np.empty((dates, draws, len(model.observables)))
    for date in range(dates):
        values = lagged @ state + impact @ shocks[:, date, :, None]
        samples[date] = values[:, computed:, 0]
        copied = state[:, : size - computed]
        state = np.concatenate([values[:, :computed], copied], axis=1)

    if system.obs_cov is not None:
        error_sds = np.sqrt(np.diagonal(system.obs_cov, axis1=1, axis2=2))
        samples += error_sds * generator.normal(size=samples.shape)
    return samples

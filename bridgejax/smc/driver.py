"""Correct, select and mutate until the temperature reaches one.

This is Algorithm 1 of Cai et al. (2020). A run is `init`, `temper`, then `evidence`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from bridgejax.backend.arrays import (
    bookkeeping,
    for_each,
    least_by_label,
    logsumexp,
    uniform,
    xp,
)
from bridgejax.backend.compilation import compiled
from bridgejax.backend.keys import fold_in, split
from bridgejax.backend.parallel import is_one_program
from bridgejax.backend.runtime import host_generator, take, to_device
from bridgejax.smc import importance
from bridgejax.smc.particles import Kernel, Particles, log_potential, resample
from bridgejax.smc.schedule import (
    Settings,
    Stage,
    check_progress,
    effective_share,
    final_memory,
    next_moves,
    next_temperature,
)

__all__ = [
    "Settings",
    "Stage",
    "State",
    "evidence",
    "final_memory",
    "init",
    "init_from_many",
    "step",
    "temper",
]

_BAR_FORMAT = "{desc}: stage {n} [{elapsed}{postfix}]"
#: The first cloud is cut into so many blocks, whose descendants are counted.
_LINEAGES = 32

_take = bookkeeping(take)


class State(NamedTuple):
    """All that one stage hands to the next. Checkpoints save it by field and leaf.

    Attributes:
        particles: the cloud.
        log_weights: (groups, particles in each), normalised within groups.
        phi: the temperature.
        log_evidence: (groups,), each group's estimate so far.
        variance: that of the log evidence, if the moves mixed perfectly.
        ancestors: (particles,), the index of each one's ancestor in the first cloud.
        labels: (particles,), equal for duplicates.
        tuning: the kernel's.
    """

    particles: Particles
    log_weights: Array
    phi: Array
    log_evidence: Array
    variance: Array
    ancestors: Array
    labels: Array
    tuning: Any


def init(
    particles: Particles,
    kernel: Kernel,
    settings: Settings,
    log_weights: Array | np.ndarray | None = None,
) -> State:
    """The state at temperature zero, from draws of the base distribution.

    If they have (particles,) log weights, their mean is the evidence's first factor.
    """
    chex.assert_rank(particles.tilt, 1)
    count = len(particles.tilt)
    incoming = np.zeros(count) if log_weights is None else np.asarray(log_weights)
    incoming = incoming.reshape(settings.groups, -1)
    with np.errstate(invalid="ignore"):
        log_totals = np.logaddexp.reduce(incoming, axis=1)
        normalised = incoming - log_totals[:, None]
    log_means = log_totals - math.log(incoming.shape[1])

    index = to_device(np.arange(count, dtype=np.int32))
    zero = to_device(0.0)
    return State(
        particles=particles,
        log_weights=to_device(normalised),
        phi=zero,
        log_evidence=to_device(log_means),
        variance=zero,
        ancestors=index,
        labels=index,
        tuning=kernel.init(particles),
    )


def select(
    key: Array, draws: Particles, weights: np.ndarray, count: int
) -> tuple[Particles, Array]:
    """`count` particles from weighted draws, and labels that are equal among copies."""
    chosen = resample(weights, host_generator(key).random(), count)
    first_copies = np.searchsorted(chosen, chosen).astype(np.int32)
    return jax.tree.map(to_device, (take(draws, chosen), first_copies))


def init_from_many(
    key: Array, draws: Particles, count: int, kernel: Kernel, settings: Settings
) -> State:
    """A state of one group, resampled from many more draws than its `count` particles.

    The draws are equally weighted at temperature zero, and have no violations. The
    state's temperature is the highest at which their weights are worth `count`
    particles, so that the first steps of the path cost no moves.
    """
    tilt = np.asarray(draws.tilt, float)
    phi = importance.highest_power(tilt, count)
    log_weights = phi * tilt
    weights = importance.normalised(log_weights)

    particles, labels = select(key, draws, weights, count)
    weight_variance = np.sum(weights**2) - 1 / len(weights)
    return init(particles, kernel, settings)._replace(
        phi=to_device(phi),
        log_evidence=to_device(np.array([importance.log_mean(log_weights)])),
        variance=to_device(weight_variance),
        labels=labels,
    )


class _Selection(NamedTuple):
    """The outcome of correction and selection.

    Attributes:
        state: brought up to date, but for its particles.
        parents: (particles,), the old index of each new particle.
        ess: the effective sample size before resampling, as a share.
        resampled: if not, every particle is its own parent.
        log_weights: (particles,), those of the state.
        log_evidence: the average of the groups'.
    """

    state: State
    parents: Array
    ess: Array
    resampled: Array
    log_weights: Array
    log_evidence: Array


def _correct(state: State, phi: Array) -> State:
    """Reweight the cloud to temperature `phi`: step 2(a) of Cai et al. (2020)."""
    groups, group_size = state.log_weights.shape
    cloud = state.particles
    potential = log_potential(cloud.tilt, cloud.violation, state.phi, phi)
    increment = xp.where(state.phi < 1, potential, 0.0)
    log_weights = state.log_weights + increment.reshape(groups, group_size)
    log_factors = logsumexp(log_weights, axis=1)  # this stage's part of their (10)
    log_weights = log_weights - log_factors[:, None]
    changes = xp.exp(log_weights) - xp.exp(state.log_weights)
    return state._replace(
        log_weights=log_weights,
        phi=phi,
        log_evidence=state.log_evidence + log_factors,
        variance=state.variance + xp.sum(changes**2) / groups**2,
    )


def _resample(key: Array, log_weights: Array) -> Array:
    """(particles,) parents, by systematic resampling within each row of weights."""
    groups, group_size = log_weights.shape
    within_group = functools.partial(resample, count=group_size)
    index = for_each(within_group, xp.exp(log_weights), uniform(key, groups))
    offsets = group_size * xp.arange(groups)[:, None]
    return (index + offsets).ravel()


@functools.partial(bookkeeping, static=("settings",))
def _correct_and_select(
    key: Array, state: State, scheduled: Array, settings: Settings
) -> _Selection:
    """Steps 2(a) and 2(b) of Cai et al. (2020). It reads no position and no cache."""
    groups, group_size = state.log_weights.shape
    labels = state.labels if settings.count_duplicates_once else None
    phi = xp.asarray(scheduled, state.phi.dtype)
    if settings.schedule is None:
        phi = next_temperature(
            state.log_weights,
            state.particles.tilt,
            state.particles.violation,
            state.phi,
            settings.ess_ratio,
            labels,
        )
    state = _correct(state, phi)

    ess = effective_share(state.log_weights, labels)
    resampled = (ess < settings.resample_below) | (phi >= 1)
    drawn = _resample(key, state.log_weights)
    parents = xp.where(resampled, drawn, xp.arange(groups * group_size))
    state = state._replace(
        log_weights=xp.where(resampled, -math.log(group_size), state.log_weights),
        ancestors=state.ancestors[parents],
        labels=state.labels[parents],
    )
    summaries = (state.log_weights.ravel(), state.log_evidence.mean())
    return _Selection(state, parents, ess, resampled, *summaries)


@bookkeeping
def _relabel(labels: Array, moved: Array) -> Array:
    """Copies that stayed share the index of the first; one that moved gets its own."""
    count = len(labels)
    index = xp.arange(count, dtype=labels.dtype)
    first_to_stay = least_by_label(xp.where(moved, count, index), labels)
    return xp.where(moved, index, first_to_stay[labels])


def step(
    key: Array,
    state: State,
    kernel: Kernel,
    settings: Settings,
    moves: int,
    given: Array | float = 1.0,
) -> tuple[State, Stage]:
    """One stage. It is traceable if the kernel is, and reads nothing back to the host.

    `given` is the next temperature, if `settings` has a fixed schedule.
    """
    select_key, move_key = split(key)
    # Without these parts, one compiled selection serves every model and kernel.
    densities = state.particles._replace(position=None, cache=None)
    stripped = state._replace(particles=densities, tuning=None)
    selection = _correct_and_select(select_key, stripped, given, settings)
    selected = selection.state

    particles, tuning, mixing = kernel(
        move_key,
        _take(state.particles, selection.parents),
        selection.log_weights,
        selected.phi,
        state.tuning,
        moves,
    )
    labels = _relabel(selected.labels, mixing.moved)
    state = selected._replace(particles=particles, tuning=tuning, labels=labels)
    stage = Stage(
        phi=state.phi,
        ess=selection.ess,
        resampled=selection.resampled,
        moves=moves,
        acceptance=mixing.acceptance,
        memory=mixing.memory,
        log_evidence=selection.log_evidence,
    )
    return state, stage


_step_as_one_program = compiled(step, static=("settings",))


def temper(
    key: Array,
    state: State,
    kernel: Kernel,
    settings: Settings,
    *,
    progress: str | None = None,
    advice: str = "",
    history: list[Stage] | None = None,
    after_stage: Callable[[State, list[Stage]], None] | None = None,
) -> tuple[State, list[Stage]]:
    """Run stages until the particles are equally weighted draws at temperature one.

    Args:
        key: a stage's key depends only on this and on the stage's number.
        state, history: where to start, and the stages that led there.
        kernel, settings: how to move, and how to temper.
        progress: the label of a progress bar; None for no bar.
        advice: ends the message of an error.
        after_stage: is called with the state and the history after every stage.

    Raises:
        SamplerError: if every particle becomes impossible or the temperature stalls.
    """
    history = list(history or [])
    # An adaptive run ignores the schedule. A cloud may start part of the way along it.
    schedule = np.array(settings.schedule or (1.0,), state.phi.dtype)
    run_stage = _step_as_one_program if is_one_program(kernel) else step
    with tqdm(
        desc=progress,
        initial=len(history),
        disable=progress is None,
        bar_format=_BAR_FORMAT,
        leave=False,
    ) as bar:
        moves = next_moves(history, settings)
        while moves:
            stage_key = fold_in(key, len(history))
            given = float(schedule[schedule > np.asarray(state.phi)].min(initial=1.0))
            state, stage = run_stage(
                stage_key, state, kernel, settings.of_a_stage(), moves, given
            )
            stage = Stage(
                *(np.asarray(value).item() for value in jax.device_get(stage))
            )
            history.append(stage)
            check_progress(history, settings, advice)
            if after_stage is not None:
                after_stage(state, history)

            status = f"temperature {stage.phi:.3g}, accepting {stage.acceptance:.0%}"
            bar.set_postfix_str(status, refresh=False)
            bar.update()
            moves = next_moves(history, settings)
    return state, history


def evidence(
    state: State, history: list[Stage], copies: float = 1.0, pool_error: float = 0.0
) -> tuple[float, float]:
    """The log evidence, equation (10) of Cai et al. (2020), and its standard error.

    With several groups the error is the spread of their estimates. With one, it is the
    larger of two: from the stages' weights, and from the particles' lineages.

    Args:
        state, history: the end of a run.
        copies: how many of the starting particles were one independent draw.
        pool_error: that from moves that choose among a finite pool of draws. The
            lineages may show it, but the stages cannot.
    """
    by_group = np.asarray(state.log_evidence, float)
    estimate = importance.log_mean(by_group)
    groups = len(by_group)
    if groups > 1:
        small_sample = math.sqrt(groups / (groups - 1))
        return estimate, small_sample * importance.log_mean_error(by_group)

    by_stage = float(state.variance) * _persistence(history, copies) + pool_error**2
    return estimate, math.sqrt(max(by_stage, _variance_by_lineage(state)))


def _variance_by_lineage(state: State) -> float:
    """From the descendants of blocks of the first cloud (Chan and Lai 2013)."""
    ancestors = np.asarray(state.ancestors, int)
    count = len(ancestors)
    blocks = min(_LINEAGES, count)
    at_start = np.bincount(np.arange(count) * blocks // count)
    at_end = np.bincount(ancestors * blocks // count, minlength=blocks)
    changes = (at_end - at_start) / count
    return float(np.sum(changes**2) * blocks / max(blocks - 1, 1))


def _persistence(history: list[Stage], copies: float) -> float:
    """The factor by which imperfect moves raise the variance of the log evidence.

    A cloud that is off by chance in one stage is still off in the next, as far as the
    moves between them leave its memory. The stages' errors then add up coherently.
    """
    if not all(stage.resampled for stage in history):
        return 1.0
    independent = 0.0
    dependent = 0.0
    carried = 0.0  # what is left of the earlier stages' standard deviations
    for number, stage in enumerate(history):
        variance = max(1 / stage.ess - 1, 0.0)
        own = variance * (copies if number == 0 else 1.0)
        independent += variance
        dependent += own + 2 * carried * math.sqrt(variance)
        carried = (carried + math.sqrt(own)) * max(stage.memory, 0.0)
    return dependent / independent if independent > 0 else 1.0

"""Algorithm 1 of Cai et al. (2020): correct, select and mutate until the temperature reaches one."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from tqdm.auto import tqdm

from bridgejax.backend.parallel import compiled
from bridgejax.backend.runtime import host_generator, take
from bridgejax.errors import SamplerError
from bridgejax.smc import importance
from bridgejax.smc.lazy import blackjax
from bridgejax.smc.particles import Kernel, Mixing, Particles, log_potential
from bridgejax.smc.schedule import effective_share, next_temperature

_STALL = 30  # stages in a row without a rise in the temperature
_LINEAGES = (
    32  # blocks of starting particles whose descendants measure the evidence's error
)


@dataclasses.dataclass(frozen=True)
class Settings:
    """How to temper. The defaults need no tuning."""

    ess_ratio: float = 0.7
    schedule: tuple[float, ...] | None = None  # fixed temperatures that end at one
    resample_below: float = 1.01  # a share of the particles
    moves: int | None = (
        None  # None: as many as bring the cloud's memory down to `memory`
    )
    memory: float = 0.6
    final_memory: float = 0.15
    first_moves: int = 1
    most_moves: int = 24  # in one stage
    most_final_moves: int = 72  # in all stages at temperature one
    most_stages: int = 2000
    count_duplicates_once: bool = False
    groups: int = 1  # equal, contiguous groups that never exchange weight


class State(NamedTuple):
    """Everything that one stage hands to the next."""

    particles: Particles
    log_weights: Array  # (groups, particles in each), normalised within groups
    phi: Array
    log_evidence: Array  # for each group
    variance: Array  # of the log evidence, if the moves mixed perfectly
    ancestors: Array  # each particle's starting position in the cloud
    labels: Array  # equal for duplicates
    tuning: Any


class Stage(NamedTuple):
    """The diagnostics of one stage."""

    phi: Any
    ess: Any  # as a share of the particles, before resampling
    resampled: Any
    moves: Any
    acceptance: Any
    memory: Any
    log_evidence: Any


def init(
    particles: Particles, kernel: Kernel, settings: Settings, log_weights: Any = None
) -> State:
    """The state at temperature zero. The mean of the incoming weights is the first factor of the evidence."""
    count = len(particles.tilt)
    incoming = np.zeros(count) if log_weights is None else np.asarray(log_weights)
    incoming = incoming.reshape(settings.groups, -1)
    with np.errstate(invalid="ignore"):
        totals = np.logaddexp.reduce(incoming, axis=1)
        normalised = incoming - totals[:, None]
    index, zero = jnp.arange(count, dtype=jnp.int32), jnp.asarray(np.zeros(()))
    evidence = jnp.asarray(totals - math.log(incoming.shape[1]))
    return State(
        particles,
        jnp.asarray(normalised),
        zero,
        evidence,
        zero,
        index,
        index,
        kernel.init(particles),
    )


def init_from_many(
    key: Array, draws: Particles, count: int, kernel: Kernel, settings: Settings
) -> State:
    """A state of `count` particles, selected from many more draws at temperature zero.

    Its temperature is the highest at which the draws' weights are worth `count`
    particles, so that the first steps of the path cost no moves.
    """
    tilt = np.asarray(draws.tilt, float)
    phi = importance.highest_power(tilt, count)
    log_weights = phi * tilt
    weights = importance.normalised(log_weights)
    steps = (host_generator(key).random() + np.arange(count)) / count
    chosen = np.searchsorted(np.cumsum(weights), steps * (1 - 1e-9), side="right")
    particles = jax.tree.map(jnp.asarray, take(draws, chosen))
    return init(particles, kernel, settings)._replace(
        phi=jnp.asarray(np.array(phi)),
        log_evidence=jnp.asarray(np.array([importance.log_mean(log_weights)])),
        variance=jnp.asarray(np.array(np.sum(weights**2) - 1 / len(weights))),
        labels=jnp.asarray(np.searchsorted(chosen, chosen).astype(np.int32)),
    )


@functools.partial(compiled, static=("settings",))
def _correct_and_select(
    key: Array, state: State, given: Array, settings: Settings
) -> tuple[State, Array, Array, Array]:
    """Steps 2(a) and 2(b). Only the density terms of `state` are read; the chosen indices are returned."""
    _, _, tilt, violation, _ = state.particles
    groups, size = state.log_weights.shape
    labels = state.labels if settings.count_duplicates_once else None
    phi = given
    if settings.schedule is None:
        phi = next_temperature(
            state.log_weights, tilt, violation, state.phi, settings.ess_ratio, labels
        )
    increment = jnp.where(
        state.phi < 1, log_potential(tilt, violation, state.phi, phi), 0.0
    )
    log_weights = state.log_weights + increment.reshape(groups, size)
    totals = logsumexp(log_weights, axis=1)  # the stage's factor of (10)
    log_weights -= totals[:, None]
    variance = (
        jnp.sum((jnp.exp(log_weights) - jnp.exp(state.log_weights)) ** 2) / groups**2
    )
    ess = effective_share(log_weights, labels)
    resample = (ess < settings.resample_below) | (phi >= 1)

    def draw(key: Array, log_weights: Array) -> Array:
        index = blackjax().smc.resampling.systematic(key, jnp.exp(log_weights), size)
        return jnp.where(
            log_weights[index] > -jnp.inf, index, jnp.argmax(log_weights)
        )  # rounding at the far end

    index = (
        jax.vmap(draw)(jax.random.split(key, groups), log_weights)
        + size * jnp.arange(groups)[:, None]
    )
    index = jnp.where(resample, index.ravel(), jnp.arange(groups * size))
    state = state._replace(
        log_weights=jnp.where(resample, -math.log(size), log_weights),
        phi=phi,
        log_evidence=state.log_evidence + totals,
        variance=state.variance + variance,
        ancestors=state.ancestors[index],
        labels=state.labels[index],
    )
    return state, index, ess, resample


_take = compiled(take)


@compiled
def _relabel(labels: Array, moved: Array) -> Array:
    """A particle that stayed shares the label of the first such copy; one that moved gets its own."""
    index = jnp.arange(len(labels), dtype=labels.dtype)
    first = jax.ops.segment_min(
        jnp.where(moved, len(labels), index), labels, len(labels)
    )
    return jnp.where(moved, index, first[labels])


def step(
    key: Array,
    state: State,
    kernel: Kernel,
    settings: Settings,
    moves: int,
    given: Any = 1.0,
) -> tuple[State, Stage]:
    """One stage. It is traceable if the kernel is, and reads nothing back to the host."""
    select_key, move_key = jax.random.split(key)
    light = state._replace(
        particles=state.particles._replace(position=None, cache=None), tuning=None
    )
    light, index, ess, resampled = _correct_and_select(
        select_key, light, jnp.asarray(given, float), settings
    )
    particles = _take(state.particles, index)
    mixing: Mixing
    particles, tuning, mixing = kernel(
        move_key, particles, light.log_weights.ravel(), light.phi, state.tuning, moves
    )
    state = light._replace(
        particles=particles, tuning=tuning, labels=_relabel(light.labels, mixing.moved)
    )
    return state, Stage(
        state.phi,
        ess,
        resampled,
        moves,
        mixing.acceptance,
        mixing.memory,
        state.log_evidence.mean(),
    )


def final_memory(history: list[Stage]) -> float:
    """The share of the cloud that the moves at temperature one have not renewed."""
    return math.prod(max(stage.memory, 0.0) for stage in history if stage.phi >= 1)


def _next_moves(history: list[Stage], settings: Settings) -> int:
    """The number of moves for the next stage, or zero when the run is over."""
    finished = sum(stage.moves for stage in history if stage.phi >= 1)
    if settings.moves is not None:
        return 0 if finished else settings.moves
    if not history:
        return settings.first_moves
    wanted = (
        settings.final_memory / max(final_memory(history), 1e-9)
        if finished
        else settings.memory
    )
    if wanted >= 1 or finished >= settings.most_final_moves:
        return 0
    recent = history[-2:]
    rate = sum(math.log(min(max(stage.memory, 0.02), 0.999)) for stage in recent) / sum(
        stage.moves for stage in recent
    )
    return min(
        max(math.ceil(math.log(wanted) / rate - 0.2), 1),
        settings.most_moves,
        4 * history[-1].moves,
    )


def _check(history: list[Stage], settings: Settings, advice: str) -> None:
    last = history[-1]
    if not math.isfinite(last.log_evidence):
        raise SamplerError(
            f"Every particle became impossible at temperature {last.phi:.3g}. {advice}"
        )
    stuck = len(history) > _STALL and last.phi < 1 and last.phi == history[-_STALL].phi
    if stuck or (len(history) >= settings.most_stages and last.phi < 1):
        raise SamplerError(
            f"Tempering stalled at temperature {last.phi:.3g} after {len(history)} stages. {advice}"
        )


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

    `progress` labels a progress bar. A `history` resumes a run from the `state` that went with it.
    """
    history = list(history or [])
    layout = "{desc}: stage {n} [{elapsed}{postfix}]"
    with tqdm(
        desc=progress,
        initial=len(history),
        disable=progress is None,
        bar_format=layout,
        leave=False,
    ) as bar:
        while moves := _next_moves(history, settings):
            given = (
                1.0
                if settings.schedule is None
                else settings.schedule[min(len(history), len(settings.schedule) - 1)]
            )
            state, stage = step(
                jax.random.fold_in(key, len(history)),
                state,
                kernel,
                settings,
                moves,
                given,
            )
            history.append(Stage(*(np.asarray(value).item() for value in stage)))
            _check(history, settings, advice)
            if after_stage is not None:
                after_stage(state, history)
            bar.set_postfix_str(
                f"temperature {history[-1].phi:.3g}, accepting {history[-1].acceptance:.0%}",
                False,
            )
            bar.update()
    return state, history


def _persistence(history: list[Stage], copies: float) -> float:
    """The factor by which imperfect moves raise the variance of the log evidence.

    A cloud that is off by chance in one stage is still off in the next, as far as the
    moves between them leave its memory. The stages' errors then add up coherently.
    """
    if not all(stage.resampled for stage in history):
        return 1.0
    independent = dependent = carried = 0.0
    for number, stage in enumerate(history):
        variance = max(1 / stage.ess - 1, 0.0)
        own = variance * (copies if number == 0 else 1.0)
        independent += variance
        dependent += own + 2 * carried * math.sqrt(variance)
        carried = (carried + math.sqrt(own)) * max(stage.memory, 0.0)
    return dependent / independent if independent > 0 else 1.0


def evidence(
    state: State, history: list[Stage], copies: float = 1.0
) -> tuple[float, float]:
    """The log evidence, equation (10) of Cai et al. (2020), and its standard error.

    With several groups the error is the spread of their estimates. With one, the
    variance is the larger of two estimates: the sum of the stages' weight variances,
    raised for their dependence, and the spread of the shares that descend from blocks
    of the starting cloud (Chan and Lai 2013).

    Args:
        state, history: the end of a run.
        copies: how many of the starting particles were one independent draw.
    """
    totals = np.asarray(state.log_evidence, float)
    mean = importance.log_mean(totals)
    if len(totals) > 1:
        small_sample = math.sqrt(len(totals) / (len(totals) - 1))
        return mean, small_sample * importance.log_mean_error(totals)

    count = len(state.ancestors)
    blocks = min(_LINEAGES, count)
    at_start = np.bincount(np.arange(count) * blocks // count)
    ancestors = np.asarray(state.ancestors, int)
    at_end = np.bincount(ancestors * blocks // count, minlength=blocks)
    by_lineage = (
        np.sum(((at_end - at_start) / count) ** 2) * blocks / max(blocks - 1, 1)
    )
    by_stage = float(state.variance) * _persistence(history, copies)
    return mean, math.sqrt(max(by_stage, by_lineage))

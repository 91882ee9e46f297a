"""The pace of a run: the next temperature, the number of moves, and when to stop."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import chex
import numpy as np
from jax import Array

from bridgejax.backend.arrays import softmax, sum_by_label, xp
from bridgejax.backend.loops import as_long_as, either, repeat
from bridgejax.errors import SamplerError
from bridgejax.smc.particles import log_potential

_BISECTIONS = 20
#: A rise in temperature that changes no log weight by more needs no closer look.
_SLIGHT = 0.01
#: The first rise in temperature to be tried is a few roundings, and at least this.
_SMALLEST_RISE = 1e-24

#: A run has stalled after so many stages in a row at one temperature.
_STALL = 30
#: The decay of memory is measured over so many stages, each held within these bounds.
_RECENT = 2
_LEAST_MEMORY = 0.02
_MOST_MEMORY = 0.999
#: A fraction of a move below this is rounded down.
_NEGLIGIBLE_MOVE = 0.2
#: A stage makes at most so many times the moves of the one before.
_MOST_GROWTH = 4


@dataclasses.dataclass(frozen=True)
class Settings:
    """How to temper. The defaults need no tuning.

    Attributes:
        ess_ratio: the share of the effective sample size that a stage keeps.
        schedule: fixed temperatures that end at one, in place of `ess_ratio`.
        resample_below: resample when the effective sample size is below this share of
            the particles. The default is always.
        moves: the moves in each stage. None means as many as reach `memory`.
        memory: the memory to aim for in one stage.
        final_memory: the memory to aim for over all stages at temperature one.
        first_moves: the moves of the first stage, before any memory is measured.
        most_moves: the limit in one stage.
        most_final_moves: the limit over all stages at temperature one.
        most_stages: the number of stages by which the temperature must be one.
        count_duplicates_once: whether the copies of a particle count as one in the
            effective sample size, as in Duan and Zhu (2020).
        groups: the number of equal, contiguous groups that never exchange weight.
    """

    ess_ratio: float = 0.7
    schedule: tuple[float, ...] | None = None
    resample_below: float = 1.01
    moves: int | None = None
    memory: float = 0.6
    final_memory: float = 0.15
    first_moves: int = 1
    most_moves: int = 24
    most_final_moves: int = 72
    most_stages: int = 2000
    count_duplicates_once: bool = False
    groups: int = 1

    def of_a_stage(self) -> "Settings":
        """Only those that a stage reads, so that the others compile nothing anew."""
        return Settings(
            ess_ratio=self.ess_ratio,
            schedule=None if self.schedule is None else (),
            resample_below=self.resample_below,
            count_duplicates_once=self.count_duplicates_once,
        )


class Stage(NamedTuple):
    """The diagnostics of one stage: arrays from `step`, Python numbers in a history.

    Checkpoints save it by position.

    Attributes:
        phi: the temperature that it reached.
        ess: the effective sample size before resampling, as a share of the particles.
        resampled: whether it resampled.
        moves: the number of moves.
        acceptance: the share of the proposals that were accepted.
        memory: what the moves left of the cloud's last position.
        log_evidence: the groups' average so far.
    """

    phi: Any
    ess: Any
    resampled: Any
    moves: Any
    acceptance: Any
    memory: Any
    log_evidence: Any


def power_schedule(stages: int, exponent: float) -> tuple[float, ...]:
    """The fixed schedule (n / stages)^exponent, equation (16) of Cai et al. (2020)."""
    return tuple((np.arange(1, stages + 1) / stages) ** exponent)


def effective_share(log_weights: Array, labels: Array | None = None) -> Array:
    """The effective sample size, equation (7) of Cai et al. (2020), as a share.

    It is the average over (groups, particles in each), and zero if a group has no
    weight. Equal labels count as one, as in equation (24) of Duan and Zhu (2020).
    """
    chex.assert_rank(log_weights, 2)
    weights = softmax(log_weights, axis=1)
    if labels is not None:
        by_label = sum_by_label(weights.ravel(), labels)
        weights = by_label.reshape(weights.shape)
    sizes = 1 / xp.sum(weights**2, axis=1)
    share = xp.mean(sizes) / weights.shape[1]
    return xp.where(xp.isnan(share), 0.0, share)


class _Bracket(NamedTuple):
    """Two temperatures, at the lower of which the surplus is not negative."""

    low: Array
    high: Array


def first_crossing(
    surplus: Callable[[Array], Array], start: Array, rise: Array
) -> Array:
    """The smallest temperature above `start` at which `surplus` turns negative, or one.

    This is Algorithm 2 of Cai et al. (2020) with the incremental upper bounds of their
    appendix A.2, whose distances from `start` double from `rise` on.
    """

    def too_low(bracket: _Bracket) -> Array:
        return (bracket.high < 1) & (surplus(bracket.high) >= 0)

    def raise_bracket(bracket: _Bracket) -> _Bracket:
        doubled = start + 2 * (bracket.high - start)
        return _Bracket(bracket.high, xp.minimum(doubled, 1.0))

    def bisect(_: int, bracket: _Bracket) -> _Bracket:
        middle = (bracket.low + bracket.high) / 2
        enough = surplus(middle) >= 0
        return _Bracket(
            low=xp.where(enough, middle, bracket.low),
            high=xp.where(enough, bracket.high, middle),
        )

    def search() -> Array:
        least = xp.maximum(4 * xp.finfo(start.dtype).eps * start, _SMALLEST_RISE)
        nearest = _Bracket(start, xp.minimum(start + xp.fmax(rise, least), 1.0))
        bracket = as_long_as(too_low, raise_bracket, nearest)
        return repeat(_BISECTIONS, bisect, bracket).low

    reaches_one = surplus(xp.ones_like(start)) >= 0
    return either(reaches_one, lambda: xp.ones_like(start), search)


def next_temperature(
    log_weights: Array,
    tilt: Array,
    violation: Array,
    phi: Array,
    ess_ratio: float,
    labels: Array | None = None,
) -> Array:
    """The temperature that keeps `ess_ratio` of the effective sample size.

    This is equation (15) of Cai et al. (2020). Particles that die even at the smallest
    step are left out. With `labels`, duplicates count once at the new temperature but
    not at the present one, as in Duan and Zhu (2020).
    """
    chex.assert_shape([tilt, violation], (log_weights.size,))
    best = xp.max(tilt, where=xp.isfinite(tilt), initial=-xp.inf)
    possible = xp.isfinite(tilt) & (tilt > best - 1 / _SMALLEST_RISE)
    possible = possible.reshape(log_weights.shape)
    living = xp.where(possible, log_weights, -xp.inf)
    target = ess_ratio * effective_share(living)

    def surplus(new_phi: Array) -> Array:
        increment = log_potential(tilt, violation, phi, new_phi)
        reweighted = living + increment.reshape(living.shape)
        return effective_share(reweighted, labels) - target

    slopes = best - tilt + violation / (1 - phi) ** 2
    steepest = xp.max(slopes, where=possible.ravel(), initial=0.0)
    return first_crossing(surplus, phi, _SLIGHT / steepest)


def final_memory(history: Sequence[Stage]) -> float:
    """The share of the cloud that the moves at temperature one have not renewed."""
    return math.prod(max(stage.memory, 0.0) for stage in history if stage.phi >= 1)


def next_moves(history: Sequence[Stage], settings: Settings) -> int:
    """The number of moves for the next stage, or zero when the run is over."""
    final_moves = sum(stage.moves for stage in history if stage.phi >= 1)
    if settings.moves is not None:
        return 0 if final_moves else settings.moves
    if not history:
        return settings.first_moves

    wanted = settings.memory
    if final_moves:
        wanted = settings.final_memory / max(final_memory(history), 1e-9)
    if wanted >= 1 or final_moves >= settings.most_final_moves:
        return 0

    needed = math.log(wanted) / _log_memory_per_move(history[-_RECENT:])
    moves = max(math.ceil(needed - _NEGLIGIBLE_MOVE), 1)
    return min(moves, settings.most_moves, _MOST_GROWTH * history[-1].moves)


def _log_memory_per_move(stages: Sequence[Stage]) -> float:
    """The rate at which memory decays, if it does so geometrically."""
    memories = [min(max(stage.memory, _LEAST_MEMORY), _MOST_MEMORY) for stage in stages]
    moves = sum(stage.moves for stage in stages)
    return sum(map(math.log, memories)) / moves


def check_progress(history: Sequence[Stage], settings: Settings, advice: str) -> None:
    """Raise a `SamplerError` if no particle is left or the temperature has stalled."""
    last = history[-1]
    if not math.isfinite(last.log_evidence):
        raise SamplerError(
            f"Every particle became impossible at temperature {last.phi:.3g}. {advice}"
        )
    stuck = len(history) > _STALL and last.phi == history[-_STALL].phi
    too_long = len(history) >= settings.most_stages
    if last.phi < 1 and (stuck or too_long):
        raise SamplerError(
            f"Tempering stalled at temperature {last.phi:.3g} "
            f"after {len(history)} stages. {advice}"
        )

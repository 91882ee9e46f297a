"""The records of a run: its settings, its state, and the diagnostics of a stage.

Checkpoints save `State` by field and leaf, and `Stage` by position.
"""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from bridgejax.smc.particles import Particles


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


class State(NamedTuple):
    """Everything that one stage hands to the next.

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


class Stage(NamedTuple):
    """The diagnostics of one stage: arrays from `step`, Python numbers in a history.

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

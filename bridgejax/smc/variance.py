"""Two estimates, from a single run, of the variance of its log evidence."""

import math
from collections.abc import Sequence

import numpy as np

from bridgejax.smc.state import Stage, State

#: The first cloud is cut into so many blocks, whose descendants are counted.
_LINEAGES = 32


def by_lineage(state: State) -> float:
    """From the shares that descend from blocks of the first cloud (Chan and Lai 2013).

    Args:
        state: the end of a run, with equal weights.
    """
    ancestors = np.asarray(state.ancestors, int)
    count = len(ancestors)
    blocks = min(_LINEAGES, count)
    at_start = np.bincount(np.arange(count) * blocks // count)
    at_end = np.bincount(ancestors * blocks // count, minlength=blocks)
    changes = (at_end - at_start) / count
    return float(np.sum(changes**2) * blocks / max(blocks - 1, 1))


def by_stage(state: State, history: Sequence[Stage], copies: float) -> float:
    """The sum of the stages' weight variances, raised for their dependence.

    Args:
        state, history: the end of a run.
        copies: how many of the starting particles were one independent draw.
    """
    return float(state.variance) * _persistence(history, copies)


def _persistence(history: Sequence[Stage], copies: float) -> float:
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

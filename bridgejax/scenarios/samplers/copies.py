"""Count the copies among draws, and find the error of resting on finitely many."""

import math
from collections.abc import Iterable

import numpy as np

#: A number that varies by less than this share of its size does not vary.
_ROUNDING = 1e-12


def count_copies(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """How often each distinct draw occurs, judged by a random combination of numbers.

    Args:
        arrays: the parts of the draws, each of shape (draws, ...).
    """
    rng = np.random.default_rng(0)
    combinations = []
    for array in arrays:
        highest = array.max(axis=0).astype(float)
        spread = highest - array.min(axis=0)
        varies = spread > _ROUNDING * np.abs(highest)
        weights = rng.random(array.shape[1:]) / np.where(varies, spread, np.inf)
        axes = list(range(array.ndim))
        combinations.append(np.einsum(array, axes, weights, axes[1:], [0]))
    _, copies = np.unique(np.sum(combinations, axis=0).round(10), return_counts=True)
    return copies


def reweighting_error(offered: np.ndarray, chosen: np.ndarray) -> float:
    """What a finite set of parameter draws adds to the error of a log probability.

    If a scenario gives n draws the weights w, that variance is sum(w^2) - 1/n. The sum
    is the chance that two of the scenario's paths rest on the same draw.

    Args:
        offered: the copies of each draw that the sampler could choose from.
        chosen: the number of the scenario's paths that rest on each draw.
    """
    paths = chosen.sum()
    if paths < 2:
        return 0.0
    before = np.sum((offered / offered.sum()) ** 2)
    after = np.sum(chosen / paths * (chosen - 1) / (paths - 1))
    return math.sqrt(max(after - before, 0.0))

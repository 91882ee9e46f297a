"""Copies among draws: keep each once, count them, and state the error they bring."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from bridgejax.backend.runtime import leading_size, take
from bridgejax.families.prior import Params

#: A number that varies by less than this share of its size does not vary.
_ROUNDING = 1e-12


def _signatures(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """(draws,) a random combination of each draw's numbers in (draws, ...) parts."""
    rng = np.random.default_rng(0)
    combinations = []
    for array in arrays:
        highest = array.max(axis=0).astype(float)
        spread = highest - array.min(axis=0)
        varies = spread > _ROUNDING * np.abs(highest)
        weights = rng.random(array.shape[1:]) / np.where(varies, spread, np.inf)
        axes = list(range(array.ndim))
        combinations.append(np.einsum(array, axes, weights, axes[1:], [0]))
    return np.sum(combinations, axis=0).round(10)


def count_copies(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """How often each distinct draw occurs, given the draws' (draws, ...) parts."""
    _, copies = np.unique(_signatures(arrays), return_counts=True)
    return copies


class SharedDraws(NamedTuple):
    """The parameters behind some paths, of which many may rest on one draw.

    Attributes:
        draws: with a leading axis of draws.
        positions: (paths,) along that axis.
    """

    draws: Params
    positions: np.ndarray

    def by_path(self) -> Params:
        """A copy for each path."""
        return take(self.draws, self.positions)

    def of_paths(self, paths: np.ndarray) -> "SharedDraws":
        """Those behind some of the paths."""
        return self._replace(positions=self.positions[paths])

    def used(self) -> "SharedDraws":
        """The same, with only the draws that are used."""
        used, positions = np.unique(self.positions, return_inverse=True)
        if len(used) == leading_size(self.draws):
            return self
        return SharedDraws(take(self.draws, used), positions)

    def distinct(self) -> "SharedDraws":
        """The same, with only the draws that are used, and each of them once."""
        draws, positions = self.used()
        count = leading_size(draws)
        signatures = _signatures(jax.tree.leaves(draws))
        _, first, labels = np.unique(signatures, return_index=True, return_inverse=True)
        if len(first) == count:
            return SharedDraws(draws, positions)
        originals = first[labels]
        for values in jax.tree.leaves(draws):  # two may share a signature by chance
            differs = values[originals] != values
            differs = differs.reshape(count, -1).any(axis=1)
            originals = np.where(differs, np.arange(count), originals)
        kept, places = np.unique(originals, return_inverse=True)
        return SharedDraws(take(draws, kept), places[positions])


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

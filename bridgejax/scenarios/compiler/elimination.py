"""Condition on rows one at a time, to see which of the others they determine."""

import chex
import numpy as np

#: What is left of a row is rounding if it is below this share of the row's length,
DEPENDENT = 1e-9
#: or below this share of the size of the terms that the row is made of.
NEGLIGIBLE = 1e-14
#: A row helps to determine another if its part is above this share of the largest.
_INVOLVED = 1e-7
#: The least variance or sd by which to divide.
TINY = 1e-300


class Elimination:
    """Gram-Schmidt over rows `mean + loading z`, at several parameter draws at once.

    Args:
        mean: (draws, rows).
        loading: (draws, rows, noise).
        floor: (draws, rows) the sd at or below which a row counts as determined.

    Attributes:
        mean, loading: the rows' law given those that were conditioned on so far.
        floor: as above.
    """

    def __init__(
        self, mean: np.ndarray, loading: np.ndarray, floor: np.ndarray
    ) -> None:
        chex.assert_rank(mean, 2)
        chex.assert_shape(loading, (*mean.shape, None))
        self.mean = mean.copy()
        self.loading = loading.copy()
        self._length = np.linalg.norm(loading, axis=2)
        self.floor = floor
        # At the first draw, what is left of each row as a mix of the original rows.
        self._mix = np.eye(mean.shape[1])

    def sd(self) -> np.ndarray:
        """(draws, rows) the standard deviations that are left."""
        return np.linalg.norm(self.loading, axis=2)

    def is_determined(self, row: int) -> bool:
        """Whether the row has no variance left at any draw."""
        sd = np.linalg.norm(self.loading[:, row], axis=1)
        return bool((sd <= self.floor[:, row]).all())

    def condition(self, row: int, value: np.ndarray | float) -> None:
        """Take it as known that the row equals `value`, which may differ by draw."""
        pivot = self.loading[:, row]
        variance = np.sum(pivot**2, axis=1, keepdims=True)
        covariances = (self.loading @ pivot[:, :, None])[:, :, 0]
        slopes = covariances / np.maximum(variance, TINY)
        surprise = value - self.mean[:, row]
        self.mean += slopes * surprise[:, None]
        self.loading -= slopes[:, :, None] * pivot[:, None]
        self._mix -= np.outer(slopes[0], self._mix[row])

    def determinants(self, row: int) -> list[int]:
        """The other rows from which a determined row follows."""
        parts = np.abs(self._mix[row]) * self._length[0]
        involved = np.flatnonzero(parts > _INVOLVED * parts.max())
        return [int(other) for other in involved if other != row]

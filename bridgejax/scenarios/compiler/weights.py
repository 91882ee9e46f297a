"""The weights of one number on the future, of which only those in use are kept."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Weights:
    """A sparse (dates, outputs) array. It can be added to others and scaled.

    Attributes:
        places: (terms,) increasing, each `date * width + column`.
        values: (terms,) the weights there. None is zero.
        width: the number of outputs.
    """

    places: np.ndarray
    values: np.ndarray
    width: int

    @classmethod
    def of(cls, dense: np.ndarray) -> "Weights":
        """The weights in a (dates, outputs) array."""
        places = np.flatnonzero(dense)
        return cls(places, dense.ravel()[places], dense.shape[1])

    @property
    def terms(self) -> int:
        """The number of weights."""
        return len(self.places)

    @property
    def dates(self) -> np.ndarray:
        """(terms,) the date of each weight, counted from 0."""
        return self.places // self.width

    @property
    def columns(self) -> np.ndarray:
        """(terms,) the output of each weight."""
        return self.places % self.width

    def dense(self, horizon: int) -> np.ndarray:
        """The (horizon, outputs) array."""
        dense = np.zeros((horizon, self.width))
        dense[self.dates, self.columns] = self.values
        return dense

    def _without_zeros(self) -> "Weights":
        used = self.values != 0
        return Weights(self.places[used], self.values[used], self.width)

    def __add__(self, other: "Weights") -> "Weights":
        places = np.concatenate([self.places, other.places])
        values = np.concatenate([self.values, other.values])
        if (np.diff(places) > 0).all():  # as in a sum over dates
            return Weights(places, values, self.width)
        distinct, position = np.unique(places, return_inverse=True)
        totals = np.bincount(position, values)
        return Weights(distinct, totals, self.width)._without_zeros()

    def __mul__(self, factor: float) -> "Weights":
        return Weights(self.places, self.values * factor, self.width)._without_zeros()

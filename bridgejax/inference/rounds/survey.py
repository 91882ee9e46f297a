"""What a posterior keeps of its run, so that a small update need not search again."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bridgejax.data import archive
from bridgejax.inference.modes.search import LocalMode, ModeSearch
from bridgejax.inference.modes.surface import Surface
from bridgejax.inference.rounds.proposals import Component
from bridgejax.smc.importance import normalised

#: A mode is not covered if it has this share of the modes' Laplace mass, and so many
#: times the weight of the components around it.
_NOTABLE = 0.05
_SHORTFALL = 10.0


class Survey(NamedTuple):
    """Where a posterior lies in free space.

    Attributes:
        modes: all that were found, with or without mass.
        wide: the component that covers the prior.
        learnt: components that are close to the posterior; none if the run found none.
        change: that of the data since the last whole search; see `data_change`.
    """

    modes: list[LocalMode]
    wide: Component
    learnt: list[Component]
    change: float

    def to_notes(self) -> dict[str, Any]:
        """As `archive.write` takes it."""
        return self._asdict() | {"modes": list(map(dataclasses.asdict, self.modes))}

    @classmethod
    def from_notes(cls, notes: dict[str, Any], size: int) -> "Survey":
        """Undo `to_notes`. What is no law in `size` dimensions is a `ValueError`."""
        modes = [LocalMode(**mode) for mode in notes["modes"]]
        wide, *learnt = (Component(*x) for x in (notes["wide"], *notes["learnt"]))
        laws = [(mode.position, mode.precision) for mode in modes]
        for vector, matrix in laws + [(x.mean, x.scale) for x in (wide, *learnt)]:
            archive.check_shape("a centre in the survey", vector, (size,))
            archive.check_shape("a matrix in the survey", matrix, (size, size))
            is_finite = np.isfinite(vector).all() and np.isfinite(matrix).all()
            if not (is_finite and _is_positive_definite(matrix)):
                raise ValueError("a centre or a matrix in the survey is not valid")
        change = float(notes["change"])
        amounts = np.array([change, *(x.weight for x in (wide, *learnt))], float)
        heights = np.array([mode.log_density for mode in modes], float)
        if not (
            modes and np.isfinite([*amounts, *heights]).all() and min(amounts) >= 0
        ):
            raise ValueError("the modes or the weights in the survey are not valid")
        return cls(modes, wide, learnt, change)


def _is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def data_change(old: pd.DataFrame, new: pd.DataFrame) -> float:
    """The values that are added, dropped or revised, as a share of the new ones.

    A revision counts by its square, up to one at the sd of the series' changes.
    """
    if old.index.dtype != new.index.dtype:
        return 1.0
    before, after = old.align(new)
    revisions = ((after - before) / after.diff().std().fillna(0.0)) ** 2
    changed = revisions.clip(upper=1.0).sum().sum()
    changed += (before.isna() != after.isna()).sum().sum()
    return float(changed / max(new.count().sum(), 1))


def carried_over(
    components: list[Component], old: Surface, new: Surface
) -> list[Component]:
    """Each component, times the tangent at its mean to the new density over the old.

    That shifts it and changes its weight. No draw enters, so the components stay
    independent of the cloud that moves around them.
    """
    if not components:
        return []
    weights, means, scales = map(np.array, zip(*components, strict=True))
    old_values, old_gradients = old.gradients(means)
    new_values, new_gradients = new.gradients(means)
    known = np.isfinite(old_values) & np.isfinite(new_values)
    if not known.any():
        return components
    slopes = np.where(known[:, None], new_gradients - old_gradients, 0.0)
    shifts = (scales @ slopes[:, :, None])[:, :, 0]
    gains = np.vecdot(slopes, shifts) / 2
    gains[known] += new_values[known] - old_values[known]
    gains[~known] = np.median(gains[known])
    weights = normalised(np.log(weights + np.finfo(float).tiny) + gains)
    return list(map(Component, weights, means + shifts, scales))


def covers(components: list[Component], search: ModeSearch) -> bool:
    """Whether no mode has much more mass than the components, if any, give it."""
    if not search.modes:
        return False
    if not components:
        return True
    weights, means, _ = map(np.array, zip(*components, strict=True))
    given = np.bincount(search.nearest(means), weights, len(search.modes))
    shares = normalised(np.array([mode.log_mass for mode in search.modes]))
    return not np.any((shares > _NOTABLE) & (shares > _SHORTFALL * given))

"""The Gaussian law of a scenario's rows at a few parameter draws, the pilots."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.runtime import leading_size, take
from bridgejax.families.dynamics import Simulated
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.direct import law_of
from bridgejax.scenarios.compiler.nonlinear import linearise
from bridgejax.scenarios.problem import Problem

_PILOTS = 3


class PilotLaws(NamedTuple):
    """At each pilot the rows are `mean + loading z`, for standard normal noise z.

    The model's own noise comes first in z. One entry for each row follows, on which
    only the noisy rows load.

    Attributes:
        mean: (pilots, rows).
        loading: (pilots, rows, noise).
        exact: False if this is only the tangent of a nonlinear model.
    """

    mean: np.ndarray
    loading: np.ndarray
    exact: bool

    @property
    def model_noise_size(self) -> int:
        """The number of entries of z that belong to the model."""
        _, row_count, noise_size = self.loading.shape
        return noise_size - row_count


@compiled
def _pilot_laws(pilots: Filtered, problem: Problem) -> tuple[Array, Array]:
    def law_at(pilot: Filtered) -> tuple[Array, Array]:
        if isinstance(problem.model.dynamics, Simulated):
            return linearise(pilot, problem)
        law = law_of(pilot, problem)
        return law.mean, law.loading

    return jax.lax.map(law_at, pilots)


def pilot_laws(filtered: Filtered, problem: Problem) -> PilotLaws:
    """The rows' law at the first, the middle and the last parameter draw.

    Args:
        filtered: all draws, along a leading axis.
        problem: one that has every row as a point.

    Returns:
        The laws, in float64.
    """
    chosen = np.linspace(0, leading_size(filtered) - 1, _PILOTS).astype(int)
    mean, loading = _pilot_laws(take(filtered, chosen), problem)
    exact = not isinstance(problem.model.dynamics, Simulated)
    return PilotLaws(np.asarray(mean, float), np.asarray(loading, float), exact)

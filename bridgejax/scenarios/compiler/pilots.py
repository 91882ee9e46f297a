"""The Gaussian law of a scenario's rows at a few parameter draws, the pilots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.runtime import leading_size, take
from bridgejax.errors import ScenarioError
from bridgejax.families.dynamics import Simulated
from bridgejax.families.filtered import Filtered
from bridgejax.limits import check_array_size
from bridgejax.scenarios.bridges import recursive
from bridgejax.scenarios.bridges.direct import law_of
from bridgejax.scenarios.bridges.noise import noise_shapes, total_size
from bridgejax.scenarios.compiler.elimination import DEPENDENT, NEGLIGIBLE
from bridgejax.scenarios.compiler.nonlinear import linearise
from bridgejax.scenarios.padding import padded
from bridgejax.scenarios.problem import Problem
from bridgejax.statespace.responses import outputs

_PILOTS = 3
#: A row is clearly new if those before it leave this share of its sd.
_CLEARLY_NEW = 1e-4


class PilotLaws(NamedTuple):
    """At each pilot the rows are `mean + loading z`, for standard normal noise z.

    The model's own noise comes first in z. One entry for each row follows, on which
    only the noisy rows load.

    Attributes:
        mean: (pilots, rows).
        loading: (pilots, rows, noise).
        gross_sd: (pilots, rows) the sum of the usual sds of each row's terms. Unlike
            its own sd, this does not vanish where the terms cancel or are known.
        exact: False if this is only the tangent of a nonlinear model.
    """

    mean: np.ndarray
    loading: np.ndarray
    gross_sd: np.ndarray
    exact: bool

    @property
    def sd(self) -> np.ndarray:
        """(pilots, rows) the rows' standard deviations."""
        return np.linalg.norm(self.loading, axis=2)

    @property
    def floor(self) -> np.ndarray:
        """(pilots, rows) the sd that rounding could leave in a determined row."""
        return DEPENDENT * self.sd + NEGLIGIBLE * (self.gross_sd + np.abs(self.mean))

    @property
    def sizes(self) -> np.ndarray:
        """(rows,) the usual size of each row, in its own units."""
        return np.max(np.abs(self.mean) + self.sd + self.gross_sd, axis=0)

    @property
    def model_noise_size(self) -> int:
        """The number of entries of z that belong to the model."""
        _, row_count, noise_size = self.loading.shape
        return noise_size - row_count


def _gross_sd(pilot: Filtered, problem: Problem) -> Array:
    """`PilotLaws.gross_sd`, from enough dates for the shocks to reach every state."""
    system = pilot.linear_system
    variables = outputs(system).rows(np.asarray(problem.columns, int))
    impact = system.motion.impact

    def one_date_later(on_state: Array, _: None) -> tuple[Array, Array]:
        responses = on_state[:, : len(impact)] @ impact
        return system.pull(on_state), jnp.sum(responses**2, axis=1)

    _, later = jax.lax.scan(one_date_later, variables.lagged, length=system.size)
    variances = jnp.sum(variables.impact**2, axis=1) + later.sum(axis=0)
    return jnp.abs(problem.weights).sum(axis=1) @ jnp.sqrt(variances)


def _pilots(filtered: Filtered) -> Filtered:
    """The first, the middle and the last parameter draw."""
    chosen = np.linspace(0, leading_size(filtered) - 1, _PILOTS).astype(int)
    return take(filtered, chosen)


@compiled
def _pilot_laws(pilots: Filtered, problem: Problem) -> tuple[Array, Array, Array]:
    def law_at(pilot: Filtered) -> tuple[Array, Array, Array]:
        if isinstance(problem.model.dynamics, Simulated):
            mean, slopes = linearise(pilot, problem)
            return mean, slopes, jnp.zeros_like(mean)
        law = law_of(pilot, problem)
        return law.mean, law.loading, _gross_sd(pilot, problem)

    return jax.lax.map(law_at, pilots)


def pilot_laws(filtered: Filtered, problem: Problem) -> PilotLaws:
    """The rows' law at the first, the middle and the last parameter draw.

    Args:
        filtered: all draws, along a leading axis.
        problem: one that has every row as a point.

    Returns:
        The laws, in float64.

    Raises:
        ScenarioError: if they are too large to write out.
    """
    noise_size = total_size(noise_shapes(filtered, problem, problem.span))
    entries = _PILOTS * problem.points * noise_size
    check_array_size("The joint law of the conditions", entries, ScenarioError)
    larger = padded(problem)
    arrays = _pilot_laws(_pilots(filtered), larger)
    rows = problem.points
    mean, loading, gross_sd = (np.asarray(array, float)[:, :rows] for array in arrays)
    loading = loading[:, :, : loading.shape[2] - (larger.points - rows)]
    exact = not (isinstance(problem.model.dynamics, Simulated) or problem.has_kinks)
    return PilotLaws(mean, loading, gross_sd, exact)


@compiled
def _news_by_row(pilots: Filtered, problem: Problem) -> tuple[Array, Array]:
    def at(pilot: Filtered) -> tuple[Array, Array]:
        return recursive.innovation_sds(pilot, problem), _gross_sd(pilot, problem)

    return jax.lax.map(at, pilots)


def sizes_if_independent(filtered: Filtered, problem: Problem) -> np.ndarray | None:
    """Screen the rows with a filter, in memory that is linear in the horizon.

    Args:
        filtered: all draws, along a leading axis.
        problem: one in the recursive form.

    Returns:
        (rows,) their usual sizes, if at some pilot the noise that may move clearly
        moves each row apart from all others. Otherwise None.
    """
    left, gross_sd = map(np.asarray, _news_by_row(_pilots(filtered), problem))
    if not (left > _CLEARLY_NEW * gross_sd).all(axis=1).any():
        return None
    return np.nanmax(gross_sd + np.nan_to_num(left), axis=0)

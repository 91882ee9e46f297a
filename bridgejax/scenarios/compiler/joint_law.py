"""The joint law of a scenario's rows at a few parameter draws, and its elimination."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.compilation import briefly_compiled, compiled
from bridgejax.backend.runtime import in_float64, leading_size, take
from bridgejax.errors import ScenarioError
from bridgejax.limits import check_array_size
from bridgejax.paths.gaussian import GaussianLaw, LinearGaussian
from bridgejax.paths.law import PathLaw
from bridgejax.scenarios.bridges.bridge import parts_of, z_size
from bridgejax.scenarios.bridges.projection import rows_under
from bridgejax.scenarios.bridges.recursive import RecursiveBridge
from bridgejax.scenarios.problem import Problem
from bridgejax.statespace.responses import some_outputs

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


#: The parameter draws at which the law is found.
_DRAWS = 3
#: Where a row is flat at zero noise, its slope is averaged over so many random points,
_PROBES = 64
#: which have this standard deviation.
_PROBE_SD = 3.0
#: A row is clearly new if those before it leave this share of its sd.
_CLEARLY_NEW = 1e-4
#: NumPy takes at most so many dates, with whose square its time grows.
_LONGEST_IN_NUMPY = 128


class JointLaws(NamedTuple):
    """At each of a few draws the rows are `mean + loading z`, for standard normal z.

    The model's own noise comes first in z. One entry for each row follows, on which
    only the noisy rows load.

    Attributes:
        mean: (draws, rows).
        loading: (draws, rows, noise).
        gross_sd: (draws, rows) the sum of the usual sds of each row's terms. Unlike
            its own sd, this does not vanish where the terms cancel or are known.
        exact: False if this is only the tangent of a nonlinear model.
    """

    mean: np.ndarray
    loading: np.ndarray
    gross_sd: np.ndarray
    exact: bool

    @property
    def sd(self) -> np.ndarray:
        """(draws, rows) the rows' standard deviations."""
        return np.linalg.norm(self.loading, axis=2)

    @property
    def floor(self) -> np.ndarray:
        """(draws, rows) the sd that rounding could leave in a determined row."""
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


def _gross_sd(law: GaussianLaw, problem: Problem) -> Array:
    """`JointLaws.gross_sd`, from enough dates for the shocks to reach every state."""
    system = law.at(0)
    variables = some_outputs(system, np.asarray(problem.columns, int))
    impact = system.motion.impact

    def one_date_later(on_state: Array, _: None) -> tuple[Array, Array]:
        responses = on_state[:, : len(impact)] @ impact
        return system.pull(on_state), jnp.sum(responses**2, axis=1)

    _, later = jax.lax.scan(one_date_later, variables.lagged, length=system.size)
    variances = jnp.sum(variables.impact**2, axis=1) + later.sum(axis=0)
    return jnp.abs(problem.weights).sum(axis=1) @ jnp.sqrt(variances)


def _tangent(law: PathLaw, problem: Problem) -> tuple[Array, Array]:
    """The (rows,) values at zero noise, and their (rows, entries of z) slopes.

    A row that is flat there gets its average slope at random points.
    """
    size = z_size(law, problem, problem.span)

    def rows(z: Array) -> Array:
        noise, point_errors = parts_of(z, law, problem.span)
        return problem.measure(law.path(noise)) + problem.sd * point_errors

    zero = jnp.zeros(size)
    probes = _PROBE_SD * jax.random.normal(jax.random.key(0), (_PROBES, size))
    slopes = jax.vmap(jax.jacrev(rows))(jnp.vstack([zero, probes]))
    slope, average_slope = slopes[0], slopes[1:].mean(axis=0)
    has_slope = jnp.abs(slope).max(axis=1, keepdims=True) > 0
    return rows(zero), jnp.where(has_slope, slope, average_slope)


def _a_few(laws: PathLaw) -> PathLaw:
    """The reference laws of the first, the middle and the last parameter draw."""
    chosen = np.linspace(0, leading_size(laws) - 1, _DRAWS).astype(int)
    return take(laws.reference, chosen)


@briefly_compiled
def _joint_laws(laws: PathLaw, problem: Problem) -> tuple[Array, Array, Array]:
    def at(law: PathLaw) -> tuple[Array, Array, Array]:
        law = problem.reference(law)
        if isinstance(law, GaussianLaw) and law.is_linear and problem.curves is None:
            return *rows_under(law, problem), _gross_sd(law, problem)
        mean, slopes = _tangent(law, problem)
        return mean, slopes, jnp.zeros_like(mean)

    return jax.lax.map(at, laws)


def _suits_numpy(laws: PathLaw, problem: Problem) -> bool:
    """Whether the rows weigh observables that only the future shocks make random."""
    if not isinstance(laws, LinearGaussian) or laws.system.obs_cov is not None:
        return False
    is_plain = problem.policy is None and problem.curves is None
    if not is_plain or problem.span > _LONGEST_IN_NUMPY:
        return False
    (states,), *_ = laws.noise_shapes(problem.span)
    on_observables = max(problem.columns, default=np.inf) < laws.observable_count
    return on_observables and not states and not take(laws, 0).system.is_dated


def _in_numpy(law: LinearGaussian, problem: Problem) -> tuple[np.ndarray, ...]:
    """`_joint_laws` at one such draw. That spares a VAR a program to compile."""
    system, weights = law.system, np.asarray(problem.weights)
    intercept, lagged, impact = system.motion
    moving = len(lagged)
    mean, on_state, on_shocks = system.observed.rows(np.asarray(problem.columns))
    means, responses = [], [on_shocks]
    for _ in range(max(problem.span, system.size)):
        means.append(mean + on_state @ law.state.mean)
        on_moving, on_copies = on_state[:, :moving], on_state[:, moving:]
        mean = mean + on_moving @ intercept
        responses.append(on_moving @ impact)
        on_state = on_moving @ lagged
        on_state[:, : system.size - moving] += on_copies

    rows, span, _ = weights.shape
    flat, by_lag = weights.reshape(rows, -1), np.concatenate(responses)
    width = len(problem.columns)
    later = [flat[:, s * width :] @ by_lag[: (span - s) * width] for s in range(span)]
    sds = np.linalg.norm(responses[: system.size + 1], axis=(0, 2))
    return (
        flat @ np.concatenate(means[:span]),
        np.hstack([*later, np.diag(problem.sd)]),
        np.abs(weights).sum(axis=1) @ sds,
    )


def joint_laws(laws: PathLaw, problem: Problem, *, exact: bool) -> JointLaws:
    """The rows' law at three of the draws, in float64.

    Args:
        laws: those of all draws, along a leading axis.
        problem: one that has every row as a point.
        exact: whether the rows are linear in the noise.
    """
    entries = _DRAWS * problem.points * z_size(laws, problem, problem.span)
    check_array_size("The joint law of the conditions", entries, ScenarioError)
    few = _a_few(laws)
    if _suits_numpy(few, problem):
        few = in_float64(few)
        with np.errstate(all="ignore"):
            each = [_in_numpy(take(few, draw), problem) for draw in range(_DRAWS)]
        mean, loading, gross_sd = map(np.stack, zip(*each, strict=True))
        return JointLaws(mean, loading, gross_sd, exact)

    larger = problem.padded() if exact else problem
    arrays = _joint_laws(few, larger)
    mean, loading, gross_sd = (
        np.asarray(x, float)[:, : problem.points] for x in arrays
    )

    (states,), (_, shocks), (_, errors), _ = laws.noise_shapes(larger.span)
    in_span = np.arange(larger.span) < problem.span
    is_own_point = np.arange(larger.points) < problem.points
    by_part = [np.ones(states, bool), in_span.repeat(shocks), in_span.repeat(errors)]
    unpadded = np.concatenate([*by_part, is_own_point])
    return JointLaws(mean, loading[:, :, unpadded], gross_sd, exact)


@compiled
def _innovation_sds(
    laws: LinearGaussian, bridge: RecursiveBridge
) -> tuple[Array, Array]:
    def at(law: LinearGaussian) -> tuple[Array, Array]:
        return bridge.innovation_sds(law), _gross_sd(law, bridge.problem)

    return jax.lax.map(at, laws)


def sizes_if_independent(laws: PathLaw, problem: Problem) -> np.ndarray | None:
    """Screen rows that have `dates` with a filter, in memory linear in the horizon.

    Returns:
        (rows,) their usual sizes, if at some draw the noise that may move clearly
        moves each row apart from all others. Otherwise None.
    """
    found = _innovation_sds(_a_few(laws), RecursiveBridge.of(problem))
    left, gross_sd = map(np.asarray, found)
    if not (left > _CLEARLY_NEW * gross_sd).all(axis=1).any():
        return None
    return np.nanmax(gross_sd + np.nan_to_num(left), axis=0)

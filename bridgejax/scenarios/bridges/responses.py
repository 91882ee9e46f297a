"""A shortcut to the Gaussian bridge of a constant system, through its responses.

In such a system a shock's effect depends only on the time since it. So one pass over
the dates gives all that is needed of the model, whatever the number of conditions, and
their covariance is a running sum along diagonals.

To factor that covariance squares the conditioning. Where too few digits are left, as
for a draw that explodes, the log probability is NaN, and another form must draw again.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import LOG_TWO_PI, epsilon, transposed, whitener
from bridgejax.paths.gaussian import GaussianLaw, LinearGaussian
from bridgejax.paths.law import Noise, PathLaw
from bridgejax.scenarios.bridges.bridge import Bridge, parts_of, z_size
from bridgejax.scenarios.bridges.gaussian import GaussianBridge, Keys, Met
from bridgejax.statespace.responses import loadings, some_outputs

#: The largest relative error that rounding may leave in a conditional variance.
_TOLERANCE = 1e-9
#: The most outputs times dates, with whose square the memory grows.
_MOST_ENTRIES = 256


class OutputResponses(NamedTuple):
    """Some outputs at the first dates, as linear functions of the noise.

    Attributes:
        mean: (dates, columns).
        on_state: (dates, columns, normals), on `Noise.state`.
        on_shocks: (dates, columns, shocks), on the shocks of so many dates before.
        on_errors: (columns, errors), on the measurement errors of the same date.
    """

    mean: Array
    on_state: Array
    on_shocks: Array
    on_errors: Array

    @classmethod
    def of(cls, law: LinearGaussian, columns: np.ndarray, dates: int) -> Self:
        """For a law whose system is not dated."""
        system = law.system.standardised()
        variables = some_outputs(system, columns)
        on_state, on_shocks = loadings(system, variables, dates)
        intercept = system.motion.intercept
        drifts = on_state[:, :, : len(intercept)] @ intercept
        earlier_drifts = jnp.tri(dates, k=-1) @ drifts
        mean = variables.intercept[None] + on_state @ law.state.mean + earlier_drifts
        on_errors = law.error_loadings(0, columns)
        return cls(mean, on_state @ law.state_root(), on_shocks, on_errors)

    def deviations(self, noise: Noise) -> Array:
        """(dates, columns) of the outputs from their mean."""
        dates, columns, _ = self.on_shocks.shape
        effects = jnp.einsum("jck,sk->jsc", self.on_shocks, noise.shocks)
        # Rows that are read one entry too short move right, each by its number.
        wide = jnp.pad(effects, ((0, 0), (0, dates), (0, 0))).reshape(-1, columns)
        delayed = wide[:-dates].reshape(dates, -1, columns)[:, :dates]
        of_errors = noise.errors @ self.on_errors.T
        return self.on_state @ noise.state + delayed.sum(axis=0) + of_errors

    def covariance(self) -> Array:
        """(dates, columns, dates, columns) of the outputs."""
        dates, columns = self.mean.shape

        def products(loading: Array) -> Array:
            flat = lax.collapse(loading, 0, 2)
            return (flat @ transposed(flat)).reshape(dates, columns, dates, columns)

        def add_earlier(earlier: Array, of_first_shocks: Array) -> tuple[Array, Array]:
            of_later_shocks = jnp.pad(earlier[:, :-1], ((0, 0), (1, 0), (0, 0)))
            total = of_first_shocks + of_later_shocks
            return total, total

        nothing = jnp.zeros((columns, dates, columns))
        _, of_shocks = lax.scan(add_earlier, nothing, products(self.on_shocks))
        same_date = jnp.eye(dates)[:, None, :, None]
        of_errors = same_date * (self.on_errors @ self.on_errors.T)[None, :, None]
        return of_shocks + products(self.on_state) + of_errors


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ResponseBridge(GaussianBridge):
    """The bridge for a `LinearGaussian` law that is not dated, and only points."""

    form = "responses"

    @classmethod
    def in_place_of(cls, bridge: Bridge, laws: PathLaw) -> Self | None:
        """That for another bridge's problem, if it applies and is cheaper."""
        if not isinstance(bridge, GaussianBridge) or bridge.is_forced:
            return None
        problem = bridge.problem
        only_points = len(problem.weights) == problem.points > 0
        is_plain = problem.drivers is None and problem.policy is None
        if not (only_points and is_plain and isinstance(laws, LinearGaussian)):
            return None
        law = jax.tree.map(lambda leaf: np.empty(leaf.shape[1:], leaf.dtype), laws)
        is_precise = all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(law))
        is_small = problem.span * len(problem.columns) <= _MOST_ENTRIES
        if law.system.is_dated or not (is_precise and is_small):
            return None
        shortcut = cls(problem)
        return shortcut if shortcut.cost(law) < bridge.cost(law) else None

    def cost(self, law: LinearGaussian) -> float:
        problem = self.problem
        equations, states = law.system.motion.lagged.shape[-2:]
        columns = len(problem.columns)
        entries = problem.span * columns
        covariance = entries**2 * (law.system.shock_count + 10)
        if problem.dates is None:
            covariance += problem.points * entries * (entries + problem.points)
        whole = covariance + problem.points**3 / 2
        return columns * states * equations + whole / problem.span

    def weigh(self, law: PathLaw, particle: Array) -> tuple[Array, Array]:
        assert isinstance(law, LinearGaussian)
        z = jnp.zeros(z_size(law, self.problem, self.problem.span))
        _, log_density = self._moved(law, z, self.problem.values)
        return log_density, jnp.zeros(())

    def meet(
        self,
        keys: Keys,
        law: GaussianLaw,
        z: Array,
        values: Array,
        interval_noise: Array | None,
    ) -> Met:
        assert isinstance(law, LinearGaussian)
        noise, log_density = self._moved(law, z, values)
        return Met(noise, log_density, tries=jnp.full((), jnp.inf))

    def _moved(
        self, law: LinearGaussian, z: Array, values: Array
    ) -> tuple[Noise, Array]:
        """The nearest noise to z that meets the points, and their log density."""
        problem = self.problem
        columns = np.asarray(problem.columns, int)
        responses = OutputResponses.of(law, columns, problem.span)
        with_outputs = problem.weighted(responses.covariance())
        cov = problem.weighted(jnp.moveaxis(with_outputs, 0, -1))
        # The recursive form's spare points have no variance, and no density.
        is_spare = (problem.sd == 0) & ~problem.weights.any(axis=(1, 2))
        cov += jnp.diag(problem.sd**2 + is_spare)
        whiten, log_det = whitener(cov)

        surprises = values - problem.weighted(responses.mean)
        whitened = whiten @ surprises
        constant = jnp.sum(~is_spare) * LOG_TWO_PI
        log_density = -(constant + log_det + whitened @ whitened) / 2
        conditioning = jnp.max(whiten**2 @ jnp.diagonal(cov))
        is_accurate = conditioning * epsilon(cov) < _TOLERANCE

        noise, point_errors = parts_of(z, law, problem.span)
        deviations, pull_back = jax.vjp(
            lambda noise: problem.weighted(responses.deviations(noise)), noise
        )
        gaps = surprises - deviations - problem.sd * point_errors
        multipliers = whiten @ gaps @ whiten
        multipliers += whiten @ (gaps - cov @ multipliers) @ whiten  # less rounding
        (change,) = pull_back(multipliers)
        moved = jax.tree.map(jnp.add, noise, change)
        return moved, jnp.where(is_accurate, log_density, jnp.nan)

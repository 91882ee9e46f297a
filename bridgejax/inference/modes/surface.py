"""A log posterior density with its first two derivatives, for many points at once."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.parallel import in_blocks, map_block
from bridgejax.backend.platforms import by_device
from bridgejax.families.scoring import score
from bridgejax.inference.target import Target

#: The likelihoods that one automatic gradient counts as.
GRADIENT_COST = 4
#: Up to this many parameters, differences cost less than compiling the gradient.
_MOST_DIFFERENCED = 16
#: Points in one call of the gradient. A search has far fewer than a cloud has.
_CPU_BLOCK = 8
_ACCELERATOR_BLOCK = 128


def _value_and_gradient(
    free: Array, target: Target, power: float, jacobian_power: float
) -> tuple[Array, Array]:
    def log_density(free: Array) -> Array:
        prior = target.prior
        params, log_jacobian = prior.constrain(free)
        log_likelihood, log_system_prior, _ = score(params, target.model, target.sample)
        fit = power * (log_likelihood + log_system_prior)
        return fit + prior.log_prob(params) + jacobian_power * log_jacobian

    return jax.value_and_grad(log_density)(free)


@dataclasses.dataclass
class Surface:
    """The function that a search maximises, and a count of the work spent on it.

    Attributes:
        target: the posterior.
        scale: (size,) the prior's spread in each coordinate of free space. Steps and
            tolerances are relative to it, so that none depends on units.
        automatic: whether gradients come from automatic differentiation rather than
            from finite differences.
        power: the exponent on the likelihood and the system priors, as in equation
            (35) of Andrle and Bruha (2017).
        jacobian: True for the density in free space, where a mode on a bound becomes
            an interior one. False for the density of the parameters themselves.
        evaluations: the likelihoods spent so far.
    """

    target: Target
    scale: np.ndarray
    automatic: bool
    power: float = 1.0
    jacobian: bool = True
    evaluations: int = 0

    @classmethod
    def of(
        cls,
        target: Target,
        draws: np.ndarray,
        *,
        scale: np.ndarray | None = None,
        precise: bool = False,
    ) -> "Surface":
        """The posterior density in free space, with the cheaper usable gradient.

        The valid `draws` are from the prior, unless its `scale` is given. `precise`
        prefers automatic gradients even for a small model.
        """
        if scale is None:
            lower, upper = np.quantile(draws, [0.16, 0.84], axis=0)
            scale = (upper - lower) / 2
        surface = cls(target, np.asarray(scale, float), automatic=True)
        in_float64 = jnp.result_type(float) == np.float64
        if target.size <= _MOST_DIFFERENCED and in_float64 and not precise:
            surface.automatic = False
        else:
            surface.automatic = surface._has_gradient(draws[:16])
        return surface

    @functools.cached_property
    def epsilon(self) -> float:
        """The machine epsilon of the precision in use."""
        return float(jnp.finfo(jnp.result_type(float)).eps)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The log density at (points, size); -inf where the model fails."""
        self.evaluations += len(points)
        log_prior, log_jacobian, tilt = self.target.terms(points)
        values = log_prior + self.jacobian * log_jacobian + self.power * tilt
        return np.where(np.isfinite(values), values, -np.inf)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density at (points, size), and its gradient.

        A point without a finite gradient has density -inf and gradient zero.
        """
        if self.automatic:
            values, gradients = self._differentiate(points)
        else:
            values, gradients = self._difference(points)
        usable = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        values = np.where(usable, values, -np.inf)
        return values, np.where(usable[:, None], gradients, 0.0)

    def curvature(
        self, point: np.ndarray, *, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient at one point, and minus the Hessian, by differencing gradients.

        The difference is one-sided beside a region where the model fails. It is
        wherever a `rough` one will do and the gradients are exact, at half the cost.
        """
        size = len(point)
        if rough and self.automatic:
            steps = self.epsilon ** (1 / 3) * self.scale
            shifts = np.vstack([np.zeros(size), np.diag(steps)])
            values, gradients = self.gradients(point + shifts)
            if np.isfinite(values).all():
                rows = (gradients[0] - gradients[1:]) / steps[:, None]
                return gradients[0], (rows + rows.T) / 2

        steps = self.epsilon**0.25 * self.scale
        shifts = np.vstack([np.zeros(size), np.diag(steps), -np.diag(steps)])
        values, gradients = self.gradients(point + shifts)
        valid = np.isfinite(values)
        gradients = np.where(valid[:, None], gradients, gradients[0])
        above, below = np.split(gradients[1:], 2)
        sides = np.maximum(valid[1:].reshape(2, size).sum(axis=0), 1)
        rows = (below - above) / (sides * steps)[:, None]
        return gradients[0], (rows + rows.T) / 2

    def _differentiate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.evaluations += GRADIENT_COST * len(points)
        shared = jax.device_put((self.target, self.power, float(self.jacobian)))
        values, gradients = in_blocks(
            lambda block: map_block(_value_and_gradient, block, *shared),
            points.astype(jnp.result_type(float)),
            by_device(cpu=_CPU_BLOCK, accelerator=_ACCELERATOR_BLOCK),
        )
        return np.asarray(values, float), np.asarray(gradients, float)

    def _difference(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Forward differences. Their bias moves a mode by only half a step."""
        count, size = points.shape
        steps = self.epsilon**0.4 * self.scale
        shifts = np.vstack([np.zeros(size), np.diag(steps)])
        neighbours = points[:, None] + shifts[None]
        values = self.values(neighbours.reshape(-1, size)).reshape(count, size + 1)
        with np.errstate(invalid="ignore"):
            return values[:, 0], (values[:, 1:] - values[:, :1]) / steps

    def _has_gradient(self, points: np.ndarray) -> bool:
        """Whether JAX can differentiate the model, and its slopes are the true ones.

        A loop of unknown length or a callback has no reverse derivative, and rounding
        or `stop_gradient` gives a false one.
        """
        try:
            values, gradients = self.gradients(points)
        except (ValueError, TypeError, NotImplementedError):
            return False
        step = self.epsilon**0.3 * self.scale * np.cos(np.arange(len(self.scale)))
        with np.errstate(invalid="ignore"):
            change = (self.values(points + step) - self.values(points - step)) / 2
            agrees = np.abs(gradients @ step - change) <= 0.1 * np.abs(change)
        return bool(np.mean(agrees & np.isfinite(values)) > 0.5)

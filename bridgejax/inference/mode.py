"""The posterior mode, and the importance sampler around it: VIII.A and IX.A of Andrle and Bruha (2017)."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array

from bridgejax import plots
from bridgejax.core.errors import ModelError, SamplerError, warn, whole_number
from bridgejax.core.parallel import compiled
from bridgejax.core.results import Result, dataset, datatree, scalar_draws
from bridgejax.core.runtime import as_key, computing, host_generator, take
from bridgejax.inference.evidence import prior_normaliser
from bridgejax.inference.likelihood import with_likelihood
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.target import Target
from bridgejax.models.family import Family, score
from bridgejax.models.prior import Params

if TYPE_CHECKING:
    import xarray as xr

_MOST_STEPS, _PILOT_DRAWS, _STEP = 1000, 1024, 1e-4


@compiled
def _loss_and_gradient(free: Array, target: Target, weight: float, jacobian_weight: float) -> tuple[Array, Array]:
    """Minus (35). With `jacobian_weight` one it is the density in free space, not in the parameters."""

    def loss(free: Array) -> Array:
        params, log_jacobian = target.model.prior.constrain(free)
        fit = sum(score(params, target.model, target.sample)[:2])
        return -(weight * fit + target.model.prior.log_prob(params) + jacobian_weight * log_jacobian)

    value, gradient = jax.value_and_grad(loss)(free)
    return jnp.where(jnp.isfinite(value + gradient.sum()), value, jnp.inf), gradient


_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_lbfgs_direction = compiled(_LBFGS.update)


def _minimise(free: np.ndarray, *setting: Any) -> tuple[np.ndarray, float]:
    """optax's L-BFGS directions with backtracking, so that the model's gradient is compiled only once."""
    (value, gradient), state = _loss_and_gradient(free, *setting), _LBFGS.init(free)
    for _ in range(_MOST_STEPS):
        direction, state = _lbfgs_direction(gradient, state, free)
        slope = float(np.dot(direction, gradient))
        if not slope > 0:
            direction, slope, state = gradient, float(np.dot(gradient, gradient)), _LBFGS.init(free)
        length = min(1.0, 2.0 / max(np.abs(direction).max(), 1e-300))
        while slope * length > 1e-13 * (1 + abs(float(value))):
            trial = free - length * np.asarray(direction)
            new_value, new_gradient = _loss_and_gradient(trial, *setting)
            if float(new_value) <= float(value) - 1e-4 * length * slope:
                break
            length /= 3
        else:
            break
        free, value, gradient = trial, new_value, new_gradient
    return free, float(value)


def _curvature(free: np.ndarray, *setting: Any) -> tuple[np.ndarray, np.ndarray]:
    """The gradient, and the Hessian by central differences of exact gradients."""
    steps = _STEP * np.eye(len(free))
    rows = np.array(
        [np.subtract(*(_loss_and_gradient(free + s * step, *setting)[1] for s in (1, -1))) for step in steps]
    )
    return np.asarray(_loss_and_gradient(free, *setting)[1]), (rows + rows.T) / (4 * _STEP)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Mode(Result):
    """The highest point of the posterior density of the parameters.

    Attributes:
        params: that point.
        log_posterior: the log-likelihood plus the unnormalised log prior there.
        covariance: the inverse of minus the Hessian, labelled by parameter.
    """

    model: Family
    data: pd.DataFrame
    params: Params
    log_posterior: float
    covariance: pd.DataFrame
    _free: np.ndarray

    def _headline(self) -> str:
        return f"{self.model.name}, log posterior {self.log_posterior:.3f}"

    @property
    def hessian(self) -> pd.DataFrame:
        """The Hessian of the log posterior; a generalised inverse where entries are tied, as in a covariance matrix."""
        return pd.DataFrame(
            -np.linalg.pinv(self.covariance, 1e-12, hermitian=True), self.covariance.index, self.covariance.columns
        )

    def summary(self) -> pd.DataFrame:
        """The mode, and the standard deviations of the normal approximation."""
        point = scalar_draws(self.model.for_display(take(self.params, None))).iloc[0]
        return pd.DataFrame({"mode": point, "sd": np.sqrt(np.diagonal(self.covariance))}).rename_axis("parameter")

    def plot(self, *, ax: Any = None) -> Any:
        """The normal approximation of each marginal."""
        table, grid = self.summary(), np.sort(np.random.default_rng(0).normal(size=50_000))[:, None]
        return plots.densities(
            {
                "normal approximation": pd.DataFrame(
                    table["mode"].to_numpy() + grid * table["sd"].to_numpy(), columns=table.index
                )
            },
            ax=ax,
        )

    def to_datatree(self) -> "xr.DataTree":
        """The point as one draw, in the group `posterior`."""
        return datatree({"log_posterior": self.log_posterior}, posterior=dataset(take(self.params, None)))

    @computing()
    def importance_sample(
        self, key: Array, *, draws: int = 4000, proposals: int = 40_000, dof: float = 5.0, scale: float = 1.0
    ) -> Posterior:
        """Resample weighted Student-t proposals. `diagnostics` has their `ess`, `perplexity` and `largest_weight`.

        The proposal is centred on the mode in free space, with `scale` times the inverse Hessian there.
        """
        if not (dof > 0 and scale > 0):
            raise ModelError(f"dof and scale must be positive, not {dof} and {scale}.")
        keys, target = jax.random.split(as_key(key), 3), Target.of(self.model, self.data)
        rng, count, size = host_generator(keys[0]), whole_number("proposals", proposals), len(self._free)
        centre, _ = _minimise(self._free, target, 1.0, 1.0)
        curvatures, axes = np.linalg.eigh(_curvature(centre, target, 1.0, 1.0)[1] / scale)
        if curvatures.min() <= 0:
            raise SamplerError("The posterior is not curved downward in every direction at its mode. Use estimate.")
        noise = rng.normal(size=(count, size)) / np.sqrt(rng.chisquare(dof, (count, 1)) / dof)
        log_proposal = (
            math.lgamma((dof + size) / 2)
            - math.lgamma(dof / 2)
            + (np.log(curvatures).sum() - size * math.log(dof * math.pi)) / 2
        )
        cloud = jax.tree.map(np.asarray, target.evaluate(centre + (noise / np.sqrt(curvatures)) @ axes.T))
        log_weights = (
            cloud.base + cloud.tilt - log_proposal + (dof + size) / 2 * np.log1p(np.sum(noise**2, axis=1) / dof)
        )
        log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
        total = np.logaddexp.reduce(log_weights)
        weights = np.exp(log_weights - total)
        notes: dict[str, Any] = prior_normaliser(
            keys[1], target, _PILOT_DRAWS * 2, *target.from_prior(keys[2], _PILOT_DRAWS * 2)[1:]
        )
        entropy = -np.sum(weights[weights > 0] * np.log(weights[weights > 0]))
        notes |= {
            "method": "importance",
            "ess": 1 / np.sum(weights**2),
            "perplexity": np.exp(entropy) / count,
            "largest_weight": weights.max(),
        }
        if notes["ess"] < min(draws, 1000) / 2:
            warn(f"The importance weights are worth only {notes['ess']:.0f} draws. Use more proposals, or estimate.")
        chosen = take(cloud, rng.choice(count, whole_number("draws", draws), p=weights))
        error = math.sqrt(max(1 / notes["ess"] - 1 / count, 0.0) + notes["log_prior_mass_error"] ** 2)
        evidence = float(total - math.log(count) - notes["log_prior_mass"])
        return Posterior(self.model, self.data, target.params(chosen.position), chosen.cache, evidence, error, notes)


@computing()
def mode(key: Array, model: Family, data: Any, *, homotopy: int = 1, starts: int = 4) -> Mode:
    """Maximise the posterior density by L-BFGS with exact gradients, from the best of some prior draws.

    With `homotopy` above 1, the likelihood and system priors are phased in over so many steps, as in (35).
    """
    table = with_likelihood(model).table(data)
    target = Target.of(model, table)
    if target.exact is not None or model.identification is not None or not model.prior.free:
        raise ModelError(f"mode needs parameters with independent priors. Use estimate for {model.name}.")
    cloud = target.from_prior(as_key(key), _PILOT_DRAWS)[0]
    weights, found = (np.arange(1, whole_number("homotopy", homotopy) + 1) / homotopy) ** 3, []
    for free in cloud.position[np.argsort(-(cloud.base + weights[0] * cloud.tilt))[: whole_number("starts", starts)]]:
        for weight in weights:
            free, value = _minimise(free, target, float(weight), 0.0)
        found.append((value, free))
    value, free = min(found, key=lambda item: item[0])
    gradient, hessian = _curvature(free, target, 1.0, 0.0)
    curvatures = np.linalg.eigvalsh(hessian)
    if curvatures.min() <= 1e-6 or gradient @ np.linalg.solve(hessian, gradient) > 1e-3:
        warn("The mode lies on a bound, or the search did not converge, so that its covariance is unreliable.")
    nearby = scalar_draws(
        model.for_display(target.params(free + _STEP * np.vstack([np.eye(len(free)), -np.eye(len(free))])))
    )
    slopes = np.subtract(*np.split(nearby.to_numpy(), 2)) / (2 * _STEP)
    covariance = pd.DataFrame(
        slopes.T @ np.linalg.pinv(hessian, hermitian=True) @ slopes, nearby.columns, nearby.columns
    )
    return Mode(
        model, table, {name: draws[0] for name, draws in target.params(free[None]).items()}, -value, covariance, free
    )

"""The predictive density of a linear quantity, as a mixture of normals: (A-3) to (A-5) of Cai et al. (2020)."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr
from numpy.typing import ArrayLike

from bridgejax import plots
from bridgejax.analysis.bands import thinned
from bridgejax.core.errors import ModelError, ScenarioError, warn
from bridgejax.core.parallel import compiled, map_particles
from bridgejax.core.results import QUANTILES, Result, dataset, datatree, describe_draws
from bridgejax.core.runtime import as_key, computing, host_generator, leading_size, take
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.models.family import Origin, origins_of
from bridgejax.scenarios.compiler import assemble, compile_scenario
from bridgejax.scenarios.conditioning import Bridge, law_of
from bridgejax.scenarios.forecasting import as_scenario
from bridgejax.scenarios.language import Condition, Quantity, Scenario
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.rows import Future, Row
from bridgejax.scenarios.screening import Sorted

if TYPE_CHECKING:
    import xarray as xr

_FEW, _PARTNERS = 512, 8  # in the CRPS, beyond so many components each is paired with so many others
_REGIME_PATHS = 4096  # simulated for the steps after the first


@compiled
def _normal_cdf(x: Array) -> Array:
    return ndtr(x)


def _cdf(x: np.ndarray) -> np.ndarray:
    with computing():
        return np.asarray(_normal_cdf(x))


def _mean_distance(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """E|X| for a normal X."""
    z = mean / sd
    return mean * (2 * _cdf(z) - 1) + sd * math.sqrt(2 / math.pi) * np.exp(-(z**2) / 2)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Predictive(Result):
    """A mixture of normal laws over some entries, with one component for each parameter draw (and regime)."""

    labels: tuple[str, ...]
    weights: np.ndarray
    means: np.ndarray  # (components, entries)
    covs: np.ndarray

    @property
    def _sds(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diagonal(self.covs, axis1=1, axis2=2), 1e-24))

    @property
    def mean(self) -> np.ndarray:
        """The mean of each entry."""
        return self.weights @ self.means

    def _gaps(self, outcome: ArrayLike) -> np.ndarray:
        values = np.ravel(np.asarray(outcome, float))
        if len(values) != len(self.labels):
            raise ModelError(f"The outcome has {len(values)} numbers, but the density has {len(self.labels)} entries.")
        return values - self.means

    def _log_mean(self, log_values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.logaddexp.reduce(log_values.T + np.log(self.weights), axis=-1)

    def log_score(self, outcome: ArrayLike) -> float:
        """The joint log density at `outcome`, over its entries that are not NaN."""
        gaps = self._gaps(outcome)
        seen = ~np.isnan(gaps[0])
        try:
            roots = np.linalg.cholesky(self.covs[:, seen][:, :, seen])
        except np.linalg.LinAlgError:
            raise ModelError("These entries have no joint density: one follows from the others or is given.") from None
        squares = np.linalg.solve(roots, gaps[:, seen, None])[..., 0] ** 2 + np.log(
            2 * np.pi * roots.diagonal(0, 1, 2) ** 2
        )
        return float(self._log_mean(-squares.sum(axis=1) / 2)) if seen.any() else math.nan

    def scores(self, outcome: ArrayLike) -> pd.DataFrame:
        """For each entry by itself: the error of the mean, the log score, the PIT and the CRPS (lower is better)."""
        gaps, sds, count = self._gaps(outcome), self._sds, len(self.weights)
        if count <= _FEW:
            partners, shares = np.arange(count)[:, None], self.weights
        else:  # E|X - X'| over all pairs is quadratic in the components, so each meets a few, drawn by weight
            grid = (np.arange(count * _PARTNERS) + 0.5) / (count * _PARTNERS)
            partners = np.minimum(np.searchsorted(np.cumsum(self.weights), grid), count - 1)
            partners, shares = (
                np.random.default_rng(0).permutation(partners).reshape(_PARTNERS, count),
                np.full(_PARTNERS, 1 / _PARTNERS),
            )
        spread = np.tensordot(
            shares, _mean_distance(self.means - self.means[partners], np.hypot(sds, sds[partners])), 1
        )
        columns = {
            "error": self.weights @ gaps,
            "log_score": self._log_mean(-((gaps / sds) ** 2 + np.log(2 * np.pi * sds**2)) / 2),
            "pit": self.weights @ _cdf(gaps / sds),
            "crps": self.weights @ (_mean_distance(gaps, sds) - spread / 2),
        }
        return pd.DataFrame(columns, pd.Index(self.labels, name="entry"))

    def sample(self, key: Array, draws: int = 10_000) -> np.ndarray:
        """Joint draws, (draws, entries)."""
        rng = host_generator(as_key(key))
        chosen = rng.choice(len(self.weights), draws, p=self.weights)
        variances, axes = np.linalg.eigh(self.covs)
        noise = np.sqrt(np.maximum(variances[chosen], 0.0)) * rng.normal(size=(draws, len(self.labels)))
        return self.means[chosen] + np.einsum("dij,dj->di", axes[chosen], noise)

    def _headline(self) -> str:
        return f"{len(self.labels)} entries, a mixture of {len(self.weights):,} normal laws"

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """The exact mean and sd, and quantiles from 100,000 draws."""
        table = describe_draws(self.sample(jax.random.key(0), 100_000), pd.Index(self.labels, name="entry"), quantiles)
        return table.assign(mean=self.mean, sd=np.sqrt(self.weights @ (self._sds**2 + (self.means - self.mean) ** 2)))

    def plot(self, *, ax: Any = None) -> Any:
        """The density of each entry."""
        return plots.densities(
            {"predictive": pd.DataFrame(self.sample(jax.random.key(0), 100_000), columns=self.labels)}, ax=ax
        )

    def to_datatree(self) -> "xr.DataTree":
        """4,000 draws, in the group `predictions`."""
        return datatree(predictions=dataset({"value": self.sample(jax.random.key(0), 4000)}, {"entry": self.labels}))


def _components(item: tuple[Array, Origin], problem: Problem) -> tuple[Array, Array, Array, Array]:
    """For each first regime: its log probability, the points' log density, and the other rows' law given them."""
    (number, origin), count = item, problem.points

    def component(log_weight: Array, *shocks: Array) -> tuple[Array, Array, Array, Array]:
        bridge = Bridge.of(law_of(origin, problem, *shocks), count)
        log_density, box = bridge.given_points(problem, problem.values)
        rest = bridge.law.loading[count:] - bridge.root[count:] @ bridge.basis
        return jnp.where(origin.status == 0, log_weight, -jnp.inf), log_density, box.mean, rest @ rest.T

    def starting_in(first: Array) -> tuple[Array, Array, Array, Array]:
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), number), (problem.span,))
        _, level, size, log_weight = problem.model.regimes(origin, noise, problem.allowed.at[0].multiply(first))
        return component(log_weight, level, size)

    if problem.model.regime_count:
        return jax.vmap(starting_in)(jnp.eye(problem.model.regime_count))
    return jax.tree.map(lambda leaf: leaf[None], component(jnp.zeros(())))


def mixture_at(
    own: Origin, future: Future, quantities: Sequence[Quantity], given: Scenario, reweigh: bool
) -> Predictive:
    """The predictive density from the origins of some parameter draws."""
    if own.system is None or given.shock_law is not None or given.driven_by is not None:
        raise ScenarioError(
            "A predictive density needs a linear or switching model with Gaussian shocks. Use forecast."
        )
    known, _ = compile_scenario(given, future, own, "direct")
    if len(known.weights) > known.points or known.events or known.intervenes:
        raise ScenarioError("A predictive density can be given only equals and observed conditions. Use forecast.")
    points = np.zeros((known.points, *future.shape))
    points[:, : known.span, list(known.columns)] = known.weights
    rows = [
        Row("equals", "", weights, value, value, sd)
        for weights, value, sd in zip(points, known.values, known.sd, strict=True)
    ]
    targets = [future.linear(quantity) for quantity in quantities]
    rows += [Row("between", "", weights, -np.inf, np.inf) for target in targets for weights in target.weights]
    problem = assemble(future, rows, Sorted(list(range(known.points)), [], list(range(known.points, len(rows)))))
    if known.allowed is not None:
        problem.allowed[: known.span] = known.allowed[: problem.span]
    repeats = -(-_REGIME_PATHS // leading_size(own)) if problem.allowed is not None and problem.span > 1 else 1
    draws, own = leading_size(own), take(own, np.arange(leading_size(own)).repeat(repeats))
    log_prior, log_density, means, covs = map(
        np.asarray, map_particles(_components, (np.arange(leading_size(own)), own), problem)
    )
    log_weights = np.where(np.isfinite(log_prior), log_prior + log_density, -np.inf).reshape(draws, -1)
    with np.errstate(invalid="ignore"):
        log_weights -= log_weights.max() if reweigh else np.logaddexp.reduce(log_weights, axis=1, keepdims=True)
    weights = np.nan_to_num(np.exp(log_weights))
    effective = weights.sum() ** 2 / np.sum(weights.sum(axis=1) ** 2)
    if not effective >= min(20, len(weights) / 4):
        warn(f"The given values leave {effective:.0f} effective parameter draws. Use more draws, or forecast.")
    labels = [
        quantity.label + (f" ({i + 1})" if len(target.constant) > 1 else "")
        for quantity, target in zip(quantities, targets, strict=True)
        for i in range(len(target.constant))
    ]
    used = (weights > 0).reshape(log_prior.shape)[..., None]
    means = np.where(used, means + np.concatenate([target.constant for target in targets]), 0.0).reshape(
        weights.size, -1
    )
    covs = np.where(used[..., None], covs, np.eye(len(labels))).reshape(weights.size, len(labels), -1)
    return Predictive(tuple(labels), weights.ravel() / weights.sum(), means, covs)


def _last_step(expression: Any, future: Future) -> int:
    if not isinstance(expression, list | tuple) or not expression or not isinstance(expression[0], str):
        return 1
    if expression[0] in ("path", "shocks"):
        return future.step(expression[3])
    return max(_last_step(operand, future) for operand in expression[1:])


@computing()
def predictive(
    posterior: Posterior,
    *quantities: Quantity,
    given: Scenario | Condition | None = None,
    update_parameters: bool = True,
    draws: int = 4096,
) -> Predictive:
    """The joint predictive density of linear quantities, such as `path("gdp_growth", 1, 4).mean()`.

    Args:
        posterior: its data may end in a partly observed period.
        *quantities: made with `path` and `shocks`.
        given: nowcasts or other future values, as `equals` or `observed` conditions.
        update_parameters: whether those values also reweigh the parameter draws.
        draws: the most parameter draws to use.
    """
    if not quantities or not all(isinstance(quantity, Quantity) for quantity in quantities):
        raise ScenarioError('predictive takes quantities such as path("gdp_growth", 1), one for each argument.')
    scenario, endless = as_scenario(given), Future(as_posterior(posterior).model, posterior.data.index, 10_000)
    subjects = [*quantities, *(condition.subject for condition in scenario.conditions)]
    horizon = max(_last_step(getattr(subject, "expression", None), endless) for subject in subjects)
    own = origins_of(thinned(posterior.params, draws), posterior.model, posterior.data)
    return mixture_at(own, dataclasses.replace(endless, horizon=horizon), quantities, scenario, update_parameters)

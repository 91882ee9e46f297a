"""What the samplers share: the parameter draws they start from, and the form of their answer."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bridgejax.backend.parallel import in_blocks, map_block, map_particles
from bridgejax.backend.runtime import take
from bridgejax.families.filtered import Filtered
from bridgejax.families.prior import Params
from bridgejax.families.scoring import assess
from bridgejax.inference.exact import exact_draws
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.target import Target, pack, unpack
from bridgejax.scenarios.bridges import gaussian, pathwise
from bridgejax.scenarios.problem import Problem
from bridgejax.smc import importance

_GROUP, _FEWEST_GROUPS = 200, 50  # particles for each parameter draw, and such draws


class Sampled(NamedTuple):
    """A sampler's answer."""

    params: Params
    outputs: np.ndarray  # (draws, horizon, outputs)
    miss: np.ndarray
    log_probability: float
    error: float
    diagnostics: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class ParameterDraws:
    """A posterior, with the filtered of each of its draws."""

    posterior: Posterior

    @functools.cached_property
    def sample(self) -> Any:
        """The prepared data."""
        return jax.device_put(self.posterior.model.prepare(self.posterior.data))

    @functools.cached_property
    def assessed(self) -> tuple[Filtered, Array]:
        """The filtered and the log system prior of each draw."""
        return self.assess(self.posterior.params)

    @property
    def filtered(self) -> Filtered:
        """The filtered of each draw."""
        return self.assessed[0]

    @functools.cached_property
    def exact(self) -> Any:
        """The closed form, if the draws came from one."""
        estimated = self.posterior.provenance.has_closed_form
        return self.posterior.model.exact(self.posterior.data) if estimated else None

    @property
    def renewable(self) -> bool:
        """Whether new independent draws can be made at will."""
        return self.exact is not None and not self.exact.has_gaps

    @property
    def tempered(self) -> bool:
        """Whether the draws follow the density prior times likelihood, so that they can be moved under it."""
        return self.posterior.provenance.follows_density

    @property
    def target(self) -> Target:
        """The posterior density."""
        return Target(self.posterior.model, self.sample, self.exact)

    def assess(self, params: Params) -> tuple[Filtered, Array]:
        """The filtered and the log system prior of other draws."""
        return map_particles(assess, params, self.posterior.model, self.sample)

    def spread(self, count: int) -> np.ndarray:
        """`count` positions spread evenly over the draws, with repeats next to each other."""
        return np.arange(count) * len(self.posterior) // count

    def grouped(self, count: int) -> tuple[int, np.ndarray]:
        """For parameters that must keep their law: a number of draws, and at least `count` positions among them."""
        groups = min(
            len(self.posterior), max(math.ceil(count / _GROUP), _FEWEST_GROUPS)
        )
        return groups, np.repeat(
            self.spread(groups), max(math.ceil(count / groups), _GROUP)
        )

    def draws(
        self, key: Array, count: int, *, evenly: bool = False
    ) -> tuple[Params, Filtered]:
        """Parameters and their filtered: new ones if possible, else the posterior's, at random or `evenly`."""
        if self.renewable:
            params = exact_draws(key, self.exact, count)
            return params, self.assess(params)[0]
        index = (
            self.spread(count)
            if evenly
            else jax.random.randint(key, (count,), 0, len(self.posterior))
        )
        return take((self.posterior.params, self.filtered), np.asarray(index))

    def at(self, free: Array) -> tuple[Params, Filtered, Array]:
        """The parameters, filtered and unnormalised log posterior at points of free space."""
        params, log_prior, log_jacobian = unpack(
            free, self.posterior.model.prior, self.exact
        )
        filtered, factor = self.assess(params)
        return (
            params,
            filtered,
            log_prior + log_jacobian + filtered.log_likelihood + factor,
        )

    def located(self) -> tuple[Array, Array]:
        """The draws as points of free space, and their unnormalised log posterior."""
        free = pack(self.posterior.params, self.posterior.model.prior)
        _, log_prior, log_jacobian = unpack(
            free, self.posterior.model.prior, self.exact
        )
        return (
            free,
            log_prior + log_jacobian + self.filtered.log_likelihood + self.assessed[1],
        )


def draw_one(
    item: tuple[Array, Filtered, Any], key: Array, problem: Problem
) -> gaussian.Draw:
    """The path of one (number, filtered, particle noise or None)."""
    number, filtered, noise = item
    return (gaussian if problem.gaussian else pathwise).draw(
        jax.random.fold_in(key, number), filtered, problem, noise
    )


def draw_paths(
    key: Array,
    problem: Problem,
    filtered: Filtered,
    index: Any,
    noise: Any = None,
    then: Callable[..., Any] | None = None,
) -> Any:
    """One path for each position in `index`, gathering the filtered a block at a time to save memory."""
    key, problem = jax.device_put((key, problem))
    held = (
        jax.tree.map(np.asarray, (filtered, noise))
        if jax.default_backend() == "cpu"
        else (filtered, noise)
    )

    def block(item: tuple[Any, Any]) -> Any:
        drawn = map_block(draw_one, (item[0], *take(held, item[1])), key, problem)
        return drawn if then is None else then(drawn, item[0])

    return in_blocks(block, (np.arange(len(index)), index))


def log_mean(log_values: np.ndarray, clusters: np.ndarray) -> tuple[float, float]:
    """The log of a mean and its standard error, when values in one cluster are dependent."""
    top = log_values.max()
    if not np.isfinite(top):
        return float(top), math.nan
    values = np.exp(np.asarray(log_values, float) - top)
    clusters = clusters if clusters.max() > clusters.min() else np.arange(len(values))
    deviations = np.bincount(clusters, values - values.mean())
    with np.errstate(divide="ignore"):
        unseen = importance.unseen_share(
            np.log(np.bincount(clusters, values)[np.unique(clusters)])
        )
    return float(top + np.log(values.mean())), math.hypot(
        np.sqrt(np.sum(deviations**2)) / values.sum(), unseen
    )

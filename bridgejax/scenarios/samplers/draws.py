"""What the samplers start from: a posterior's parameter draws, and a path for each."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from bridgejax.backend import chunks
from bridgejax.backend.options import RunOptions
from bridgejax.backend.parallel import in_blocks, map_block, map_particles
from bridgejax.backend.runtime import take, to_numpy
from bridgejax.families.exact import ExactPosterior
from bridgejax.families.filtered import Filtered
from bridgejax.families.prior import Params
from bridgejax.families.scoring import assess
from bridgejax.inference.exact import exact_draws
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.target import Target, pack, unpack
from bridgejax.scenarios.bridges import gaussian, pathwise
from bridgejax.scenarios.bridges.paths import Draw
from bridgejax.scenarios.origin import Origin
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers.copies import count_copies, reweighting_error

DEFAULT_PATHS = 10_000
#: Without feedback: the fewest particles for a parameter draw, and the fewest draws.
_SMALLEST_GROUP = 200
_FEWEST_GROUPS = 50


def path_count(options: RunOptions) -> int:
    """The number of paths that a run is to return."""
    return DEFAULT_PATHS if options.draws is None else options.draws


@dataclasses.dataclass(frozen=True)
class ParameterDraws:
    """A posterior's draws with the data filtered at each, and ways to get other draws.

    An *index* is an array of positions among the posterior's draws. *Free space* is
    that of the unconstrained parameters, in which the SMC kernels move.

    Attributes:
        posterior: the draws, with their model and data.
        origin: where the forecast starts.
    """

    posterior: Posterior
    origin: Origin

    def __len__(self) -> int:
        return len(self.posterior)

    @functools.cached_property
    def sample(self) -> Any:
        """The data, in the form that the family's `filter` takes."""
        return jax.device_put(self.origin.sample)

    @functools.cached_property
    def _assessed(self) -> tuple[Filtered, Array]:
        return self._assess(self.posterior.params)

    @property
    def filtered(self) -> Filtered:
        """The data filtered at each draw, along a leading axis."""
        filtered, _ = self._assessed
        return filtered

    @functools.cached_property
    def exact(self) -> ExactPosterior | None:
        """The posterior in closed form, if the draws came from one."""
        if not self.posterior.provenance.has_closed_form:
            return None
        return self.posterior.model.exact(
            self.posterior.data, self.origin.future.outlook
        )

    @property
    def can_draw_afresh(self) -> bool:
        """Whether new independent draws can be made at will."""
        return self.exact is not None and not self.exact.has_gaps

    @property
    def follows_density(self) -> bool:
        """Whether the draws follow prior times likelihood, and so may move under it."""
        return self.posterior.provenance.follows_density

    @property
    def target(self) -> Target:
        """The posterior density."""
        return Target(self.origin.future.model, self.sample, self.exact)

    def _assess(self, params: Params) -> tuple[Filtered, Array]:
        """The filtered data and the log system prior at each of some draws."""
        return map_particles(assess, params, self.origin.future.model, self.sample)

    def filter(self, params: Params) -> Filtered:
        """The data filtered at each of some other draws."""
        filtered, _ = self._assess(params)
        return filtered

    def even_index(self, count: int) -> np.ndarray:
        """`count` positions spread evenly over the draws, with repeats side by side."""
        return np.arange(count) * len(self) // count

    def grouped_index(self, count: int) -> tuple[int, np.ndarray]:
        """Equal groups of particles, each of which shares one draw.

        Groups never exchange weight, so that the parameters keep their law.

        Returns:
            The number of groups, and an index of at least `count` positions.
        """
        wanted = max(math.ceil(count / _SMALLEST_GROUP), _FEWEST_GROUPS)
        groups = min(len(self), wanted)
        group_size = max(math.ceil(count / groups), _SMALLEST_GROUP)
        return groups, np.repeat(self.even_index(groups), group_size)

    def select(self, index: np.ndarray) -> tuple[Params, Filtered]:
        """Some of the draws, with their filtered data."""
        return take((self.posterior.params, self.filtered), index)

    def draw(
        self, key: Array, count: int, *, evenly: bool = False
    ) -> tuple[Params, Filtered]:
        """`count` draws from the posterior, with their filtered data.

        They are new ones if possible. Otherwise they are chosen among the posterior's
        own, at random or `evenly`.
        """
        if self.can_draw_afresh:
            assert self.exact is not None
            params = exact_draws(key, self.exact, count)
            return params, self.filter(params)
        if evenly:
            return self.select(self.even_index(count))
        index = jax.random.randint(key, (count,), 0, len(self))
        if chunks.on_cpu():
            return self.select(np.asarray(index))
        return take(jax.device_put((self.posterior.params, self.filtered)), index)

    def error_of_redrawing(self, params: Params) -> float:
        """What `draw` adds to the error of a log probability, by repeating draws.

        Args:
            params: those of the last particles, along a leading axis.
        """
        if self.can_draw_afresh:
            return 0.0
        offered = count_copies(to_numpy(self.posterior.params).values())
        return reweighting_error(offered, count_copies(to_numpy(params).values()))

    def evaluate(self, free: Array) -> tuple[Params, Filtered, Array]:
        """The posterior at (points, size) of free space.

        Returns:
            The parameters, the filtered data and the unnormalised log density.
        """
        prior = self.posterior.model.prior
        params, log_prior, log_jacobian = unpack(free, prior, self.exact)
        filtered, log_system_prior = self._assess(params)
        log_density = log_prior + log_jacobian + filtered.log_likelihood
        return params, filtered, log_density + log_system_prior

    def in_free_space(self) -> tuple[Array, Array]:
        """The draws as (draws, size) of free space, and their log density."""
        prior = self.posterior.model.prior
        free = pack(self.posterior.params, prior)
        _, log_prior, log_jacobian = unpack(free, prior, self.exact)
        filtered, log_system_prior = self._assessed
        log_density = log_prior + log_jacobian + filtered.log_likelihood
        return free, log_density + log_system_prior


def draw_one(
    item: tuple[Array, Filtered, Array | None], key: Array, problem: Problem
) -> Draw:
    """One path, in the form that `map_particles` takes.

    Args:
        item: the path's number, its filtered data, and its particle's noise or None.
        key: shared by all paths.
        problem: the scenario.
    """
    number, filtered, noise = item
    own_key = jax.random.fold_in(key, number)
    if problem.gaussian:
        return gaussian.draw(own_key, filtered, problem, noise)
    return pathwise.draw(own_key, filtered, problem, noise)


def draw_paths(
    key: Array,
    problem: Problem,
    filtered: Filtered,
    index: np.ndarray,
    noise: Array | None = None,
    then: Callable[[Draw, Array], Any] | None = None,
) -> Any:
    """One path for each position in `index`.

    The filtered data are gathered a block at a time, to save memory.

    Args:
        key: a JAX random key.
        problem: the scenario.
        filtered: of some parameter draws or particles, along a leading axis.
        index: (paths,) positions along that axis.
        noise: that of the particles, along the same axis.
        then: from a block's paths and their numbers to what is kept of the block.

    Returns:
        A `Draw`, or what `then` makes of it, with the paths along a leading axis.
    """
    key, problem = jax.device_put((key, problem))
    inputs = (filtered, noise)
    if jax.default_backend() == "cpu":
        inputs = to_numpy(inputs)

    def draw_block(block: tuple[Array, Array]) -> Any:
        numbers, positions = block
        items = (numbers, *take(inputs, positions))
        drawn = map_block(draw_one, items, key, problem)
        return drawn if then is None else then(drawn, numbers)

    return in_blocks(draw_block, (np.arange(len(index)), index))

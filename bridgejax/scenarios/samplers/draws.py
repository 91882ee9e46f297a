"""What the samplers start from: a posterior's parameter draws, and a path for each."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bridgejax.backend.arrays import bookkeeping, xp
from bridgejax.backend.compilation import compiled, is_traced
from bridgejax.backend.parallel import in_blocks, light_block, map_block, map_particles
from bridgejax.backend.platforms import by_device
from bridgejax.backend.runtime import PyTree, RunOptions, leading_size, take, to_numpy
from bridgejax.errors import ScenarioError, has_tracer
from bridgejax.families.posteriors import ExactPosterior
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Filtered
from bridgejax.families.scoring import assess_draws, describe_failures
from bridgejax.inference.exact import exact_draws
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.target import Target, pack, unpack, with_seeds
from bridgejax.paths.law import PathLaw, total_size
from bridgejax.scenarios.bridges.bridge import Bridge, Draw
from bridgejax.scenarios.bridges.responses import ResponseBridge
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.copies import count_copies, reweighting_error

DEFAULT_PATHS = 10_000
#: Without feedback: the fewest particles for a parameter draw, and the fewest draws.
_SMALLEST_GROUP = 200
_FEWEST_GROUPS = 50
#: The most paths of one draw that are drawn together.
_MOST_SIBLINGS = 8


def path_count(options: RunOptions) -> int:
    """The number of paths that a run is to return."""
    return DEFAULT_PATHS if options.draws is None else options.draws


@bookkeeping
def _total(*terms: Array) -> Array:
    return xp.asarray(sum(terms))


class Proposer(NamedTuple):
    """What gives a move other parameters and their filtered data. All is traceable.

    Attributes:
        target: the posterior density, under the model of the future.
        pool: the draws to choose among, with their filtered data. Without one, the
            target's closed form gives new draws.
    """

    target: Target
    pool: tuple[Params, Filtered] | None = None

    def assess(self, params: Params) -> tuple[Filtered, Array]:
        """The filtered data and the log system prior at each of some draws."""
        return assess_draws(params, self.target.model, self.target.sample)

    def draw(self, key: Array, count: int) -> tuple[Params, Filtered]:
        """`count` independent draws, with their filtered data."""
        if self.pool is None:
            assert self.target.exact is not None
            params = exact_draws(key, self.target.exact, count)
            return params, self.assess(params)[0]
        index = jax.random.randint(key, (count,), 0, leading_size(self.pool))
        return take(*_at_hand((self.pool, index)))

    def evaluate(
        self, free: Array, seeds: Array | None = None
    ) -> tuple[Params, Filtered, Array]:
        """The posterior at (points, size) of free space, with any seeds of its filter.

        Returns:
            The parameters, the filtered data and the unnormalised log density.
        """
        target = self.target
        params, log_prior, log_jacobian = unpack(free, target.prior, target.exact)
        params = with_seeds(params, seeds)
        filtered, log_system_prior = self.assess(params)
        terms = (log_prior, log_jacobian, filtered.log_likelihood, log_system_prior)
        return params, filtered, _total(*terms)


@dataclasses.dataclass(frozen=True)
class ParameterDraws:
    """A posterior's draws with the data filtered at each, and ways to get other draws.

    An *index* is an array of positions among the posterior's draws. *Free space* is
    that of the unconstrained parameters, in which the SMC kernels move.

    Attributes:
        posterior: the draws, with their model and data.
        future: that of the forecast.
    """

    posterior: Posterior
    future: Future

    def __len__(self) -> int:
        return len(self.posterior)

    @functools.cached_property
    def sample(self) -> Any:
        """The data, in the form that the family's `filter` takes."""
        return jax.device_put(self.future.sample)

    @functools.cached_property
    def _assessed(self) -> tuple[Filtered, Array]:
        return self._assess(self.posterior.params)

    @property
    def status(self) -> np.ndarray:
        """(draws,) codes of `Status`."""
        filtered, _ = self._assessed
        return np.asarray(filtered.status)

    @property
    def filtered(self) -> Filtered:
        """The data filtered at each draw, along a leading axis. None may fail."""
        if self.status.any():
            cause = "in this precision"
            if self.future.model.terms.exogenous:
                cause = "at the future values of its exogenous series"
            elif self.future.model is not self.posterior.model:
                cause = "under the change"
            raise ScenarioError(
                f"The model fails {cause}: {describe_failures(self.status)}."
            )
        filtered, _ = self._assessed
        return filtered

    @property
    def laws(self) -> PathLaw:
        """The law of paths at each draw, along a leading axis."""
        return self.filtered.law

    @functools.cached_property
    def exact(self) -> ExactPosterior | None:
        """The posterior in closed form, if the draws came from one."""
        if not self.posterior.provenance.has_closed_form:
            return None
        return self.posterior.model.exact(self.posterior.data, self.future.outlook)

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
        return Target(self.future.model, self.sample, self.exact)

    @property
    def proposer(self) -> Proposer:
        """One that draws anew if it can, and else among the posterior's own draws."""
        if self.can_draw_afresh:
            return Proposer(self.target)
        return Proposer(self.target, (self.posterior.params, self.filtered))

    def _assess(self, params: Params) -> tuple[Filtered, Array]:
        """The filtered data and the log system prior at each of some draws."""
        return assess_draws(params, self.future.model, self.sample)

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

        They are new ones if possible, and else chosen at random among the posterior's
        own. `evenly` takes its own in turn, unless new ones would be better: if its
        own are too few, or in another precision.
        """
        own_type = jax.tree.leaves(self.posterior.params)[0].dtype
        is_alike = own_type == jax.dtypes.canonicalize_dtype(float)
        will_do = is_alike and count <= len(self)
        if not evenly or (self.can_draw_afresh and not will_do):
            return self.proposer.draw(key, count)
        if count == len(self):
            return self.posterior.params, self.filtered
        return self.select(self.even_index(count))

    def error_of_redrawing(self, params: Params) -> float:
        """What `draw` adds to a log probability's error, given the last particles."""
        if self.can_draw_afresh:
            return 0.0
        offered = count_copies(to_numpy(jax.tree.leaves(self.posterior.params)))
        chosen = count_copies(to_numpy(jax.tree.leaves(params)))
        return reweighting_error(offered, chosen)

    def evaluate(
        self, free: Array, seeds: Array | None = None
    ) -> tuple[Params, Filtered, Array]:
        """As `Proposer.evaluate`."""
        return Proposer(self.target).evaluate(free, seeds)

    def in_free_space(self) -> tuple[Array, Array]:
        """The draws as (draws, size) of free space, and their log density."""
        prior = self.posterior.model.prior
        free = pack(self.posterior.params, prior)
        _, log_prior, log_jacobian = unpack(free, prior, self.exact)
        filtered, log_system_prior = self._assessed
        terms = (log_prior, log_jacobian, filtered.log_likelihood, log_system_prior)
        return free, _total(*terms)


_compiled_take = compiled(take)


def _at_hand(tree: PyTree) -> PyTree:
    """The arrays where indexing them is cheapest."""
    move: Any = by_device(cpu=to_numpy, accelerator=jax.device_put)
    return tree if has_tracer(tree) else move(tree)


def _is_in_order(index: np.ndarray, count: int) -> bool:
    """Whether an index is known to take each of so many items once, and in turn."""
    return not has_tracer(index) and np.array_equal(index, np.arange(count))


def map_shared(
    function: Callable[..., PyTree],
    own: PyTree,
    pool: PyTree,
    index: np.ndarray,
    *shared: PyTree,
    then: Callable[[PyTree, PyTree], PyTree] | None = None,
    size: int | None = None,
) -> PyTree:
    """`map_particles` over items `(own, pool[index])`, gathered a block at a time.

    So memory does not grow with the items times the size of a draw.

    Args:
        function, shared, size: as `map_particles` takes them.
        own: with a leading axis of items.
        pool: with a leading axis of its own.
        index: (items,) positions along that.
        then: from a block's results and its `own` to what is kept of the block.
    """
    if then is None and _is_in_order(index, leading_size(pool)):
        return map_particles(function, (own, pool), *shared, size=size)
    shared = jax.device_put(shared)
    pool = _at_hand(pool)
    gather = by_device(cpu=take, accelerator=_compiled_take)

    def run(block: tuple[PyTree, Array]) -> PyTree:
        items, positions = block
        results = map_block(function, (items, gather(pool, positions)), *shared)
        return results if then is None else then(results, items)

    return in_blocks(run, (own, index), size)


def draw_one(
    item: tuple[tuple[Array, Array | None], PathLaw], key: Array, bridge: Bridge
) -> Draw:
    """The path with a number, perhaps a particle, and a law. Paths share the key."""
    (number, particle), law = item
    return bridge.draw(jax.random.fold_in(key, number), law, particle)


def draw_paths(
    key: Array,
    bridge: Bridge,
    laws: PathLaw,
    index: np.ndarray,
    particles: Array | np.ndarray | None = None,
    then: Callable[[Draw, Array], Any] | None = None,
) -> Any:
    """A `Draw` for each position in `index`, or what `then` makes of them.

    Args:
        key: a JAX random key.
        bridge: the scenario's.
        laws: of some parameter draws, along a leading axis.
        index: (paths,) positions along that axis.
        particles: (paths, size) the bridge's, if the paths have any.
        then: from a block's paths and their numbers to what is kept of the block.
    """
    own = (np.arange(len(index)), particles)
    if then is None and bridge.problem.reference(laws).is_replanned:
        return map_in_families(_draw_siblings, own, laws, index, key, bridge)
    keep = None if then is None else lambda drawn, items: then(drawn, items[0])
    shortcut = ResponseBridge.in_place_of(bridge, laws)
    if shortcut is None or then is not None or is_traced(laws):
        return map_shared(draw_one, own, laws, index, key, bridge, then=keep)

    own = (np.arange(len(index)), None)  # points need no particle
    size = light_block(laws, total_size(laws.noise_shapes(bridge.problem.horizon)))
    drawn = map_shared(draw_one, own, laws, index, key, shortcut, size=size)
    doubtful = np.flatnonzero(np.isnan(drawn.log_probability))
    if not len(doubtful):
        return drawn
    again = map_shared(draw_one, (doubtful, None), laws, index[doubtful], key, bridge)
    return jax.tree.map(functools.partial(_with_rows, doubtful), drawn, again)


def _with_rows(places: np.ndarray, array: Array, rows: Array) -> np.ndarray:
    """A copy of an array, with other rows in some places."""
    whole = np.array(array)
    whole[places] = rows
    return whole


def _draw_siblings(item: tuple[PyTree, PathLaw], key: Array, bridge: Bridge) -> Draw:
    """`draw_one` for several paths of one law."""
    own, law = item
    return jax.vmap(lambda each: draw_one((each, law), key, bridge))(own)


def map_in_families(
    function: Callable[..., PyTree],
    own: PyTree,
    pool: PyTree,
    index: np.ndarray,
    *shared: PyTree,
) -> PyTree:
    """`map_shared`, where `function` takes several `own` that share their `pool`."""
    _, draw_of_path, counts = np.unique(index, return_inverse=True, return_counts=True)
    size = min(math.ceil(counts.mean()), _MOST_SIBLINGS)
    places_by_draw = counts + -counts % size
    first_place = np.cumsum(places_by_draw) - places_by_draw
    order = np.argsort(draw_of_path, kind="stable")
    places = np.empty(len(index), int)
    rank = np.arange(len(index)) - np.repeat(np.cumsum(counts) - counts, counts)
    places[order] = np.repeat(first_place, counts) + rank
    # Copies of a draw's first path fill its spare places.
    members = np.repeat(order[rank == 0], places_by_draw)
    members[places] = np.arange(len(index))
    items = jax.tree.map(lambda part: part[members.reshape(-1, size)], own)
    drawn = map_shared(function, items, pool, index[members[::size]], *shared)
    return jax.tree.map(lambda part: part[places // size, places % size], drawn)

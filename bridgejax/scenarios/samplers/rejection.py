"""Rejection sampling: simulate freely, and keep the paths that meet the scenario."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import LOG_TWO_PI
from bridgejax.backend.parallel import map_block
from bridgejax.backend.runtime import RunOptions, host_generator, to_numpy
from bridgejax.errors import SamplerError
from bridgejax.scenarios.bridges.bridge import Bridge, Draw
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.copies import SharedDraws, reweighting_error
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers.answer import Sampled
from bridgejax.scenarios.samplers.draws import ParameterDraws, draw_paths, path_count

#: A batch has at most so many paths, and no more numbers than long paths need.
_LARGEST_BATCH = 2**15
_MOST_IN_BATCH = 2**24
_MOST_TRIES = 10**8
#: The paths to try before giving up on a rate of success that is too low.
_FEWEST_TRIES = 2**19
#: Successes added to those seen before that rate is judged, by the rule of three.
_BENEFIT_OF_DOUBT = 3


def _batch_size(future: Future) -> int:
    return min(_LARGEST_BATCH, math.ceil(_MOST_IN_BATCH / math.prod(future.shape)))


def _accepts(
    item: tuple[Array, Array], key: Array, problem: Problem, regime_column: Array
) -> Array:
    """Whether to keep a path. `observed` conditions keep it by chance."""
    number, outputs = item
    ends = [problem.points, problem.points + problem.intervals]
    points, intervals, _ = jnp.split(problem.measure(outputs), ends)
    inside = (intervals >= problem.lower) & (intervals <= problem.upper)
    met = (problem.violation(outputs) == 0) & jnp.all(inside)
    if problem.allowed is not None:
        regimes = outputs[: problem.span, regime_column].astype(int)
        met &= jnp.all(problem.allowed[jnp.arange(problem.span), regimes] > 0)
    threshold = jax.random.exponential(jax.random.fold_in(key, number))
    misfit = jnp.sum(((points - problem.values) / problem.sd) ** 2) / 2
    return met & (threshold >= misfit)


def _try_batch(
    key: Array, problem: Problem, free: Bridge, draws: ParameterDraws, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A free path for each draw in `index`, and the places of those accepted."""
    path_key, accept_key = jax.random.split(key)
    on_device = jax.device_put((problem, len(draws.future.model.observables)))

    def judge(drawn: Draw, numbers: Array) -> tuple[Array, Array]:
        items = (numbers, drawn.outputs)
        return drawn.outputs, map_block(_accepts, items, accept_key, *on_device)

    paths, accepted = to_numpy(
        draw_paths(path_key, free, draws.laws, index, then=judge)
    )
    return paths, np.flatnonzero(accepted)


@dataclasses.dataclass
class _Slots:
    """A place for each path that is wanted.

    Attributes:
        owners: (paths,) the parameter draw of each slot.
        waiting: the slots that have no path yet.
        outputs: (paths, horizon, outputs) once a batch has been tried.
    """

    owners: np.ndarray
    waiting: np.ndarray
    outputs: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))

    @property
    def filled(self) -> int:
        return len(self.owners) - len(self.waiting)

    def _fill(self, slots: np.ndarray, paths: np.ndarray) -> None:
        if not len(self.outputs):
            self.outputs = np.empty((len(self.owners), *paths.shape[1:]), paths.dtype)
        self.outputs[slots] = paths
        self.waiting = np.setdiff1d(self.waiting, slots)

    def fill_any(self, paths: np.ndarray, owners: np.ndarray) -> None:
        """Put paths into the first waiting slots, which take on their draws."""
        slots = self.waiting[: len(paths)]
        self.owners[slots] = owners[: len(slots)]
        self._fill(slots, paths[: len(slots)])

    def fill_own(self, paths: np.ndarray, slots: np.ndarray) -> None:
        """Give each slot the first of the paths that were simulated for it."""
        distinct, first = np.unique(slots, return_index=True)
        self._fill(distinct, paths[first])

    def hopeless(self, tries: int) -> bool:
        """Whether, at the rate so far, all the tries allowed would not be enough."""
        if tries < _FEWEST_TRIES:
            return False
        successes = self.filled + _BENEFIT_OF_DOUBT
        return successes * _MOST_TRIES < len(self.owners) * tries


def _log_probability(problem: Problem, hits: int, tries: int) -> tuple[float, float]:
    """The scenario's log probability or density, and its standard error."""
    if not hits:
        return math.nan, math.nan
    share = hits / tries
    # `_accepts` leaves out the constants of the `observed` conditions' densities.
    log_constant = -float(np.sum(np.log(problem.sd) + LOG_TWO_PI / 2))
    return math.log(share) + log_constant, math.sqrt((1 - share) / hits)


def _search(
    key: Array,
    parameter_draws: ParameterDraws,
    problem: Problem,
    free: Bridge,
    slots: _Slots,
    any_draw: bool,
) -> list[np.ndarray]:
    """Fill the slots, batch by batch.

    Returns:
        For each batch, the positions of the parameter draws behind its accepted paths.
    """
    rng = host_generator(key)
    size = _batch_size(parameter_draws.future)
    hits = []
    for batch in range(_MOST_TRIES // size):
        meant_for = np.resize(rng.permutation(slots.waiting), size)
        if any_draw:
            index = rng.integers(len(parameter_draws), size=size)
        else:
            index = slots.owners[meant_for]
        batch_key = jax.random.fold_in(key, batch)
        paths, found = _try_batch(batch_key, problem, free, parameter_draws, index)
        hits.append(index[found])
        if any_draw:
            slots.fill_any(paths[found], index[found])
        else:
            slots.fill_own(paths[found], meant_for[found])
        if not len(slots.waiting) or slots.hopeless(len(hits) * size):
            break
    return hits


def sample(
    key: Array,
    parameter_draws: ParameterDraws,
    bridge: Bridge,
    options: RunOptions,
    *,
    free: Bridge,
    feedback: bool,
) -> Sampled:
    """Draw from the `free` bridge until enough paths have met the scenario.

    With feedback any parameter draw may supply a path. Without, each path waits for a
    success of its own draw.
    """
    problem = bridge.problem
    count = path_count(options)
    slots = _Slots(owners=parameter_draws.even_index(count), waiting=np.arange(count))
    any_draw = feedback or len(parameter_draws) == 1
    hits = _search(key, parameter_draws, problem, free, slots, any_draw)
    size = _batch_size(parameter_draws.future)
    tries = len(hits) * size
    if len(slots.waiting):
        raise SamplerError(
            f"Rejection sampling found {slots.filled} paths in {tries:,} tries. "
            "Use the default method."
        )

    # If paths wait for their own draws, later batches favour those slow to succeed.
    fair = hits if any_draw else hits[:1]
    successes = np.bincount(np.concatenate(fair))
    log_probability, error = _log_probability(
        problem, successes.sum(), len(fair) * size
    )
    offered = np.ones(len(parameter_draws)) if any_draw else np.bincount(slots.owners)
    error = math.hypot(error, reweighting_error(offered, successes))
    return Sampled(
        params=SharedDraws(parameter_draws.posterior.params, slots.owners),
        outputs=slots.outputs,
        miss=np.zeros((count, problem.points)),
        log_probability=log_probability,
        error=error,
        independent=True,
        diagnostics={"method": "rejection", "tries": tries},
    )

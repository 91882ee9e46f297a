"""The likelihood of a whole sample.

`arrange` splits the dates once, on the host, into runs for the doubling filter and
stretches for the ordinary one. `filter_sample` then filters them for a parameter draw.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import any_particle, epsilon
from bridgejax.statespace.doubling import Run, filter_run
from bridgejax.statespace.kalman import Joint, Steps, filter_diffuse, filter_steps, join
from bridgejax.statespace.system import Gaussian, System

#: Ordinary steps before a run. They shrink the covariance from which it is measured.
_WARM_UP = 4
#: Below so many dates the ordinary filter is as fast.
_SHORTEST_RUN = 20
#: Rows are padded to these multiples, so that growing samples share compiled code.
_LONG_PADDING = 32
_SHORT_PADDING = 4
#: A run's rounding error may be epsilon to this power, relative to the size of its
#: log-likelihood plus the floor.
_TOLERANCE_POWER = 0.4
_TOLERANCE_FLOOR = 100


class Sample(NamedTuple):
    """Data arranged for `filter_sample`.

    Attributes:
        head: the rows that pin down the diffuse states; None if there are none.
        segments: the other rows, in order.
    """

    head: Steps | None
    segments: tuple[Steps | Run, ...]


def arrange(
    data: np.ndarray, presample: int = 0, diffuse_rows: int = 0, *, fast: bool = True
) -> Sample:
    """Plan the filtering of a table.

    Args:
        data: (dates, observables), with NaN for missing values.
        presample: the number of leading rows that are filtered but not counted.
        diffuse_rows: the number of leading rows that pin down the diffuse states.
        fast: whether to use the doubling filter where it pays.

    Returns:
        The plan. Its leaves are NumPy arrays, which suit either precision.
    """
    chex.assert_rank(data, 2)
    dates = len(data)
    values = np.nan_to_num(data)
    observed = 1.0 - np.isnan(data)
    counted = 1.0 * (np.arange(dates) >= presample)

    def steps(start: int, stop: int, multiple: int) -> Steps:
        return Steps(
            values=_padded(values[start:stop], multiple),
            observed=_padded(observed[start:stop], multiple),
            counted=_padded(counted[start:stop], multiple),
            length=_leaf(np.int32(stop - start)),
        )

    def run(start: int, stop: int) -> Run:
        return Run(
            values=_padded(values[start:stop], _LONG_PADDING),
            observed=_leaf(observed[start]),
            length=_leaf(np.int32(stop - start)),
        )

    segments: list[Steps | Run] = []
    done = diffuse_rows
    if fast:
        for start, stop in _long_runs(observed, presample, diffuse_rows):
            segments.append(steps(done, start, _SHORT_PADDING))
            segments.append(run(start, stop))
            done = stop
    if done < dates:
        multiple = _SHORT_PADDING if dates - done < _SHORTEST_RUN else _LONG_PADDING
        segments.append(steps(done, dates, multiple))

    head = steps(0, diffuse_rows, multiple=1) if diffuse_rows else None
    return Sample(head, tuple(segments))


def _long_runs(
    observed: np.ndarray, presample: int, diffuse_rows: int
) -> Iterator[tuple[int, int]]:
    """Where each run for the doubling filter starts and stops."""
    pattern_changes = (observed[1:] != observed[:-1]).any(axis=1)
    changes = np.flatnonzero(pattern_changes) + 1
    for first, stop in itertools.pairwise([0, *changes.tolist(), len(observed)]):
        warmed_up = max(first, diffuse_rows) + _WARM_UP
        start = max(warmed_up, presample)
        if stop - start >= _SHORTEST_RUN and observed[start].any():
            yield start, stop


def _leaf(value: np.ndarray | np.generic) -> Array:
    """A NumPy value, typed as the JAX array that a compiled function will receive."""
    return cast(Array, value)


def _padded(array: np.ndarray, multiple: int) -> Array:
    """`array` with rows of zeros added, up to a multiple."""
    widths = [(0, -len(array) % multiple)] + [(0, 0)] * (array.ndim - 1)
    return _leaf(np.pad(array, widths))


def filter_sample(
    system: System,
    start: Gaussian,
    sample: Sample,
    diffuse: Sequence[int] = (),
    wanted: Array | bool = True,
) -> tuple[Gaussian, Array]:
    """Filter all the data.

    Args:
        system: the model.
        start: the law of x_0.
        sample: the data, from `arrange`.
        diffuse: the entries of x with a flat start.
        wanted: False marks a particle whose result will be thrown away, so that it
            cannot slow the others.

    Returns:
        The law of the last state, and the log-likelihood. That is NaN if the
        covariance of a forecast error is singular.
    """
    chex.assert_shape(start.mean, (system.size,))
    joint = join(system)
    state = Gaussian(start.mean, start.dense_cov)
    total = jnp.zeros(())
    if sample.head is not None:
        state, total = filter_diffuse(joint, state, diffuse, sample.head)
    for segment in sample.segments:
        if isinstance(segment, Run):
            still_wanted = wanted & jnp.isfinite(total)
            state, term = _filter_guarded(joint, state, segment, still_wanted)
        else:
            state, term = filter_steps(joint, state, segment)
        total += term
    return state, total


def _filter_guarded(
    joint: Joint, state: Gaussian, run: Run, wanted: Array
) -> tuple[Gaussian, Array]:
    """The doubling filter, redone by the ordinary one where it may be inaccurate."""
    last, log_likelihood, rounding = filter_run(joint, state, run)
    fast = (last, log_likelihood)
    scale = _TOLERANCE_FLOOR + jnp.abs(log_likelihood)
    accurate = rounding <= epsilon(rounding) ** _TOLERANCE_POWER * scale
    doubtful = wanted & ~accurate  # a NaN is doubtful too

    @jax.checkpoint
    def redo(joint: Joint, state: Gaussian) -> tuple[Gaussian, Array]:
        observed = jnp.broadcast_to(run.observed, run.values.shape)
        steps = Steps(run.values, observed, jnp.ones(len(observed)), run.length)
        slow = filter_steps(joint, state, steps)
        return jax.tree.map(lambda new, old: jnp.where(doubtful, new, old), slow, fast)

    return lax.cond(any_particle(doubtful), redo, lambda *_: fast, joint, state)

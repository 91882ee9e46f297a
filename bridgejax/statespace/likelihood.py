"""Split a sample into stretches for the ordinary filter and runs for the doubling filter, and filter it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import any_particle, epsilon
from bridgejax.statespace.doubling import Run, filter_run
from bridgejax.statespace.kalman import Joint, Steps, filter_diffuse, filter_steps, join
from bridgejax.statespace.system import Gaussian, System

_WARM_UP = 4  # ordinary steps before a run: they shrink the covariance from which the run is measured
_SHORTEST_RUN = 20  # below this the ordinary filter is as fast
_RUN_ROUNDING, _STEPS_ROUNDING = (
    32,
    4,
)  # shapes are padded to these multiples, so growing samples share code


class Sample(NamedTuple):
    """Data arranged for `filter_sample`."""

    head: Steps | None  # the rows that pin down the diffuse states
    segments: tuple[Steps | Run, ...]


def _padded(array: np.ndarray, multiple: int) -> np.ndarray:
    return np.pad(array, [(0, -len(array) % multiple)] + [(0, 0)] * (array.ndim - 1))


def arrange(
    data: np.ndarray, presample: int = 0, diffuse_rows: int = 0, *, fast: bool = True
) -> Sample:
    """Plan the filtering of `data`, which has NaN for missing values."""
    observed = 1.0 - np.isnan(data)
    values, counted = np.nan_to_num(data), 1.0 * (np.arange(len(data)) >= presample)

    def steps(start: int, stop: int, multiple: int = _STEPS_ROUNDING) -> Steps:
        rows = (
            _padded(array[start:stop], multiple)
            for array in (values, observed, counted)
        )
        return Steps._make([*rows, np.int32(stop - start)])

    changes = [
        0,
        *(np.flatnonzero((observed[1:] != observed[:-1]).any(axis=1)) + 1),
        len(data),
    ]
    segments: list[Steps | Run] = []
    done = diffuse_rows
    for first, stop in itertools.pairwise(changes) if fast else ():
        start = max(max(first, diffuse_rows) + _WARM_UP, presample)
        if stop - start >= _SHORTEST_RUN and observed[start].any():
            run = Run(
                _padded(values[start:stop], _RUN_ROUNDING),
                observed[start],
                np.int32(stop - start),
            )
            segments += [steps(done, start), run]
            done = stop
    if done < len(data):
        segments.append(
            steps(
                done,
                len(data),
                _STEPS_ROUNDING if len(data) - done < _SHORTEST_RUN else _RUN_ROUNDING,
            )
        )
    return Sample(steps(0, diffuse_rows, 1) if diffuse_rows else None, tuple(segments))


def _filter_guarded(
    joint: Joint, state: Gaussian, run: Run, wanted: Array
) -> tuple[Gaussian, Array]:
    """The doubling filter, redone by the ordinary one for particles on which it may have lost accuracy."""
    *fast, rounding = filter_run(joint, state, run)
    doubtful = wanted & ~(
        rounding <= epsilon(rounding) ** 0.4 * (100 + jnp.abs(fast[1]))
    )

    @jax.checkpoint
    def redo(joint: Joint, state: Gaussian) -> list[Gaussian | Array]:
        observed = jnp.broadcast_to(run.observed, run.values.shape)
        slow = filter_steps(
            joint,
            state,
            Steps(run.values, observed, jnp.ones(len(observed)), run.length),
        )
        return jax.tree.map(lambda a, b: jnp.where(doubtful, a, b), list(slow), fast)

    state, total = lax.cond(any_particle(doubtful), redo, lambda *_: fast, joint, state)
    return state, total


def filter_sample(
    system: System,
    start: Gaussian,
    sample: Sample,
    diffuse: Sequence[int] = (),
    wanted: Array | bool = True,
) -> tuple[Gaussian, Array]:
    """The law of the last state and the log-likelihood, which is NaN if a forecast error is singular.

    `wanted=False` marks a particle whose result will be thrown away, so that it cannot slow the others.
    """
    joint = join(system)
    state = Gaussian(
        start.mean,
        jnp.zeros((system.size, system.size)) if start.cov is None else start.cov,
    )
    total = jnp.zeros(())
    if sample.head is not None:
        state, total = filter_diffuse(joint, state, diffuse, sample.head)
    for segment in sample.segments:
        if isinstance(segment, Run):
            state, term = _filter_guarded(
                joint, state, segment, wanted & jnp.isfinite(total)
            )
        else:
            state, term = filter_steps(joint, state, segment)
        total += term
    return state, total

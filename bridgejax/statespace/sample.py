"""Arrange the data for the filter, once.

Where the gaps lie is held in values and not in shapes, so that one compiled program
serves every pattern of gaps. NumPy data are arranged on the host; others may be traced.
"""

import dataclasses
import itertools
from types import ModuleType
from typing import TypeAlias, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.statespace.kalman import Steps

#: Ordinary steps before a run. They shrink the covariance from which it is measured.
WARM_UP = 4
#: Below so many dates the ordinary filter is as fast.
_SHORTEST_RUN = 20
_MOST_RUNS = 4
#: Rows are padded to these multiples, so that growing samples share compiled code.
_LONG_PADDING = 32
_SHORT_PADDING = 4

Values: TypeAlias = Array | np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sample:
    """Data arranged for `filter_sample`. The default holds none.

    Attributes:
        head: the rows that pin down the diffuse states; None if there are none.
        body: the other rows; None if there are none.
        runs: (runs, 2) the first row of the body's longest runs of dates with one
            pattern of gaps, and the row after each. Spare ones, of which there is at
            least one, are empty and at the end. None if the body is too short for any.
        whole: for traced data, all rows, in case gaps leave the head too short.
        log_jacobian: what to add to the log-likelihood if the data were transformed.
        likelihood_only: whether the caller takes no derivative of the last state.
    """

    head: Steps | None = None
    body: Steps | None = None
    runs: Array | None = None
    whole: Steps | None = None
    log_jacobian: Array | None = None
    likelihood_only: bool = dataclasses.field(default=False, metadata={"static": True})


def arrange(
    data: Values, presample: int = 0, diffuse_rows: int = 0, *, fast: bool = True
) -> Sample:
    """Plan the filtering of a table.

    Args:
        data: (dates, observables), with NaN for missing values.
        presample: the number of leading rows that are filtered but not counted.
        diffuse_rows: the number of leading rows that pin down the diffuse states.
        fast: whether the JAX form is to use the doubling filter where it pays.
    """
    chex.assert_rank(data, 2)
    head = None
    if diffuse_rows:
        head = _steps(data[:diffuse_rows], presample, diffuse_rows)
    rest = data[diffuse_rows:]
    presample = max(presample - diffuse_rows, 0)
    if len(rest) == 0:
        return Sample(head)
    if len(rest) < WARM_UP + _SHORTEST_RUN:
        rows = len(rest) + -len(rest) % _SHORT_PADDING
        return Sample(head, _steps(rest, presample, rows))
    rows = len(rest) + -(len(rest) - WARM_UP) % _LONG_PADDING
    runs = None
    if fast and isinstance(rest, np.ndarray):
        runs = _leaf(_longest_runs(np.isnan(rest), presample))
    return Sample(head, _steps(rest, presample, rows), runs)


def plain_steps(data: Values, counted: Values | None = None) -> Steps:
    """Some rows for the ordinary filter, padded.

    Args:
        data: (dates, observables), with NaN for missing values. There is at least one.
        counted: (dates,) whether each is part of the likelihood; by default all are.
    """
    steps = arrange(data, fast=False).body
    assert steps is not None
    if counted is None:
        return steps
    padding = (0, len(steps.values) - len(data))
    return steps._replace(counted=_module_of(data).pad(1.0 * counted, padding))


def _module_of(data: Values) -> ModuleType:
    return np if isinstance(data, np.ndarray) else jnp


def _steps(data: Values, presample: int, rows: int) -> Steps:
    """`data`, padded with zeros to so many rows."""
    xp = _module_of(data)
    padding = (0, rows - len(data))
    missing = xp.isnan(data)
    counted = 1.0 * (np.arange(len(data)) >= presample)
    return Steps(
        values=xp.pad(xp.where(missing, 0.0, data), (padding, (0, 0))),
        observed=xp.pad(1.0 - missing, (padding, (0, 0))),
        counted=_leaf(np.pad(counted, padding)),
        length=_leaf(np.int32(len(data))),
    )


def _longest_runs(missing: np.ndarray, presample: int) -> np.ndarray:
    """The field `runs` of a `Sample`."""
    changes = np.flatnonzero((missing[1:] != missing[:-1]).any(axis=1)) + 1
    runs = []
    for first, stop in itertools.pairwise([0, *changes.tolist(), len(missing)]):
        start = max(first + WARM_UP, presample)
        if stop - start >= _SHORTEST_RUN and not missing[start].all():
            runs.append((start, stop))
    longest = sorted(runs, key=lambda run: run[0] - run[1])[:_MOST_RUNS]
    spare = [(len(missing), len(missing))] * (_MOST_RUNS + 1 - len(longest))
    return np.array(sorted(longest) + spare, np.int32)


def _leaf(value: np.ndarray | np.generic) -> Array:
    """A NumPy value, typed as the JAX array that a compiled function will receive."""
    return cast(Array, value)

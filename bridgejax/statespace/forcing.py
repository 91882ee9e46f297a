"""A system whose shocks have a known mean and size that change from date to date.

That covers exogenous series, outliers and a given path of volatility.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.statespace.kalman import Joint, Steps, join, step
from bridgejax.statespace.responses import simulate
from bridgejax.statespace.system import Block, Gaussian, System


class Forcing(NamedTuple):
    """The system is driven by `shift + scale * e`, where e is standard normal.

    Attributes:
        shift: (dates, shocks).
        scale: (dates,).
    """

    shift: Array
    scale: Array

    @classmethod
    def none(cls, dates: int, shocks: int) -> "Forcing":
        """The forcing that changes nothing."""
        return cls(jnp.zeros((dates, shocks)), jnp.ones(dates))

    def offset(self, system: System) -> Array:
        """(dates, outputs) what the shift adds. It is no shock, so theirs are zero."""
        added = simulate(system.centred(), jnp.zeros(system.size), self.shift)
        return added.at[:, -system.shock_count :].set(0.0)


def driven(system: System, shift: Array, scale: Array) -> System:
    """The system of one date, given its (shocks,) shift and its scale."""

    def drive(block: Block) -> Block:
        intercept = block.intercept + block.impact @ shift
        return block._replace(intercept=intercept).scaled(scale)

    return system.with_blocks(drive)


def _keeping(joint: Joint, chosen: Array) -> Joint:
    """Append states, to each of which one date adds the observable that it chooses.

    Args:
        joint: one date's equations.
        chosen: (kept, observables) a one for each state that is filled at this date.
    """
    kept, count = chosen.shape
    rows = len(joint.lagged)
    extension = jnp.vstack([jnp.eye(rows), chosen @ jnp.eye(count, rows)])
    carried = jnp.pad(jnp.eye(kept), ((rows, 0), (0, 0)))
    return Joint(
        intercept=extension @ joint.intercept,
        lagged=jnp.hstack([extension @ joint.lagged, carried]),
        noise=extension @ joint.noise @ extension.T,
    )


def filter_forced(
    system: System,
    start: Gaussian,
    steps: Steps,
    forcing: Forcing | None = None,
    keep: Array | np.ndarray | None = None,
) -> tuple[Gaussian, Array]:
    """The Kalman filter under a forcing, which can also keep some missing values.

    Args:
        system: the model.
        start: the law of the state before the first date.
        steps: the data.
        forcing: with a row for each of their rows; by default none.
        keep: (rows, kept, observables) a one at the date and the observable of each
            value to keep.

    Returns:
        The law of the last state followed by the kept values, and the log-likelihood
        of the counted rows.
    """
    rows = len(steps.values)
    if forcing is None:
        forcing = Forcing.none(rows, system.shock_count)
    chex.assert_shape(forcing.shift, (rows, system.shock_count))
    kept = 0 if keep is None else keep.shape[1]

    def filter_date(state: Gaussian, date: Array) -> tuple[Gaussian, Array]:
        assert forcing is not None
        joint = join(driven(system, forcing.shift[date], forcing.scale[date]))
        if keep is not None:
            joint = _keeping(joint, jnp.asarray(keep)[date])
        return step(joint, state, steps.values[date], steps.observed[date])

    def pass_over(state: Gaussian, _: Array) -> tuple[Gaussian, Array]:
        return state, jnp.zeros((), state.mean.dtype)

    def advance(state: Gaussian, date: Array) -> tuple[Gaussian, Array]:
        return lax.cond(date < steps.length, filter_date, pass_over, state, date)

    first = Gaussian(
        jnp.pad(start.mean, (0, kept)), jnp.pad(start.dense_cov, (0, kept))
    )
    last, log_densities = lax.scan(advance, first, jnp.arange(rows))
    return last, log_densities @ steps.counted

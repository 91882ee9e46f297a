"""The state-space form that users write, and the smaller one that the library computes with."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import (
    all_finite,
    epsilon,
    inverse,
    largest,
    solve_stein,
    square_root,
    symmetric,
)
from bridgejax.backend.status import Status, first_failure, unless


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class StateSpace:
    """A linear Gaussian model::

        s_t = state_intercept + transition s_{t-1} + shock_loading e_t,   e_t ~ N(0, I)
        y_t = obs_intercept + design s_t + u_t,                           u_t ~ N(0, obs_cov)

    `initial_mean` and `initial_cov` describe s_0, one period before the first row of data; each
    defaults to its stationary value. The intercepts and `obs_cov` default to zero.
    """

    transition: Any
    shock_loading: Any
    design: Any
    state_intercept: Any = None
    obs_intercept: Any = None
    obs_cov: Any = None
    initial_mean: Any = None
    initial_cov: Any = None


class Block(NamedTuple):
    """Variables that equal `intercept + lagged x_{t-1} + impact e_t`."""

    intercept: Array
    lagged: Array
    impact: Array

    def rows(self, index: Any) -> "Block":
        """Some of the variables."""
        return Block(self.intercept[index], self.lagged[index], self.impact[index])

    def at(self, state: Array, shock: Array) -> Array:
        """The variables' values, given last period's state and this period's shocks."""
        return self.intercept + self.lagged @ state + self.impact @ shock

    def mapped(self, matrix: Array, intercept: Array | float = 0.0) -> "Block":
        """The variables `intercept + matrix @ self`."""
        return Block(
            intercept + matrix @ self.intercept,
            matrix @ self.lagged,
            matrix @ self.impact,
        )


def stack(*blocks: Block) -> Block:
    """The blocks' variables one after another."""
    return Block(*(jnp.concatenate(parts) for parts in zip(*blocks, strict=True)))


class Gaussian(NamedTuple):
    """A normal law of the state. `cov=None` means that the state is known."""

    mean: Array
    cov: Array | None


class System(NamedTuple):
    """A linear model written on x_t, the states that are carried from one date to the next.

    `motion` may have fewer rows than x has entries. The other entries are then copies of the
    first ones of x_{t-1}, as in a VAR's companion form, and cost nothing to advance.
    """

    motion: Block
    observed: Block
    named: Block  # the states that users can ask for by name
    obs_cov: Array | None

    @property
    def size(self) -> int:
        """The length of x."""
        return self.motion.lagged.shape[1]

    def advance(self, state: Array, shock: Array) -> Array:
        """x_t from x_{t-1} and e_t."""
        top = self.motion.at(state, shock)
        return jnp.concatenate([top, state[: self.size - len(top)]])

    def pull(self, rows: Array) -> Array:
        """`rows @ transition`: loadings on x_t turned into loadings on x_{t-1}."""
        count = len(self.motion.lagged)
        return rows[:, :count] @ self.motion.lagged + jnp.pad(
            rows[:, count:], ((0, 0), (0, count))
        )

    def with_blocks(self, change: Callable[[Block], Block]) -> "System":
        """The system with `change` applied to each of its three blocks."""
        return System(
            change(self.motion), change(self.observed), change(self.named), self.obs_cov
        )

    def centred(self) -> "System":
        """The system without its intercepts."""
        return self.with_blocks(
            lambda block: block._replace(intercept=jnp.zeros_like(block.intercept))
        )

    def dense(self) -> "System":
        """The same system with every row of `motion` written out."""
        intercept, lagged, impact = self.motion
        rest = self.size - len(lagged)
        if rest == 0:
            return self
        copies = Block(
            jnp.zeros(rest),
            jnp.eye(rest, self.size),
            jnp.zeros((rest, impact.shape[1])),
        )
        return self._replace(motion=stack(Block(intercept, lagged, impact), copies))

    def expected(self, variables: Block, first: int, last: int) -> Block:
        """The average of E_t v_{t+h} over h = first, ..., last, as a function of x_{t-1} and e_t."""
        motion = self.dense().motion

        def further(block: Block, _: None) -> tuple[Block, Block]:
            return motion.mapped(block.lagged, block.intercept), block

        blocks = jax.lax.scan(further, variables, length=last + 1)[1]
        return Block(*(part[first:].mean(axis=0) for part in blocks))


class Solved(NamedTuple):
    """What a linear model makes of its parameters."""

    system: System
    start: Gaussian
    status: Array


def stationary_start(
    motion: Block,
    diffuse: Sequence[int] = (),
    mean: Array | None = None,
    cov: Array | None = None,
) -> tuple[Gaussian, Array]:
    """Fill in the stationary mean and covariance where they are not given, and say if they exist.

    The `diffuse` states get zeros, and the others must not depend on them.
    """
    size = len(motion.intercept)
    keep = np.setdiff1d(np.arange(size), diffuse)
    intercept, lagged, impact = motion.rows(keep) if diffuse else motion
    transition = lagged[:, keep] if diffuse else lagged
    place = jnp.eye(size)[:, keep]
    exists = jnp.asarray(True)
    if cov is None:
        total, converged = solve_stein(transition, impact @ impact.T)
        cov = jnp.where(converged, symmetric(total), jnp.nan)
        exists &= all_finite(cov)
        if diffuse:
            cov = place @ cov @ place.T
            exists &= largest(lagged[:, np.asarray(diffuse)]) <= epsilon(lagged) ** 0.75
    if mean is None:
        # Without an intercept the mean is zero, even under a unit root.
        gap = jnp.eye(len(keep)) - jnp.where(largest(intercept) == 0, 0.0, transition)
        mean = place @ inverse(gap)[0] @ intercept
        exists &= all_finite(mean)
    return Gaussian(mean, cov), unless(exists, Status.NONSTATIONARY)


def reduce(space: StateSpace, diffuse: Sequence[int] = ()) -> Solved:
    """Rewrite a `StateSpace`, whose entries are arrays of the right shapes, as a `System`."""
    size = len(space.transition)
    intercept = (
        jnp.zeros(size) if space.state_intercept is None else space.state_intercept
    )
    motion = Block(intercept, space.transition, space.shock_loading)
    observed = motion.mapped(
        space.design, 0.0 if space.obs_intercept is None else space.obs_intercept
    )
    valid = all_finite(space)
    for cov in (space.obs_cov, space.initial_cov):
        if cov is not None:
            valid &= _is_covariance(jax.lax.stop_gradient(cov))
    mean = (
        intercept
        if space.initial_mean is None and space.state_intercept is None
        else space.initial_mean
    )
    start, status = stationary_start(motion, diffuse, mean, space.initial_cov)
    return Solved(
        System(motion, observed, motion, space.obs_cov),
        start,
        first_failure(unless(valid, Status.INVALID), status),
    )


def _is_covariance(matrix: Array) -> Array:
    root = square_root(matrix)
    return largest(root @ root.T - matrix) <= epsilon(matrix) ** 0.5 * largest(matrix)

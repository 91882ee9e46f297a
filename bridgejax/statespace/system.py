"""The state-space form that users write, and the smaller one used for computing."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import (
    all_finite,
    epsilon,
    inverse,
    largest,
    square_root,
)
from bridgejax.backend.status import Status, first_failure, unless
from bridgejax.backend.stein import solve_stein


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class StateSpace:
    """A linear Gaussian model::

        s_t = state_intercept + transition s_{t-1} + shock_loading e_t
        y_t = obs_intercept + design s_t + u_t

    with e_t ~ N(0, I) and u_t ~ N(0, obs_cov). Each entry is an array, a nested list,
    or a number where one is enough. Nothing is checked here: a `Model` raises a
    `ModelError` if its `build` returns shapes that do not fit together.

    Args:
        transition: (states, states).
        shock_loading: (states, shocks), the impact of one standard deviation.
        design: (observables, states).
        state_intercept: (states,). The default is zero.
        obs_intercept: (observables,). The default is zero.
        obs_cov: (observables, observables), the covariance of the measurement errors.
            The default is zero.
        initial_mean: (states,), the mean of s_0, one period before the first row of
            data. The default is the stationary mean.
        initial_cov: (states, states), the covariance of s_0. The default is the
            stationary covariance.

    Examples:
        An AR(1) around a mean of two:

        >>> import bridgejax as bj
        >>> def build(params):
        ...     return bj.StateSpace(
        ...         transition=params["rho"],
        ...         shock_loading=params["sd"],
        ...         design=1.0,
        ...         obs_intercept=2.0,
        ...     )
        >>> build({"rho": 0.9, "sd": 0.5}).transition
        0.9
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
    """Variables that equal `intercept + lagged x_{t-1} + impact e_t`.

    Attributes:
        intercept: (variables,).
        lagged: (variables, size).
        impact: (variables, shocks).
    """

    intercept: Array
    lagged: Array
    impact: Array

    def rows(self, index: Array | np.ndarray | slice) -> "Block":
        """Some of the variables."""
        return Block(self.intercept[index], self.lagged[index], self.impact[index])

    def at(self, state: Array, shock: Array) -> Array:
        """The variables' values, given last period's state and this period's shocks."""
        return self.intercept + self.lagged @ state + self.impact @ shock

    def scaled(self, scale: Array | None) -> "Block":
        """The variables under shocks `scale` times as large, if that is given."""
        return self if scale is None else self._replace(impact=scale * self.impact)

    def mapped(self, matrix: Array, intercept: Array | float = 0.0) -> "Block":
        """The variables `intercept + matrix @ self`."""
        return Block(
            intercept + matrix @ self.intercept,
            matrix @ self.lagged,
            matrix @ self.impact,
        )


def stack(*blocks: Block) -> Block:
    """The blocks' variables one after another."""
    return Block(
        jnp.concatenate([block.intercept for block in blocks]),
        jnp.concatenate([block.lagged for block in blocks]),
        jnp.concatenate([block.impact for block in blocks]),
    )


class Gaussian(NamedTuple):
    """A normal law of the state.

    Attributes:
        mean: (size,).
        cov: (size, size), or None if the state is known.
    """

    mean: Array
    cov: Array | None

    @property
    def dense_cov(self) -> Array:
        """`cov`, written out as zeros if the state is known."""
        size = len(self.mean)
        return jnp.zeros((size, size)) if self.cov is None else self.cov


class System(NamedTuple):
    """A linear model written on x_t, the states carried from one date to the next.

    Attributes:
        motion: the first entries of x_t. Any others are copies of the first entries of
            x_{t-1}, as in a VAR's companion form, and cost nothing to advance.
        observed: the observables, without their measurement errors.
        named: the states that users can ask for by name.
        obs_cov: (observables, observables), or None without measurement errors.
    """

    motion: Block
    observed: Block
    named: Block
    obs_cov: Array | None

    @property
    def size(self) -> int:
        """The length of x."""
        return self.motion.lagged.shape[1]

    @property
    def shock_count(self) -> int:
        """The length of e."""
        return self.motion.impact.shape[1]

    def advance(self, state: Array, shock: Array) -> Array:
        """x_t from x_{t-1} and e_t."""
        computed = self.motion.at(state, shock)
        copied = state[: self.size - len(computed)]
        return jnp.concatenate([computed, copied])

    def pull(self, rows: Array) -> Array:
        """`rows @ transition`: loadings on x_t turned into loadings on x_{t-1}."""
        computed = len(self.motion.lagged)
        through_motion = rows[:, :computed] @ self.motion.lagged
        through_copies = jnp.pad(rows[:, computed:], ((0, 0), (0, computed)))
        return through_motion + through_copies

    def with_blocks(self, change: Callable[[Block], Block]) -> "System":
        """The system with `change` applied to each of its three blocks."""
        return self._replace(
            motion=change(self.motion),
            observed=change(self.observed),
            named=change(self.named),
        )

    def centred(self) -> "System":
        """The system without its intercepts."""

        def without_intercept(block: Block) -> Block:
            return block._replace(intercept=jnp.zeros_like(block.intercept))

        return self.with_blocks(without_intercept)

    def dense(self) -> "System":
        """The same system with every row of `motion` written out."""
        copied = self.size - len(self.motion.lagged)
        if copied == 0:
            return self
        copies = Block(
            intercept=jnp.zeros(copied),
            lagged=jnp.eye(copied, self.size),
            impact=jnp.zeros((copied, self.shock_count)),
        )
        return self._replace(motion=stack(self.motion, copies))

    def expected(self, variables: Block, first: int, last: int) -> Block:
        """The average of E_t v_{t+h} over h = first, ..., last, for `variables` v."""
        motion = self.dense().motion

        def look_further(block: Block, _: None) -> tuple[Block, Block]:
            return motion.mapped(block.lagged, block.intercept), block

        _, by_horizon = jax.lax.scan(look_further, variables, length=last + 1)
        return Block(*(part[first:].mean(axis=0) for part in by_horizon))


class Solved(NamedTuple):
    """What a linear model makes of its parameters.

    Attributes:
        system: the model's equations.
        start: the law of x_0.
        status: a code of `Status`. After a failure the other two mean nothing.
    """

    system: System
    start: Gaussian
    status: Array


def stationary_start(
    motion: Block,
    diffuse: Sequence[int] = (),
    mean: Array | None = None,
    cov: Array | None = None,
) -> tuple[Gaussian, Array]:
    """Fill in the stationary mean and covariance where they are not given.

    Args:
        motion: the transition equation, with a row for every entry of x.
        diffuse: the entries with a flat start. They get zeros, and the others must not
            depend on them.
        mean: (size,), to use in place of the stationary mean.
        cov: (size, size), to use in place of the stationary covariance.

    Returns:
        The law of x_0, and `Status.NONSTATIONARY` if it does not exist.
    """
    size = len(motion.intercept)
    chex.assert_shape(motion.lagged, (size, size))
    proper = np.setdiff1d(np.arange(size), diffuse)
    stable = motion.rows(proper) if diffuse else motion
    transition = stable.lagged[:, proper] if diffuse else stable.lagged
    embedding = jnp.eye(size)[:, proper]
    exists = jnp.asarray(True)

    if cov is None:
        shock_cov = stable.impact @ stable.impact.T
        solution, converged = solve_stein(transition, shock_cov)
        cov = jnp.where(converged, solution, jnp.nan)
        exists &= all_finite(cov)
        if diffuse:
            cov = embedding @ cov @ embedding.T
            on_diffuse = stable.lagged[:, np.asarray(diffuse)]
            impacts = jnp.abs(motion.impact[np.asarray(diffuse)]).sum(axis=1)
            effects = jnp.abs(on_diffuse) @ jnp.where(impacts > 0, impacts, 1.0)
            sds = jnp.sqrt(jnp.abs(jnp.diagonal(solution)))
            exists &= jnp.all(effects <= epsilon(sds) ** 0.75 * sds)

    if mean is None:
        identity = jnp.eye(len(proper))
        # Without an intercept the mean is zero, even under a unit root.
        persistence = jnp.where(largest(stable.intercept) == 0, 0.0, transition)
        multiplier, _ = inverse(identity - persistence)
        mean = embedding @ multiplier @ stable.intercept
        exists &= all_finite(mean)

    return Gaussian(mean, cov), unless(exists, Status.NONSTATIONARY)


def reduce(space: StateSpace, diffuse: Sequence[int] = ()) -> Solved:
    """Rewrite a `StateSpace` as a `System` whose x is the whole of s.

    Args:
        space: its entries are arrays whose shapes fit together.
        diffuse: the states with a flat start.

    Returns:
        The system and its start. The status is `Status.INVALID` if an entry is not
        finite or a covariance is not positive semidefinite.
    """
    chex.assert_rank([space.transition, space.shock_loading, space.design], 2)
    intercept = space.state_intercept
    mean = space.initial_mean
    if intercept is None:
        intercept = jnp.zeros(len(space.transition))
        if mean is None:
            mean = intercept  # zero, with nothing to solve

    obs_intercept = 0.0 if space.obs_intercept is None else space.obs_intercept
    motion = Block(intercept, space.transition, space.shock_loading)
    observed = motion.mapped(space.design, obs_intercept)
    system = System(motion, observed, named=motion, obs_cov=space.obs_cov)

    valid = all_finite(space)
    for cov in (space.obs_cov, space.initial_cov):
        if cov is not None:
            valid &= _is_covariance(jax.lax.stop_gradient(cov))
    start, start_status = stationary_start(motion, diffuse, mean, space.initial_cov)
    status = first_failure(unless(valid, Status.INVALID), start_status)
    return Solved(system, start, status)


def _is_covariance(matrix: Array) -> Array:
    """Whether a matrix is symmetric and positive semidefinite, in any units."""
    variances = jnp.abs(jnp.diagonal(matrix))
    sds = jnp.sqrt(jnp.where(variances > 0, variances, largest(matrix)))
    root = square_root(matrix)
    errors = jnp.abs(root @ root.T - matrix)
    return jnp.all(errors <= epsilon(matrix) ** 0.5 * jnp.outer(sds, sds))

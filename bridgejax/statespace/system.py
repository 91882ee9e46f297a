"""The state-space form that users write, and the smaller one used for computing."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from bridgejax.backend.linalg import (
    all_finite,
    epsilon,
    inverse,
    largest,
    square_root,
)
from bridgejax.backend.runtime import PyTree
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

    Each array that changes with the date has a leading axis of dates. Routines read a
    date's matrices through `at`, and so serve constant and dated systems alike. The
    methods below `at` are for the system of one date.

    Attributes:
        motion: the first entries of x_t. Any others are copies of the first entries of
            x_{t-1}, as in a VAR's companion form, and cost nothing to advance.
        observed: the observables, without their measurement errors.
        named: the states that users can ask for by name.
        obs_cov: (observables, observables), or None without measurement errors.
        shock_sd: that of all entries of e_t, if it is not one.
    """

    motion: Block
    observed: Block
    named: Block
    obs_cov: Array | None
    shock_sd: Array | None = None

    @property
    def size(self) -> int:
        """The length of x."""
        return self.motion.lagged.shape[-1]

    @property
    def shock_count(self) -> int:
        """The length of e."""
        return self.motion.impact.shape[-1]

    @property
    def date_axes(self) -> "System":
        """Zero for each array that has an axis of dates, and else None, as for vmap."""

        def axis(rank: int, array: Array | None) -> int | None:
            return 0 if array is not None and array.ndim > rank else None

        return jax.tree.map(axis, _RANKS, self)

    @property
    def is_dated(self) -> bool:
        """Whether anything changes with the date."""
        return bool(jax.tree.leaves(self.date_axes))

    @property
    def has_dated_matrices(self) -> bool:
        """Whether more than the intercepts does."""
        axes = self.date_axes
        blocks = (axes.motion, axes.observed, axes.named)
        matrices = [(block.lagged, block.impact) for block in blocks]
        return bool(jax.tree.leaves([matrices, axes.obs_cov, axes.shock_sd]))

    def by_date(self, change: Callable[["System"], PyTree]) -> PyTree:
        """`change` applied to the system of each date."""
        return over_dates(change, self, self.date_axes)

    def driven(self, shift: Array, sd: Array) -> "System":
        """A constant system whose shocks have a (dates,) `sd`, and a known part.

        The model takes the (dates, shocks) `shift` for shocks, and does not report it.
        """

        def shifted(block: Block) -> Block:
            return block._replace(
                intercept=block.intercept[None] + shift @ block.impact.T
            )

        return self.with_blocks(shifted)._replace(shock_sd=jnp.asarray(sd))

    def at(self, date: Array | np.ndarray | int | slice) -> "System":
        """The system of one date, counted from 0, or that of some dates."""

        def row(rank: int, array: Array | None) -> Array | None:
            return array[date] if array is not None and array.ndim > rank else array

        return jax.tree.map(row, _RANKS, self)

    def standardised(self) -> "System":
        """The same variables as functions of shocks whose sd is one."""
        sd = self.shock_sd
        if sd is None:
            return self

        def scaled(block: Block) -> Block:
            return block._replace(impact=sd * block.impact)

        return self.with_blocks(scaled)._replace(shock_sd=None)

    def widened(self, extra: int) -> "System":
        """The system on an x with so many more entries, which nothing loads on."""

        def padded(block: Block) -> Block:
            return block._replace(lagged=jnp.pad(block.lagged, ((0, 0), (0, extra))))

        return self.with_blocks(padded)

    def last_entries(self, count: int) -> Block:
        """The last entries of x_{t-1}, as variables."""
        return Block(
            intercept=jnp.zeros(count),
            lagged=jnp.eye(count, self.size, self.size - count),
            impact=jnp.zeros((count, self.shock_count)),
        )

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
        if last == 0:
            return variables
        motion = self.dense().motion

        def look_further(rows: Array, _: None) -> tuple[Array, Array]:
            return rows @ motion.lagged, rows

        # Row j holds the loadings of E_t v_{t+j+1} on x_t. They are also those of each
        # later horizon on one date's intercept.
        _, loadings = jax.lax.scan(look_further, variables.lagged, length=last)
        shares = (np.arange(last + 1) >= first) / (last + 1 - first)
        later_shares = 1 - np.cumsum(shares)[1:]
        on_state = jnp.tensordot(shares[1:], loadings, 1)
        on_intercept = jnp.tensordot(later_shares, loadings, 1)
        ahead = motion.mapped(on_state, on_intercept @ motion.intercept)
        return Block(
            intercept=variables.intercept + ahead.intercept,
            lagged=float(shares[0]) * variables.lagged + ahead.lagged,
            impact=float(shares[0]) * variables.impact + ahead.impact,
        )


#: The number of axes that each array of a system has at one date.
_RANKS: Any = System._make([Block._make([1, 2, 2])] * 3 + [2, 0])


def over_dates(
    function: Callable[[Any], PyTree], argument: PyTree, axes: PyTree
) -> PyTree:
    """`jax.vmap`, except that a result which is the same at all dates gets no axis.

    Args:
        function: of one date's argument.
        argument: a pytree of arrays.
        axes: zero for each of them that has a leading axis of dates, and else None.
    """
    structure: Any  # mypy cannot resolve its type
    arrays, structure = jax.tree.flatten(argument)
    dated = [axis is not None for axis in structure.flatten_up_to(axes)]
    if not any(dated):
        return function(argument)
    first = [
        x[0] if has_dates else x for x, has_dates in zip(arrays, dated, strict=True)
    ]
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(
        structure.unflatten(first)
    )
    varying = set(itertools.compress(traced.jaxpr.invars, dated))

    def varies(value: object) -> bool:
        return not isinstance(value, Literal) and value in varying

    for operation in traced.eqns:
        if any(map(varies, operation.invars)):
            varying.update(operation.outvars)
    out_axes = [0 if varies(value) else None for value in traced.jaxpr.outvars]
    result_axes = jax.tree.unflatten(jax.tree.structure(shapes), out_axes)
    return jax.vmap(function, (axes,), result_axes)(argument)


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
    exists = jnp.asarray(True)

    if cov is None:
        shock_cov = stable.impact @ stable.impact.T
        solution, converged = solve_stein(transition, shock_cov)
        cov = jnp.where(converged, solution, jnp.nan)
        exists &= all_finite(cov)
        if diffuse:
            cov = jnp.zeros((size, size)).at[np.ix_(proper, proper)].set(cov)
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
        mean = jnp.zeros(size).at[proper].set(multiplier @ stable.intercept)
        exists &= all_finite(mean)

    return Gaussian(mean, cov), unless(exists, Status.NONSTATIONARY)


def as_system(space: StateSpace) -> tuple[System, Array]:
    """A `StateSpace` of arrays as a system whose x is the whole of s.

    Returns:
        The system, and whether all entries are finite and the covariances valid.
    """
    chex.assert_rank([space.transition, space.shock_loading, space.design], 2)
    intercept = space.state_intercept
    if intercept is None:
        intercept = jnp.zeros(len(space.transition))
    obs_intercept = 0.0 if space.obs_intercept is None else space.obs_intercept
    motion = Block(intercept, space.transition, space.shock_loading)
    observed = motion.mapped(space.design, obs_intercept)

    valid = all_finite(space)
    for cov in (space.obs_cov, space.initial_cov):
        if cov is not None:
            valid &= _is_covariance(jax.lax.stop_gradient(cov))
    return System(motion, observed, named=motion, obs_cov=space.obs_cov), valid


def reduce(space: StateSpace, diffuse: Sequence[int] = ()) -> Solved:
    """`as_system`, with its start. `diffuse` are the states whose start is flat."""
    system, valid = as_system(space)
    mean = space.initial_mean
    if mean is None and space.state_intercept is None:
        mean = system.motion.intercept  # zero, with nothing to solve
    start, status = stationary_start(system.motion, diffuse, mean, space.initial_cov)
    return Solved(system, start, first_failure(unless(valid, Status.INVALID), status))


def _is_covariance(matrix: Array) -> Array:
    """Whether a matrix is symmetric and positive semidefinite, in any units."""
    variances = jnp.abs(jnp.diagonal(matrix))
    sds = jnp.sqrt(jnp.where(variances > 0, variances, largest(matrix)))
    root = square_root(matrix)
    errors = jnp.abs(root @ root.T - matrix)
    return jnp.all(errors <= epsilon(matrix) ** 0.5 * jnp.outer(sds, sds))

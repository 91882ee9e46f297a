"""Find a solved model's nonstationary directions, and give them states of their own.

Which roots lie on the unit circle is a property of the equations, so it is found once,
on the host, from a few parameter draws. With p the polynomial that has those roots, the
nonstationary directions at any draw are the null space of p(T), for the transition
matrix T. The state is then rewritten, entry for entry, as

- trends that the observables reveal, which get a flat start;
- trends that they never reveal, such as the price level behind observed inflation,
  which start from the steady state;
- deviations from the trends, which are stationary.

The flat trends are measured by their effects on the first observations that reveal
them. The likelihood is therefore that of the differenced model, times (2 pi)^(-1/2) for
each of them, and does not depend on how the variables are scaled.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import epsilon, inverse
from bridgejax.statespace.sizes import independent_rows, typical_sizes
from bridgejax.statespace.system import Block, System

#: Roots this close to the unit circle are on it, as in Dynare.
_ON_THE_CIRCLE = 1e-6
#: Rounding splits a repeated root by up to this much, but leaves the average alone.
SPLITTING = 1e-4


@dataclasses.dataclass(frozen=True)
class UnitRoots:
    """The structure of a model's unit roots. The default is that there are none.

    Attributes:
        polynomial: the coefficients of p, the highest power first.
        trends: the entries of the state that carry the trends, the flat ones first.
        equations: rows of p(T) that determine how the other entries follow them.
        revealing: for each flat trend, a period from 0 and an observable.
    """

    polynomial: tuple[float, ...] = (1.0,)
    trends: tuple[int, ...] = ()
    equations: tuple[int, ...] = ()
    revealing: tuple[tuple[int, int], ...] = ()

    @property
    def flat(self) -> tuple[int, ...]:
        """The entries with a flat start."""
        return self.trends[: len(self.revealing)]


def _roots_on_the_circle(transition: np.ndarray) -> np.ndarray:
    roots = np.linalg.eigvals(transition)
    neighbours = np.abs(roots[:, None] - roots[None]) < SPLITTING
    averaged = neighbours @ roots / neighbours.sum(axis=1)
    repeated = np.abs(np.abs(averaged) - 1) < _ON_THE_CIRCLE / 100
    roots = np.where(repeated, averaged, roots)
    return roots[np.abs(roots) > 1 - _ON_THE_CIRCLE]


def _most_independent(rows: np.ndarray, count: int) -> list[int]:
    """So many of the rows, each the furthest from those chosen before it."""
    chosen = []
    for _ in range(count):
        lengths = np.linalg.norm(rows, axis=1)
        best = int(np.argmax(lengths > 0.999 * lengths.max()))
        chosen.append(best)
        direction = rows[best] / lengths[best]
        rows = rows - np.outer(rows @ direction, direction)
    return chosen


def _evaluate(polynomial: Sequence[float], matrix: Array) -> Array:
    """A monic polynomial of a matrix, by Horner's rule."""
    identity = np.eye(len(matrix))
    value = matrix + polynomial[1] * identity
    for coefficient in polynomial[2:]:
        value = value @ matrix + coefficient * identity
    return value


def find(systems: Sequence[System]) -> UnitRoots:
    """The unit roots that a model has at all of some draws, solved and in NumPy."""
    candidates = [_roots_on_the_circle(np.asarray(s.motion.lagged)) for s in systems]
    fewest = int(np.argmin([len(roots) for roots in candidates]))
    system, roots = systems[fewest], candidates[fewest]
    count = len(roots)
    if count == 0:
        return UnitRoots()

    # In units of their typical sizes, the entries can be compared with one another.
    state_sizes, observed_sizes = typical_sizes(system)
    transition = system.motion.lagged * state_sizes[None] / state_sizes[:, None]
    design = system.observed.lagged * state_sizes[None] / observed_sizes[:, None]
    polynomial = tuple(np.poly(roots).real.tolist())
    left, _, right = np.linalg.svd(_evaluate(polynomial, transition))
    directions = right[-count:].T
    redundant = _most_independent(left[:, -count:], count)
    equations = tuple(i for i in range(system.size) if i not in redundant)
    trends = _most_independent(directions, count)

    # What each observable shows of each trend, period after period.
    on_state = directions @ np.linalg.inv(directions[trends])
    effects = []
    for _ in range(count):
        effects.append(design @ on_state)
        on_state = transition @ on_state
    rows = np.concatenate(effects)
    revealing = independent_rows(rows)
    flat = _most_independent(rows[revealing].T, len(revealing))
    order = flat + [i for i in range(count) if i not in flat]
    return UnitRoots(
        polynomial=polynomial,
        trends=tuple(trends[i] for i in order),
        equations=equations,
        revealing=tuple(divmod(row, len(design)) for row in revealing),
    )


def _directions(transition: Array, roots: UnitRoots) -> Array:
    """(size, trends) how each entry moves with each trend; traceable."""
    size = len(transition)
    trends = np.array(roots.trends)
    others = np.setdiff1d(np.arange(size), trends)
    conditions = _evaluate(roots.polynomial, transition)[np.array(roots.equations, int)]
    multiplier, _ = inverse(conditions[:, others])
    following = -multiplier @ conditions[:, trends]
    return jnp.eye(size)[:, trends].at[others].set(following)


def _measure_of_trends(system: System, directions: Array, roots: UnitRoots) -> Array:
    """(trends, trends) from the trends' own entries to their new measures."""
    measure = jnp.eye(len(roots.trends))
    powers = [directions]
    for place, (period, observable) in enumerate(roots.revealing):
        while len(powers) <= period:
            powers.append(system.motion.lagged @ powers[-1])
        effect = system.observed.lagged[observable] @ powers[period]
        measure = measure.at[place].set(effect)
    return measure


class Separated(NamedTuple):
    """A system on its trends and the deviations from them.

    Attributes:
        has_roots: whether this draw does have those unit roots.
        to_old: (size, size) from its state to the original one.
    """

    system: System
    has_roots: Array
    to_old: Array


def separate(system: System, roots: UnitRoots, *, keep_units: bool) -> Separated:
    """Rewrite a system on its trends and the deviations from them. Traceable.

    With `keep_units` each trend is measured as its own entry of the state is.
    """
    trends = np.array(roots.trends)
    others = np.setdiff1d(np.arange(system.size), trends)
    identity = jnp.eye(system.size)
    directions = _directions(system.motion.lagged, roots)
    to_new = identity.at[np.ix_(others, trends)].set(-directions[others])
    to_old = identity.at[:, trends].set(directions)
    if not keep_units:
        measure = _measure_of_trends(system, directions, roots)
        to_new = to_new.at[np.ix_(trends, trends)].set(measure)
        to_old = to_old.at[:, trends].set(directions @ inverse(measure)[0])

    def on_new_state(block: Block) -> Block:
        return block._replace(lagged=block.lagged @ to_old)

    rewritten = system.with_blocks(on_new_state)
    motion = rewritten.motion.mapped(to_new)
    lagged = motion.lagged.at[np.ix_(others, trends)].set(0.0)

    # The trends' own block must have the roots. Its trace and determinant are free of
    # units, and a root that has left the circle changes them.
    own = lagged[np.ix_(trends, trends)]
    error = jnp.abs(jnp.trace(own) + roots.polynomial[1]) + jnp.abs(inverse(own)[1])
    has_roots = error < max(10 * _ON_THE_CIRCLE, epsilon(own) ** 0.4) * len(trends)
    separated = rewritten._replace(motion=motion._replace(lagged=lagged))
    return Separated(separated, has_roots, to_old)

"""Solve the static equations once, on the host, from a guess that may be poor.

Newton's method comes first, and nearly always suffices. Each later method is slower
and reaches further. None passes a verdict: the model judges the point that it gets.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

#: From (variables,) levels to the residuals and their square Jacobian.
StaticSystem = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_NEWTON_STEPS = 60
_HALVINGS = 25
#: Residuals below this share of their equations' terms are rounding error.
_SOLVED = 1e-11
#: Singular values below this share of the largest belong to unit roots.
_RANK_TOLERANCE = 1e-11
#: An entry of a singular vector below this may be rounding error.
_INVOLVED = 1e-4
_HOMOTOPY_STEPS = 60
_RUNAWAY_STEPS = 5
#: What stands in for a guess of zero, where that may be outside a function's domain.
_IN_PLACE_OF_ZERO = (1.0, 0.5, 0.1)
#: Stands in for a residual that is not finite, for solvers that cannot take one.
_HUGE = 1e30


class _Result(NamedTuple):
    """A point, and the largest residual there as a share of its equation's terms."""

    levels: np.ndarray
    miss: float


def _sizes_of_terms(levels: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """(equations,) a level near zero counts as if it were small, not nothing."""
    sizes = np.abs(jacobian) @ np.maximum(np.abs(levels), 1e-3)
    return np.where(sizes > 1e-10, sizes, 1.0)  # a unit root leaves only rounding


def _judged(system: StaticSystem, levels: np.ndarray) -> _Result:
    residuals, jacobian = system(levels)
    miss = np.abs(residuals / _sizes_of_terms(levels, jacobian)).max()
    return _Result(levels, miss if np.isfinite(miss + jacobian.sum()) else np.inf)


def _newton(
    system: StaticSystem, levels: np.ndarray, steps: int = _NEWTON_STEPS
) -> _Result:
    """With backtracking, and with the shortest step where a unit root leaves a choice.

    A step is kept if it shortens the next one (Deuflhard 2004), which unlike the size
    of the residuals does not depend on how the equations are scaled.
    """
    residuals, jacobian = system(levels)
    path = [levels]
    for _ in range(steps):
        if not np.isfinite(residuals.sum() + jacobian.sum()):
            break
        rows = _sizes_of_terms(levels, jacobian)
        is_last = np.abs(residuals / rows).max() < _SOLVED
        units = np.maximum(np.abs(levels), 1.0)
        balanced = jacobian * units / rows[:, None]
        multiplier = np.linalg.pinv(balanced, _RANK_TOLERANCE) / rows
        step = multiplier @ residuals
        for share in 0.5 ** np.arange(1 if is_last else _HALVINGS):
            trial = levels - share * units * step
            new_residuals, new_jacobian = system(trial)
            shorter = np.linalg.norm(multiplier @ new_residuals) < np.linalg.norm(step)
            if shorter and np.isfinite(new_jacobian).all():
                break
        else:
            break
        levels, residuals, jacobian = trial, new_residuals, new_jacobian
        path.append(levels)
        if is_last:
            break
    result = _judged(system, levels)
    if result.miss < _SOLVED**0.5:
        return _with_runaways(result, path)
    return result


def _with_runaways(result: _Result, path: list[np.ndarray]) -> _Result:
    """The result, but with infinity for a variable whose steps never got shorter.

    So it goes for x if exp(x) must be zero: the residuals vanish, but at no root.
    """
    levels = result.levels.copy()
    for variable, steps in enumerate(np.diff(path, axis=0).T):
        is_long = np.abs(steps) > 1e-3 * max(abs(levels[variable]), 1.0)
        last = steps[is_long][-_RUNAWAY_STEPS:]
        if len(last) == _RUNAWAY_STEPS and np.allclose(last, last[-1], rtol=0.05):
            levels[variable] = np.inf * last[-1]
    return result if np.isfinite(levels).all() else _Result(levels, 0.0)


def _by_minpack(system: StaticSystem, guess: np.ndarray, method: str) -> _Result:
    """Powell's hybrid method or Levenberg-Marquardt, polished by Newton's."""
    from scipy.optimize import root  # here, because it slows the import of the package

    def finite(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals, jacobian = system(levels)
        return (
            np.nan_to_num(residuals, nan=_HUGE, posinf=_HUGE, neginf=-_HUGE),
            np.nan_to_num(jacobian, nan=0.0, posinf=0.0, neginf=0.0),
        )

    budget = {"maxfev" if method == "hybr" else "maxiter": 400}
    found = root(finite, guess, jac=True, method=method, options=budget)
    return _newton(system, found.x)


def _by_homotopy(system: StaticSystem, guess: np.ndarray) -> _Result:
    """Follow the roots of r(x) = (1 - s) r(guess) as s goes from 0 to 1."""
    first_residuals, _ = system(guess)
    levels = guess
    reached = 0.0
    stride = 0.1
    for _ in range(_HOMOTOPY_STEPS):
        goal = min(reached + stride, 1.0)

        def eased(x: np.ndarray, goal: float = goal) -> tuple[np.ndarray, np.ndarray]:
            residuals, jacobian = system(x)
            return residuals - (1 - goal) * first_residuals, jacobian

        result = _newton(eased, levels, steps=6)
        if result.miss < _SOLVED**0.5:
            levels, reached, stride = result.levels, goal, 2 * stride
        else:
            stride /= 4
        if reached == 1.0 or stride < 1e-6:
            break
    return _newton(system, levels)


def _attempts(system: StaticSystem, guess: np.ndarray) -> Iterator[_Result]:
    first = _newton(system, guess)
    yield first
    if np.array_equal(system(first.levels + 0.1)[1], system(guess)[1]):
        return  # the equations are linear, so that nothing comes closer
    starts = [guess]
    if (guess == 0).any():
        starts += [np.where(guess == 0, value, guess) for value in _IN_PLACE_OF_ZERO]
    for start in starts:
        if start is not guess:
            yield _newton(system, start)
        if np.isfinite(system(start)[0]).all():
            yield _by_minpack(system, start, "hybr")
            yield _by_minpack(system, start, "lm")
            yield _by_homotopy(system, start)


def find_root(system: StaticSystem, *guesses: np.ndarray) -> tuple[np.ndarray, bool]:
    """The first root that is found, or else the point that comes closest.

    Args:
        system: the equations.
        *guesses: (variables,) starting points, the best first.

    Returns:
        (variables,) levels, and whether they are a root.
    """
    best = _Result(guesses[0], np.inf)
    with np.errstate(all="ignore"):
        for guess in guesses:
            for result in _attempts(system, guess):
                if result.miss < _SOLVED:
                    return result.levels, True
                if result.miss < best.miss / 2:
                    best = result
    return best.levels, False


def independent_part(
    levels: np.ndarray,
    jacobian: np.ndarray,
    priority: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a largest regular part. The other levels are free.

    Args:
        levels, jacobian: at a root.
        priority: from a mask of the equations that repeat one another, to (variables,)
            scores. Of the levels that could be the free ones, the highest are taken.
    """
    from scipy.linalg import qr

    everything = np.arange(len(levels))
    units = np.maximum(np.abs(levels), 1.0)
    balanced = jacobian * units / _sizes_of_terms(levels, jacobian)[:, None]
    rank = np.linalg.matrix_rank(balanced, rtol=_RANK_TOLERANCE)
    if rank == len(levels):
        return everything, everything

    left, _, right = np.linalg.svd(balanced)
    scores = priority(np.linalg.norm(left[:, rank:], axis=1) > _INVOLVED)
    directions = right[rank:].T
    free = []
    for _ in everything[rank:]:
        lengths = np.linalg.norm(directions, axis=1)
        movable = lengths > _INVOLVED
        lengths = np.where(movable & (scores == scores[movable].max()), lengths, 0.0)
        free.append(np.argmax(lengths > 0.999 * lengths.max()))
        taken = directions[free[-1]] / lengths[free[-1]]
        directions = directions - np.outer(directions @ taken, taken)
    columns = np.setdiff1d(everything, free)
    return np.sort(qr(balanced[:, columns].T, pivoting=True)[2][:rank]), columns


def with_free_levels_kept(
    system: StaticSystem,
    root: np.ndarray,
    guess: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray | None:
    """The root that leaves all but `columns` at the guess, if there is one."""
    levels = guess.copy()

    def reduced(determined: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        levels[columns] = determined
        residuals, jacobian = system(levels.copy())
        return residuals[rows], jacobian[np.ix_(rows, columns)]

    if len(columns):
        levels[columns], _ = find_root(reduced, guess[columns], root[columns])
    with np.errstate(all="ignore"):
        return levels if _judged(system, levels).miss < 100 * _SOLVED else None

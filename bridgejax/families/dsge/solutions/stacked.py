"""Newton's method on the equations of all periods at once (Laffargue 1990).

A *table* has a row for each period, from the longest lag to the longest lead, and a
column for each variable and then each shock. The unknowns are its variables in periods
1 to T. Their Jacobian is a band, so a step takes time and memory linear in T.

An equation with a bound becomes the smaller of its residual and the distance from the
bound. That is zero just where the two are complementary, and is solved as `min` is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bridgejax.families.dsge import root_finding
from bridgejax.families.dsge.equations import Term
from bridgejax.families.dsge.equilibrium import Equilibrium
from bridgejax.families.prior import Params

#: Residuals below this share of their equations' terms end the search. The second is
#: accepted once they have stopped falling.
_SOLVED = 1e-11
_ROUNDING = 1e-8
#: A level near zero counts as one of this size.
_SMALL = 1e-3
_MOST_STEPS = 100
#: Newton's method has stalled after so many steps that came no closer.
_PATIENCE = 8
_HALVINGS = 12
_MOST_STAGES = 100
_SHORTEST_STAGE = 1e-4
#: Up to this width LAPACK's banded solver is faster than a sparse one.
_WIDEST_BAND = 120
#: A pivot of the scaled Jacobian below this may be rounding error.
_LEAST_PIVOT = 1e-14
#: It makes the step the shortest one where the Jacobian is singular.
_RIDGE = 1e-14


class _Linearisation(NamedTuple):
    """The equations on one table.

    Attributes:
        residuals, sizes: (periods, equations), the second being those of their terms.
        levels: (periods, variables) the size of each unknown.
        rows, columns, dates: (entries,) of which equation each slope is, and in what.
        slopes: (periods, entries).
    """

    residuals: np.ndarray
    sizes: np.ndarray
    levels: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    dates: np.ndarray
    slopes: np.ndarray

    @property
    def misses(self) -> np.ndarray:
        """(periods, equations) relative residuals, infinite where a slope is."""
        misses = np.abs(self.residuals) / self.sizes
        return np.where(np.isfinite(misses + self.sizes), misses, np.inf)

    def jacobian(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries, rows and columns of the stacked one, in relative terms."""
        periods, count = self.residuals.shape
        now = np.arange(periods)[:, None]
        then = now + self.dates
        inside = (then >= 0) & (then < periods) & (self.slopes != 0)
        rows = (now * count + self.rows)[inside]
        columns = (then * count + self.columns)[inside]
        scales = self.levels.ravel()[columns] / self.sizes.ravel()[rows]
        return self.slopes[inside] * scales, rows, columns

    def step(self) -> tuple[np.ndarray, bool]:
        """(periods, variables) Newton's step, and whether the Jacobian is regular."""
        target = -(self.residuals / self.sizes).ravel()
        step, pivot = _solve_linear(*self.jacobian(), target)
        if step is None:
            step = _least_squares(*self.jacobian(), target, np.zeros_like(target))
        return step.reshape(self.levels.shape) * self.levels, pivot > _LEAST_PIVOT

    def least_determined(self) -> tuple[int, int]:
        """The first period and a variable that the equations leave free, from 0."""
        size = self.levels.size
        push = np.cos(np.arange(size))  # any direction without a pattern
        free = np.abs(_least_squares(*self.jacobian(), np.zeros(size), push))
        return divmod(int(np.argmax(free > 0.01 * free.max())), self.levels.shape[1])


def _solve_linear(
    entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray | None, float]:
    """The solution, or None if there is no unique one; and the smallest pivot."""
    from scipy import sparse  # here, because they slow the import of the package
    from scipy.linalg.lapack import dgbsv
    from scipy.sparse.linalg import splu

    size = len(target)
    below = (rows - columns).max(initial=0)
    above = (columns - rows).max(initial=0)
    if below + above <= _WIDEST_BAND:
        band = np.zeros((2 * below + above + 1, size), order="F")
        band[below + above + rows - columns, columns] = entries
        factors, _, solution, failed = dgbsv(below, above, band, target, True)
        return None if failed else solution, np.abs(factors[below + above]).min()
    matrix = sparse.csc_array((entries, (rows, columns)), (size, size))
    try:  # in the order of time, which keeps the factors within the band
        factors = splu(matrix, permc_spec="NATURAL")
    except RuntimeError:
        return None, 0.0
    return factors.solve(target), np.abs(factors.U.diagonal()).min()


def _least_squares(
    entries: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    target: np.ndarray,
    push: np.ndarray,
) -> np.ndarray:
    """The x of (J'J + ridge) x = J' target + push, without forming J'J."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    size = len(target)
    jacobian = sparse.csc_array((entries, (rows, columns)), (size, size))
    root = _RIDGE**0.5
    diagonal = root * sparse.eye_array(size)
    blocks: Any = [[diagonal, jacobian], [jacobian.T, -diagonal]]
    factors = splu(sparse.block_array(blocks, format="csc"))
    return factors.solve(np.concatenate([target, -push / root]))[size:]


class SearchedPath(NamedTuple):
    """Where a search ended.

    Attributes:
        table: the solution, if `fault` is None.
        fault: the period from 0 and the equation that miss most, and by how much.
        free: as `least_determined`, if the solution is one of many.
    """

    table: np.ndarray
    fault: tuple[int, int, float] | None = None
    free: tuple[int, int] | None = None


def _worst(misses: np.ndarray) -> tuple[int, int, float]:
    period, row = divmod(int(misses.argmax()), misses.shape[1])
    return period, row, float(misses[period, row])


class Stacked:
    """An equilibrium's equations at one draw, as functions of a table.

    Attributes:
        variables: with the hidden ones.
        count: their number.
        lags, leads: the rows of a table before period 1, at least one, and after T.
    """

    def __init__(self, equilibrium: Equilibrium, params: Params) -> None:
        self.equations = equilibrium.equations
        self.params = params
        self.bounds = equilibrium.bounds
        self.variables = (*equilibrium.variables, *equilibrium.hidden)
        self.count = len(self.variables)
        self._columns = {(x, False): i for i, x in enumerate(self.variables)}
        for column, name in enumerate(equilibrium.shocks, start=self.count):
            self._columns[name, True] = column
        dates = [term.date or 0 for term in self.equations.terms]
        self.lags = -min([-1, *dates])
        self.leads = max([0, *dates])

    def column(self, term: Term) -> int:
        """That of a table."""
        return self._columns[term.name, term.is_shock]

    def _linearised(
        self, table: np.ndarray, rest: np.ndarray, *, is_static: bool = False
    ) -> _Linearisation:
        """The row `rest` stands for the steady state: a constant, unless static."""
        periods = len(table) - self.lags - self.leads
        inner = table[self.lags : self.lags + periods]

        def series(term: Term) -> np.ndarray:
            if term.date is None:
                return np.full(periods, rest[self.column(term)])
            start = self.lags + term.date
            return table[start : start + periods, self.column(term)]

        point = {term: series(term) for term in self.equations.terms}
        derivatives = self.equations.along(self.params, point)
        residuals = np.array(derivatives.values, float)
        kept = [
            (place, row, self.column(term), term.date or 0)
            for place, (row, term) in enumerate(derivatives.pattern.entries)
            if not term.is_shock and (is_static or term.date is not None)
        ]
        # A bound is one more entry of its equation.
        kept += [(-1, x.row, self.column(Term(x.variable)), 0) for x in self.bounds]
        places, rows, columns, dates = np.array(kept, int).reshape(-1, 4).T
        slopes = np.asarray(derivatives.slopes, float)[:, places]
        for place, bound in enumerate(self.bounds, start=len(kept) - len(self.bounds)):
            distance = inner[:, columns[place]] - bound.level
            residual = residuals[:, bound.row]
            binds = distance < residual if bound.is_lower else distance > residual
            residuals[binds, bound.row] = distance[binds]
            slopes[np.ix_(binds, rows == bound.row)] = 0.0
            slopes[:, place] = binds

        levels = np.maximum(np.abs(table), _SMALL)
        now = self.lags + np.arange(periods)[:, None]
        terms = np.abs(slopes) * levels[now + dates, columns]
        cells = (now - self.lags) * self.count + rows
        sizes = np.bincount(cells.ravel(), terms.ravel(), residuals.size)
        sizes = np.where(sizes == 0, 1.0, sizes).reshape(residuals.shape)
        own = levels[self.lags : self.lags + periods, : self.count]
        return _Linearisation(residuals, sizes, own, rows, columns, dates, slopes)

    def _at_rest(self, row: np.ndarray) -> _Linearisation:
        table = np.tile(row, (self.lags + 1 + self.leads, 1))
        return self._linearised(table, row, is_static=True)

    @np.errstate(all="ignore")
    def misses_at_rest(self, row: np.ndarray) -> np.ndarray:
        """(equations,) relative residuals, if every period is the same row."""
        local = self._at_rest(row)
        return np.where(local.residuals[0] == 0, 0.0, local.misses[0])

    def rest_near(self, row: np.ndarray) -> np.ndarray:
        """A row with the steady state at this one's shocks, or what comes closest."""
        shocks = row[self.count :]

        def system(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            local = self._at_rest(np.concatenate([levels, shocks]))
            jacobian = np.zeros((self.count, self.count))
            np.add.at(jacobian, (local.rows, local.columns), local.slopes[0])
            return local.residuals[0], jacobian

        levels, _ = root_finding.find_root(system, row[: self.count])
        return np.concatenate([levels, shocks])

    def _moved(self, table: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved = table.copy()
        moved[self.lags : self.lags + len(step), : self.count] += step
        return moved

    def _newton(
        self, table: np.ndarray, linearised: Callable[[np.ndarray], _Linearisation]
    ) -> SearchedPath:
        """Whole steps, which cross kinks; shorter ones only to stay in the domain."""
        local = linearised(table)
        best = _worst(local.misses)
        if best[2] == np.inf:
            return SearchedPath(table, best)
        miss = best
        fault = None  # after the first step; later ones spread it to other equations
        idle = 0
        for _ in range(_MOST_STEPS):
            step, is_regular = local.step()
            if miss[2] < _SOLVED or (idle and miss[2] < _ROUNDING):
                if not is_regular:
                    return SearchedPath(table, free=local.least_determined())
                is_last_digits = (np.abs(step) < _SMALL * local.levels).all()
                return SearchedPath(
                    self._moved(table, step) if is_last_digits else table
                )
            for share in 0.5 ** np.arange(_HALVINGS):
                trial = self._moved(table, share * step)
                local = linearised(trial)
                miss = _worst(local.misses)
                fault = fault or miss
                if miss[2] < np.inf:
                    break
            table = trial
            idle = 0 if miss[2] < 0.9 * best[2] else idle + 1
            best = best if idle else miss
            if miss[2] == np.inf or idle > _PATIENCE:
                break
        return SearchedPath(table, fault)

    def _by_homotopy(
        self, table: np.ndarray, rest: np.ndarray, failed: SearchedPath
    ) -> SearchedPath:
        """From a table that is all one row, in stages to the real history and shocks.

        That row need not be a steady state: its residuals are taken away by stages too.
        """
        origin = np.tile(rest, (len(table), 1))
        offset = self._linearised(origin, rest).residuals
        unknown = np.s_[self.lags : len(table) - self.leads, : self.count]
        solved = SearchedPath(origin)
        reached, stride = 0.0, 0.5
        for _ in range(_MOST_STAGES):
            share = min(reached + stride, 1.0)
            start = table + (1 - share) * (origin - table)
            start[unknown] = solved.table[unknown]

            def eased(trial: np.ndarray, left: float = 1 - share) -> _Linearisation:
                local = self._linearised(trial, rest)
                return local._replace(residuals=local.residuals - left * offset)

            latest = self._newton(start, eased)
            if latest.fault is not None:
                failed, stride = latest, (share - reached) / 4
            elif share == 1:
                return latest
            else:
                solved, reached, stride = latest, share, 2 * stride
            if stride < _SHORTEST_STAGE:
                break
        return failed

    def _by_marching(self, table: np.ndarray, rest: np.ndarray) -> SearchedPath:
        """Without leads each period follows from those before, however it grows."""
        table = table.copy()
        free = None
        for period in range(len(table) - self.lags):
            window = table[period : period + self.lags + 1]
            last = window[-2, : self.count]
            window[-1, : self.count] = np.where(last == 0, rest[: self.count], last)
            solved, fault, loose = self.solve(window, rest)
            if fault is not None:
                return SearchedPath(table, (period, *fault[1:]))
            window[:] = solved
            free = free or (loose and (period, loose[1]))
        return SearchedPath(table, free=free)

    @np.errstate(all="ignore")
    def solve(self, table: np.ndarray, rest: np.ndarray) -> SearchedPath:
        """Search from the table's own values, and by slower ways if that stalls."""
        attempt = self._newton(table, lambda trial: self._linearised(trial, rest))
        if attempt.fault is None:
            return attempt
        if self.leads == 0 and len(table) > self.lags + 1:
            return self._by_marching(table, rest)
        if np.isfinite(self.misses_at_rest(rest)).all():
            return self._by_homotopy(table, rest, attempt)
        # A level that nobody gave is zero, which may be outside a function's domain.
        table = table.copy()
        guess = table[self.lags : len(table) - self.leads, : self.count]
        guess[guess == 0] = 1.0
        return self._newton(table, lambda trial: self._linearised(trial, rest))

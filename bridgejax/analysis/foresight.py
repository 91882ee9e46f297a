"""`perfect_foresight`: a DSGE model's exact path when its shocks are known."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bridgejax.analysis.solved import Shocks, shock_table
from bridgejax.backend.runtime import computing
from bridgejax.errors import ModelError, dictionary, listing, unknown, whole_number
from bridgejax.families.dsge.equations import Term
from bridgejax.families.dsge.equilibrium import Equilibrium
from bridgejax.families.dsge.solutions.foresight import (
    Belief,
    checked_periods,
    exact_equilibrium,
    foreseen,
    why_not_at_rest,
)
from bridgejax.families.dsge.solutions.stacked import Stacked
from bridgejax.families.protocol import Family
from bridgejax.inference.likelihood import as_model

#: Levels of variables, or values of shocks, by name.
Levels: TypeAlias = Mapping[str, ArrayLike] | pd.Series


@computing()
def perfect_foresight(
    model: Family,
    params: Mapping[str, ArrayLike] | None = None,
    shocks: Shocks | None = None,
    periods: int = 200,
    initial: Levels | None = None,
    terminal: Levels | None = None,
    *,
    learnt_in: Mapping[int, Shocks] | None = None,
) -> pd.DataFrame:
    """Solve a DSGE model's nonlinear equations exactly, with all shocks foreseen.

    The method is Newton's on the equations of all periods (Laffargue 1990), with a
    homotopy if it stalls. The equations may hold `jnp.maximum` and `jnp.minimum`.

    Args:
        model: from `bridgejax.models` or `read_mod`.
        params: a value for each parameter. Fixed ones may be left out.
        shocks: a dict or table with values from period 1, in the shocks' own units.
            After its values a shock is zero. One whose values reach the last period
            keeps the last of them for good.
        periods: how many are solved for.
        initial: the levels in period 0 and before, where they are not the steady state.
            A list gives several periods and ends with period 0.
        terminal: the levels after the last period, where they are not the steady state.
            A shock among them has that value for good, once its values in `shocks` end.
        learnt_in: surprises. `{5: {"demand": [0, -1]}}` says that in period 5 people
            learn these values for periods 5 and 6, in place of those expected.

    Returns:
        The levels, with a row for each period from 1 and a column for each variable.
        It warns if they have not settled by the last period.

    Raises:
        ModelError: if no path is found, naming the period and the equation; or if a
            steady state is needed and there is none.

    Examples:
        >>> import bridgejax as bj
        >>> def equations(lead, now, lag, shock, p):
        ...     return [p.beta * lead.price + shock.dividend - now.price]
        >>> names = {"variables": ["price"], "shocks": ["dividend"]}
        >>> model = bj.models.dsge(equations, None, {"beta": 0.5}, **names)
        >>> path = bj.perfect_foresight(model, {}, {"dividend": [0, 0, 1]}, periods=4)
        >>> path["price"].round(2).tolist()
        [0.25, 0.5, 1.0, 0.0]
    """
    model = as_model(model)
    equilibrium = exact_equilibrium(model)
    periods = checked_periods(periods, equilibrium)
    point = model.prior.complete({} if params is None else params)
    point, levels = equilibrium.steady_state(point)
    stacked = Stacked(equilibrium, point)
    steady = np.array([*levels.values(), *[0.0] * len(equilibrium.shocks)], float)
    steady[~np.isfinite(steady)] = 1.0  # as a guess

    before = _by_column("initial", initial, stacked, equilibrium, stacked.lags)
    after = _by_column("terminal", terminal, stacked, equilibrium, 1)
    history = np.tile(steady, (stacked.lags, 1))
    _check_rest(stacked, steady, "initial", before, lambda x: (x.date or 0) < 0)
    for column, values in before.items():
        history[:, column] = values

    news = dictionary("learnt_in", learnt_in, '{5: {"demand": [-1]}}')
    for first in news:
        if whole_number("A period in learnt_in", first, 2) > periods:
            raise ModelError(f"learnt_in has period {first}, after the last one.")
    end = steady.copy()
    end[list(after)] = [values[0] for values in after.values()]
    expected = Belief(np.tile(end[stacked.count :], (periods, 1)), end)
    beliefs = {}
    for first, given in [(1, shocks), *sorted(news.items())]:
        expected = _revised(expected, given, first, equilibrium.shocks, after)
        end = _terminal(stacked, expected.terminal, after)
        beliefs[first] = expected = expected._replace(terminal=end)
    return foreseen(stacked, history, beliefs, len(equilibrium.variables))


def _by_column(
    what: str, given: Levels | None, stacked: Stacked, model: Equilibrium, rows: int
) -> dict[int, np.ndarray]:
    """(rows,) values for some columns. Before a list starts, it has its first value."""
    if isinstance(given, pd.Series | pd.DataFrame):
        given = dict(given.items())
    columns = {}
    for name, level in dictionary(what, given, '{"k": 10.0}').items():
        if name not in stacked.variables + model.shocks:
            known = model.variables + model.shocks
            raise ModelError(unknown(f"variable or shock in {what}", name, known))
        try:
            values = np.atleast_1d(np.asarray(level, float))
        except (TypeError, ValueError):
            values = np.array([np.nan])
        is_too_long = what == "terminal" and values.size > 1
        if (
            values.ndim > 1
            or is_too_long
            or not np.isfinite(values).all()
            or not values.size
        ):
            raise ModelError(
                f"{what}[{name!r}] must be a finite number: {level!r:.60}."
            )
        column = stacked.column(Term(name, is_shock=name not in stacked.variables))
        columns[column] = np.pad(values, (rows, 0), "edge")[-rows:]
    return columns


def _revised(
    belief: Belief,
    shocks: Shocks | None,
    first: int,
    names: tuple[str, ...],
    after: Mapping[int, np.ndarray],
) -> Belief:
    """With the paths of some shocks replaced, from the period `first`."""
    if shocks is None or (isinstance(shocks, Mapping) and not shocks):
        return belief
    table = shock_table(shocks, names)
    paths, terminal = belief.shocks.copy(), belief.terminal.copy()
    future = paths[first - 1 :]
    if table[len(future) :].any():
        raise ModelError(
            f"The shocks run to period {first - 1 + len(table)}, after the last one, "
            f"{len(paths)}. Solve for more periods."
        )
    for name, values in shocks.items():
        place = names.index(name)
        column = len(terminal) - len(names) + place
        length = min(np.size(values), len(future))
        if column not in after:
            terminal[column] = table[length - 1, place] * (length == len(future))
        future[:length, place] = table[:length, place]
        future[length:, place] = terminal[column]
    return Belief(paths, terminal)


def _terminal(
    stacked: Stacked, guess: np.ndarray, after: Mapping[int, np.ndarray]
) -> np.ndarray:
    """The user's levels, and for the rest the steady state at the lasting shocks."""
    row = guess.copy()
    if not after.keys() >= set(range(stacked.count)) and why_not_at_rest(stacked, row):
        nearest = stacked.rest_near(row)
        row = row if why_not_at_rest(stacked, nearest) else nearest
    _check_rest(stacked, row, "terminal", after, lambda x: x.date is None or x.date > 0)
    row[list(after)] = [values[0] for values in after.values()]
    return row


def _check_rest(
    stacked: Stacked,
    row: np.ndarray,
    what: str,
    given: Mapping[int, np.ndarray],
    is_read: Callable[[Term], bool],
) -> None:
    """A row must be a steady state if the equations read a level that is not given."""
    needed = {
        term.name: None
        for term in stacked.equations.terms
        if is_read(term) and not term.is_shock and stacked.column(term) not in given
    }
    if needed and (faults := why_not_at_rest(stacked, row)):
        raise ModelError(
            f"No {what} steady state was found: {faults}. If the model has none, give "
            f"{listing(needed)} in {what}=."
        )

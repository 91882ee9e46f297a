"""`with_optimal_policy`, and the equilibrium under a planner with its steady state."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bridgejax.backend.runtime import computing
from bridgejax.backend.scalars import Scalar, array_module
from bridgejax.errors import ModelError, real_number, unknown
from bridgejax.families.dsge.equations import (
    Derivatives,
    Equations,
    Point,
    Reader,
    Term,
)
from bridgejax.families.dsge.equilibrium import Equilibrium
from bridgejax.families.dsge.policy.conditions import Commitment, Discretion
from bridgejax.families.dsge.policy.problem import (
    PlanningProblem,
    SparseEquations,
    point_at_rest,
)
from bridgejax.families.dsge.solutions.first_order import FirstOrder
from bridgejax.families.dsge.steady_state import SteadyState
from bridgejax.families.named import Named, UnknownNameError
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.recipes import built_in
from bridgejax.limits import MOST_PERIODS_APART

#: A step, relative to a value, that shows what depends on it.
_NUDGE = 1e-3
#: A residual is zero below this share of its change when the levels are nudged.
_NEGLIGIBLE = 1e-7


@built_in
def with_optimal_policy(
    model: Family,
    loss: Callable[[Named, Named], ArrayLike],
    equation: str | int | Sequence[str | int] = "policy",
    discount: float | str = 0.99,
    commitment: bool = True,
    timeless: bool = False,
) -> FirstOrder:
    """A DSGE model in which a planner, in place of a rule, minimises a discounted loss.

    Under commitment the rule gives way to the first-order conditions of the Lagrangian,
    and the model is approximated around the planner's own steady state. Discretion is
    the Markov-perfect equilibrium of the linear-quadratic problem (Dennis 2007).

    Args:
        model: a DSGE model, from `dsge`, `read_mod` or the built-in ones.
        loss: `f(now, p)` returns one period's loss. `now` has the variables and the
            observables, as in `now.pi`, and `now[-1].r` is a lag.
        equation: the rule that is dropped, by its name or its number from 1. A list
            drops several, and so gives the planner several instruments.
        discount: the planner's factor per period, or the name of a parameter.
        commitment: whether the planner can keep promises.
        timeless: whether a scenario `under` this model starts with the promises of its
            steady state, as in Dynare. By default the planner starts with none.

    Returns:
        A model with the same variables, shocks, observables and prior.

    Raises:
        ModelError: if the model has no such equation, policy cannot move the loss, or
            discretion is asked of a problem that is not linear-quadratic and whose
            steady state does not minimise the loss.

    Examples:
        >>> import bridgejax as bj
        >>> def loss(now, p):
        ...     return now.pi**2 + 0.25 * (now.y - now.g) ** 2
        >>> bj.models.with_optimal_policy(bj.models.an_schorfheide(), loss)
        <an_schorfheide of gdp_growth, inflation, ffr: 3 shocks, 13 parameters>
    """
    if not isinstance(model, FirstOrder):
        raise ModelError(
            f"with_optimal_policy needs a DSGE model, not {model!r}. Apply it before "
            "any with_ function that changes the likelihood or the observables."
        )
    if not callable(loss):
        raise ModelError(f"loss must be a function f(now, p), not {loss!r}.")
    for name, flag in (("commitment", commitment), ("timeless", timeless)):
        if not isinstance(flag, bool | np.bool_):
            raise ModelError(f"{name} must be True or False, not {flag!r}.")
    model.refresh()
    base = model.equilibrium
    if isinstance(base.equations, Commitment):
        raise ModelError("This model is under optimal policy already.")
    listed: Any = equation if isinstance(equation, list | tuple) else [equation]
    dropped = tuple(map(base.equations.row_of, listed))
    if not 0 < len(set(dropped)) == len(dropped):
        raise ModelError(f"equation must name distinct equations, not {equation!r}.")

    def period_loss(read: Reader, p: Named) -> dict[str, Array]:
        value: Any = loss(_Outcomes(read, p, base), p)
        if not isinstance(value, Array | float | int) or jnp.shape(value) != ():
            raise ModelError(f"The loss must be one number, not {value!r:.80}.")
        return {"loss": jnp.asarray(value, float)}

    problem = PlanningProblem(
        base.equations,
        variables=(*base.variables, *base.hidden),
        dropped=dropped,
        instruments=_instruments(base, dropped),
        loss=SparseEquations(period_loss, base.prior.placeholders()),
        discount=_checked_discount(discount, base),
        commitment=bool(commitment),
    )
    return model.with_equilibrium(under_planner(base, problem, timeless=timeless))


class _Outcomes(Named):
    """A loss's `now`. A variable hides an observable of its name."""

    def __init__(
        self, read: Reader, p: Named, equilibrium: Equilibrium, date: int = 0
    ) -> None:
        self._read = read
        self._p = p
        self._equilibrium = equilibrium
        self._date = date

    def __getitem__(self, key: str | int) -> Any:
        equilibrium = self._equilibrium
        if isinstance(key, numbers.Integral):
            date = self._date + int(key)
            if not -MOST_PERIODS_APART <= date <= 0:
                raise ModelError(
                    f"A loss reads lags of up to {MOST_PERIODS_APART:,} periods, as in "
                    f"now[-1], and no leads. It cannot read now[{date}]."
                )
            return _Outcomes(self._read, self._p, equilibrium, date)
        if key in equilibrium.variables:
            return self._read(Term(str(key), self._date))
        measurement = equilibrium.measurement
        if key not in measurement.labels:
            raise UnknownNameError(unknown("variable in the loss", key, self))
        params = {name: self._p[name] for name in self._p}
        point = {x: self._read(x.shifted(self._date)) for x in measurement.terms}
        return measurement.values(params, point)[measurement.labels.index(key)]

    def __iter__(self) -> Iterator[str]:
        equilibrium = self._equilibrium
        names = (*equilibrium.variables, *equilibrium.measurement.labels)
        return iter(dict.fromkeys(names))


def _checked_discount(discount: object, base: Equilibrium) -> float | str:
    if isinstance(discount, str):
        scalars = [name for name, shape in base.prior.shapes.items() if shape == ()]
        if discount not in scalars:
            raise ModelError(unknown("parameter in discount", discount, scalars))
        return discount
    factor = real_number("discount", discount, positive=True)
    if factor > 1:
        raise ModelError(f"discount is a factor of at most 1, not {factor:g}.")
    return factor


def _holds_a_tracer(equations: Equations, base: Equilibrium) -> bool:
    return equations.fingerprint(base.prior.placeholders()) is None


def _instruments(base: Equilibrium, dropped: Sequence[int]) -> tuple[str, ...]:
    """The variable that each rule is written for: its coefficient is nearest to one.

    This decides only which condition takes the rule's row, and not the solution.
    """
    if _holds_a_tracer(base.equations, base):
        return ()
    with jax.core.eval_context(), computing():
        steady = base.steady_state(next(base.typical_points()))
        _, slopes, pattern = base.equations.at_rest(*steady)
    sizes = np.nan_to_num(np.abs(np.asarray(slopes)))
    instruments: list[str] = []
    for rule in dropped:
        distances = {
            term.name: abs(size - 1)
            for (row, term), size in zip(pattern.entries, sizes, strict=True)
            if row == rule and term == Term(term.name) and term.name not in instruments
        }
        instruments += sorted(distances, key=distances.__getitem__)[:1]
    return tuple(instruments)


def under_planner(
    base: Equilibrium, problem: PlanningProblem, *, timeless: bool
) -> Equilibrium:
    """The equilibrium in which a planner solves a problem made of `base`'s equations.

    The steady state of `base` is the guess of the planner's. No search is made if it is
    the planner's own, with no multiplier, whatever the parameters.
    """
    shapes = base.prior.placeholders()
    conditions = (Commitment if problem.commitment else Discretion)(problem, shapes)
    multipliers = tuple(conditions.multipliers.values())
    logged = base.variables if base.in_logs else ()

    def formula(params: Params) -> SteadyState:
        params, levels = base.steady_state(params)
        for name in logged:
            levels[name] = array_module(levels[name]).exp(levels[name])
        return SteadyState(params, levels | dict.fromkeys(multipliers, 0.0))

    static: Equations | None = None
    if not _holds_a_tracer(conditions, base) and _needs_a_search(base, conditions):
        static = _InLevels(conditions, logged) if logged else conditions
    return dataclasses.replace(
        base,
        equations=conditions,
        formula=formula,
        static=static,
        hidden=(*base.hidden, *multipliers),
        start_at_zero=() if timeless or not problem.commitment else multipliers,
        markov=not problem.commitment,
    )


def _needs_a_search(base: Equilibrium, conditions: Commitment) -> bool:
    with jax.core.eval_context(), computing():
        typical = next(base.typical_points())
        steady = base.steady_state(typical)
        if conditions.problem.commitment or _is_linear_quadratic(conditions, steady):
            return not _is_optimal(conditions, base.steady_state(_nudged(typical)))
        if _is_optimal(conditions, steady):
            return False
    raise ModelError(
        "Discretion needs linear equations and a quadratic loss, or else a given "
        "steady state that minimises the loss. Write the loss in deviations from it."
    )


def _nudged(values: Mapping[str, Scalar]) -> dict[str, Scalar]:
    """Each a little smaller, by a share of its own, and none zero."""
    steps = _NUDGE * np.random.default_rng(0).uniform(0.5, 1.0, len(values))
    return {
        name: np.where(value == 0, step, value * (1 - step))
        for (name, value), step in zip(values.items(), steps, strict=True)
    }


def _loss_slopes(
    conditions: Commitment, params: Params, levels: Mapping[str, Scalar]
) -> np.ndarray:
    """The derivatives of the loss in the planner's own variables."""
    _, slopes, pattern = conditions.problem.loss.at_rest(params, levels)
    chosen = [x.name in conditions.choices.variables for _, x in pattern.entries]
    return np.asarray(slopes)[np.array(chosen, bool)]


def _is_optimal(conditions: Commitment, steady: SteadyState) -> bool:
    """Whether the constraints hold at some levels, and the loss is flat there."""
    problem = conditions.problem

    def residuals(levels: Mapping[str, Scalar]) -> np.ndarray:
        point = point_at_rest(problem.equations.terms, levels)
        values = np.array(problem.equations.values(steady.params, point), float)
        slopes = _loss_slopes(conditions, steady.params, levels)
        return np.concatenate([np.delete(values, problem.dropped), slopes])

    here = residuals(steady.levels)
    change = residuals(_nudged(steady.levels)) - here
    return bool((np.abs(here) <= _NEGLIGIBLE * np.abs(change) + 1e-14).all())


def _is_linear_quadratic(conditions: Commitment, steady: SteadyState) -> bool:
    """Whether the constraints' slopes are constant, and those of the loss linear."""
    params, levels = steady
    nudged = _nudged(levels)
    further = {name: 2 * nudged[name] - levels[name] for name in levels}
    first, middle, last = (
        _loss_slopes(conditions, params, x) for x in (levels, nudged, further)
    )
    at_rest = functools.partial(conditions.problem.equations.at_rest, params)
    here, there = at_rest(levels), at_rest(further)
    binding = np.isin([row for row, _ in here.pattern.entries], conditions.choices.rows)
    slopes = np.array([here.slopes, there.slopes])[:, binding]
    is_linear = np.allclose(slopes[0], slopes[1], rtol=1e-12, atol=0)
    return is_linear and np.allclose(middle - first, last - middle, _NEGLIGIBLE, 1e-14)


class _InLevels(Equations):
    """Equations on some variables' logarithms, as functions of their levels."""

    def __init__(self, equations: Equations, logged: Sequence[str]) -> None:
        self._equations = equations
        self._logged = logged
        self.names = equations.names
        self.labels = equations.labels
        self.terms = equations.terms

    def _is_logged(self, term: Term) -> bool:
        return not term.is_shock and term.name in self._logged

    def values(self, params: Params, point: Point) -> list[Scalar]:
        logs = {x: jnp.log(point[x]) for x in self.terms if self._is_logged(x)}
        return self._equations.values(params, {**point, **logs})

    def fingerprint(self, params: Params) -> str | None:
        return self._equations.fingerprint(params)

    def at_rest(self, params: Params, levels: Mapping[str, Scalar]) -> Derivatives:
        logs = {name: jnp.log(levels[name]) for name in self._logged}
        values, slopes, pattern = self._equations.at_rest(params, {**levels, **logs})
        sizes = [
            levels[x.name] if self._is_logged(x) else 1.0 for _, x in pattern.entries
        ]
        return Derivatives(values, slopes / jnp.asarray(sizes), pattern)

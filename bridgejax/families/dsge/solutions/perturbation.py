"""The coefficients of orders 2 and 3, given those of the first. For NumPy and JAX.

Each unknown X of degree k in w solves (Schmitt-Grohe and Uribe 2004)

    present X + lead X[led] kron(h, ..., h) + known = 0,

where h, taken k times, is the first-order rule of the state. `known` holds the
equations' curvature and what the lower orders imply for the next period.

The auxiliary variables of `timing` hold expectations, which is right only where a lead
enters linearly. So the curvature is applied to the leads themselves, as functions of w
and of all the shocks up to their dates. That keeps Jensen's term at any lead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bridgejax.backend.linalg import inverse
from bridgejax.backend.scalars import array_module
from bridgejax.backend.tensors import (
    Tensor,
    solve_sylvester,
    substitute,
    symmetrised,
    times,
)
from bridgejax.families.dsge.curvature import Curvature
from bridgejax.families.dsge.equations import Term
from bridgejax.families.dsge.solutions.pruning import Expansion
from bridgejax.families.dsge.timing import Jacobians, Timing


class LocalEquations(NamedTuple):
    """Equations at the steady state, with the coefficients that `curvature` gives."""

    jacobians: Jacobians
    curvature: Curvature
    coefficients: list[Tensor]


def _expand_terms(
    terms: Sequence[Term], leads: int, timing: Timing, linear: Tensor, *second: Tensor
) -> list[Tensor]:
    """The terms as functions of v: w, followed by the shocks of `leads` periods.

    Returns:
        Their (terms, v) linear coefficients. If `second` gives the variables' quadratic
        ones and risk, then (terms, v, v) and (terms,) too.
    """
    xp = array_module((linear, second))
    size, shocks = len(timing.lagged), len(timing.shocks)
    width = size + shocks
    total = width + leads * shocks
    lagged = np.array(timing.lagged)
    identity = np.eye(total, dtype=linear.dtype)

    def entries_of_v(places: slice) -> list[Tensor]:
        rows = identity[places]
        higher = [(len(rows), total, total), (len(rows),)] if second else []
        return [rows, *(xp.zeros(shape, linear.dtype) for shape in higher)]

    def variables(rows: np.ndarray, w: list[Tensor]) -> list[Tensor]:
        parts = [times(linear[rows], part) for part in w]
        if second:
            quadratic, risk = second
            parts[1] += substitute(quadratic[rows], w[0], w[0])
            parts[2] += risk[rows]
        return parts

    def joined(*blocks: list[Tensor]) -> list[Tensor]:
        return [xp.concatenate(parts) for parts in zip(*blocks, strict=True)]

    names = [term.shifted(-1) for term in timing.carried]
    for date in range(leads + 1):
        names += [Term(name, date, is_shock=True) for name in timing.shocks]
    blocks = [entries_of_v(slice(total))]
    w = entries_of_v(slice(width))
    for date in range(leads + 1):
        own = [term for term in terms if term.date == date and not term.is_shock]
        rows = np.array([timing.held.index(Term(term.name)) for term in own], int)
        names += own
        blocks.append(variables(rows, w))
        if date < leads:
            first = width + date * shocks
            w = joined(variables(lagged, w), entries_of_v(slice(first, first + shocks)))
    places = np.array([names.index(term) for term in terms], int)
    return [part[places] for part in joined(*blocks)]


class _NonlinearPart:
    """The expected value of all that is nonlinear in some equations, order by order.

    Results have a row for each of `curvature.rows`.
    """

    def __init__(
        self, equations: LocalEquations, timing: Timing, linear: Tensor, cov: Tensor
    ) -> None:
        _, self._curvature, self._coefficients = equations
        self._xp = xp = array_module((self._coefficients, linear, cov))
        self._timing = timing
        self._linear = linear
        self._width = linear.shape[1]
        (slopes,) = self._terms()
        self._on_w = slopes[:, :, : self._width]
        on_future = slopes[:, :, self._width :]
        periods = xp.eye(self._curvature.longest_lead, dtype=cov.dtype)
        self._future_cov = xp.kron(periods, cov)
        self._cov_with_future = xp.tensordot(on_future, self._future_cov, 1)
        self._term_cov = self._cov_with_future @ on_future.mT

    def _terms(self, *second: Tensor) -> list[Tensor]:
        """`_expand_terms`, with axes for each equation and its own terms."""
        curvature = self._curvature
        parts = _expand_terms(
            curvature.terms, curvature.longest_lead, self._timing, self._linear, *second
        )
        return [part[curvature.reads.copy()] for part in parts]

    def second_order(self) -> tuple[Tensor, Tensor]:
        """The quadratic coefficients and the risk."""
        squares = self._coefficients[0]
        quadratic = self._on_w.mT @ squares @ self._on_w
        return quadratic, (squares * self._term_cov).sum(axis=(1, 2))

    def third_order(self, quadratic: Tensor, risk: Tensor) -> tuple[Tensor, Tensor]:
        """The cubic coefficients, not yet `symmetrised`, and the risk's slope."""
        xp, on_w, width = self._xp, self._on_w, self._width
        squares, cubes = self._coefficients
        rows, terms, _ = squares.shape
        _, curved, constants = self._terms(quadratic, risk)
        w, future = slice(width), slice(width, None)

        # By each term, the quadratic form in w that multiplies it.
        in_w = curved[:, :, w, w].reshape(rows, terms, width**2)
        of_cubes = on_w.mT[:, None] @ cubes @ on_w[:, None]
        factors = 2 * squares @ in_w + of_cubes.reshape(in_w.shape)
        cubic = (on_w.mT @ factors).reshape(rows, width, width, width)

        # Likewise the constant, and then the covariances that vary with w.
        means = constants + xp.tensordot(curved[:, :, future, future], self._future_cov)
        factors = 2 * (squares * means[:, None]).sum(axis=2)
        factors += 3 * (cubes * self._term_cov[:, None]).sum(axis=(2, 3))
        slope = (factors[:, :, None] * on_w).sum(axis=1)
        exposures = squares @ self._cov_with_future
        slope += 4 * (curved[:, :, w, future] * exposures[:, :, None]).sum(axis=(1, 3))
        return cubic, slope


def _carried(unknown: Tensor, first_order: Tensor) -> Tensor:
    """Next period's forms in its state, as forms in this period's w."""
    degree = unknown.ndim - 1
    on_state = unknown[:, *[slice(len(first_order))] * degree]
    return substitute(on_state, *[first_order] * degree)


def _on_variance(forms: Tensor, cov: Tensor) -> Tensor:
    """The mean over the shocks, of forms whose last two axes are in the shocks."""
    shocks = slice(forms.shape[-1] - len(cov), None)
    return array_module((forms, cov)).tensordot(forms[..., shocks, shocks], cov)


def _cross_terms(quadratic: Tensor, motion: Expansion) -> tuple[Tensor, Tensor]:
    """Next period's 2 quadratic[x1, x2], as a cubic form in w and a slope."""
    size = len(motion.linear)
    xp = array_module((quadratic, motion))
    on_second = 2 * xp.tensordot(quadratic[:, :size, :size], motion.linear, (1, 0))
    cubic = xp.tensordot(on_second, motion.quadratic, (1, 0))
    return cubic, xp.tensordot(on_second, motion.risk, (1, 0))


def expected(rule: Expansion, motion: Expansion, cov: Tensor) -> Expansion:
    """The variables' expected values in the next period."""
    h = motion.linear
    through_state = jax.tree.map(
        lambda part: times(rule.linear[:, : len(h)], part), motion
    )
    result = through_state._replace(
        quadratic=through_state.quadratic + _carried(rule.quadratic, h),
        risk=through_state.risk + rule.risk + _on_variance(rule.quadratic, cov),
    )
    if rule.cubic is None:
        return result
    cubic, slope = _cross_terms(rule.quadratic, motion)
    slope += _carried(rule.risk_slope + 3 * _on_variance(rule.cubic, cov), h)
    return result._replace(
        cubic=result.cubic + symmetrised(cubic) + _carried(rule.cubic, h),
        risk_slope=result.risk_slope + slope,
    )


def _balanced_inverse(matrix: Tensor) -> Tensor:
    """The rows are scaled first, so that no equation's units choose the pivots."""
    if array_module(matrix) is np:
        scales = 1 / abs(matrix).max(axis=1)
        return np.linalg.inv(scales[:, None] * matrix) * scales[None]
    scales = jax.lax.stop_gradient(1 / jnp.abs(matrix).max(axis=1))
    return inverse(scales[:, None] * matrix)[0] * scales[None]


def expand(
    equations: LocalEquations,
    timing: Timing,
    transition: Tensor,
    cov: Tensor,
    is_solved: Tensor,
) -> tuple[Expansion, Tensor]:
    """The rule of the held variables, and whether its equations could be solved.

    Args:
        equations: the equilibrium conditions.
        timing: their variables.
        transition: (held, lagged) the first-order solution.
        cov: that of the shocks.
        is_solved: whether there is such a solution. If not, the result means nothing.
    """
    xp = array_module((equations.jacobians, transition, is_solved))
    lead, now, _, shock = equations.jacobians
    led, lagged = np.array(timing.led, int), np.array(timing.lagged)
    identity = np.eye(len(now), dtype=now.dtype)
    present = now + lead @ transition[led] @ identity[lagged]
    multiplier = -_balanced_inverse(xp.where(is_solved, present, identity))
    feedback = multiplier @ lead
    on_nonlinear = multiplier[:, np.array(equations.curvature.rows, int)]
    linear = xp.hstack([transition, multiplier @ shock])
    h = linear[lagged]
    among_led, among_states = feedback[led], transition[lagged]
    verdicts = []

    def solved(direct: Tensor) -> Tensor:
        """X = direct + feedback X[led] kron(h, ..., h)."""
        degree = direct.ndim - 1
        on_state = direct[:, *[slice(len(lagged))] * degree][led]
        own, converged = solve_sylvester(among_led, on_state, *[among_states] * degree)
        verdicts.append(converged)
        return direct + times(feedback, _carried(own, h))

    def direct(nonlinear: Tensor, next_period: Tensor) -> Tensor:
        return times(on_nonlinear, nonlinear) + times(feedback, next_period)

    nonlinear = _NonlinearPart(equations, timing, linear, cov)
    own_quadratic, own_risk = nonlinear.second_order()
    quadratic = solved(times(on_nonlinear, own_quadratic))
    risk = solved(direct(own_risk, _on_variance(quadratic[led], cov)))
    rule = Expansion(linear, quadratic, risk)
    if equations.curvature.order == 3:
        own_cubic, own_slope = nonlinear.third_order(quadratic, risk)
        next_cubic, next_slope = _cross_terms(quadratic[led], rule.rows(timing.lagged))
        cubic = solved(symmetrised(direct(own_cubic, next_cubic)))
        next_slope += 3 * _carried(_on_variance(cubic, cov)[led], h)
        rule = rule._replace(
            cubic=cubic, risk_slope=solved(direct(own_slope, next_slope))
        )
    return rule, xp.stack(verdicts).all()


def measured(
    measurement: LocalEquations, timing: Timing, rule: Expansion, cov: Tensor
) -> Expansion:
    """The observables' rule, from that of the held variables."""
    xp = array_module((measurement.jacobians, rule))
    _, now, lag, shock = measurement.jacobians
    nonlinear = _NonlinearPart(measurement, timing, rule.linear, cov)
    own = list(nonlinear.second_order())
    if rule.cubic is not None:
        cubic, slope = nonlinear.third_order(rule.quadratic, rule.risk)
        own += [symmetrised(cubic), slope]
    placed = np.eye(len(now), dtype=now.dtype)[:, measurement.curvature.rows]
    direct = Expansion(xp.hstack([lag, shock]), *(times(placed, part) for part in own))
    return jax.tree.map(lambda part, held: part + times(now, held), direct, rule)

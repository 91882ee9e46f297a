"""From a model's derivatives at one draw to its state-space form.

Nothing here calls the equations, so its program is small whatever their number.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import all_finite
from bridgejax.backend.status import Status, first_failure, unless
from bridgejax.families.dsge import solver
from bridgejax.families.dsge.covariance import Spread
from bridgejax.families.dsge.equations import Derivatives
from bridgejax.families.dsge.timing import Linearisation, Timing
from bridgejax.families.expectations import Expectation, with_expectations
from bridgejax.statespace.system import Block, System

_Tree = TypeVar("_Tree")

#: The share of an equation's terms by which it may miss at the steady state.
_STEADY_TOLERANCE = 5e-7


class Approximation(NamedTuple):
    """All that depends on the parameters.

    Attributes:
        steady: (variables,) the point of the approximation.
        conditions, measurement: the two sets of equations there.
        shocks: their spread, or None if they are independent and standard.
        errors: that of the measurement errors, or None if there are none.
    """

    steady: Array
    conditions: Derivatives
    measurement: Derivatives
    shocks: Spread | None
    errors: Spread | None


class Linearised(NamedTuple):
    """A model to first order, before its start is chosen and its steady state judged.

    Attributes:
        system: the solution, on the lagged variables' deviations. Its named states
            still include the auxiliary variables.
        status: a code of `Status`.
        steady: (held,) the point of the approximation.
        conditions: the equilibrium conditions there.
    """

    system: System
    status: Array
    steady: Array
    conditions: Linearisation


def linearise(
    approximation: Approximation,
    timing: Timing,
    expectations: Sequence[Expectation],
    with_drift: bool,
) -> Linearised:
    """Find the stable solution, and put it into the measurement equations. Traceable.

    Args:
        approximation: at one draw.
        timing: the solver's variables.
        expectations: further observables.
        with_drift: whether residuals at the steady state are constants of the model.
    """
    steady = jnp.asarray(timing.with_auxiliaries(approximation.steady), float)
    conditions = _in_jax(timing.conditions(approximation.conditions))
    measurement = _in_jax(timing.measurement(approximation.measurement))
    jacobians = conditions.jacobians
    solution = solver.solve(jacobians, timing.led, timing.lagged, conditions.nonzero)
    constant = jnp.zeros_like(steady)
    if with_drift:
        constant = solver.drift(
            jacobians, solution, conditions.values, timing.led, timing.lagged
        )
    impact, shocks_valid = _on_independent_shocks(solution.impact, approximation.shocks)
    deviations = Block(constant, solution.transition, impact)

    system = System(
        motion=deviations.rows(np.asarray(timing.lagged)),
        observed=_observables(measurement, deviations),
        named=deviations._replace(intercept=steady + constant),
        obs_cov=None,
    )
    system = with_expectations(system, expectations)
    valid = shocks_valid & all_finite(
        (conditions.values, approximation.measurement, approximation.shocks)
    )
    if approximation.errors is not None:
        loading, errors_valid = _in_jax(approximation.errors).loading()
        system = system._replace(obs_cov=loading @ loading.T)
        valid &= errors_valid
    status = first_failure(unless(valid, Status.INVALID), solution.status)
    return Linearised(system, status, steady, conditions)


def _in_jax(tree: _Tree) -> _Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


def _on_independent_shocks(impact: Array, spread: Spread | None) -> tuple[Array, Array]:
    """The impact of standard normal shocks, and whether the spread is a valid one."""
    if spread is None:
        return impact, jnp.asarray(True)
    spread = _in_jax(spread)
    if spread.correlations is None:
        return impact * spread.sds[None], jnp.asarray(True)
    loading, valid = spread.loading()
    return impact @ loading, valid


def _observables(measurement: Linearisation, deviations: Block) -> Block:
    """The measurement equations with the solution put in for the current variables."""
    slopes = measurement.jacobians
    observed = deviations.mapped(slopes.now, measurement.values)
    return observed._replace(lagged=observed.lagged + slopes.lag)


def imbalances(
    linearised: Linearised, timing: Timing, residuals: Array, levels: Array
) -> Array:
    """Each residual, relative to the sizes of its equation's terms. Traceable.

    A variable's size is its level plus the effect of the shocks on it, so that the
    result does not depend on the units of any variable or equation.

    Args:
        linearised: the model at one draw.
        timing: the solver's variables.
        residuals: (equations,) of the model's own equations.
        levels: (held,) where those were evaluated.
    """
    named = linearised.system.named
    lagged = np.asarray(timing.lagged)
    on_impact = jnp.abs(named.impact).sum(axis=1)
    sizes = jnp.abs(levels) + on_impact + jnp.abs(named.lagged) @ on_impact[lagged]
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    lead, now, lag, _ = linearised.conditions.jacobians
    terms = jnp.abs(now) @ sizes
    terms += jnp.abs(lead) @ sizes[np.asarray(timing.led, int)]
    terms += jnp.abs(lag) @ sizes[lagged]
    terms = terms[: timing.declared]
    return jax.lax.stop_gradient(residuals / jnp.where(terms > 0, terms, 1.0))


def imbalances_at_rest(linearised: Linearised, timing: Timing) -> Array:
    """The `imbalances` at the point of the approximation."""
    residuals = linearised.conditions.values[: timing.declared]
    return imbalances(linearised, timing, residuals, linearised.steady)


def hold(imbalances: Array) -> Array:
    """(equations,) whether each is within the tolerance. NaN is not."""
    tolerance = max(_STEADY_TOLERANCE, 1e3 * float(jnp.finfo(imbalances.dtype).eps))
    return abs(imbalances) <= tolerance

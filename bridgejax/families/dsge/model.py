"""DSGE models from the user's own equilibrium conditions."""

import numbers
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bridgejax.backend.constants import isolated
from bridgejax.backend.linalg import all_finite, epsilon, largest
from bridgejax.backend.status import Status, first_failure, unless
from bridgejax.errors import ModelError, dictionary, distinct_names, listing, unknown
from bridgejax.families.dsge import solver
from bridgejax.families.dsge.equations import (
    Equations,
    LabelledFunction,
    Linearisation,
    labelled,
)
from bridgejax.families.dsge.news import with_news
from bridgejax.families.expectations import check_expectations, with_expectations
from bridgejax.families.linear import LinearModel
from bridgejax.families.named import Named
from bridgejax.families.prior import Params, Prior, PriorEntry
from bridgejax.statespace.system import Block, Solved, System, stationary_start

#: A user's function of `Named` arguments that returns scalars by name.
_ScalarsByName = Callable[..., Mapping[str, ArrayLike]]


class DSGE(LinearModel):
    """A model made by `dsge`, which explains the arguments.

    Its named states are the variables, in levels. The state that the filter carries is
    smaller: the lagged variables, as deviations from their steady state.
    """

    def __init__(
        self,
        equations: Equations,
        measurement: Equations,
        prior: Prior,
        steady_state: _ScalarsByName | None,
        measurement_error: Mapping[str, float | str],
        expectations: Mapping[str, Sequence[str | int]],
        presample: int,
        diffuse: Sequence[str],
    ) -> None:
        super().__init__(
            prior,
            observables=(*measurement.labels, *expectations),
            shocks=equations.shocks,
            states=equations.variables,
            presample=presample,
        )
        self._equations = equations
        self._measurement = measurement
        self._steady_state = steady_state
        self._expectations = check_expectations(
            expectations, measurement.labels, self.states
        )
        self._error_sds = self._check_measurement_error(measurement_error)

        self._led = equations.led
        lagged = sorted({*equations.lagged, *measurement.lagged})
        # The filter needs a state, so a model without lags carries its first variable.
        self._lagged = tuple(lagged or [0])
        carried = [self.states[i] for i in self._lagged]
        for name in distinct_names("diffuse", diffuse):
            if name not in carried:
                raise ModelError(unknown("lagged variable in diffuse", name, carried))
            self.diffuse_entries += (carried.index(name),)

        # A mistake in the steady-state function should show now, and not at first use.
        jax.eval_shape(self._steady_levels, prior.placeholders())

    def _check_measurement_error(
        self, given: Mapping[str, float | str]
    ) -> dict[str, float | str]:
        sds = dictionary("measurement_error", given, '{"ffr": 0.1}')
        for name, sd in sds.items():
            if name not in self.observables:
                kind = "observable in measurement_error"
                raise ModelError(unknown(kind, name, self.observables))
            if isinstance(sd, str) and sd not in self.prior:
                kind = "parameter in measurement_error"
                raise ModelError(unknown(kind, sd, self.prior))
            if not isinstance(sd, str | numbers.Real):
                raise ModelError(
                    "measurement_error takes a number or the name of a parameter in "
                    f"the prior, not {sd!r}."
                )
        return sds

    def solve(self, params: Params) -> Solved:
        """Linearise around the steady state and find the stable solution."""
        steady = isolated(lambda: self._steady_levels(params))
        conditions = self._equations.linearise(params, steady, self._led, self._lagged)
        solution = solver.solve(conditions.jacobians, self._led, self._lagged)
        deviations = Block(jnp.zeros_like(steady), solution.transition, solution.impact)
        motion = deviations.rows(np.asarray(self._lagged))

        measurement = self._measurement.linearise(params, steady, (), self._lagged)
        system = System(
            motion=motion,
            observed=_observables(measurement, solution),
            named=deviations._replace(intercept=steady),
            obs_cov=None,
        )
        system = with_expectations(system, self._expectations)
        system = system._replace(obs_cov=self._obs_cov(params))
        start, start_status = stationary_start(
            motion, self.diffuse_entries, motion.intercept
        )

        at_rest = _is_steady_state(conditions.values, steady)
        finite = all_finite((conditions.values, measurement))
        status = first_failure(
            unless(finite, Status.INVALID),
            unless(at_rest, Status.STEADY_STATE),
            solution.status,
            start_status,
        )
        return Solved(system, start, status)

    def _steady_levels(self, params: Params) -> Array:
        """(variables,) the steady state: zero where the user's function is silent."""
        levels: Mapping[str, ArrayLike] = {}
        if self._steady_state is not None:
            levels = self._steady_state(Named("parameter", params))
        for name in levels:
            if name not in self.states:
                raise ModelError(unknown("variable in steady_state", name, self.states))
        return jnp.array([levels.get(name, 0.0) for name in self.states], float)

    def _obs_cov(self, params: Params) -> Array | None:
        """(observables, observables) the covariance of the measurement errors."""
        if not self._error_sds:
            return None
        given = [self._error_sds.get(name, 0.0) for name in self.observables]
        sds = [params[sd] if isinstance(sd, str) else sd for sd in given]
        return jnp.diag(jnp.array(sds, float) ** 2)


def _observables(measurement: Linearisation, solution: solver.Solution) -> Block:
    """The measurement equations with the solution put in for the current variables."""
    slopes = measurement.jacobians
    return Block(
        intercept=measurement.values,
        lagged=slopes.now @ solution.transition + slopes.lag,
        impact=slopes.now @ solution.impact,
    )


def _is_steady_state(residuals: Array, steady: Array) -> Array:
    """Whether the equations hold, to half the digits of the current precision."""
    return largest(residuals) <= epsilon(steady) ** 0.5 * (1 + largest(steady))


def dsge(
    equations: Callable[..., object],
    measurement: _ScalarsByName,
    prior: Mapping[str, PriorEntry],
    *,
    variables: Sequence[str],
    shocks: Sequence[str],
    steady_state: _ScalarsByName | None = None,
    measurement_error: Mapping[str, float | str] | None = None,
    anticipated: Mapping[str, int] | None = None,
    expectations: Mapping[str, Sequence[str | int]] | None = None,
    presample: int = 0,
    diffuse: Sequence[str] = (),
) -> DSGE:
    """A DSGE model, linearised by automatic differentiation and solved for each draw.

    Args:
        equations: `f(lead, now, lag, shock, p)` returns a dict or list with one
            residual for each variable. Read values by name, as in `lead.y`,
            `shock.demand` or `p.beta`. Shocks are N(0, 1).
        measurement: `f(now, lag, p)` returns a dict with the value of each observable.
        prior: a prior, or a fixed value, for each parameter.
        variables: their names.
        shocks: their names.
        steady_state: `f(p)` returns a dict of the variables whose steady state is not
            zero.
        measurement_error: for some observables, a standard deviation or the name of a
            parameter.
        anticipated: `{"monetary": K}` adds the shocks `monetary_news_1` to
            `monetary_news_K`, which are learnt 1 to K periods before they hit. Each has
            1/K of the variance of the shock itself.
        expectations: further observables, by name. `("ffr", 2)` is the model's forecast
            of an observable or variable two periods ahead, and `("inflation", 1, 40)`
            its average over a range of periods.
        presample: leading rows that are filtered but not counted.
        diffuse: lagged variables with a unit root, which get a flat start. No other
            lagged variable may depend on them.

    Returns:
        The model. Its named states are the variables.

    Raises:
        ModelError: if a function cannot be traced, a name is unknown, a variable is in
            no equation, or the numbers of equations and of variables differ.

    Example:
        >>> import bridgejax as bj
        >>> def equations(lead, now, lag, shock, p):
        ...     return {
        ...         "Phillips curve": 0.99 * lead.pi + p.kappa * now.gap - now.pi,
        ...         "demand": 0.8 * lag.gap + shock.demand - now.gap,
        ...     }
        >>> def measurement(now, lag, p):
        ...     return {"inflation": 2.0 + 4 * now.pi}
        >>> prior = {"kappa": bj.priors.gamma(0.1, 0.05)}
        >>> names = {"variables": ["pi", "gap"], "shocks": ["demand"]}
        >>> bj.models.dsge(equations, measurement, prior, **names)
        <model of inflation: 1 shocks, 1 parameters>
    """
    variables = distinct_names("variables", variables)
    shocks = distinct_names("shocks", shocks)
    anticipated = dictionary("anticipated", anticipated, '{"monetary": 4}')
    prior = Prior(prior)
    equations, variables, shocks = with_news(equations, variables, shocks, anticipated)

    conditions = Equations(equations, variables, shocks, prior.placeholders())
    if len(conditions.labels) != len(variables):
        raise ModelError(
            f"There are {len(conditions.labels)} equations for {len(variables)} "
            "variables."
        )
    if conditions.unused:
        raise ModelError(f"No equation uses the variable {listing(conditions.unused)}.")

    measure = _as_equations(measurement)
    return DSGE(
        equations=conditions,
        measurement=Equations(measure, variables, shocks, prior.placeholders()),
        prior=prior,
        steady_state=steady_state,
        measurement_error=measurement_error or {},
        expectations=expectations or {},
        presample=presample,
        diffuse=diffuse,
    )


def _as_equations(measurement: _ScalarsByName) -> LabelledFunction:
    """The user's measurement function, with the arguments of the equations."""

    def measure(
        lead: Named, now: Named, lag: Named, shock: Named, p: Named
    ) -> dict[str, Array]:
        result = measurement(now, lag, p)
        if not isinstance(result, Mapping):
            raise ModelError(
                "The measurement function must return a dict from observable names to "
                "values."
            )
        return labelled(result, "measurement")

    return measure

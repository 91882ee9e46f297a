"""DSGE models from the user's own equilibrium conditions."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bridgejax.backend.constants import isolated
from bridgejax.backend.linalg import all_finite, epsilon, largest
from bridgejax.backend.status import Status, first_failure, unless
from bridgejax.errors import (
    ModelError,
    dictionary,
    distinct_names,
    listing,
    unknown,
    whole_number,
)
from bridgejax.families.dsge.equations import Equations, labelled
from bridgejax.families.dsge.solver import solve
from bridgejax.families.expectations import check_expectations, with_expectations
from bridgejax.families.linear import LinearModel
from bridgejax.families.named import Named
from bridgejax.families.prior import Params, Prior
from bridgejax.statespace.system import Block, Solved, System, stationary_start


class DSGE(LinearModel):
    """A model made by `dsge`."""

    def __init__(
        self,
        equations: Equations,
        measurement: Equations,
        prior: Prior,
        steady_state: Callable[[Any], Mapping[str, Any]] | None,
        measurement_error: Mapping[str, Any],
        expectations: Mapping[str, Any],
        presample: int,
        diffuse: Sequence[str],
    ) -> None:
        observables = (*measurement.labels, *expectations)
        super().__init__(
            prior, observables, equations.shocks, equations.variables, presample
        )
        self._equations, self._measurement, self._steady_state = (
            equations,
            measurement,
            steady_state,
        )
        self._expectations = check_expectations(
            expectations, measurement.labels, self.states
        )
        self._errors = dictionary(
            "measurement_error", measurement_error, '{"ffr": 0.1}'
        )
        for name, sd in self._errors.items():
            if name not in self.observables:
                raise ModelError(
                    unknown("observable in measurement_error", name, self.observables)
                )
            if isinstance(sd, str) and sd not in prior:
                raise ModelError(unknown("parameter in measurement_error", sd, prior))
            if not isinstance(sd, str | numbers.Real):
                raise ModelError(
                    f"measurement_error takes a number or the name of a parameter in the prior, not {sd!r}."
                )
        self._led = equations.positions(0)
        self._lagged = tuple(
            sorted({*equations.positions(2), *measurement.positions(2)})
        ) or (0,)
        carried = [self.states[i] for i in self._lagged]
        for name in distinct_names("diffuse", diffuse):
            if name not in carried:
                raise ModelError(unknown("lagged variable in diffuse", name, carried))
            self.diffuse_entries += (carried.index(name),)
        jax.eval_shape(self._steady, prior.placeholders())

    def _steady(self, params: Params) -> jax.Array:
        levels = (
            {}
            if self._steady_state is None
            else self._steady_state(Named("parameter", params))
        )
        for name in levels:
            if name not in self.states:
                raise ModelError(unknown("variable in steady_state", name, self.states))
        return jnp.array([levels.get(name, 0.0) for name in self.states], float)

    def solve(self, params: Params) -> Solved:
        """Linearise around the steady state and find the stable solution."""
        steady = isolated(lambda: self._steady(params))
        residuals, jacobians = self._equations.linearise(
            params, steady, self._led, self._lagged
        )
        lagged, impact, status = solve(jacobians, self._led, self._lagged)
        gaps = Block(jnp.zeros_like(steady), lagged, impact)
        motion = gaps.rows(np.asarray(self._lagged))
        levels, slopes = self._measurement.linearise(params, steady, (), self._lagged)
        observed = Block(levels, slopes.now @ lagged + slopes.lag, slopes.now @ impact)
        system = System(motion, observed, gaps._replace(intercept=steady), None)
        system = with_expectations(system, self._expectations)
        if self._errors:
            sds = [self._errors.get(name, 0.0) for name in self.observables]
            sds = [params[sd] if isinstance(sd, str) else sd for sd in sds]
            system = system._replace(obs_cov=jnp.diag(jnp.array(sds, float) ** 2))
        start, stationary = stationary_start(
            motion, self.diffuse_entries, motion.intercept
        )
        at_rest = largest(residuals) <= epsilon(steady) ** 0.5 * (1 + largest(steady))
        valid = unless(all_finite((residuals, levels, slopes)), Status.INVALID)
        return Solved(
            system,
            start,
            first_failure(
                valid, unless(at_rest, Status.STEADY_STATE), status, stationary
            ),
        )


def _with_news(
    equations: Callable[..., Any],
    anticipated: Mapping[str, int],
    shocks: tuple[str, ...],
) -> Callable[..., dict[str, Any]]:
    """Let each anticipated shock also arrive as news, as in (A-35) of Cai et al. (2020).

    The state `name_due_k` holds what is known today of the shock k periods ahead.
    """

    def extended(
        lead: Named, now: Named, lag: Named, e: Named, p: Named
    ) -> dict[str, Any]:
        total, news = {name: e[name] for name in shocks}, {}
        for name, count in anticipated.items():
            total[name] += lag[f"{name}_due_1"]
            for k in range(1, count + 1):
                known = lag[f"{name}_due_{k + 1}"] if k < count else 0.0
                news[f"news of {name}, {k}"] = (
                    known + e[f"{name}_news_{k}"] / count**0.5 - now[f"{name}_due_{k}"]
                )
        return (
            labelled(equations(lead, now, lag, Named("shock", total), p), "equations")
            | news
        )

    return extended


def dsge(
    equations: Callable[..., Any],
    measurement: Callable[..., Mapping[str, Any]],
    prior: Mapping[str, Any],
    *,
    variables: Sequence[str],
    shocks: Sequence[str],
    steady_state: Callable[[Any], Mapping[str, Any]] | None = None,
    measurement_error: Mapping[str, float | str] | None = None,
    anticipated: Mapping[str, int] | None = None,
    expectations: Mapping[str, Sequence[Any]] | None = None,
    presample: int = 0,
    diffuse: Sequence[str] = (),
) -> DSGE:
    """A DSGE model, linearised by automatic differentiation and solved for each parameter draw.

    Args:
        equations: `f(lead, now, lag, shock, p)` returns a dict or list with one residual for each
            variable. Read values by name, as in `lead.y`, `shock.demand` or `p.beta`. Shocks are N(0, 1).
        measurement: `f(now, lag, p)` returns a dict with the value of each observable.
        prior: a prior, or a fixed value, for each parameter.
        variables, shocks: their names.
        steady_state: `f(p)` returns a dict of the variables whose steady state is not zero.
        measurement_error: for some observables, a standard deviation or the name of a parameter.
        anticipated: `{"monetary": K}` adds the shocks `monetary_news_1` to `monetary_news_K`, which are
            learnt 1 to K periods before they hit. Each has 1/K of the variance of the shock itself.
        expectations: further observables. `("ffr", 2)` is the model's forecast of an observable or variable
            two periods ahead, and `("inflation", 1, 40)` its average over a range of periods.
        presample: leading rows that are filtered but not counted.
        diffuse: lagged variables with a unit root, which get a flat start. No other lagged variable may depend on them.
    """
    variables, shocks = (
        distinct_names("variables", variables),
        distinct_names("shocks", shocks),
    )
    anticipated, prior = (
        dictionary("anticipated", anticipated, '{"monetary": 4}'),
        Prior(prior),
    )
    extended = _with_news(equations, anticipated, shocks)
    for name, count in anticipated.items():
        if name not in shocks:
            raise ModelError(unknown("shock in anticipated", name, shocks))
        steps = range(1, whole_number(f"anticipated[{name!r}]", count) + 1)
        variables += tuple(f"{name}_due_{k}" for k in steps)
        shocks += tuple(f"{name}_news_{k}" for k in steps)

    def measured(
        lead: Named, now: Named, lag: Named, e: Named, p: Named
    ) -> dict[str, Any]:
        result = measurement(now, lag, p)
        if not isinstance(result, Mapping):
            raise ModelError(
                "The measurement function must return a dict from observable names to values."
            )
        return labelled(result, "measurement")

    conditions = Equations(extended, variables, shocks, prior.placeholders())
    if len(conditions.labels) != len(variables):
        raise ModelError(
            f"There are {len(conditions.labels)} equations for {len(variables)} variables."
        )
    unused = [
        name
        for name in variables
        if not any(name in read for read in conditions.read[:3])
    ]
    if unused:
        raise ModelError(f"No equation uses the variable {listing(unused)}.")
    observed = Equations(measured, variables, shocks, prior.placeholders())
    return DSGE(
        conditions,
        observed,
        prior,
        steady_state,
        measurement_error or {},
        expectations or {},
        presample,
        diffuse,
    )

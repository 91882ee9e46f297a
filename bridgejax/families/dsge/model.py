"""The DSGE family: linearise, solve, and judge the steady state."""

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bridgejax.backend.constants import isolated
from bridgejax.backend.fingerprints import fingerprint
from bridgejax.backend.linalg import all_finite, largest
from bridgejax.backend.parallel import compiled, vectorised
from bridgejax.backend.runtime import computing, take, to_numpy
from bridgejax.backend.status import Status, first_failure, unless
from bridgejax.errors import ModelError, dictionary, distinct_names, listing, unknown
from bridgejax.families.dsge import solver, unit_roots
from bridgejax.families.dsge.equations import (
    Equations,
    Linearisation,
)
from bridgejax.families.dsge.unit_roots import UnitRoots
from bridgejax.families.expectations import check_expectations, with_expectations
from bridgejax.families.linear import LinearModel
from bridgejax.families.named import Named
from bridgejax.families.prior import Params, Prior, PriorEntry
from bridgejax.statespace.system import Block, Solved, System, stationary_start

#: A user's function of `Named` arguments that returns scalars by name.
ScalarsByName = Callable[..., Mapping[str, ArrayLike]]


#: Draws that are solved in the search for unit roots, and valid ones that are compared.
_PILOT_DRAWS = 128
_DRAWS_COMPARED = 8
#: The share of an equation's terms by which it may miss at the steady state.
_STEADY_TOLERANCE = 5e-7


class _Linearised(NamedTuple):
    """A model to first order, before its start is chosen and its steady state judged.

    Attributes:
        system: the solution, on the lagged variables' deviations.
        status: a code of `Status`.
        steady: (variables,) the point of the approximation.
        conditions: the equilibrium conditions there.
    """

    system: System
    status: Array
    steady: Array
    conditions: Linearisation


class DSGE(LinearModel):
    """A model made by `dsge`, which explains the arguments.

    Its named states are the variables, in levels. The state that the filter carries is
    smaller: the lagged variables, as deviations from their steady state. With unit
    roots it is rewritten as `unit_roots` describes.
    """

    _function_attributes = (
        "_equations",
        "_measurement",
        "_steady_state",
        "_led",
        "_lagged",
        "_declared_flat",
    )

    def __init__(
        self,
        equations: Equations,
        measurement: Equations,
        prior: Prior,
        steady_state: ScalarsByName | None,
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
        self._diffuse = distinct_names("diffuse", diffuse)
        self._find_timing()

    def _find_timing(self) -> None:
        """Note the variables that have leads and lags."""
        self._led = self._equations.led
        lagged = sorted({*self._equations.lagged, *self._measurement.lagged})
        # The filter needs a state, so a model without lags carries its first variable.
        self._lagged = tuple(lagged or [0])
        carried = [self.states[i] for i in self._lagged]
        self._declared_flat: tuple[int, ...] = ()
        for name in self._diffuse:
            if name not in carried:
                raise ModelError(unknown("lagged variable in diffuse", name, carried))
            self._declared_flat += (carried.index(name),)

        # A mistake in the steady-state function should show now, and not at first use.
        jax.eval_shape(self._steady_levels, self.prior.placeholders())

    def _fingerprints(self) -> tuple[str | None, ...]:
        if self.recipe is not None and self.recipe["arguments"] is not None:
            return ()  # the recipe says it all
        params = self.prior.placeholders()
        return (
            self._equations.fingerprint(params),
            self._measurement.fingerprint(params),
            fingerprint(self._steady_levels, params),
        )

    def _reread(self) -> None:
        params = self.prior.placeholders()
        equations = self._equations.read_again(params)
        measurement = self._measurement.read_again(params)
        if len(equations.labels) != len(self.states):
            raise ModelError(
                f"There are now {len(equations.labels)} equations for "
                f"{len(self.states)} variables. Make the model again."
            )
        if measurement.labels != self._measurement.labels:
            raise ModelError(
                f"The measurement function now gives {listing(measurement.labels)}, "
                f"not {listing(self._measurement.labels)}. Make the model again."
            )
        self._equations = equations
        self._measurement = measurement
        self._find_timing()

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
            is_number = isinstance(sd, numbers.Real) and np.isfinite(float(sd))
            if not (is_number or isinstance(sd, str)):
                raise ModelError(
                    "measurement_error takes a number or the name of a parameter in "
                    f"the prior, not {sd!r}."
                )
        return sds

    @functools.cached_property
    def unit_roots(self) -> UnitRoots:
        """The roots that lie on the unit circle at every draw from the prior."""
        if None in self._last_read:  # a function holds a tracer, so it has no values
            return UnitRoots()
        with jax.core.eval_context(), computing():
            draws = self.prior.typical_draws(_PILOT_DRAWS)
            systems, solved, at_rest = to_numpy(vectorised(_pilot, draws, self))
        # With drift no draw is at rest. Without, only those at rest tell the truth.
        usable = solved & at_rest if (solved & at_rest).any() else solved
        chosen = np.flatnonzero(usable)[:_DRAWS_COMPARED]
        if len(chosen) == 0:
            return UnitRoots()
        return unit_roots.find([take(systems, draw) for draw in chosen])

    @property
    def diffuse_entries(self) -> tuple[int, ...]:  # type: ignore[override]
        """The trends that the data reveal, or else the variables in `diffuse`."""
        return self.unit_roots.flat if self.unit_roots.trends else self._declared_flat

    @property
    def trend_entries(self) -> tuple[int, ...]:
        """All trends, or else the variables in `diffuse`."""
        return self.unit_roots.trends or self._declared_flat

    def with_prior(self, **priors: PriorEntry) -> Self:
        """As `Family.with_prior`. Only a fixed value can make or unmake a unit root."""
        model = super().with_prior(**priors)
        still_free = all(
            name in self.prior.free and name in model.prior.free for name in priors
        )
        if still_free and "unit_roots" in vars(self):
            model.unit_roots = self.unit_roots
        return model

    def solve(self, params: Params) -> Solved:
        """Linearise around the steady state and find the stable solution."""
        return self._solve(params)[0]

    def _linearise(self, params: Params, *, with_drift: bool) -> _Linearised:
        steady = isolated(lambda: self._steady_levels(params))
        conditions = self._equations.linearise(params, steady, self._led, self._lagged)
        solution = solver.solve(
            conditions.jacobians, self._led, self._lagged, conditions.nonzero
        )
        constant = jnp.zeros_like(steady)
        if with_drift:
            constant = solver.drift(
                conditions.jacobians,
                solution,
                conditions.values,
                self._led,
                self._lagged,
            )
        deviations = Block(constant, solution.transition, solution.impact)

        measurement = self._measurement.linearise(params, steady, (), self._lagged)
        system = System(
            motion=deviations.rows(np.asarray(self._lagged)),
            observed=_observables(measurement, deviations),
            named=deviations._replace(intercept=steady + constant),
            obs_cov=None,
        )
        system = with_expectations(system, self._expectations)
        system = system._replace(obs_cov=self._obs_cov(params))
        finite = all_finite((conditions.values, measurement))
        status = first_failure(unless(finite, Status.INVALID), solution.status)
        return _Linearised(system, status, steady, conditions)

    def _solve(self, params: Params) -> tuple[Solved, Array]:
        """The solution, and the `_imbalances` of the equations."""
        roots = self.unit_roots
        linearised = self._linearise(params, with_drift=bool(roots.trends))
        system = linearised.system
        if roots.trends:
            # `diffuse` promises the likelihood of flat variables in their own units.
            declared = set(self._declared_flat) == set(roots.flat) == set(roots.trends)
            system, has_roots = unit_roots.separate(system, roots, keep_units=declared)
            start, start_status = stationary_start(system.motion, roots.trends)
            start_status = first_failure(
                unless(has_roots, Status.NONSTATIONARY), start_status
            )
            imbalances = self._along_the_trend(params, linearised, system, start.mean)
            solved = (linearised.status == Status.OK.value) & (
                start_status == Status.OK.value
            )
            imbalances = jnp.where(solved, imbalances, 0.0)
        else:
            motion = system.motion
            start, start_status = stationary_start(
                motion, self._declared_flat, motion.intercept
            )
            imbalances = self._imbalances(
                linearised, linearised.conditions.values, linearised.steady
            )

        finite = linearised.status != Status.INVALID.value
        status = first_failure(
            unless(finite, Status.INVALID),
            unless(_all_hold(imbalances), Status.STEADY_STATE),
            linearised.status,
            start_status,
        )
        return Solved(system, start, status), imbalances

    def _imbalances(
        self, linearised: _Linearised, residuals: Array, levels: Array
    ) -> Array:
        """(equations,) each residual, relative to the sizes of its equation's terms.

        A variable's size is its level plus the impact of the shocks on it, so that the
        result does not depend on the units of any variable or equation.
        """
        sizes = jnp.abs(levels) + jnp.abs(linearised.system.named.impact).sum(axis=1)
        sizes = jnp.where(sizes > 0, sizes, 1.0)
        lead, now, lag, _ = linearised.conditions.jacobians
        terms = jnp.abs(now) @ sizes
        terms += jnp.abs(lead) @ sizes[np.asarray(self._led, int)]
        terms += jnp.abs(lag) @ sizes[np.asarray(self._lagged)]
        return jax.lax.stop_gradient(residuals / jnp.where(terms > 0, terms, 1.0))

    def _along_the_trend(
        self, params: Params, linearised: _Linearised, system: System, state: Array
    ) -> Array:
        """`_imbalances` on the path without shocks, where the trends may drift.

        Drift is exact in linear equations. A nonlinear one holds on this path only if
        it was linearised at the right point.
        """
        no_shock = jnp.zeros(system.shock_count)
        path = []
        for _ in range(3):
            path.append(system.named.at(state, no_shock))
            state = system.advance(state, no_shock)
        lag, now, lead = jax.lax.stop_gradient(path)
        residuals = self._equations.residuals(params, lead, now, lag)
        levels = jnp.maximum(jnp.abs(lead), jnp.abs(linearised.steady))
        return self._imbalances(linearised, residuals, levels)

    def explain_failure(self, params: Params, status: Status) -> str:
        """The equations that do not hold, or are not finite."""
        if status not in (Status.STEADY_STATE, Status.INVALID):
            return ""
        imbalances = np.asarray(_imbalances_at(params, self))
        culprits = np.flatnonzero(~(np.abs(imbalances) <= _tolerance(imbalances)))
        worst_first = sorted(
            culprits, key=lambda i: -np.nan_to_num(abs(imbalances[i]), nan=np.inf)
        )
        return listing(
            f"the equation {self._equations.labels[i]!r} "
            + (
                f"is off by {abs(imbalances[i]):.2g} of its terms"
                if np.isfinite(imbalances[i])
                else "is not finite"
            )
            for i in worst_first
        )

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


def _observables(measurement: Linearisation, deviations: Block) -> Block:
    """The measurement equations with the solution put in for the current variables."""
    slopes = measurement.jacobians
    observed = deviations.mapped(slopes.now, measurement.values)
    return observed._replace(lagged=observed.lagged + slopes.lag)


def _tolerance(imbalances: Array | np.ndarray) -> float:
    return max(_STEADY_TOLERANCE, 1e3 * float(jnp.finfo(imbalances.dtype).eps))


def _all_hold(imbalances: Array) -> Array:
    return largest(imbalances) <= _tolerance(imbalances)


def _pilot(params: Params, model: DSGE) -> tuple[System, Array, Array]:
    """The system, whether it was solved, and whether the steady state is one."""
    linearised = model._linearise(params, with_drift=False)
    residuals = linearised.conditions.values
    at_rest = _all_hold(model._imbalances(linearised, residuals, linearised.steady))
    return linearised.system, linearised.status == Status.OK.value, at_rest


@compiled
def _imbalances_at(params: Params, model: DSGE) -> Array:
    return model._solve(params)[1]

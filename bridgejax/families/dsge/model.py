"""The DSGE family: find the steady state, solve the model around it, and judge both."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.fingerprints import fingerprint
from bridgejax.backend.parallel import compiled, vectorised
from bridgejax.backend.runtime import computing, take, to_numpy
from bridgejax.backend.scalars import as_vector
from bridgejax.backend.status import Status, first_failure, unless
from bridgejax.errors import ModelError, distinct_names, listing, unknown
from bridgejax.families.dsge import approximation, unit_roots
from bridgejax.families.dsge.approximation import Approximation, Linearised, hold
from bridgejax.families.dsge.covariance import Covariance
from bridgejax.families.dsge.equations import Equations
from bridgejax.families.dsge.faults import (
    impossible_correlations,
    not_finite,
    unbalanced,
)
from bridgejax.families.dsge.roots import Roots, roots_of
from bridgejax.families.dsge.steady_state import Anchor, Formula, Numerical, Rest
from bridgejax.families.dsge.timing import Timing
from bridgejax.families.dsge.unit_roots import UnitRoots
from bridgejax.families.expectations import Expectation, check_expectations
from bridgejax.families.linear import LinearModel, failure_at_a_point
from bridgejax.families.prior import Params, Prior, PriorEntry
from bridgejax.statespace.system import Gaussian, Solved, System, stationary_start

#: Draws that are solved in the search for unit roots, and valid ones that are compared.
_PILOT_DRAWS = 128
_DRAWS_COMPARED = 8
#: Draws at which a numerical steady state is sought, if there is none at their median.
_ANCHOR_DRAWS = 4
_UNSOLVED = (Status.INDETERMINATE, Status.EXPLOSIVE, Status.NOT_CONVERGED)


class DSGE(LinearModel):
    """A model made by `dsge`, which explains most of the arguments.

    Its named states are the variables, in levels. The state that the filter carries is
    smaller: the lagged variables, as deviations from their steady state. With unit
    roots it is rewritten as `unit_roots` describes.

    Args:
        formula: the steady state.
        is_guess: whether the formula is only where a numerical search starts.
        hidden: variables after the declared ones, which results do not show.
    """

    _function_attributes: tuple[str, ...] = (
        "_equations",
        "_measurement",
        "_formula",
        "timing",
        "_declared_flat",
    )

    def __init__(
        self,
        prior: Prior,
        variables: Sequence[str],
        shocks: Sequence[str],
        *,
        equations: Equations,
        measurement: Equations,
        formula: Formula,
        is_guess: bool,
        shock_covariance: Covariance | None,
        error_covariance: Covariance | None,
        expectations: Mapping[str, Sequence[str | int]],
        presample: int,
        diffuse: Sequence[str] = (),
        hidden: Sequence[str] = (),
    ) -> None:
        observables = (*measurement.labels, *expectations)
        super().__init__(prior, observables, shocks, variables, presample)
        self._variables = (*self.states, *hidden)
        self._equations = equations
        self._measurement = measurement
        self._formula = formula
        self._is_guess = is_guess
        self._shock_covariance = shock_covariance
        self._error_covariance = error_covariance
        self._expectations = tuple(
            check_expectations(expectations, measurement.labels, self.states)
        )
        self._diffuse = distinct_names("diffuse", diffuse)
        self._find_timing()
        self._try_formula()

    def _check_not_empty(self) -> None:
        """A model that is only to be solved needs no observable and no parameter."""

    @property
    def variables(self) -> tuple[str, ...]:
        """The declared variables."""
        return self.states

    def _find_timing(self) -> None:
        """Note the variables that have leads and lags."""
        terms = (*self._equations.terms, *self._measurement.terms)
        self.timing = Timing.of(self._variables, self.shocks, terms)
        own = [place for place in self.timing.lagged if place < len(self.states)]
        carried = [self.states[place] for place in own]
        self._declared_flat: tuple[int, ...] = ()
        for name in self._diffuse:
            if name not in carried:
                raise ModelError(unknown("lagged variable in diffuse", name, carried))
            self._declared_flat += (carried.index(name),)

    def _try_formula(self) -> None:
        """A mistake in the steady-state function should show now, not at first use."""
        jax.eval_shape(self._formula, self.prior.placeholders())

    def _fingerprints(self) -> tuple[str | None, ...]:
        if self.recipe is not None and self.recipe["arguments"] is not None:
            return ()  # the recipe says it all
        params = self.prior.placeholders()
        return (
            self._equations.fingerprint(params),
            self._measurement.fingerprint(params),
            fingerprint(self._formula, params),
        )

    def _reread(self) -> None:
        params = self.prior.placeholders()
        equations = self._equations.read_again(params)
        measurement = self._measurement.read_again(params)
        if len(equations.labels) != len(self._variables):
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
        self._try_formula()

    def _typical_params(self) -> Iterator[Params]:
        """Where to look for a numerical steady state, the likeliest place first."""
        draws = self.prior.typical_draws(_PILOT_DRAWS)
        yield {name: np.median(own, axis=0) for name, own in draws.items()}
        if self.prior.free:
            yield from (take(draws, draw) for draw in range(_ANCHOR_DRAWS))

    @property
    def _numerical(self) -> Numerical:
        return Numerical(self._equations, self._formula)

    @functools.cached_property
    def _anchor(self) -> Anchor:
        if None in self._last_read:
            raise ModelError(
                "With guess=, the model's functions must not close over a traced "
                "value. Make that value a parameter."
            )
        with jax.core.eval_context(), computing():
            return self._numerical.anchor(self._typical_params())

    def _pilot_draws(self) -> Params:
        return self.prior.typical_draws(_PILOT_DRAWS)

    @functools.cached_property
    def unit_roots(self) -> UnitRoots:
        """The roots that lie on the unit circle at every draw from the prior."""
        if None in self._last_read:  # a function holds a tracer, so it has no values
            return UnitRoots()
        with jax.core.eval_context(), computing():
            draws = self._pilot_draws()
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

    def rest(self, params: Params) -> Rest:
        """The steady state at one draw, not yet judged. Traceable."""
        if self._is_guess:
            return self._numerical(params, self._anchor)
        return self._formula(params)

    def approximate(self, rest: Rest) -> Approximation:
        """Differentiate the equations at a steady state. Traceable."""
        params, levels = rest
        shocks = self._shock_covariance
        errors = self._error_covariance
        return Approximation(
            steady=as_vector(list(levels.values())),
            conditions=self._equations.at_rest(params, levels),
            measurement=self._measurement.at_rest(params, levels),
            shocks=None if shocks is None else shocks.at(params),
            errors=None if errors is None else errors.at(params),
        )

    def _linearise(self, rest: Rest, *, with_drift: bool) -> Linearised:
        return approximation.linearise(
            self.approximate(rest), self.timing, self._expectations, with_drift
        )

    def _solve(self, params: Params) -> tuple[Solved, Array]:
        """The solution, and the imbalances of the equations."""
        roots = self.unit_roots
        rest = self.rest(params)
        linearised = self._linearise(rest, with_drift=bool(roots.trends))
        system = linearised.system
        if roots.trends:
            # `diffuse` promises the likelihood of flat variables in their own units.
            declared = set(self._declared_flat) == set(roots.flat) == set(roots.trends)
            system, has_roots = unit_roots.separate(system, roots, keep_units=declared)
            start, start_status = stationary_start(system.motion, roots.trends)
            start_status = first_failure(
                unless(has_roots, Status.NONSTATIONARY), start_status
            )
            imbalances = self._along_the_trend(rest, linearised, system, start.mean)
            solved = (linearised.status == Status.OK.value) & (
                start_status == Status.OK.value
            )
            imbalances = jnp.where(solved, imbalances, 0.0)
        else:
            start, start_status = self._start(system)
            imbalances = approximation.imbalances_at_rest(linearised, self.timing)

        status = first_failure(_verdict(linearised, imbalances), start_status)
        return Solved(self._without_auxiliaries(system), start, status), imbalances

    def _start(self, system: System) -> tuple[Gaussian, Array]:
        """The law of x_0 in a model without unit roots, and a status."""
        motion = system.motion
        return stationary_start(motion, self._declared_flat, motion.intercept)

    def _without_auxiliaries(self, system: System) -> System:
        return system._replace(named=system.named.rows(slice(len(self.states))))

    def _along_the_trend(
        self, rest: Rest, linearised: Linearised, system: System, state: Array
    ) -> Array:
        """The imbalances on the path without shocks, where the trends may drift.

        Drift is exact in linear equations. A nonlinear one holds on this path only if
        it was linearised at the right point.
        """
        no_shock = jnp.zeros(system.shock_count)
        path = []
        for _ in range(3):
            path.append(jax.lax.stop_gradient(system.named.at(state, no_shock)))
            state = system.advance(state, no_shock)
        point = {
            term: self.timing.on_path(term, path, linearised.steady)
            for term in self._equations.terms
        }
        residuals = self._equations.evaluate(rest.params, point)
        levels = jnp.maximum(jnp.abs(path[-1]), jnp.abs(linearised.steady))
        return approximation.imbalances(linearised, self.timing, residuals, levels)

    def system_at(self, params: Params) -> System:
        """As `LinearModel.system_at`. The equations are evaluated on the host."""
        return self._without_auxiliaries(self._at_a_point(params).system)

    def steady_state_at(self, params: Params) -> np.ndarray:
        """(variables,) the steady state, even without a unique solution. Not traceable.

        Raises:
            ModelError: if the equations do not hold there.
        """
        steady = self._at_a_point(params, tolerated=_UNSOLVED).steady
        return np.asarray(steady)[: len(self.states)]

    def _at_a_point(
        self, params: Params, tolerated: Sequence[Status] = ()
    ) -> Linearised:
        rest = self.rest(params)
        arguments = (self.approximate(rest), self.timing, self._expectations)
        linearised, imbalances, code = _judged_at_rest(*arguments)
        if code == Status.STEADY_STATE.value and _has_unit_root(linearised.system):
            linearised = _linearised(*arguments, with_drift=True)
            system = linearised.system
            origin = jnp.zeros(system.size)
            if hold(self._along_the_trend(rest, linearised, system, origin)).all():
                code = linearised.status
        status = Status(int(code))
        if status not in (Status.OK, *tolerated):
            raise failure_at_a_point(status, self._explain(rest, status, imbalances))
        return to_numpy(linearised)

    def roots(self, params: Params) -> Roots:
        """The generalised eigenvalues at one draw. Not traceable."""
        return self._roots(self.rest(params))

    def _roots(self, rest: Rest) -> Roots:
        conditions = self.timing.conditions(self.approximate(rest).conditions)
        return roots_of(to_numpy(conditions.jacobians), self.timing)

    def explain_failure(self, params: Params, status: Status) -> str:
        """The equations that do not hold or are not finite, or the count of roots."""
        if status not in (Status.STEADY_STATE, Status.INVALID, *_UNSOLVED):
            return ""
        imbalances = None if status in _UNSOLVED else _imbalances_at(params, self)
        return self._explain(self.rest(params), status, imbalances)

    def _explain(self, rest: Rest, status: Status, imbalances: Array | None) -> str:
        local = to_numpy(self.approximate(rest))
        faults = not_finite(rest, local, self._equations.labels)
        if faults:
            return faults
        if status in _UNSOLVED or imbalances is None:
            return self._roots(rest).explain()
        if status is Status.INVALID:
            return impossible_correlations(local)
        search = "the search from the guess found no root: " if self._is_guess else ""
        return search + unbalanced(np.asarray(imbalances), self._equations.labels)


def _verdict(linearised: Linearised, imbalances: Array) -> Array:
    """The status, with causes before their consequences."""
    return first_failure(
        unless(linearised.status != Status.INVALID.value, Status.INVALID),
        unless(hold(imbalances).all(), Status.STEADY_STATE),
        linearised.status,
    )


def _has_unit_root(system: System) -> bool:
    roots = np.linalg.eigvals(system.motion.lagged)
    return bool(np.abs(roots - 1).min() < unit_roots.SPLITTING)


_STATIC = ("timing", "expectations")
_linearised = compiled(approximation.linearise, static=(*_STATIC, "with_drift"))


@functools.partial(compiled, static=_STATIC)
def _judged_at_rest(
    local: Approximation, timing: Timing, expectations: tuple[Expectation, ...]
) -> tuple[Linearised, Array, Array]:
    """The solution without drift, the imbalances and the status."""
    linearised = approximation.linearise(local, timing, expectations, with_drift=False)
    imbalances = approximation.imbalances_at_rest(linearised, timing)
    return linearised, imbalances, _verdict(linearised, imbalances)


def _pilot(params: Params, model: DSGE) -> tuple[System, Array, Array]:
    """The system, whether it was solved, and whether the steady state is one."""
    linearised = model._linearise(model.rest(params), with_drift=False)
    at_rest = hold(approximation.imbalances_at_rest(linearised, model.timing)).all()
    return linearised.system, linearised.status == Status.OK.value, at_rest


@compiled
def _imbalances_at(params: Params, model: DSGE) -> Array:
    return model._solve(params)[1]

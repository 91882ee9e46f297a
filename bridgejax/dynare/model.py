"""The DSGE model of a specification."""

from collections.abc import Iterator, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.fingerprints import fingerprint
from bridgejax.backend.scalars import as_vector
from bridgejax.dynare.graph import Evaluator, terms_in
from bridgejax.dynare.operations import compute
from bridgejax.dynare.specification import Specification
from bridgejax.dynare.symbolic import SymbolicEquations
from bridgejax.errors import ModelError, unknown
from bridgejax.families.dsge.model import DSGE
from bridgejax.families.dsge.steady_state import Numerical, Rest, ScalarsByName, called
from bridgejax.families.prior import Params, Prior, PriorEntry
from bridgejax.statespace.system import Block, Gaussian, Solved, System, stack


class DynareModel(DSGE):
    """A DSGE model from a file.

    Args:
        text: the specification, in JSON.
        prior: a prior, or a fixed value, for each parameter.
        function: the user's steady state, in place of the file's.
    """

    _function_attributes = (
        *DSGE._function_attributes,
        "_given",
        "_function",
        "_static",
    )

    def __init__(
        self, text: str, prior: Mapping[str, PriorEntry], function: ScalarsByName | None
    ) -> None:
        given = Specification.from_json(text)
        self._text = text
        self._given = given
        self._function = function
        self._static = SymbolicEquations(list(given.static.values()), given.labels)
        self.long_names = given.long_names
        super().__init__(
            Prior(prior),
            given.variables,
            given.shocks,
            equations=SymbolicEquations(list(given.equations.values()), given.labels),
            measurement=SymbolicEquations(
                list(given.observed.values()), list(given.observed)
            ),
            formula=_Formula(given, function),
            is_guess=bool(given.static),
            shock_covariance=given.shock_covariance,
            error_covariance=given.error_covariance,
            expectations={},
            presample=given.presample,
            hidden=list(given.hidden),
        )

    @property
    def name(self) -> str:
        """That of the file."""
        return self._given.name

    def _fingerprints(self) -> tuple[str | None, ...]:
        if self._function is None:
            return ()
        return (fingerprint(self._formula, self.prior.placeholders()),)

    def _try_formula(self) -> None:
        if self._function is not None:
            super()._try_formula()

    @property
    def _start_values(self) -> Params:
        """Dynare's starting point. A parameter that has been freed since is typical."""
        known = {**self._given.start, **self.prior.fixed}
        if not self.prior.keys() <= known.keys():
            known = next(super()._typical_params()) | known
        return {name: np.asarray(known[name]) for name in self.prior}

    def _typical_params(self) -> Iterator[Params]:
        yield self._start_values
        if self.prior.free:
            yield from super()._typical_params()

    def _pilot_draws(self) -> Params:
        """The starting point comes first: few draws from a wide prior may be valid."""
        draws = super()._pilot_draws()
        start = self._start_values
        return {name: np.append(start[name], draws[name][1:]) for name in draws}

    @property
    def _numerical(self) -> Numerical:
        return Numerical(self._static, self._formula)

    def rest(self, params: Params) -> Rest:
        """The steady state, which under `loglinear` is that of the logarithms."""
        params, levels = super().rest(params)
        if not self._given.in_logs:
            return Rest(params, levels)
        with np.errstate(all="ignore"):
            logs = {name: compute("log", [levels[name]]) for name in self.states}
        return Rest(params, levels | logs)

    def shock_covariance(self, params: Params) -> np.ndarray:
        """(shocks, shocks) in the file's units."""
        sds, correlations = self._given.shock_covariance.at(params)
        return np.outer(sds, sds) * (
            np.eye(len(sds)) if correlations is None else correlations
        )

    def solve(self, params: Params) -> Solved:
        """As `DSGE.solve`. With `observation_trends`, time is the last state."""
        solved = super().solve(params)
        trends = self._given.trends
        if not trends:
            return solved
        values = Evaluator(trends.values())(self._formula(params).params, {})
        by_name = dict(zip(trends, values, strict=True))
        slopes = as_vector([by_name.get(name, 0.0) for name in self.observables])
        return _with_time(solved, jnp.asarray(slopes), self._given.first_period)

    @property
    def trend_entries(self) -> tuple[int, ...]:
        """The unit roots, and time."""
        time = (len(self.timing.lagged),) if self._given.trends else ()
        return super().trend_entries + time


def _with_time(solved: Solved, slopes: Array, first_period: float) -> Solved:
    """Add a state that counts the periods, and moves the observables by `slopes`."""

    def widened(block: Block) -> Block:
        return block._replace(lagged=jnp.pad(block.lagged, ((0, 0), (0, 1))))

    system: System = solved.system.with_blocks(widened)
    clock = Block(
        intercept=jnp.ones(1),
        lagged=jnp.eye(system.size)[-1:],
        impact=jnp.zeros((1, system.shock_count)),
    )
    trend = clock.mapped(slopes[:, None])
    observed = Block(*map(jnp.add, system.observed, trend))
    start = Gaussian(
        mean=jnp.append(solved.start.mean, first_period - 1),
        cov=jnp.pad(solved.start.dense_cov, (0, 1)),
    )
    system = system._replace(motion=stack(system.motion, clock), observed=observed)
    return Solved(system, start, solved.status)


class _Formula:
    """The steady state in levels, or its guess: the file's, and then the user's."""

    def __init__(self, given: Specification, function: ScalarsByName | None) -> None:
        self._given = given
        self._function = function
        self._evaluate = Evaluator([*given.levels.values(), *given.assigned.values()])

    def __call__(self, params: Params) -> Rest:
        values = iter(self._evaluate(params, {}))
        levels = {name: next(values) for name in self._given.levels}
        params = params | {name: next(values) for name in self._given.assigned}
        if self._function is not None:
            for name, value in called(self._function, params, "steady_state").items():
                if name not in levels and name not in params:
                    kind = "variable or parameter in steady_state"
                    raise ModelError(unknown(kind, name, [*levels, *params]))
                (levels if name in levels else params)[name] = value
        for name, definition in self._given.hidden.items():
            point = {
                term: levels.get(term.name, 0.0) for term in terms_in([definition])
            }
            (levels[name],) = Evaluator([definition])(params, point)
        return Rest(params, levels)

"""A Dynare model as plain data, and the equilibrium and the model that it describes.

The plain data are all that a saved result needs to rebuild its model.
"""

import dataclasses
import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from bridgejax.backend.fingerprints import digest
from bridgejax.backend.scalars import Scalar, as_vector
from bridgejax.dynare.graph import (
    Evaluator,
    Node,
    from_rows,
    gradients,
    in_order,
    on_paths,
    substituted,
    terms_in,
    to_rows,
)
from bridgejax.errors import ModelError, unknown
from bridgejax.families.dsge.covariance import Covariance
from bridgejax.families.dsge.curvature import Partials
from bridgejax.families.dsge.equations import (
    Derivatives,
    Equations,
    Pattern,
    Point,
    Term,
)
from bridgejax.families.dsge.equilibrium import ROOT_SPLIT, Bound, Equilibrium
from bridgejax.families.dsge.policy.optimal import under_planner
from bridgejax.families.dsge.policy.problem import PlanningProblem
from bridgejax.families.dsge.solutions.first_order import FirstOrder, ObservationTrends
from bridgejax.families.dsge.solutions.wide_start import WideStart
from bridgejax.families.dsge.steady_state import ScalarsByName, SteadyState, called
from bridgejax.families.prior import Params, Prior, PriorEntry
from bridgejax.families.recipes import built_in

#: The fields that hold expressions, and those that hold covariances.
_EXPRESSIONS = (
    "equations",
    "static",
    "levels",
    "hidden",
    "assigned",
    "observed",
    "trends",
    "objective",
)
_COVARIANCES = ("shock_covariance", "error_covariance")


@dataclasses.dataclass(frozen=True)
class Specification:
    """Everything but the prior. The fields are part of the stored format.

    Attributes:
        name: the file's, without its suffix.
        variables, shocks: their names.
        labels: those of the equations.
        equations: by number. Under `in_logs` their variables are logarithms.
        static: by number, in levels; empty if `levels` is the steady state itself.
        levels: each variable's steady state or its guess, in terms of parameters.
        hidden: what each further variable equals.
        assigned: the parameters that the steady state sets.
        observed: the measurement equations.
        trends: the slope of each observable that has one.
        first_period: the trends' time in the first row of the data.
        in_logs: whether the model is approximated in the logarithms of its variables.
        wide_start: whether the filter starts as with Dynare's `lik_init=2`.
        presample: leading rows that are filtered but not counted.
        shock_covariance, error_covariance: the second is None if there are no errors.
        long_names: titles for charts.
        start: Dynare's starting values of the estimated parameters.
        root_split: `qz_criterium`. It is saved only if it is not the default.
        objective: a planner's, by the key "loss". It is saved only if there is one.
        planner: likewise, the plain fields of its `PlanningProblem`.
        bounds: those of the `mcp` tags. They are saved only if there are any.
    """

    name: str
    variables: list[str]
    shocks: list[str]
    labels: list[str]
    equations: dict[str, Node]
    static: dict[str, Node]
    levels: dict[str, Node]
    hidden: dict[str, Node]
    assigned: dict[str, Node]
    observed: dict[str, Node]
    trends: dict[str, Node]
    first_period: float
    in_logs: bool
    wide_start: bool
    presample: int
    shock_covariance: Covariance
    error_covariance: Covariance | None
    long_names: dict[str, str]
    start: dict[str, float]
    root_split: float = ROOT_SPLIT
    objective: dict[str, Node] = dataclasses.field(default_factory=dict)
    planner: dict[str, Any] | None = None
    bounds: Sequence[Bound] = ()

    def to_json(self) -> str:
        """The text that is saved."""
        fields = dict(vars(self))
        if self.root_split == ROOT_SPLIT:
            del fields["root_split"]
        if not self.bounds:
            del fields["bounds"]
        roots = [node for field in _EXPRESSIONS for node in fields[field].values()]
        rows, row_of = to_rows(roots)
        for field in _EXPRESSIONS:
            fields[field] = {name: row_of[node] for name, node in fields[field].items()}
        for field in _COVARIANCES:
            fields[field] = fields[field] and _covariance_to_lists(fields[field])
        if self.planner is None:
            del fields["objective"], fields["planner"]
        return json.dumps(fields | {"nodes": rows}, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Specification":
        """Undo `to_json`."""
        fields = {"objective": {}} | json.loads(text)
        nodes = from_rows(fields.pop("nodes"))
        for field in _EXPRESSIONS:
            fields[field] = {name: nodes[row] for name, row in fields[field].items()}
        for field in _COVARIANCES:
            fields[field] = fields[field] and _covariance_from_lists(*fields[field])
        return cls(**fields)


def _covariance_to_lists(covariance: Covariance) -> list[Any]:
    pairs = (covariance.correlations, covariance.covariances)
    return [covariance.sds, *(list(entries.items()) for entries in pairs)]


def _covariance_from_lists(sds: list[Any], *pairs: list[Any]) -> Covariance:
    by_pair = ({(i, j): entry for (i, j), entry in entries} for entries in pairs)
    return Covariance(tuple(sds), *by_pair)


class SymbolicEquations(Equations):
    """Nodes of a graph. Their derivatives are nodes too, so nothing need be traced."""

    def __init__(self, nodes: Sequence[Node], labels: Sequence[str]) -> None:
        self._nodes = list(nodes)
        self.labels = tuple(labels)
        self.names = tuple(label.rsplit(", at ", 1)[0] for label in labels)
        self.terms = tuple(terms_in(nodes))

    @functools.cached_property
    def _slopes(self) -> dict[tuple[int, Term], Node]:
        return {
            (row, term): slope
            for row, gradient in enumerate(gradients(self._nodes))
            for term, slope in gradient.items()
        }

    @functools.cached_property
    def _with_slopes(self) -> list[Node]:
        return in_order([*self._nodes, *self._slopes.values()])

    def along(self, params: Params, point: Mapping[Term, np.ndarray]) -> Derivatives:
        """The values and derivatives at (periods,) points. NumPy computes them."""
        values = on_paths(self._with_slopes, params, point)
        roots = [*self._nodes, *self._slopes.values()]
        results: Any = np.empty((len(roots), len(point[self.terms[0]])))
        for row, root in enumerate(roots):
            results[row] = values[root]
        count = len(self._nodes)
        pattern = Pattern(tuple(self._slopes))
        return Derivatives(results[:count].T, results[count:].T, pattern)

    @functools.cached_property
    def _first_order(self) -> tuple[Evaluator, Pattern]:
        slopes = self._slopes
        # Without the dates much cancels, such as log(x) - log(x(-1)).
        undated = substituted([*self._nodes, *slopes.values()], self._undated)
        return Evaluator(undated), Pattern(tuple(slopes))

    def partials(self, order: int) -> Partials:
        """The derivatives from the second to that order."""
        rank = {term: i for i, term in enumerate(self.terms) if term.date is not None}
        latest: dict[tuple[int, tuple[Term, ...]], Node]
        latest = {(row, ()): node for row, node in enumerate(self._nodes)}
        higher: dict[tuple[int, tuple[Term, ...]], Node] = {}
        for degree in range(1, order + 1):
            slopes = zip(latest, gradients(list(latest.values())), strict=True)
            latest = {
                (row, (*terms, term)): slope
                for (row, terms), gradient in slopes
                for term, slope in gradient.items()
                if term in rank and all(rank[x] <= rank[term] for x in terms)
            }
            if degree > 1:
                higher |= latest
        evaluate = Evaluator(substituted(list(higher.values()), self._undated))

        def at_rest(params: Params, levels: Mapping[str, Scalar]) -> jax.Array:
            return as_vector(evaluate(params, {Term(x): levels[x] for x in levels}))

        return Partials(list(higher), at_rest)

    def _undated(self, term: Term) -> Node:
        graph = self._nodes[0].graph
        return graph.leaf(0.0 if term.is_shock else Term(term.name))

    @functools.cached_property
    def _digest(self) -> str:
        rows, row_of = to_rows(self._nodes)
        return digest(json.dumps([self.labels, rows, [row_of[x] for x in self._nodes]]))

    def fingerprint(self, params: Params) -> str:
        """A digest of the expressions."""
        return self._digest

    def values(self, params: Params, point: Point) -> list[Scalar]:
        """Each equation's value at a point."""
        return Evaluator(self._nodes)(params, point)

    def at_rest(self, params: Params, levels: Mapping[str, Scalar]) -> Derivatives:
        """The values and derivatives where each variable stays at its level."""
        evaluator, pattern = self._first_order
        results = evaluator(params, {Term(name): x for name, x in levels.items()})
        count = len(self._nodes)
        return Derivatives(
            as_vector(results[:count]), as_vector(results[count:]), pattern
        )


@built_in
def dynare(
    specification: str,
    prior: Mapping[str, PriorEntry],
    steady_state: ScalarsByName | None = None,
) -> FirstOrder:
    """The model of a `Specification` in JSON. Saved results call this by name."""
    given = Specification.from_json(specification)
    trends = None
    if given.trends:
        zero = next(iter(given.trends.values())).graph.leaf(0.0)
        slopes = {name: given.trends.get(name, zero) for name in given.observed}
        trends = ObservationTrends(_symbolic(slopes), given.first_period)
    model = (WideStart if given.wide_start else FirstOrder)(
        _equilibrium(given, Prior(prior), steady_state),
        presample=given.presample,
        observation_trends=trends,
        name=given.name,
    )
    model.long_names = given.long_names
    return model


def _symbolic(nodes: Mapping[str, Node], labels: Sequence[str] = ()) -> Equations:
    return SymbolicEquations(list(nodes.values()), labels or list(nodes))


def _equilibrium(
    given: Specification, prior: Prior, function: ScalarsByName | None
) -> Equilibrium:
    formula = _Formula(given, function)
    if function is not None:
        jax.eval_shape(formula, prior.placeholders())  # so that a mistake shows now
    equilibrium = Equilibrium(
        prior,
        tuple(given.variables),
        tuple(given.shocks),
        equations=_symbolic(given.equations, given.labels),
        measurement=_symbolic(given.observed),
        formula=formula,
        static=_symbolic(given.static, given.labels) if given.static else None,
        shock_covariance=given.shock_covariance,
        error_covariance=given.error_covariance,
        hidden=tuple(given.hidden),
        bounds=tuple(Bound(*bound) for bound in given.bounds),
        in_logs=given.in_logs,
        start=given.start,
        root_split=given.root_split,
    )
    if given.planner is None:
        return equilibrium
    problem = PlanningProblem(
        equilibrium.equations,
        variables=(*equilibrium.variables, *equilibrium.hidden),
        dropped=tuple(given.planner["dropped"]),
        instruments=tuple(given.planner["instruments"]),
        loss=_symbolic(given.objective),
        discount=given.planner["discount"],
        commitment=given.planner["commitment"],
    )
    return under_planner(equilibrium, problem, timeless=True)


class _Formula:
    """The steady state in levels, or its guess: the file's, and then the user's."""

    def __init__(self, given: Specification, function: ScalarsByName | None) -> None:
        self._given = given
        self._function = function
        self._evaluate = Evaluator([*given.levels.values(), *given.assigned.values()])

    def __call__(self, params: Params) -> SteadyState:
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
        return SteadyState(params, levels)

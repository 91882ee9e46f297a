"""A Dynare model as plain data, and the equilibrium and the model that it describes.

The plain data are all that a saved result needs to rebuild its model.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from bridgejax.dynare.graph import (
    Evaluator,
    Node,
    from_rows,
    terms_in,
    to_rows,
)
from bridgejax.dynare.roots import Searches
from bridgejax.dynare.symbolic import SymbolicEquations
from bridgejax.errors import ModelError, unknown
from bridgejax.families.dsge.covariance import Covariance
from bridgejax.families.dsge.equations import (
    Equations,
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
    "guesses",
    "residuals",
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
        guesses, residuals: for each unknown that `levels` and `assigned` read, as
            `Searches` takes them. They are saved only if there are any.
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
    guesses: dict[str, Node] = dataclasses.field(default_factory=dict)
    residuals: dict[str, Node] = dataclasses.field(default_factory=dict)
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
        if not self.guesses:
            del fields["guesses"], fields["residuals"]
        if self.planner is None:
            del fields["objective"], fields["planner"]
        return json.dumps(fields | {"nodes": rows}, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Specification":
        """Undo `to_json`."""
        fields = {"objective": {}, "guesses": {}, "residuals": {}} | json.loads(text)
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
    roots = Searches(given.guesses, given.residuals)
    formula = _Formula(given, function, roots)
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
    roots.typical = equilibrium.typical_points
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

    def __init__(
        self, given: Specification, function: ScalarsByName | None, roots: Searches
    ) -> None:
        self._roots = roots
        self._given = given
        self._function = function
        self._evaluate = Evaluator([*given.levels.values(), *given.assigned.values()])

    def __call__(self, params: Params) -> SteadyState:
        values = iter(self._evaluate(params, self._roots(params)))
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

"""A Dynare model as plain data: all that a saved result needs to rebuild it."""

import dataclasses
import json
from typing import Any

from bridgejax.dynare.graph import Node, from_rows, to_rows
from bridgejax.families.dsge.covariance import Covariance

#: The fields that hold expressions, and those that hold covariances.
_EXPRESSIONS = (
    "equations",
    "static",
    "levels",
    "hidden",
    "assigned",
    "observed",
    "trends",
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

    def to_json(self) -> str:
        """The text that is saved."""
        fields = dict(vars(self))
        roots = [node for field in _EXPRESSIONS for node in fields[field].values()]
        rows, row_of = to_rows(roots)
        for field in _EXPRESSIONS:
            fields[field] = {name: row_of[node] for name, node in fields[field].items()}
        for field in _COVARIANCES:
            fields[field] = fields[field] and _covariance_to_lists(fields[field])
        return json.dumps(fields | {"nodes": rows}, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Specification":
        """Undo `to_json`."""
        fields = json.loads(text)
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

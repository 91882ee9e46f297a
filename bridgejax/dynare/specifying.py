"""Write down the model of a program as a `Specification`."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

from bridgejax.dynare.declarations import Kind
from bridgejax.dynare.graph import Node, substituted
from bridgejax.dynare.program import Program
from bridgejax.dynare.shocks import Pair, pair_of
from bridgejax.dynare.snapshot import Calibration, name_of
from bridgejax.dynare.specification import Specification
from bridgejax.dynare.workspace import Unknown
from bridgejax.families.dsge.covariance import Covariance, Entry
from bridgejax.families.dsge.equations import Term


class Measurement(NamedTuple):
    """How `estimation` ties the data to the model.

    Attributes:
        in_logs: whether the data are logarithms of the variables.
        demeaned: whether they are deviations from the steady state.
        first_period, wide_start, presample: as in `Specification`.
    """

    in_logs: bool = False
    demeaned: bool = False
    first_period: float = 1.0
    wide_start: bool = False
    presample: int = 0


class _Builder:
    """Writes the expressions of a specification."""

    def __init__(self, program: Program, now: Calibration) -> None:
        self._program = program
        self._now = now
        self._leaf = program.graph.leaf
        self.variables = program.declared.names(Kind.VARIABLE)

    def _level(self, name: str) -> Node:
        value = self._now.levels.get(name, 0.0)
        if isinstance(value, Unknown):
            raise value.place.error(
                f"The model needs the level of {name!r} in initval, but "
                f"{value.reason}. Pass what it sets in values=, or the whole of "
                "steady_state=."
            )
        return self._leaf(value)

    def _with_levels_of_shocks(self, term: Term) -> Node:
        """A shock varies around its value in `initval`."""
        if not term.is_shock:
            return self._leaf(term)
        is_random = self._program.declared.kinds[term.name] is Kind.SHOCK
        if is_random and term.date is not None:
            return self._level(term.name) + self._leaf(term)
        return self._level(term.name)

    def _in_model_units(self, term: Term) -> Node:
        node = self._with_levels_of_shocks(term)
        is_declared = self._program.declared.kinds.get(term.name) is Kind.VARIABLE
        return node.apply("exp") if self._now.in_logs and is_declared else node

    def dynamic(self) -> list[Node]:
        """The equations, in the units in which they are approximated."""
        return substituted(self._program.equations.dynamic, self._in_model_units)

    def at_rest(self, roots: list[Node]) -> list[Node]:
        """Expressions in levels, with every date the same and no shock."""

        def undated(term: Term) -> Node:
            return (
                self._level(term.name) if term.is_shock else self._leaf(Term(term.name))
            )

        return substituted(roots, undated)

    def from_initval(self, formulas: Mapping[str, Node]) -> dict[str, Node]:
        """Formulas of the steady state, with what they take from `initval` put in."""
        nodes = substituted(
            list(formulas.values()), lambda term: self._level(term.name)
        )
        return dict(zip(formulas, nodes, strict=True))

    def levels(self) -> dict[str, Node]:
        """The steady state where the file has a formula, and `initval` elsewhere."""
        program = self._program
        formulas = program.steady_model.levels if program.steady_model else {}
        if program.function is not None:  # it may leave out only what is known
            unknown = [
                name for name, x in self._now.levels.items() if isinstance(x, Unknown)
            ]
            formulas = dict.fromkeys(unknown, self._leaf(math.nan))
        return self.from_initval(
            {
                name: formulas.get(name) or self._leaf(Term(name))
                for name in self.variables
            }
        )

    def static(self, levels: Mapping[str, Node]) -> list[Node]:
        """The equations to solve: none, if the levels are surely a steady state."""
        if self._program.steady_model is not None:
            return []
        static = self.at_rest(self._program.equations.static)
        zero = self._leaf(0.0)
        at_guess = substituted(static, lambda term: levels.get(term.name, zero))
        return [] if all(residual is zero for residual in at_guess) else static

    def observed(self, name: str, measurement: Measurement) -> Node:
        """The measurement equation of one variable."""

        def in_units_of_data(date: int | None) -> Node:
            node = self._leaf(Term(name, date))
            if measurement.in_logs == self._now.in_logs:
                return node
            return node.apply("log" if measurement.in_logs else "exp")

        if measurement.demeaned:
            return in_units_of_data(0) - in_units_of_data(None)
        return in_units_of_data(0)


def _covariance(names: list[str], pairs: Mapping[Pair, str]) -> Covariance:
    """With each standard deviation, and the entry of each pair, a parameter."""
    place = {name: i for i, name in enumerate(names)}
    entries: dict[str, dict[tuple[int, int], Entry]] = {"corr": {}, "cov": {}}
    for (one, other), parameter in pairs.items():
        if one in place and other in place:
            entries[parameter.split()[0]][place[one], place[other]] = parameter
    return Covariance(tuple(names), entries["corr"], entries["cov"])


def _pair_parameters(program: Program, *points: Calibration) -> dict[Pair, str]:
    """Where a standard deviation changes, Dynare keeps what the file gave of a pair."""
    parameters = {
        pair: name_of("corr" if is_correlation else "cov", pair)
        for point in points
        for pair, is_correlation in point.pairs.items()
    }
    for estimate in program.estimated.estimates.values():
        if len(estimate.subjects) == 2:
            parameters[pair_of(*estimate.subjects)] = estimate.name
    return parameters


def specify(
    program: Program,
    first: Calibration,
    last: Calibration,
    measurement: Measurement,
    start: Mapping[str, float],
) -> Specification:
    """The model of a program.

    Args:
        program: it has reached `last`.
        first: the values at the command that decides the units and the steady state.
        last: those at the estimation, or else the same.
        measurement: that of the estimation.
        start: the starting values of the estimated parameters.
    """
    declared = program.declared
    builder = _Builder(program, first)
    levels = builder.levels()
    hidden = program.equations.hidden
    shocks = declared.names(Kind.SHOCK)
    pairs = _pair_parameters(program, first, last)
    with_error = [
        name
        for name in declared.observed
        if name in start or first.values[name] != 0 or last.values[name] != 0
    ]
    errors = _covariance(declared.observed, pairs)
    sds = tuple(name if name in with_error else 0.0 for name in declared.observed)
    assigned = program.steady_model.parameters if program.steady_model else {}
    return Specification(
        name=program.path.stem,
        variables=builder.variables,
        shocks=shocks,
        labels=program.equations.labels,
        equations=_numbered(builder.dynamic()),
        static=_numbered(builder.static(levels)),
        levels=levels,
        hidden=dict(zip(hidden, builder.at_rest(list(hidden.values())), strict=True)),
        assigned=builder.from_initval(assigned),
        observed={
            name: builder.observed(name, measurement) for name in declared.observed
        },
        trends=program.trends,
        first_period=measurement.first_period,
        in_logs=first.in_logs,
        wide_start=measurement.wide_start,
        presample=measurement.presample,
        shock_covariance=_covariance(shocks, pairs),
        error_covariance=dataclasses.replace(errors, sds=sds) if with_error else None,
        long_names=declared.long_names,
        start=dict(start),
    )


def _numbered(nodes: list[Node]) -> dict[str, Node]:
    return {str(number): node for number, node in enumerate(nodes, start=1)}

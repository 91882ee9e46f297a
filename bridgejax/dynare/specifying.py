"""The values that a program has reached, and its model written down in plain data."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from bridgejax.dynare.datafiles import read_mode
from bridgejax.dynare.declarations import Kind
from bridgejax.dynare.graph import Node, parameters_in, substituted, terms_in
from bridgejax.dynare.model_block import PLANNED, ModelBlock
from bridgejax.dynare.policy import DISCOUNT, PLANNING
from bridgejax.dynare.program import Program
from bridgejax.dynare.shocks import Pair, pair_of
from bridgejax.dynare.specification import Specification
from bridgejax.dynare.workspace import Unknown, Value
from bridgejax.families.dsge.covariance import Covariance, Entry
from bridgejax.families.dsge.equations import Term
from bridgejax.families.dsge.equilibrium import ROOT_SPLIT


class Calibration(NamedTuple):
    """A copy of the values at one point of a file.

    Attributes:
        values: by the names that the model's parameters have. A pair of shocks is in
            it twice: with its correlation, and with its covariance.
        levels: of variables and shocks, from `initval`.
        pairs: for each pair that moves together, whether it is given by `corr`.
        stated: those correlations as given. Dynare estimates with these, if it
            estimates any standard deviation or correlation.
        in_logs: whether `loglinear` is in force.
    """

    values: dict[str, Value]
    levels: dict[str, Value]
    pairs: dict[Pair, bool]
    stated: dict[str, Value]
    in_logs: bool


def name_of(kind: str, pair: tuple[str, ...]) -> str:
    """That of a pair's parameter, whose kind is "corr" or "cov"."""
    return f"{kind} {', '.join(pair)}"


def calibration(program: Program) -> Calibration:
    """The values as they are now."""
    workspace, shocks = program.workspace, program.shocks
    values = program.parameters()
    for name in program.declared.names(Kind.SHOCK, Kind.VARIABLE):
        values[name] = shocks.sd(name)
    for pair, covariance in shocks.covariances.items():
        for order in (pair, pair[::-1]):
            values[name_of("corr", order)] = shocks.correlation(pair)
            values[name_of("cov", order)] = covariance
    pairs = {}
    for pair, (is_correlation, value) in shocks.pairs().items():
        pairs[pair] = is_correlation
        for order in (pair, pair[::-1]):
            values[name_of("corr" if is_correlation else "cov", order)] = value
    stated = {
        name_of("corr", pair): value
        for pair, value in shocks.stated.items()
        if pair not in shocks.given_pairs()
    }
    in_logs = bool(workspace.whole_option("loglinear", 0))
    return Calibration(
        values | workspace.given, dict(workspace.levels), pairs, stated, in_logs
    )


def starting_values(program: Program, now: Calibration) -> dict[str, Value]:
    """Those of the estimated parameters: from a mode file, as given, or the mean."""
    workspace, estimated = program.workspace, program.estimated
    start: dict[str, Value] = {}
    for estimate in estimated.estimates.values():
        calibrated = now.values.get(estimate.name, 0.0)
        use_calibration = estimated.use_calibration and isinstance(calibrated, float)
        if not math.isnan(estimate.initial):
            start[estimate.name] = estimate.initial
        elif use_calibration or estimate.shape is None:
            start[estimate.name] = calibrated
        else:
            start[estimate.name] = estimate.prior_mean
    if "mode_file" in workspace.options and not start.keys() <= workspace.given.keys():
        names = list(estimated.priors())
        start |= read_mode(workspace.options["mode_file"], program.path.parent, names)
    return {name: workspace.given.get(name, value) for name, value in start.items()}


def known(name: str, value: Value, program: Program, role: str = "") -> float:
    """A value that the model needs."""
    if isinstance(value, Unknown):
        raise value.error(name, role)
    if not math.isfinite(value):
        place = program.declared.places.get(name, program.place)
        raise place.error(f"The value of {role}{name!r} is {value}.")
    return value


def _is_finite(value: Value) -> bool:
    return isinstance(value, float) and math.isfinite(value)


def _following_instruments(program: Program) -> dict[str, Node]:
    """The parameters that `steady_state_model` sets from a planner's instruments."""
    if program.planner is None or program.steady_model is None:
        return {}
    instruments = program.planner.instruments
    steady = program.steady_model
    if instruments and steady.guesses and steady.parameters:
        raise program.place.error(
            "With a planner's instruments, a steady state that calls a solver cannot "
            "set parameters. Set them in the file."
        )
    return {
        name: formula
        for name, formula in program.steady_model.parameters.items()
        if any(term.name in instruments for term in terms_in([formula]))
    }


def parameters_at(
    program: Program, specification: Specification, values: Mapping[str, Value]
) -> dict[str, float]:
    """Every parameter that has a value, with those that the steady state sets."""
    given = specification
    formulas = (given.levels, given.assigned, given.guesses, given.residuals)
    inputs = parameters_in([node for group in formulas for node in group.values()])
    groups = (given.equations, given.static, given.trends, given.objective)
    used = parameters_in([node for group in groups for node in group.values()])
    used += [DISCOUNT] if given.planner else []
    own = {name: values[name] for name in program.declared.names(Kind.PARAMETER)}
    for name in inputs:
        known(name, own[name], program)
    assigned = program.assigned_by_steady_state(own)

    # These have a value only once the planner's steady state is found.
    for name in _following_instruments(program).keys() - {*inputs, *used}:
        del own[name]

    params = {}
    for name, value in own.items():
        if name in assigned and name not in inputs and name not in given.start:
            # If it is not finite, solving the model says so. Until then any will do.
            value = assigned[name] if _is_finite(assigned[name]) else 0.0
        if name in used or name in given.start or _is_finite(value):
            params[name] = known(name, value, program)
    covariances = (given.shock_covariance, given.error_covariance)
    for covariance in filter(None, covariances):
        role = "the standard deviation "
        for sd in covariance.sds:
            if isinstance(sd, str):
                params[sd] = known(sd, values[sd], program, role)
        pairs = {**covariance.correlations, **covariance.covariances}
        for name in map(str, pairs.values()):
            params[name] = known(name, values.get(name, 0.0), program)
    return params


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

    def __init__(self, program: Program, block: ModelBlock, now: Calibration) -> None:
        self._program = program
        self._block = block
        self._now = now
        self._leaf = program.graph.leaf
        self.variables = program.declared.names(Kind.VARIABLE)
        steady = program.steady_model
        self.guesses = steady.guesses if steady else {}
        self.residuals = steady.residuals if steady else {}

    def _level(self, name: str) -> Node:
        if name in self.guesses:  # an unknown stays what it is
            return self._leaf(Term(name))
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
        return self.approximated(self._block.dynamic)

    def approximated(self, roots: list[Node]) -> list[Node]:
        """A parameter that follows a planner's instrument reads its steady state."""
        planner = self._program.planner

        def at_rest(term: Term) -> Node:
            if planner and term.name in planner.instruments:
                return self._in_model_units(term._replace(date=None))
            return self._level(term.name)

        formulas = _following_instruments(self._program)
        nodes = substituted(list(formulas.values()), at_rest)
        parameters = dict(zip(formulas, nodes, strict=True))
        return substituted(roots, self._in_model_units, parameters)

    def objective(self) -> dict[str, Node]:
        """The planner's, in those units."""
        planner = self._program.planner
        if planner is None:
            return {}
        return {"loss": self.approximated([planner.objective])[0]}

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
        """The equations to solve: none, if the levels are surely a steady state.

        A planner solves equations of its own.
        """
        if self._program.steady_model is not None or self._program.planner:
            return []
        static = self.at_rest(self._block.static)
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


def in_model_units(program: Program, roots: list[Node], in_logs: bool) -> list[Node]:
    """Expressions, in the units in which a program's equations are approximated."""
    now = calibration(program)._replace(in_logs=in_logs)
    return _Builder(program, program.equations, now).approximated(roots)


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
    block = program.with_auxiliaries() if measurement.wide_start else program.equations
    builder = _Builder(program, block, first)
    levels = builder.levels()
    hidden = block.hidden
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
        labels=block.labels,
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
        root_split=_root_split(program),
        bounds=[x._replace(level=_in_units(x.level, first)) for x in block.bounds],
        guesses=builder.from_initval(builder.guesses),
        residuals=builder.from_initval(builder.residuals),
        objective=builder.objective(),
        planner=_planner(program, block),
    )


def _planner(program: Program, block: ModelBlock) -> dict[str, Any] | None:
    if program.planner is None:
        return None
    (keyword, head, _), _, instruments = program.planner
    dropped = [row for row, label in enumerate(block.labels) if label == PLANNED]
    if not dropped or len(instruments) not in (0, len(dropped)):
        raise head.error(
            f"{keyword} needs one equation fewer than variables for each instrument, "
            f"and the model has {len(dropped)} fewer."
        )
    return {
        "dropped": dropped,
        "instruments": instruments,
        "discount": DISCOUNT,
        "commitment": PLANNING[keyword],
    }


def _in_units(level: float, now: Calibration) -> float:
    if not now.in_logs:
        return level
    return math.log(level) if level > 0 else -math.inf


def _root_split(program: Program) -> float:
    split = program.workspace.option("qz_criterium", ROOT_SPLIT)
    if not 0 < split < math.inf:
        span = program.workspace.options["qz_criterium"]
        raise span.error("qz_criterium must be a positive number.")
    return split


def _numbered(nodes: list[Node]) -> dict[str, Node]:
    return {str(number): node for number, node in enumerate(nodes, start=1)}

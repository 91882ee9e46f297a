"""The values at the point that a program has reached."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from bridgejax.dynare.datafiles import read_mode
from bridgejax.dynare.declarations import Kind
from bridgejax.dynare.graph import parameters_in
from bridgejax.dynare.program import Program
from bridgejax.dynare.shocks import Pair
from bridgejax.dynare.specification import Specification
from bridgejax.dynare.workspace import Unknown, Value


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
    pairs = {
        pair: pair in shocks.stated
        for pair, covariance in shocks.covariances.items()
        if covariance != 0 or shocks.stated.get(pair, 0) != 0
    }
    stated = {name_of("corr", pair): value for pair, value in shocks.stated.items()}
    stated = {name: workspace.given.get(name, value) for name, value in stated.items()}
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


def parameters_at(
    program: Program, specification: Specification, values: Mapping[str, Value]
) -> dict[str, float]:
    """Every parameter that has a value, with those that the steady state sets.

    Raises:
        ModelError: if the model needs one that has none.
    """
    given = specification
    inputs = parameters_in([*given.levels.values(), *given.assigned.values()])
    groups = (given.equations, given.static, given.trends)
    used = parameters_in([node for group in groups for node in group.values()])
    own = {name: values[name] for name in program.declared.names(Kind.PARAMETER)}
    for name in inputs:
        known(name, own[name], program)
    assigned = program.assigned_by_steady_state(own)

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

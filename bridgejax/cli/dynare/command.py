"""The options of `bridgejax dynare`, and its way through a file."""

import argparse
import itertools
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from bridgejax.cli.dynare import estimating, forecasting, policy, simulating, solving
from bridgejax.cli.dynare.context import Context, FileRun
from bridgejax.cli.dynare.estimating import SAMPLE
from bridgejax.dynare import experiments, keywords
from bridgejax.dynare.macro_expressions import MacroEvaluator
from bridgejax.dynare.reader import open_program
from bridgejax.dynare.shocks import read_paths
from bridgejax.dynare.source import Place, Span
from bridgejax.dynare.syntax import Statement, parse_command
from bridgejax.errors import BridgeError, ModelError, collecting_warnings, listing
from bridgejax.limits import within_limit

_DESCRIPTION = (
    "Carry out the steady, check, stoch_simul, estimation, shock_decomposition, "
    "forecast, conditional_forecast, perfect foresight, OccBin and optimal policy of a "
    "Dynare file."
)


class _Handler(NamedTuple):
    """What carries out a command, and the options that it heeds."""

    carry_out: Callable[[Context], None]
    options: str = ""


_OF_STOCH_SIMUL = (
    "order qz_criterium irf irf_shocks ar hp_filter loglinear nograph nodisplay "
    "print noprint nomoments nocorr nofunctions nodecomposition pruning periods drop "
    "relative_irf bandpass_filter"
)
_OF_A_PLANNER = f"{_OF_STOCH_SIMUL} instruments planner_discount"
_OF_A_SOLVER = (
    "periods lmmcp constant_simulation_length endval_steady simul_periods "
    "simul_check_ahead_periods noprint"
)
_HANDLERS = {
    "steady": _Handler(solving.steady),
    "check": _Handler(solving.check),
    "stoch_simul": _Handler(solving.stoch_simul, _OF_STOCH_SIMUL),
    "ramsey_policy": _Handler(solving.stoch_simul, _OF_A_PLANNER),
    "discretionary_policy": _Handler(solving.stoch_simul, _OF_A_PLANNER),
    **dict.fromkeys(experiments.SOLVERS, _Handler(simulating.solver, _OF_A_SOLVER)),
    "rplot": _Handler(simulating.graph),
    "occbin_graph": _Handler(simulating.graph),
    "osr": _Handler(policy.osr, _OF_STOCH_SIMUL),
    "estimation": _Handler(
        estimating.estimation,
        f"{SAMPLE} order lik_init diffuse_filter mode_file bayesian_irf irf forecast "
        "prior_trunc qz_criterium nograph nodisplay",
    ),
    "shock_decomposition": _Handler(
        estimating.shock_decomposition,
        f"{SAMPLE} parameter_set use_shock_groups nograph nodisplay",
    ),
    "forecast": _Handler(forecasting.forecast, "periods nograph nodisplay"),
    "conditional_forecast": _Handler(
        forecasting.conditional_forecast, "periods controlled_varexo parameter_set"
    ),
}


def add_command(
    commands: "argparse._SubParsersAction[argparse.ArgumentParser]",
) -> None:
    """Declare the command and its options."""
    parser = commands.add_parser(
        "dynare", help="run a Dynare file", description=_DESCRIPTION
    )
    parser.add_argument("file", type=Path, metavar="FILE.mod", help="the model")
    parser.add_argument(
        "-D", "--define", action="append", metavar="NAME=VALUE", help="a macro variable"
    )
    parser.add_argument(
        "--value",
        action="append",
        metavar="NAME=VALUE",
        help="a parameter that the file leaves to MATLAB",
    )
    parser.add_argument(
        "--ignore-matlab",
        action="store_true",
        help="take it that scripts, eval and the like set no value of the model",
    )
    parser.add_argument(
        "--particles", type=int, help="of an estimation (default: 2048 or more)"
    )
    parser.add_argument(
        "--draws",
        type=int,
        default=4000,
        help="the paths of a forecast (default: 4000)",
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument(
        "--output", type=Path, metavar="FOLDER", help="default: FILE-results"
    )
    parser.set_defaults(run=run)


def _settings(option: str, given: list[str] | None) -> dict:
    """Each NAME=VALUE, whose value is in the macro language. A bare name has None."""
    evaluator = MacroEvaluator(no_value=None)
    for setting in given or ():
        span = Span.at(setting, Place(f"{option} {setting}", 1))
        if setting.startswith(("cov ", "corr ")):  # the name of a pair is no macro's
            name = setting.partition("=")[0]
            value = evaluator.value(span.part(len(name) + 1))
            evaluator.variables[name.strip()] = value
        else:
            evaluator.define(span)
    return evaluator.variables


def _carry_out(state: FileRun, statement: Statement, number: int) -> None:
    handler = _HANDLERS[statement.keyword]
    context = Context(state, statement, number)
    place = statement.head.place()
    print(f"\n=== {statement.keyword}, line {place.line} ===", flush=True)
    ignored = [x for x in context.command.options if x not in handler.options.split()]
    if ignored:
        context.skip(f"of {statement.keyword}, the options {listing(ignored, 40)}")
    if state.program.matlab.is_uncertain:
        context.skip(
            f"the MATLAB loop or condition around {statement.keyword}: it ran once"
        )
    try:
        handler.carry_out(context)
    except BridgeError as error:
        if ", column " in str(error).partition(": ")[0]:
            raise
        raise type(error)(f"{place}: {error}") from None


def _spans(lines: list[int]) -> list[str]:
    """Runs of consecutive numbers, as in 3-5."""
    runs = itertools.groupby(
        enumerate(sorted(set(lines))), lambda pair: pair[1] - pair[0]
    )
    ends = [[line for _, line in run] for _, run in runs]
    return [str(run[0]) + f"-{run[-1]}" * (len(run) > 1) for run in ends]


def _print_summary(state: FileRun) -> None:
    skipped = list(state.skipped)
    matlab = state.program.matlab.skipped
    for file in dict.fromkeys(place.file for place in matlab):
        lines = _spans([place.line for place in matlab if place.file == file])
        skipped.append(f"MATLAB in {Path(file).name}, lines {listing(lines, 30)}")
    if end := state.program.matlab.end:
        skipped.append(f"all after the {end.text.strip()} at line {end.place().line}")
    if skipped:
        print("\nSkipped:", *skipped, sep="\n  ")
    if state.written:
        print(f"\nWrote in {state.folder}: {listing(state.written, 30)}")


def run(options: argparse.Namespace) -> None:
    """Go through the file, and end with what was skipped and what was written."""
    with collecting_warnings() as warnings:
        _go_through(options, warnings)


def _go_through(options: argparse.Namespace, warnings: list[str]) -> None:
    values = _settings("--value", options.value)
    answered = values if values or options.ignore_matlab else None
    program = open_program(
        options.file, _settings("-D", options.define), answered, None
    )
    state = FileRun(
        program=program,
        experiments=experiments.Experiments(program),
        folder=options.output or Path(f"{options.file.stem}-results"),
        name=options.file.name,
        seed=options.seed,
        particles=options.particles,
        draws=within_limit("--draws", options.draws, "draws"),
        warnings=warnings,
    )
    counts: Counter[str] = Counter()
    try:
        for statement in program.run():
            keyword = statement.keyword
            if keyword not in experiments.SOLVERS:
                state.experiments.follow(statement)
            if keyword in _HANDLERS:
                counts[keyword] += 1
                _carry_out(state, statement, counts[keyword])
            elif keyword == "shock_groups":
                name = parse_command(statement.head).options.get("name")
                state.groups[name.text if name else "default"] = statement
            elif keyword == "conditional_forecast_paths":
                state.paths = read_paths(statement.entries, program.workspace)
            elif keyword not in ("plot_conditional_forecast", *experiments.COMMANDS):
                reason = keywords.STATEMENTS[keyword].subject
                note = f" ({reason} is not supported)" if reason else ""
                state.skipped.append(
                    f"line {statement.head.place().line}: {keyword}{note}"
                )
    finally:
        _print_summary(state)
    if not counts:
        raise ModelError(
            f"{options.file} has none of the commands {listing(_HANDLERS)}."
        )

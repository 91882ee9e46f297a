"""The arguments of `bridgejax stress`."""

import argparse
from pathlib import Path

from bridgejax.cli.stress.cases import USUAL_CONDITIONS
from bridgejax.cli.stress.choices import DEFAULT_LAGS, TREATMENTS
from bridgejax.cli.stress.command import run
from bridgejax.errors import listing

_DESCRIPTION = (
    "Fit a BVAR to a history, impose the paths of some scenarios on it, and write a "
    "report on what follows for the other series."
)


def add_command(
    commands: "argparse._SubParsersAction[argparse.ArgumentParser]",
) -> None:
    """Declare the command and its options.

    Args:
        commands: the result of the main parser's `add_subparsers`.
    """
    parser = commands.add_parser(
        "stress", help="a stress test from two files", description=_DESCRIPTION
    )
    _add_inputs(parser)
    _add_model(parser.add_argument_group("the BVAR (each choice is printed)"))
    _add_reading(parser.add_argument_group("ambiguous files"))
    _add_output(parser.add_argument_group("the output"))
    parser.set_defaults(run=run)


def _add_names(group: "argparse._ActionsContainer", flag: str, text: str) -> None:
    group.add_argument(flag, nargs="+", metavar="NAME", help=text)


def _add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "history",
        type=Path,
        metavar="HISTORY",
        help="a CSV or Excel file of past data, or a saved posterior of any model",
    )
    parser.add_argument(
        "scenarios",
        type=Path,
        nargs="+",
        metavar="SCENARIO",
        help="a file of future paths, by period or by year; empty cells are left free",
    )
    parser.add_argument(
        "--baseline",
        metavar="FILE",
        help=(
            "the file, sheet or name of the scenario with which the others are "
            "compared (default: the model's own forecast)"
        ),
    )
    _add_names(parser, "--sheet", "the scenarios' sheets (default: all with dates)")
    parser.add_argument("--history-sheet", metavar="NAME", help="the history's sheet")
    _add_names(parser, "--variables", "the series (default: all in the history)")
    _add_names(
        parser,
        "--condition-on",
        "the paths to impose (default: every filled cell, but of a complete table "
        f"only {listing(USUAL_CONDITIONS)}, if it has them)",
    )


def _add_model(group: "argparse._ArgumentGroup") -> None:
    group.add_argument("--lags", type=int, help=f"default: {DEFAULT_LAGS}")
    _add_names(group, "--log", "series to model in logs")
    group.add_argument(
        "--no-log", nargs="*", metavar="NAME", help="series not to; alone, all"
    )
    group.add_argument(
        "--floor", nargs="+", metavar="NAME=VALUE", help="lower bounds of series"
    )
    group.add_argument(
        "--no-floor", nargs="*", metavar="NAME", help="series with none; alone, all"
    )
    _add_names(group, "--persistent", "series whose prior is a random walk")
    _add_names(group, "--not-persistent", "series whose prior is white noise")
    group.add_argument(
        "--pandemic",
        choices=TREATMENTS,
        help=(
            "what to do with March to September 2020 and the periods that have them "
            "as lags (default: drop)"
        ),
    )


def _add_reading(group: "argparse._ArgumentGroup") -> None:
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    group.add_argument(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 1/4/2020 is in April",
    )
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument(
        "--frequency", choices=("Y", "Q", "M"), help="years, quarters or months"
    )


def _add_output(group: "argparse._ArgumentGroup") -> None:
    group.add_argument(
        "--unit",
        nargs="+",
        metavar="NAME=UNIT",
        help="labels for the charts; a UNIT alone serves all series not in logs",
    )
    group.add_argument(
        "--draws", type=int, default=4000, help="the number of paths (default: 4000)"
    )
    group.add_argument("--seed", type=int, default=0, help="default: 0")
    group.add_argument(
        "--output",
        type=Path,
        default=Path("stress"),
        metavar="FOLDER",
        help="default: stress",
    )

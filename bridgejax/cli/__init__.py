"""The command line: the demo, a stress test, a Dynare file, and a self-check.

`main` reads the options, runs one command, and turns each warning or error into one
line on stderr. A command is a file with a function `run`. Read `demo`, which runs when
no command is named, and then the folders `stress` and `dynare`. `output` writes the
tables and charts of all.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from bridgejax.backend import disk_cache
from bridgejax.cli import demo, doctor, dynare, stress
from bridgejax.errors import BridgeError


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bridgejax: error: {message} (see {self.prog} --help)\n")


def _make_parser() -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = _Parser(
        prog="bridgejax",
        description=(
            "Bayesian macroeconomic scenario analysis. With no command, a demo."
        ),
    )
    parser.set_defaults(run=demo.run)
    commands = parser.add_subparsers(title="commands")
    stress.add_command(commands)
    dynare.add_command(commands)
    doctor.add_command(commands)
    for own in (parser, *commands.choices.values()):
        own.add_argument(
            "--no-cache",
            action="store_true",
            default=argparse.SUPPRESS,  # or a command's default would undo the flag
            help="do not keep compiled code on disk",
        )
    return parser


def _report(kind: str, message: Exception | str) -> None:
    one_line = " ".join(str(message).split())
    print(f"bridgejax: {kind}: {one_line}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _report("warning", message)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments`, by default the process's own.

    The exit code is 0, or 1 after an error in the input or with a file. Options that
    cannot be read end the process with code 2.
    """
    options = _make_parser().parse_args(arguments)
    if "no_cache" in options:
        os.environ[disk_cache.SWITCH] = "0"

    import matplotlib  # here, so that --help does not wait for it

    matplotlib.use("Agg")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            options.run(options)
        except (BridgeError, OSError) as error:
            _report("error", error)
            return 1
    return 0

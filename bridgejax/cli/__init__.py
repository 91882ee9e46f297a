"""The command line: the demo, and a stress test from two files."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from bridgejax.backend.runtime import enable_compilation_cache
from bridgejax.cli import demo, stress
from bridgejax.errors import BridgeError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bridgejax: error: {message} (see {self.prog} --help)\n")


def _one_line(message: Any) -> str:
    return " ".join(str(message).split())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    parser = _Parser(
        prog="bridgejax",
        description="Bayesian macroeconomic scenario analysis. With no command, a demo.",
    )
    parser.add_argument(
        "--no-cache", action="store_true", help="do not keep compiled code on disk"
    )
    parser.set_defaults(run=demo.run)
    stress.add_command(parser.add_subparsers(title="commands"))
    options = parser.parse_args(arguments)
    if not options.no_cache:
        enable_compilation_cache()
    import matplotlib

    matplotlib.use("Agg")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"bridgejax: warning: {_one_line(message)}", file=sys.stderr
        )
        try:
            options.run(options)
        except (BridgeError, OSError) as error:
            print(f"bridgejax: error: {_one_line(error)}", file=sys.stderr)
            return 1
    return 0

"""What one of a file's commands has to work with."""

import dataclasses
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import pandas as pd

from bridgejax.cli.output import key_of, write_chart, write_table
from bridgejax.data.files import make_folder
from bridgejax.dynare.declarations import Kind
from bridgejax.dynare.experiments import Experiments, Simulation
from bridgejax.dynare.program import Program
from bridgejax.dynare.reader import ModFile, as_it_stands
from bridgejax.dynare.shocks import Paths
from bridgejax.dynare.source import Span
from bridgejax.dynare.syntax import Command, Statement, parse_command
from bridgejax.dynare.workspace import whole
from bridgejax.errors import unknown
from bridgejax.inference.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A chart has at most so many panels. Further variables go on further charts.
_PANELS = 12


@dataclasses.dataclass
class FileRun:
    """The state of one run through a file.

    Attributes:
        program: the file, at the command in progress.
        experiments: its perfect foresight and OccBin.
        folder: where results go.
        name: that of the file.
        seed: each command's key is folded from this one's.
        particles, draws: of an estimate (None for the default), and of a forecast.
        warnings: those so far.
        posterior: that of the last `estimation`.
        paths: those of the last block `conditional_forecast_paths`.
        simulation: that of the last experiment.
        simulated_periods: those of the last `stoch_simul` that gave any.
        groups: the blocks `shock_groups` so far, by name.
        skipped: a line for each thing that was not done.
        written: the names of the files so far.
    """

    program: Program
    experiments: Experiments
    folder: Path
    name: str
    seed: int
    particles: int | None
    draws: int
    warnings: list[str]
    posterior: Posterior | None = None
    paths: Paths | None = None
    simulation: Simulation | None = None
    simulated_periods: int = 0
    groups: dict[str, Statement] = dataclasses.field(default_factory=dict)
    skipped: list[str] = dataclasses.field(default_factory=list)
    written: list[str] = dataclasses.field(default_factory=list)

    @property
    def progress(self) -> bool:
        """Whether someone is watching."""
        return sys.stderr.isatty()


class Context:
    """The command that a run has reached, the `number`-th with its keyword."""

    def __init__(self, run: FileRun, statement: Statement, number: int) -> None:
        self.run = run
        self.statement = statement
        self.command: Command = parse_command(statement.head)
        self.workspace = run.program.workspace
        self.key = jax.random.fold_in(key_of(run.seed), statement.head.start)
        self._prefix = statement.keyword + (f"-{number}" if number > 1 else "")

    def mod(self) -> ModFile:
        """The model and the values as they are now."""
        return as_it_stands(self.run.program, self.statement)

    def own_count(self, option: str, default: int) -> int:
        """An option of this command alone: `periods` means something else in others."""
        span = self.command.options.get(option)
        if span is None:
            return default
        return whole(self.workspace.number(span), option, 1, span)

    def has(self, flag: str) -> bool:
        """Whether a flag of this command or of an earlier one is in force."""
        return bool(self.workspace.whole_option(flag, 0))

    def variables(self, default: Sequence[str] = ()) -> list[str]:
        """Those that follow the command; or else the default, or all."""
        declared = self.run.program.declared
        listed = [
            declared.require(item.name, self.command.span, Kind.VARIABLE)
            for item in self.command.items
        ]
        return list(dict.fromkeys(listed or default or declared.names(Kind.VARIABLE)))

    def parameter_set(self) -> str:
        """That which the command names, in lower case, or nothing."""
        span = self.command.options.get("parameter_set")
        name = "" if span is None else span.text.lower()
        if span is not None and name.startswith("prior"):
            raise span.error(f"parameter_set={span.text} is not supported.")
        return name

    def shocks(self, option: Span) -> list[str]:
        """Those that an option lists in brackets."""
        names = option.text.strip("()[] \n").replace(",", " ").split()
        known = self.run.program.declared.names(Kind.SHOCK)
        for name in names:
            if name not in known:
                raise option.error(unknown("shock", name, known))
        return names

    def skip(self, what: str) -> None:
        """Note something that was not done."""
        self.run.skipped.append(f"line {self.statement.head.place().line}: {what}")

    def show(
        self, title: str, table: pd.DataFrame | pd.Series, digits: int = 4
    ) -> None:
        """Print a table under a title."""
        table = table.rename_axis(
            index=None if table.index.nlevels == 1 else table.index.names
        )
        if isinstance(table, pd.DataFrame):
            table = table.rename_axis(columns=None)

        def number(value: float) -> str:
            is_tiny = 1e-10 < abs(value) < 10.0 ** (1 - digits) / 2
            return (
                f"{value:.2e}"
                if is_tiny
                else f"{round(value, digits) + 0.0:.{digits}f}"
            )

        print(f"\n{title}\n{table.to_string(float_format=number)}", flush=True)

    def path(self, name: str) -> Path:
        """Where one of the command's results goes."""
        make_folder(self.run.folder)
        self.run.written.append(f"{self._prefix}-{name}")
        return self.run.folder / self.run.written[-1]

    def write(self, name: str, table: pd.DataFrame) -> None:
        """Write a table whose rows begin with a name."""
        write_table(table, self.path(f"{name}.csv"))

    def draw(
        self, name: str, plot: Callable[[list[str]], "Figure"], panels: list[str]
    ) -> None:
        """Write as many charts as some panels need, unless `nograph` forbids it."""
        if "nograph" in self.command.options:
            return
        for page, first in enumerate(range(0, len(panels), _PANELS), start=1):
            figure = plot(panels[first : first + _PANELS])
            suffix = f"-{page}" if len(panels) > _PANELS else ""
            write_chart(figure, self.path(f"{name}{suffix}.png"))

"""The commands of perfect foresight and OccBin, and those that draw their paths."""

import pandas as pd

from bridgejax import plots
from bridgejax.cli.dynare.context import Context
from bridgejax.dynare.declarations import Kind

#: The first periods are printed, and the last.
_PRINTED = 5


def solver(context: Context) -> None:
    """Print the ends of the path, and write all of it."""
    simulation = context.run.experiments.follow(context.statement)
    assert simulation is not None
    context.run.simulation = simulation
    path = simulation.path
    context.write("path", path.join(simulation.shocks).T)
    if simulation.linear is not None:
        context.write("linear", simulation.linear.T)
    if "noprint" not in context.command.options:
        shown = path.index[:_PRINTED].union(path.index[-1:])
        context.show("SIMULATED LEVELS, by period", path.loc[shown].T, digits=6)
    if not (
        context.run.program.blocks("rplot")
        or context.run.program.blocks("occbin_graph")
    ):
        _draw(context, list(path.columns[path.nunique() > 1]))


def graph(context: Context) -> None:
    """Draw the variables and shocks that `rplot` or `occbin_graph` lists."""
    if context.run.simulation is None:
        context.skip(f"{context.statement.keyword}, for lack of a simulated path")
        return
    declared, command = context.run.program.declared, context.command
    listed = [
        declared.require(item.name, command.span, Kind.VARIABLE, Kind.SHOCK)
        for item in command.items
    ]
    _draw(context, list(dict.fromkeys(listed)) or declared.names(Kind.VARIABLE))


def _draw(context: Context, names: list[str]) -> None:
    simulation = context.run.simulation
    assert simulation is not None
    lines = {"path": simulation.path.join(simulation.shocks)}
    if simulation.linear is not None:
        linear = simulation.linear.join(simulation.shocks)
        lines = {"piecewise linear": lines["path"], "linear": linear}
    by_name = pd.concat(lines, axis=1).swaplevel(axis=1)
    long_names = context.run.program.declared.long_names
    context.draw(
        "paths",
        lambda panels: plots.lines(
            {name: by_name[name] for name in panels},
            titles={name: long_names.get(name, name) for name in panels},
            units=dict.fromkeys(panels, "level"),
            x_label="period",
        ),
        names,
    )

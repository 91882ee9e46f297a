"""`osr`. A planner's commands need no more than `stoch_simul` of the model under it."""

import pandas as pd

from bridgejax.cli.dynare import solving
from bridgejax.cli.dynare.context import Context


def osr(context: Context) -> None:
    """Find the best coefficients, keep them, and go on as `stoch_simul` does."""
    rule = context.mod().optimal_rule()
    for name, value in rule.coefficients.items():
        context.workspace.given.pop(name, None)
        context.workspace.set_parameter(name, value, context.statement.head.place())
    values = pd.Series(rule.coefficients, name="value").rename_axis("parameter")
    context.write("coefficients", values.to_frame())
    if not context.has("noprint"):
        context.show("OPTIMAL VALUE OF THE PARAMETERS", values, digits=6)
        losses = {"at the start": rule.initial_loss, "at the optimum": rule.loss}
        context.show("OBJECTIVE FUNCTION", pd.Series(losses), digits=6)
    solving.stoch_simul(context)

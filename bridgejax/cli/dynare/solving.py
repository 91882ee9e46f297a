"""`steady`, `check` and `stoch_simul`."""

import functools

import numpy as np
import pandas as pd

from bridgejax.analysis.solution import Solution, solve
from bridgejax.backend.runtime import computing
from bridgejax.cli.dynare.context import Context
from bridgejax.dynare.reader import ModFile, warn_of_order
from bridgejax.errors import ModelError, listing

#: As in Dynare, a variable that responds by less than this is not drawn.
_LEAST_RESPONSE = 1e-10


@computing()
def steady(context: Context) -> None:
    """Print the steady state."""
    mod = context.mod()
    levels = mod.model.steady_state_at(mod.model.prior.complete(mod.params))
    context.show("STEADY-STATE RESULTS", pd.Series(levels, mod.model.states), digits=6)
    if free := mod.model.equilibrium.free_levels:
        print(f"\nIt is not unique: the equations leave {listing(free)} free.")


@computing()
def check(context: Context) -> None:
    """Print the roots, and whether they give one stable solution."""
    mod = context.mod()
    params = mod.model.prior.complete(mod.params)
    mod.model.steady_state_at(params)
    roots = mod.model.roots(mod.model.equilibrium.steady_state(params))
    values = roots.values
    table = {"modulus": np.abs(values), "real": values.real, "imaginary": values.imag}
    context.show("EIGENVALUES", pd.DataFrame(table, range(1, len(values) + 1)))
    try:
        solve(mod.model, params)
    except ModelError as error:
        print(f"\n{error}")
    else:
        print(f"\nThe model has {roots.comparison}. The rank condition is verified.")


def _with_unit_shocks(mod: ModFile) -> dict[str, float]:
    """The parameters, with the shocks independent and of size one."""
    pairs = [name for name in mod.params if name.startswith(("corr ", "cov "))]
    return mod.params | dict.fromkeys(mod.model.shocks, 1.0) | dict.fromkeys(pairs, 0.0)


@computing()
def _policy(mod: ModFile, steady_state: pd.Series) -> pd.DataFrame:
    """Dynare's table: a column for each variable, and a row for what it depends on."""
    model = mod.model
    named = model.system_at(model.prior.complete(_with_unit_shocks(mod))).named
    lags = [term.shifted(-1) for term in model.equilibrium.timing.carried]
    rows = ["Constant", *(f"{lag.name}({lag.date})" for lag in lags), *model.shocks]
    values = np.vstack([steady_state, named.lagged.T, named.impact.T])
    return pd.DataFrame(values, rows, model.states)


def _print_moments(context: Context, solution: Solution, variables: list[str]) -> None:
    workspace = context.workspace
    workspace.refuse_changes_to("moments")
    smoothing = workspace.option("hp_filter", 0.0)
    hp_filter = smoothing or None
    note = f" (HP filter, lambda = {smoothing:g})" if smoothing else ""
    lags = workspace.whole_option("ar", 5)
    moments = solution.moments(lags, variables, hp_filter=hp_filter)
    context.write("moments", moments)
    if context.has("noprint"):
        return
    sizes = moments[["mean", "sd"]].assign(variance=moments["sd"] ** 2)
    context.show(f"THEORETICAL MOMENTS{note}", sizes)
    if not context.has("nodecomposition") and len(solution.model.shocks) > 1:
        shares = 100 * solution.variance_decomposition(variables, hp_filter=hp_filter)
        context.show(f"VARIANCE DECOMPOSITION, in percent{note}", shares, digits=2)
    if not context.has("nocorr"):
        correlations = solution.correlations(variables, hp_filter=hp_filter)
        context.show(f"MATRIX OF CORRELATIONS{note}", correlations)
    if lags:
        by_lag = moments.iloc[:, 2:].set_axis(range(1, lags + 1), axis=1)
        context.show(f"COEFFICIENTS OF AUTOCORRELATION{note}", by_lag)


def _write_responses(
    context: Context, solution: Solution, variables: list[str]
) -> None:
    workspace = context.workspace
    periods = workspace.whole_option("irf", 40)
    shocks = list(solution.model.shocks)
    if "irf_shocks" in workspace.options:
        shocks = context.shocks(workspace.options["irf_shocks"])
    if periods == 0 or not shocks:
        return
    workspace.refuse_changes_to("responses")
    responses = solution.responses(periods - 1, variables)[shocks]
    context.write("responses", responses.T)
    for shock in shocks:
        moving = responses[shock].abs().max() > _LEAST_RESPONSE
        plot = functools.partial(solution.plot, shocks=[shock], horizon=periods - 1)
        context.draw(f"responses-{shock}", plot, list(moving.index[moving]))


def stoch_simul(context: Context) -> None:
    """Print the solution and its moments, and write the responses."""
    warn_of_order(context.run.program, context.statement)
    mod = context.mod()
    model = mod.model
    equilibrium = model.equilibrium
    solution = solve(model, mod.params)
    variables = context.variables()
    if not context.has("noprint"):
        counts = {
            "variables": len(model.states),
            "shocks": len(model.shocks),
            "state variables": len(equilibrium.timing.lagged),
            "forward-looking variables": len(equilibrium.timing.led),
            "order of the approximation": 1,
        }
        context.show("MODEL SUMMARY", pd.Series(counts))
        assert equilibrium.shock_covariance is not None
        covariance = pd.DataFrame(
            equilibrium.shock_covariance.matrix(mod.params), model.shocks, model.shocks
        )
        context.show("MATRIX OF COVARIANCE OF EXOGENOUS SHOCKS", covariance, digits=6)
    if not (context.has("noprint") or context.has("nofunctions")):
        policy = _policy(mod, solution.steady_state)[variables]
        context.show("POLICY AND TRANSITION FUNCTIONS", policy, digits=6)
    if not context.has("nomoments"):
        _print_moments(context, solution, variables)
    _write_responses(context, solution, variables)

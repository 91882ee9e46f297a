"""`forecast` and `conditional_forecast`.

After an `estimation` they start from the end of its sample, with its posterior. Before
one, or after `histval`, they start from known values, with the parameters as they are.
"""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bridgejax.backend.compilation import compiled
from bridgejax.backend.runtime import computing, take
from bridgejax.backend.status import Status
from bridgejax.cli.dynare.context import Context
from bridgejax.dynare.reader import ModFile
from bridgejax.dynare.shocks import Paths
from bridgejax.dynare.specifying import known
from bridgejax.families.dsge.policy.conditions import Commitment
from bridgejax.families.linear import LinearModel
from bridgejax.families.named import Named
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.inference.posterior import Posterior
from bridgejax.paths.gaussian import GaussianLaw
from bridgejax.reports.content import gather
from bridgejax.reports.writing import write
from bridgejax.scenarios.bridges.gaussian import GaussianBridge
from bridgejax.scenarios.forecasting import forecast as draw_paths
from bridgejax.scenarios.language import Scenario, path, shocks
from bridgejax.scenarios.plan import choose_bridge
from bridgejax.scenarios.result import Forecast
from bridgejax.statespace.system import Gaussian, Solved, System

_QUANTILES = (0.05, 0.5, 0.95)


class _FromKnownState(LinearModel):
    """A solved model whose variables are its observables, and which needs no data."""

    def __init__(self, model: Family, system: System, state: np.ndarray) -> None:
        super().__init__({"nothing": 0.0}, model.states, model.shocks, (), presample=0)
        self.long_names = model.long_names
        self._name = model.name
        self._system = System(
            system.motion, system.named, system.named.rows(slice(0)), None
        )
        self._state = state

    @property
    def name(self) -> str:
        return self._name

    def solve(self, params: Params) -> Solved:
        system, state = jax.tree.map(jnp.array, (self._system, self._state))
        return Solved(system, Gaussian(state, None), jnp.int32(Status.OK))

    def filter_rows(
        self, params: Params, solved: Solved, rows: object
    ) -> tuple[Gaussian, jax.Array]:
        return solved.start, jnp.zeros(())


@computing()
def _from_known_values(context: Context) -> Posterior:
    """The start of `histval`, which is the steady state if the file has none."""
    program = context.run.program
    mod = context.mod()
    model = mod.model
    system = model.system_at(model.prior.complete(mod.params))
    steady = dict(zip(model.states, system.named.intercept.tolist(), strict=True))
    in_logs = context.workspace.whole_option("loglinear", 0)

    def level(name: str, period: int) -> float:
        if name not in steady:
            return known(name, program.history.get((name, period), 0.0), program)
        if not program.history or (in_logs and (name, period) not in program.history):
            return steady[name]
        value = known(name, program.history.get((name, period), 0.0), program)
        return float(np.log(value)) if in_logs else value

    carried = model.equilibrium.timing.carried
    centre = steady | (_promises(mod) if program.history else {})
    state = [level(x.name, x.date or 0) - centre.get(x.name, 0.0) for x in carried]
    started = _FromKnownState(model, system, np.array(state))
    lagged = {x.name for x in carried if x.name in steady}
    shown = lagged if program.history and lagged else steady
    row = {name: level(name, 0) if name in shown else np.nan for name in steady}
    return Posterior.at(started, {}, pd.DataFrame(row, [0]))


def _promises(mod: ModFile) -> dict[str, float]:
    """The steady state of a planner's multipliers, which `histval` starts at zero."""
    equilibrium = mod.model.equilibrium
    if not isinstance(equilibrium.equations, Commitment):
        return {}
    levels = equilibrium.steady_state(mod.model.prior.complete(mod.params)).levels
    return {x: float(levels[x]) for x in equilibrium.equations.multipliers.values()}


def _starting_point(context: Context) -> Posterior:
    run = context.run
    for name, place in run.program.shocks.deterministic.items():
        raise place.error(f"A forecast with a known path of {name!r} is not supported.")
    context.workspace.refuse_changes_to("forecast")
    is_calibrated = context.parameter_set() == "calibration"
    if run.posterior is None or run.program.history or is_calibrated:
        return _from_known_values(context)
    return run.posterior


@compiled
def _mean_path(laws: GaussianLaw, bridge: GaussianBridge) -> jax.Array:
    return bridge.mean_path(take(laws, 0))


@computing()
def _exact_means(paths: Forecast) -> Named | None:
    """Those of a forecast at one draw, by name; None unless its law is linear."""
    future = paths._future
    laws = future.filter(paths.posterior.params).law
    if not laws.is_linear:
        return None
    bridge, _ = choose_bridge(paths.scenario, future, laws)
    return future.named(_mean_path(laws, bridge))


def write_forecast(
    context: Context,
    posterior: Posterior,
    horizon: int,
    variables: list[str],
    scenario: Scenario | None = None,
) -> None:
    """Print and write a forecast and its report. A scenario gets a baseline."""
    run = context.run
    draw = functools.partial(
        draw_paths,
        context.key,
        posterior,
        horizon=horizon,
        draws=run.draws,
        progress=run.progress,
    )
    paths = draw(scenario)
    summary = paths.summary(variables, quantiles=_QUANTILES)
    if len(posterior) == 1 and (means := _exact_means(paths)) is not None:
        summary["mean"] = np.concatenate([means[name] for name in variables])
    title = "CONDITIONAL FORECAST" if scenario else "FORECAST"
    if posterior is run.posterior and context.workspace.whole_option("prefilter", 0):
        title += " (observed variables less their sample means)"
    context.show(f"{title}, mean", summary["mean"].unstack("variable")[variables])
    context.write("paths", summary)
    baseline = draw() if scenario else None
    context.draw(
        "paths", functools.partial(paths.plot, compare=baseline or ()), variables
    )

    heading = f"{title.capitalize()} of {run.name}"
    content = gather([paths], baseline, title=heading, variables=variables)
    facts = [("File", run.name), ("Seed (--seed)", str(run.seed))]
    facts += [("Not carried out", line) for line in run.skipped]
    for name in ("report.html", "report.xlsx"):
        write(content.with_notes(facts, run.warnings), context.path(name))


def forecast(context: Context) -> None:
    """The forecast without conditions."""
    horizon = context.own_count("periods", 5)
    write_forecast(context, _starting_point(context), horizon, context.variables())


def _scenario(paths: Paths, controlled: list[str]) -> Scenario:
    """As in Dynare, each controlled shock moves while its own variable is held.

    They are paired in order: the shocks as listed, and the variables as declared.
    """
    periods: Mapping[str, list[int]]
    if len(controlled) == len(paths):
        periods = dict(zip(controlled, map(list, paths.values()), strict=True))
    else:
        periods = dict.fromkeys(controlled, sorted(set().union(*paths.values())))
    conditions = [
        path(name, period).equals(value)
        for name, values in paths.items()
        for period, value in values.items()
    ]
    drivers = [shocks(name, period) for name, own in periods.items() for period in own]
    return Scenario(*conditions, driven_by=drivers, name="conditional")


def conditional_forecast(context: Context) -> None:
    """The forecast in which the controlled shocks bring about the given paths."""
    run = context.run
    controlled = context.command.options.get("controlled_varexo")
    if run.paths is None or controlled is None:
        raise context.statement.head.error(
            "conditional_forecast needs conditional_forecast_paths before it, and the "
            "option controlled_varexo."
        )
    given = run.paths
    paths = {name: given[name] for name in run.program.declared.kinds if name in given}
    scenario = _scenario(paths, context.shocks(controlled))
    horizon = context.own_count("periods", 40)
    write_forecast(
        context, _starting_point(context), horizon, context.variables(), scenario
    )

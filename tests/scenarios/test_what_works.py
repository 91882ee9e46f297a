"""The manual's table "What works with what" is what the planner says.

`make examples` rewrites it.
"""

import os

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import bridgejax as bj
from benchmarks.common import markdown, section
from bridgejax.scenarios import forecasting
from bridgejax.scenarios.bridges.gaussian import GaussianBridge
from bridgejax.scenarios.bridges.pathwise import NewtonBridge
from bridgejax.scenarios.plan import plan
from tests.families.catalogue import case
from tests.support import key, quarterly

DATA = quarterly(np.random.default_rng(0).normal(2.0, 0.5, (24, 2)), ["y", "r"])


def dsge():
    def equations(lead, now, lag, shock, p):
        return {
            "demand": 0.5 * lead.x - now.i + 0.1 * lag.x**2 + p.sd * shock.d - now.x,
            "policy": 0.5 * lag.i + 0.2 * now.x + 0.3 * shock.m - now.i,
        }

    return bj.models.dsge(
        equations,
        lambda now, lag, p: {"y": 2 + now.x, "r": 2 + now.i},
        {"sd": bj.priors.gamma(1.0, 0.5)},
        variables=["x", "i"],
        shocks=["d", "m"],
    )


def posteriors():
    """For each column, a model that observes `y`, at known parameters."""
    point = {"sd": 0.7}
    linear = dsge()
    nonlinear = bj.models.nonlinear(
        lambda state, shock, p: jnp.tanh(state) + p["sd"] * shock,
        lambda state, shock, p: state,
        observables=["y"],
        shocks=["e"],
        states=["level"],
        parameters=["sd"],
    )
    var_point = case("var").params
    volatility = {
        "volatility_persistence": 0.9,
        "volatility_sd": 0.2,
        "degrees_of_freedom": 10.0,
    }
    columns = {
        "state space": case("diffuse"),
        "DSGE": (linear, point),
        "DSGE, floor": (bj.models.with_floor(linear, "r", 0.0), point),
        "DSGE, order 2": (bj.models.with_order(linear, 2), point),
        "VAR": case("var"),
        "VAR, floor": (bj.models.bvar(["y", "r"], 2, floor={"r": 0.0}), var_point),
        "VAR, volatility": (
            bj.models.bvar(["y", "r"], 2, volatility="common"),
            var_point | volatility,
        ),
        "switching": case("switching"),
        "nonlinear": (nonlinear, point | {"state": [2.0]}),
    }
    return {name: bj.Posterior.at(*known, DATA) for name, known in columns.items()}


def highest(path):
    return path.y.max()


def scenarios(posterior):
    """For each row, a scenario."""
    model = posterior.model
    shock = model.shocks[0]
    y = bj.path("y", 2)
    exact = y.equals(2.2)
    name = next(iter(model.prior.free))
    return {
        "`equals`": exact,
        "`between`, `above`, `below`": y.between(2.0, 3.0),
        "`observed`": y.observed(2.2, 0.5),
        "`bj.event`": bj.event(highest).above(2.2),
        "`shock_law=`": bj.Scenario(y.above(2.2), shock_law=dist.StudentT(5.0)),
        "`distributed`": y.distributed([2.2], [[0.25]]),
        "`bj.shocks`": bj.shocks(shock, 1).equals(1.0),
        "`driven_by=`": bj.Scenario(exact, driven_by=shock),
        "`.by`": exact.by(shock),
        "`bj.minimise`": bj.minimise(y - 2).by(shock),
        "`announced=True`": exact.by(shock, announced=True),
        "`under=` parameters": bj.Scenario(under={name: posterior.params[name][0]}),
        "`under=` a model": bj.Scenario(under=model),
    }


class Planned(Exception):
    """Ends a forecast before anything is drawn."""


def stop_at_the_plan(*arguments):
    raise Planned(plan(*arguments).bridge)


def verdict(posterior, scenario):
    with pytest.raises((Planned, bj.ScenarioError)) as ended:
        bj.forecast(key(0), posterior, scenario, horizon=2)
    if ended.type is not Planned:
        return "no"
    (bridge,) = ended.value.args
    if isinstance(bridge, GaussianBridge) or not bridge.problem.span:
        return "yes"
    solves = isinstance(bridge, NewtonBridge) and bridge.problem.points
    return "Newton" if solves else "tempered"


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*recursive ordering:bridgejax.BridgeWarning")
def test_the_manual_says_what_the_planner_does(monkeypatch):
    monkeypatch.setattr(forecasting, "plan", stop_at_the_plan)
    cells = {
        column: {row: verdict(known, each) for row, each in scenarios(known).items()}
        for column, known in posteriors().items()
    }
    table = markdown(pd.DataFrame(cells).reset_index(names=""))
    if os.environ.get("BRIDGEJAX_REWRITE_EXAMPLES"):
        section("scenarios.md", "what works", table)
    assert section("scenarios.md", "what works").strip() == table


def test_a_call_that_needs_a_linear_model_names_the_way_to_one():
    floored = bj.models.with_floor(dsge(), "r", 0.0)
    with pytest.raises(bj.ModelError, match="DSGE model without its constraints"):
        bj.models.with_judgement(floored, "x", {"1990Q2": 0.0})
    with pytest.raises(bj.ModelError, match=r"this one is not\.$"):
        bj.models.with_judgement(case("switching").model, "regime", {"1990Q2": 0.0})

"""Derived series and the past of states, in each family of models."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bridgejax as bj
from bridgejax.families.derivation import Derivation, SeriesValue
from bridgejax.families.terms import DerivedSeries, Lagged, Terms
from tests.families.catalogue import ROWS, case
from tests.scenarios import keynesian
from tests.support import (
    SIGMAS,
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    VAR_DATA,
    key,
    quarterly,
)

DRAWS = 400


def with_change(model, name):
    """With the change in a variable, in the model's units."""
    scaled = (lambda x: 100 * jnp.log(x)) if name in model.terms.logged else jnp.asarray
    return bj.models.with_series(
        model, change=lambda now, lag: scaled(now[name]) - scaled(lag[name])
    )


def changes(paths, name, first):
    levels = paths[bj.path(name, first, len(paths.dates))]
    return np.diff(paths.posterior.model.terms.to_model(name, levels))


@pytest.mark.parametrize(
    "kind",
    [
        "wide start",
        "identified",
        *(
            pytest.param(kind, marks=pytest.mark.long)
            for kind in ("diffuse", "unit root", "frequencies", "switching")
        ),
    ],
)
def test_a_change_is_a_condition_and_the_past_is_the_smoother_s(kind):
    base, params = case(kind)
    name = (
        base.observables[0]
        if kind == "switching"
        else (base.observables + base.states)[-1]
    )
    data = case(kind).table(case(kind).values())
    known = bj.Posterior.at(with_change(base, name), params, data)
    held = bj.forecast(
        key(0), known, bj.path("change", 1, 2).equals(0.3), horizon=3, draws=DRAWS
    )
    np.testing.assert_allclose(
        changes(held, name, str(ROWS - 1))[:, :2], 0.3, atol=1e-7
    )
    if name in base.observables:
        return
    free = bj.forecast(key(0), known, horizon=3, draws=DRAWS)
    past = free[bj.path(name, str(ROWS - 6), str(ROWS - 1))]
    smoothed = bj.smooth(base, params, data)
    mean, sd = (each[name].to_numpy()[-6:] for each in (smoothed.mean, smoothed.sd))
    assert (np.abs(past.mean(axis=0) - mean) <= SIGMAS * sd / DRAWS**0.5 + 1e-6).all()
    np.testing.assert_allclose(past.std(axis=0), sd, rtol=0.2, atol=1e-6)


@pytest.mark.long
def test_a_wide_start_takes_judgement_in_the_model_and_in_a_scenario(tmp_path):
    (tmp_path / "two.mod").write_text(
        """var trend cycle y; varexo e u; parameters rho; rho = 0.9;
        model(linear); trend = rho*trend(-1) + e; cycle = 0.5*cycle(-1) + u;
        y = trend + cycle; end; shocks; var e = 1; var u = 1; end;
        varobs y; estimation(datafile=d, lik_init=2);"""
    )
    model = bj.read_mod(tmp_path / "two.mod").model
    data = SMALL_DATA[["output"]].set_axis(["y"], axis=1)
    dates = data.index
    judged = bj.models.with_judgement(model, "cycle", {dates[-4]: 2.0, dates[-1]: -1.0})
    smoothed = bj.smooth(judged, {}, data)
    np.testing.assert_allclose(smoothed.mean["cycle"].iloc[[-4, -1]], [2.0, -1.0])

    scenario = bj.Scenario(
        bj.path("cycle", dates[-4]).equals(2.0),
        bj.path("cycle", dates[-1]).equals(-1.0),
    )
    paths = bj.forecast(key(0), bj.Posterior.at(model, {}, data), scenario, horizon=2)
    gain = bj.log_likelihood(judged, {}, data) - bj.log_likelihood(model, {}, data)
    assert paths.log_probability == pytest.approx(float(gain), abs=1e-4)
    past = paths[bj.path("trend", dates[1], dates[-1])]
    np.testing.assert_allclose(past.mean(axis=0), smoothed.mean["trend"], atol=0.07)
    with pytest.raises(bj.DataError, match="first row"):
        bj.models.with_judgement(model, "cycle", {dates[0]: 0.0}).table(data)


@pytest.mark.long
def test_series_go_on_under_a_floor_another_rule_and_an_announcement():
    values = np.random.default_rng(0).normal(0, 0.2, (12, 3)) + np.array([0, 0, 1])
    data = quarterly(values, keynesian.MODEL.observables)
    model = with_change(keynesian.MODEL, "rn")
    floored = bj.models.with_floor(model, "rate", 0.0, equation="policy")
    hold = bj.path("rate", 1, 2).equals(1.0).by("em", announced=True)
    history = bj.smooth(keynesian.MODEL, {"phi": 1.5}, data).mean["rn"][-3:]
    for own, scenario in (
        (model, bj.Scenario(hold, under={"phi": 2.0})),
        (floored, None),
    ):
        known = bj.Posterior.at(own, {"phi": 1.5}, data)
        paths = bj.forecast(key(0), known, scenario, horizon=3, draws=64)
        np.testing.assert_allclose(
            paths["change"], changes(paths, "rn", data.index[-1])
        )
        past = paths[bj.path("rn", data.index[-3], data.index[-1])]
        np.testing.assert_allclose(past.mean(axis=0), history, atol=0.01)


@pytest.mark.long
def test_a_shadow_rate_has_its_past():
    data = VAR_DATA[["y", "r"]].assign(r=lambda x: (x["r"] - x["r"].median()).clip(0))
    model = with_change(bj.models.bvar(["y", "r"], 1, floor={"r": 0.0}), "r_shadow")
    point = {"intercept": [0, 0], "ar": [0.5 * np.eye(2)], "cov": np.eye(2)}
    paths = bj.forecast(
        key(0), bj.Posterior.at(model, point, data), horizon=2, draws=64
    )
    shadow = paths[bj.path("r_shadow", data.index[-12], data.index[-1])]
    np.testing.assert_allclose(
        shadow.clip(0), np.tile(data["r"][-12:], (64, 1)), atol=1e-9
    )
    assert (shadow < 0).any()
    np.testing.assert_allclose(
        paths["change"], changes(paths, "r_shadow", data.index[-1])
    )


def test_a_model_without_a_likelihood_starts_from_its_given_state():
    base = bj.models.nonlinear(
        lambda state, shock, params: jnp.tanh(state) + shock,
        lambda state, shock, params: state**2,
        observables=["y"],
        shocks=["e"],
        states=["s"],
    )
    known = bj.Posterior.at(with_change(base, "s"), {"state": [0.5]}, VAR_DATA)
    paths = bj.forecast(key(0), known, horizon=2, draws=8)
    np.testing.assert_allclose(paths["change"], np.diff(paths["s"], prepend=0.5))


@given(
    lags=st.tuples(st.integers(1, 3), st.integers(0, 3), st.integers(0, 3)),
    weights=st.tuples(*[st.floats(-1, 1)] * 3),
    gap=st.integers(4, len(SMALL_DATA) - 1),
)
def test_a_recursion_s_weights_give_what_it_computes(lags, weights, gap):
    inputs = tuple(map(Lagged, ("x", "a", "rate"), lags))
    terms = Terms(derived={"x": DerivedSeries(inputs, None, weights, 0.5)})
    table = SMALL_DATA.copy()
    table.iloc[gap, 1] = np.nan
    pasts = {
        "a": np.sin(np.arange(len(table)))[None],
        "rate": SMALL_DATA[["rate"]].T.to_numpy(),
    }
    derivation = Derivation(terms, table, first_state_row=1)
    on_unknown, constant = derivation.weights(SeriesValue("x", 0))
    total = sum(w * pasts[name][0, step - 1] for (name, step), w in on_unknown.items())
    assert constant + total == pytest.approx(
        derivation.on_pasts(pasts)["x"][0, -1], abs=1e-9
    )


def test_the_analyses_take_derived_series():
    model = bj.models.with_series(
        SMALL,
        gap=lambda now, lag: now.a - now.c + 1,
        stock=lambda now, lag: 0.5 * lag.stock + lag[2].gap,
        size=lambda now, lag: now.gap**2,
    )
    known = dataclasses.replace(
        bj.Posterior.at(SMALL, SMALL_PARAMS, SMALL_DATA), model=model
    )
    names = ["a", "c", "gap", "stock"]
    responses = bj.analysis.impulse_responses(known, 5, variables=names)
    a, c, gap, stock = (responses.mean(name).to_numpy() for name in names)
    np.testing.assert_allclose(gap, a - c, atol=1e-12)
    np.testing.assert_allclose(stock[2:], 0.5 * stock[1:-1] + gap[:-2], atol=1e-12)
    assert not stock[:2].any()

    smoothed = bj.smooth(model, SMALL_PARAMS, SMALL_DATA).mean
    np.testing.assert_allclose(smoothed["gap"], smoothed["a"] - smoothed["c"] + 1)
    parts = bj.analysis.historical_decomposition(key(0), known, variables=["gap"])
    np.testing.assert_allclose(parts.mean("gap").sum(axis=1), smoothed["gap"])
    past = bj.analysis.components(key(0), known, variables=["gap", "size"], draws=8)
    np.testing.assert_allclose(past.draws[:, :, 1], past.draws[:, :, 0] ** 2)
    with pytest.raises(bj.ModelError, match="'size' is not linear"):
        bj.analysis.impulse_responses(known, variables=["size"])

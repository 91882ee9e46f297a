"""Derived series and the past of states, against the joint normal law written out."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bridgejax as bj
from bridgejax.models import with_series
from tests.support import (
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    assert_moments,
    assert_probability,
    condition,
    given_data,
    key,
    quarterly,
    small_space,
)

HORIZON = 4
ROWS = len(SMALL_DATA)
OUTPUTS = [*SMALL.observables, *SMALL.states, *SMALL.shocks]
MODEL = with_series(
    SMALL,
    gap=lambda now, lag: now.a - now.c + 1,
    change=lambda now, lag: now.gap - lag[2].gap,
    stock=lambda now, lag: 0.8 * lag.stock + now.a + 0.5 * lag.output,
    loss=lambda now, lag: jnp.exp(0.5 * now.gap),
    known={"stock": {SMALL_DATA.index[3]: 2.0}},
)


def unit(name, step):
    """The weights of one value on all outputs at all dates."""
    weights = np.zeros((ROWS + HORIZON, len(OUTPUTS)))
    weights[ROWS - 1 + step, OUTPUTS.index(name)] = 1
    return weights.ravel()


def form(name, step):
    """The weights and the constant of a series, written out by hand."""
    if name == "gap":
        return unit("a", step) - unit("c", step), 1.0
    if name == "change":
        return form("gap", step)[0] - form("gap", step - 2)[0], 0.0
    if name != "stock":
        return unit(name, step), 0.0
    if ROWS - 1 + step == 3:
        return 0 * unit("a", 0), 2.0
    weights, constant = form("stock", step - 1)
    own = unit("a", step) + 0.5 * unit("output", step - 1)
    return 0.8 * weights + own, 0.8 * constant


def law_of(values, given=()):
    """The mean, covariance and log density of some values, given others."""
    mean, cov, _ = given_data(small_space(SMALL_PARAMS), SMALL_DATA, HORIZON)
    log_density = 0.0
    if given:
        rows, constants = zip(
            *(form(name, step) for name, step, _ in given), strict=True
        )
        targets = np.array([value for _, _, value in given]) - constants
        mean, cov, log_density = condition(mean, cov, np.array(rows), targets)
    rows, constants = map(np.array, zip(*(form(*x) for x in values), strict=True))
    return rows @ mean + constants, rows @ cov @ rows.T, log_density


def at(name, step):
    return bj.path(name, SMALL_DATA.index[-1] + step)


def read(paths, values):
    return np.hstack([paths[at(*value)] for value in values])


@functools.cache
def known():
    return bj.Posterior.at(MODEL, SMALL_PARAMS, SMALL_DATA)


def project(scenario=None, draws=4000, posterior=None):
    return bj.forecast(
        key(0), posterior or known(), scenario, horizon=HORIZON, draws=draws
    )


@functools.cache
def free():
    return project()


VALUES = [("a", -5), ("gap", -1), ("b", 0), ("gap", 0), ("gap", 1), ("c", 2)]
VALUES += [("change", -2), ("change", 1), ("stock", -3), ("stock", 0), ("stock", 3)]


def test_past_and_future_have_their_joint_law():
    assert_moments(read(free(), VALUES), *law_of(VALUES)[:2])


@pytest.mark.parametrize(
    "given",
    [
        [("gap", 0, 3.0), ("gap", -3, -1.0), ("a", -1, 0.5)],
        [("change", 1, 2.0), ("stock", 2, -3.0), ("stock", 0, 4.0)],
        [("output", 1, 6.0)],
    ],
    ids=["judgement", "lags", "news"],
)
def test_conditions_hold_exactly_and_revise_the_past(given):
    paths = project(bj.Scenario(*(at(n, step).equals(x) for n, step, x in given)))
    assert paths.method == "exact"
    for name, step, value in given:
        np.testing.assert_allclose(paths[at(name, step)], value, atol=1e-9)
    mean, cov, log_density = law_of(VALUES, given)
    assert_moments(read(paths, VALUES), mean, cov)
    assert paths.log_probability == pytest.approx(log_density, abs=1e-8)


def test_definitions_hold_on_each_path_across_the_end_of_the_data():
    paths = free()
    a, c, gap, stock, output = (
        paths[bj.path(name, SMALL_DATA.index[-4], HORIZON)]
        for name in ("a", "c", "gap", "stock", "output")
    )
    np.testing.assert_allclose(gap, a - c + 1, atol=1e-9)
    np.testing.assert_allclose(paths["loss"], np.exp(0.5 * gap[:, 4:]))
    np.testing.assert_allclose(paths["change"], gap[:, 4:] - gap[:, 2:-2], atol=1e-9)
    recursion = 0.8 * stock[:, :-1] + a[:, 1:] + 0.5 * output[:, :-1]
    np.testing.assert_allclose(stock[:, 1:], recursion, atol=1e-7)


def test_the_past_of_a_plain_state_joins_its_future():
    plain = project(posterior=bj.Posterior.at(SMALL, SMALL_PARAMS, SMALL_DATA))
    values = [("a", -2), ("a", 0), ("c", 0), ("a", 1), ("c", 1)]
    assert_moments(read(plain, values), *law_of(values)[:2])


@pytest.mark.long
def test_a_state_that_the_data_reveal_leaves_the_others_past_alone():
    """Its variance is rounding error, which must not count as information."""
    rng = np.random.default_rng(0)
    transition, loading = 0.3 * rng.normal(size=(2, 5, 5))
    model = bj.Model(
        lambda p: bj.StateSpace(transition, p["sd"] * loading, 0.7 * np.eye(2, 5)),
        {"sd": 1.0},
        observables=["x", "y"],
        states=list("abcde"),
    )
    data = quarterly(rng.normal(size=(ROWS, 2)), ["x", "y"])
    paths = project(posterior=bj.Posterior.at(model, {}, data))
    smoothed = bj.smooth(model, {}, data)
    date = data.index[-2]
    past = paths[bj.path("e", date)]
    assert_moments(past, [smoothed.mean["e"][date]], [[smoothed.sd["e"][date] ** 2]])


@pytest.mark.long
def test_a_series_that_is_not_linear_takes_values_and_bounds():
    (mean,), ((variance,),), _ = law_of([("gap", 2)])
    law = stats.lognorm(0.5 * variance**0.5, scale=np.exp(0.5 * mean))
    pinned = project(bj.path("loss", 2).equals(5.0))
    np.testing.assert_allclose(pinned["loss"][:, 1], 5.0, rtol=1e-8)
    assert_probability(pinned, law.logpdf(5.0))
    others = [("a", 1), ("output", 3)]
    expected, cov, _ = law_of(others, [("gap", 2, 2 * np.log(5.0))])
    assert_moments(read(pinned, others), expected, cov, effective=1000)

    limit = law.isf(0.01)
    breach = bj.path("loss", 2).above(limit)
    bounded = project(breach)
    assert bounded.probability(breach) == 1
    assert_probability(bounded, np.log(0.01))
    with pytest.raises(bj.ScenarioError, match="not linear"):
        project(breach.by("policy"))


def test_a_sum_of_an_exponential_is_arithmetic():
    total = free()[bj.path("loss", 1, HORIZON).sum()]
    np.testing.assert_allclose(total[:, 0], free()["loss"].sum(axis=1))


def test_events_read_derived_series_and_are_read_like_them():
    paths = free()
    running = bj.event(lambda path: jnp.cumsum(path.loss), "losses so far")
    peak = bj.event(lambda path: path.stock.max(), "peak")
    expected = paths["loss"].cumsum(axis=1)
    np.testing.assert_allclose(paths[running], expected)
    table = paths.table([running, peak])
    np.testing.assert_allclose(table["losses so far"], np.median(expected, axis=0))
    assert table["peak"].count() == 1
    assert table["peak"].iloc[-1] == pytest.approx(
        np.median(paths["stock"].max(axis=1))
    )
    yearly = paths.table([running], by="year", statistic="mean")
    assert yearly.iloc[0, 0] == pytest.approx(expected.mean())
    assert paths.probability(peak.above(3)) == np.mean(paths["stock"].max(axis=1) > 3)
    assert len(paths.plot([running, peak]).axes) == 2
    some = bj.event(lambda path: path.rate[:2], "two")
    assert paths[some].shape == (len(paths), 2)
    with pytest.raises(bj.ScenarioError, match="dates are unknown"):
        paths.table([some])


def test_tables_and_charts_show_the_smoothed_past():
    paths = free()
    smoothed, cov, _ = law_of([("gap", step) for step in range(-3, 1)])
    table = paths.table(["gap"], history=4, statistic="mean")
    assert list(table.index[:4]) == list(SMALL_DATA.index[-4:])
    np.testing.assert_allclose(table["gap"][:4], smoothed, atol=0.1 * cov.max() ** 0.5)
    for subject in ("gap", bj.path("a", 1, HORIZON) - bj.path("c", 1, HORIZON) + 1):
        (axis,) = paths.plot([subject], history=4).axes
        median = axis.lines[0].get_ydata()
        assert len(median) == 4 + HORIZON
        np.testing.assert_allclose(median[:4], smoothed, atol=0.3 * cov.max() ** 0.5)
        assert axis.get_ylabel() == "model's units"


LEVELS = quarterly(
    np.exp(np.random.default_rng(2).normal(0.01, 0.01, (14, 2)).cumsum(axis=0)),
    ["cpi", "rate"],
)
LEVELS.iloc[-1, 0] = np.nan
POINT = {"intercept": [1.0, 0.2], "ar": [np.diag([1.0, 0.8])], "cov": np.eye(2)}


@functools.cache
def prices():
    model = with_series(
        bj.models.var(["cpi", "rate"], 1, log=["cpi"]),
        real=lambda now, lag: now.rate - 100 * jnp.log(now.cpi / lag[4].cpi),
    )
    return bj.Posterior.at(model, POINT, LEVELS)


def test_a_real_rate_from_a_logged_index_is_a_condition(tmp_path):
    paths = project(bj.path("real", 1, HORIZON).equals(-2.0), 64, prices())
    assert paths.method == "exact"
    cpi = paths[bj.path("cpi", LEVELS.index[-4], HORIZON)]
    real = paths["rate"] - 100 * np.log(cpi[:, 4:] / cpi[:, :4])
    np.testing.assert_allclose(real, -2.0)
    published = LEVELS["rate"] - 100 * np.log(LEVELS["cpi"]).diff(4)
    (axis,) = paths.plot("real", history=6).axes
    np.testing.assert_allclose(axis.lines[0].get_ydata(), published[-6:])

    paths.save(tmp_path / "real.bjx")  # a linear series needs no code to load
    pd.testing.assert_frame_equal(
        bj.load(tmp_path / "real.bjx").table("real", history=3),
        paths.table("real", history=3),
    )


@pytest.mark.long
def test_so_is_one_that_is_written_with_quantities():
    real = bj.path("rate", 1, 2) - bj.path("cpi", 1, 2).growth("annualised")
    np.testing.assert_allclose(project(real.equals(-2.0), 64, prices())[real], -2.0)


def test_growth_from_fourth_quarter_to_fourth_quarter():
    growth = bj.path("cpi", "1992", "1993").growth("q4/q4")
    paths = project(bj.path("cpi", "1993").growth("Q4-on-Q4").equals(3.0), 64, prices())
    fourth = LEVELS["cpi"][["1991Q4", "1992Q4"]].to_numpy()
    np.testing.assert_allclose(paths[bj.path("cpi", "1993Q4")], 1.03 * fourth[1])
    table = paths.table({"inflation": growth})
    assert list(map(str, table.index)) == ["1992", "1993"]
    np.testing.assert_allclose(
        table["inflation"], [100 * (fourth[1] / fourth[0] - 1), 3]
    )

    months = LEVELS.set_axis(pd.period_range("1999-09", periods=14, freq="M")).ffill()
    monthly = project(None, 8, bj.Posterior.at(prices().model, POINT, months))
    logs = np.log(monthly[bj.path("cpi", "1999-10", "2000-12")])
    expected = 100 * np.expm1(logs[:, -3:].mean(axis=1) - logs[:, :3].mean(axis=1))
    drawn = monthly[bj.path("cpi", "2000").growth("q4/q4")]
    np.testing.assert_allclose(drawn[:, 0], expected)


def test_code_is_not_saved_and_a_saved_posterior_can_gain_series(tmp_path):
    file = tmp_path / "paths.bjx"
    paths = project(at("stock", 0).equals(1.0), 64)
    paths.save(file)
    np.testing.assert_allclose(bj.load(file, model=MODEL)["stock"], paths["stock"])
    with pytest.raises(bj.ModelError, match="derived series 'gap'"):
        bj.load(file, model=SMALL)
    more = with_series(prices().model, cost=lambda now, lag: now.real**2)
    prices().save(file)
    assert "cost" in bj.load(file, model=more).model.terms.derived
    dataclasses.replace(prices(), model=more).save(file)
    with pytest.raises(bj.ModelError, match="your own code"):
        bj.load(file)


@pytest.mark.parametrize(
    ("function", "is_linear"),
    [
        (lambda now, lag: jnp.mean(jnp.array([now.rate, lag.rate])) / 4, True),
        (lambda now, lag: jnp.log(now.cpi**2 / jnp.sqrt(lag.cpi) * 3), True),
        (lambda now, lag: jnp.log(now.cpi * jnp.exp(now.rate)), True),
        (lambda now, lag: now.cpi - lag.cpi, False),
        (lambda now, lag: jnp.minimum(now.rate, 1e9), False),
        (lambda now, lag: now.rate + (lag.rate > 1e9), False),
        (lambda now, lag: now.rate * lag.rate, False),
        (lambda now, lag: now.rate.astype(int), False),
        (lambda now, lag: jnp.log(now.cpi + 1), False),
    ],
)
def test_linearity_is_read_from_the_program(function, is_linear):
    model = with_series(prices().model, x=function)
    assert (model.terms.derived["x"].function is None) == is_linear


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ({"a": lambda now, lag: now.b}, "already has 'a'"),
        ({"x": lambda now, lag: now.outptu}, "outptu"),
        ({"x": lambda now, lag: now.y, "y": lambda now, lag: now.x}, "same date"),
        ({"x": lambda now, lag: 1.0 if now.a > 0 else 0.0}, "jnp.where"),
        ({"x": lambda now: now.a}, r"\(now, lag\)"),
        ({"x": lambda now, lag: lag[-1].a}, "later one"),
        ({"x": lambda now, lag: jnp.array([now.a, now.b])}, "one number"),
        ({"x": lambda now, lag: now.a, "known": {"y": {}}}, "'y'"),
        ({}, "needs a series"),
    ],
)
def test_bad_definitions_are_named(series, message):
    with pytest.raises(bj.ModelError, match=message):
        with_series(SMALL, **series)


def test_a_series_that_has_no_value_says_so():
    model = with_series(SMALL, x=lambda now, lag: jnp.log(now.a))
    paths = project(None, 64, dataclasses.replace(known(), model=model))
    with pytest.raises(bj.ScenarioError, match="'x' is NaN or infinite at 1993Q1"):
        paths["x"]


def test_judgement_about_a_derived_series_is_an_observation():
    date = SMALL_DATA.index[-3]
    judged = bj.models.with_judgement(MODEL, "gap", {date: 4.0})
    smoothed = bj.smooth(judged, SMALL_PARAMS, SMALL_DATA).mean
    expected, _, _ = law_of([("a", 0), ("b", -4)], [("gap", -2, 4.0)])
    np.testing.assert_allclose(
        [smoothed["a"].iloc[-1], smoothed["b"].iloc[-5]], expected
    )
    with pytest.raises(bj.ModelError, match="in a scenario"):
        bj.models.with_judgement(MODEL, "change", {date: 4.0})

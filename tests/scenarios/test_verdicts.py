"""Refusals and warnings: given when they are due, and the same in any units."""

import dataclasses
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bridgejax as bj
from bridgejax.backend.runtime import computing
from bridgejax.scenarios.copies import SharedDraws, count_copies
from bridgejax.scenarios.origin import future_of
from bridgejax.scenarios.plan import choose_bridge
from bridgejax.scenarios.samplers import independent, tempered
from tests.support import SMALL_DATA, assert_moments, key, small_known

pytestmark = pytest.mark.filterwarnings("ignore:These shocks are only those")

VAR = bj.models.var(["rate", "prices"], 1)
SCALES = st.integers(-9, 12).map(lambda power: 10.0**power)


def run(posterior, scenario, horizon=5, draws=128, **options):
    return bj.forecast(
        key(0),
        posterior,
        scenario,
        horizon=horizon,
        draws=draws,
        progress=False,
        **options,
    )


def sluggish(scales=(1.0, 1.0)):
    """The rate's shock moves prices by -0.05 on impact, and by -0.3 a period later."""
    scales = np.array(scales)
    values = np.random.default_rng(0).normal(size=(12, 2))
    values[-1] = 0.0
    root = scales[:, None] * np.array([[1.0, 0.0], [-0.05, 1.0]])
    lag = np.array([[0.5, 0.0], [-0.3, 0.5]]) * np.outer(scales, 1 / scales)
    params = {"intercept": np.zeros(2), "ar": lag[None], "cov": root @ root.T}
    data = pd.DataFrame(values * scales, columns=VAR.observables)
    return bj.Posterior.at(VAR, params, data)


def outcomes(scales):
    """What becomes of some scenarios, when both series are measured in other units."""
    rate = bj.path("rate", 1)
    prices = bj.path("prices", 1)
    a, b = scales
    both = rate + prices * (a / b)
    scenarios = [
        (rate.equals(a), prices.equals(0.0), both.equals(a)),
        (rate.equals(a), prices.equals(0.0), both.equals(1.001 * a)),
        (rate.equals(a), prices.equals(0.0), prices.above(0.001 * b)),
        (rate.equals(a), prices.equals(0.0), prices.above(0.0)),
        (rate.above(a), prices.equals(-2 * b), prices.below(0.0)),
    ]
    posterior = sluggish(scales)
    results = []
    for conditions in scenarios:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", bj.BridgeWarning)
            try:
                paths = run(posterior, bj.Scenario(*conditions), horizon=2).paths
            except bj.ScenarioError:
                paths = None
        warned = any(each.category is bj.BridgeWarning for each in caught)
        results.append((warned, None if paths is None else paths / scales))
    return results


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.tuples(SCALES, SCALES))
@example((1e-9, 1e12))
@example((1e12, 1e-9))
def test_verdicts_and_paths_do_not_depend_on_units(scales):
    plain = outcomes((1.0, 1.0))
    assert [paths is None for _, paths in plain] == [False, True, True, False, False]
    for (_, expected), (warned, paths) in zip(plain, outcomes(scales), strict=True):
        assert not warned
        assert (paths is None) == (expected is None)
        if paths is not None:
            np.testing.assert_allclose(paths, expected, atol=1e-8)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e12])
def test_covariances_and_copies_are_judged_in_any_units(scale):
    units = np.outer([1.0, scale], [1.0, scale])
    for cov in ([[1.0, 1.01], [1.01, 1.0]], [[1.0, 0.5], [0.4, 1.0]]):
        law = bj.path("rate", 1, 2).distributed(0.0, cov * units)
        with pytest.raises(bj.ScenarioError, match="positive semi-definite"):
            run(small_known(), law)
    draws = np.random.default_rng(0).normal(size=(500, 2)) * [scale, 0.0] + [0.0, 1e6]
    assert count_copies([np.repeat(draws, 3, axis=0)]).tolist() == [3] * 500


@pytest.mark.parametrize("method", ["direct", "recursive"])
def test_exploding_drivers_warn_and_keep_the_answer(method):
    hold = bj.Scenario(bj.path("prices", 1, 12).equals(0.0), driven_by="rate")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forecast = run(sluggish(), hold, horizon=12, method=method)
    assert any("rate reaches" in str(each.message) for each in caught)
    # Each date's policy shock cancels what else would move prices.
    rate = np.zeros(len(forecast))
    for date in range(12):
        policy = (forecast.shocks[:, date, 1] - 0.3 * rate) / 0.05
        rate = 0.5 * rate + policy
        np.testing.assert_allclose(forecast["rate"][:, date], rate, rtol=1e-5)
    assert_moments(forecast["rate"][:, 0], 0.0, 20.0**2)


@pytest.mark.parametrize(
    ("condition", "named"),
    [
        (bj.path("rate", 1).equals(2.0), r"rate\[1\] = 2"),
        (bj.path("rate", 1).above(2.0), r"rate\[1\] above 2"),
        (bj.event(lambda path: path.rate.min(), "low").above(0.0), "the event low"),
    ],
)
def test_a_path_that_breaks_a_condition_is_reported(monkeypatch, condition, named):
    def faulty(key, draws, bridge, options, **_):
        outputs = np.full((100, 5, 7), 2.0)
        outputs[0, 0, 1] = -1.0
        miss = np.zeros((100, bridge.problem.points))
        params = SharedDraws(draws.posterior.params, np.zeros(100, int))
        return independent.Sampled(params, outputs, miss, 0, 0, True, {})

    monkeypatch.setattr(independent, "sample", faulty)
    monkeypatch.setattr(tempered, "sample", faulty)
    with pytest.warns(bj.BridgeWarning, match=f"^1.0% of the paths miss .*{named}"):
        run(small_known(), condition)


def test_options_that_can_have_no_effect_say_so():
    point = bj.path("rate", 1).equals(2.0)
    for scenario, options in [
        (bj.Scenario(driven_by="policy"), {}),
        (None, {"method": "duan_zhu"}),
        (point, {"method": "gibbs"}),
        (point, {"update_parameters": True}),
    ]:
        with pytest.warns(bj.BridgeWarning, match="has no effect"):
            run(small_known(), scenario, **options)
    with pytest.raises(bj.ScenarioError, match="always updates"):
        run(small_known(), point, method="gibbs", update_parameters=np.False_)
    with pytest.raises(bj.ScenarioError, match="least_squares must be"):
        bj.Scenario(point, driven_by="policy", least_squares="no")


@pytest.mark.parametrize(
    "years", [pd.RangeIndex(2008, 2020), pd.period_range("2008", "2019", freq="Y")]
)
def test_years_that_label_a_forecast_can_be_named(years):
    posterior = dataclasses.replace(small_known(), data=SMALL_DATA.set_axis(years))
    for when in (2021, "2021", 2):
        forecast = run(posterior, bj.path("rate", when).equals(2.0))
        assert str(forecast.dates[1]) == "2021"
        np.testing.assert_allclose(forecast["rate"][:, 1], 2.0)
    for when, message in [(2019, "contradicts the data"), (2030, "Raise it to 11")]:
        with pytest.raises(bj.ScenarioError, match=message):
            run(posterior, bj.path("rate", when).equals(2.0))


def test_sizes_beyond_the_limits_are_refused_by_name():
    for options, name in [
        ({"draws": 10**12}, "draws is"),
        ({"horizon": 10**9}, "horizon is"),
        ({"draws": 10**7, "horizon": 10**4}, "draws x horizon"),
    ]:
        with pytest.raises(bj.ScenarioError, match=name):
            run(small_known(), None, **options)
    with pytest.raises(bj.ScenarioError, match="horizon is"):
        bj.path_sampler(small_known(), horizon=10**9)


def test_a_condition_on_a_long_path_takes_little_memory():
    """One dense (conditions, dates) array alone would take 32 MB."""
    hold = bj.path("rate", 1, 2000).equals(2.0)
    forecast = run(small_known(), hold, horizon=2000, draws=8)
    np.testing.assert_allclose(forecast["rate"], 2.0)
    future = future_of(small_known(), 2000, bj.Scenario())
    with computing():
        laws = future.filter(small_known().params).law
        tracemalloc.start()
        choose_bridge(bj.Scenario(hold), future, laws)
        levels = forecast[bj.path("rate", 1, 2000).cumsum()]
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < 8e6
    np.testing.assert_allclose(levels, forecast["rate"].cumsum(axis=1))

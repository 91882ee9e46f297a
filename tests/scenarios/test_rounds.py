"""A forecast's mean path, its horizon as a date, and its use in a later round."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bridgejax as bj
from bridgejax.scenarios.redating import part_of, relabelled
from tests.scenarios.test_terms import LEVELS, MODEL, POINT, baseline, known, run
from tests.support import (
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    assert_moments,
    condition,
    future_law,
    key,
    small_known,
    small_space,
)

#: Two quarters before the data of `known` end in 2025Q2.
EARLIER = LEVELS[:"2024Q4"]


def earlier(*conditions, data=EARLIER, **options):
    posterior = bj.identify(key(0), bj.Posterior.at(MODEL, POINT, data))
    scenario = bj.Scenario(*conditions, **options)
    return bj.forecast(key(1), posterior, scenario, horizon=6, draws=4000)


def test_the_expected_path_has_no_noise():
    imposed = bj.shocks("policy", 1).equals(1.0)
    news = bj.path("output", 3).observed(2.0, 0.5)
    paths = run(imposed, news, posterior=small_known(), draws=8)
    mean, cov = future_law(small_space(SMALL_PARAMS), SMALL_DATA, 6)
    mean, _, _ = condition(mean, cov, np.eye(42)[[6, 14]], [1.0, 2.0], [0.0, 0.25])
    mean = mean.reshape(6, 7)
    np.testing.assert_allclose(paths.expected("rate"), mean[:, 1], atol=1e-9)
    np.testing.assert_allclose(paths.expected("c"), mean[:, 4], atol=1e-9)
    shocks = paths.expected(bj.shocks("policy", 1, 6))
    np.testing.assert_allclose(shocks, mean[:, 6], atol=1e-9)
    assert shocks.index.equals(paths.dates)


@pytest.mark.long
@pytest.mark.parametrize(
    "scenario",
    [
        bj.path("rate", 1, 3).distributed(3.0, 0.5),
        bj.path("rate", 1, 3).equals(3.0).by("policy"),
        bj.Scenario(bj.path("rate", 1, 3).equals(3.0), driven_by="policy"),
        bj.Scenario(under={"rho": 0.2}),
    ],
    ids=["distributed", "by", "driven_by", "under"],
)
def test_an_intervention_s_expected_path_is_the_limit_of_its_draws(scenario):
    few, many = (run(scenario, posterior=small_known(), draws=n) for n in (1, 8000))
    assert_moments(many["output"], few.expected("output"))


def test_the_expected_growth_is_the_mean_of_a_lognormal():
    wild = POINT | {"cov": 100 * np.asarray(POINT["cov"])}
    posterior = bj.Posterior.at(MODEL, wild, LEVELS)
    paths = run(bj.path("r", 2).equals(1.0), posterior=posterior, draws=40_000)
    growth = bj.path("gdp", 1, 6).growth("annualised")
    for what in ("gdp", growth):
        assert_moments(paths[what], paths.expected(what))
    assert (paths.expected(growth) > np.median(paths[growth], axis=0) + 1).all()


def test_the_expected_path_of_another_law_is_that_of_its_draws():
    paths = run(bj.path("r", 2).above(1.0))
    np.testing.assert_allclose(paths.expected("r"), paths["r"].mean(axis=0))


@pytest.mark.parametrize("last", ["2026Q4", "2026", pd.Period("2026Q4"), "2026-12-31"])
def test_the_horizon_may_be_a_date(last):
    assert bj.forecast(key(0), known(), horizon=last, draws=8).dates.equals(
        baseline().dates
    )


@pytest.mark.parametrize(
    ("last", "message"), [("2025Q2", "data end at 2025Q2"), ("soon", "as a date")]
)
def test_a_horizon_that_is_no_later_date_is_refused(last, message):
    with pytest.raises(bj.ScenarioError, match=message):
        bj.forecast(key(0), known(), horizon=last)


def test_two_rounds_are_compared_where_they_overlap():
    old, new = earlier(), baseline()
    change = new.against(old)
    assert change.dates.equals(new.dates[:4]) and "on data to 2024Q4" in repr(change)
    np.testing.assert_allclose(change["r"], new["r"][:, :4] - old["r"][:, 2:])
    np.testing.assert_allclose(old.against(new)["r"], -change["r"])
    in_steps = change[bj.path("gdp", 2, 6).growth("yoy")]
    in_dates = bj.path("gdp", "2025Q4", "2026Q2").growth("yoy")
    np.testing.assert_allclose(in_steps, new[in_dates] - old[in_dates])
    year = bj.path("r", "2025").mean()
    table = change.table("r", by="year", statistic="mean")
    assert table["r"].tolist() == [pytest.approx((new[year] - old[year]).mean())]
    assert change.plot("r", units={"r": "points"}).axes[0].get_ylabel() == "points"


@pytest.mark.parametrize(
    ("written", "left", "overtaken"),
    [
        (
            bj.path("r", 1, 4).equals([1, 2, 3, 4]).by("r"),
            "r[2025Q3..2025Q4] = [3, 4] by r",
            "r[2025Q1..2025Q2] = [1, 2] by r",
        ),
        (bj.path("r", 1).observed(1, 0.1), "", "r[2025Q1] observed as 1"),
        (bj.path("r", "2025").mean().equals(1), "mean(r[2025]) = 1", ""),
        (bj.path("r", 1, 2).mean().equals(1), "", "mean(r[2025Q1..2025Q2]) = 1"),
        (
            bj.shocks("r", 2, 3).equals([1, 2]),
            "r shock[2025Q3] = 2",
            "r shock[2025Q2] = 1",
        ),
        (
            bj.path("gdp", 2, 3).growth("yoy").below([8, 9]),
            "gdp[2025Q3] yoy growth below 9",
            "gdp[2025Q2] yoy growth below 8",
        ),
    ],
)
def test_a_scenario_keeps_its_dates_and_loses_its_past(written, left, overtaken):
    carried = earlier(written).carry_forward(known())
    assert ", ".join(map(repr, carried.conditions)) == left
    assert ", ".join(map(repr, carried.overtaken)) == overtaken


def test_a_value_that_is_still_missing_keeps_its_condition():
    ragged = LEVELS.copy()
    ragged.loc["2025Q2", "r"] = np.nan
    posterior = bj.Posterior.at(MODEL, POINT, ragged)
    carried = earlier(bj.path("r", 1, 3).equals(1.0)).carry_forward(posterior)
    assert repr(carried) == (
        "<Scenario: r[2025Q2..2025Q3] = 1; overtaken: r[2025Q1] = 1>"
    )
    paths = run(carried, posterior=posterior)
    np.testing.assert_allclose(paths[bj.path("r", "2025Q2", "2025Q3")], 1.0)


def test_a_law_is_carried_as_its_marginal():
    law = dist.Uniform(np.arange(4.0), np.arange(4.0) + 1)
    carried = earlier(bj.path("r", 1, 4).distributed(law)).carry_forward(known())
    assert_moments(run(carried)["r"][:, :2], [2.5, 3.5], np.eye(2) / 12)


def test_an_event_cannot_keep_its_dates_and_says_so():
    peak = bj.event(lambda path: path.rate.max(), "peak").below(100)
    before = bj.Posterior.at(SMALL, SMALL_PARAMS, SMALL_DATA[:-1])
    old = run(peak, posterior=before, draws=256)
    with pytest.warns(bj.BridgeWarning, match="whole path"):
        assert old.carry_forward(small_known()).conditions == (peak,)


RATE = bj.path("r", 1, 6)
QUANTITIES = [
    RATE.cumsum(),
    RATE * np.arange(6) - np.arange(6),
    2 * (RATE - bj.path("r", 1)) + RATE.mean(),
    bj.path("gdp", "2025Q1", "2026Q2").growth("annualised") - 1,
]


@given(st.sampled_from(QUANTITIES), st.integers(0, 5), st.integers(1, 6))
def test_a_part_of_a_quantity_has_its_entries(quantity, first, count):
    places = slice(first, min(first + count, 6))
    part = relabelled(part_of(quantity.expression, places, baseline()._future))
    np.testing.assert_allclose(
        baseline()[part], baseline()[quantity][:, places], atol=1e-10
    )

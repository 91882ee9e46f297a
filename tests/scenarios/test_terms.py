"""Quantities in the user's own terms: levels, growth, the past, and the results."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bridgejax as bj
from tests.families.var.textbook import POINT, errors, given_values, simulate
from tests.support import (
    AS_POINT,
    SIGMAS,
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    assert_moments,
    assert_probability,
    assert_same_law,
    condition,
    given_data,
    key,
    quarterly,
    run_python,
    shared,
    small_known,
    small_space,
    var_posterior,
)

#: 2020Q1 to 2025Q2. The model's y is 100 log gdp.
LOGS = quarterly(
    simulate(POINT, np.zeros((2, 2)), errors(np.random.default_rng(0), 22)),
    ["gdp", "r"],
    "2020Q1",
)
LEVELS = LOGS.assign(gdp=np.exp(LOGS["gdp"] / 100))
MODEL = bj.models.var(["gdp", "r"], 2, log=["gdp"])
HORIZON = 6


@functools.cache
def known():
    return bj.Posterior.at(MODEL, POINT, LEVELS)


def run(*conditions, posterior=None, seed=0, draws=4000, learn=None, **options):
    scenario = bj.Scenario(*conditions, **options)
    return bj.forecast(
        key(seed),
        posterior or known(),
        scenario,
        horizon=HORIZON,
        draws=draws,
        update_parameters=learn,
        progress=False,
    )


@functools.cache
def baseline():
    return run()


def whole(forecast, name):
    """(dates, draws) the data followed by the paths."""
    past = forecast.posterior.data[name]
    values = np.vstack([np.tile(past, (len(forecast), 1)).T, forecast[name].T])
    return pd.DataFrame(values, past.index.append(forecast.dates))


def growth_of(levels, kind, geometric=True):
    if kind == "annual":
        years = levels.index.asfreq("Y")
        means = np.exp(np.log(levels).groupby(years).mean())
        return 100 * (means if geometric else levels.groupby(years).mean()).pct_change()
    ratios = levels / levels.shift(4 if kind == "yoy" else 1)
    return 100 * (ratios ** (4 if kind == "annualised" else 1) - 1)


KINDS = ("period", "annualised", "yoy", "annual")


@given(
    st.sampled_from(KINDS), st.sampled_from([None, "log", "rate", "annualised rate"])
)
def test_growth_is_that_of_the_level_which_a_series_implies(kind, of):
    series = whole(baseline(), "r" if of else "gdp")
    levels = {
        None: series,
        "log": np.exp(series / 100),
        "rate": np.exp(series.cumsum() / 100),
        "annualised rate": np.exp(series.cumsum() / 400),
    }[of]
    drawn = baseline()[bj.path("r" if of else "gdp", "2024", "2026").growth(kind, of)]
    np.testing.assert_allclose(drawn.T, growth_of(levels, kind)["2024":], atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_a_growth_condition_holds_exactly_and_has_the_right_law(kind):
    start = "2025" if kind == "annual" else "2026Q3"
    forecast = run(bj.path("gdp", start, "2026").growth(kind).equals([0.4, -0.5]))
    realised = growth_of(whole(forecast, "gdp"), kind)[start:]
    np.testing.assert_allclose(realised.T, [[0.4, -0.5]] * 4000, atol=1e-9)

    mean, cov, _ = given_values(POINT, LOGS, HORIZON)
    picks = pd.DataFrame(np.eye(len(mean))[::2], whole(forecast, "gdp").index[2:])
    rows = 100 * np.log1p(growth_of(np.exp(picks / 100), kind)[start:].to_numpy() / 100)
    targets = 100 * np.log1p(np.array([0.4, -0.5]) / 100)
    mean, cov, log_density = condition(mean, cov, rows, targets)
    assert_moments(forecast["r"], mean[-11::2], cov[-11::2, -11::2])
    assert forecast.log_probability == pytest.approx(log_density - targets.sum() / 100)


@pytest.mark.long
def test_growth_of_plain_levels_and_of_a_dsge_models_rates():
    shifted = POINT | {"intercept": POINT["intercept"] + [45.0, -15.0]}
    plain = bj.Posterior.at(bj.models.var(["gdp", "r"], 2), shifted, LOGS.add([150, 0]))
    annual = bj.path("gdp", "2025").growth("annual", of="level")
    quarter = bj.path("gdp", "2026Q2").growth("annualised", of="level")
    forecast = run(annual.equals(0.3), quarter.between(1.0, 2.0), posterior=plain)
    levels = whole(forecast, "gdp")
    np.testing.assert_allclose(growth_of(levels, "annual", False).loc["2025"], 0.3)
    assert growth_of(levels, "annualised").loc["2026Q2"].between(1, 2).all()
    with pytest.raises(bj.ScenarioError, match="does not say what 'gdp' is"):
        forecast[bj.path("gdp", 1).growth("yoy")]

    data = bj.datasets.us_macro()["2001Q1":]
    dsge = bj.Posterior.at(bj.models.an_schorfheide(), AS_POINT, data)
    output = bj.path("gdp_growth", "2009", "2010").growth("annual").equals([-2.8, 1.6])
    forecast = run(
        output, bj.path("inflation", "2010Q2").growth("yoy").equals(2), posterior=dsge
    )
    gdp = np.exp(whole(forecast, "gdp_growth").cumsum() / 100)
    prices = np.exp(whole(forecast, "inflation").cumsum() / 400)
    np.testing.assert_allclose(
        growth_of(gdp, "annual")["2009":"2010"].T, [[-2.8, 1.6]] * 4000
    )
    np.testing.assert_allclose(growth_of(prices, "yoy").loc["2010Q2"], 2.0)


def test_levels_take_every_kind_of_condition():
    mean, cov, _ = given_values(POINT, LOGS, HORIZON)
    level = stats.lognorm(cov[-2, -2] ** 0.5 / 100, scale=np.exp(mean[-2] / 100))
    last = bj.path("gdp", "2026Q4")
    assert run(last.equals(1.02)).log_probability == pytest.approx(level.logpdf(1.02))
    for upper in (last.between(-5, 0.99), (1 - 2 * last).above(-0.98)):
        forecast = run(upper)
        assert forecast[last].max() <= 0.99
        assert_probability(forecast, level.logcdf(0.99))
    assert_moments(run(last.distributed(1.1, 0.01))[last], 1.1, 0.01)
    assert_moments(run(last.observed(1.02, 1e-6))[last], 1.02)
    low = bj.event(lambda path: path.gdp.min()).below(0.99)
    assert baseline().probability(low) == np.mean(baseline()["gdp"].min(axis=1) < 0.99)
    assert run(low)["gdp"].min(axis=1).max() <= 0.99

    scores = bj.evaluation.predictive(known(), last).scores([1.02]).iloc[0]
    assert scores["log_score"] == pytest.approx(level.logpdf(1.02))
    assert scores["pit"] == pytest.approx(level.cdf(1.02))
    assert scores["error"] == pytest.approx(1.02 - level.mean(), abs=1e-6)
    for impossible, message in [
        (last.equals(-1), "is positive"),
        (last.distributed(0.1, 1.0), "Narrow the law"),
        ((last - bj.path("r", 6)).distributed(1, 1), "not linear"),
    ]:
        with pytest.raises(bj.ScenarioError, match=message):
            run(impossible)


def test_a_trend_cycle_model_takes_levels():
    trends = {"gdp": bj.trends.local_linear()}
    models = [bj.models.trend_cycle(["gdp"], trends, log=log) for log in ([], ["gdp"])]
    draws = models[0].prior.sample(key(0), 1)
    point = {name: value[0] for name, value in draws.items()} | {
        "ar": np.zeros((2, 1, 1))
    }
    plain = bj.log_likelihood(models[0], point, LOGS)
    jacobian = np.log(100 / LEVELS["gdp"]).sum()
    assert bj.log_likelihood(models[1], point, LEVELS) == pytest.approx(
        plain + jacobian
    )
    growth = bj.path("gdp", "2025").growth("annual").equals(1.6)
    forecast = run(growth, posterior=bj.Posterior.at(models[1], point, LEVELS))
    np.testing.assert_allclose(
        growth_of(whole(forecast, "gdp"), "annual").loc["2025"], 1.6
    )
    cycle = np.exp(forecast["gdp_cycle"] / 100)
    np.testing.assert_allclose(forecast["gdp_trend"] * cycle, forecast["gdp"])


def test_the_data_supply_the_known_part():
    forecast = run(bj.path("r", "2025").mean().equals(2.0))
    np.testing.assert_allclose(whole(forecast, "r")["2025Q1":"2025Q4"].mean(), 2.0)
    table = pd.DataFrame({"r": [2.0, 1.0]}, index=["2025", "2026"])
    averages = run(*bj.Scenario.from_table(table, average=True).conditions)
    np.testing.assert_allclose(averages.table("r", by="year")["r"], [2.0, 1.0])
    each = run(*bj.Scenario.from_table(table[1:]).conditions)
    np.testing.assert_allclose(each["r"][:, 2:], 1.0)
    agrees = bj.path("r", "2025Q2", "2025Q3").equals([LOGS["r"].iloc[-1], 3.0])
    np.testing.assert_allclose(run(agrees)["r"][:, 0], 3.0)
    for impossible, message in [
        (bj.path("r", "2025").equals(2.0), "contradicts the data.*average=True"),
        (bj.path("r", "2025Q1").observed(2.0, 1.0), "known from the data"),
        (bj.path("r", "2019", "2025").mean().equals(2.0), "before the data start"),
        (bj.shocks("r", "2025").equals(0.0), "not in the future"),
        (bj.path("r", "2027").equals(0.0), "past horizon=6. Raise it to 10"),
    ]:
        with pytest.raises(bj.ScenarioError, match=message):
            run(impossible)


@pytest.mark.long
def test_the_shared_case_of_a_ragged_edge():
    case = shared("cases/condition_touching_last_rows_refused.py")
    run_python(case.read_text())


def test_missing_values_are_drawn_jointly_with_the_future():
    """`output` has a measurement error, which is part of its missing value."""
    data = SMALL_DATA.copy()
    data.iloc[[3, -2, -1], 0] = np.nan
    posterior = bj.Posterior.at(SMALL, SMALL_PARAMS, data)
    cells = [bj.path("output", str(date)) for date in data.index[[3, -2, -1]]]
    news = (cells[2].observed(3.0, 0.5), (cells[0] + bj.path("rate", 1)).equals(4.0))
    forecast = run(*news, posterior=posterior)

    mean, cov, _ = given_data(small_space(SMALL_PARAMS), data, HORIZON)
    picks = np.eye(len(mean)).reshape(12 + HORIZON, 7, -1)
    rows = [picks[11, 0], picks[3, 0] + picks[12, 1]]
    mean, cov, log_density = condition(mean, cov, rows, [3.0, 4.0], [0.25, 0.0])
    wanted = np.vstack([picks[[3, 10, 11], 0], picks[12:, 0]])
    drawn = np.hstack([*(forecast[cell] for cell in cells), forecast["output"]])
    assert_moments(drawn, wanted @ mean, wanted @ cov @ wanted.T)
    assert forecast.log_probability == pytest.approx(log_density)
    with pytest.raises(bj.ScenarioError, match="did not draw it"):
        run(posterior=posterior)[cells[0]]


def test_tables_summaries_and_probabilities():
    forecast = baseline()
    gdp = whole(forecast, "gdp")
    growth = bj.path("gdp", "2025", "2026").growth("annual")
    table = forecast.table(
        {"growth": growth, "gdp": "gdp", "rate": "r"}, statistic="mean"
    )
    assert table.index.astype(str).tolist() == ["2025", "2026"]
    np.testing.assert_allclose(
        table["growth"], growth_of(gdp, "annual")["2025":].mean(axis=1)
    )
    assert table["rate"].iloc[0] == pytest.approx(
        whole(forecast, "r")[-8:-4].mean(axis=None)
    )
    assert table["gdp"].iloc[1] == pytest.approx(stats.gmean(gdp[-4:]).mean())
    yoy = bj.path("gdp", "2025Q3", "2026Q4").growth("yoy")
    assert forecast.table(yoy, by="year").index.astype(str).tolist() == ["2026"]
    assert forecast.table().shape == (6, 2)
    summary = forecast.summary([growth, "r"])
    assert [str(date) for _, date in summary.index[:3]] == ["2025", "2026", "2025Q3"]

    falls = growth_of(gdp, "period")[-4:] < 0
    quarters = bj.path("gdp", "2026").growth("period").below(0)
    assert forecast.probability(quarters) == falls.all().mean()
    twice = (falls & falls.shift(fill_value=False)).any().mean()
    assert forecast.probability(quarters, consecutive=2) == twice
    with pytest.raises(bj.ScenarioError, match="above, below, between or equals"):
        forecast.probability(growth.observed(0, 1))


def test_a_value_on_a_bound_is_not_decided_by_rounding():
    growth = bj.path("gdp", 1, 2).growth("period")
    rate = bj.path("r", 1, 2)
    forecast = run(growth.equals(0), rate.equals(0))
    single = dataclasses.replace(forecast, paths=forecast.paths.astype("float32"))
    first = bj.event(lambda path: path.r[0])
    for paths in (forecast, single):
        for subject in (growth, rate):
            assert paths.probability(subject.equals(0)) == 1
            assert paths.probability(subject.above(0), subject.below(0)) == 1
            assert paths.probability(subject.above(0.01)) == 0
    assert forecast.probability(first.above(0), first.below(0)) == 1


def test_a_table_by_year_takes_means_as_conditions_do():
    growth = bj.path("gdp", "2026").growth("annualised")
    forecast = run(growth.mean().equals(2))
    table = forecast.table({"path": growth, "mean": growth.mean()}, by="year")
    np.testing.assert_allclose(table.loc["2026"], 2.0)
    for part in (bj.path("r", "2026Q1"), bj.path("r", 1, 6).mean(), bj.path("r", 1, 3)):
        with pytest.raises(bj.ScenarioError, match="No calendar year is complete"):
            forecast.table([part, "r"], by="year")
    with pytest.raises(bj.ScenarioError, match="a level already"):
        forecast.summary({"G": "gdp"}, cumulative=["G"])
    with pytest.raises(bj.ScenarioError, match="variables is empty"):
        forecast.summary([])


def test_a_table_by_year_has_the_years_of_recent_gaps():
    data = SMALL_DATA.copy()
    data.iloc[[5, -3, -1], 0] = np.nan
    forecast = run(posterior=bj.Posterior.at(SMALL, SMALL_PARAMS, data))
    table = forecast.table(by="year", statistic="mean")
    assert table.index.astype(str).tolist() == ["1992", "1993"]
    assert table.loc["1992", "rate"] == pytest.approx(data["rate"]["1992":].mean())
    output = bj.path("output", "1991", "1992")
    beside = forecast.table([output, "rate"], by="year", statistic="mean")
    assert beside.loc["1991", "rate"] == pytest.approx(data["rate"][4:8].mean())
    assert beside.iloc[1, 0] == pytest.approx(table.loc["1992", "output"])
    by_period = forecast.table([output, "rate"])
    np.testing.assert_allclose(by_period["rate"][:8], data["rate"][4:])


def test_a_chart_shows_quantities_with_their_past_and_conditions():
    growth = bj.path("gdp", "2025", "2026").growth("annual")
    figure = run(growth.equals([0.4, -0.5])).plot(
        {"growth": growth, "GDP": "gdp"}, compare=baseline()
    )
    rates, levels = (
        {line.get_label(): line for line in axis.lines} for axis in figure.axes
    )
    past = growth_of(LEVELS[["gdp"]], "annual")["gdp"][:"2024"]
    np.testing.assert_allclose(rates["data"].get_ydata(), past)
    assert rates["condition"].get_ydata()[0] == -0.5
    np.testing.assert_allclose(levels["data"].get_ydata(), LEVELS["gdp"])


def test_against_gives_the_effect_whatever_the_keys():
    shock = bj.shocks("policy", 1)
    up, down = (
        run(shock.equals(size), posterior=small_known(), seed=size) for size in (3, 1)
    )
    effect = up.against(down)
    responses = bj.analysis.impulse_responses(small_known(), HORIZON - 1)
    expected = 2 * responses.mean("output")["policy"].to_numpy()
    np.testing.assert_allclose(
        effect["output"], np.tile(expected, (4000, 1)), atol=1e-9
    )
    assert effect.common_random_numbers and effect.plot().axes

    scenario = run(bj.path("gdp", 1).equals(1.05), seed=1)
    percent = scenario.against(baseline(), percent=True)
    np.testing.assert_allclose(
        percent["gdp"][:, 0], 100 * (1.05 / percent.baseline["gdp"][:, 0] - 1)
    )
    event = run(bj.event(lambda path: jnp.min(path.gdp)).below(0.99))
    assert "independent paths" in repr(event.against(baseline()))
    with pytest.raises(bj.ScenarioError, match="horizons that overlap"):
        up.against(baseline())


@pytest.mark.long
def test_against_couples_intervals():
    vacuous = run(bj.path("gdp", 6).below(100), seed=1).against(baseline())
    np.testing.assert_allclose(vacuous["r"], 0.0, atol=1e-7)

    # Equal draws are known parameters, at which rejection gives the law of a scenario.
    posterior = var_posterior()
    equal = {name: each[[0] * len(each)] for name, each in posterior.params.items()}
    posterior = dataclasses.replace(posterior, params=equal)
    free = run(posterior=posterior)
    rates = bj.path("r", 5, 6)
    vacuous = run(rates.above(-100), posterior=posterior, learn=False).against(free)
    np.testing.assert_allclose(vacuous["r"], 0.0, atol=1e-7)
    bound = np.median(free[rates])
    effect = run(rates.above(bound), posterior=posterior, learn=False).against(free)
    kept = free.paths[(free[rates] > bound).all(axis=1)]
    assert_same_law(effect.scenario.paths, kept, (4000, len(kept)))


@pytest.mark.long
def test_what_is_learnt_leaves_a_baseline_within_its_intervals():
    posterior = var_posterior()
    far = run(bj.path("y", 1, 2).equals(4.0), posterior=posterior)
    narrow = bj.path("r", 5, 6).between(0.0, 1.0)
    base = run(narrow, posterior=posterior, learn=False)
    effect = far.against(base)
    assert effect.common_random_numbers and effect.baseline.probability(narrow) == 1
    error = base.paths.std(axis=0) * np.sqrt(2 / 4000)
    gap = effect.baseline.paths.mean(axis=0) - base.paths.mean(axis=0)
    assert (np.abs(gap) < SIGMAS * error).all()


def test_against_keeps_what_the_parameters_learn():
    posterior = var_posterior()
    far = run(bj.path("y", 1, 2).equals(4.0), posterior=posterior)
    base = run(posterior=posterior, seed=1)
    effect = far.against(base)["r"]
    independent = far["r"] - base["r"]
    gap = np.abs(effect.mean(axis=0) - independent.mean(axis=0))
    assert (gap < SIGMAS * independent.std(axis=0) / np.sqrt(1000)).all()
    assert effect[:, -1].std() < 0.6 * independent[:, -1].std()


def test_distributed_takes_any_law(tmp_path):
    mean, cov, _ = given_values(POINT, LOGS, HORIZON)
    skewed = run(bj.path("r", 2).distributed(dist.Gamma(2.0, 0.5)))
    rate = stats.gamma(2.0, scale=2.0).rvs(20_000, random_state=0)
    slope = cov[-2, -9] / cov[-9, -9]
    noise = stats.norm(0, np.sqrt(cov[-2, -2] - slope * cov[-2, -9])).rvs(20_000, 1)
    gdp = np.exp((mean[-2] + slope * (rate - mean[-9]) + noise) / 100)
    drawn = np.column_stack([skewed["r"][:, 1], skewed["gdp"][:, -1]])
    assert_same_law(drawn, np.column_stack([rate, gdp]), (4000, 20_000))

    growth = bj.path("gdp", "2025", "2026").growth("annual")
    quantiles = {0.05: [-1.0, -4.0], 0.5: 1.0, 0.95: [1.5, 2.5]}
    at_risk = run(growth.distributed(quantiles))
    for level, values in quantiles.items():
        assert_moments(1.0 * (at_risk[growth] < values), [level] * 2)
    for forecast in (skewed, at_risk):
        forecast.save(tmp_path / "law.bjx")
        assert bj.load(tmp_path / "law.bjx").plot().axes
    with pytest.raises(bj.ScenarioError, match="values that rise"):
        growth.distributed({0.1: 2.0, 0.9: 1.0})
    with pytest.raises(bj.ScenarioError, match="its law has the shape"):
        run(growth.distributed(dist.Normal(jnp.zeros(3))))

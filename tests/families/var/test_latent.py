"""Scenarios and analyses of a VAR with a floor or stochastic volatility."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bridgejax as bj
from bridgejax.restrictions import shock_sign, sign
from tests.accelerators.test_export import assert_exports
from tests.families.var.textbook import POINT, errors, joint_law, simulate
from tests.support import (
    ROOT,
    SIGMAS,
    assert_moments,
    assert_probability,
    assert_same_law,
    key,
    quarterly,
)

NAMES = ["y", "r"]
RNG = np.random.default_rng(0)
DATA = quarterly(simulate(POINT, np.ones((2, 2)), errors(RNG, 12)), NAMES)
DATA["r"] = RNG.uniform(0.4, 0.9, 12)
FLOOR = 0.25
SHADOW = simulate(POINT, DATA.to_numpy()[-2:], errors(RNG, 600_000, 3))
FLOORED = np.maximum(SHADOW, [-np.inf, FLOOR])


@functools.cache
def floored():
    return bj.Posterior.at(bj.models.bvar(NAMES, 2, floor={"r": FLOOR}), POINT, DATA)


def run(posterior, *conditions, **options):
    scenario = bj.Scenario(*conditions, **options)
    return bj.forecast(
        key(0), posterior, scenario, horizon=3, draws=4000, progress=False
    )


def assert_like_rejection(forecast, kept, effective=800):
    shown = np.concatenate([forecast.paths, forecast.states], axis=2)
    expected = np.concatenate([FLOORED[kept], SHADOW[kept, :, 1:]], axis=2)
    assert_same_law(shown, expected, (effective, len(expected)))


def test_the_floor_censors_and_does_not_lift_the_path():
    forecast = run(floored())
    assert_like_rejection(forecast, slice(20_000), effective=4000)
    share = np.mean(SHADOW[:, 2, 1] <= FLOOR)
    at_floor = forecast.probability(bj.path("r", 3).equals(FLOOR))
    assert abs(at_floor - share) < SIGMAS * np.sqrt(share / 4000)


def test_above_the_floor_is_the_chance_of_lift_off():
    forecast = run(floored())
    rate = bj.path("r", 3)
    lifted = forecast["r_shadow"] > FLOOR
    share = lifted[:, 2].mean()
    assert forecast.probability(rate.above(FLOOR)) == share < 1
    assert forecast.probability((-rate).below(-FLOOR)) == share
    assert forecast.probability(bj.event(lambda path: path.r[2]).above(FLOOR)) == share
    assert forecast.probability(rate.below(FLOOR)) == pytest.approx(1 - share)
    assert forecast.probability(rate.between(FLOOR, 100)) == 1
    mean = bj.path("r", 1, 3).mean()
    assert forecast.probability(mean.above(FLOOR)) == lifted.any(axis=1).mean()
    rises = forecast["r"][:, 2] > forecast["r"][:, 1]
    assert forecast.probability((rate - bj.path("r", 2)).above(0)) == rises.mean()


def test_identified_shocks_give_the_model_no_kalman_smoother():
    named = bj.identify(key(0), floored(), draws=8)
    with pytest.raises(bj.ModelError, match="no Kalman smoother"):
        bj.analysis.real_time(named)


def test_a_predictive_density_takes_several_values_at_the_floor():
    kept = (SHADOW[:, :2, 1] <= FLOOR).all(axis=1)
    rates = bj.path("r", 1, 2)
    score = bj.evaluation.predictive(floored(), rates).log_score([FLOOR, FLOOR])
    assert abs(score - np.log(kept.mean())) < SIGMAS * kept.sum() ** -0.5
    given = rates.equals(FLOOR)
    density = bj.evaluation.predictive(floored(), bj.path("y", 2), given=given)
    outcomes = SHADOW[kept, 1, 0]
    error = outcomes.std() * np.sqrt(1 / kept.sum() + 1 / len(density.weights))
    assert abs(density.mean[0] - outcomes.mean()) < SIGMAS * error


def test_a_back_test_is_given_the_floor_for_an_outcome_below_it():
    outcome = quarterly([[1.0, 0.1]], NAMES, str(DATA.index[-1] + 1))
    test = bj.evaluation.backtest(
        key(0),
        floored(),
        pd.concat([DATA, outcome]),
        origins=(DATA.index[-1], DATA.index[-1]),
        horizons=[1],
        condition_on=["r"],
        reestimate_every=None,
        progress=False,
    )
    (mean,) = test.records.query("conditional")["mean"]
    outcomes = SHADOW[SHADOW[:, 0, 1] <= FLOOR, 0, 0]
    error = outcomes.std() * np.sqrt(1 / len(outcomes) + 1 / 4096)
    assert abs(mean - outcomes.mean()) < SIGMAS * error


def test_a_condition_at_the_floor_bounds_the_shadow_rate():
    kept = (SHADOW[:, :2, 1] <= FLOOR).all(axis=1)
    for condition in (bj.path("r", 1, 2), bj.path("r", 1, 2).mean()):
        forecast = run(floored(), condition.equals(FLOOR))
        assert_like_rejection(forecast, kept)
        assert_probability(forecast, np.log(kept.mean()), kept.sum() ** -0.5)
    with pytest.raises(bj.ScenarioError, match="below the model's floor"):
        run(floored(), bj.path("r", 1).equals(0.0))


def test_what_is_learnt_moves_the_shadow_rate_before_the_floor_censors_it():
    model = bj.models.bvar(NAMES, 2, floor={"r": FLOOR})
    draws = {name: np.stack([value] * 2) for name, value in POINT.items()}
    draws["intercept"] = draws["intercept"] + [[0.0, -1.0], [0.0, 1.0]]
    posterior = bj.Posterior.from_draws(model, draws, DATA)
    baseline = run(posterior)
    # As if a scenario had taught that the second draw is right.
    learnt = dataclasses.replace(
        baseline,
        params={name: value[[1] * 4000] for name, value in posterior.params.items()},
        _learnt=baseline._learnt._replace(parameters=True),
    )
    twin = learnt.against(baseline).baseline
    np.testing.assert_array_equal(twin["r"], np.maximum(twin["r_shadow"], FLOOR))
    gap = twin["r_shadow"].mean(axis=0) - baseline["r_shadow"].mean(axis=0)
    error = baseline["r_shadow"].std(axis=0) * np.sqrt(2 / 4000)
    assert (np.abs(gap) < SIGMAS * error).all()


@pytest.mark.long
def test_a_mean_holds_exactly_where_the_floor_binds():
    forecast = run(floored(), bj.path("r", 1, 3).mean().equals(0.5))
    np.testing.assert_allclose(forecast["r"].mean(axis=1), 0.5)
    kept = np.abs(FLOORED[:, :, 1].mean(axis=1) - 0.5) < 0.004
    assert_like_rejection(forecast, kept)
    assert_probability(forecast, np.log(kept.mean() / 0.008), kept.sum() ** -0.5)
    with pytest.warns(bj.BridgeWarning, match="recursive ordering"):
        driven = run(floored(), bj.path("r", 1, 3).mean().equals(0.5), driven_by="r")
    np.testing.assert_allclose(driven["r"].mean(axis=1), 0.5)


def test_the_predictive_density_is_censored():
    quantities = (bj.path("r", 2), bj.path("y", 2))
    density = bj.evaluation.predictive(floored(), *quantities)
    mean, cov = joint_law(POINT, DATA[-2:], 2)
    rate = stats.norm(mean[3], cov[3, 3] ** 0.5)
    scores = density.scores([FLOOR, 1.0]).iloc[0]
    assert scores["log_score"] == pytest.approx(rate.logcdf(FLOOR))
    assert density.scores([1.0, 1.0])["log_score"].iloc[0] == pytest.approx(
        rate.logpdf(1)
    )
    grid = np.linspace(FLOOR, 8, 100_001)
    assert scores["crps"] == pytest.approx(np.trapezoid(rate.sf(grid) ** 2, grid), 1e-3)
    assert -scores["error"] == pytest.approx(np.trapezoid(rate.sf(grid), grid), 1e-3)
    below = np.linspace(-8, FLOOR, 100_001)
    joint = stats.multivariate_normal(mean[2:], cov[2:, 2:])
    integral = np.trapezoid(
        joint.pdf(np.column_stack([np.ones_like(below), below])), below
    )
    assert density.log_score([FLOOR, 1.0]) == pytest.approx(np.log(integral))


@pytest.mark.long
def test_a_severe_scenario_raises_the_volatility_as_the_model_implies():
    point = POINT | {
        "volatility_persistence": 0.9,
        "volatility_sd": 0.4,
        "degrees_of_freedom": 8.0,
    }
    known = bj.Posterior.at(bj.models.bvar(NAMES, 2, volatility="common"), point, DATA)
    rng = np.random.default_rng(1)
    count = 1024 * 400
    path = [np.tile(known.params["latent_log_variances"][:, 9], 400)]
    for _ in range(3):
        path.append(0.9 * path[-1] + 0.4 * rng.normal(size=count))
    scales = np.sqrt(np.exp(path[1:]) * 8 / rng.chisquare(8, (3, count))).T
    values = simulate(
        POINT, DATA.to_numpy()[-2:], errors(rng, count, 3) * scales[:, :, None]
    )
    expected = np.concatenate([values, scales[:, :, None]], axis=2)

    def shown(forecast):
        return np.concatenate([forecast.paths, forecast.states], axis=2)

    baseline = run(known)
    assert_same_law(shown(baseline), expected[:20_000], (4000, 20_000))
    severe = run(known, bj.path("y", 2).below(-3.0))
    kept = values[:, 1, 0] < -3
    assert_same_law(shown(severe), expected[kept], (500, kept.sum()))
    assert_probability(severe, np.log(kept.mean()), kept.sum() ** -0.5)
    assert np.median(severe["volatility"][:, 1]) > 1.5 * np.median(
        baseline["volatility"]
    )
    density = bj.evaluation.predictive(known, bj.path("y", 2))
    pit = density.scores([-1.0])["pit"].item()
    assert abs(pit - np.mean(values[:, 1, 0] < -1)) < SIGMAS * np.sqrt(pit / 4096)

    # An intervention leaves the volatility to its own law.
    view = run(known, bj.path("y", 2).distributed(-3.0, 0.01))
    assert_same_law(view["volatility"], scales[:20_000], (4000, 20_000))
    with pytest.raises(bj.ScenarioError, match="volatility is not linear"):
        run(known, bj.path("volatility", 1).above(2.0))


def everything():
    rng = np.random.default_rng(2)
    oil = rng.normal(size=(44, 1))
    values = simulate(POINT, np.ones((2, 2)), errors(rng, 44) + 0.3 * oil)
    data = quarterly(np.hstack([values, oil]), [*NAMES, "oil"], "2012Q1")
    data["y"] = 100 * np.exp((data["y"] + 0.5 * np.arange(44)) / 100)
    data["r"] = data["r"].clip(FLOOR)
    data.iloc[39:, 0] = data.iloc[40:, 1] = np.nan
    model = bj.models.bvar(
        NAMES,
        2,
        log=["y"],
        exogenous=["oil"],
        steady_state={"r": (1.0, 0.5)},
        floor={"r": FLOOR},
        pandemic="estimate",
        volatility="common",
    )
    return model, data


@pytest.mark.long
def test_every_option_at_once_works_with_the_rest_of_the_library(tmp_path):
    model, data = everything()
    posterior = bj.estimate(key(0), model, data, particles=256, progress=False)
    assert posterior.diagnostics["r_hat"] < 1.05
    story = (sign("policy", "r", "+"), shock_sign("policy", "2018Q1", "+"))
    named = bj.identify(key(1), posterior, *story)
    assert (bj.analysis.impulse_responses(named, 2).mean("r")["policy"] > 0).all()

    parts = bj.analysis.historical_decomposition(key(2), named, draws=16).draws
    np.testing.assert_allclose(
        parts[0, :-1, 0].sum(axis=1), 100 * np.log(data["y"][2:39])
    )
    np.testing.assert_allclose(parts[0, :, 1].sum(axis=1), data["r"][2:40])

    hike = bj.Scenario(bj.path("r", 1, 2).equals([FLOOR, 2.0]), driven_by="policy")
    named = bj.identify(key(1), posterior, shocks=["demand", "policy"])
    forecast = bj.forecast(key(3), named, hike, horizon=4, draws=512)
    np.testing.assert_allclose(forecast["r"][:, :2], [[FLOOR, 2.0]] * 512)
    others = forecast.shocks[:, :, 0] / forecast["volatility"]
    assert_moments(others, np.zeros(4), np.eye(4))
    assert "floor" in bj.analysis.scenario_decomposition(forecast).parts

    forecast.save(tmp_path / "forecast.bjx")
    loaded = bj.load(tmp_path / "forecast.bjx")
    growth = bj.path("y", "2021", "2022").growth("annual")
    np.testing.assert_array_equal(loaded[growth], forecast[growth])
    assert loaded.posterior.later.equals(posterior.later)

    revised = data.assign(r=data["r"].mask(data.index == "2015Q1", 3.0))
    assert len(bj.update(key(4), posterior, revised, progress=False)) == 256
    for refused, message in [
        (lambda: bj.analysis.real_time(posterior), "no Kalman smoother"),
        (lambda: bj.path_sampler(posterior, horizon=2), "Use forecast"),
        (lambda: bj.mode(key(0), model, data), "Use estimate"),
        (lambda: bj.log_likelihood(model, {}, data), "no likelihood in closed form"),
        (lambda: bj.evaluation.model_probabilities([posterior]), "Gibbs sampler"),
        (lambda: bj.forecast(key(0), named, hike, horizon=2, method="gibbs"), "floor="),
    ]:
        with pytest.raises(bj.BridgeError, match=message):
            refused()

    test = bj.evaluation.backtest(
        key(5),
        posterior,
        data,
        origins=("2021Q1", "2021Q2"),
        horizons=[1],
        progress=False,
    )
    assert np.isfinite(test.records["log_score"]).all() and len(test.records) == 6


def test_a_sweep_lowers_for_accelerators():
    model, data = everything()
    sampler = model.gibbs(model.table(data))

    def step(key):
        return sampler_on_device.sweep(key, sampler_on_device.start(key))

    sampler_on_device = jax.device_put(sampler)
    assert_exports(jax.vmap(step), jax.random.split(key(0), 4))


def test_a_saved_forecast_with_latent_values_still_opens():
    forecast = bj.load(ROOT / "tests" / "fixtures" / "latent-var-v1.bjx")
    growth = forecast[bj.path("y", "2022").growth("annual")]
    np.testing.assert_allclose(growth, 1.5)
    posterior = forecast.posterior
    again = bj.inference.posterior.checked_likelihood(
        posterior.model, posterior.params, posterior.data
    )
    np.testing.assert_allclose(again, posterior.log_likelihood, rtol=1e-4)

"""What a scenario teaches about the parameters, by each sampler that can learn."""

import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from benchmarks import stated_errors
from tests.support import (
    NOISE,
    NOISE_DATA,
    SIGMAS,
    VAR_DATA,
    assert_estimate,
    assert_moments,
    assert_probability,
    assert_same_law,
    grid_moments,
    key,
    noise_grid,
    noise_posterior,
    reference_point,
    shared_data,
    var_posterior,
)

MEAN, SD, WEIGHTS, _ = noise_grid()
#: The independent draws that a tempered cloud is taken to be worth.
CLOUD = 500


def run(posterior, scenario, **options):
    defaults = {"horizon": 5, "draws": 4000, "progress": False}
    return bj.forecast(key(1), posterior, scenario, **defaults | options)


def assert_parameter_moments(forecast, mean, cov):
    parameters = np.c_[forecast.params["mean"], forecast.params["sd"]]
    assert_moments(parameters, mean, cov, effective=CLOUD)


@pytest.mark.parametrize("method", ["auto", "duan_zhu_density"])
def test_hard_feedback_matches_quadrature(method):
    scenario = bj.path("y", 1, 4).mean().equals(4.0)
    forecast = run(noise_posterior(), scenario, method=method)
    weights = WEIGHTS * stats.norm.pdf(4.0, MEAN, SD / 2)
    mean, cov = grid_moments(weights, MEAN, SD)
    assert_parameter_moments(forecast, mean, cov)
    assert_moments(forecast["y"][:, 4], mean[0], effective=CLOUD)
    assert_probability(forecast, np.log(weights.sum()))
    assert forecast.parameter_shift().loc["mean", "shift"] > 1


@pytest.mark.long
def test_a_posterior_of_few_draws_reaches_a_far_point_without_bias():
    name = "far point, 256 particles"
    found = stated_errors.audit(name, *stated_errors.scenario_cases()[name])
    assert abs(found["bias"]) < SIGMAS * found["stated"] / np.sqrt(stated_errors.KEYS)


@pytest.mark.long
def test_soft_feedback_and_its_absence():
    scenario = bj.path("y", 1, 2).above(3.0)
    weights = WEIGHTS * stats.norm.sf(3.0, MEAN, SD) ** 2

    updated = run(noise_posterior(), scenario)
    assert_parameter_moments(updated, *grid_moments(weights, MEAN, SD))
    assert_probability(updated, np.log(weights.sum()))

    unchanged = run(noise_posterior(), scenario, update_parameters=False)
    assert_parameter_moments(unchanged, *grid_moments(WEIGHTS, MEAN, SD))
    assert_probability(unchanged, np.log(weights.sum()))


@pytest.mark.parametrize("method", ["auto", "duan_zhu", "gibbs", "rejection"])
def test_draws_made_elsewhere_are_only_reweighted(method):
    means = np.array([0.0, 1.0, 0.0, 2.0])
    sds = np.array([1.0, 1.0, 2.0, 0.5])
    posterior = bj.Posterior.from_draws(NOISE, {"mean": means, "sd": sds}, NOISE_DATA)
    forecast = run(posterior, bj.path("y", 2).above(2.0), method=method)
    weights = stats.norm.sf(2.0, means, sds)
    assert_parameter_moments(forecast, *grid_moments(weights, means, sds))


@pytest.mark.parametrize("method", ["auto", "duan_zhu", "gibbs", "rejection"])
def test_the_stated_error_allows_for_the_number_of_draws(method):
    count = 100
    means = np.random.default_rng(0).normal(size=count)
    draws = {"mean": means, "sd": np.ones(count)}
    posterior = bj.Posterior.from_draws(NOISE, draws, NOISE_DATA)
    forecast = run(posterior, bj.path("y", 2).above(2.0), method=method)
    chances = stats.norm.sf(2.0, means)
    of_their_mean = chances.std() / chances.mean() / np.sqrt(count)
    # The samplers' own errors, of about 0.03, add little to this one.
    assert forecast.log_probability_error == pytest.approx(of_their_mean, rel=0.2)
    assert_estimate(forecast.log_probability, 0.03, np.log(chances.mean()))
    of_all_draws = stats.norm.logsf(2.0, 0.0, np.sqrt(2))
    assert_probability(forecast, of_all_draws, largest_error=1.2 * of_their_mean)


@pytest.mark.parametrize("method", ["auto", "rejection"])
def test_an_event_without_feedback_leaves_the_parameters_alone(method):
    points = {"mean": np.array([0.0, 2.0]), "sd": np.array([1.0, 1.0])}
    posterior = bj.Posterior.from_draws(NOISE, points, NOISE_DATA)
    scenario = bj.event(lambda path: path.y[0] ** 2).above(4.0)
    forecast = run(posterior, scenario, method=method, update_parameters=False)
    first = forecast.params["mean"] == 0
    assert first.mean() == 0.5
    assert_moments(1.0 * (forecast["y"][first, 0] > 0), 0.5, effective=300)


def test_interventions_do_not_update_by_default():
    for scenario in (
        bj.shocks("shock_1", 1).equals(3.0),
        bj.path("y", 1).distributed(5.0, 1.0),
    ):
        assert not run(noise_posterior(), scenario).diagnostics["parameters_updated"]


def test_waggoner_zha_move_reaches_the_exact_posterior_of_an_extreme_path():
    """A whole future row is one more observation: posterior and evidence are known."""
    extended = VAR_DATA.copy()
    jump = np.array([6.0, -3.0, 2.0])
    extended.loc[extended.index[-1] + 1] = extended.iloc[-1] + jump
    exact = bj.estimate(key(2), var_posterior().model, extended)
    forecast = run(var_posterior(), bj.Scenario.from_table(extended[-1:]))
    assert (forecast.diagnostics["stages"]["phi"] < 1).sum() >= 2
    # At temperature one the move is an independent draw from that posterior.
    for name in exact.params:
        assert_same_law(forecast.params[name], exact.params[name], (4000, 4000))
    gain = exact.log_evidence - var_posterior().log_evidence
    assert_probability(forecast, gain, largest_error=0.2)  # of a gain near -38


@pytest.mark.long
def test_eight_standard_deviations_with_parameter_uncertainty():
    """One step ahead the predictive law is Student's t."""
    law = var_posterior().model.exact(VAR_DATA).law
    regressors = np.r_[VAR_DATA.iloc[-1], 1.0]
    dof = float(law.dof) - 2
    centre = float(regressors @ law.mean[:, 2])
    leverage = np.sum((regressors @ law.root) ** 2)
    predictive = stats.t(dof, centre, np.sqrt(law.scale[2, 2] * (1 + leverage) / dof))
    edge = predictive.mean() + 8 * predictive.std()

    forecast = run(var_posterior(), bj.path("r", 1).above(edge), draws=10_000)
    assert_probability(forecast, predictive.logsf(edge), largest_error=0.15)
    uniform = np.random.default_rng(0).random(10_000)
    tail = predictive.isf(uniform * predictive.sf(edge))
    assert_same_law(forecast["r"][:, 0], tail, (3000, 10_000))


@pytest.mark.long
def test_var_feedback_with_intervals_matches_rejection():
    scenario = bj.Scenario(
        bj.path("r", 1, 3).above(VAR_DATA["r"].iloc[-1] + 0.7),
        bj.path("y", 2).observed(0.0, 1.0),
    )
    check = run(var_posterior(), scenario, method="rejection", draws=2000)
    for method in ("auto", "gibbs"):
        forecast = run(var_posterior(), scenario, method=method, draws=2000)
        assert_same_law(forecast.paths, check.paths, (500, 1000))
        assert_same_law(forecast.params["cov"], check.params["cov"], (500, 750))


def at_point_estimate(name, data):
    """One of the three models of Duan and Zhu (2020), with known parameters."""
    if name == "smets_wouters":
        model = bj.models.smets_wouters()
        return bj.Posterior.at(model, reference_point("mode_2007"), data)
    names = list(data)
    model = bj.models.var(names, 1) if name == "var" else bj.models.bvar(names, 4)
    posterior = bj.estimate(key(0), model, data, particles=500)
    means = {name: draws.mean(axis=0) for name, draws in posterior.params.items()}
    return bj.Posterior.at(model, means, data)


@pytest.mark.parametrize("name", ["var", "bvar", "smets_wouters"])
@pytest.mark.long
def test_the_papers_check(name):
    """Duan and Zhu (2020), section 3.1: annual inflation between 5 and 5.5%."""
    data = shared_data("cai_final_2019-04-18")["1966Q1":"2017Q4"].iloc[:, :7]
    data["hours"] -= data["hours"].mean()
    known = at_point_estimate(name, data)
    scenario = bj.path("inflation", "2018Q1", "2018Q4").sum().between(5.0, 5.5)
    check = run(known, scenario, method="rejection", draws=400, horizon=4)
    for method in ("auto", "duan_zhu"):
        forecast = run(known, scenario, method=method, draws=1024, horizon=4)
        assert_same_law(forecast.paths, check.paths, (410, 400))
        assert_probability(forecast, check.log_probability, check.log_probability_error)
    assert check.log_probability + SIGMAS * check.log_probability_error < np.log(0.02)

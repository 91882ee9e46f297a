"""A VAR that learns in one stage, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from bridgejax.scenarios.samplers.resampled import log_mean_from_both
from tests.support import (
    SIGMAS,
    VAR_DATA,
    assert_probability,
    assert_same_law,
    key,
    var_posterior,
)


def run(posterior, scenario, **options):
    defaults = {"horizon": 5, "draws": 4000, "progress": False}
    forecast = bj.forecast(key(1), posterior, scenario, **defaults | options)
    assert (forecast.diagnostics["stages"]["phi"] == 1).all()
    return forecast


@pytest.mark.long
@pytest.mark.parametrize(("gaps", "draws"), [(0, 4000), (0, 20_000), (1, 4000)])
def test_whole_future_rows_are_further_observations(gaps, draws):
    model = var_posterior().model
    extended = VAR_DATA.copy()
    extended.iloc[len(extended) - gaps :, 0] = np.nan
    posterior = bj.estimate(key(0), model, extended, progress=False)
    mean = {name: draws.mean(axis=0) for name, draws in posterior.params.items()}
    row = VAR_DATA.iloc[-1].to_numpy()
    for shocks in ([2.0, -1.0, 1.0], [-1.0, 1.5, 1.5]):
        errors = np.linalg.cholesky(mean["cov"]) @ shocks
        row = mean["intercept"] + mean["ar"][0] @ row + errors
        extended.loc[extended.index[-1] + 1] = row
    exact = bj.estimate(key(2), model, extended, progress=False)

    forecast = run(posterior, bj.Scenario.from_table(extended[-2:]), draws=draws)
    assert forecast.diagnostics["stages"]["ess"].iloc[0] < 0.6
    assert forecast.diagnostics["distinct_parameters"] == min(draws, 16_384)
    for name in exact.params:
        assert_same_law(forecast.params[name], exact.params[name], (3000, 4000))
    later = bj.forecast(key(3), exact, horizon=3, draws=4000)
    assert_same_law(forecast.paths[:, 2:], later.paths, (3000, 4000))
    gain = exact.log_evidence - posterior.log_evidence
    error = np.hypot(exact.log_evidence_error, posterior.log_evidence_error)
    assert_probability(forecast, gain, error, largest_error=0.04)


def test_one_interval_has_the_tail_of_students_t():
    law = var_posterior().model.exact(VAR_DATA).law
    regressors = np.r_[VAR_DATA.iloc[-1], 1.0]
    dof = float(law.dof) - 2
    leverage = np.sum((regressors @ law.root) ** 2)
    scale = np.sqrt(law.scale[2, 2] * (1 + leverage) / dof)
    predictive = stats.t(dof, regressors @ law.mean[:, 2], scale)
    edge = predictive.isf(1e-3)

    forecast = run(var_posterior(), bj.path("r", 1).above(edge))
    assert_probability(forecast, np.log(1e-3), largest_error=0.02)
    tail = predictive.isf(1e-3 * np.random.default_rng(0).random(20_000))
    assert_same_law(forecast["r"][:, 0], tail, (3000, 20_000))


@pytest.mark.parametrize(
    ("estimated", "dtype"), [("float32", "float64"), ("float64", "float32")]
)
@pytest.mark.long
def test_a_forecast_in_another_precision_than_its_posterior(estimated, dtype):
    posterior = bj.estimate(key(0), var_posterior().model, VAR_DATA, dtype=estimated)
    hold = bj.path("r", 1, 4).equals(1.0)
    usual = run(var_posterior(), hold)
    forecast = run(posterior, hold, dtype=dtype)
    assert forecast.paths.dtype == dtype
    assert_probability(forecast, usual.log_probability, usual.log_probability_error)
    fixed = bj.forecast(
        key(1), posterior, hold, horizon=5, update_parameters=False, dtype=dtype
    )
    assert fixed.diagnostics["largest_miss"] < 100 * np.finfo(dtype).eps


def test_a_path_under_other_parameters_is_not_taken_for_data():
    """The intercept is replaced, so that news can tell little of the estimated one."""
    means = var_posterior().params["intercept"].mean(axis=0)
    free = bj.Scenario(under={"intercept": means + 20})
    centre = bj.forecast(key(0), var_posterior(), free, horizon=1)["r"].mean()
    news = bj.Scenario(bj.path("r", 1).equals(centre), under={"intercept": means + 20})
    forecast = run(var_posterior(), news, update_parameters=True)
    ratios = forecast.params["cov"].mean(0) / var_posterior().params["cov"].mean(0)
    np.testing.assert_allclose(np.diagonal(ratios), 1, atol=0.05)


def test_a_path_that_a_shock_brings_about_is_not_taken_for_data():
    """As data, a leap of 20 would multiply the variance of the rate's errors."""
    centre = bj.forecast(key(0), var_posterior(), horizon=1)["y"].mean()
    leap = bj.path("r", 1).equals(VAR_DATA["r"].iloc[-1] + 20).by("r")
    news = bj.Scenario(leap, bj.path("y", 1).equals(centre))
    with pytest.warns(bj.BridgeWarning, match="recursive ordering"):
        forecast = run(var_posterior(), news, update_parameters=True)
    ratios = forecast.params["cov"].mean(0) / var_posterior().params["cov"].mean(0)
    np.testing.assert_allclose(np.diagonal(ratios), 1, atol=0.05)


@pytest.mark.parametrize("memory", [0.0, 0.5])
def test_the_error_from_both_samples_is_the_spread_of_the_estimates(memory):
    """The weight exp(1.5 x) turns N(0, 1) into N(1.5, 1)."""
    rng, count, runs, slope = np.random.default_rng(0), 1000, 400, 1.5
    found = []
    for _ in range(runs):
        first = rng.normal(size=count)
        weights = np.exp(slope * first)
        ancestors = rng.choice(count, count, p=weights / weights.sum())
        fresh = np.sqrt(1 - memory**2) * rng.normal(size=count)
        last = slope + memory * (first[ancestors] - slope) + fresh
        places = np.arange(count)
        found.append(log_mean_from_both(slope * first, slope * last, places, ancestors))
    estimates, errors = np.transpose(found)
    assert abs(estimates.mean() - slope**2 / 2) < SIGMAS * estimates.std() / runs**0.5
    assert errors.mean() == pytest.approx(
        estimates.std(), rel=SIGMAS / (2 * runs) ** 0.5
    )
    assert errors.mean() < 0.7 * np.sqrt(np.expm1(slope**2) / count)  # the plain mean's

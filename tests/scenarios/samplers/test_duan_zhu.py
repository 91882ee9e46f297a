"""The sampler of Duan and Zhu (2020), where its generator is far from the model."""

import numpy as np
import pytest
from scipy import linalg, stats

import bridgejax as bj
from tests.support import SIGMAS, assert_probability, key, quarterly

RHO = 0.8
AUTOREGRESSION = bj.Model(
    lambda p: bj.StateSpace([[p["rho"]]], [[1.0]], [[1.0]]),
    {"rho": bj.priors.beta(0.6, 0.1)},
    observables=["y"],
)
#: Calmer than the model, so that the generator fitted to them has too thin a tail.
DATA = quarterly(np.random.default_rng(0).normal(0.0, 0.6, size=40), ["y"])
RUNS = 4


@pytest.mark.filterwarnings("error")
@pytest.mark.long
def test_eight_standard_deviations_out_the_error_is_as_stated():
    known = bj.Posterior.at(AUTOREGRESSION, {"rho": RHO}, DATA)
    centre = RHO**2 * DATA["y"].iloc[-1]
    sd = np.hypot(1, RHO)
    scenario = bj.path("y", 2).above(centre + 8 * sd)
    options = {"horizon": 2, "draws": 1024, "method": "duan_zhu", "progress": False}
    runs = [bj.forecast(key(n), known, scenario, **options) for n in range(RUNS)]

    truth = stats.norm.logsf(8)
    for run in runs:
        assert_probability(run, truth)
    errors = np.array([run.log_probability - truth for run in runs])
    stated = np.array([run.log_probability_error for run in runs])
    assert abs(errors.mean()) < SIGMAS * np.linalg.norm(stated) / RUNS
    assert np.sum((errors / stated) ** 2) < stats.chi2.isf(1e-4, RUNS)

    means = [(run["y"][:, 1].mean() - centre) / sd for run in runs]
    tail = stats.truncnorm(8, np.inf)
    # A cloud with memory m is worth a share (1 - m) / (1 + m) of its size, about half.
    error = tail.std() / np.sqrt(RUNS * 512)
    assert abs(np.mean(means) - tail.mean()) < SIGMAS * error


@pytest.mark.filterwarnings("error")
@pytest.mark.long
def test_a_scenario_that_says_much_about_hidden_shocks():
    # A slow level, under noise that nearly undoes itself a quarter later.
    level_sd, undone, horizon = 0.25, 0.95, 4
    system = bj.StateSpace(
        [[RHO, 0, 0], [0, 0, 0], [0, 1, 0]],
        [[level_sd, 0], [0, 1], [0, 0]],
        [[1, 1, -undone]],
    )
    model = bj.Model(lambda p: system, AUTOREGRESSION.prior, observables=["y"])
    known = bj.Posterior.at(model, {"rho": RHO}, DATA)

    lags = np.arange(len(DATA) + horizon)
    autocovariances = level_sd**2 / (1 - RHO**2) * RHO**lags
    autocovariances[:2] += [1 + undone**2, -undone]
    cov = linalg.toeplitz(autocovariances)
    past, future = slice(len(DATA)), slice(len(DATA), None)
    with_past = cov[future, past].sum(axis=0)
    slopes = np.linalg.solve(cov[past, past], with_past)
    centre = slopes @ DATA["y"]
    sd = np.sqrt(cov[future, future].sum() - slopes @ with_past)

    scenario = bj.path("y", 1, horizon).sum().above(centre + 4 * sd)
    options = {"draws": 1024, "method": "duan_zhu", "progress": False}
    run = bj.forecast(key(0), known, scenario, horizon=horizon, **options)
    assert_probability(run, stats.norm.logsf(4), largest_error=0.2)

"""Nonlinear models with their real filters, against a filter on a grid."""

import functools

import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from tests import grids
from tests.inference.quadrature import SD_PRIOR, quadrature
from tests.inference.support import assert_evidence
from tests.support import SIGMAS, assert_moments, grid_moments, key

DATES = 20
PARTICLES = 512
CLOUD = 150  # the independent draws that they are taken to be worth


@functools.cache
def estimated(name):
    case = getattr(grids, name)(DATES)
    options = {"particles": PARTICLES, "progress": False}
    return case, bj.estimate(key(0), case.model, case.data, **options)


def assert_draws(params, exact, weights=1.0):
    moments = grid_moments(exact.weights * weights, exact.rho, exact.sd)
    assert_moments(np.c_[params["rho"], params["sd"]], *moments, effective=CLOUD)


@pytest.mark.parametrize(
    ("name", "filter_name", "start"),
    [
        pytest.param("volatility", "particle", "prior", marks=pytest.mark.long),
        pytest.param("second_order", "particle", "first order", marks=pytest.mark.long),
        ("censored", "inversion", "first order"),
        pytest.param("third_order", "particle", "first order", marks=pytest.mark.long),
        pytest.param("floor", "particle", "first order", marks=pytest.mark.long),
    ],
)
def test_the_posterior_and_the_evidence(name, filter_name, start):
    case, posterior = estimated(name)
    exact = quadrature(case)
    assert_draws(posterior.params, exact)
    assert_evidence(posterior, exact.log_evidence, largest_error=0.03)
    notes = posterior.diagnostics
    assert (notes["filter"], notes["start"]) == (filter_name, start)


@pytest.mark.long
def test_a_system_prior_holds_under_a_floor():
    case = grids.censored(DATES)
    belief = bj.system_priors.on(lambda p, _: p["sd"], bj.priors.normal(0.4, 0.2))
    linear = bj.models.with_system_priors(case.model.first_order(), belief)
    model = bj.models.with_floor(linear, "rate", grids.FLOOR)
    posterior = bj.estimate(
        key(0), model, case.data, particles=PARTICLES, progress=False
    )

    exact = quadrature(case)
    factors = stats.norm.pdf(exact.sd, 0.4, 0.2)
    mass = SD_PRIOR.expect(stats.norm(0.4, 0.2).pdf)
    assert_draws(posterior.params, exact, factors)
    assert_evidence(
        posterior, exact.log_evidence + np.log(exact.weights @ factors / mass)
    )


@pytest.mark.long
def test_parameters_learn_from_a_scenario_as_from_data():
    case, posterior = estimated("volatility")
    scenario = bj.path("y", 1).equals(4.0)
    paths = bj.forecast(
        key(1), posterior, scenario, horizon=1, draws=2048, progress=False
    )
    longer = np.vstack([case.data, [4.0]])
    before, after = quadrature(case), quadrature(case, longer)
    assert_draws(paths.params, after)
    gap = paths.log_probability - (after.log_evidence - before.log_evidence)
    assert abs(gap) < SIGMAS * paths.log_probability_error < 0.5


@pytest.mark.long
def test_a_backtest_updates_and_scores():
    """One step ahead, a log score is the gain in evidence."""
    case, posterior = estimated("volatility")
    data = grids.volatility(DATES).data.copy()
    data.loc[data.index[-1] + 1] = 2.5
    data.loc[data.index[-1] + 1] = -0.5
    origins = tuple(map(str, data.index[-3:-1]))
    options = {"origins": origins, "horizons": [1], "progress": False}
    test = bj.evaluation.backtest(key(2), posterior, data, **options)
    exact = [quadrature(case, data[:end]).log_evidence for end in (-2, -1, None)]
    # 512 draws leave an error of about 0.02 in each.
    np.testing.assert_allclose(test.records["log_score"], np.diff(exact), atol=0.1)
    np.testing.assert_allclose(test.log_evidence, exact[:2], atol=0.1)


@pytest.mark.long
def test_a_saved_posterior_gives_the_same_forecast(tmp_path):
    case, posterior = estimated("second_order")
    options = {"horizon": 2, "draws": 64, "progress": False}
    paths = bj.forecast(key(3), posterior, **options)
    paths.save(tmp_path / "file")
    loaded = bj.load(tmp_path / "file", model=case.model).posterior
    np.testing.assert_array_equal(
        bj.forecast(key(3), loaded, **options).paths, paths.paths
    )

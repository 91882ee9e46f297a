import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from tests.support import (
    SIGMAS,
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    condition,
    future_law,
    noise_grid,
    noise_posterior,
    quarterly,
    small_space,
)


def test_density_given_a_nowcast_and_a_partly_observed_quarter():
    data = SMALL_DATA.copy()
    data.iloc[-1, 0] = np.nan
    mean, cov = future_law(small_space(SMALL_PARAMS), data, 4)
    mean, cov, _ = condition(mean, cov, np.eye(28)[1], 3.0)
    rows = np.array([np.eye(28)[0:28:7].mean(axis=0), np.eye(28)[15]])
    law = stats.multivariate_normal(rows @ mean, rows @ cov @ rows.T)
    known = bj.Posterior.at(SMALL, SMALL_PARAMS, data)
    density = bj.evaluation.predictive(
        known,
        bj.path("output", 1, 4).mean(),
        bj.path("rate", 3),
        given=bj.path("rate", 1).equals(3.0),
    )
    assert density.log_score([0.5, 2.0]) == pytest.approx(law.logpdf([0.5, 2.0]))
    assert density.log_score([0.5, np.nan]) == pytest.approx(
        stats.norm.logpdf(0.5, law.mean[0], law.cov[0, 0] ** 0.5)
    )


def test_parameter_uncertainty_and_feedback_match_quadrature():
    mean, sd, weights, _ = noise_grid()
    posterior = noise_posterior()
    first = stats.norm.pdf(3.0, mean, sd)
    second = stats.norm.pdf(1.0, mean, sd)
    density = bj.evaluation.predictive(
        posterior, bj.path("y", 2), given=bj.path("y", 1).equals(3.0)
    )
    laws = stats.norm(posterior.params["mean"], posterior.params["sd"])
    of_given = laws.pdf(3.0)
    of_outcome = laws.pdf(1.0)
    relative = of_outcome / np.average(of_outcome, weights=of_given) - 1
    error = np.std(of_given / of_given.mean() * relative) / np.sqrt(600)
    assert error < 0.02
    assert density.log_score([1.0]) == pytest.approx(
        np.log(np.average(second, weights=weights * first)), abs=4.5 * error
    )


def test_regimes_are_weighed_exactly_by_what_is_given():
    model = bj.models.switching_ar("y", 2, 0)
    predictive = bj.evaluation.predictive
    levels = np.array([-3.0, 2.0])
    transition = np.array([[0.9, 0.1], [0.05, 0.95]])
    params = {
        "intercept": levels,
        "variance": np.full(2, 0.25),
        "ar": np.zeros(0),
        "transition": transition,
    }
    draws = {name: np.repeat(value[None], 2048, 0) for name, value in params.items()}
    posterior = bj.Posterior.from_draws(
        model, draws, quarterly(np.full((8, 1), 2.0), ["y"])
    )
    odds = transition[1] * transition[:, 0]
    later = predictive(posterior, bj.path("y", 1), given=bj.path("regime", 2).equals(0))
    assert later.mean[0] == pytest.approx(odds @ levels / odds.sum())
    slump = predictive(
        posterior,
        bj.path("y", 3),
        given=bj.path("y", 1, 2).equals([2, -3]),
        update_parameters=False,
    )
    assert abs(slump.mean[0] - transition[0] @ levels) < SIGMAS * 5 * 0.3 / 4096**0.5
    with pytest.raises(bj.ScenarioError, match="only for its observable"):
        predictive(posterior, bj.path("regime", 1))
    with pytest.raises(bj.ScenarioError, match="256 regime paths"):
        predictive(
            posterior,
            bj.path("y", 1),
            given=bj.path("y", 8).equals(0),
            update_parameters=False,
        )

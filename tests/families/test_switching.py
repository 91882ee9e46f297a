import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import bridgejax as bj
from tests.support import (
    SIGMAS,
    assert_evidence,
    assert_moments,
    assert_probability,
    assert_same_law,
    key,
    quarterly,
)

POINT = {
    "intercept": np.array([-1.5, 1.0]),
    "variance": np.array([1.5, 0.4]),
    "ar": np.array([0.3]),
    "transition": np.array([[0.7, 0.3], [0.1, 0.9]]),
}
MODEL = bj.models.switching_ar("y", 2, 1)


def simulate(dates):
    rng = np.random.default_rng(0)
    regime = 1
    values = [0.0]
    for _ in range(dates):
        regime = rng.choice(2, p=POINT["transition"][regime])
        values.append(
            POINT["intercept"][regime]
            + 0.3 * values[-1]
            + rng.normal() * POINT["variance"][regime] ** 0.5
        )
    return quarterly(values[1:], ["y"])


DATA = simulate(50)


@functools.cache
def posterior():
    return bj.estimate(key(0), MODEL, DATA, progress=False)


def test_filter_and_smoother_match_statsmodels():
    rng = np.random.default_rng(1)
    y = DATA["y"].to_numpy()
    point = {
        "intercept": rng.normal(size=3),
        "variance": rng.uniform(0.5, 2, 3),
        "ar": np.array([0.4, -0.1]),
        "transition": rng.dirichlet(np.ones(3), 3),
    }
    peer = MarkovRegression(
        y[2:],
        3,
        exog=np.c_[y[1:-1], y[:-2]],
        switching_exog=False,
        switching_variance=True,
    )
    expected = peer.smooth(
        np.r_[
            point["transition"].T[:2].ravel(),
            point["intercept"],
            point["ar"],
            point["variance"],
        ]
    )
    known = bj.Posterior.at(bj.models.switching_ar("y", 3, 2), point, DATA)
    assert known.log_likelihood[0] == pytest.approx(expected.llf, abs=1e-8)
    probabilities = bj.switching.regime_probabilities(known)
    np.testing.assert_allclose(
        probabilities.mean("filtered"),
        expected.filtered_marginal_probabilities,
        atol=1e-8,
    )
    np.testing.assert_allclose(
        probabilities.mean("smoothed"),
        expected.smoothed_marginal_probabilities,
        atol=1e-8,
    )


def test_likelihood_is_the_sum_over_regime_paths():
    y = DATA["y"].to_numpy()[:9]
    paths = np.array(list(itertools.product(range(2), repeat=8)))
    prior = np.array([0.25, 0.75])[paths[:, 0]] * POINT["transition"][
        paths[:, :-1], paths[:, 1:]
    ].prod(axis=1)
    densities = stats.norm.pdf(
        y[1:] - 0.3 * y[:-1], POINT["intercept"][paths], POINT["variance"][paths] ** 0.5
    ).prod(axis=1)
    assert bj.log_likelihood(MODEL, POINT, DATA[:9]) == pytest.approx(
        np.log(prior @ densities), abs=1e-10
    )


def test_variance_prior_has_the_moments_of_the_appendix():
    one = bj.models.switching_ar("y", 1, 0).prior.free["variance"]
    logs = np.linspace(-40, 40, 16_001)
    density = np.exp(jax.vmap(one.log_prob)(np.exp(logs)[:, None]) + logs)
    total, mean, square = (
        integrate.simpson(density * np.exp(power * logs), x=logs) for power in range(3)
    )
    assert (total, mean, square - mean**2) == pytest.approx((1.0, 0.5, 1.25), abs=1e-6)
    rng = np.random.default_rng(0)
    expected = stats.invgamma.rvs(
        3, scale=rng.gamma(0.5, 2, (20_000, 1)), size=(20_000, 2), random_state=rng
    )
    draws = MODEL.prior.sample(key(0), 20_000)["variance"]
    assert_same_law(
        *(np.log(np.c_[x, x[:, 0] / x[:, 1]]) for x in (draws, expected)),
        (20_000, 20_000),
    )


def test_evidence_for_one_regime_matches_quadrature():
    y = DATA["y"].to_numpy()
    logs = np.linspace(-3, 4, 701)
    x = np.c_[np.ones(49), y[:-1]]
    given = [
        stats.multivariate_normal.logpdf(
            y[1:], np.zeros(49), x @ np.diag([4, 0.25]) @ x.T + np.exp(v) * np.eye(49)
        )
        for v in logs
    ]
    prior = [
        integrate.quad(
            lambda c, v=v: (
                c**3 / 2 * v**-3 * np.exp(-c / v - c / 2) / np.sqrt(2 * np.pi * c)
            ),
            0,
            np.inf,
        )[0]
        for v in np.exp(logs)
    ]
    result = bj.estimate(
        key(0), bj.models.switching_ar("y", 1, 1), DATA, progress=False
    )
    assert_evidence(result, special.logsumexp(given, b=0.01 * np.array(prior)))


@pytest.mark.parametrize("means", [(0.0, 0.0), (1.0, -1.0)])
@pytest.mark.long
def test_evidence_for_two_regimes_matches_the_mean_likelihood_over_the_unsorted_prior(
    means,
):
    rng = np.random.default_rng(0)
    count = 400_000
    data = DATA[:16]
    stay = rng.beta(8, 1, (count, 2))
    draws = {
        "intercept": rng.normal(means, 2, (count, 2)),
        "variance": rng.gamma(0.5, 2, (count, 1)) / rng.gamma(3, 1, (count, 2)),
        "ar": rng.normal(0, 0.5, (count, 1)),
        "transition": np.stack(
            [np.c_[stay[:, 0], 1 - stay[:, 0]], np.c_[1 - stay[:, 1], stay[:, 1]]],
            axis=1,
        ),
    }
    likelihood = np.exp(bj.batch_log_likelihood(MODEL, draws, data))
    model = MODEL
    if any(means):
        model = bj.models.switching_ar("y", 2, 1, intercept_mean=means)
    result = bj.estimate(key(0), model, data, progress=False)
    error = np.hypot(
        result.log_evidence_error, likelihood.std() / likelihood.mean() / np.sqrt(count)
    )
    assert (
        abs(result.log_evidence - np.log(likelihood.mean()))
        < SIGMAS * error
        < np.log(2)
    )


@pytest.mark.long
def test_gibbs_agrees_with_smc_and_the_usual_calls_work(tmp_path):
    chains = bj.switching.gibbs(key(0), MODEL, DATA, chains=1024, sweeps=60)
    assert_same_law(posterior().to_frame(), chains.to_frame(), (600, 1024))
    assert (np.diff(posterior().params["intercept"]) > 0).all()
    back = bj.update(
        key(1),
        bj.update(key(0), posterior(), DATA[:-4], progress=False),
        DATA,
        progress=False,
    )
    assert_evidence(back, posterior().log_evidence)
    back.save(tmp_path / "file")
    assert bj.load(tmp_path / "file").model is MODEL


def enumeration(known, steps=3):
    """Each regime path, its probability, and the mean and covariance of y given it."""
    first = (
        bj.switching.regime_probabilities(known).mean("filtered").iloc[-1].to_numpy()
        @ POINT["transition"]
    )
    effect = np.tril(0.3 ** np.abs(np.subtract.outer(range(steps), range(steps))))
    for path in map(np.array, itertools.product(range(2), repeat=steps)):
        mean = (
            effect @ POINT["intercept"][path]
            + 0.3 ** np.arange(1, steps + 1) * DATA["y"].iloc[-1]
        )
        yield (
            path,
            first[path[0]] * POINT["transition"][path[:-1], path[1:]].prod(),
            mean,
            effect * POINT["variance"][path] @ effect.T,
        )


def test_scenarios_match_enumeration():
    known = bj.Posterior.at(MODEL, POINT, DATA)
    conditions = (
        bj.path("y", 1, 3).sum().equals(-2.0),
        bj.path("y", 2).below(0.0),
        bj.path("regime", 1).equals(1),
    )
    forecast = bj.forecast(
        key(0), known, bj.Scenario(*conditions), horizon=5, draws=4000, progress=False
    )
    weights = []
    paths = []
    for path, probability, mean, cov in enumeration(known):
        slope = cov[1].sum() / cov.sum()
        below = stats.norm.cdf(
            0,
            mean[1] + slope * (-2 - mean.sum()),
            np.sqrt(cov[1, 1] - slope * cov[1].sum()),
        )
        weights.append(
            probability
            * (path[0] == 1)
            * stats.norm.pdf(-2, mean.sum(), np.sqrt(cov.sum()))
            * below
        )
        paths.append(path)
    assert_moments(
        forecast["regime"][:, :3], np.average(paths, 0, weights), effective=1000
    )
    assert_probability(forecast, np.log(sum(weights)))
    assert np.abs(forecast["y"][:, :3].sum(axis=1) + 2).max() < 1e-8
    assert forecast["y"][:, 1].max() <= 0
    assert forecast.regime_probabilities().iloc[0, 1] == 1
    counted = bj.forecast(
        key(0),
        known,
        bj.path("regime", 1, 3).sum().below(1),
        horizon=3,
        draws=2048,
        progress=False,
    )
    assert_probability(
        counted,
        np.log(sum(p for path, p, _, _ in enumeration(known) if path.sum() <= 1)),
    )
    exact = sum(
        p * stats.norm.pdf(-3, mean[0], cov[0, 0] ** 0.5)
        for _, p, mean, cov in enumeration(known)
    )
    assert bj.evaluation.predictive(known, bj.path("y", 1)).log_score(
        [-3.0]
    ) == pytest.approx(np.log(exact))


@pytest.mark.long
def test_feedback_matches_rejection():
    default, check = (
        bj.forecast(
            key(0),
            posterior(),
            bj.path("y", 1, 2).below(-1.0),
            horizon=3,
            draws=2048,
            method=method,
            progress=False,
        )
        for method in ("auto", "rejection")
    )
    assert_same_law(
        np.c_[default["y"], default["regime"]],
        np.c_[check["y"], check["regime"]],
        (600, 1000),
    )


def test_views_and_refusals():
    view = bj.switching.scenario_view(
        "y", [[3.0, 2.0], [-4.0, -2.0]], 2, ar_mean=[0.5, 0.1]
    )
    np.testing.assert_allclose(view.prior["intercept"].means, [-3 * 0.4, 2.5 * 0.4])
    assert [
        model.terms.regimes for model in bj.switching.vague_views("y", 1).values()
    ] == [1, 2, 3, 4, 5]
    with pytest.raises(bj.DataError, match="1990Q4 is missing"):
        bj.estimate(
            key(0), MODEL, DATA.where(DATA.index.to_series() != "1990Q4", axis=0)
        )
    with pytest.raises(bj.ScenarioError, match="leaves no regime"):
        bj.forecast(key(0), posterior(), bj.path("regime", 1).equals(2), horizon=1)
    with pytest.raises(bj.ModelError, match="linear Gaussian"):
        bj.analysis.impulse_responses(posterior())

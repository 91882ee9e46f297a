"""Priors with mass beyond the range of floats, against closed forms and quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import bridgejax as bj
from tests.inference.support import assert_evidence
from tests.support import assert_moments, key, quarterly

VAGUE = 0.001
CLOUD = 400  # the independent draws that 2,048 particles are taken to be worth
Y = np.random.default_rng(0).normal(size=60)
DATA = quarterly(Y, ["y"])
LEVELS = (np.arange(400_000) + 0.5) / 400_000
GAMMA = bj.priors.gamma(1.0, VAGUE**-0.5)
STARTS = pytest.mark.parametrize(
    "start", [pytest.param("modes", marks=pytest.mark.long), "prior"]
)


def estimate(build, prior, start, data=DATA, **options):
    model = bj.Model(build, {"x": prior}, observables=["y"], **options)
    sampler = bj.SMC(start=start)
    return bj.estimate(key(0), model, data, sampler=sampler, progress=False)


def log_likelihood(variance, y=Y):
    return -(len(y) * np.log(2 * np.pi * variance) + y @ y / variance) / 2


def assert_quadrature(posterior, draws, values, log_likelihoods):
    """`values` are those of the statistic `draws` at the prior's `LEVELS`."""
    weights = special.softmax(log_likelihoods)
    assert_moments(draws, weights @ values, None, CLOUD)
    truth = special.logsumexp(log_likelihoods) - np.log(len(weights))
    assert_evidence(posterior, truth)


def extra_variance(p):
    return bj.StateSpace(0.0, jnp.sqrt(p["x"]), 1.0, obs_cov=1.0)


@STARTS
@pytest.mark.parametrize(
    ("prior", "power"),
    [
        (dist.InverseGamma(VAGUE, VAGUE), 0.5),
        pytest.param(GAMMA, -0.5, marks=pytest.mark.long),
        pytest.param(bj.priors.root_inverse_gamma(1, 0.002), 1, marks=pytest.mark.long),
    ],
    ids=["variance", "precision", "sd"],
)
def test_the_conjugate_prior_of_a_variance(prior, power, start):
    posterior = estimate(lambda p: bj.StateSpace(0, p["x"] ** power, 1), prior, start)
    shape, rate = VAGUE + len(Y) / 2, VAGUE + Y @ Y / 2
    truth = (
        VAGUE * np.log(VAGUE)
        - shape * np.log(rate)
        + special.gammaln(shape)
        - special.gammaln(VAGUE)
        - len(Y) / 2 * np.log(2 * np.pi)
    )
    assert_evidence(posterior, truth)
    precision = posterior.params["x"] ** (-2 * power)
    assert_moments(precision, shape / rate, shape / rate**2, CLOUD)


@STARTS
def test_a_posterior_that_keeps_the_tail_and_its_update(start):
    extra = stats.gamma(VAGUE, scale=1 / VAGUE).ppf(LEVELS)
    posterior = estimate(extra_variance, GAMMA, start)
    for y in (Y, 1.3 * Y):
        data = quarterly(y, ["y"])
        sampler = bj.SMC(start=start)
        new = bj.update(key(1), posterior, data, sampler=sampler, progress=False)
        tiny = new.params["x"] < 1e-80
        assert_quadrature(new, tiny * 1.0, extra < 1e-80, log_likelihood(1 + extra, y))


@STARTS
def test_a_beta_prior_that_rounds_to_one(start):
    prior = bj.priors.beta(0.99, 0.05)
    posterior = estimate(extra_variance, prior, start)
    x = 1 - stats.beta(*prior.arguments[::-1]).ppf(LEVELS)
    assert_quadrature(posterior, posterior.params["x"], x, log_likelihood(1 + x))


@STARTS
def test_most_draws_have_an_astronomically_small_likelihood(start):
    posterior = estimate(lambda p: bj.StateSpace(0, p["x"] ** 0.5, 1), GAMMA, start)
    variance = np.maximum(stats.gamma(VAGUE, scale=1 / VAGUE).ppf(LEVELS), 1e-200)
    draws = posterior.params["x"]
    assert_quadrature(posterior, draws, variance, log_likelihood(variance))


def autoregression(p):
    return bj.StateSpace(p["x"], 1.0, 1.0)


def test_roots_too_near_to_one_for_the_solver_count_as_stationary():
    prior = bj.priors.beta(0.99, 0.05)
    y = Y.cumsum()
    posterior = estimate(autoregression, prior, "modes", quarterly(y, ["y"]))
    assert posterior.diagnostics["valid_share"] == 1

    gap = np.maximum(stats.beta(*prior.arguments[::-1]).ppf(LEVELS), 1e-300)
    rho = 1 - gap
    first = stats.norm.logpdf(y[0], 0, (gap * (2 - gap)) ** -0.5)
    squares = y[1:] @ y[1:] - 2 * rho * (y[1:] @ y[:-1]) + rho**2 * (y[:-1] @ y[:-1])
    later = -(squares + (len(y) - 1) * np.log(2 * np.pi)) / 2
    assert_quadrature(posterior, posterior.params["x"], rho, first + later)


@pytest.mark.parametrize(
    ("build", "prior"),
    [
        (
            lambda p: bj.StateSpace(0, jnp.where(p["x"] > 1e-20, 1, jnp.nan), 1),
            GAMMA,
        ),
        (
            lambda p: bj.StateSpace(0, 1 - jnp.log(p["x"]) ** -1 * 500, 1),
            bj.priors.gamma(1.0, VAGUE**-0.5, upper=0.5),
        ),
    ],
    ids=["it fails", "it still varies"],
)
def test_a_likelihood_that_matters_where_floats_give_out_is_reported(build, prior):
    with pytest.warns(bj.BridgeWarning, match="prior of 'x' reaches values so extreme"):
        estimate(build, prior, "prior")


def test_dependent_entries_that_round_to_a_bound_are_reported():
    model = bj.Model(
        lambda p: bj.StateSpace(0.0, 1 + p["x"][0], 1.0),
        {"x": dist.Dirichlet(np.full(3, 0.01))},
        observables=["y"],
    )
    with pytest.warns(bj.BridgeWarning, match="prior of 'x' has .* nearer to a bound"):
        bj.sample_prior(key(0), model)

"""DSGE models with unit roots, against their differenced forms and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bridgejax as bj
from tests.support import assert_moments, key

FLAT = -np.log(2 * np.pi) / 2  # for each flat direction
WALK = np.cumsum(0.5 + np.random.default_rng(0).normal(size=12))
DATA = pd.DataFrame({"y": 900 + WALK})


def model_of(equations, measure, names, prior, **options):
    def measurement(now, lag, p):
        return {"y": measure(now, lag, p)}

    variables, shocks = (part.split() for part in names.split("|"))
    return bj.models.dsge(
        equations, measurement, prior, variables=variables, shocks=shocks, **options
    )


def log_likelihood(model, params, data=DATA):
    return bj.Posterior.at(model, params, data).log_likelihood[0]


def moving_average_density(values, mean, *weights):
    """The density of a sum of moving averages with these weights."""
    lags = range(len(values))
    covariances = [sum(w[h:] @ w[: len(w) - h] for w in weights) for h in lags]
    law = stats.multivariate_normal(cov=linalg.toeplitz(covariances))
    return law.logpdf(values - mean)


@pytest.mark.parametrize("diffuse", [(), ("level",)])
def test_a_random_walk_with_drift(diffuse):
    model = model_of(
        lambda lead, now, lag, e, p: [lag.level + p.drift + e.supply - now.level],
        lambda now, lag, p: now.level,
        "level | supply",
        {"drift": bj.priors.normal(0.5, 0.1)},
        diffuse=diffuse,
    )
    known = bj.Posterior.at(model, {"drift": 0.4}, DATA)
    expected = stats.norm.logpdf(np.diff(WALK), 0.4).sum() + FLAT
    assert known.log_likelihood[0] == pytest.approx(expected, abs=1e-8)
    paths = bj.forecast(key(0), known, horizon=3, draws=4000)["y"]
    steps = np.arange(1, 4)
    cov = np.minimum.outer(steps, steps)
    assert_moments(paths, DATA["y"].iloc[-1] + 0.4 * steps, cov)


def adjustment(lead, now, lag, e, p):
    """c follows a multiple of the expected level of a random walk with drift."""
    target = p.multiple * (lead.a - 0.3)
    return [
        lag.a + 0.3 + e.a - now.a,
        p.rho * lag.c + (1 - p.rho) * target + 0.5 * e.c - now.c,
    ]


def adjustment_density(rho, multiple):
    on_a = multiple * (1 - rho) * rho ** np.arange(4000)
    on_c = 0.5 * np.r_[1, -(1 - rho) * rho ** np.arange(3999)]
    return moving_average_density(np.diff(WALK), 0.3 * multiple, on_a, on_c) + FLAT


ADJUSTMENT = (adjustment, lambda now, lag, p: now.c, "a c | a c")
PRIOR = {"rho": bj.priors.beta(0.5, 0.2), "multiple": bj.priors.gamma(1.0, 0.3)}


@pytest.mark.parametrize("diffuse", [(), ("a", "c")])
def test_two_variables_that_share_a_root(diffuse):
    model = model_of(*ADJUSTMENT, PRIOR, diffuse=diffuse)
    for rho, multiple in [(0.5, 1.0), (0.99, 1.0), (0.8, 2.5)]:
        value = log_likelihood(model, {"rho": rho, "multiple": multiple})
        assert value == pytest.approx(adjustment_density(rho, multiple), abs=1e-6)


def test_the_gradient_and_the_smoother_with_a_shared_root():
    model = model_of(*ADJUSTMENT, PRIOR)
    params = {"rho": 0.8, "multiple": 2.5}
    slope = jax.grad(lambda p: bj.log_likelihood(model, p, DATA))(params)["multiple"]
    above, below = (adjustment_density(0.8, 2.5 + h) for h in (1e-5, -1e-5))
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-5)
    np.testing.assert_allclose(bj.smooth(model, params, DATA).mean["c"], DATA["y"])


def test_a_level_that_the_data_never_reach():
    model = model_of(
        lambda lead, now, lag, e, p: [
            now.price - lag.price - now.pi,
            p.rho * lag.pi + e.cost - now.pi,
        ],
        lambda now, lag, p: now.price - lag.price,
        "price pi | cost",
        {"rho": bj.priors.beta(0.5, 0.2)},
    )
    data = pd.DataFrame({"y": np.diff(WALK)})
    expected = moving_average_density(data["y"], 0.0, 0.6 ** np.arange(200))
    assert log_likelihood(model, {"rho": 0.6}, data) == pytest.approx(expected)
    price = bj.smooth(model, {"rho": 0.6}, data).mean["price"]
    np.testing.assert_allclose(np.diff(price), data["y"][1:], atol=1e-8)


def test_a_repeated_and_a_seasonal_root_against_statsmodels():
    def equations(lead, now, lag, e, p):
        return [
            lag.level + lag.slope + p.sd * e.level - now.level,
            lag.slope + 0.1 * e.slope - now.slope,
            -lag.season + 0.2 * e.season - now.season,
        ]

    model = model_of(
        equations,
        lambda now, lag, p: now.level + now.season,
        "level slope season | level slope season",
        {"sd": bj.priors.gamma(1.0, 0.3)},
        measurement_error={"y": 0.5},
    )
    data = DATA.copy()
    data.iloc[6] = np.nan
    peer = UnobservedComponents(data, "lltrend", seasonal=2, use_exact_diffuse=True)
    gaps = [
        log_likelihood(model, {"sd": sd}, data)
        - peer.loglike([0.25, sd**2, 0.01, 0.04])
        for sd in (0.3, 2.0)
    ]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def test_a_wrong_steady_state_is_not_taken_for_drift():
    model = model_of(
        lambda lead, now, lag, e, p: [
            lag.level + now.growth - now.level,
            0.5 * jnp.log(lag.growth) + e.a - jnp.log(now.growth),
        ],
        lambda now, lag, p: now.level,
        "level growth | a",
        {"guess": bj.priors.gamma(1.0, 0.3)},
        steady_state=lambda p: {"growth": p.guess},
    )
    assert np.isfinite(log_likelihood(model, {"guess": 1.0}))
    with pytest.raises(bj.ModelError, match=r"steady state.*number 2"):
        log_likelihood(model, {"guess": 1.2})


def test_a_root_that_is_fixed_at_one_afterwards():
    model = model_of(
        lambda lead, now, lag, e, p: [p.rho * lag.x + p.sd * e.a - now.x],
        lambda now, lag, p: now.x,
        "x | a",
        {"rho": bj.priors.beta(0.5, 0.2), "sd": bj.priors.gamma(1.0, 0.3)},
    )
    assert np.isfinite(log_likelihood(model, {"rho": 0.5, "sd": 1.0}))
    walk = model.with_prior(rho=1.0)
    expected = stats.norm.logpdf(np.diff(WALK)).sum() + FLAT
    assert log_likelihood(walk, {"sd": 1.0}) == pytest.approx(expected)
    with pytest.raises(bj.ModelError, match="not stationary"):
        log_likelihood(walk, {"rho": 0.5, "sd": 1.0})

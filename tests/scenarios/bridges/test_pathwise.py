"""Scenarios whose path cannot be integrated out: shock laws and nonlinear models."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import bridgejax as bj
from tests.support import (
    NOISE,
    NOISE_DATA,
    assert_moments,
    assert_probability,
    assert_same_law,
    key,
    quarterly,
)

#: The independent draws that a tempered cloud is taken to be worth.
CLOUD = 700
UNIFORM = np.random.default_rng(0).random(20_000)


def run(posterior, *conditions, method="auto", **options):
    return bj.forecast(
        key(0),
        posterior,
        bj.Scenario(*conditions, **options),
        horizon=3,
        draws=4000,
        method=method,
        progress=False,
    )


def white_noise():
    return bj.Posterior.at(NOISE, {"mean": 0.0, "sd": 1.0}, NOISE_DATA)


def from_grid(grid, density):
    """Draws from a tabulated density, and the log of its integral."""
    draws = np.interp(UNIFORM, np.cumsum(density) / density.sum(), grid)
    return draws, np.log(density.sum() * (grid[1] - grid[0]))


@pytest.mark.parametrize(
    ("law", "peer", "total", "method"),
    [
        (dist.StudentT(3.0), stats.t(3), 12.0, "auto"),
        (dist.StudentT(3.0), stats.t(3), 4.0, "duan_zhu"),
        (dist.Gamma(2.0, 1.0), stats.gamma(2), 5.0, "auto"),
        (dist.Cauchy(), stats.cauchy(), 6.0, "auto"),
    ],
)
def test_a_hard_sum_of_non_gaussian_shocks(law, peer, total, method):
    """Far out, heavy tails put the whole sum into one of the two shocks."""
    grid = np.linspace(-200, 200, 400_001)
    draws, log_density = from_grid(grid, peer.pdf(grid) * peer.pdf(total - grid))
    condition = bj.path("y", 1, 2).sum().equals(total)
    forecast = run(white_noise(), condition, shock_law=law, method=method)
    np.testing.assert_allclose(forecast["y"][:, :2].sum(axis=1), total, atol=1e-8)
    assert_same_law(forecast["y"][:, 0], draws, (CLOUD, 20_000))
    free_shocks = peer.rvs(20_000, random_state=0)
    assert_same_law(forecast.shocks[:, 2, 0], free_shocks, (4000, 20_000))
    assert_probability(forecast, log_density)


def test_student_tail_probability_and_unconditional_draws():
    law = dist.StudentT(5.0)
    forecast = run(white_noise(), bj.path("y", 2).above(20.0), shock_law=law)
    assert_probability(forecast, stats.t.logsf(20, 5))
    tail = stats.t.isf(UNIFORM * stats.t.sf(20, 5), 5)
    assert_same_law(forecast["y"][:, 1], tail, (CLOUD, 20_000))

    unconditional = run(white_noise(), shock_law=law)
    free_paths = stats.t.rvs(5, size=(20_000, 3), random_state=0)
    assert_same_law(unconditional["y"], free_paths, (4000, 20_000))


def nonlinear(transition, measurement, state, shocks=("e",)):
    model = bj.models.nonlinear(
        transition,
        measurement,
        observables=["y"],
        shocks=shocks,
        states=["s"],
        parameters=["rho"],
    )
    draws = {"rho": np.full(len(state), 0.8), "state": np.reshape(state, (-1, 1))}
    return bj.Posterior.from_draws(model, draws, quarterly([1.0], ["y"]))


def stochastic_volatility(state):
    return nonlinear(
        lambda s, e, p: p["rho"] * s + 0.7 * e[0],
        lambda s, e, p: jnp.exp(s / 2) * e[1],
        state,
        ("volatility", "level"),
    )


def test_stochastic_volatility_needs_the_jacobian():
    starts = np.linspace(-1.0, 1.0, 2000)
    grid = np.linspace(-8, 10, 4001)
    likelihood = stats.norm.pdf(4.0, 0, np.exp(grid / 2))
    joint = stats.norm.pdf(grid, 0.8 * starts[:, None], 0.7) * likelihood
    draws, log_density = from_grid(grid, joint.mean(axis=0))
    forecast = run(stochastic_volatility(starts), bj.path("y", 1).equals(4.0))
    np.testing.assert_allclose(forecast["y"][:, 0], 4.0, atol=1e-8)
    assert_same_law(forecast["s"][:, 0], draws, (CLOUD, 20_000))
    started_high = 1.0 * (forecast.params["state"] > 0)
    assert_moments(started_high, joint[starts > 0].sum() / joint.sum(), effective=CLOUD)
    assert_probability(forecast, log_density)


def test_a_probability_that_rests_on_one_of_two_draws_warns():
    with pytest.warns(bj.BridgeWarning, match="standard error .* in the posterior"):
        run(stochastic_volatility([-1.0, 1.0]), bj.path("y", 1).equals(4.0))


def test_a_rate_floored_at_zero():
    posterior = nonlinear(
        lambda s, e, p: p["rho"] * s + e, lambda s, e, p: jnp.maximum(s, 0.0), [-0.5]
    )
    shadow = stats.norm(-0.32, np.sqrt(1.64))
    assert_probability(run(posterior, bj.path("y", 2).equals(1.5)), shadow.logpdf(1.5))
    with pytest.raises(bj.ScenarioError, match=r"flat there.*Use between"):
        run(posterior, bj.path("y", 2).equals(0.0))
    floored = run(posterior, bj.path("y", 2).between(-1.0, 0.0))
    assert_probability(floored, shadow.logcdf(0))
    below_floor = shadow.ppf(UNIFORM * shadow.cdf(0))
    assert_same_law(floored["s"][:, 1], below_floor, (CLOUD, 20_000))


def test_conditions_that_leave_no_freedom_are_not_a_collapse():
    posterior = nonlinear(lambda s, e, p: p["rho"] * s + e, lambda s, e, p: s, [-0.5])
    forecast = run(posterior, bj.path("y", 1).equals(2.0))
    assert forecast.diagnostics["distinct_paths"] == len(forecast)


def test_what_a_nonlinear_model_cannot_do_is_said():
    with pytest.raises(bj.ScenarioError, match="above"):
        run(None, bj.path("y", 1) > 2)
    posterior = nonlinear(lambda s, e, p: s + e, lambda s, e, p: s**2, [0.3])
    with pytest.raises(bj.ScenarioError, match=r"several values.*Use between"):
        run(posterior, bj.path("y", 1).equals(2.0))
    with pytest.raises(bj.ScenarioError, match="need a linear Gaussian model"):
        run(posterior, bj.path("y", 1).equals(2.0), driven_by="e")
    with pytest.raises(bj.ModelError, match="no likelihood"):
        bj.estimate(key(0), posterior.model, posterior.data)


def test_noisy_news_needs_no_unique_root():
    posterior = nonlinear(lambda s, e, p: s + e, lambda s, e, p: s**2, [0.3])
    grid = np.linspace(-6, 6, 20_001)
    density = stats.norm.pdf(grid, 0.3) * stats.norm.pdf(2.0, grid**2, 0.5)
    draws, log_density = from_grid(grid, density)
    forecast = run(posterior, bj.path("y", 1).observed(2.0, 0.5))
    assert_same_law(forecast["s"][:, 0], draws, (CLOUD, 20_000))
    assert_probability(forecast, log_density)

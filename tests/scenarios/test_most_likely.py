"""The most likely path, against closed forms and against another optimiser."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import bridgejax as bj
from bridgejax import most_likely
from tests.support import (
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    all_outputs,
    assert_probability,
    condition,
    future_law,
    key,
    noise_posterior,
    small_known,
    small_space,
)

HORIZON = 4
WIDTH = 7


@functools.cache
def law():
    return future_law(small_space(SMALL_PARAMS), SMALL_DATA, HORIZON)


def row(column, step):
    return np.eye(HORIZON * WIDTH)[(step - 1) * WIDTH + column]


def distance_to(rows, values, noise=0.0):
    """The Mahalanobis distance of some values, and the mean of all given them."""
    mean, cov = law()
    rows = np.atleast_2d(rows)
    gap = values - rows @ mean
    spread = rows @ cov @ rows.T + np.diag(np.broadcast_to(noise, len(rows)))
    path, _, _ = condition(mean, cov, rows, values, noise)
    return np.sqrt(gap @ np.linalg.solve(spread, gap)), path


def test_linear_conditions_give_the_conditional_mean_at_the_bounds_that_bind(tmp_path):
    scenario = bj.Scenario(
        bj.path("output", 1, 3).sum().above(15.0),
        bj.path("rate", 2).equals(1.0),
        bj.path("a", 3).observed(2.0, 0.5),
        bj.path("rate", 4).below(50.0),
    )
    found = most_likely(small_known(), scenario, horizon=HORIZON)
    rows = [row(0, 1) + row(0, 2) + row(0, 3), row(1, 2), row(2, 3)]
    distance, path = distance_to(rows, np.array([15.0, 1.0, 2.0]), [0, 0, 0.25])
    assert found.distance == pytest.approx(distance, rel=1e-7)
    np.testing.assert_allclose(all_outputs(found).ravel(), path, atol=1e-6)
    np.testing.assert_allclose(
        found.shock_table(), path.reshape(-1, WIDTH)[:, 5:], atol=1e-6
    )
    assert found.probability(scenario.conditions[0]) == 1
    assert found.table().shape == (HORIZON, 2)
    assert f"{distance:.2f} standard deviations" in repr(found)

    np.testing.assert_allclose(found.expected("output"), found["output"][0])
    found.save(tmp_path / "path.bjx")
    assert bj.load(tmp_path / "path.bjx", model=SMALL).distance == found.distance

    central = most_likely(small_known(), horizon=HORIZON)
    assert central.distance == 0
    np.testing.assert_allclose(
        found.against(central).table()["output"], (path - law()[0])[::WIDTH], atol=1e-6
    )


def test_a_peak_is_reached_at_the_date_where_that_is_easiest():
    """The central path peaks at another date, where a local search would stay."""
    mean, _ = law()
    peak = bj.event(lambda path: path.rate.max()).above(7.0)
    found = most_likely(small_known(), peak, horizon=HORIZON)
    distances = [distance_to(row(1, step), 7.0)[0] for step in range(1, HORIZON + 1)]
    assert np.argmin(distances) != np.argmax(mean[1::WIDTH])
    assert found.distance == pytest.approx(min(distances), rel=1e-7)
    assert found["rate"].max() >= 7.0


@pytest.mark.filterwarnings("ignore:delta_grad == 0.0")
def test_a_satellite_equation_agrees_with_an_interior_point_method():
    model = bj.models.with_series(
        SMALL,
        loss=lambda now, lag: (
            0.5 * lag.loss + jnp.exp(0.4 * now.rate - 0.3 * now.output)
        ),
        known={"loss": {SMALL_DATA.index[-1]: 1.0}},
    )
    known = bj.Posterior.at(model, SMALL_PARAMS, SMALL_DATA)
    total = bj.path("loss", 1, HORIZON).sum()
    found = most_likely(known, total.above(40.0), horizon="1993Q4")

    mean, cov = law()
    places = np.arange(HORIZON)[:, None] * WIDTH + [0, 1]
    root = np.linalg.cholesky(cov[np.ix_(places.ravel(), places.ravel())])

    def series(z):
        return mean[places] + (root @ z).reshape(places.shape)

    def losses(z):
        loss, summed = 1.0, 0.0
        for output, rate in series(z):
            loss = 0.5 * loss + np.exp(0.4 * rate - 0.3 * output)
            summed += loss
        return summed

    def from_start(start):
        bound = optimize.NonlinearConstraint(losses, 40.0, np.inf)
        options = {"gtol": 1e-10, "xtol": 1e-12}
        return optimize.minimize(
            lambda z: z @ z,
            start,
            method="trust-constr",
            constraints=bound,
            options=options,
        )

    best = min(map(from_start, 3 * np.eye(2 * HORIZON)[1::2]), key=lambda x: x.fun)
    assert found.distance == pytest.approx(best.fun**0.5, rel=1e-4)
    np.testing.assert_allclose(found.paths[0], series(best.x), atol=1e-2)
    assert found[total].item() == pytest.approx(40.0)


def test_only_the_driving_shocks_move():
    scenario = bj.Scenario(bj.path("rate", 1).above(6.0), driven_by="policy")
    found = most_likely(small_known(), scenario, horizon=HORIZON)
    expected = (6.0 - law()[0][1]) / (0.8 * SMALL_PARAMS["sigma"])
    np.testing.assert_allclose(found.shocks[0, 0], [0.0, expected], atol=1e-7)
    assert found.distance == pytest.approx(expected)


def test_a_posterior_is_taken_at_its_mean():
    posterior = noise_posterior()
    (name,) = posterior.model.observables
    found = most_likely(posterior, bj.path(name, 1).above(9.0), horizon=2)
    mean, sd = (posterior.params[each].mean() for each in ("mean", "sd"))
    assert found.distance == pytest.approx((9.0 - mean) / sd)


def test_what_has_no_answer_is_refused():
    count = bj.event(lambda path: (path.rate > 60).sum()).above(1)
    with pytest.raises(bj.SamplerError, match="no slope"):
        most_likely(small_known(), count, horizon=HORIZON)
    with pytest.raises(bj.ScenarioError, match="no distributed"):
        most_likely(small_known(), bj.path("rate", 1).distributed(1, 1), horizon=1)


@pytest.mark.long
def test_a_probability_is_as_precise_without_learning_as_with_it():
    posterior = noise_posterior()
    (name,) = posterior.model.observables
    mean, sd = posterior.params["mean"], posterior.params["sd"]
    limit = mean.mean() + 3.5 * sd.mean()
    truth = special.logsumexp(stats.norm.logsf(limit, mean, sd)) - np.log(len(sd))
    breach = bj.event(lambda path: path[name][0]).above(limit)
    learning, fixed = (
        bj.forecast(key(0), posterior, breach, horizon=1, update_parameters=learns)
        for learns in (True, False)
    )
    # The draws' own average has an error too.
    shares = np.exp(stats.norm.logsf(limit, mean, sd) - truth)
    assert_probability(fixed, truth, shares.std() / len(sd) ** 0.5, largest_error=0.15)
    assert fixed.log_probability_error < 1.5 * learning.log_probability_error
    assert np.isin(fixed.params["sd"], sd).all()

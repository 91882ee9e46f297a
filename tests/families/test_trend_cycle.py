import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bridgejax as bj
from bridgejax import trends
from bridgejax.families.linear import solve_at
from bridgejax.statespace.responses import responses, simulate
from tests.support import (
    NOISE,
    NOISE_DATA,
    assert_evidence,
    assert_moments,
    key,
    quarterly,
)


def test_open_economy_parts_follow_their_equations():
    model = bj.models.trend_cycle(
        ["rate", "exchange", "foreign_rate", "foreign_gdp"],
        {
            "rate": trends.parity("foreign_rate", "premium", "exchange"),
            "exchange": trends.local_linear(
                -1.0, 0.8, spillover=("foreign_gdp", 0.5, 0.25)
            ),
            "foreign_gdp": trends.local_linear(growth_sd=0.2, level_sd=0.1),
            "foreign_rate": trends.observed("target"),
            "premium": trends.autoregressive(),
        },
        lags=1,
        foreign=["foreign_rate", "foreign_gdp"],
        noise={"rate": "ma1"},
        shrinkage=(0.02, 1, 2),
        shrinkage_law="laplace",
        expectations={"yield": ("rate", 0, 3)},
        reported={"next_exchange": ("exchange_trend", 1)},
    )
    draws = model.prior.sample(key(0), 4000)
    assert_moments(draws["ar"][:, 0, 0, 1], 0.0, 0.02)
    point = {name: values[0] for name, values in draws.items()}
    system, start, status = solve_at(point, model)
    shocks = np.random.default_rng(0).normal(size=(30, len(model.shocks)))
    x = pd.DataFrame(
        np.asarray(simulate(system, start.mean, shocks)),
        columns=[
            *model.observables,
            *model.states,
            *(f"e_{name}" for name in model.shocks),
        ],
    )
    assert status == 0
    assert len(model.diffuse_entries) == 3
    np.testing.assert_allclose(
        x["rate"], x["rate_trend"] + x["rate_cycle"] + x["rate_noise"]
    )
    np.testing.assert_allclose(
        x["rate_trend"],
        x["target"]
        + x["premium_trend"]
        + 4 * (x["next_exchange"] - x["exchange_trend"]),
        atol=1e-12,
    )
    np.testing.assert_allclose(
        x["rate_noise"][1:],
        (
            point["rate_noise_sd"]
            * (x["e_rate_noise"] + point["rate_noise_ma"] * x["e_rate_noise"].shift())
        )[1:],
    )
    news = (
        point["exchange_growth_sd"] * x["e_exchange_growth"]
        + 0.25 * 0.2 * x["e_foreign_gdp_growth"]
    )
    np.testing.assert_allclose(
        x["exchange_growth"][1:], (0.8 * x["exchange_growth"].shift() - 0.2 + news)[1:]
    )
    paths = np.asarray(responses(system, range(6), 12))
    assert not paths[:, 2:4, :2].any()
    assert np.abs(paths[:, :2, 2:4]).min() > 0
    np.testing.assert_allclose(paths[0, 5], paths[:4, 0].mean(axis=0), atol=1e-12)


@functools.cache
def simulated():
    rng = np.random.default_rng(0)
    ar = np.array([[0.7, -0.2], [0.3, 0.4]])
    sds = np.array([1.0, 0.7])
    cycle = np.zeros((301, 2))
    for t in range(300):
        cycle[t + 1] = ar @ cycle[t] + rng.normal(size=2) * sds
    model = bj.models.trend_cycle(
        ["y", "p"], {"y": trends.random_walk(bj.priors.inverse_gamma(0.4, 0.4))}, lags=1
    )
    return model, quarterly(
        cycle[1:] + np.c_[500 + 0.3 * rng.normal(size=300).cumsum(), np.zeros(300)],
        ["y", "p"],
        "1940Q1",
    )


@pytest.mark.long
def test_smc_mode_and_importance_sampling_agree_and_recover_the_parameters():
    model, data = simulated()
    posterior = bj.estimate(key(0), model, data, particles=1024, progress=False)
    best = bj.mode(key(0), model, data, starts=2)
    table = posterior.summary()
    truth = [0.7, -0.2, 0.3, 0.4, 1.0, 0.0, 0.0, 0.49, 0.3]
    assert (np.abs(table["mean"] - truth) < 4 * table["sd"]).all()
    assert (table["sd"] < 0.15).all()
    assert (np.abs(best.summary()["mode"] - table["mean"]) < table["sd"]).all()
    np.testing.assert_allclose(best.summary()["sd"], table["sd"], rtol=0.25)
    assert bj.mode(
        key(1), model, data, homotopy=4, starts=1
    ).log_posterior == pytest.approx(best.log_posterior, abs=1e-5)
    weighted = best.importance_sample(key(0), proposals=10_000)
    assert_moments(posterior.to_frame(), weighted.to_frame().mean(), effective=300)
    assert_evidence(posterior, weighted.log_evidence, weighted.log_evidence_error)
    named = bj.identify(
        key(0),
        posterior,
        bj.restrictions.zero("cost", "y_cycle", "long_run"),
        bj.restrictions.sign("cost", "p", "+"),
        draws=200,
    )
    cost = bj.analysis.impulse_responses(named, 200).draws[..., 0]
    assert named.model.shocks == ("cost", "other_1", "y_trend")
    assert (cost[:, 0, 1] > 0).all()
    assert np.abs(cost[:, :, 0].sum(axis=1)).max() < 1e-6


def test_mode_and_hessian_match_scipy():
    y = NOISE_DATA["y"].to_numpy()

    def loss(x):
        return -(
            stats.norm.logpdf(y, *x).sum()
            + stats.norm.logpdf(x[0], 0, 2)
            + stats.invgamma.logpdf(x[1] ** 2, 3, scale=3)
            + np.log(2 * x[1])
        )

    expected = optimize.minimize(loss, [0.0, 1.0], method="Nelder-Mead", tol=1e-12)
    best = bj.mode(key(0), NOISE, NOISE_DATA)
    np.testing.assert_allclose(best.summary()["mode"], expected.x, atol=1e-5)
    assert best.log_posterior == pytest.approx(-expected.fun)
    assert best.hessian.iloc[0, 0] == pytest.approx(
        -10 / expected.x[1] ** 2 - 0.25, rel=1e-4
    )
    assert best.plot().axes[0].has_data()
    assert "posterior" in best.to_datatree()


def test_mistakes_in_the_parts_are_named():
    for given, message in [
        ({"y": trends.total("x")}, "Unknown trend"),
        ({"y": trends.total("y")}, "defined by one another"),
        ({"z": trends.random_walk()}, "belongs to no observable"),
        ({"y": "random walk"}, "must come from bridgejax.trends"),
    ]:
        with pytest.raises(bj.ModelError, match=message):
            bj.models.trend_cycle(["y"], given)
    with pytest.raises(bj.ModelError, match="use trend_cycle"):
        bj.models.with_criterion(bj.models.var(["y"], 1), [1.0])
    prior = bj.models.andrle_bruha().prior
    assert jax.eval_shape(prior.unconstrain, prior.placeholders()).shape == (32,)


@pytest.mark.long
def test_a_driver_must_outweigh_the_shocks_that_do_not_rotate():
    data = quarterly(np.zeros((6, 3)), ["f", "a", "b"])
    data.iloc[4] = [1.0, 2.0, 1.0]
    model = bj.models.trend_cycle(list(data), {}, lags=0, foreign=["f"])
    known = bj.Posterior.at(
        model, {"cov": np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1.0]])}, data
    )
    posterior = bj.identify(
        key(0),
        known,
        bj.restrictions.overwhelming_driver("s", "a", data.index[4]),
        draws=100,
    )
    parts = bj.analysis.historical_decomposition(key(1), posterior, variables=["a"])
    sizes = np.abs(parts.draws[:, 4, 0, :-1])
    assert (2 * sizes[:, parts.parts.index("s")] > sizes.sum(axis=1)).all()

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.tsa.filters.hp_filter import hpfilter

import bridgejax as bj
from bridgejax import system_priors, trends
from bridgejax.families.extensions.system_priors import Properties
from bridgejax.families.linear import solve_at
from bridgejax.statespace.responses import responses, simulate
from tests.support import (
    NOISE,
    NOISE_DATA,
    SIGMAS,
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    assert_moments,
    condition,
    given_data,
    grid_moments,
    key,
    noise_grid,
    quarterly,
    small_space,
    stacked_law,
)

HP = bj.models.trend_cycle(
    ["gdp"],
    {"gdp": trends.local_linear(0.0, 1.0, 1 / 40, 0.0, periods_per_year=1)},
    lags=0,
).with_prior(cov=np.eye(1))


def properties(model, params):
    return Properties(
        model,
        solve_at(model.prior.complete(params), model).system,
        model.diffuse_entries,
    )


def test_hodrick_prescott_is_a_special_case():
    gdp = 100 * np.log(bj.datasets.us_macro_levels()["realgdp"]).rename("gdp")
    np.testing.assert_allclose(
        bj.smooth(HP, {}, gdp).mean["gdp_trend"],
        hpfilter(gdp, 1600)[1],
        atol=1e-6,
        rtol=0,
    )
    solved = properties(HP, {})
    assert jax.jit(lambda: solved.gain("gdp_trend", "gdp", 24.0))() == pytest.approx(
        1 / (1 + 6400 * (1 - np.cos(np.pi / 12)) ** 2)
    )
    model = bj.models.with_system_priors(
        HP,
        system_priors.cutoff("gdp_trend", "gdp", bj.priors.normal(40, 1)),
        system_priors.variance_ratio(
            "gdp_cycle", "gdp_trend", bj.priors.normal(1600, 1), differences=(0, 2)
        ),
    )
    cutoff, ratio = jax.jit(model.statistics)({}, solved._system)
    assert cutoff == pytest.approx(
        np.pi / np.arcsin(1600**-0.25 / 2), abs=0.01
    ) and ratio == pytest.approx(1600)


def test_spectra_integrate_to_the_variances():
    solved, cov = (
        properties(SMALL, SMALL_PARAMS),
        stacked_law(small_space(SMALL_PARAMS), 2)[1],
    )
    grid = (np.arange(400) + 0.5) * np.pi / 400
    density = np.asarray(solved.spectrum("a", grid))
    assert (
        2 * np.pi * density.mean()
        == pytest.approx(cov[2, 2])
        == pytest.approx(float(solved.variance("a")))
    )
    assert solved.variance("a", 1) == pytest.approx(2 * cov[2, 2] - 2 * cov[2, 9])
    assert solved.largest_root() == pytest.approx(
        np.abs(np.linalg.eigvals(small_space(SMALL_PARAMS).transition)).max(), rel=1e-4
    )
    model = bj.models.with_system_priors(
        SMALL,
        system_priors.band_share("a", (4, 16), bj.priors.beta(0.5, 0.1)),
        system_priors.settling("a", 3, total=40),
    )
    share, settled = model.statistics({}, solved._system)
    sizes = np.abs(responses(solved._system, [2], 40)).sum(axis=(1, 2))
    assert share == pytest.approx(
        density[50:200].sum() / density.sum(), abs=1e-4
    ) and settled[0] == pytest.approx(sizes[:3].sum() / sizes.sum())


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
    assert status == 0 and len(model.diffuse_entries) == 3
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
    assert not paths[:, 2:4, :2].any() and np.abs(paths[:, :2, 2:4]).min() > 0
    np.testing.assert_allclose(paths[0, 5], paths[:4, 0].mean(axis=0), atol=1e-12)


@functools.cache
def simulated():
    rng, cycle = np.random.default_rng(0), np.zeros((301, 2))
    for t in range(300):
        cycle[t + 1] = np.array([[0.7, -0.2], [0.3, 0.4]]) @ cycle[t] + rng.normal(
            size=2
        ) * np.array([1.0, 0.7])
    model = bj.models.trend_cycle(
        ["y", "p"], {"y": trends.random_walk(bj.priors.inverse_gamma(0.4, 0.4))}, lags=1
    )
    return model, quarterly(
        cycle[1:] + np.c_[500 + 0.3 * rng.normal(size=300).cumsum(), np.zeros(300)],
        ["y", "p"],
        "1940Q1",
    )


def test_smc_mode_and_importance_sampling_agree_and_recover_the_parameters():
    model, data = simulated()
    posterior, best = (
        bj.estimate(key(0), model, data, particles=1024, progress=False),
        bj.mode(key(0), model, data, starts=2),
    )
    table, truth = posterior.summary(), [0.7, -0.2, 0.3, 0.4, 1.0, 0.0, 0.0, 0.49, 0.3]
    assert (np.abs(table["mean"] - truth) < 4 * table["sd"]).all() and (
        table["sd"] < 0.15
    ).all()
    assert (np.abs(best.summary()["mode"] - table["mean"]) < table["sd"]).all()
    np.testing.assert_allclose(best.summary()["sd"], table["sd"], rtol=0.25)
    assert bj.mode(
        key(1), model, data, homotopy=4, starts=1
    ).log_posterior == pytest.approx(best.log_posterior, abs=1e-5)
    weighted = best.importance_sample(key(0), proposals=10_000)
    assert_moments(posterior.to_frame(), weighted.to_frame().mean(), effective=300)
    assert abs(weighted.log_evidence - posterior.log_evidence) < SIGMAS * np.hypot(
        weighted.log_evidence_error, posterior.log_evidence_error
    )
    named = bj.identify(
        key(0),
        posterior,
        bj.restrictions.zero("cost", "y_cycle", "long_run"),
        bj.restrictions.sign("cost", "p", "+"),
        draws=200,
    )
    cost = bj.analysis.impulse_responses(named, 200).draws[..., 0]
    assert (
        named.model.shocks == ("cost", "other_1", "y_trend")
        and (cost[:, 0, 1] > 0).all()
        and np.abs(cost[:, :, 0].sum(axis=1)).max() < 1e-6
    )


def test_mode_and_hessian_match_scipy():
    y = NOISE_DATA["y"].to_numpy()

    def loss(x):
        return -(
            stats.norm.logpdf(y, *x).sum()
            + stats.norm.logpdf(x[0], 0, 2)
            + stats.invgamma.logpdf(x[1] ** 2, 3, scale=3)
            + np.log(2 * x[1])
        )

    expected, best = (
        optimize.minimize(loss, [0.0, 1.0], method="Nelder-Mead", tol=1e-12),
        bj.mode(key(0), NOISE, NOISE_DATA),
    )
    np.testing.assert_allclose(best.summary()["mode"], expected.x, atol=1e-5)
    assert best.log_posterior == pytest.approx(-expected.fun) and best.hessian.iloc[
        0, 0
    ] == pytest.approx(-10 / expected.x[1] ** 2 - 0.25, rel=1e-4)
    assert best.plot().axes[0].has_data() and "posterior" in best.to_datatree()


def test_system_priors_are_sampled_and_normalised():
    model = bj.models.with_system_priors(
        NOISE,
        system_priors.on(
            lambda p, solved: p["mean"] + solved.variance("y"),
            bj.priors.normal(3.0, 0.5),
        ),
    )
    mean, sd, weights, evidence = noise_grid()
    factor = stats.norm.pdf(mean + sd**2, 3.0, 0.5)
    prior = stats.norm.pdf(mean, 0, 2) * stats.invgamma.pdf(sd**2, 3, scale=3) * sd**2
    params, table = bj.sample_prior(key(0), model)
    assert_moments(
        np.c_[params["mean"], params["sd"]],
        *grid_moments(prior * factor, mean, sd),
        effective=600,
    )
    np.testing.assert_allclose(table.iloc[:, 0], params["mean"] + params["sd"] ** 2)
    posterior = bj.estimate(key(0), model, NOISE_DATA, progress=False)
    assert_moments(
        posterior.to_frame(), *grid_moments(weights * factor, mean, sd), effective=600
    )
    expected = evidence + np.log(
        np.sum(weights * factor) / np.average(factor, weights=prior)
    )
    assert (
        abs(posterior.log_evidence - expected) < SIGMAS * posterior.log_evidence_error
    )


@pytest.mark.parametrize(
    ("kind", "weights"),
    [("sum", [1, 1, 1, 1]), ("growth", np.array([1, 2, 3, 4, 3, 2, 1]) / 4)],
)
def test_mixed_frequencies_match_the_joint_law(kind, weights):
    yearly = pd.Series(
        [8.0, 7.0], pd.period_range("1991", periods=2, freq="Y"), name="rate"
    )
    rows = np.zeros((2, 84))
    for row, last in zip(rows, (7, 11), strict=True):
        row[7 * (last - np.arange(len(weights))) + 1] = weights
    expected = condition(
        *stacked_law(small_space(SMALL_PARAMS), 12),
        np.vstack([np.eye(84)[::7], rows]),
        np.r_[SMALL_DATA["output"], yearly],
    )[2]
    model = bj.models.with_frequencies(SMALL, {"rate": (kind, 4)})
    assert bj.log_likelihood(
        model, SMALL_PARAMS, [SMALL_DATA[["output"]], yearly]
    ) == pytest.approx(expected)
    with pytest.raises(bj.DataError, match="before the data start"):
        model.table(SMALL_DATA)


def test_judgement_is_one_more_observation():
    mean, cov, _ = given_data(small_space(SMALL_PARAMS), SMALL_DATA)
    expected = condition(mean, cov, np.eye(84)[7 * 4 + 2], 3.0, 0.25)[0].reshape(12, 7)[
        :, 2:5
    ]
    model = bj.models.with_judgement(SMALL, "a", {"1991Q1": 3.0}, sd=0.5)
    np.testing.assert_allclose(
        bj.smooth(model, SMALL_PARAMS, SMALL_DATA).mean, expected, atol=1e-9
    )


def test_multi_step_criterion():
    space, data = small_space(SMALL_PARAMS), SMALL_DATA[:7]
    two_steps, errors = 0.0, 0.0
    for t in range(1, 7):
        hidden = data[: t + 1].copy()
        hidden.iloc[t - 1] = np.nan
        two_steps += given_data(space, hidden)[2] - (
            given_data(space, data[: t - 1])[2] if t > 1 else 0.0
        )
        mean = (
            given_data(space, data[: t - 1], 2)[0]
            if t > 1
            else stacked_law(space, 2)[0]
        )
        errors += np.sum((data.iloc[t] - mean[-7:-5]) ** 2)
    value = bj.log_likelihood(
        bj.models.with_criterion(SMALL, [0.7, 0.3]), SMALL_PARAMS, data
    )
    assert value == pytest.approx(0.7 * given_data(space, data)[2] + 0.3 * two_steps)
    own = bj.models.with_criterion(
        SMALL, lambda p, e: -jnp.sum(e.values[:, 1] ** 2), steps=2
    )
    assert bj.log_likelihood(own, SMALL_PARAMS, data) == pytest.approx(-errors)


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
    assert jax.eval_shape(
        bj.models.andrle_bruha().prior.unconstrain,
        bj.models.andrle_bruha().prior.placeholders(),
    ).shape == (32,)


def test_band_share_of_a_sharp_peak():
    ar = [2 * 0.99 * np.cos(np.pi / 6), -(0.99**2)]
    model = bj.Model(
        lambda p: bj.StateSpace([ar, [1, 0]], [[1.0], [0]], [[1.0, 0]]),
        {"v": 1.0},
        observables=["y"],
    )
    grid = (np.arange(96_000) + 0.5) * np.pi / 96_000
    density = np.abs(np.polyval([-ar[1], -ar[0], 1], np.exp(-1j * grid))) ** -2
    shared = bj.models.with_system_priors(
        model, system_priors.band_share("y", (6, 32), bj.priors.beta(0.5, 0.1))
    )
    (share,) = jax.jit(shared.statistics)({}, properties(model, {"v": 1.0})._system)
    assert share == pytest.approx(density[6000:32_000].sum() / density.sum(), abs=1e-5)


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
    with pytest.warns(bj.BridgeWarning, match="latent"):
        parts = bj.analysis.historical_decomposition(key(1), posterior, variables=["a"])
    sizes = np.abs(parts.draws[:, 4, 0, :-1])
    assert (2 * sizes[:, parts.parts.index("s")] > sizes.sum(axis=1)).all()


def test_frequencies_that_do_not_fit_the_data_are_pointed_out():
    monthly = pd.DataFrame(
        {"y": np.ones(12)}, pd.period_range("2000-01", periods=12, freq="M")
    )
    with pytest.warns(bj.BridgeWarning, match="periods_per_year=12"):
        bj.models.trend_cycle(["y"], {"y": bj.trends.local_linear()}).table(monthly)
    mixed = bj.models.with_frequencies(
        bj.models.trend_cycle(["y"], {}), {"y": ("stock", 3)}
    )
    mixed.check_data(mixed.table(monthly[2::3].reindex(monthly.index)))
    with pytest.warns(bj.BridgeWarning, match="value at 2000-01"):
        mixed.check_data(mixed.table(monthly[::3].reindex(monthly.index)))

"""Each block of the Gibbs sampler against something independent, then all together."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bridgejax as bj
from bridgejax.backend.compilation import compiled
from bridgejax.families.var import panel as panels
from bridgejax.families.var.gibbs import cells
from bridgejax.families.var.gibbs.sampler import Chain
from bridgejax.families.var.gibbs.volatility import CommonVolatility, Volatility
from bridgejax.inference import gibbs
from bridgejax.inference.gibbs import convergence
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.statespace.system import Block, System
from tests.families.var.textbook import POINT, errors, joint_law, simulate
from tests.support import (
    assert_moments,
    assert_same_law,
    condition,
    key,
    quarterly,
)

NAMES = ["y", "r"]


def test_the_long_run_mean_matches_quadrature():
    """An AR(1), whose variance is integrated out in closed form."""
    rng = np.random.default_rng(0)
    point = {"intercept": np.array([0.6]), "ar": np.full((1, 1, 1), 0.8)}
    values = simulate(point, [[3.0]], rng.normal(size=(40, 1)))[:, 0]
    model = bj.models.bvar(
        ["y"], 1, tightness=0.3, scales=1.0, steady_state={"y": (2.0, 0.7)}
    )
    posterior = bj.estimate(key(0), model, quarterly(values, ["y"]), progress=False)

    mean, rho = np.meshgrid(np.linspace(-2, 7, 400), np.linspace(0, 1, 801)[:-1])
    deviations = values[:, None, None] - mean
    squares = np.sum((deviations[1:] - rho * deviations[:-1]) ** 2, axis=0)
    spread = 1.0 + squares + (rho - 1) ** 2 / 0.3**2
    weights = stats.norm.pdf(mean, 2.0, 0.7) * spread ** (-(3 + 1 + 39) / 2)
    points = np.stack([mean.ravel(), rho.ravel()])
    params = posterior.params
    assert_moments(
        np.column_stack([params["steady_state"], params["ar"][:, 0, 0]]),
        np.average(points, 1, weights.ravel()),
        np.cov(points, aweights=weights.ravel()),
        effective=posterior.diagnostics["effective_draws"],
    )
    implied = params["intercept"] / (1 - params["ar"][:, 0, 0])
    np.testing.assert_allclose(implied, params["steady_state"])
    assert np.isnan(posterior.log_evidence) and "no evidence" in repr(posterior)


def test_the_shadow_rate_matches_rejection():
    rng = np.random.default_rng(1)
    data = quarterly(simulate(POINT, np.ones((2, 2)), errors(rng, 14)) * [1, 0], NAMES)
    data["r"] = [
        1.0,
        0.8,
        0.6,
        0.3,
        0.0,
        -0.1,
        0.0,
        0.0,
        0.4,
        np.nan,
        0.9,
        0.5,
        0.0,
        0.0,
    ]
    known = bj.Posterior.at(bj.models.bvar(NAMES, 2, floor={"r": 0.0}), POINT, data)
    past = bj.analysis.components(
        key(0), known, variables=["r_shadow", "r"], draws=1024
    )

    values = data[2:].to_numpy().ravel()
    censored = np.flatnonzero(np.tile([False, True], 12) & (values <= 0))
    seen = np.setdiff1d(np.flatnonzero(~np.isnan(values)), censored)
    mean, cov = joint_law(POINT, data[:2], 12)
    mean, cov, _ = condition(mean, cov, np.eye(24)[seen], values[seen])
    tries = rng.multivariate_normal(mean, cov, 400_000, method="eigh")
    kept = tries[(tries[:, censored] <= 0).all(axis=1)][:, 1::2]
    latent = [2, 3, 4, 5, 7, 10, 11]
    assert_same_law(past.draws[:, latent, 0, 0], kept[:, latent], (1024, len(kept)))
    assert (past.draws[:, 7, 1, 0] >= 0).all()


@pytest.mark.long
def test_mixed_frequencies_match_the_joint_law_across_windows():
    """With 96 latent values there are several windows. The edge is ragged."""
    rng = np.random.default_rng(2)
    values = simulate(POINT, np.zeros((2, 2)), errors(rng, 98))
    months = pd.period_range("2000-01", periods=98, freq="M")
    monthly = pd.DataFrame(values, months, NAMES)
    quarters = monthly[["y"]][:93].groupby(months[:93].asfreq("Q")).mean()
    model = bj.models.with_frequencies(bj.models.bvar(NAMES, 2), {"y": ("average", 3)})
    known = bj.Posterior.at(model, POINT, [monthly[["r"]], quarters])
    assert model.gibbs(known.data).cells.windows.shape[1] > 1

    # The first rows are far enough away not to matter.
    mean, cov = joint_law(POINT, values[:2], 97)
    picks = np.eye(194)
    averages = [picks[2 * t - 4 : 2 * t + 1 : 2].mean(axis=0) for t in range(3, 97, 3)]
    rows = np.vstack([picks[1:192:2], averages[:30]])
    mean, cov, _ = condition(mean, cov, rows, np.r_[values[2:, 1], quarters["y"][1:]])
    past = bj.analysis.components(key(0), known, variables=["y_underlying"], draws=1024)
    places = np.arange(28, 96, 3)
    assert_moments(
        past.draws[:, places, 0, 0],
        mean[2 * places],
        cov[np.ix_(2 * places, 2 * places)],
    )

    # The last whole quarter is not published, and the next ends one month ahead.
    nowcast = bj.path("y", "2007Q4").equals(1.5)
    forecast = bj.forecast(key(1), known, nowcast, horizon=1, update_parameters=False)
    mean, cov, _ = condition(mean, cov, averages[30], 1.5)
    quarter = forecast[bj.path("y", "2008Q1")]
    last = averages[31]
    assert_moments(quarter, last @ mean, last @ cov @ last, effective=1024)
    np.testing.assert_allclose(forecast[bj.path("y", "2007Q4")], 1.5)

    # Growth has a value for each quarter, even if months name its dates.
    by_month = bj.path("y", "2007-10", "2008-03").growth("yoy", of="log")
    by_quarter = bj.path("y", "2007Q4", "2008Q1").growth("yoy", of="log")
    np.testing.assert_array_equal(forecast[by_month], forecast[by_quarter])


@pytest.mark.parametrize(("kind", "total"), [("growth", 3), ("sum", 3), ("average", 1)])
def test_a_long_run_mean_is_that_of_the_aggregate(kind, total):
    values = simulate(POINT, np.zeros((2, 2)), errors(np.random.default_rng(2), 36))
    months = pd.period_range("2000-01", periods=36, freq="M")
    data = pd.DataFrame(values, months, NAMES)
    data["y"] = data["y"].where(months.month % 3 == 0)
    base = bj.models.bvar(NAMES, 2, steady_state={"y": (0.6, 0.03)})
    model = bj.models.with_frequencies(base, {"y": (kind, 3)})
    block = model.gibbs(model.table(data)).steady_state
    assert total * block.prior_mean[0, 0] == pytest.approx(0.6)
    assert total * block.prior_sd[0, 0] == pytest.approx(0.03)


VOLATILE = POINT | {
    "volatility_persistence": 0.85,
    "volatility_sd": 0.5,
    "degrees_of_freedom": 6.0,
}


def test_the_volatility_matches_a_filter_on_a_grid():
    rng = np.random.default_rng(3)
    shocks = errors(rng, 30) * np.r_[np.ones(20), 8.0, np.full(9, 2.5)][:, None]
    data = quarterly(
        np.vstack([np.zeros((2, 2)), simulate(POINT, np.zeros((2, 2)), shocks)]), NAMES
    )
    known = bj.Posterior.at(
        bj.models.bvar(NAMES, 2, volatility="common"), VOLATILE, data
    )

    grid = np.linspace(-6, 8, 701)
    transition = stats.norm.pdf(grid[None], 0.85 * grid[:, None], 0.5)
    student = stats.multivariate_t(shape=POINT["cov"], df=6)
    likelihoods = [
        student.pdf(u * np.exp(-grid / 2)[:, None]) / np.exp(grid) for u in shocks
    ]
    forward = [stats.norm.pdf(grid, 0, 0.5 / np.sqrt(1 - 0.85**2)) * likelihoods[0]]
    backward = [np.ones(len(grid))]
    for now, later in zip(likelihoods[1:], likelihoods[:0:-1], strict=True):
        forward.append(forward[-1] / forward[-1].sum() @ transition * now)
        backward.insert(0, transition @ (later * backward[0]) / backward[0].sum())
    smoothed = np.array(forward) * np.array(backward)
    smoothed /= smoothed.sum(axis=1, keepdims=True)
    drawn = known.params["latent_log_variances"][:, :30]
    assert_moments(drawn, smoothed @ grid)
    assert_moments(drawn**2, smoothed @ grid**2)


def test_chains_that_disagree_show_in_r_hat():
    draws = np.random.default_rng(0).standard_cauchy(size=(8, 200))
    stuck = np.vstack([draws[1:], np.full(200, 30.0)])
    table = convergence({"good": draws, "stuck": stuck, "fixed": np.ones((8, 200))})
    assert table["r_hat"]["good"] < 1.01 < 1.05 < table["r_hat"]["stuck"]
    assert table["effective_draws"]["good"] > 1200 and "fixed" not in table.index


def test_a_run_goes_on_while_it_is_poor_and_then_warns(monkeypatch):
    values = np.random.default_rng(0).normal(size=40)
    model = bj.models.bvar(
        ["y"], 1, tightness=0.3, scales=1.0, steady_state={"y": (2.0, 0.7)}
    )
    monkeypatch.setattr(gibbs, "_LARGEST_R_HAT", 0.9)
    monkeypatch.setattr(gibbs, "_MOST_THINNING", 8)
    with pytest.warns(bj.BridgeWarning, match="still disagree.*R-hat"):
        posterior = bj.estimate(
            key(0), model, quarterly(values, ["y"]), particles=50, progress=False
        )
    assert posterior.diagnostics["thinning"] == 8 and len(posterior) == 50


# Geweke's (2004) test. Two series with one lag and every block: `y` is logged, trends
# and is seen as an average, and `r` has a floor, a gap and a prior on its mean.
DATES = 15
OIL = np.random.default_rng(4).normal(size=DATES + 1)
FLOOR = -0.3
FACTORS = np.r_[np.ones(6), 3.0, np.ones(DATES - 7)]


def observe(values):
    """(rows, series) in the model's units, as the data show them."""
    data = np.column_stack(
        [np.full(len(values), np.nan), np.maximum(values[:, 1], FLOOR)]
    )
    data[1::2, 0] = (values[::2, 0] + values[1::2, 0]) / 2
    data[9, 1] = np.nan
    return data


def draw_prior(rng, steady_state):
    """B in deviations, cov, the means and the volatility, from the prior as stated."""
    while True:
        cov = stats.invwishart(4, np.eye(2)).rvs(random_state=rng)
        sds = np.array([0.4, 0.4, 100 / OIL[1:].std()])[:, None]
        noise = rng.multivariate_normal(np.zeros(2), cov, 3)
        slopes = 0.5 * np.eye(3, 2) + sds * noise
        power = np.linalg.matrix_power(slopes[:2], 4096)
        if np.abs(power).max() < 1:
            break
    means = rng.normal(steady_state.prior_mean, steady_state.prior_sd)
    rho = stats.truncnorm(-4.5, 0.5, 0.9, 0.2).rvs(random_state=rng)
    sd = np.sqrt(0.08 / rng.gamma(3.0))
    dof = rng.uniform(3, 50)
    path = [rng.normal(0, sd / np.sqrt(1 - rho**2))]
    for _ in range(DATES - 1):
        path.append(rng.normal(rho * path[-1], sd))
    scales = np.sqrt(np.exp(path) * dof / rng.chisquare(dof, DATES))
    padding = (0, 32 - DATES)
    volatility = Volatility(
        rho, sd, dof, np.pad(path, padding), np.pad(scales, padding, constant_values=1)
    )
    return Chain(slopes, cov, None, volatility, means)


def draw_values(rng, chain):
    """(rows, series) from the model in deviations. The first y has its stated prior."""
    paths = chain.means[0] + np.outer(
        np.arange(-1, DATES) - (DATES - 1) / 2, chain.means[1]
    )
    rows = [np.array([rng.normal(0.0, 3.0), 1.0]) - paths[0]]
    scales = FACTORS * chain.volatility.scales[:DATES]
    noise = rng.normal(size=(DATES, 2)) @ np.linalg.cholesky(chain.cov).T
    for oil, error in zip(
        OIL[1:] - OIL[1:].mean(), scales[:, None] * noise, strict=True
    ):
        rows.append(np.append(rows[-1], oil) @ chain.coefficients[:3] + error)
    return paths + rows


@compiled
def sweeps(keys, samplers, states):
    def run(key, sampler, chain):
        coefficients = sampler.steady_state.coefficients(
            chain.coefficients, chain.means
        )
        chain = chain._replace(coefficients=coefficients)
        chain, _ = jax.lax.scan(
            lambda chain, key: (sampler.sweep(key, chain), None),
            chain,
            jax.random.split(key, 3),
        )
        return chain, sampler.panel.completed(chain.latent)[: DATES + 1]

    return jax.vmap(run)(keys, samplers, states)


def statistics(chain, values):
    rho, sd, dof, path, scales = chain.volatility
    level = values[:, :, 0] - chain.means[:, :1, 0]
    shocks = values[:, 1:] - values[:, :-1] @ chain.coefficients[:, :2]
    shocks -= OIL[1:, None] * chain.coefficients[:, 2:3]
    changes = (
        np.diff(shocks, axis=1) / np.sqrt(np.einsum("dii->di", chain.cov))[:, None]
    )
    parts = [
        chain.coefficients[:, :3],
        chain.cov,
        chain.means[:, 0],
        chain.means[:, 1, 0],
    ]
    parts += [rho, sd, dof, path[:, [0, 6, 14]], path.sum(axis=1), scales[:, [0, 6]]]
    parts += [level[:, [0, 5]], values[:, [4, 9], 1], changes[:, [0, 5, 8, 13]]]
    return np.hstack([np.reshape(part, (len(rho), -1)) for part in parts])


@pytest.mark.long
def test_the_whole_sampler_keeps_the_joint_distribution(monkeypatch):
    monkeypatch.setattr(panels, "_CELLS_MULTIPLE", 32)
    monkeypatch.setattr(cells, "_WINDOW_MULTIPLE", 32)
    rng = np.random.default_rng(5)
    first = observe(rng.normal([0, 1], size=(DATES + 1, 2)))
    table = quarterly(np.column_stack([first, OIL]), [*NAMES, "oil"])
    table["y"] = np.exp(table["y"] / 100)
    base = bj.models.bvar(
        NAMES,
        1,
        tightness=0.4,
        own_lag=0.5,
        scales=1.0,
        log=["y"],
        exogenous=["oil"],
        outliers={table.index[7]: 3},
        steady_state={"r": (0.5, 0.5)},
        floor={"r": FLOOR},
        volatility="common",
    )
    model = bj.models.with_frequencies(base, {"y": ("average", 2)})
    sampler = model.gibbs(table)
    settled = model.settled(table)

    def given(values):
        panel = panels.Panel.of(model.options, observe(values), settled)
        panel.values[0, 0] = 0.0
        plan = cells.CellSampler.of(model.options, panel, np.ones(2))
        plan = dataclasses.replace(plan, censored=True)
        latent = values[np.minimum(panel.rows, DATES), panel.columns]
        return dataclasses.replace(sampler, panel=panel, cells=plan), latent

    def stacked(trees):
        return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)

    with np.errstate(all="ignore"):
        prior = [draw_prior(rng, sampler.steady_state) for _ in range(5000)]
    expected = statistics(
        stacked(prior), np.stack([draw_values(rng, each) for each in prior])
    )
    states = prior[:1000]
    for number in range(4):
        samplers, latents = zip(
            *(given(draw_values(rng, each)) for each in states), strict=True
        )
        start = stacked(states)._replace(latent=np.stack(latents))
        keys = jax.random.split(key(number), len(states))
        end, values = jax.tree.map(np.asarray, sweeps(keys, stacked(samplers), start))
        end = end._replace(latent=None)
        states = [
            jax.tree.map(lambda leaf, i=i: leaf[i], end) for i in range(len(keys))
        ]
    assert_same_law(statistics(end, values), expected[1000:], (1000, 4000))
    assert (
        np.corrcoef(end.volatility.dof, stacked(prior[:1000]).volatility.dof)[0, 1]
        < 0.6
    )


def test_future_scales_are_student_t():
    scores = np.linspace(-6, 6, 25)
    block = Block(np.zeros((25, 1)), np.zeros((1, 1)), np.ones((1, 1)))
    linear = LinearGaussian(System(block, block, block, None, np.ones(25)), None)
    for dof in (3.0, 4.7, 50.0):
        law = CommonVolatility(linear, 0.9, sd=0.0, dof=dof, log_variance=0.0, state=0)
        scales = law.given(jnp.stack([scores] * 2, axis=1))[0].system.shock_sd
        expected = np.sqrt(dof / stats.chi2(dof).isf(special.ndtr(scores)))
        np.testing.assert_allclose(scales, expected, rtol=3e-4)

import jax
import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.filters.hp_filter import hpfilter

import bridgejax as bj
from bridgejax import system_priors, trends
from bridgejax.families.extensions.system_priors import Properties
from bridgejax.families.linear import solve_at
from bridgejax.statespace.responses import responses
from tests.support import (
    NOISE,
    NOISE_DATA,
    SMALL,
    SMALL_PARAMS,
    assert_evidence,
    assert_moments,
    grid_moments,
    key,
    noise_grid,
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
    assert cutoff == pytest.approx(np.pi / np.arcsin(1600**-0.25 / 2), abs=0.01)
    assert ratio == pytest.approx(1600)


def test_spectra_integrate_to_the_variances():
    solved = properties(SMALL, SMALL_PARAMS)
    _, cov = stacked_law(small_space(SMALL_PARAMS), 2)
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
    assert share == pytest.approx(density[50:200].sum() / density.sum(), abs=1e-4)
    assert settled[0] == pytest.approx(sizes[:3].sum() / sizes.sum())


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
    assert_evidence(posterior, expected)

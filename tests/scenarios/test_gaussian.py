"""Forecasts of a small linear model at known parameters, against the joint normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bridgejax as bj
from bridgejax.scenarios.intervals import Bounds, Box
from tests.support import (
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    VAR_DATA,
    all_outputs,
    assert_moments,
    assert_probability,
    assert_same_law,
    condition,
    future_law,
    key,
    small_known,
    small_space,
)

H = 5
MEAN, COV = future_law(small_space(SMALL_PARAMS), SMALL_DATA, H)
NAMES = ["output", "rate", "a", "b", "c", "demand", "policy"]


def row(name, step):
    return np.eye(7 * H)[7 * (step - 1) + NAMES.index(name)]


def run(*conditions, draws=20_000, method="auto", **options):
    return bj.forecast(
        key(0),
        small_known(),
        bj.Scenario(*conditions, **options),
        horizon=H,
        draws=draws,
        method=method,
        progress=False,
    )


def test_unconditional():
    forecast = run()
    assert_moments(all_outputs(forecast), MEAN, COV)
    assert forecast.log_probability == 0
    assert str(forecast.dates[0]) == "1993Q1"


def test_sums_differences_states_shocks_and_news():
    spread = bj.path("rate", 3) - 0.5 * bj.path("a", "1993Q1") + 1
    forecast = run(
        bj.path("output", 1, 4).mean().equals(2.0),
        spread.equals(3.0),
        bj.shocks("policy", 2).equals(-1),
        bj.path("output", 2).observed(0.0, 0.5),
    )
    rows = [
        sum(row("output", t) for t in range(1, 5)) / 4,
        row("rate", 3) - 0.5 * row("a", 1),
        row("policy", 2),
        row("output", 2),
    ]
    mean, cov, log_density = condition(
        MEAN, COV, rows, [2.0, 2.0, -1.0, 0.0], [0, 0, 0, 0.25]
    )
    assert_moments(all_outputs(forecast), mean, cov)
    np.testing.assert_allclose(forecast[spread], 3.0, atol=1e-10)
    assert forecast.log_probability == pytest.approx(log_density)
    assert forecast.method == "exact"


@pytest.mark.parametrize("driven_by", [None, "policy"])
def test_direct_and_recursive_forms_agree(driven_by):
    conditions = (
        bj.path("rate", 1, 3).equals([2.0, 2.5, 3.0]),
        bj.path("output", 2, 4).observed(1.0, 0.7),
    )
    direct, recursive = (
        run(*conditions, draws=200, method=form, driven_by=driven_by)
        for form in ("direct", "recursive")
    )
    assert direct.diagnostics["form"] == "direct"
    assert recursive.diagnostics["form"] == "recursive"
    np.testing.assert_allclose(all_outputs(direct), all_outputs(recursive), atol=1e-8)
    assert direct.log_probability == pytest.approx(recursive.log_probability)


@pytest.mark.long
def test_the_forms_agree_on_a_companion_system_with_a_ragged_edge():
    data = VAR_DATA.copy()
    data.iloc[-1, 0] = np.nan
    rng = np.random.default_rng(0)
    params = {
        "intercept": np.ones(3),
        "ar": rng.normal(0, 0.2, (3, 3, 3)),
        "cov": np.eye(3) + 0.3,
    }
    known = bj.Posterior.at(bj.models.var(list(data), 3), params, data)
    scenario = bj.Scenario(
        bj.path("r", 1, 40).equals(1.0), bj.path("p", 3, 4).observed(0.0, 0.5)
    )
    direct, recursive = (
        bj.forecast(key(0), known, scenario, horizon=40, draws=20, method=form)
        for form in ("direct", "recursive")
    )
    np.testing.assert_allclose(all_outputs(direct), all_outputs(recursive), atol=1e-8)
    assert direct.log_probability == pytest.approx(recursive.log_probability)


def test_long_horizons_switch_to_the_recursive_form():
    forecast = bj.forecast(
        key(0),
        small_known(),
        bj.path("rate", 1, 150).equals(2.0),
        horizon=150,
        draws=10,
    )
    assert forecast.diagnostics["form"] == "recursive"
    assert np.abs(forecast["rate"] - 2).max() < 1e-8


@jax.jit
def one_interval(a, b, noise):
    box = Box(
        jnp.zeros(1), jnp.ones((1, 1)), a[None], b[None], Bounds(*[jnp.zeros(0)] * 3)
    )
    t, log_mass, _ = box.draw(noise[None])
    return t[0], log_mass, box.noise_for(t)[0][0]


@given(
    st.floats(-60, 60),
    st.sampled_from([0.01, 1.0, np.inf]),
    st.booleans(),
    st.floats(-4, 4),
)
def test_truncated_quantiles_far_into_the_tails(edge, width, upward, noise):
    a, b = (edge, edge + width) if upward else (edge - width, edge)
    t, log_mass, back = one_interval(*map(jnp.asarray, (a, b, noise)))
    assert t == pytest.approx(
        stats.truncnorm.ppf(stats.norm.cdf(noise), a, b), abs=1e-7
    )
    assert log_mass == pytest.approx(
        stats.norm.logpdf(t) - stats.truncnorm.logpdf(t, a, b), abs=1e-6
    )
    assert back == pytest.approx(noise, abs=2e-2)


@pytest.mark.parametrize("method", ["auto", "duan_zhu"])
def test_an_interval_eight_standard_deviations_out(method):
    weights = row("rate", 1) + row("rate", 2)
    centre = weights @ MEAN
    sd = np.sqrt(weights @ COV @ weights)
    total = bj.path("rate", 1, 2).sum()
    forecast = run(
        total.between(centre + 8 * sd, centre + 8.5 * sd), method=method, draws=4096
    )
    truth = np.log(stats.norm.sf(8) - stats.norm.sf(8.5))
    law = stats.truncnorm(8, 8.5, centre, sd)
    assert_probability(forecast, truth)
    assert method != "auto" or abs(forecast.log_probability - truth) < 0.05
    effective = 4096 if method == "auto" else 410
    assert_same_law(
        forecast[total], law.rvs(20_000, random_state=0), (effective, 20_000)
    )
    assert_moments(
        all_outputs(forecast),
        condition(MEAN, COV, weights, law.mean())[0],
        effective=effective,
    )


def by_rejection(keep, mean=MEAN, cov=COV, tries=600_000):
    paths = (
        np.random.default_rng(0)
        .multivariate_normal(mean, cov, tries, method="eigh")
        .reshape(tries, H, 7)
    )
    kept = paths[keep(paths)]
    return kept, np.log(len(kept) / tries), len(kept) ** -0.5


def twice():
    return bj.Posterior.from_draws(
        SMALL, {name: np.full(2, x) for name, x in SMALL_PARAMS.items()}, SMALL_DATA
    )


@pytest.mark.parametrize("how", ["tempered", "per draw", "duan_zhu"])
@pytest.mark.long
def test_floors_with_a_dependent_cap_and_a_hard_condition(how):
    conditions = (
        bj.path("rate", 1, 4).above(2.0),
        bj.path("rate", 1, 4).mean().below(2.8),
        bj.path("output", 3).equals(1.0),
    )
    mean, cov, log_density = condition(MEAN, COV, row("output", 3), 1.0)
    kept, log_share, error = by_rejection(
        lambda x: (x[:, :4, 1] > 2).all(axis=1) & (x[:, :4, 1].mean(axis=1) < 2.8),
        mean,
        cov,
    )
    if how == "per draw":
        forecast = bj.forecast(
            key(0),
            twice(),
            bj.Scenario(*conditions),
            horizon=H,
            draws=4000,
            update_parameters=False,
        )
    else:
        forecast = run(
            *conditions, draws=2048, method="auto" if how == "tempered" else how
        )
    assert_same_law(
        all_outputs(forecast), kept, (4000 if how == "per draw" else 512, len(kept))
    )
    assert_probability(forecast, log_density + log_share, error)
    rates = forecast["rate"][:, :4]
    assert rates.min() >= 2 - 1e-9
    assert rates.mean(axis=1).max() <= 2.8 + 1e-9


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "rejection"])
def test_a_nonlinear_event(method):
    def largest_fall(path):
        level = jnp.cumsum(path["output"] - 1)
        return jnp.max(jax.lax.cummax(level) - level)

    def falls(x):
        level = np.cumsum(x[:, :, 0] - 1, axis=1)
        fall = np.maximum.accumulate(level, axis=1) - level
        first_rate = x[:, 0, 1]
        return (fall.max(axis=1) > 9) & (first_rate > 2)

    kept, log_share, error = by_rejection(falls)
    forecast = run(
        bj.event(largest_fall).above(9),
        bj.path("rate", 1).above(2),
        method=method,
        draws=4000,
    )
    assert falls(forecast.paths).all()
    assert_same_law(
        all_outputs(forecast), kept, (600 if method == "auto" else 4000, len(kept))
    )
    assert_probability(forecast, log_share, error)


@pytest.mark.long
def test_impossible_intervals_end_in_an_error():
    scenario = bj.Scenario(
        bj.path("rate", 1, 4).above(2.0),
        bj.path("rate", 1, 4).mean().below(1.0),
        bj.path("output", 3).equals(1.0),
    )
    with pytest.raises(bj.SamplerError, match="may contradict one another"):
        bj.forecast(
            key(0), twice(), scenario, horizon=H, draws=100, update_parameters=False
        )
    with pytest.raises(bj.ScenarioError, match="no equals"):
        run(bj.path("rate", 1).equals(2.0), method="rejection")


@pytest.mark.long
def test_traceable_sampler_has_the_right_gradient():
    sample = bj.path_sampler(
        small_known(),
        bj.Scenario(bj.path("rate", 2).above(3.0), bj.path("output", 1).equals(0.0)),
        horizon=H,
    )

    @jax.jit
    def value(rho):
        paths, log_probability = jax.vmap(sample, (0, None))(
            jax.random.split(key(0), 8), {"rho": rho, "sigma": 0.9}
        )
        return paths[:, -1, 0].mean() + log_probability[0], paths

    (_, paths), slope = jax.value_and_grad(value, has_aux=True)(0.7)
    assert slope == pytest.approx(
        float(value(0.7 + 1e-6)[0] - value(0.7 - 1e-6)[0]) / 2e-6, rel=1e-6
    )
    assert (paths[:, 1, 1] > 3).all()
    assert np.abs(paths[:, 0, 0]).max() < 1e-10

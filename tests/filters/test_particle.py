"""The particle filters, against quadrature on a grid and against the Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bridgejax as bj
from bridgejax.families.protocol import SEEDS
from bridgejax.filters import particle
from bridgejax.filters.seeds import draw_seeds
from tests import grids
from tests.support import SIGMAS, assert_moments, key, quarterly

RUNS = 512
CASES = [grids.volatility, grids.second_order, grids.floor]
#: For tests that compile programs of their own.
SLOW_CASES = [CASES[0], *(pytest.param(x, marks=pytest.mark.long) for x in CASES[1:])]


def copies(params, runs=RUNS):
    return {name: np.full(runs, value) for name, value in params.items()}


def estimates(model, params, data, particles=32, name=None, runs=RUNS):
    model = model.with_filter(name, particles=particles)
    return np.array(
        bj.batch_log_likelihood(model, copies(params, runs), data, key=key(0))
    )


def assert_unbiased(logs, truth, largest_error=0.03):
    """The likelihood itself is unbiased, not its log."""
    ratios = np.exp(logs - truth)
    error = ratios.std() / len(ratios) ** 0.5
    assert error < largest_error, (error, logs.std())
    assert abs(ratios.mean() - 1) < SIGMAS * error + 1e-3, (ratios.mean(), error)


def with_gaps(data):
    data = data.copy()
    data.iloc[[0, 7, 8, 9]] = np.nan
    data.iloc[15:25, -1] = np.nan
    return data


@pytest.mark.parametrize("case", SLOW_CASES)
@pytest.mark.parametrize(
    "change", [pytest.param(lambda data: data, marks=pytest.mark.long), with_gaps]
)
def test_the_likelihood_is_that_of_the_grid(case, change):
    model, params, data, exact = case()
    assert model.filter_name == "particle"
    for point in (params, {"rho": 0.6, "sd": 0.7}):
        truth = exact(point, change(data)).log_likelihood
        assert_unbiased(estimates(model, point, change(data)), truth)


def test_the_bootstrap_filter_is_unbiased_and_far_noisier():
    model, params, data, exact = grids.volatility()
    plain = estimates(model, params, data, name="bootstrap")
    assert_unbiased(plain, exact(params, data).log_likelihood, 0.05)
    assert estimates(model, params, data).var() < plain.var() / 5


def linear_data(dates):
    x, rng = grids.autoregression(grids.PARAMS, dates, 5)
    return with_gaps(quarterly(x + 0.3 * rng.normal(size=dates), ["y"]))


def linear_dsge(error, presample=0):
    return bj.models.dsge(
        lambda lead, now, lag, shock, p: [now.x - p.rho * lag.x - p.sd * shock.e],
        lambda now, lag, p: {"y": now.x},
        grids.PRIOR,
        variables=["x"],
        shocks=["e"],
        measurement_error={"y": error},
        presample=presample,
    )


@pytest.mark.long
def test_a_linear_model_gets_the_kalman_likelihood_with_no_noise():
    """The sample spans several windows of the guide, and holds an outlier."""
    linear, data = linear_dsge(0.3, presample=3), linear_data(300)
    data.iloc[120] = 8.0
    truth = bj.log_likelihood(linear, grids.PARAMS, data)
    logs = estimates(bj.models.with_order(linear, 3), grids.PARAMS, data, 8, runs=16)
    np.testing.assert_allclose(logs, truth, atol=1e-6)


@pytest.mark.long
def test_a_linear_model_through_the_bootstrap_filter_after_a_presample():
    linear, data = linear_dsge(0.6, presample=3), linear_data(30)
    logs = estimates(
        bj.models.with_order(linear, 2), grids.PARAMS, data, 256, "bootstrap"
    )
    assert_unbiased(logs, bj.log_likelihood(linear, grids.PARAMS, data))


def test_a_floor_that_is_never_near_gives_the_kalman_likelihood():
    model, params, data, _ = grids.floor()
    high = data.abs() + 1.0
    truth = bj.log_likelihood(model.first_order(), params, high)
    np.testing.assert_allclose(estimates(model, params, high), truth, atol=1e-8)


@pytest.mark.long
def test_tempering_keeps_the_estimate_unbiased(monkeypatch):
    """Every date is tempered, in a model that is compiled anew for its other size.

    Its proposal is a mixture, of which each particle keeps its own part.
    """
    model, params, data, exact = grids.volatility()
    monkeypatch.setattr(particle, "_LEAST_SHARE", 2.0)
    logs = estimates(model, params, data, particles=24, runs=4096)
    assert_unbiased(logs, exact(params, data).log_likelihood, 0.01)


def test_no_particle_decides_its_own_tempering():
    log_ratios = jnp.zeros(32).at[0].set(20.0)
    stages = particle._stages(log_ratios, jnp.ones(32, bool))
    np.testing.assert_array_equal(stages, np.tile([1, 32], 16))


@pytest.mark.long
@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        (
            lambda x: dist.Poisson(20 * jnp.exp(x)),
            lambda x: stats.poisson(20 * np.exp(x)),
        ),
        (lambda x: dist.StudentT(3.0, x, 0.2), lambda x: stats.t(3, x, 0.2)),
    ],
    ids=["counts", "fat tails"],
)
def test_a_density_of_the_users(law, oracle):
    x, rng = grids.autoregression(grids.PARAMS, 30, 6)
    data = with_gaps(quarterly(oracle(x).rvs(random_state=rng), ["y"]))

    def density(row, x):
        own = oracle(x)
        return (
            1.0 if np.isnan(row[0]) else (getattr(own, "pmf", None) or own.pdf)(row[0])
        )

    model = grids.of_an_autoregression(lambda x, e, p: law(x))
    truth = grids.on_a_grid(0.8, 0.5, density, data)
    assert_unbiased(estimates(model, grids.PARAMS, data, 64), truth.log_likelihood)

    posterior = bj.Posterior.at(model, grids.PARAMS, data)
    paths = bj.forecast(key(1), posterior, horizon=1, draws=4000)["y"]
    states = 0.8 * rng.choice(truth.grid, 4000, p=truth.smoothed[-1])
    others = oracle(states + 0.5 * rng.normal(size=4000)).rvs(random_state=rng)
    assert stats.ks_2samp(paths[:, 0], others).pvalue > 1e-5


@pytest.mark.long
def test_two_modes_are_both_found():
    """The data show only the state's size, and the guide follows one sign."""
    x, rng = grids.autoregression(grids.PARAMS, 30, 7)
    data = quarterly((x - 0.3) ** 2 + 0.2 * rng.normal(size=30), ["y"])
    model = grids.of_an_autoregression(
        lambda x, e, p: (x - 0.3) ** 2, measurement_error={"y": 0.2}
    )

    def density(row, x):
        return grids.with_errors(row, [(x - 0.3) ** 2], 0.2)

    truth = grids.on_a_grid(0.8, 0.5, density, data).log_likelihood
    assert_unbiased(estimates(model, grids.PARAMS, data, 512, runs=256), truth, 0.06)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_near_parameters_and_near_seeds_give_near_errors(case):
    model, params, data, _ = case()
    model = model.with_filter(particles=32)
    seeds = np.array(draw_seeds(key(0), (RUNS,)))
    others = seeds.copy()
    others[:, 5] += 1
    near = {name: 1.01 * value for name, value in params.items()}
    one, other = (
        bj.batch_log_likelihood(model, copies(point) | {SEEDS: noise}, data)
        for point, noise in ((params, seeds), (near, others))
    )
    assert 0.75 < np.corrcoef(one, other)[0, 1] < 1


@pytest.mark.long
def test_memory_does_not_grow_with_the_dates():
    model = grids.volatility().model.with_filter(particles=1024)

    def memory(dates):
        def run(values):
            return bj.log_likelihood(model, grids.PARAMS, values, key=key(0))

        program = jax.jit(run).lower(jnp.ones((dates, 1))).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(4000) - memory(200) < 3800 * 8 * 4  # a few copies of the data


@pytest.mark.long
@pytest.mark.parametrize("case", SLOW_CASES)
def test_smoothing_is_that_of_the_grid(case):
    model, params, data, exact = case(dates=400) if case is grids.volatility else case()
    data = with_gaps(data)
    _, grid, weights = exact(params, data)
    found = bj.smooth(model, params, data, key=key(0))
    mean = weights @ grid
    sd = np.sqrt(weights @ grid**2 - mean**2)
    # This allows for a tenth of the 8,192 lines to be left.
    assert (abs(found.mean["x"] - mean) < SIGMAS * sd / 800**0.5).all()
    np.testing.assert_allclose(found.sd["x"], sd, rtol=SIGMAS / 1600**0.5)
    if case is grids.floor:
        spells = grids.at_the_floor(params, grid)[2]
        assert (weights @ spells).max() > 2
        np.testing.assert_allclose(
            found.mean["rate_spell"], weights @ spells, atol=0.15
        )
        np.testing.assert_allclose(
            found.mean["rate_shadow"], found.mean["x"], atol=1e-9
        )


@pytest.mark.parametrize("case", SLOW_CASES)
def test_a_forecast_starts_from_the_filtered_state(case):
    model, params, data, exact = case()
    data = data.iloc[: np.argmin(data.iloc[:, -1].to_numpy()[5:]) + 6]
    _, grid, weights = exact(params, data)
    mean = weights[-1] @ grid
    variance = weights[-1] @ grid**2 - mean**2
    posterior = bj.Posterior.at(model.with_filter(particles=32), params, data)
    paths = bj.forecast(key(0), posterior, horizon=1, draws=8192)
    last = (paths["x"][:, 0] - params["sd"] * paths.shocks[:, 0, 0]) / params["rho"]
    assert_moments(last, [mean], variance, effective=2000)


@given(st.floats(1e-9, 1 - 1e-9), st.integers(0, 99))
def test_resampling_gives_each_particle_its_share(uniform, seed):
    weights = np.random.default_rng(seed).exponential(size=12) * (np.arange(12) % 3 > 0)
    chosen = particle._resample(jnp.asarray(weights), 7, uniform)
    counts = np.bincount(chosen, minlength=12)
    assert (abs(counts - 7 * weights / weights.sum()) < 1).all()

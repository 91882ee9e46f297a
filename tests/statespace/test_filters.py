import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import bridgejax as bj
from bridgejax.families.scoring import scores
from bridgejax.statespace.doubling import Run, filter_run
from bridgejax.statespace.kalman import Steps, filter_steps, join
from bridgejax.statespace.likelihood import arrange
from bridgejax.statespace.system import reduce
from tests.support import (
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    assert_moments,
    given_data,
    key,
    quarterly,
    shared_data,
    small_space,
)


@jax.jit
def both_filters(space, values, observed, length):
    system, start, _ = reduce(space)
    joint = join(system)
    slow = filter_steps(
        joint,
        start,
        Steps(
            values,
            jnp.broadcast_to(observed, values.shape),
            jnp.ones(len(values)),
            length,
        ),
    )
    return filter_run(joint, start, Run(values, observed, length))[:2], slow


@given(
    st.integers(0, 2**32 - 1),
    st.integers(1, 96),
    st.lists(st.booleans(), min_size=3, max_size=3),
)
def test_doubling_equals_the_ordinary_filter_at_any_length(seed, length, seen):
    rng = np.random.default_rng(seed)
    transition = rng.normal(size=(5, 5))
    transition *= 0.95 / np.abs(np.linalg.eigvals(transition)).max()
    space = bj.StateSpace(
        transition,
        rng.normal(size=(5, 2)),
        rng.normal(size=(3, 5)),
        rng.normal(size=5),
        rng.normal(size=3),
        np.diag(rng.random(3) + 0.1),
    )
    fast, slow = both_filters(
        space, rng.normal(size=(96, 3)), np.array(seen, float), length
    )
    for a, b in zip(jax.tree.leaves(fast), jax.tree.leaves(slow), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-7)


def gappy(pattern):
    values = np.random.default_rng(3).normal(size=(90, 2))
    if pattern == "late start and ragged edge":
        values[:40, 0], values[-2:, 1] = np.nan, np.nan
    elif pattern == "scattered":
        values[np.random.default_rng(4).random(values.shape) < 0.3] = np.nan
        values[-1] = 0.5
    return quarterly(values, SMALL.observables)


@pytest.mark.parametrize(
    "pattern", ["complete", "late start and ragged edge", "scattered"]
)
def test_likelihood_and_smoother_match_the_joint_normal_law(pattern):
    data = gappy(pattern)
    mean, cov, log_density = given_data(small_space(SMALL_PARAMS), data)
    assert bj.log_likelihood(SMALL, SMALL_PARAMS, data) == pytest.approx(
        log_density, abs=1e-8
    )
    smoothed = bj.smooth(SMALL, SMALL_PARAMS, data)
    np.testing.assert_allclose(smoothed.mean, mean.reshape(90, 7)[:, 2:5], atol=1e-8)
    np.testing.assert_allclose(
        smoothed.sd**2, np.diagonal(cov).reshape(90, 7)[:, 2:5], atol=1e-8
    )
    np.testing.assert_allclose(smoothed.shocks, mean.reshape(90, 7)[:, 5:], atol=1e-8)
    assert list(smoothed.mean) == ["a", "b", "c"] and smoothed.mean.index.equals(
        data.index
    )


def test_gaps_at_the_ends_keep_the_fast_path():
    segments = arrange(gappy("late start and ragged edge").to_numpy()).segments
    assert (
        sum(int(segment.length) for segment in segments if isinstance(segment, Run))
        == 80
    )


def test_presample_and_given_start():
    def build(p):
        return bj.StateSpace(
            [[1.0, 0.1], [0.0, p["rho"]]],
            [[0.5], [1.0]],
            [[1.0, 1.0]],
            initial_mean=[3.0, 0.0],
            initial_cov=[[4.0, 0.0], [0.0, 0.0]],
        )

    data = quarterly(np.random.default_rng(0).normal(size=50).cumsum(), ["y"])
    model = bj.Model(build, {"rho": 0.5}, observables=["y"], presample=6)
    expected = (
        given_data(build({"rho": 0.5}), data)[2]
        - given_data(build({"rho": 0.5}), data[:6])[2]
    )
    assert bj.log_likelihood(model, {}, data) == pytest.approx(expected, abs=1e-8)


def test_diffuse_start_matches_statsmodels():
    transition = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.6]])
    loading, design, noise = (
        np.diag([0.3, 0.1, 0.8]),
        np.array([[1.0, 0.0, 1.0], [0.0, 0.0, 0.5]]),
        np.diag([0.2, 0.4]),
    )
    values = np.random.default_rng(0).normal(size=(70, 2)).cumsum(axis=0) + np.array(
        [900.0, 0.0]
    )
    values[1, 0] = np.nan
    peer = KalmanSmoother(2, 3, 3, tolerance=0)
    peer.bind(values.copy())
    (
        peer["transition"],
        peer["selection"],
        peer["state_cov"],
        peer["design"],
        peer["obs_cov"],
    ) = (
        transition,
        loading,
        np.eye(3),
        design,
        noise,
    )
    start = Initialization(3)
    start.set((0, 2), "diffuse")
    start.set((2, 3), "stationary")
    peer.initialize(start)
    expected = peer.smooth()
    model = bj.Model(
        lambda p: bj.StateSpace(transition, loading, design, obs_cov=noise),
        {"unused": 0.0},
        observables=["y", "x"],
        states=["level", "slope", "cycle"],
        diffuse=["level", "slope"],
    )
    data = quarterly(values, model.observables)
    assert isinstance(model.prepare(data).segments[1], Run)
    assert bj.log_likelihood(model, {}, data) == pytest.approx(
        expected.llf_obs.sum(), abs=1e-6
    )
    smoothed = bj.smooth(model, {}, data)
    np.testing.assert_allclose(smoothed.mean, expected.smoothed_state.T, atol=1e-7)
    np.testing.assert_allclose(
        smoothed.sd**2, np.diagonal(expected.smoothed_state_cov), atol=1e-7
    )


def test_simulation_smoother_draws_the_joint_law():
    data = SMALL_DATA[:5].copy()
    data.iloc[2, 0] = data.iloc[3, 1] = np.nan
    history = SMALL.history(data)
    draws = jax.jit(jax.vmap(lambda k: SMALL.draw_past(k, SMALL_PARAMS, history)))(
        jax.random.split(key(0), 8000)
    )
    assert_moments(draws, *given_data(small_space(SMALL_PARAMS), data)[:2])


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (bj.models.an_schorfheide(), "cai_as"),
        (bj.models.smets_wouters("cai2020"), "cai_sw"),
    ],
)
@pytest.mark.tuned
def test_no_prior_draw_gets_a_spurious_likelihood(model, name):
    data, draws = shared_data(name), model.prior.sample(key(0), 4096)
    fast = np.asarray(bj.batch_log_likelihood(model, draws, data))
    slow = scores(draws, model, arrange(data.to_numpy(), 4, fast=False))[0]
    assert (np.isfinite(fast) == np.isfinite(slow)).all() and 0.9 < np.isfinite(
        fast
    ).mean() < 1
    np.testing.assert_allclose(fast, slow, rtol=2e-6)


@pytest.mark.tuned
def test_guard_catches_cancellation_under_the_diffuse_prior():
    """Unguarded, the worst draw is off by several percent, and those with collinear forecast errors by 1e-3."""
    model, data = bj.models.smets_wouters("cai2020"), shared_data("cai_sw")
    draws = bj.models.smets_wouters("cai2020", prior="diffuse").prior.sample(
        key(0), 8192
    )
    slow = scores(draws, model, arrange(data.to_numpy(), 4, fast=False))[0]
    np.testing.assert_allclose(
        bj.batch_log_likelihood(model, draws, data), slow, rtol=1e-4
    )


def test_gradient_jit_and_vmap_compose():
    data = gappy("complete")

    def value(params):
        return bj.log_likelihood(SMALL, params, data)

    batch = {"rho": jnp.array([0.3, 0.7, 1.5]), "sigma": jnp.array([1.0, 0.9, 1.0])}
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value)))(batch)
    np.testing.assert_allclose(
        values, bj.batch_log_likelihood(SMALL, batch, data), rtol=1e-12
    )
    for name in SMALL_PARAMS:
        up, down = (
            value(SMALL_PARAMS | {name: SMALL_PARAMS[name] + step})
            for step in (1e-6, -1e-6)
        )
        assert gradients[name][1] == pytest.approx(float(up - down) / 2e-6, rel=1e-6)
        assert gradients[name][2] == 0  # not stationary
    assert values[2] == -np.inf


def test_failures_are_values_with_a_status():
    def build(p):
        return bj.StateSpace(
            [[p["rho"]]],
            [[1.0]],
            [[1.0], [2.0]],
            obs_cov=jnp.diag(jnp.array([p["noise"], 0.0])),
        )

    model = bj.Model(build, {"rho": 0.5, "noise": 1.0}, observables=["output", "rate"])
    batch = {
        "rho": np.array([0.5, 1.0, 0.5, 0.5]),
        "noise": np.array([1.0, 1.0, 0.0, -1.0]),
    }
    values, status = bj.batch_log_likelihood(
        model, batch, SMALL_DATA, return_status=True
    )
    assert list(status) == [
        bj.Status.OK,
        bj.Status.NONSTATIONARY,
        bj.Status.SINGULAR,
        bj.Status.INVALID,
    ]
    assert np.isfinite(values[0]) and (values[1:] == -np.inf).all()
    with pytest.raises(bj.ModelError, match="singular covariance"):
        bj.smooth(model, {"noise": 0.0}, SMALL_DATA)

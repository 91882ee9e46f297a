import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bridgejax as bj
from bridgejax.backend.parallel import map_particles
from bridgejax.families.protocol import Filtered
from bridgejax.statespace.kalman import Steps
from bridgejax.statespace.likelihood import Sample, arrange, filter_sample
from tests.support import (
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    given_data,
    key,
    quarterly,
    shared_data,
    small_space,
)


def gappy(pattern):
    values = np.random.default_rng(3).normal(size=(90, 2))
    if pattern == "late start and ragged edge":
        values[:40, 0] = np.nan
        values[-2:, 1] = np.nan
    elif pattern == "scattered":
        values[np.random.default_rng(4).random(values.shape) < 0.3] = np.nan
        values[-1] = 0.5
    return quarterly(values, SMALL.observables)


def filter_date_by_date(params, model, sample):
    """In pieces too short for doubling."""
    system, start, status = model.solve(params)
    body = sample.body
    firsts = jnp.arange(0, len(body.values), 4)
    pieces = Steps(
        *(rows.reshape(-1, 4, *rows.shape[1:]) for rows in body[:3]),
        length=jnp.clip(body.length - firsts, 0, 4).astype(jnp.int32),
    )

    def advance(state, piece):
        return filter_sample(system, state, Sample(body=piece))

    _, terms = jax.lax.scan(advance, start, pieces)
    return Filtered.checked(terms.sum(), status, None).log_likelihood


def by_the_ordinary_filter(model, draws, data):
    sample = model.prepare(model.table(data)).rows
    return map_particles(filter_date_by_date, draws, model, sample)


@pytest.mark.parametrize(
    "pattern", ["complete", "late start and ragged edge", "scattered"]
)
def test_likelihood_and_smoother_match_the_joint_normal_law(pattern):
    data = gappy(pattern)
    mean, cov, log_density = given_data(small_space(SMALL_PARAMS), data)
    log_likelihood = bj.log_likelihood(SMALL, SMALL_PARAMS, data)
    assert log_likelihood == pytest.approx(log_density, abs=1e-8)

    means = mean.reshape(90, 7)
    variances = np.diagonal(cov).reshape(90, 7)
    states = slice(2, 5)
    shocks = slice(5, 7)
    smoothed = bj.smooth(SMALL, SMALL_PARAMS, data)
    np.testing.assert_allclose(smoothed.mean, means[:, states], atol=1e-8)
    np.testing.assert_allclose(smoothed.sd**2, variances[:, states], atol=1e-8)
    np.testing.assert_allclose(smoothed.shocks, means[:, shocks], atol=1e-8)
    assert list(smoothed.mean) == ["a", "b", "c"]
    assert smoothed.mean.index.equals(data.index)


def test_gaps_at_the_ends_keep_the_fast_path():
    runs = arrange(gappy("late start and ragged edge").to_numpy()).runs
    assert np.diff(runs).sum() == 80


def test_the_pattern_of_gaps_is_not_in_the_shapes():
    patterns = ["complete", "late start and ragged edge", "scattered"]
    samples = [arrange(gappy(pattern).to_numpy()) for pattern in patterns]
    assert len({str(jax.tree.map(np.shape, sample)) for sample in samples}) == 1


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (bj.models.an_schorfheide(), "cai_as"),
        (bj.models.smets_wouters("cai2020"), "cai_sw"),
    ],
)
def test_no_prior_draw_gets_a_spurious_likelihood(model, name):
    data = shared_data(name)
    draws = model.prior.sample(key(0), 4096)
    fast = np.asarray(bj.batch_log_likelihood(model, draws, data))
    slow = by_the_ordinary_filter(model, draws, data)
    assert (np.isfinite(fast) == np.isfinite(slow)).all()
    assert 0.9 < np.isfinite(fast).mean() < 1
    np.testing.assert_allclose(fast, slow, rtol=2e-6)


@pytest.mark.long
def test_guard_catches_cancellation_under_the_diffuse_prior():
    """Unguarded, the worst draw is off by several percent.

    Those with collinear forecast errors are off by 1e-3.
    """
    model = bj.models.smets_wouters("cai2020")
    data = shared_data("cai_sw")
    prior = bj.models.smets_wouters("cai2020", prior="diffuse").prior
    draws = prior.sample(key(0), 8192)
    fast = bj.batch_log_likelihood(model, draws, data)
    slow = by_the_ordinary_filter(model, draws, data)
    np.testing.assert_allclose(fast, slow, rtol=1e-4)


def test_gradient_jit_and_vmap_compose():
    data = gappy("complete")

    def value(params):
        return bj.log_likelihood(SMALL, params, data)

    batch = {"rho": jnp.array([0.3, 0.7, 1.5]), "sigma": jnp.array([1.0, 0.9, 1.0])}
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value)))(batch)
    batched = bj.batch_log_likelihood(SMALL, batch, data)
    np.testing.assert_allclose(values, batched, rtol=1e-12)
    for name, at in SMALL_PARAMS.items():
        up = value(SMALL_PARAMS | {name: at + 1e-6})
        down = value(SMALL_PARAMS | {name: at - 1e-6})
        assert gradients[name][1] == pytest.approx(float(up - down) / 2e-6, rel=1e-6)
        assert gradients[name][2] == 0  # not stationary
    assert values[2] == -np.inf


def test_failures_are_values_with_a_status():
    def build(p):
        obs_cov = jnp.diag(jnp.array([p["noise"], 0.0]))
        return bj.StateSpace([[p["rho"]]], [[1.0]], [[1.0], [2.0]], obs_cov=obs_cov)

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
    assert np.isfinite(values[0])
    assert (values[1:] == -np.inf).all()
    with pytest.raises(bj.ModelError, match="singular covariance"):
        bj.smooth(model, {"noise": 0.0}, SMALL_DATA)

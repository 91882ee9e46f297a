import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import stats

import bridgejax as bj
from bridgejax.smc import driver, mixture
from bridgejax.smc.evidence import bridge_estimate, normalising_constant
from bridgejax.smc.kernels import CrankNicolson, RandomWalk
from bridgejax.smc.particles import Particles, metropolis
from bridgejax.smc.schedule import effective_share, next_temperature, power_schedule
from tests.support import SIGMAS, assert_moments, assert_same_law, key

next_temperature = jax.jit(next_temperature)


def ess(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / np.sum(weights**2)


@given(
    st.integers(0, 2**32 - 1),
    st.floats(0, 12),
    st.floats(0.0, 0.9),
    st.floats(0.3, 0.98),
)
def test_schedule_keeps_the_share_of_unequal_weights(seed, digits, phi, ratio):
    rng = np.random.default_rng(seed)
    log_weights, tilt = (
        rng.normal(size=200),
        -(10**digits) * rng.exponential(size=200) * (1e-4 if phi else 1),
    )
    tilt[:60] = -np.inf
    new = float(
        next_temperature(
            log_weights[None], tilt, np.zeros(200), jnp.asarray(phi), ratio
        )
    )
    kept = ess(log_weights[60:] + (new - phi) * tilt[60:]) / ess(log_weights[60:])
    assert phi < new <= 1 and (
        kept >= ratio if new == 1 else kept == pytest.approx(ratio, abs=1e-4)
    )


def test_duplicates_count_once():
    assert effective_share(jnp.zeros((1, 4)), jnp.array([0, 0, 0, 3])) == pytest.approx(
        1 / (4 * (0.75**2 + 0.25**2))
    )


def test_fixed_schedule():
    assert power_schedule(4, 2.0) == (1 / 16, 1 / 4, 9 / 16, 1.0)


def test_metropolis_accepts_at_the_hastings_rate():
    zeros = jnp.zeros(40_000)
    _, accepted = metropolis(
        key(0),
        Particles(zeros, zeros, zeros, zeros),
        Particles(zeros + 1, zeros - 0.2, zeros - 1, zeros),
        0.5,
        -0.3,
    )
    assert_moments(np.asarray(accepted, float), np.exp(-1.0))


def test_mixture_step_preserves_the_mixture():
    points = (
        np.random.default_rng(0).standard_t(6, size=(4000, 2))
        + 5 * (np.arange(4000) % 3 == 0)[:, None]
    )
    law = jax.jit(mixture.fit)(points, jnp.zeros(4000), mixture.blank(2, 2), 20)
    parts = [
        stats.multivariate_t(mean, root @ root.T, df=float(law.dof), seed=i)
        for i, (mean, root) in enumerate(
            zip(law.means, np.asarray(law.roots), strict=True)
        )
    ]
    shares = np.exp(law.log_weights)
    np.testing.assert_allclose(
        sorted(shares), 0.85 * np.array([1 / 3, 2 / 3]) + 0.075, atol=0.03
    )
    np.testing.assert_allclose(
        np.exp(law.log_prob(points[:5])),
        sum(w * part.pdf(points[:5]) for w, part in zip(shares, parts, strict=True)),
    )
    exact = np.where(
        np.random.default_rng(1).random((20_000, 1)) < shares[0],
        parts[0].rvs(20_000),
        parts[1].rvs(20_000),
    )
    moved, step = exact[:10_000], jax.jit(law.step)
    for turn in range(6):
        moved = step(
            key(turn), moved, jnp.full(10_000, 0.7), jnp.arange(10_000) % 9 == 0
        )
    assert_same_law(moved, exact[10_000:], (10_000, 10_000))


def target(log_likelihood):
    @jax.jit
    def evaluate(x):
        return Particles(
            x, norm.logpdf(x, 0, 5).sum(axis=1), log_likelihood(x), jnp.zeros(len(x))
        )

    return evaluate


def run(evaluate, kernel, size, count=2048, **settings):
    settings = driver.Settings(**settings)
    state = driver.init(
        evaluate(5 * jax.random.normal(key(0), (count, size))), kernel, settings
    )
    return driver.temper(key(1), state, kernel, settings)


def test_separated_modes_keep_their_weights():
    """Three modes of different widths, 20 or more of their standard deviations apart, in six dimensions."""
    weights, sds = np.array([0.6, 0.3, 0.1]), np.array([0.3, 0.15, 0.2])
    centres = np.array(
        [[3.0, 3, 0, 0, 1, 0], [-3, -3, 0, 1, 0, 0], [3, -3, 2, 0, 0, 0]]
    )

    def log_likelihood(x):
        parts = (
            norm.logpdf(x[:, None], centres[None], sds[None, :, None]).sum(axis=2)
            + np.log(weights)[None]
        )
        return jax.nn.logsumexp(parts, axis=1) - norm.logpdf(x, 0, 5).sum(axis=1)

    evaluate = target(log_likelihood)
    state, history = run(evaluate, CrankNicolson(evaluate), 6)
    nearest = np.linalg.norm(
        np.asarray(state.particles.position)[:, None] - centres, axis=2
    ).argmin(axis=1)
    assert_moments(np.eye(3)[nearest], weights, effective=700)
    value, error = driver.evidence(state, history)
    assert (
        abs(value) < SIGMAS * error
        and (np.diff([stage.phi for stage in history]) >= 0).all()
    )
    cloud = state.particles
    value, error, _ = normalising_constant(
        key(2),
        cloud.position,
        cloud.base + cloud.tilt,
        lambda x: sum(evaluate(x)[1:3]),
        state.tuning[0],
    )
    assert abs(value) < SIGMAS * error < 0.2


def test_papers_kernel_with_a_fixed_schedule_and_no_repeated_evaluation():
    calls, inner = [], target(lambda x: norm.logpdf(x, 1.0, 0.5).sum(axis=1))

    def evaluate(x):
        calls.append(len(x))
        return inner(x)

    state, history = run(
        evaluate,
        RandomWalk(evaluate, 2),
        4,
        schedule=power_schedule(60, 3.0),
        moves=1,
        resample_below=0.5,
    )
    assert (
        sum(calls) == 2048 * (1 + 60 * 2)
        and 0 < sum(stage.resampled for stage in history) < 30
    )
    variance = 1 / (1 / 25 + 4)
    assert_moments(
        state.particles.position,
        np.full(4, 4 * variance),
        variance * np.eye(4),
        effective=500,
    )
    value, error = driver.evidence(state, history)
    assert abs(value - 4 * stats.norm.logpdf(1, 0, np.sqrt(25.25))) < SIGMAS * error
    assert history[-1].acceptance < history[0].acceptance and state.tuning > 0.4


def test_bridge_estimate_reports_its_own_error():
    rng, results = np.random.default_rng(0), []
    for _ in range(300):
        draws = (rng.normal(size=300), rng.normal(0.5, 1.5, size=600))
        results.append(
            bridge_estimate(
                *(
                    3 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 0.5, 1.5)
                    for x in draws
                ),
                300,
            )
        )
    values, errors = np.array(results).T
    assert_moments((values - 3) / errors, 0.0, 1.0)


def test_the_evidence_error_covers_the_bias_of_a_cloud_that_is_too_narrow():
    def log_density(x):
        return stats.norm.logpdf(x).sum(axis=1)

    narrow = 0.8 * np.random.default_rng(0).normal(size=(4096, 4))
    value, error, _ = normalising_constant(
        key(0), jnp.asarray(narrow), jnp.asarray(log_density(narrow)), log_density
    )
    assert -2 * error < value < -error / 2


def test_hopeless_runs_end_with_an_error():
    dead = target(lambda x: jnp.full(len(x), -jnp.inf))
    with pytest.raises(bj.SamplerError, match="became impossible"):
        run(dead, RandomWalk(dead), 4)
    sharp = target(lambda x: -1e12 * (x**2).sum(axis=1))
    with pytest.raises(bj.SamplerError, match="stalled"):
        run(sharp, RandomWalk(sharp), 4, most_stages=3)

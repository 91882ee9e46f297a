import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import bridgejax as bj
from bridgejax.smc import driver
from bridgejax.smc.crank_nicolson import CrankNicolson
from bridgejax.smc.evidence import normalising_constant
from bridgejax.smc.particles import Particles, mixing_of_statistic
from bridgejax.smc.random_walk import RandomWalk
from bridgejax.smc.schedule import power_schedule
from tests.support import SIGMAS, assert_moments, key

PARTICLES = 2048


def log_prior(x):
    return norm.logpdf(x, 0, 5).sum(axis=1)


def target(log_likelihood):
    @jax.jit
    def evaluate(x):
        return Particles(x, log_prior(x), log_likelihood(x), jnp.zeros(len(x)))

    return evaluate


def run(kernel, size, **settings):
    settings = driver.Settings(**settings)
    from_prior = 5 * jax.random.normal(key(0), (PARTICLES, size))
    state = driver.init(kernel.evaluate(from_prior), kernel, settings)
    return driver.temper(key(1), state, kernel, settings)


def test_separated_modes_keep_their_weights():
    """Three modes of different widths, 20 or more sds apart, in six dimensions."""
    weights = np.array([0.6, 0.3, 0.1])
    sds = np.array([0.3, 0.15, 0.2])
    centres = np.array(
        [[3.0, 3, 0, 0, 1, 0], [-3, -3, 0, 1, 0, 0], [3, -3, 2, 0, 0, 0]]
    )

    def log_likelihood(x):
        by_coordinate = norm.logpdf(x[:, None], centres[None], sds[None, :, None])
        by_mode = by_coordinate.sum(axis=2) + np.log(weights)[None]
        return jax.nn.logsumexp(by_mode, axis=1) - log_prior(x)

    evaluate = target(log_likelihood)
    state, history = run(CrankNicolson(evaluate), 6)
    cloud = state.particles
    distances = np.linalg.norm(np.asarray(cloud.position)[:, None] - centres, axis=2)
    assert_moments(np.eye(3)[distances.argmin(axis=1)], weights, effective=700)
    value, error = driver.evidence(state, history)
    assert abs(value) < SIGMAS * error < 0.8
    assert (np.diff([stage.phi for stage in history]) >= 0).all()

    def log_density(x):
        particles = evaluate(x)
        return particles.base + particles.tilt

    value, error, _ = normalising_constant(
        key(2), cloud.position, cloud.base + cloud.tilt, log_density, state.tuning.fit
    )
    assert abs(value) < SIGMAS * error < 0.2


def test_papers_kernel_with_a_fixed_schedule_and_no_repeated_evaluation():
    calls = []
    uncounted = target(lambda x: norm.logpdf(x, 1.0, 0.5).sum(axis=1))

    def evaluate(x):
        calls.append(len(x))
        return uncounted(x)

    kernel = RandomWalk(evaluate, blocks=2)
    schedule = power_schedule(60, 3.0)
    state, history = run(kernel, 4, schedule=schedule, moves=1, resample_below=0.5)
    assert sum(calls) == PARTICLES * (1 + 60 * 2)
    assert 0 < sum(stage.resampled for stage in history) < 30

    variance = 1 / (1 / 25 + 4)
    mean = np.full(4, 4 * variance)
    assert_moments(state.particles.position, mean, variance * np.eye(4), effective=500)
    value, error = driver.evidence(state, history)
    truth = 4 * stats.norm.logpdf(1, 0, np.sqrt(25.25))
    assert abs(value - truth) < SIGMAS * error < 0.8
    assert history[-1].acceptance < history[0].acceptance
    assert state.tuning > 0.4


def test_hopeless_runs_end_with_an_error():
    dead = target(lambda x: jnp.full(len(x), -jnp.inf))
    with pytest.raises(bj.SamplerError, match="became impossible"):
        run(RandomWalk(dead), 4)
    sharp = target(lambda x: -1e12 * (x**2).sum(axis=1))
    with pytest.raises(bj.SamplerError, match="stalled"):
        run(RandomWalk(sharp), 4, most_stages=3)


@pytest.mark.parametrize("width", [0.5, 50.0], ids=["part of the way", "all the way"])
def test_a_fixed_schedule_goes_on_from_where_the_cloud_starts(width):
    kernel = RandomWalk(target(lambda x: norm.logpdf(x, 1.0, width).sum(axis=1)))
    settings = driver.Settings(schedule=power_schedule(20, 4.0), moves=2)
    draws = kernel.evaluate(5 * jax.random.normal(key(0), (8 * PARTICLES, 2)))
    start = driver.init_from_many(key(1), draws, PARTICLES, kernel, settings)
    state, history = driver.temper(key(2), start, kernel, settings)
    assert history[0].phi >= start.phi > settings.schedule[1]
    value, error = driver.evidence(state, history)
    truth = 2 * stats.norm.logpdf(1, 0, np.hypot(5, width))
    assert abs(value - truth) < SIGMAS * error < 0.3


def test_a_constant_statistic_leaves_no_memory_in_a_large_cloud():
    constant = np.full(50_000, 0.7)
    moved = [np.ones(50_000)]
    mixing = mixing_of_statistic(constant, constant, np.zeros(50_000), moved)
    assert mixing.memory == 0

"""The kernel's filter where the series determine some states, and its gradient there.

The reference is the ordinary filter on all states, in JAX.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridgejax.backend.native.trials import largest_gap
from bridgejax.statespace import likelihood
from bridgejax.statespace.kalman import Joint, filter_steps
from bridgejax.statespace.likelihood import arrange
from bridgejax.statespace.system import Gaussian
from tests.backend.native import test_kernel
from tests.backend.native.test_kernel import PARTICLES, on_each_instruction_set

pytestmark = test_kernel.pytestmark
SERIES, STATES, DATES = 3, 6, 100


def with_gradient(implementation):
    def log_likelihood(joint, state, sample):
        last, total = implementation(joint, state, sample)
        return total, last

    of_one = jax.value_and_grad(log_likelihood, has_aux=True)
    return jax.jit(jax.vmap(of_one, (0, 0, None)))


@with_gradient
def by_kernel(joint, state, sample):
    wanted = jnp.asarray(True)
    return likelihood._by_kernel(joint, state, wanted, sample.body, sample.runs, True)


@with_gradient
def date_by_date(joint, state, sample):
    return filter_steps(joint, state, sample.body)


def tied_models(rng, free, error_variance=0.0):
    """The series and the states are mixtures of the series and so many `free` others.

    The first series is a growth rate. That leaves a unit root in the filter, which then
    never forgets an error.
    """
    rows = SERIES + STATES
    sources = np.arange(rows) < SERIES + np.reshape(free, (-1, 1, 1))
    mixing = rng.normal(size=(PARTICLES, rows, rows)) * sources
    lagged = mixing @ rng.normal(size=(PARTICLES, rows, STATES))
    radii = np.abs(np.linalg.eigvals(lagged[:, SERIES:])).max(axis=1)
    lagged *= 0.9 / radii[:, None, None]
    impact = mixing @ rng.normal(size=(PARTICLES, rows, SERIES))
    lagged[:, 0] = lagged[:, SERIES] - np.eye(STATES)[0]
    impact[:, 0] = impact[:, SERIES]
    noise = impact @ impact.mT + error_variance * np.diag(np.arange(rows) < SERIES)
    root = rng.normal(size=(PARTICLES, STATES, STATES))
    start = Gaussian(rng.normal(size=(PARTICLES, STATES)), root @ root.mT)
    return Joint(rng.normal(size=(PARTICLES, rows)), lagged, noise), start


def assert_agreement(problem, tolerance):
    (expected, last), gradient = jax.tree.map(np.array, date_by_date(*problem))
    assert np.isfinite(expected).all()
    for (total, state), slopes in on_each_instruction_set(by_kernel, *problem):
        np.testing.assert_allclose(total, expected, rtol=tolerance)
        results = [*state, slopes.intercept, slopes.lagged]
        references = [*last, gradient.intercept, gradient.lagged]
        assert largest_gap(results, references) < 100 * tolerance


@settings(max_examples=25)
@given(st.integers(0, 1000))
def test_any_number_of_identities_with_any_gaps(seed):
    rng = np.random.default_rng(seed)
    models = tied_models(rng, rng.integers(0, STATES + 1, PARTICLES))
    data = rng.normal(size=(DATES, SERIES))
    for _ in range(rng.integers(4)):
        first = rng.integers(DATES)
        dates = slice(first, first + rng.integers(1, 50), rng.integers(1, 4))
        data[dates, rng.random(SERIES) < 0.5] = np.nan
    assert_agreement((*models, arrange(data, int(rng.integers(20)))), 1e-6)


@pytest.mark.parametrize("variance", [1e-11, 1e-9, 1e-7, 1e-3])
def test_a_tiny_measurement_error_is_no_identity(variance):
    rng = np.random.default_rng(0)
    models = tied_models(rng, 2, variance)
    assert_agreement((*models, arrange(rng.normal(size=(DATES, SERIES)))), 1e-8)


def test_no_result_depends_on_the_states_units():
    rng = np.random.default_rng(0)
    joint, start = tied_models(rng, 2)
    sample = arrange(rng.normal(size=(DATES, SERIES)))
    units = 10 ** rng.uniform(-8, 8, STATES)
    rows = np.r_[np.ones(SERIES), units]
    rescaled = Joint(
        rows * joint.intercept,
        np.outer(rows, 1 / units) * joint.lagged,
        np.outer(rows, rows) * joint.noise,
    )
    restart = Gaussian(units * start.mean, np.outer(units, units) * start.cov)
    (expected, _), _ = date_by_date(joint, start, sample)
    for (total, _), _ in on_each_instruction_set(by_kernel, rescaled, restart, sample):
        np.testing.assert_allclose(total, expected, rtol=1e-7)


def test_a_series_that_the_last_date_foretold_is_singular():
    """Even if the data meet that identity, where rounding would give a high density."""
    rng = np.random.default_rng(0)
    joint, start = tied_models(rng, 2)
    joint.lagged[:, 1] = joint.lagged[:, -1]
    joint.noise[:, 1] = joint.noise[:, -1]
    joint.noise[:, :, 1] = joint.noise[:, :, -1]
    joint.lagged[:, 2] = np.eye(STATES)[-1]
    joint.noise[:, 2] = joint.noise[:, :, 2] = joint.intercept[:] = 0.0
    data = rng.normal(size=(DATES, SERIES))
    data[1:, 2] = data[:-1, 1]
    for (total, _), _ in on_each_instruction_set(
        by_kernel, joint, start, arrange(data)
    ):
        assert np.isnan(total).all()


def test_no_particle_depends_on_its_neighbours():
    """They differ in their number of states, and one is too doubtful for doubling."""
    rng = np.random.default_rng(0)
    joint, start = tied_models(rng, np.arange(PARTICLES) % (STATES + 1))
    joint.lagged[3] *= 30
    sample = arrange(rng.normal(size=(DATES, SERIES)))
    order = rng.permutation(PARTICLES)
    shuffled = jax.tree.map(lambda leaf: leaf[order], (joint, start))
    for one, other in zip(
        jax.tree.leaves(on_each_instruction_set(by_kernel, joint, start, sample)),
        jax.tree.leaves(on_each_instruction_set(by_kernel, *shuffled, sample)),
        strict=True,
    ):
        np.testing.assert_array_equal(one[order], other)

"""Checks for a process that has not enabled 64 bits. `test_precision.py` starts it.

The references come from `Posterior.at`, which computes in float64 all the same.
"""

import jax
import numpy as np
import pytest

import bridgejax as bj
from bridgejax.families.extensions.criteria import Criterion
from tests.families.catalogue import case
from tests.support import key


def assert_close(value, expected, tolerance=1e-4):
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, expected, rtol=tolerance, atol=tolerance)


def exact(model, params, table):
    return bj.Posterior.at(model, params, table).log_likelihood[0]


def check_likelihood(model, params, table):
    def log_likelihood(params, data):
        return bj.log_likelihood(model, params, data)

    # The first call of all is in float32, and is not traced.
    value = log_likelihood(params, table)
    expected = exact(model, params, table)
    assert_close(value, expected)
    draws = {name: np.stack([x, x]) for name, x in params.items()}
    assert_close(bj.batch_log_likelihood(model, draws, table), expected)

    traced = jax.jit(jax.value_and_grad(log_likelihood))
    value, slopes = traced(params, table.to_numpy())
    assert_close(value, expected)
    # Transition probabilities and rotations cannot be scaled.
    names = params.keys() - {"transition", "rotation"}
    higher, lower = (
        exact(model, params | {name: params[name] * scale for name in names}, table)
        for scale in (1 + 1e-6, 1 - 1e-6)
    )
    slope = sum((slopes[name] * params[name]).sum() for name in names)
    assert_close(slope, (higher - lower) / 2e-6, 2e-3)


def check_prior(prior):
    def log_density(free):
        params, log_jacobian = prior.constrain(free)
        return prior.log_prob(params) + log_jacobian

    free = np.full(prior.size, 0.1)
    value, slopes = jax.jit(jax.value_and_grad(log_density))(free)
    assert value.dtype == np.float32 and np.isfinite([value, *slopes]).all()


def check_path_sampler(model, params, table):
    """The density of one more value is what it adds to the likelihood."""
    name, last = model.observables[0], table.index[-1]
    earlier = table.copy()
    earlier.loc[last, list(model.observables)] = np.nan
    longer = earlier.copy()
    longer.loc[last, name] = value = table.loc[last, name]
    known = bj.Posterior.at(model, params, earlier)
    condition = bj.path(name, 1).equals(value)
    if model.terms.regimes:
        with pytest.raises(bj.ScenarioError, match="Use forecast"):
            bj.path_sampler(known, condition, horizon=1)
        return
    sample = bj.path_sampler(known, condition, horizon=1)

    def log_probability(params):
        path, log_probability = sample(key(0), params)
        return log_probability, path

    traced = jax.jit(jax.value_and_grad(log_probability, has_aux=True))
    (density, path), slopes = traced(params)
    assert_close(path[0, 0], value)
    assert all(np.isfinite(slope).all() for slope in slopes.values())
    if not isinstance(model, Criterion):  # whose score is no density
        expected = exact(model, params, longer) - known.log_likelihood[0]
        assert_close(density, expected, 1e-3)


def check(kind):
    assert not jax.config.jax_enable_x64
    own = case(kind)
    params = {name: np.asarray(value, float) for name, value in own.params.items()}
    table = own.table(own.values())
    if not own.model.terms.regimes:
        table.iloc[9, 0] = np.nan
    check_likelihood(own.model, params, table)
    check_prior(own.model.prior)
    check_path_sampler(own.model, params, table)
    assert not jax.config.jax_enable_x64

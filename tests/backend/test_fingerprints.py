"""A fingerprint changes when what a function computes does, and only then."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import bridgejax as bj
from bridgejax.backend.constants import isolated
from bridgejax.backend.fingerprints import fingerprint, floats
from bridgejax.families.prior import Prior


def with_slope(value):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda tangent, *_: value * tangent)
    return function


def with_callback(value):
    return lambda x: jax.pure_callback(lambda y: value * y, floats(3), x)


def in_long_array(value):
    array = np.ones(5000)
    array[2500] = value
    return lambda x: x[0] * array


@pytest.mark.parametrize(
    "make",
    [
        lambda value: lambda x: value * x,
        lambda value: lambda x: (1 + 1e-12 * value) * x,
        lambda value: lambda x: np.array(float(value)) * x,
        lambda value: lambda x: x[:value],
        lambda value: lambda x: x**value,
        lambda value: lambda x: {f"name {value}": x},
        lambda value: jax.jit(in_long_array(value)),
        lambda value: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y * value, x),
        lambda value: lambda x: jax.nn.softplus(x) + value,
        in_long_array,
        with_slope,
        with_callback,
    ],
)
def test_it_tells_functions_apart_by_what_they_compute(make):
    first = fingerprint(make(1), floats(3))
    with jax.enable_x64(False):
        again = fingerprint(make(1), floats(3))
    assert first is not None
    assert first == again != fingerprint(make(2), floats(3))


@pytest.mark.parametrize(
    "make", [float, lambda v: bj.priors.normal(v, 1), lambda v: dist.LogNormal(v, 1.0)]
)
def test_priors_are_known_by_their_values(make):
    digests = [Prior({"a": make(value)}).digest for value in (1.0, 1.0, 1 + 1e-12)]
    assert digests[0] == digests[1] != digests[2]


def test_a_0d_constant_takes_each_precision_in_turn():
    third = np.array(1 / 3)

    def two_thirds(x):
        branch = jax.lax.cond(x > 0, lambda: third * x, lambda: x)
        return jnp.asarray(third) * x + branch

    function = jax.jit(lambda x: isolated(lambda: two_thirds(x)))
    with jax.enable_x64(False):
        assert function(1.0).dtype == np.float32
    assert float(function(1.0)) == 2 / 3

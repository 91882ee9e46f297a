import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridgejax.smc.schedule import effective_share, next_temperature, power_schedule

compiled_next_temperature = jax.jit(next_temperature)


def ess(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / np.sum(weights**2)


@given(
    seed=st.integers(0, 2**32 - 1),
    digits=st.floats(0, 12),
    phi=st.floats(0.0, 0.9),
    ratio=st.floats(0.3, 0.98),
)
def test_schedule_keeps_the_share_of_unequal_weights(seed, digits, phi, ratio):
    rng = np.random.default_rng(seed)
    log_weights = rng.normal(size=200)
    tilt = -(10**digits) * rng.exponential(size=200) * (1e-4 if phi else 1)
    tilt[:60] = -np.inf
    new = compiled_next_temperature(
        log_weights[None], tilt, np.zeros(200), jnp.asarray(phi), ratio
    ).item()
    kept = ess(log_weights[60:] + (new - phi) * tilt[60:]) / ess(log_weights[60:])
    assert phi < new <= 1
    if new == 1:
        assert kept >= ratio
    else:
        assert kept == pytest.approx(ratio, abs=1e-4)


def test_duplicates_count_once():
    share = effective_share(jnp.zeros((1, 4)), labels=jnp.array([0, 0, 0, 3]))
    assert share == pytest.approx(1 / (4 * (0.75**2 + 0.25**2)))


def test_fixed_schedule():
    assert power_schedule(4, 2.0) == (1 / 16, 1 / 4, 9 / 16, 1.0)

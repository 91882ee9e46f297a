import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import bridgejax as bj
from bridgejax.statespace.doubling import Run, filter_run
from bridgejax.statespace.kalman import Steps, filter_steps, join
from bridgejax.statespace.system import reduce


@jax.jit
def both_filters(space, values, observed, length):
    system, start, _ = reduce(space)
    joint = join(system)
    state, log_likelihood, _ = filter_run(joint, start, Run(values, observed, length))
    observed_by_date = jnp.broadcast_to(observed, values.shape)
    steps = Steps(values, observed_by_date, jnp.ones(len(values)), length)
    return (state, log_likelihood), filter_steps(joint, start, steps)


@given(
    seed=st.integers(0, 2**32 - 1),
    length=st.integers(1, 96),
    seen=st.lists(st.booleans(), min_size=3, max_size=3),
)
def test_doubling_equals_the_ordinary_filter_at_any_length(seed, length, seen):
    rng = np.random.default_rng(seed)
    transition = rng.normal(size=(5, 5))
    transition *= 0.95 / np.abs(np.linalg.eigvals(transition)).max()
    space = bj.StateSpace(
        transition=transition,
        shock_loading=rng.normal(size=(5, 2)),
        design=rng.normal(size=(3, 5)),
        state_intercept=rng.normal(size=5),
        obs_intercept=rng.normal(size=3),
        obs_cov=np.diag(rng.random(3) + 0.1),
    )
    values = rng.normal(size=(96, 3))
    fast, slow = both_filters(space, values, np.array(seen, float), length)
    for a, b in zip(jax.tree.leaves(fast), jax.tree.leaves(slow), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-7)

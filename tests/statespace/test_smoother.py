import jax
import numpy as np

from tests.support import (
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    assert_moments,
    given_data,
    key,
    small_space,
)


def test_simulation_smoother_draws_the_joint_law():
    data = SMALL_DATA[:5].copy()
    data.iloc[2, 0] = np.nan
    data.iloc[3, 1] = np.nan
    history = SMALL.history(data)
    draw = jax.jit(jax.vmap(lambda k: SMALL.draw_past(k, SMALL_PARAMS, history)))
    draws = draw(jax.random.split(key(0), 8000))
    mean, cov, _ = given_data(small_space(SMALL_PARAMS), data)
    assert_moments(draws, mean, cov)

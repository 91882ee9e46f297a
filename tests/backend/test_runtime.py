import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bridgejax as bj
from tests.support import NOISE_DATA, key


def test_one_model_in_both_precisions_with_numpy_constants():
    loading = np.array([[0.1]])
    model = bj.Model(
        lambda p: bj.StateSpace(0.0, p["sd"] * loading, 1.0),
        {"sd": bj.priors.gamma(10.0, 1.0)},
        observables=["y"],
    )
    with jax.enable_x64(False):
        assert bj.log_likelihood(model, {"sd": 10.0}, NOISE_DATA).dtype == jnp.float32
    expected = -np.sum(NOISE_DATA["y"] ** 2 + np.log(2 * np.pi)) / 2
    assert bj.log_likelihood(model, {"sd": 10.0}, NOISE_DATA) == pytest.approx(
        expected, rel=1e-14
    )
    with pytest.raises(bj.ModelError, match=r"must be a jax\.sharding\.Mesh"):
        bj.estimate(key(0), model, NOISE_DATA, mesh=2)

import numpy as np

import bridgejax as bj
from tests.support import (
    SMALL_DATA,
    SMALL_PARAMS,
    assert_moments,
    given_data,
    key,
    small_known,
    small_space,
)


def test_components_and_real_time_estimates():
    space = small_space(SMALL_PARAMS)
    mean = given_data(space, SMALL_DATA)[0].reshape(12, 7)[:, 2:5]
    assert_moments(
        bj.analysis.components(key(0), small_known(), draws=4000).draws, mean
    )
    estimates = bj.analysis.real_time(small_known()).draws[0]
    np.testing.assert_allclose(estimates[:, :, 0], mean, atol=1e-9)
    np.testing.assert_allclose(
        estimates[5, :, 1], given_data(space, SMALL_DATA[:6])[0][-5:-2], atol=1e-9
    )

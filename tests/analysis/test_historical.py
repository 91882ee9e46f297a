import numpy as np

import bridgejax as bj
from tests.support import (
    VAR_DATA,
    key,
)


def test_history_is_the_deterministic_path_plus_the_shocks(fitted):
    fit, posterior = fitted
    parts = bj.analysis.historical_decomposition(key(0), posterior)
    np.testing.assert_allclose(parts.draws[0].sum(axis=2), VAR_DATA[2:], atol=1e-9)
    np.testing.assert_allclose(
        parts.draws[0, :, :, -1], fit.forecast(VAR_DATA.to_numpy()[:2], 58), atol=1e-9
    )
    assert parts.index.equals(VAR_DATA.index[2:])

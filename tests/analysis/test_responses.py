import numpy as np
import pytest

import bridgejax as bj


def test_responses_and_variances_match_statsmodels(fitted):
    fit, posterior = fitted
    expected = fit.irf(8).orth_irfs
    np.testing.assert_allclose(
        bj.analysis.impulse_responses(posterior, 8).draws[0], expected, atol=1e-10
    )
    scaled = bj.analysis.impulse_responses(
        posterior, 8, variables=["y"], scale={"r": ("r", 0.25)}, cumulative=["y"]
    )
    np.testing.assert_allclose(
        scaled.mean("y")["r"],
        expected[:, 0, 2].cumsum() * 0.25 / expected[0, 2, 2],
        atol=1e-10,
    )
    np.testing.assert_allclose(
        bj.analysis.variance_decomposition(posterior, 9).draws[0],
        fit.fevd(9).decomp.swapaxes(0, 1),
        atol=1e-10,
    )
    with pytest.raises(bj.ModelError, match="no impact on 'y'"):
        bj.analysis.impulse_responses(
            posterior, 8, variables=["y"], scale={"r": ("y", 1.0)}
        )

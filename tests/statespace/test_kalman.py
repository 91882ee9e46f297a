import numpy as np
import pytest
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import bridgejax as bj
from tests.support import given_data, quarterly

# A local linear trend and a cycle.
TRANSITION = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.6]])
LOADING = np.diag([0.3, 0.1, 0.8])
DESIGN = np.array([[1.0, 0.0, 1.0], [0.0, 0.0, 0.5]])
NOISE = np.diag([0.2, 0.4])


def test_presample_and_given_start():
    def build(p):
        return bj.StateSpace(
            [[1.0, 0.1], [0.0, p["rho"]]],
            [[0.5], [1.0]],
            [[1.0, 1.0]],
            initial_mean=[3.0, 0.0],
            initial_cov=[[4.0, 0.0], [0.0, 0.0]],
        )

    data = quarterly(np.random.default_rng(0).normal(size=50).cumsum(), ["y"])
    model = bj.Model(build, {"rho": 0.5}, observables=["y"], presample=6)
    _, _, of_all = given_data(build({"rho": 0.5}), data)
    _, _, of_presample = given_data(build({"rho": 0.5}), data[:6])
    expected = of_all - of_presample
    assert bj.log_likelihood(model, {}, data) == pytest.approx(expected, abs=1e-8)


def smoothed_by_statsmodels(values):
    peer = KalmanSmoother(2, 3, 3, tolerance=0)
    peer.bind(values.copy())
    peer["transition"] = TRANSITION
    peer["selection"] = LOADING
    peer["state_cov"] = np.eye(3)
    peer["design"] = DESIGN
    peer["obs_cov"] = NOISE
    start = Initialization(3)
    start.set((0, 2), "diffuse")
    start.set((2, 3), "stationary")
    peer.initialize(start)
    return peer.smooth()


def test_diffuse_start_matches_statsmodels():
    values = np.random.default_rng(0).normal(size=(70, 2)).cumsum(axis=0)
    values[:, 0] += 900.0
    values[1, 0] = np.nan
    expected = smoothed_by_statsmodels(values)
    model = bj.Model(
        lambda p: bj.StateSpace(TRANSITION, LOADING, DESIGN, obs_cov=NOISE),
        {"unused": 0.0},
        observables=["y", "x"],
        states=["level", "slope", "cycle"],
        diffuse=["level", "slope"],
    )
    data = quarterly(values, model.observables)
    assert np.diff(model.prepare(data).rows.runs).any()
    log_likelihood = bj.log_likelihood(model, {}, data)
    assert log_likelihood == pytest.approx(expected.llf_obs.sum(), abs=1e-6)

    smoothed = bj.smooth(model, {}, data)
    variances = np.diagonal(expected.smoothed_state_cov)
    np.testing.assert_allclose(smoothed.mean, expected.smoothed_state.T, atol=1e-7)
    np.testing.assert_allclose(smoothed.sd**2, variances, atol=1e-7)

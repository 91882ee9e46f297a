"""statsmodels' filter and simulation smoother, given their matrices."""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.simulation_smoother import (
    SIMULATION_STATE,
    SimulationSmoother,
)


def bound(data: np.ndarray, states: int, shocks: int) -> Any:
    """A model bound to `data`, with the exact filter throughout (`tolerance=0`)."""
    peer = SimulationSmoother(data.shape[1], states, shocks, tolerance=0)
    peer.bind(np.ascontiguousarray(data))
    peer["state_cov"] = np.eye(shocks)
    return peer


def set_matrices(
    peer: Any,
    T: Any,
    R: Any,
    Z: Any,
    d: Any,
    cov: Any,
    mean: Any = None,
    intercept: Any = None,
) -> None:
    """`mean` and `cov` describe the state at the first date."""
    peer["transition"], peer["selection"], peer["design"], peer["obs_intercept"] = (
        T,
        R,
        Z,
        d,
    )
    if intercept is not None:
        peer["state_intercept"] = intercept
    peer.initialize_known(np.zeros(len(T)) if mean is None else mean, cov)


def conditional_paths(
    params: dict[str, np.ndarray], lags_now: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """One path of a VAR for each draw, given the values in `given`, which is (dates,
    series) with NaN where free.
    """
    count, lags, n, _ = params["ar"].shape
    size, rng = lags * n, np.random.default_rng(0)
    peer, paths = bound(given, size, n), []
    simulator = None
    for i in range(count):
        T, R, c = np.eye(size, k=-n), np.zeros((size, n)), np.zeros(size)
        T[:n], R[:n], c[:n] = (
            np.hstack(params["ar"][i]),
            np.linalg.cholesky(params["cov"][i]),
            params["intercept"][i],
        )
        set_matrices(
            peer, T, R, np.eye(n, size), np.zeros(n), R @ R.T, c + T @ lags_now, c
        )
        simulator = simulator or peer.simulation_smoother(SIMULATION_STATE, rng=rng)
        simulator.simulate()
        paths.append(simulator.simulated_state[:n].T.copy())
    return np.array(paths)

"""Checks of a posterior against known answers."""

import numpy as np

from tests.support import NOISE_DATA, SIGMAS, assert_moments, grid_moments, noise_grid

CLOUD = 600  # the independent draws that 2,048 particles are taken to be worth


def assert_evidence(posterior, truth, largest_error=0.08):
    """The evidence is within its stated error of the truth, and that error is small."""
    error = posterior.log_evidence_error
    assert error < largest_error
    assert abs(posterior.log_evidence - truth) < SIGMAS * error


def assert_exact(posterior, data=NOISE_DATA, prior_mean=0.0):
    """A posterior of the model `NOISE` agrees with quadrature."""
    mean, sd, weights, evidence = noise_grid(data, prior_mean)
    draws = np.c_[posterior.params["mean"], posterior.params["sd"]]
    assert_moments(draws, *grid_moments(weights, mean, sd), effective=CLOUD)
    assert_evidence(posterior, evidence)

"""The check of a posterior of the model `NOISE` against quadrature."""

import numpy as np

from tests.support import NOISE_DATA, SIGMAS, assert_moments, grid_moments, noise_grid

CLOUD = 600  # the independent draws that 2,048 particles are taken to be worth


def assert_exact(posterior, data=NOISE_DATA, prior_mean=0.0):
    mean, sd, weights, evidence = noise_grid(data, prior_mean)
    draws = np.c_[posterior.params["mean"], posterior.params["sd"]]
    assert_moments(draws, *grid_moments(weights, mean, sd), effective=CLOUD)
    gap = abs(posterior.log_evidence - evidence)
    assert gap < SIGMAS * posterior.log_evidence_error < 0.5

import jax
import numpy as np
from scipy import stats

from bridgejax.families.var.conjugate import chi_squares


def test_chi_squares_follow_their_law():
    dof = np.tile([3.0, 4.5, 200.0], 100_000)
    normals = np.random.default_rng(0).normal(size=(16, len(dof)))
    levels = stats.chi2.cdf(jax.jit(chi_squares)(normals, dof), dof)
    for own in levels.reshape(-1, 3).T:
        assert stats.kstest(own, "uniform").pvalue > 1e-5

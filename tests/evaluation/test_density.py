import numpy as np
import pytest
from scipy import stats

from bridgejax.evaluation.density import Predictive


def test_scores_of_a_mixture_match_integration():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(4000, 5.0))
    means = rng.normal(size=4000)
    sds = rng.uniform(0.5, 2, 4000)
    density = Predictive(("x",), weights, means[:, None], sds[:, None, None] ** 2)
    row = density.scores([1.0]).iloc[0]
    grid = np.arange(-12, 12, 0.02) + 0.01
    cdf = stats.norm.cdf(grid[:, None], means, sds) @ weights
    assert row["crps"] == pytest.approx(
        0.02 * np.sum((cdf - (grid > 1)) ** 2), abs=4.5 * 0.3 / np.sqrt(32_000)
    )
    assert row["pit"] == pytest.approx(stats.norm.cdf(1, means, sds) @ weights)
    height = stats.norm.pdf(1, means, sds) @ weights
    assert row["log_score"] == pytest.approx(np.log(height))


def test_the_crps_of_one_normal_is_exact():
    density = Predictive(("x",), np.ones(1), np.zeros((1, 1)), np.full((1, 1, 1), 4.0))
    row = density.scores([1.0]).iloc[0]
    z = 0.5
    assert row["crps"] == pytest.approx(
        2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    )

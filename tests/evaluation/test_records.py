import numpy as np
import pytest
from scipy import stats

from bridgejax.evaluation.records import uniformity


def test_uniformity_matches_scipy():
    pits = np.random.default_rng(0).beta(1.3, 1, size=80)
    expected = stats.kstest(pits, "uniform")
    assert uniformity(pits)["distance"] == pytest.approx(expected.statistic)
    assert uniformity(pits)["p_value"] == pytest.approx(expected.pvalue, rel=0.1)

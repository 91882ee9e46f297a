import jax.numpy as jnp
import numpy as np
from scipy import stats

from bridgejax.smc.evidence import bridge_estimate, normalising_constant
from tests.support import assert_moments, key


def test_bridge_estimate_reports_its_own_error():
    def log_ratio(x):
        return 3 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 0.5, 1.5)

    rng = np.random.default_rng(0)
    scores = []
    for _ in range(300):
        at_target = log_ratio(rng.normal(size=300))
        at_proposal = log_ratio(rng.normal(0.5, 1.5, size=600))
        value, error = bridge_estimate(at_target, at_proposal, 300)
        scores.append((value - 3) / error)
    assert_moments(np.array(scores), 0.0, 1.0)


def test_the_evidence_error_covers_the_bias_of_a_cloud_that_is_too_narrow():
    def log_density(x):
        return stats.norm.logpdf(x).sum(axis=1)

    narrow = 0.8 * np.random.default_rng(0).normal(size=(4096, 4))
    value, error, _ = normalising_constant(
        key(0), jnp.asarray(narrow), jnp.asarray(log_density(narrow)), log_density
    )
    assert -2 * error < value < -error / 2
    assert error < 0.3

"""A curved ridge with mass but no mode, in too many dimensions for the weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from bridgejax.inference.modes.search import ModeSearch
from tests.inference.support import assert_evidence
from tests.inference.test_modes import (
    CLOUD,
    estimate,
    log_normal,
    with_density,
)
from tests.support import assert_moments

SIZE = 22
PRIOR_SD = 2.0
PEAK_SD = 0.2
RIDGE = stats.norm(-0.7, 0.6)
SHARE = 0.15


def with_a_ridge(share):
    """The posterior has mass one. The other coordinates bend away along the first."""

    def log_density(p):
        first, others = p["x"][0], p["x"][1:]
        parts = [
            log_normal(first, 0.0, PEAK_SD),
            log_normal(first, RIDGE.mean(), RIDGE.std()),
        ]
        weights = jnp.array([1 - share, share])
        marginal = jax.nn.logsumexp(jnp.array(parts), b=weights)
        bend = jax.nn.softplus(-8 * (first + 0.5)) / 8
        log_posterior = marginal + log_normal(others, bend, PEAK_SD)
        return log_posterior - log_normal(p["x"], 0.0, PRIOR_SD)

    prior = {"x": bj.priors.normal(np.zeros(SIZE), PRIOR_SD)}
    return with_density(log_density, prior)


def assert_ridge_is_covered(posterior):
    far_out = (1 - SHARE) * stats.norm.cdf(-0.7, 0, PEAK_SD) + SHARE * RIDGE.cdf(-0.7)
    assert_moments((posterior.params["x"][:, 0] < -0.7) * 1.0, far_out, None, CLOUD)
    assert_evidence(posterior, 0.0)


def test_a_run_covers_the_ridge_with_no_round_from_the_prior():
    posterior = estimate(*with_a_ridge(SHARE))
    assert len(posterior.diagnostics["modes"]) == 1
    assert posterior.diagnostics["start"] == "modes"
    assert_ridge_is_covered(posterior)


@pytest.mark.long
def test_a_round_from_the_prior_does_not_lose_the_ridge(monkeypatch):
    monkeypatch.setattr(ModeSearch, "complete", False)
    posterior = estimate(*with_a_ridge(SHARE))
    assert posterior.diagnostics["start"] == "modes and prior"
    assert_ridge_is_covered(posterior)

import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from bridgejax.backend.runtime import computing
from bridgejax.inference.scale import mismatches
from tests.support import (
    NOISE,
    NOISE_DATA,
    SIGMAS,
    SMALL,
    SMALL_DATA,
    VAR_DATA,
    key,
    noise_posterior,
)


@computing()
def found(model, data):
    return mismatches(model, model.prior.sample(key(0), 2048), model.table(data))


@pytest.mark.parametrize("factor", [1e-9, 1e-2, 1e2, 1e12])
def test_only_the_series_on_another_scale_is_named(factor):
    assert found(SMALL, SMALL_DATA) == []
    (mismatch,) = found(SMALL, SMALL_DATA.assign(rate=factor * SMALL_DATA["rate"]))
    assert mismatch.name == "rate"


def test_the_range_is_that_of_the_prior_predictive_law():
    (mismatch,) = found(NOISE, NOISE_DATA / 1000)
    rng = np.random.default_rng(0)
    sds = np.sqrt(stats.invgamma.rvs(3, scale=3, size=20_000, random_state=rng))
    changes = np.diff(sds * rng.normal(size=(10, 20_000)), axis=0).std(axis=0)
    error = np.sqrt(0.05 * 0.95 / 128)
    assert 0 < np.mean(changes < mismatch.low) < 0.05 + SIGMAS * error
    assert 0 < np.mean(changes > mismatch.high) < 0.05 + SIGMAS * error


def test_estimate_and_update_warn():
    with pytest.warns(bj.BridgeWarning, match="disagree in scale: the changes of 'y'"):
        bj.estimate(key(0), NOISE, NOISE_DATA / 100, progress=False)
    with pytest.warns(bj.BridgeWarning, match="disagree in scale"):
        bj.update(key(0), noise_posterior(), NOISE_DATA / 100, progress=False)


def test_a_flat_prior_gives_no_warning():
    flat = NOISE.with_prior(mean=0.0, sd=bj.priors.uniform(0.0, 10.0))
    data = NOISE_DATA / 200
    assert found(flat, data)
    bj.estimate(key(0), flat, data, progress=False)


def test_the_scales_of_a_bvar_are_checked():
    model = bj.models.bvar(list(VAR_DATA), 1, scales=1.0)
    model.check_data(VAR_DATA)
    with pytest.warns(bj.BridgeWarning, match="the changes of 'p'"):
        model.check_data(VAR_DATA.assign(p=VAR_DATA["p"] / 100))

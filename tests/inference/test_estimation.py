import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bridgejax as bj
from tests.inference.support import assert_evidence, assert_exact
from tests.support import (
    NOISE,
    NOISE_DATA,
    SIGMAS,
    key,
    noise_posterior,
    shared,
    shared_data,
)


def test_posterior_and_evidence_match_quadrature():
    posterior = noise_posterior()
    assert_exact(posterior)
    assert posterior.diagnostics["stages"]["phi"].iloc[-1] == 1
    assert posterior.diagnostics["valid_share"] == 1
    assert list(posterior.summary().index) == ["mean", "sd"]
    assert isinstance(posterior.params["sd"], np.ndarray)


@pytest.mark.parametrize(
    "sampler",
    [
        bj.SMC(kernel="random_walk", blocks=2),
        bj.SMC(stages=8, moves=3),
        bj.SMC(kernel="mala"),
        bj.SMC(kernel="hmc"),
    ],
    ids=repr,
)
def test_other_samplers(sampler):
    posterior = bj.estimate(key(1), NOISE, NOISE_DATA, sampler=sampler, progress=False)
    assert_exact(posterior)


def test_same_key_same_result_in_float64_without_compiling_again():
    first = noise_posterior()
    compiled = []

    def record(name, *_, **__):
        if "jaxpr_to_mlir" in name:
            compiled.append(name)

    jax.monitoring.register_event_duration_secs_listener(record)
    with jax.enable_x64(False):
        second = bj.estimate(jax.random.PRNGKey(0), NOISE, NOISE_DATA, progress=False)
        compiled.clear()
        bj.estimate(jax.random.PRNGKey(5), NOISE, NOISE_DATA + 0.1, progress=False)
    assert not compiled
    assert second.log_evidence == first.log_evidence
    np.testing.assert_array_equal(second.params["sd"], first.params["sd"])


def test_evidence_belongs_to_the_valid_part_of_the_prior():
    """Nine tenths of this prior are not stationary, and a bound cuts it too."""
    model = bj.Model(
        lambda p: bj.StateSpace(p["rho"], 1.0, 1.0),
        {"rho": bj.priors.normal(2.5, 1.5, lower=0.0)},
        observables=["y"],
    )
    posterior = bj.estimate(key(0), model, NOISE_DATA, progress=False)

    y = NOISE_DATA["y"].to_numpy()
    rho = np.linspace(0, 1, 4001)[:-1] + 1 / 8000
    first = stats.norm.pdf(y[0], 0, (1 - rho**2) ** -0.5)
    later = stats.norm.pdf(y[1:] - rho[:, None] * y[:-1]).prod(axis=1)
    prior = stats.norm.pdf(rho, 2.5, 1.5)
    evidence = np.log(np.average(first * later, weights=prior))
    assert_evidence(posterior, evidence)
    share = prior.mean() / stats.norm.sf(0, 2.5, 1.5)
    assert posterior.diagnostics["valid_share"] == pytest.approx(share, rel=0.1)

    explosive = model.with_prior(rho=bj.priors.uniform(1.1, 2.0))
    with pytest.raises(bj.SamplerError, match=r"Only 0 of .* not stationary"):
        bj.estimate(key(0), explosive, NOISE_DATA, progress=False)


def test_a_rushed_schedule_is_reported():
    far_off = 40 + NOISE_DATA / 100
    rushed = bj.SMC(stages=1, moves=1)
    complaints = (bj.SamplerError, bj.BridgeWarning)
    with pytest.raises(complaints, match=r"collapsed|fewer than 10|disagree"):
        bj.estimate(key(0), NOISE, far_off, sampler=rushed, progress=False)


def test_a_number_is_not_a_key():
    with pytest.raises(bj.ModelError, match="random key"):
        bj.estimate(0, NOISE, NOISE_DATA)


@pytest.mark.long
def test_an_schorfheide_evidence():
    """The reference is from a million importance weights, with an error of 0.016.

    A run that misses the thin tail towards a unit root in `rho_z` is 0.05 too low.
    """
    model = bj.models.an_schorfheide()
    data = shared_data("cai_as")
    posterior = bj.estimate(key(0), model, data, particles=1024, progress=False)
    error = posterior.log_evidence_error
    assert error < 0.06
    assert abs(posterior.log_evidence + 1031.862) < 3 * np.hypot(error, 0.016)


@pytest.mark.long
def test_smets_wouters_matches_the_reference():
    """The reference's evidence is good to 0.1, and its means to 0.06 sds.

    A run that misses the mode with `mu_p` above `rho_p` has an evidence of -1178.0. The
    reference has too little of the mode with `rho_b` below 0.6, whose share is from a
    run on that region alone. That mode sets the sds of `rho_b` and `sigma_b`. It lacks
    the mode with `rho_w` near 0.6, which by Laplace's approximation holds 0.03%. One
    draw from there doubles the sd of `rho_w`, so the sds are compared without any.
    """
    reference = pd.read_csv(shared("reference/cai2020_posterior.csv"), index_col=0)
    model = bj.models.smets_wouters("cai2020")
    posterior = bj.estimate(key(0), model, shared_data("cai_sw"), progress=False)
    error = posterior.log_evidence_error
    assert error < 0.25
    assert abs(posterior.log_evidence + 1176.56) < 3 * np.hypot(error, 0.1)

    draws = posterior.to_frame()[reference.index]
    effective = 200  # the independent draws that this cloud is taken to be worth
    in_narrow_mode = (draws["mu_p"] > draws["rho_p"]).mean()
    assert abs(in_narrow_mode - 0.8) < SIGMAS * np.sqrt(0.8 * 0.2 / effective)
    gaps = (draws.mean() - reference["mean"]) / reference["sd"]
    assert gaps.abs().max() < SIGMAS / np.sqrt(effective) + 0.06
    in_far_mode = (draws["rho_b"] < 0.6).mean()
    assert 0.025 / 3 < in_far_mode < 0.025 + SIGMAS * np.sqrt(0.025 / effective)
    is_remote = draws["rho_w"] < 0.8
    assert is_remote.mean() < 0.0003 + SIGMAS * np.sqrt(0.0003 / effective)
    draws = draws[~is_remote].drop(columns=["rho_b", "sigma_b"])
    log_ratios = np.log(draws.std() / reference["sd"][draws.columns])
    errors = np.sqrt((draws.kurtosis() + 2) / (4 * effective))
    assert (log_ratios.abs() < SIGMAS * errors).all(), log_ratios
    assert log_ratios.abs().max() < np.log(1.5)


@pytest.mark.long
def test_float32_is_checked_against_float64():
    posterior = bj.estimate(key(0), NOISE, NOISE_DATA, dtype="float32", progress=False)
    assert_exact(posterior)
    assert posterior.params["sd"].dtype == np.float32
    assert 0 < posterior.diagnostics["float32_error"] < 1e-3

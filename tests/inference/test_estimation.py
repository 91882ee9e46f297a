import jax
import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from tests.support import (
    NOISE,
    NOISE_DATA,
    SIGMAS,
    SMALL_DATA,
    assert_moments,
    grid_moments,
    key,
    noise_grid,
    noise_posterior,
    shared_data,
    small_known,
)

CLOUD = 600  # the independent draws that 2,048 particles are taken to be worth


def assert_exact(posterior, data=NOISE_DATA, prior_mean=0.0):
    mean, sd, weights, evidence = noise_grid(data, prior_mean)
    assert_moments(
        np.c_[posterior.params["mean"], posterior.params["sd"]],
        *grid_moments(weights, mean, sd),
        effective=CLOUD,
    )
    assert (
        abs(posterior.log_evidence - evidence)
        < SIGMAS * posterior.log_evidence_error
        < 0.5
    )


def test_posterior_and_evidence_match_quadrature():
    posterior = noise_posterior()
    assert_exact(posterior)
    assert (
        posterior.diagnostics["stages"]["phi"].iloc[-1] == 1
        and posterior.diagnostics["valid_share"] == 1
    )
    assert list(posterior.summary().index) == ["mean", "sd"] and isinstance(
        posterior.params["sd"], np.ndarray
    )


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
    assert_exact(
        bj.estimate(key(1), NOISE, NOISE_DATA, sampler=sampler, progress=False)
    )


def test_same_key_same_result_in_float64_without_compiling_again():
    first, compiled = noise_posterior(), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: (
            compiled.append(name) if "jaxpr_to_mlir" in name else None
        )
    )
    with jax.enable_x64(False):
        second = bj.estimate(jax.random.PRNGKey(0), NOISE, NOISE_DATA, progress=False)
        compiled.clear()
        bj.estimate(jax.random.PRNGKey(5), NOISE, NOISE_DATA + 0.1, progress=False)
    assert not compiled and second.log_evidence == first.log_evidence
    np.testing.assert_array_equal(second.params["sd"], first.params["sd"])


def test_evidence_belongs_to_the_valid_part_of_the_prior():
    """Nine tenths of this prior are not stationary, and a bound cuts it too."""
    model = bj.Model(
        lambda p: bj.StateSpace(p["rho"], 1.0, 1.0),
        {"rho": bj.priors.normal(2.5, 1.5, lower=0.0)},
        observables=["y"],
    )
    posterior, y = (
        bj.estimate(key(0), model, NOISE_DATA, progress=False),
        NOISE_DATA["y"].to_numpy(),
    )
    rho = np.linspace(0, 1, 4001)[:-1] + 1 / 8000
    likelihood = stats.norm.pdf(y[0], 0, (1 - rho**2) ** -0.5) * stats.norm.pdf(
        y[1:] - rho[:, None] * y[:-1]
    ).prod(axis=1)
    prior = stats.norm.pdf(rho, 2.5, 1.5)
    assert (
        abs(posterior.log_evidence - np.log(np.average(likelihood, weights=prior)))
        < SIGMAS * posterior.log_evidence_error
    )
    assert posterior.diagnostics["valid_share"] == pytest.approx(
        prior.mean() / stats.norm.sf(0, 2.5, 1.5), rel=0.1
    )
    with pytest.raises(bj.SamplerError, match=r"Only 0 of .* not stationary"):
        bj.estimate(
            key(0),
            model.with_prior(rho=bj.priors.uniform(1.1, 2.0)),
            NOISE_DATA,
            progress=False,
        )


def test_a_rushed_schedule_is_reported():
    with pytest.raises(
        (bj.SamplerError, bj.BridgeWarning), match=r"collapsed|fewer than 10|disagree"
    ):
        bj.estimate(
            key(0),
            NOISE,
            40 + NOISE_DATA / 100,
            sampler=bj.SMC(stages=1, moves=1),
            progress=False,
        )


@pytest.mark.tuned
def test_an_schorfheide_evidence():
    posterior = bj.estimate(
        key(0),
        bj.models.an_schorfheide(),
        shared_data("cai_as"),
        particles=1024,
        progress=False,
    )
    assert (
        posterior.log_evidence == pytest.approx(-1031.95, abs=0.3)
        and posterior.log_evidence_error < 0.1
    )


def test_update_with_revisions_and_a_ten_sigma_observation():
    revised = NOISE_DATA.copy()
    revised.iloc[3] += 0.4
    revised.loc[revised.index[-1] + 1] = 0.7
    mild = bj.update(key(1), noise_posterior(), revised, progress=False)
    assert_exact(mild, revised)
    assert (
        mild.log_evidence
        == noise_posterior().log_evidence + mild.diagnostics["conditional_log_evidence"]
    )
    revised.iloc[-1] = 0.5 + 10 * 1.2
    wild = bj.update(key(1), noise_posterior(), revised, progress=False)
    assert_exact(wild, revised)
    climbing = [
        (posterior.diagnostics["stages"]["phi"] < 1).sum() for posterior in (mild, wild)
    ]
    assert climbing[0] == 0 and climbing[1] >= 2


def test_update_to_another_prior_and_from_outside_draws():
    assert_exact(
        bj.update(
            key(1),
            noise_posterior(),
            NOISE_DATA,
            model=NOISE.with_prior(mean=bj.priors.normal(4.0, 2.0)),
            progress=False,
        ),
        prior_mean=4.0,
    )
    outside = bj.Posterior.from_draws(NOISE, noise_posterior().params, NOISE_DATA)
    assert_exact(
        bj.update(key(2), outside, NOISE_DATA[:-1], progress=False), NOISE_DATA[:-1]
    )


def test_update_to_a_prior_with_other_bounds():
    narrow = bj.update(
        key(1),
        noise_posterior(),
        NOISE_DATA,
        model=NOISE.with_prior(mean=bj.priors.normal(0, 2, lower=0.5)),
        progress=False,
    )
    mean, sd, weights, evidence = noise_grid()
    weights = weights * np.clip((mean - 0.5) / 0.02 + 0.5, 0, 1)
    assert_moments(
        narrow.params["mean"], grid_moments(weights, mean, sd)[0][0], effective=CLOUD
    )
    assert (
        abs(
            narrow.log_evidence - evidence - np.log(weights.sum() / stats.norm.sf(0.25))
        )
        < SIGMAS * narrow.log_evidence_error
    )
    assert_exact(bj.update(key(2), narrow, NOISE_DATA, model=NOISE, progress=False))


def test_update_shortcuts_and_refusals():
    posterior = noise_posterior()
    assert bj.update(key(0), posterior, NOISE_DATA.assign(extra=1.0)) is posterior
    with pytest.raises(bj.ModelError, match="sd differ"):
        bj.update(key(0), posterior, NOISE_DATA, model=NOISE.with_prior(sd=1.0))
    with pytest.raises(bj.ModelError, match="old and new rows together"):
        bj.update(key(0), posterior, NOISE_DATA[:2].set_axis(NOISE_DATA.index[:2] + 10))
    with pytest.raises(bj.ModelError, match="random key"):
        bj.estimate(0, NOISE, NOISE_DATA)


def test_growing_samples_share_their_shapes():
    model, data = bj.models.an_schorfheide(), bj.datasets.us_macro()
    shapes = {
        str(jax.tree.map(np.shape, model.prepare(model.table(data[:rows]))))
        for rows in range(140, 195)
    }
    assert len(shapes) == 2


def test_float32_is_checked_against_float64():
    posterior = bj.estimate(key(0), NOISE, NOISE_DATA, dtype="float32", progress=False)
    assert_exact(posterior)
    assert (
        posterior.params["sd"].dtype == np.float32
        and 0 < posterior.diagnostics["float32_error"] < 1e-3
    )


def test_update_points_out_lost_rows_and_estimates_a_freed_parameter():
    with pytest.warns(bj.BridgeWarning, match="old rows are forgotten"):
        bj.update(key(0), small_known(), SMALL_DATA[-3:])
    fixed = bj.estimate(key(0), NOISE.with_prior(mean=0.0, sd=1.0), NOISE_DATA)
    assert_exact(bj.update(key(0), fixed, NOISE_DATA, model=NOISE, progress=False))

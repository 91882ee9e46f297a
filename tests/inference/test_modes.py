"""Posteriors with known answers that defeat tempering from the prior, or a search."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import logsumexp
from scipy import stats

import bridgejax as bj
from bridgejax.data import archive
from bridgejax.inference.checkpoint import Checkpoint
from bridgejax.inference.rounds import checking, policy
from bridgejax.smc import importance
from tests.inference.support import assert_evidence
from tests.support import (
    NOISE,
    NOISE_DATA,
    SIGMAS,
    assert_moments,
    key,
    noise_grid,
    quarterly,
)

SIZE = 4
PRIOR_SD = 3.0
CLOUD = 400  # the independent draws that 2,048 particles are taken to be worth
CENTRES = np.array([[-1.0] * SIZE, [2.0] * SIZE])
SKIRTS = {0.003: 1.0, 0.04: 1e-4, 0.5: 1e-6}  # standard deviations and weights
ONE_ROW = quarterly([[0.0, 0.0]], ["broad", "narrow"])


def with_density(log_density, prior):
    """A model whose likelihood for the one observation zero is exp(log_density)."""

    def build(p):
        sd = jnp.exp(-jnp.maximum(log_density(p), -300.0)) / np.sqrt(2 * np.pi)
        return bj.StateSpace(0.0, sd, 1.0)

    return bj.Model(build, prior, observables=["y"]), quarterly([0.0], ["y"])


def estimate(model, data, **options):
    return bj.estimate(key(0), model, data, progress=False, **options)


def log_normal(x, centre, sd):
    return jax.scipy.stats.norm.logpdf(x, centre, sd).sum()


def narrow_peak(x):
    """Its mass is 0.003 wide. Skirts of next to no mass lead uphill to it."""
    parts = [log_normal(x, CENTRES[1], sd) for sd in SKIRTS]
    return logsumexp(jnp.array(parts), b=jnp.array(list(SKIRTS.values())))


def mass(centre, sd):
    return stats.norm.pdf(centre, 0, np.hypot(PRIOR_SD, sd)).prod()


def two_peaks(p):
    """The first series sees a broad peak. The second adds a narrow one beside it."""
    broad = jnp.maximum(log_normal(p["x"], CENTRES[0], 0.7), -100.0)
    both = jnp.logaddexp(broad, np.log(8.0) + narrow_peak(p["x"]))
    sds = jnp.exp(-jnp.array([broad, both - broad])) / np.sqrt(2 * np.pi)
    return bj.StateSpace(jnp.zeros((2, 2)), jnp.diag(sds), jnp.eye(2))


PEAKS = bj.Model(
    two_peaks,
    {"x": bj.priors.normal(np.zeros(SIZE), PRIOR_SD)},
    observables=["broad", "narrow"],
)
BROAD_MASS = mass(CENTRES[0], 0.7)
NARROW_MASS = 8 * mass(CENTRES[1], 0.003)
TOTAL_MASS = BROAD_MASS + 8 * sum(w * mass(CENTRES[1], sd) for sd, w in SKIRTS.items())


@functools.cache
def peaks_posterior():
    return estimate(PEAKS, ONE_ROW)


def in_the_narrow_peak(posterior):
    return np.abs(posterior.params["x"] - CENTRES[1][None]).max(axis=1) < 0.02


def assert_both_peaks(posterior):
    assert_moments(
        in_the_narrow_peak(posterior) * 1.0, NARROW_MASS / TOTAL_MASS, None, CLOUD
    )
    assert_evidence(posterior, np.log(TOTAL_MASS))


def test_a_narrow_mode_with_most_of_the_mass():
    posterior = peaks_posterior()
    assert NARROW_MASS / TOTAL_MASS > 0.7
    assert_both_peaks(posterior)
    modes = posterior.diagnostics["modes"]
    assert len(modes) == 2 and modes["starts"].sum() <= 64
    assert modes["share"].sum() == pytest.approx(1) and modes["share"].iloc[0] > 0.6
    np.testing.assert_allclose(
        posterior.diagnostics["mode_params"].iloc[0], 2, atol=1e-3
    )
    assert "2 modes" in repr(posterior) and "from the modes" in repr(posterior)


@pytest.mark.filterwarnings("ignore::bridgejax.BridgeWarning")
def test_tempering_from_the_prior_misses_that_mode():
    posterior = estimate(PEAKS, ONE_ROW, sampler=bj.SMC(start="prior"))
    assert in_the_narrow_peak(posterior).mean() < 0.1
    assert posterior.diagnostics["start"] == "prior"


def test_an_update_finds_a_mode_that_comes_with_new_data():
    before = estimate(PEAKS, ONE_ROW.assign(narrow=np.nan))
    assert not in_the_narrow_peak(before).any()
    after = bj.update(key(1), before, ONE_ROW, progress=False)
    assert_both_peaks(after)
    gain = after.diagnostics["conditional_log_evidence"]
    assert gain == pytest.approx(after.log_evidence - before.log_evidence, abs=0.1)


def test_mode_finds_the_highest_peak():
    best = bj.mode(key(0), PEAKS, ONE_ROW)
    np.testing.assert_allclose(best.params["x"], 2, atol=1e-4)
    np.testing.assert_allclose(best.summary()["sd"], 0.003, rtol=0.01)


def test_the_diagnostics_survive_a_file(tmp_path):
    peaks_posterior().save(tmp_path / "file")
    loaded = bj.load(tmp_path / "file", model=PEAKS)
    assert repr(loaded) == repr(peaks_posterior())
    assert loaded.diagnostics["rounds"].equals(peaks_posterior().diagnostics["rounds"])


def test_modes_on_a_bound_and_against_an_invalid_region():
    """One density is highest at its prior's bound, the other where the model fails."""

    def log_density(p):
        return -5 * p["a"] + jnp.where(p["b"] > 0, -4 * p["b"], jnp.nan)

    prior = {"a": bj.priors.uniform(0.0, 1.0), "b": bj.priors.normal(0.0, 1.0)}
    posterior = estimate(*with_density(log_density, prior))
    a = stats.truncexpon(5, scale=0.2)
    b = stats.truncnorm(4, np.inf, loc=-4)
    draws = posterior.to_frame()
    assert_moments(draws, [a.mean(), b.mean()], np.diag([a.var(), b.var()]), CLOUD)
    assert_evidence(posterior, np.log(-np.expm1(-5) / 5 * 2) + 8 + stats.norm.logsf(4))


def test_a_funnel_whose_mode_holds_no_mass():
    """Neal's funnel, with a prior on x that is too wide to matter."""

    def log_density(p):
        return log_normal(p["x"], 0.0, jnp.exp(p["v"]))

    prior = {"v": bj.priors.normal(0.0, 1.0), "x": bj.priors.normal(np.zeros(3), 30.0)}
    posterior = estimate(*with_density(log_density, prior))
    v = np.linspace(-8, 8, 3201)
    weights = stats.norm.pdf(v) * stats.norm.pdf(0, 0, np.hypot(30, np.exp(v))) ** 3
    mean = np.average(v, weights=weights)
    variance = np.average((v - mean) ** 2, weights=weights)
    assert_moments(posterior.params["v"], mean, variance, CLOUD)
    assert_evidence(posterior, np.log(np.trapezoid(weights, v)))


def test_a_flat_ridge_in_a_model_with_no_gradient():
    """The data see only a + b, through a step function."""

    def log_density(p):
        return -2.0 * jnp.round(4 * (p["a"] + p["b"] - 3)) ** 2

    prior = {"a": bj.priors.normal(0.0, 2.0), "b": bj.priors.normal(0.0, 2.0)}
    posterior = estimate(*with_density(log_density, prior))
    steps = np.arange(-5, 6)
    edges = stats.norm.cdf(3 + (steps + np.array([[-0.5], [0.5]])) / 4, 0, np.sqrt(8))
    assert_evidence(posterior, np.log(np.exp(-2.0 * steps**2) @ (edges[1] - edges[0])))
    assert_moments(posterior.params["a"] - posterior.params["b"], 0.0, 8.0, CLOUD)
    assert posterior.diagnostics["start"] == "modes and prior"


@pytest.mark.long
def test_many_parameters_that_pile_up_against_their_bounds(monkeypatch):
    """After a round from the prior, warped coordinates make the weights nearly even."""
    monkeypatch.setattr(policy, "_UNEXPLAINED", -np.inf)
    size, rate = 12, 30.0
    prior = {"x": bj.priors.uniform(np.zeros(size), 1.0)}
    posterior = estimate(*with_density(lambda p: -rate * p["x"].sum(), prior))
    law = stats.truncexpon(rate, scale=1 / rate)
    means, cov = np.full(size, law.mean()), law.var() * np.eye(size)
    assert_moments(posterior.params["x"], means, cov, CLOUD)
    assert_evidence(posterior, size * np.log(-np.expm1(-rate) / rate))
    table = posterior.diagnostics["rounds"].set_index("start")
    worth = table["effective_size"] / table["weights"]
    assert worth["prior"] > 1.5 * worth["modes"]


def test_one_parameter_with_one_peak_needs_no_search():
    posterior = estimate(NOISE.with_prior(sd=1.0), NOISE_DATA)
    assert posterior.diagnostics["start"] == "prior"
    assert posterior.diagnostics["modes"]["starts"].tolist() == [0]
    law = stats.multivariate_normal(np.zeros(10), np.eye(10) + 4)
    assert_evidence(posterior, law.logpdf(NOISE_DATA["y"]))


def test_a_run_that_cannot_converge_says_so(monkeypatch):
    monkeypatch.setattr(policy, "EFFORT", (1, 1))
    monkeypatch.setattr(checking, "_SIGNIFICANT", 0.0)
    with pytest.warns(
        bj.BridgeWarning, match="After 2 rounds.*four times the particles"
    ):
        posterior = estimate(NOISE, NOISE_DATA)
    assert posterior.diagnostics["rounds"]["start"].tolist() == ["modes", "weights"]
    assert_evidence(posterior, noise_grid()[3])


class Interrupt(Exception):
    pass


@pytest.mark.parametrize("saves", [2, 6])
def test_an_interrupted_run_resumes_in_any_round(tmp_path, monkeypatch, saves):
    monkeypatch.setattr(policy, "_UNEXPLAINED", -np.inf)  # so that there are several
    whole = estimate(NOISE, NOISE_DATA)
    save, calls = Checkpoint.save, []

    def save_and_stop(*arguments):
        save(*arguments)
        calls.append(None)
        if len(calls) == saves:
            raise Interrupt

    monkeypatch.setattr(Checkpoint, "save", save_and_stop)
    with pytest.raises(Interrupt):
        estimate(NOISE, NOISE_DATA, checkpoint=tmp_path / "run")
    with archive.reading(tmp_path / "run") as (_, content):
        assert content["notes"]["record"]["start"] == (
            "modes" if saves == 2 else "prior"
        )
    monkeypatch.setattr("bridgejax.inference.rounds.run.search_further", None)
    resumed = estimate(NOISE, NOISE_DATA, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.params["sd"], whole.params["sd"])
    assert resumed.log_evidence == whole.log_evidence
    for name in ("likelihood_evaluations", "start"):
        assert resumed.diagnostics[name] == whole.diagnostics[name]


@pytest.mark.filterwarnings("ignore:After 3 rounds")
def test_a_round_in_warped_coordinates_is_right_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(policy, "_UNEXPLAINED", -np.inf)
    monkeypatch.setattr(policy, "EFFORT", (1, 1, 1))
    monkeypatch.setattr(checking, "_SIGNIFICANT", 0.0)  # every check fails
    whole = estimate(NOISE, NOISE_DATA, checkpoint=tmp_path / "run")
    last = whole.diagnostics["rounds"].iloc[-1]
    assert (
        whole.diagnostics["start"] == "modes and prior" and last["start"] == "weights"
    )
    _, sds, weights, truth = noise_grid()
    mean = np.sum(weights * sds)
    assert_moments(whole.params["sd"], mean, np.sum(weights * sds**2) - mean**2, CLOUD)
    assert_evidence(whole, truth)
    with archive.reading(tmp_path / "run") as (_, content):
        assert content["notes"]["record"]["warp"] is not None
    resumed = estimate(NOISE, NOISE_DATA, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.params["sd"], whole.params["sd"])
    assert resumed.log_evidence == whole.log_evidence


@given(st.floats(0.2, 1.2), st.integers(0, 1000))
def test_the_pareto_shape_of_pareto_weights(shape, seed):
    weights = stats.genpareto.rvs(shape, size=40_000, random_state=seed)
    error = (1 + shape) / np.sqrt(600)  # the tail has 600 weights
    assert abs(importance.pareto_shape(np.log(weights)) - shape) < SIGMAS * error

"""Estimation where the likelihood is known, and a stand-in filter adds noise to it."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from scipy import stats

import bridgejax as bj
from bridgejax.backend.status import unless
from bridgejax.families.protocol import SEEDS, Family, Filtered, without_seeds
from bridgejax.inference.checkpoint import Checkpoint
from bridgejax.inference.rounds import policy
from bridgejax.inference.rounds.policy import Stop
from tests.inference.support import CLOUD, assert_evidence, assert_exact
from tests.support import (
    NOISE,
    NOISE_DATA,
    assert_moments,
    assert_probability,
    grid_moments,
    key,
    noise_grid,
    quarterly,
)


class Estimated(Family):
    """`NOISE`, with an unbiased error whose variance is `spread` over the particles.

    That variance rises with the mean, so that any inexact use of the estimate shifts
    the posterior. `mirrored` times the likelihood at minus the mean is added, and a
    mean below `least` cannot give the data.
    """

    filter_name = "particle"

    def __init__(self, spread=280.0, *, linear=True, mirrored=0.0, least=-math.inf):
        super().__init__(NOISE.prior, NOISE.observables, NOISE.shocks, NOISE.states, 0)
        self.spread, self.linear = spread, linear
        self.mirrored, self.least = mirrored, least

    def first_order(self):
        return NOISE if self.linear else None

    def prepare(self, table, outlook=None):
        return NOISE.prepare(table, outlook)

    def filter(self, params, sample, key=None):
        params, seeds = without_seeds(params, key)
        exact, status, law = NOISE.filter(params, sample)
        if self.mirrored:
            other = NOISE.filter(params | {"mean": -params["mean"]}, sample)
            exact = jnp.logaddexp(exact, other.log_likelihood + np.log(self.mirrored))
        score = ndtri(((seeds >> 10) + 0.5) / 2**22).sum() / np.sqrt(len(seeds))
        variance = self.spread / self.state_particles * (1 + jnp.tanh(params["mean"]))
        estimate = exact + jnp.sqrt(variance) * score - variance / 2
        possible = unless(params["mean"] > self.least, bj.Status.IMPOSSIBLE)
        return Filtered.checked(estimate, jnp.maximum(status, possible), law)


MODEL = Estimated()
estimate = functools.partial(bj.estimate, progress=False)


@functools.cache
def posterior():
    return estimate(key(0), MODEL, NOISE_DATA)


def test_the_default_starts_from_the_first_order_and_says_what_it_used():
    result = posterior()
    assert_exact(result)
    notes = result.diagnostics
    assert (notes["method"], notes["start"]) == ("smc", "first order")
    assert abs(notes["first_order_log_evidence"] - noise_grid()[3]) < 0.05
    assert "a guided particle filter with 512 state particles" in repr(result)
    assert list(result.summary().index) == ["mean", "sd"]


def test_the_state_particles_are_the_fewest_that_bring_the_variance_to_one():
    mean, _, weights, _ = noise_grid()
    spread = MODEL.spread * np.sum(weights * (1 + np.tanh(mean)))
    assert 256 < spread < 512
    notes = posterior().diagnostics
    assert notes["state_particles"] == posterior().model.state_particles == 512
    # An average of 256 squares has a relative error of about a tenth.
    assert notes["log_likelihood_variance"] == pytest.approx(spread / 512, rel=0.4)


def test_each_draw_keeps_the_seeds_of_its_likelihood():
    result = posterior()
    again = bj.Posterior.from_draws(result.model, result.params, NOISE_DATA)
    np.testing.assert_allclose(again.log_likelihood, result.log_likelihood)
    assert len(np.unique(result.params[SEEDS][:, 0])) > CLOUD


@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        (MODEL, bj.SMC(start="prior")),
        (MODEL, bj.SMC(kernel="random_walk", moves=12)),
        (Estimated(linear=False), None),
    ],
)
def test_from_the_prior(model, sampler):
    result = estimate(key(1), model, NOISE_DATA, sampler=sampler)
    assert result.diagnostics["start"] == "prior"
    assert_exact(result)


def test_the_number_that_a_model_was_given_is_where_the_run_begins():
    model = Estimated(10.0).with_filter(particles=512)
    assert estimate(key(1), model, NOISE_DATA).model.state_particles == 512


def test_a_first_order_run_that_does_not_settle_says_so(monkeypatch):
    """Its evidence is reported, so its warning must be too."""
    decide = policy.next_step

    def give_up_if_linear(record, rules):
        step = decide(record, rules)
        return Stop.UNSETTLED if rules.smooth and step is Stop.WEIGHTS else step

    monkeypatch.setattr(policy, "next_step", give_up_if_linear)
    with pytest.warns(bj.BridgeWarning, match="may still miss part"):
        estimate(key(0), MODEL, NOISE_DATA)


def test_system_priors_are_normalised_whatever_the_data_rule_out():
    """One on the mean turns its N(0, 2) prior into N(0.5, sqrt 2)."""
    belief = bj.system_priors.on(lambda p, _: p["mean"], bj.priors.normal(1.0, 2.0))
    linear = bj.models.with_system_priors(NOISE, belief)

    class WithBelief(Estimated):
        system_prior_names = linear.system_prior_names

        def first_order(self):
            return linear

        def log_system_prior(self, params, law):
            return norm.logpdf(params["mean"], 1.0, 2.0)

    mean, _, weights, evidence = noise_grid()
    ratio = stats.norm.pdf(mean, 0.5, 2**0.5) / stats.norm.pdf(mean, 0.0, 2.0)
    result = estimate(key(4), WithBelief(10.0, least=0.51), NOISE_DATA)
    assert_evidence(result, evidence + np.log((weights * ratio)[mean > 0.51].sum()))


def test_too_few_state_particles_get_a_warning():
    few = bj.SMC(state_particles=64, start="prior")
    with pytest.warns(bj.BridgeWarning, match="64 state particles .* variance of"):
        estimate(key(2), MODEL, NOISE_DATA, sampler=few)


def test_a_mode_that_the_first_order_lacks_is_found():
    """It lies 200 sds away, and is too narrow for draws from the prior to meet it."""
    data = quarterly(np.random.default_rng(0).normal(2.0, 0.5, size=640), ["y"])
    result = estimate(key(3), Estimated(10.0, mirrored=3.0), data)
    assert_moments(result.params["mean"] < 0, 0.75, effective=CLOUD)
    linear = result.diagnostics["first_order_log_evidence"]
    assert_evidence(result, linear + np.log(4))


def test_draws_that_cannot_give_the_data_count_against_the_model():
    mean, _, weights, evidence = noise_grid()
    result = estimate(key(4), Estimated(10.0, least=0.51), NOISE_DATA)
    assert result.diagnostics["valid_share"] == 1
    assert_evidence(result, evidence + np.log(weights[mean > 0.51].sum()))


def test_updates_from_a_linear_posterior_to_new_data_and_back():
    linear = estimate(key(5), NOISE, NOISE_DATA[:7])
    early = bj.update(key(6), linear, NOISE_DATA[:9], model=MODEL, progress=False)
    assert_exact(early, NOISE_DATA[:9])
    late = bj.update(key(7), early, NOISE_DATA, progress=False)
    assert_exact(late)
    back = bj.update(key(8), late, NOISE_DATA, model=NOISE, progress=False)
    assert_exact(back)
    assert SEEDS not in back.params


def test_parameters_learn_from_a_scenario():
    mean, sd, weights, _ = noise_grid()
    density = stats.norm.pdf(4.0, mean, sd)
    scenario = bj.path("y", 1).equals(4.0)
    paths = bj.forecast(key(9), posterior(), scenario, horizon=2, progress=False)
    draws = np.c_[paths.params["mean"], paths.params["sd"]]
    assert_moments(draws, *grid_moments(weights * density, mean, sd), effective=CLOUD)
    assert_probability(paths, np.log(np.sum(weights * density)))


def test_a_saved_posterior_keeps_its_filter_and_its_seeds(tmp_path):
    result = estimate(key(1), MODEL, NOISE_DATA, sampler=bj.SMC(state_particles=300))
    result.save(tmp_path / "file")
    loaded = bj.load(tmp_path / "file", model=MODEL)
    assert loaded.model.state_particles == 300
    np.testing.assert_array_equal(loaded.params[SEEDS], result.params[SEEDS])
    with pytest.raises(bj.ModelError, match="other equations"):
        bj.load(tmp_path / "file", model=Estimated(mirrored=1e30))


@pytest.mark.long
@pytest.mark.parametrize("linear", [True, False])
def test_a_run_that_is_interrupted_again_and_again_ends_the_same(
    linear, tmp_path, monkeypatch
):
    model = Estimated(linear=linear)
    whole = estimate(key(0), model, NOISE_DATA)
    save, saves = Checkpoint.save, []

    def save_and_stop(self, *arguments):
        save(self, *arguments)
        if self.path is not None:
            saves.append(None)
            if len(saves) in (2, 5, 8):
                raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", save_and_stop)
    for _ in range(4):
        try:
            resumed = estimate(key(0), model, NOISE_DATA, checkpoint=tmp_path / "run")
        except KeyboardInterrupt:
            continue
    assert len(saves) > 5
    np.testing.assert_array_equal(resumed.params[SEEDS], whole.params[SEEDS])
    assert resumed.log_evidence == whole.log_evidence


def test_a_summary_of_all_the_params_serves_as_a_point():
    means = {name: draws.mean(axis=0) for name, draws in posterior().params.items()}
    known = bj.Posterior.at(MODEL, means, NOISE_DATA)
    assert (known.params["sd"] == means["sd"]).all()


def test_known_parameters_state_the_error_of_their_evidence():
    params = {"mean": 0.5, "sd": 1.2}
    result = estimate(key(0), MODEL.with_prior(**params), NOISE_DATA)
    truth = stats.norm.logpdf(NOISE_DATA["y"], 0.5, 1.2).sum()
    assert result.log_evidence_error > 0
    assert_evidence(result, truth, largest_error=0.2)


@pytest.mark.long
def test_float32_is_not_blamed_for_the_noise():
    result = estimate(key(0), MODEL, NOISE_DATA, dtype="float32")
    assert result.diagnostics["float32_error"] < 0.01
    assert_exact(result)


def test_methods_that_need_a_gradient_are_refused():
    with pytest.raises(bj.ModelError, match="needs a gradient"):
        estimate(key(0), MODEL, NOISE_DATA, sampler=bj.SMC(kernel="hmc"))
    with pytest.raises(bj.ModelError, match="random or has jumps"):
        bj.mode(key(0), MODEL, NOISE_DATA)

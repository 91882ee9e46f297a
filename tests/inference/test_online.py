"""Chains of small updates, on a posterior with two peaks that has a closed form."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bridgejax as bj
from bridgejax.data import archive
from bridgejax.inference.checkpoint import Checkpoint
from bridgejax.inference.rounds import checking, policy, survey
from tests.inference.support import assert_evidence
from tests.inference.test_modes import CLOUD, Interrupt, log_normal
from tests.support import SIGMAS, key, quarterly

SIZE, PRIOR_SD, NOISE_SD = 4, 1.0, 3.0
CENTRES, SDS = np.array([-0.5, 1.0]), np.array([0.2, 0.15])
OLD_ROWS = 195
#: The old rows leave the second peak no mass, and each new one gives it 7 times more.
VALUES = np.r_[np.full(OLD_ROWS, -0.5), np.full(12, 19.0)]


def two_peaks(p):
    """One value of the first series gives the peaks. The second measures x[0]."""
    peaks = jnp.logaddexp(*map(functools.partial(log_normal, p["x"]), CENTRES, SDS))
    sd = jnp.exp(-jnp.maximum(peaks, -300.0))
    sds = jnp.array([sd / np.sqrt(2 * np.pi), NOISE_SD])
    intercept = jnp.array([0.0, p["x"][0]])
    return bj.StateSpace(
        jnp.zeros((2, 2)), jnp.diag(sds), jnp.eye(2), obs_intercept=intercept
    )


MODEL = bj.Model(
    two_peaks,
    {"x": bj.priors.normal(np.zeros(SIZE), PRIOR_SD)},
    observables=["peaks", "y"],
)
DATA = quarterly(np.c_[np.r_[0.0, VALUES[1:] * np.nan], VALUES], ["peaks", "y"])


def log_masses(rows):
    """Those of the two peaks."""
    variances = 1 / (PRIOR_SD**-2 + SDS**-2)
    means = variances * CENTRES / SDS**2
    of_rows = [
        stats.multivariate_normal.logpdf(
            VALUES[:rows] - mean, cov=NOISE_SD**2 * np.eye(rows) + variance
        )
        for mean, variance in zip(means, variances, strict=True)
    ]
    return SIZE * stats.norm.logpdf(CENTRES, 0, np.hypot(PRIOR_SD, SDS)) + of_rows


def assert_right(posterior):
    masses = log_masses(len(posterior.data))
    share = special.softmax(masses)[1]
    error = np.sqrt(share * (1 - share) / CLOUD) + 1 / len(posterior)
    assert abs(np.mean(posterior.params["x"][:, 1] > 0.35) - share) < SIGMAS * error
    assert_evidence(posterior, special.logsumexp(masses))


def spent(posterior):
    return posterior.diagnostics["likelihood_evaluations"]


@functools.cache
def first():
    return bj.estimate(key(0), MODEL, DATA[:OLD_ROWS], progress=False)


def one_more(posterior, **options):
    rows = len(posterior.data) + 1
    return bj.update(key(rows), posterior, DATA[:rows], progress=False, **options)


def test_one_more_row_costs_a_fraction_of_an_estimate():
    posterior = one_more(first())
    assert_right(posterior)
    assert spent(posterior) < min(15_000, spent(first()) / 2)


def test_a_chain_of_cheap_updates_follows_a_mode_that_grows():
    before, after = (special.softmax(log_masses(n))[1] for n in (OLD_ROWS, len(DATA)))
    assert before < 1e-4 and after > 0.9
    posterior, costs = first(), []
    while len(posterior.data) < len(DATA):
        posterior = one_more(posterior)
        assert_right(posterior)
        costs.append(spent(posterior))
    assert np.median(costs) < 15_000


def test_the_search_is_made_anew_once_enough_has_changed(monkeypatch):
    monkeypatch.setattr(policy, "MOST_CHANGE", 1.5 / OLD_ROWS)
    second = one_more(first())
    third = one_more(second)
    assert second.survey.change == pytest.approx(1 / (OLD_ROWS + 2))
    assert third.survey.change == 0 and spent(third) > 2 * spent(second)
    assert_right(third)


def test_a_brief_update_that_fails_its_check_starts_afresh():
    """The old evidence is wrong, as it would be if its run had missed some mass."""
    wrong = bj.Posterior(**vars(first()) | {"log_evidence": first().log_evidence - 1})
    posterior = one_more(wrong)
    assert posterior.diagnostics["start"] == "old posterior and modes"
    assert_right(posterior)


def test_a_brief_update_resumes(tmp_path, monkeypatch):
    whole, save = one_more(first()), Checkpoint.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise Interrupt

    with monkeypatch.context() as patch, pytest.raises(Interrupt):
        patch.setattr(Checkpoint, "save", save_and_stop)
        one_more(first(), checkpoint=tmp_path / "run")
    resumed = one_more(first(), checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.params["x"], whole.params["x"])
    assert (resumed.log_evidence, spent(resumed)) == (whole.log_evidence, spent(whole))


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("position", np.zeros(SIZE + 1)),
        ("position", np.full(SIZE, np.nan)),
        ("precision", -np.eye(SIZE)),
        ("log_density", np.nan),
    ],
)
def test_a_damaged_survey_is_reported(tmp_path, field, value):
    first().save(tmp_path / "file")
    with archive.reading(tmp_path / "file") as (kind, content):
        content["survey"]["modes"][0][field] = value
    archive.write(tmp_path / "file", kind, content)
    with pytest.raises(bj.DataError, match="in the survey"):
        bj.load(tmp_path / "file", model=MODEL)


def test_components_that_failed_their_check_are_not_kept(monkeypatch):
    assert first().survey.learnt
    monkeypatch.setattr(policy, "EFFORT", (1,))
    monkeypatch.setattr(checking, "_SIGNIFICANT", 0.0)
    with pytest.warns(bj.BridgeWarning, match="may still miss"):
        assert not first.__wrapped__().survey.learnt


@given(st.integers(0, 9), st.integers(0, 9), st.floats(1e-3, 1e3))
def test_the_change_of_the_data_counts_values_in_any_units(added, dropped, unit):
    table = unit * pd.DataFrame({"y": np.arange(40.0) % 2})
    old, new = table[: 40 - added], table[dropped:].copy()
    assert survey.data_change(old, new) == (added + dropped) / len(new)
    new.loc[20] += 100 * unit
    expected = (added + dropped + 1) / len(new)
    assert survey.data_change(old, new) == pytest.approx(expected)

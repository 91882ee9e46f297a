"""What restrictions leave open, and what later calls must keep of them."""

import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from bridgejax.data import archive
from bridgejax.inference.identification.rotations import Rotator
from bridgejax.restrictions import shock_sign, sign, zero
from tests.support import VAR_DATA, assert_same_law, key, var_posterior

UNITS = np.array([1e-9, 1.0, 1e12])


def impacts(params):
    return np.linalg.cholesky(params["cov"]) @ params["rotation"]


def in_other_units(posterior):
    params = {
        "intercept": posterior.params["intercept"] * UNITS,
        "ar": posterior.params["ar"] * np.outer(UNITS, 1 / UNITS),
        "cov": posterior.params["cov"] * np.outer(UNITS, UNITS),
    }
    return bj.Posterior.from_draws(posterior.model, params, VAR_DATA * UNITS)


def test_zeros_alone_give_the_cholesky_factor_in_any_units():
    zeros = zero("b", "y"), zero("c", "y"), zero("c", "p")
    model = var_posterior().model
    reduced = bj.Posterior.from_draws(model, var_posterior().params, VAR_DATA)
    one, other = (
        bj.identify(key(0), posterior, *zeros, shocks=list("abc"), draws=200)
        for posterior in (reduced, in_other_units(reduced))
    )
    assert one.diagnostics["normalised"] == {"a": "y", "b": "p", "c": "r"}
    cholesky = np.linalg.cholesky(one.params["cov"])
    np.testing.assert_allclose(impacts(one.params), cholesky, atol=1e-9)

    # The weights are the same, and so are the draws that they pick.
    effective = one.diagnostics["effective_draws"]
    assert other.diagnostics["effective_draws"] == pytest.approx(effective)
    rescaled = impacts(other.params) / UNITS[:, None]
    np.testing.assert_allclose(rescaled, cholesky, atol=1e-9)

    rotator = Rotator.of(one.model, VAR_DATA, one.conventions)
    np.testing.assert_array_equal(rotator.raised, np.eye(3))

    scaled = bj.analysis.impulse_responses(other, 0, scale={"a": ("y", 1.0)})
    np.testing.assert_allclose(scaled.draws[:, 0, 0, 0], 1.0)
    with pytest.raises(bj.ModelError, match="no impact on 'p'"):
        bj.analysis.impulse_responses(other, 0, scale={"c": ("p", 1.0)})


def test_the_conventions_are_saved_and_owe_nothing_to_the_diagnostics(tmp_path):
    zeros = zero("b", "y"), zero("c", "y"), zero("c", "p")
    named = bj.identify(key(0), var_posterior(), *zeros, shocks=list("abc"), draws=200)
    units = tuple(named.diagnostics["state_units"])
    expected = ({"a": "y", "b": "p", "c": "r"}, units, named.diagnostics["batches"])

    # The first files held the conventions only in their diagnostics.
    named.save(tmp_path / "old")
    with archive.reading(tmp_path / "old") as (kind, content):
        typed = "provenance reduced_form_provenance conventions prior_mass checked"
        for name in typed.split():
            del content[name]
    archive.write(tmp_path / "old", kind, content)

    named.diagnostics["normalised"].clear()
    named.diagnostics.clear()
    named.save(tmp_path / "new")
    for posterior in (named, bj.load(tmp_path / "old"), bj.load(tmp_path / "new")):
        assert posterior.conventions == expected
        assert posterior.reduced_form_provenance == "exact"


def test_update_to_another_reduced_form_keeps_the_identification():
    named = bj.identify(key(0), var_posterior(), sign("a", "y", "+"), draws=64)
    assert bj.update(key(1), named, VAR_DATA, model=var_posterior().model) is named
    model = bj.models.bvar(list(VAR_DATA), 1)
    updated = bj.update(key(1), named, VAR_DATA, model=model)
    assert updated.model.name == "identified bvar"
    assert updated.model.shocks == named.model.shocks
    assert (impacts(updated.params)[:, 0, 0] > 0).all()


def test_a_latent_past_meets_the_narrative():
    # With no lagged effects, a missing value is its error, a free normal draw.
    data = VAR_DATA[["y"]][:4].copy()
    data.iloc[2] = np.nan
    params = {"intercept": [0.0], "ar": [[[0.0]]], "cov": [[1.0]]}
    known = bj.Posterior.at(bj.models.var(["y"], 1), params, data)
    story = sign("a", "y", "+"), shock_sign("a", data.index[2], "-")
    named = bj.identify(key(0), known, *story, draws=1000)
    gap = bj.analysis.components(key(1), named).draws[:, 1, 0, 0]
    assert (gap < 0).all()
    half_normal = stats.halfnorm.rvs(size=20_000, random_state=0)
    assert_same_law(-gap, half_normal, (1000, 20_000))

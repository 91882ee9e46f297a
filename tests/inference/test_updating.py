import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from bridgejax.data import archive
from tests.inference.support import CLOUD, assert_evidence, assert_exact
from tests.support import (
    NOISE,
    NOISE_DATA,
    SMALL_DATA,
    assert_moments,
    grid_moments,
    key,
    noise_grid,
    noise_posterior,
    small_known,
)


def stages_below_one(posterior):
    return (posterior.diagnostics["stages"]["phi"] < 1).sum()


def spent(posterior):
    return posterior.diagnostics["likelihood_evaluations"]


def test_update_with_revisions_and_a_ten_sigma_observation():
    old = noise_posterior()
    revised = NOISE_DATA.copy()
    revised.iloc[3] += 0.4
    revised.loc[revised.index[-1] + 1] = 0.7
    mild = bj.update(key(1), old, revised, progress=False)
    assert_exact(mild, revised)
    gain = mild.diagnostics["conditional_log_evidence"]
    assert mild.log_evidence == old.log_evidence + gain
    assert stages_below_one(mild) == 0

    revised.iloc[-1] = 0.5 + 10 * 1.2
    wild = bj.update(key(1), old, revised, progress=False)
    assert_exact(wild, revised)
    assert wild.diagnostics["start"] == "modes"
    assert spent(wild) < 1.2 * spent(
        bj.estimate(key(2), NOISE, revised, progress=False)
    )

    paper = bj.SMC(start="prior")
    tempered = bj.update(key(1), old, revised, sampler=paper, progress=False)
    assert_exact(tempered, revised)
    assert stages_below_one(tempered) >= 2


def test_update_to_another_prior_and_from_outside_draws():
    old = noise_posterior()
    shifted = NOISE.with_prior(mean=bj.priors.normal(4.0, 2.0))
    posterior = bj.update(key(1), old, NOISE_DATA, model=shifted, progress=False)
    assert_exact(posterior, prior_mean=4.0)

    outside = bj.Posterior.from_draws(NOISE, old.params, NOISE_DATA)
    shorter = NOISE_DATA[:-1]
    assert_exact(bj.update(key(2), outside, shorter, progress=False), shorter)


def test_update_to_a_prior_with_other_bounds():
    old = noise_posterior()
    bounded = NOISE.with_prior(mean=bj.priors.normal(0, 2, lower=0.5))
    narrow = bj.update(key(1), old, NOISE_DATA, model=bounded, progress=False)

    mean, sd, weights, evidence = noise_grid()
    weights = weights * np.clip((mean - 0.5) / 0.02 + 0.5, 0, 1)
    means, _ = grid_moments(weights, mean, sd)
    assert_moments(narrow.params["mean"], means[0], effective=CLOUD)
    evidence += np.log(weights.sum() / stats.norm.sf(0.25))
    assert_evidence(narrow, evidence)
    assert_exact(bj.update(key(2), narrow, NOISE_DATA, model=NOISE, progress=False))


def test_update_shortcuts_and_refusals():
    posterior = noise_posterior()
    assert bj.update(key(0), posterior, NOISE_DATA.assign(extra=1.0)) is posterior
    with pytest.raises(bj.ModelError, match="sd differ"):
        bj.update(key(0), posterior, NOISE_DATA, model=NOISE.with_prior(sd=1.0))
    only_new_rows = NOISE_DATA[:2].set_axis(NOISE_DATA.index[:2] + 10)
    with pytest.raises(bj.ModelError, match="old and new rows together"):
        bj.update(key(0), posterior, only_new_rows)


def test_growing_samples_share_their_shapes():
    model = bj.models.an_schorfheide()
    data = bj.datasets.us_macro()
    samples = [model.prepare(model.table(data[:rows])) for rows in range(140, 195)]
    shapes = {str(jax.tree.map(np.shape, sample)) for sample in samples}
    assert len(shapes) == 2


def test_update_points_out_lost_rows_and_estimates_a_freed_parameter():
    with pytest.warns(bj.BridgeWarning, match="old rows are forgotten"):
        bj.update(key(0), small_known(), SMALL_DATA[-3:])
    fixed = bj.estimate(key(0), NOISE.with_prior(mean=0.0, sd=1.0), NOISE_DATA)
    assert_exact(bj.update(key(0), fixed, NOISE_DATA, model=NOISE, progress=False))


def test_diagnostics_steer_no_update_and_old_files_supply_what_does(tmp_path):
    old = noise_posterior()
    bare = dataclasses.replace(old, diagnostics={"method": "known"})
    bare.save(tmp_path / "bare")

    old.save(tmp_path / "format 1")
    with archive.reading(tmp_path / "format 1") as (kind, content):
        typed = "provenance reduced_form_provenance conventions prior_mass checked"
        for name in (*typed.split(), "survey"):
            del content[name]
    archive.write(tmp_path / "format 1", kind, content)

    data = NOISE_DATA + 0.05
    saved, first = (bj.load(tmp_path / x, model=NOISE) for x in ("bare", "format 1"))
    unsurveyed = dataclasses.replace(old, survey=None)
    for pair in ((old, bare), (old, saved), (unsurveyed, first)):
        expected, new = (bj.update(key(1), x, data, progress=False) for x in pair)
        assert new.log_evidence == expected.log_evidence
        assert spent(new) == spent(expected)


@pytest.mark.parametrize(
    ("diagnostics", "provenance"),
    [({"method": "smc"}, "smc"), ({"method": "my chain"}, "draws"), ({}, "draws")],
)
def test_the_constructor_takes_the_method_once(diagnostics, provenance):
    old = noise_posterior()
    parts = NOISE, old.data, old.params, old.log_likelihood, 0.0, 0.0
    posterior = bj.Posterior(*parts, dict(diagnostics))
    posterior.diagnostics["method"] = "known"
    assert posterior.provenance == provenance

import json
import os
import signal
import subprocess
import sys
import time
import tracemalloc
import zipfile

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import bridgejax as bj
from bridgejax.data import archive
from bridgejax.smc import driver
from tests.support import (
    AS_POINT,
    NOISE,
    NOISE_DATA,
    ROOT,
    VAR_DATA,
    assert_evidence,
    key,
    noise_grid,
    noise_posterior,
    noise_space,
    quarterly,
    run_python,
    var_posterior,
)

FIXTURES = ROOT / "tests" / "fixtures"


def assert_same(one, other):
    assert list(one.params) == list(other.params)
    for name in one.params:
        np.testing.assert_array_equal(one.params[name], other.params[name])
    pd.testing.assert_frame_equal(one.data, other.data)
    np.testing.assert_array_equal(
        [one.log_evidence, one.log_evidence_error],
        [other.log_evidence, other.log_evidence_error],
    )


def test_posterior_round_trip(tmp_path):
    noise_posterior().save(tmp_path / "own")
    loaded = bj.load(tmp_path / "own", model=NOISE)
    assert_same(loaded, noise_posterior())
    pd.testing.assert_frame_equal(
        loaded.diagnostics["stages"],
        noise_posterior().diagnostics["stages"],
        check_index_type=False,
    )
    with pytest.raises(bj.ModelError, match="model="):
        bj.load(tmp_path / "own")


def test_built_in_models_load_alone_with_their_changed_priors(tmp_path):
    model = bj.models.an_schorfheide(presample=2).with_prior(
        tau=bj.priors.gamma(3.0, 1.0), kappa=0.663
    )
    bj.Posterior(
        model,
        NOISE_DATA,
        {name: np.array([x]) for name, x in AS_POINT.items()},
        np.zeros(1),
        0.0,
        0.0,
        {"method": "known"},
    ).save(tmp_path / "a")
    loaded = bj.load(tmp_path / "a").model
    assert loaded.presample == 2 and loaded.prior.describe() == model.prior.describe()
    var_posterior().save(tmp_path / "b")
    assert bj.load(tmp_path / "b").model is var_posterior().model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (bj.Model(noise_space, NOISE.prior, observables=["z"]), "observables"),
        (NOISE.with_prior(mean=dist.Normal(0.0, 3.0)), "prior of mean"),
        (
            bj.Model(noise_space, {**NOISE.prior, "more": 1.0}, observables=["y"]),
            "parameters more",
        ),
        (
            bj.Model(
                lambda p: noise_space(p | {"sd": 2 * p["sd"]}),
                NOISE.prior,
                observables=["y"],
            ),
            "other equations",
        ),
    ],
)
def test_a_mismatched_model_is_refused_by_name(tmp_path, model, message):
    noise_posterior().save(tmp_path / "own")
    with pytest.raises(bj.ModelError, match=message):
        bj.load(tmp_path / "own", model=model)


@pytest.mark.long
def test_numpyro_priors_are_recognised_in_another_process():
    """numpyro orders a distribution's arguments by their hashes."""
    code = """
import numpyro.distributions as dist, bridgejax as bj
from bridgejax.families.recipes import describe
print(describe(bj.models.switching_ar("y", 2, 1)))
print(describe(bj.models.trend_cycle(["y"], {}, lags=1)))
tau = dist.TruncatedNormal(1.0, 2.0, low=0.0, high=5.0)
print(bj.models.an_schorfheide().with_prior(tau=tau).prior.describe())
"""
    one, other = (
        run_python(code, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"
    )
    assert one == other and "SortedNormal" in one


def test_forecast_round_trip(tmp_path):
    scenario = bj.Scenario(
        (2 * bj.path("y", "2005Q1", 2).sum() - 1).equals(1.0),
        bj.path("r", 2).above(0.0),
        name="test",
    )
    forecast = bj.forecast(
        key(0), var_posterior(), scenario, horizon=3, draws=50, update_parameters=False
    )
    forecast.save(tmp_path / "f")
    loaded = bj.load(tmp_path / "f")
    pd.testing.assert_frame_equal(loaded.summary(), forecast.summary())
    again = bj.forecast(
        key(0),
        loaded.posterior,
        loaded.scenario,
        horizon=3,
        draws=50,
        update_parameters=False,
    )
    np.testing.assert_array_equal(again.paths, forecast.paths)
    assert repr(loaded) == repr(forecast)


def test_damaged_and_foreign_files(tmp_path):
    var_posterior().save(tmp_path / "good")
    content = (tmp_path / "good").read_bytes()
    flipped = content[:50_000] + bytes([content[50_000] ^ 1]) + content[50_001:]
    for damaged in (content[: len(content) // 2], b"", b"date,y\n", flipped):
        (tmp_path / "bad").write_bytes(damaged)
        with pytest.raises(
            bj.DataError, match="truncated, damaged or not a bridgejax file"
        ):
            bj.load(tmp_path / "bad")
    np.savez(tmp_path / "other.npz", a=1)
    for name, version in {"next": 3, "zero": 0, "fraction": 1.5}.items():
        manifest = json.dumps({"format": "bridgejax", "version": version})
        with zipfile.ZipFile(tmp_path / name, "w") as file:
            file.writestr("manifest.json", manifest)
    for name, message in (
        ("other.npz", "not one that bridgejax saved"),
        ("next", "version 3, newer than 2. Upgrade"),
        ("zero", "0 is no version"),
        ("fraction", "1.5 is no version"),
        ("absent", "Cannot read"),
    ):
        with pytest.raises(bj.DataError, match=message):
            bj.load(tmp_path / name)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    var_posterior().save(tmp_path / "file")
    with pytest.raises(ValueError, match="pickle"):
        archive.write(tmp_path / "file", "posterior", {"array": np.array([object()])})
    assert_same(bj.load(tmp_path / "file"), var_posterior())
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    path, sampler = tmp_path / "run", bj.SMC(stages=60, moves=1)
    code = (
        "import sys, jax, bridgejax as bj; from tests import conftest; "
        "from tests.support import *\n"
        "bj.estimate(key(3), NOISE, NOISE_DATA, sampler=bj.SMC(stages=60, moves=1), "
        "checkpoint=sys.argv[1], progress=False)"
    )

    def stages():
        with archive.reading(path) as (_, content):
            return len(content["history"])

    with subprocess.Popen([sys.executable, "-c", code, path], cwd=ROOT) as process:
        while process.poll() is None and not (path.exists() and stages() >= 3):
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert 3 <= stages() < 60
    resumed = bj.estimate(
        key(3), NOISE, NOISE_DATA, sampler=sampler, checkpoint=path, progress=False
    )
    assert_same(
        resumed, bj.estimate(key(3), NOISE, NOISE_DATA, sampler=sampler, progress=False)
    )
    with pytest.raises(bj.DataError, match="different data"):
        bj.estimate(key(3), NOISE, NOISE_DATA + 1, sampler=sampler, checkpoint=path)
    with pytest.raises(bj.DataError, match="is a checkpoint"):
        bj.load(path)


def test_an_update_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    def update(**options):
        data = NOISE_DATA + 3
        options["sampler"] = bj.SMC(start="prior")  # which tempers, however far it is
        return bj.update(key(1), noise_posterior(), data, progress=False, **options)

    step, temperatures = driver.step, []

    def watched_step(key, state, *rest):
        temperatures.append(float(state.phi))
        if len(temperatures) == 3:
            raise KeyboardInterrupt
        return step(key, state, *rest)

    monkeypatch.setattr(driver, "is_one_program", lambda kernel: False)  # on a GPU
    whole = update()
    monkeypatch.setattr(driver, "step", watched_step)
    with pytest.raises(KeyboardInterrupt):
        update(checkpoint=tmp_path / "run")
    assert_same(update(checkpoint=tmp_path / "run"), whole)
    assert 0 < temperatures[2] == temperatures[3] < 1  # it did not start again


def test_version_1_files_open(tmp_path):
    """The fixtures were saved by format version 1 and must never be regenerated."""
    posterior, forecast = (
        bj.load(FIXTURES / "posterior-v1.bjx"),
        bj.load(FIXTURES / "forecast-v1.bjx"),
    )
    assert posterior.model is bj.models.bvar(list(VAR_DATA), 1) and len(posterior) == 16
    assert posterior.log_evidence == pytest.approx(
        posterior.model.exact(posterior.data).log_evidence
    )
    np.testing.assert_allclose(
        bj.batch_log_likelihood(posterior.model, posterior.params, posterior.data),
        posterior.log_likelihood,
    )
    np.testing.assert_allclose(forecast[forecast.scenario.conditions[0].subject], 1.0)
    assert forecast.paths.shape == (16, 3, 3) and str(forecast.dates[0]) == "2005Q1"
    (tmp_path / "run").write_bytes((FIXTURES / "checkpoint-v1.bjx").read_bytes())
    resumed = bj.estimate(
        key(0),
        NOISE,
        NOISE_DATA,
        particles=64,
        sampler=bj.SMC(stages=6, moves=2),
        checkpoint=tmp_path / "run",
        progress=False,
    )
    assert_evidence(resumed, noise_grid()[3], largest_error=0.2)


def version_of(path):
    with zipfile.ZipFile(path) as file:
        return json.loads(file.read("manifest.json"))["version"]


def test_a_version_1_forecast_keeps_every_array_when_saved_again(tmp_path):
    with archive.reading(FIXTURES / "forecast-v1.bjx") as (_, saved):
        old = bj.load(FIXTURES / "forecast-v1.bjx")
    old.save(tmp_path / "new")
    assert version_of(FIXTURES / "forecast-v1.bjx") == 1
    assert version_of(tmp_path / "new") == 2
    for forecast in (old, bj.load(tmp_path / "new")):
        for name in ("paths", "states", "shocks", "params", "log_probability"):
            np.testing.assert_equal(getattr(forecast, name), saved[name])
        assert forecast.diagnostics.keys() == saved["diagnostics"].keys()
        np.testing.assert_equal(forecast.posterior.params, saved["posterior"]["params"])


def test_a_version_2_forecast_opens():
    """Its 12 paths rest on 4 draws. It must never be regenerated."""
    assert version_of(FIXTURES / "forecast-v2.bjx") == 2
    forecast = bj.load(FIXTURES / "forecast-v2.bjx")
    assert forecast.paths.shape == (12, 3, 3) and len(forecast.posterior) == 4
    np.testing.assert_allclose(forecast["r"][:, :2], 1.0)

    # Each path's first step follows from its own parameters and shocks.
    params, last = forecast.params, forecast.posterior.data.to_numpy()[-1]
    assert len(np.unique(params["intercept"], axis=0)) == 4
    errors = np.linalg.cholesky(params["cov"]) @ forecast.shocks[:, 0, :, None]
    expected = params["intercept"] + params["ar"][:, 0] @ last + errors[..., 0]
    np.testing.assert_allclose(forecast.paths[:, 0], expected, atol=1e-10)


@pytest.mark.parametrize("places", [np.full(12, 4), np.full(12, -1), np.zeros(12)])
def test_paths_that_rest_on_no_saved_draw_are_refused(tmp_path, places):
    with archive.reading(FIXTURES / "forecast-v2.bjx") as (kind, content):
        content["draw_of_path"] = places
    archive.write(tmp_path / "f", kind, content)
    with pytest.raises(bj.DataError, match="draws that it does not hold"):
        bj.load(tmp_path / "f")


@pytest.mark.parametrize("scenario", [None, bj.path("y0", 1).equals(0.0)])
def test_memory_and_disk_grow_with_the_draws_and_not_with_their_copies(
    tmp_path, scenario
):
    """A draw has 710 numbers and a path 20, so that copies would take 35 times more."""
    names = [f"y{i}" for i in range(10)]
    data = quarterly(np.random.default_rng(0).normal(size=(90, 10)), names)
    posterior = bj.estimate(key(0), bj.models.bvar(names, 6), data, particles=50)
    options = {"horizon": 1, "update_parameters": False, "progress": False}
    bj.forecast(key(1), posterior, scenario, draws=1000, **options)  # compile first

    tracemalloc.start()
    try:
        forecast = bj.forecast(key(1), posterior, scenario, draws=40_000, **options)
        forecast.save(tmp_path / "f")
        loaded = bj.load(tmp_path / "f")
        loaded.summary(), loaded.parameter_shift()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    draws = sum(values.nbytes for values in posterior.params.values())
    needed = draws + forecast.paths.nbytes + forecast.shocks.nbytes
    assert (tmp_path / "f").stat().st_size < 1.2 * needed
    assert peak < draws / len(posterior) * len(forecast) / 2


def test_a_checkpoint_whose_arrays_disagree_is_refused(tmp_path):
    with archive.reading(FIXTURES / "checkpoint-v1.bjx") as (kind, content):
        content["state"]["labels"][0] = content["state"]["labels"][0][:-1]
    archive.write(tmp_path / "run", kind, content)
    options = {"particles": 64, "sampler": bj.SMC(stages=6, moves=2), "progress": False}
    with pytest.raises(bj.DataError, match=r"damaged.*labels has shape \(63,\)"):
        bj.estimate(key(0), NOISE, NOISE_DATA, checkpoint=tmp_path / "run", **options)


def test_a_default_run_begun_by_the_first_release_resumes_and_is_checked(tmp_path):
    path = tmp_path / "run"
    path.write_bytes((FIXTURES / "checkpoint-default-v1.bjx").read_bytes())
    with archive.reading(path) as (_, content):
        temperatures = [row[0] for row in content["history"]]
    resumed = bj.estimate(
        key(0), NOISE, NOISE_DATA, particles=128, checkpoint=path, progress=False
    )
    assert resumed.diagnostics["stages"]["phi"].tolist()[:2] == temperatures
    assert (
        resumed.diagnostics["start"] == "prior"
        and len(resumed.diagnostics["modes"]) == 1
    )
    assert_evidence(resumed, noise_grid()[3])

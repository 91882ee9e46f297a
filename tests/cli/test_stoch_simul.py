"""`stoch_simul` in `bridgejax dynare`: its orders, simulations and filters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bridgejax.cli import main
from tests.support import SIGMAS

MODEL = """var x y; varexo e u;
model; x = 0.6*x(-1) + e + u; y = exp(x(+1)); end;
steady_state_model; x = 0; y = 1; end;
shocks; var e; stderr 0.4; var u; stderr 0.3; end;
"""
#: That of x, and that of the first-order part of y.
VARIANCE = 0.25 / 0.64
FIRST = 0.36 * VARIANCE


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(options, code=0):
        (tmp_path / "m.mod").write_text(f"{MODEL}stoch_simul({options});")
        assert main(["--no-cache", "dynare", "m.mod"]) == code
        out, err = capsys.readouterr()
        return " ".join((out + err).split())

    return run


def table(name, levels=1):
    return pd.read_csv(f"m-results/stoch_simul-{name}.csv", index_col=[*range(levels)])


def test_the_default_is_the_second_order_with_the_first_orders_variances(run, tmp_path):
    out = run("irf=2, irf_shocks=(e)")
    assert "Constant 0.000000 1.125000 (correction) 0.000000 0.125000" in out
    assert "x(-1),x(-1) 0.000000 0.064800" in out and "u,e 0.000000 0.360000" in out
    assert "APPROXIMATED THEORETICAL MOMENTS" in out and "Paths are pruned" in out
    expected = [1 + VARIANCE / 2, FIRST**0.5]
    assert_allclose(table("moments").loc["y", ["mean", "sd"]], expected, 1e-5)
    change = np.array([0.24, 0.144])
    assert_allclose(table("responses", 2).loc["e", "y"], change + change**2 / 2, 1e-5)
    assert (tmp_path / "m-results/stoch_simul-responses-e.png").exists()


def test_pruning_changes_the_variances(run):
    assert "PRUNED STATE SPACE" in run("order=2, pruning, irf=0")
    variance = table("moments").loc["y", "sd"] ** 2
    assert variance == pytest.approx(FIRST + FIRST**2 / 2, 1e-5)


@pytest.mark.parametrize(("order", "impulse"), [(1, 100), (3, 0.01)])
def test_relative_responses(run, order, impulse):
    run(f"order={order}, relative_irf, irf=2, nograph, nomoments")
    responses = table("responses", 2).xs("x", level=1)
    assert_allclose(responses, [[impulse, 0.6 * impulse]] * 2)


def variance_through(gain):
    frequencies = (np.arange(10_000) + 0.5) * np.pi / 10_000
    spectrum = 0.25 / (1.36 - 1.2 * np.cos(frequencies))
    return np.mean(gain(frequencies) ** 2 * spectrum)


def test_the_band_pass_filter_keeps_dynares_frequencies(run):
    assert "band-pass filter, 6 to 32" in run("order=1, bandpass_filter, irf=0")
    frequencies = np.arange(16, 86) * 2 * np.pi / 512
    expected = np.sum(0.25 / (1.36 - 1.2 * np.cos(frequencies))) / 256
    assert table("moments").loc["x", "sd"] ** 2 == pytest.approx(expected, 1e-5)
    assert "shortest and the longest" in run("bandpass_filter=[32 6]", code=1)


def hodrick_prescott(frequencies):
    return 1 - 1 / (1 + 400 * (1 - np.cos(frequencies)) ** 2)


def baxter_king(frequencies):
    lags = np.arange(1, 13)
    ideal = (np.sin(lags * np.pi / 2) - np.sin(lags * np.pi / 8)) / (np.pi * lags)
    weights = ideal - (3 / 8 + 2 * ideal.sum()) / 25
    return 2 * (np.cos(np.outer(frequencies, lags)) - 1) @ weights


@pytest.mark.parametrize(
    ("option", "gain"),
    [
        ("pruning", np.ones_like),
        ("hp_filter=100", hodrick_prescott),
        ("bandpass_filter=[4 16]", baxter_king),
    ],
)
def test_the_moments_of_a_simulation(run, option, gain):
    out = run(f"periods=20000, irf=0, {option}")
    assert "MOMENTS OF SIMULATED VARIABLES" in out and "ONE SHOCK AT A TIME" in out
    moments, path = table("moments"), table("simulation")
    assert len(path) == 20000
    assert_allclose(path["y"], 1.125 + 0.6 * path["x"] + 0.18 * path["x"] ** 2, 1e-4)
    # The squared autocorrelations of each of these series add up to less than four.
    error = (2 * 4 / 20000) ** 0.5
    ratio = moments.loc["x", "sd"] ** 2 / variance_through(gain)
    assert abs(ratio - 1) < SIGMAS * error

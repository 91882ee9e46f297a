"""Bad arguments are refused by name, idle ones warn, and units change no verdict."""

import numpy as np
import pytest

import bridgejax as bj
from bridgejax.evaluation.density import Predictive
from tests.support import (
    NOISE,
    NOISE_DATA,
    SMALL,
    VAR_DATA,
    assert_moments,
    key,
    small_known,
    var_posterior,
)

NAMES = list(VAR_DATA)
HUGE = 10**12
UNITS = np.array([1e-9, 1e12, 1.0])
CORRELATIONS = np.array([[1.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 1.0]])
DENSITY = Predictive(
    tuple(NAMES),
    np.ones(1),
    np.zeros((1, 3)),
    (CORRELATIONS * np.outer(UNITS, UNITS))[None],
)


def backtest(**options):
    options = {"origins": VAR_DATA.index[-3:-1], "progress": False} | options
    return bj.evaluation.backtest(key(0), var_posterior(), VAR_DATA, **options)


def gibbs(**options):
    model = bj.models.switching_ar("y", 2, 1)
    return bj.switching.gibbs(key(0), model, VAR_DATA, **options)


def exact(model, **columns):
    return bj.estimate(key(0), model(NAMES, 1), VAR_DATA.assign(**columns))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bj.models.var(NAMES, 1, outliers={"2005Q2": "inf"}), "2005Q2"),
        (lambda: bj.models.bvar(NAMES, 1, decay="fast"), "decay"),
        (lambda: bj.models.bvar(NAMES, 1, decay=np.nan), "decay"),
        (lambda: bj.models.bvar(NAMES, 1, tightness=[1, 2, 3]), "tightness"),
        (lambda: exact(bj.models.var, p=2.0), "'p' is constant"),
        (lambda: exact(bj.models.bvar, p=2.0), "'p' is constant"),
        (lambda: bj.trends.local_linear(periods_per_year=0), "periods_per_year"),
        (lambda: bj.trends.local_linear(spillover="gdp"), "spillover"),
        (lambda: bj.models.trend_cycle(["y"], {}, shrinkage=0.5), "shrinkage"),
        (lambda: bj.models.switching_ar("y", 2, 1, stay="long"), "stay"),
        (lambda: bj.switching.scenario_view("y", [[1.0]], 1, ar_mean="a"), "ar_mean"),
        (lambda: bj.models.with_judgement(SMALL, "a", {"1990Q1": "low"}), "1990Q1"),
        (lambda: bj.SMC(ess_ratio="high"), "ess_ratio"),
        (lambda: backtest(horizons=[]), "horizons is empty"),
        (lambda: backtest(origins=3), "origins"),
        (lambda: DENSITY.sample(key(0), -1), "draws"),
        (lambda: DENSITY.sample(key(0), HUGE), "draws.*limit"),
        (lambda: backtest(horizons=[HUGE]), "horizon.*limit"),
        (lambda: gibbs(chains=HUGE), "chains.*limit"),
        (lambda: bj.estimate(key(0), NOISE, NOISE_DATA, particles=HUGE), "limit"),
        (lambda: bj.identify(key(0), var_posterior(), draws=HUGE), "draws.*limit"),
        (lambda: bj.sample_prior(key(0), NOISE, HUGE), "draws.*limit"),
        (lambda: bj.restrictions.sign("a", "y", "+", range(HUGE)), "horizon.*limit"),
        (lambda: bj.analysis.impulse_responses(small_known(), HUGE), "horizon.*limit"),
        (lambda: bj.analysis.components(key(0), small_known(), draws=HUGE), "limit"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(bj.BridgeError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: bj.update(key(0), var_posterior(), VAR_DATA[1:], sampler=bj.SMC()),
            "sampler=",
        ),
        (lambda: bj.SMC(exponent=3.0), "exponent"),
        (lambda: bj.SMC(stages=5, ess_ratio=0.9), "ess_ratio"),
        (lambda: bj.identify(key(0), var_posterior(), max_rotations=9), "rotations"),
        (lambda: backtest(whole_path=True), "whole_path"),
        (lambda: backtest(particles=99), "particles"),
        (lambda: backtest(levels=["y"], averages=["y"]), "levels"),
    ],
)
def test_an_idle_argument_warns(call, message):
    # The suite turns the warning into an error, which spares the run.
    with pytest.raises(bj.BridgeWarning, match=f"{message}.* no effect"):
        call()


def test_predictive_draws_keep_entries_in_any_units():
    assert_moments(DENSITY.sample(key(0)) / UNITS, np.zeros(3), CORRELATIONS)


def test_the_minnesota_prior_follows_the_units():
    model = bj.models.bvar(NAMES, 2)
    one = model.exact(VAR_DATA)
    other = model.exact(VAR_DATA * UNITS)
    log_jacobian = (len(VAR_DATA) - 2) * np.log(UNITS).sum()
    assert other.tightness == pytest.approx(one.tightness)
    assert other.log_evidence + log_jacobian == pytest.approx(one.log_evidence)
    np.testing.assert_allclose(other.law.mean[-1] / UNITS, one.law.mean[-1], rtol=1e-5)

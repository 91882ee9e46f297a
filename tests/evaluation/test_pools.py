import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bridgejax as bj
from bridgejax.evaluation.pools import optimal_logits
from bridgejax.evaluation.records import Backtest
from tests.support import (
    noise_posterior,
)


def normal_backtests(outcomes, sds):
    origins = pd.period_range("1950Q1", periods=len(outcomes), freq="Q", name="origin")
    tests = {}
    for sd in sds:
        scores = stats.norm.logpdf(outcomes, 0, sd)
        records = pd.DataFrame(
            {
                "origin": origins,
                "last_seen": origins,
                "variable": "y",
                "horizon": 1,
                "conditional": False,
                "outcome": outcomes,
                "log_score": scores,
                "pit": stats.norm.cdf(outcomes, 0, sd),
            }
        )
        tests[sd] = Backtest(
            records,
            pd.Series(np.r_[0, scores.cumsum()[:-1]], origins, name="log_evidence"),
            noise_posterior(),
        )
    return tests


@pytest.mark.long
def test_pools_find_the_optimum_using_only_the_past():
    outcomes = np.random.default_rng(0).normal(size=120) * np.tile([0.5, 0.5, 2.0], 40)
    tests = normal_backtests(outcomes, (0.5, 2.0))
    past = outcomes[:-1]

    def by_score(w):
        return -np.log(
            w * stats.norm.pdf(past, 0, 0.5) + (1 - w) * stats.norm.pdf(past, 0, 2)
        ).sum()

    def by_pit(w):
        return stats.cramervonmises(
            w * stats.norm.cdf(past, 0, 0.5) + (1 - w) * stats.norm.cdf(past, 0, 2),
            "uniform",
        ).statistic

    for objective, loss in (("log_score", by_score), ("pit", by_pit)):
        pool = bj.evaluation.pool(tests, objective=objective)
        assert pool.weights.iloc[-1, 0] == pytest.approx(
            optimize.minimize_scalar(loss, bounds=(0, 1)).x, abs=5e-3
        )
    changed = bj.evaluation.pool(
        normal_backtests(np.r_[outcomes[:60], 3 * outcomes[60:]], (0.5, 2.0)),
        objective="pit",
    )
    pd.testing.assert_frame_equal(changed.weights[:61], pool.weights[:61])
    assert pool.calibration()["p_value"] > 0.001
    assert pool.plot().axes[0].has_data()
    averaged = bj.evaluation.pool(tests, objective=None, optimise="prior")
    evidence = [stats.norm.logpdf(outcomes, 0, sd).sum() for sd in (0.5, 2.0)]
    assert averaged.scores["log_score"].sum() == pytest.approx(
        np.logaddexp(*evidence) - np.log(2)
    )
    prior = bj.evaluation.pool(tests, optimise="prior").prior
    assert prior.iloc[:8].eq(0.5).all(axis=None)


def test_an_optimised_prior_overcomes_a_large_gap_in_evidence():
    scores = np.tile([-2.0, -1.0], (20, 1))
    evidence = np.tile([0.0, -40.0], (20, 1))
    known = np.ones((1, 20))
    pits = np.full((20, 2), 0.5)
    (logits,) = optimal_logits(known, evidence, scores, pits, "log_score")
    worse, better = logits + evidence[0]
    assert better - worse > 5

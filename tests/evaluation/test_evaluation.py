import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bridgejax as bj
from bridgejax.evaluation.density import Predictive
from bridgejax.evaluation.pools import _optimise
from bridgejax.evaluation.records import Backtest, uniformity
from tests.support import (
    NOISE,
    NOISE_DATA,
    SIGMAS,
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    VAR_DATA,
    condition,
    future_law,
    key,
    noise_grid,
    noise_posterior,
    quarterly,
    small_known,
    small_space,
    var_posterior,
)


def test_density_given_a_nowcast_and_a_partly_observed_quarter():
    data = SMALL_DATA.copy()
    data.iloc[-1, 0] = np.nan
    mean, cov = future_law(small_space(SMALL_PARAMS), data, 4)
    mean, cov, _ = condition(mean, cov, np.eye(28)[1], 3.0)
    rows = np.array([np.eye(28)[0:28:7].mean(axis=0), np.eye(28)[15]])
    law = stats.multivariate_normal(rows @ mean, rows @ cov @ rows.T)
    known = bj.Posterior.at(SMALL, SMALL_PARAMS, data)
    density = bj.evaluation.predictive(
        known,
        bj.path("output", 1, 4).mean(),
        bj.path("rate", 3),
        given=bj.path("rate", 1).equals(3.0),
    )
    assert density.log_score([0.5, 2.0]) == pytest.approx(law.logpdf([0.5, 2.0]))
    assert density.log_score([0.5, np.nan]) == pytest.approx(
        stats.norm.logpdf(0.5, law.mean[0], law.cov[0, 0] ** 0.5)
    )


def test_scores_of_a_mixture_match_integration():
    rng = np.random.default_rng(0)
    weights, means, sds = (
        rng.dirichlet(np.full(4000, 5.0)),
        rng.normal(size=4000),
        rng.uniform(0.5, 2, 4000),
    )
    row = (
        Predictive(("x",), weights, means[:, None], sds[:, None, None] ** 2)
        .scores([1.0])
        .iloc[0]
    )
    grid = np.arange(-12, 12, 0.02) + 0.01
    cdf = stats.norm.cdf(grid[:, None], means, sds) @ weights
    assert row["crps"] == pytest.approx(
        0.02 * np.sum((cdf - (grid > 1)) ** 2), abs=4.5 * 0.3 / np.sqrt(32_000)
    )
    assert (row["pit"], row["log_score"]) == pytest.approx(
        (
            stats.norm.cdf(1, means, sds) @ weights,
            np.log(stats.norm.pdf(1, means, sds) @ weights),
        )
    )


def test_parameter_uncertainty_and_feedback_match_quadrature():
    mean, sd, weights, _ = noise_grid()
    posterior, params = noise_posterior(), noise_posterior().params
    first, second = stats.norm.pdf(3.0, mean, sd), stats.norm.pdf(1.0, mean, sd)
    density = bj.evaluation.predictive(
        posterior, bj.path("y", 2), given=bj.path("y", 1).equals(3.0)
    )
    ours = (
        stats.norm.pdf(3.0, params["mean"], params["sd"]),
        stats.norm.pdf(1.0, params["mean"], params["sd"]),
    )
    error = np.std(
        ours[0] / ours[0].mean() * (ours[1] / np.average(ours[1], weights=ours[0]) - 1)
    ) / np.sqrt(600)
    assert density.log_score([1.0]) == pytest.approx(
        np.log(np.average(second, weights=weights * first)), abs=4.5 * error
    )


def test_backtest_at_known_parameters_matches_brute_force():
    test = bj.evaluation.backtest(
        key(0),
        small_known(),
        SMALL_DATA,
        origins=("1991Q1", "1992Q3"),
        horizons=(1, 2),
        levels=["output"],
        condition_on=["rate"],
        progress=False,
    )
    errors = {False: [], True: []}
    for rows in range(5, 11):
        mean, cov = future_law(small_space(SMALL_PARAMS), SMALL_DATA[:rows], 2)
        outcome = SMALL_DATA[rows : rows + 2].to_numpy()
        for conditional in errors:
            centre = (
                condition(mean, cov, np.eye(14)[8], outcome[1, 1])[0]
                if conditional
                else mean
            )
            errors[conditional].append(
                [outcome[:, 0].sum() - centre[0] - centre[7], outcome[1, 1] - centre[8]]
            )
    free, given = (np.array(errors[conditional]) for conditional in (False, True))
    rmse = np.sqrt(np.mean(free**2, axis=0))
    np.testing.assert_allclose(
        test.rmse().loc[2],
        [*rmse, rmse.mean(), np.linalg.slogdet(free.T @ free / 6)[1]],
    )
    assert test.gains().loc[2, "output"] == pytest.approx(
        100 * (1 - np.sqrt(np.mean(given[:, 0] ** 2)) / rmse[0])
    )
    moves = SMALL_DATA["rate"].diff(2).abs().to_numpy()[6:]
    assert test.by_move(2).loc[(2, 2), "output"] == pytest.approx(
        np.sqrt(np.mean(given[moves > np.median(moves), 0] ** 2))
    )
    assert test.between("1992Q1", "1992Q4").summary().loc[("rate", 2), "count"] == 3
    assert (
        len(test.plot().axes) == 2
        and len(test.plot(pits=True).axes) == 2
        and "records" in test.to_datatree()
    )


def test_one_step_log_scores_add_up_to_the_evidence():
    model = var_posterior().model
    test = bj.evaluation.backtest(
        key(0),
        model,
        VAR_DATA,
        origins=("2002Q4", "2004Q3"),
        horizons=[1],
        draws=4000,
        progress=False,
    )
    joint = test.records[test.records["variable"] == "(joint)"]["log_score"]
    truth = model.exact(VAR_DATA).log_evidence - model.exact(VAR_DATA[:-8]).log_evidence
    assert joint.sum() == pytest.approx(truth, abs=4.5 * np.sqrt(8 / 4000))


def test_vintages_are_driven_by_update():
    vintages = [NOISE_DATA[:7] + 0.2, NOISE_DATA[:8] - 0.1, NOISE_DATA[:9]]
    test = bj.evaluation.backtest(
        key(0), NOISE, NOISE_DATA, vintages=vintages, horizons=[1], progress=False
    )
    assert test.posterior.diagnostics["method"] == "update"
    np.testing.assert_allclose(
        test.log_evidence,
        [noise_grid(vintage)[3] for vintage in vintages],
        atol=4.5 * test.posterior.log_evidence_error,
    )


def test_uniformity_matches_scipy():
    pits = np.random.default_rng(0).beta(1.3, 1, size=80)
    expected = stats.kstest(pits, "uniform")
    assert uniformity(pits)["distance"] == pytest.approx(expected.statistic)
    assert uniformity(pits)["p_value"] == pytest.approx(expected.pvalue, rel=0.1)


def test_model_probabilities_and_mixtures():
    posteriors = {
        tightness: bj.estimate(
            key(0),
            bj.models.bvar(list(VAR_DATA), 1, tightness=tightness),
            VAR_DATA,
            particles=128,
        )
        for tightness in (0.2, 0.4)
    }
    probabilities = bj.evaluation.model_probabilities(posteriors, [1, 3])
    assert probabilities[0.4] / probabilities[0.2] == pytest.approx(
        3 * np.exp(posteriors[0.4].log_evidence - posteriors[0.2].log_evidence)
    )
    densities = {
        name: bj.evaluation.predictive(posterior, bj.path("y", 1))
        for name, posterior in posteriors.items()
    }
    expected = sum(
        probabilities[name] * np.exp(density.log_score([1.0]))
        for name, density in densities.items()
    )
    assert bj.evaluation.mix(densities, probabilities).log_score(
        [1.0]
    ) == pytest.approx(np.log(expected))
    with pytest.raises(bj.ModelError, match="proper prior"):
        bj.evaluation.model_probabilities([posteriors[0.2], var_posterior()])
    with pytest.raises(bj.ModelError, match="different data"):
        bj.evaluation.model_probabilities([posteriors[0.2], noise_posterior()])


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


@pytest.mark.tuned
def test_pools_find_the_optimum_using_only_the_past():
    outcomes = np.random.default_rng(0).normal(size=120) * np.tile([0.5, 0.5, 2.0], 40)
    tests, past = normal_backtests(outcomes, (0.5, 2.0)), outcomes[:-1]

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
    assert pool.calibration()["p_value"] > 0.001 and pool.plot().axes[0].has_data()
    averaged = bj.evaluation.pool(tests, objective=None, optimise="prior")
    evidence = [stats.norm.logpdf(outcomes, 0, sd).sum() for sd in (0.5, 2.0)]
    assert averaged.scores["log_score"].sum() == pytest.approx(
        np.logaddexp(*evidence) - np.log(2)
    )
    assert (
        bj.evaluation.pool(tests, optimise="prior")
        .prior.iloc[:8]
        .eq(0.5)
        .all(axis=None)
    )


def test_parameters_that_have_seen_the_outcomes_are_flagged():
    design = {
        "origins": ("1991Q3", "1992Q1"),
        "horizons": [1],
        "reestimate_every": None,
        "progress": False,
    }
    with pytest.warns(bj.BridgeWarning, match="in-sample"):
        bj.evaluation.backtest(key(0), noise_posterior(), NOISE_DATA, **design)


def test_the_crps_of_one_normal_is_exact():
    row = (
        Predictive(("x",), np.ones(1), np.zeros((1, 1)), np.full((1, 1, 1), 4.0))
        .scores([1.0])
        .iloc[0]
    )
    z = 0.5
    assert row["crps"] == pytest.approx(
        2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    )


def test_regimes_are_weighed_exactly_by_what_is_given():
    model, predictive = bj.models.switching_ar("y", 2, 0), bj.evaluation.predictive
    levels, transition = np.array([-3.0, 2.0]), np.array([[0.9, 0.1], [0.05, 0.95]])
    params = {
        "intercept": levels,
        "variance": np.full(2, 0.25),
        "ar": np.zeros(0),
        "transition": transition,
    }
    draws = {name: np.repeat(value[None], 2048, 0) for name, value in params.items()}
    posterior = bj.Posterior.from_draws(
        model, draws, quarterly(np.full((8, 1), 2.0), ["y"])
    )
    odds = transition[1] * transition[:, 0]
    later = predictive(posterior, bj.path("y", 1), given=bj.path("regime", 2).equals(0))
    assert later.mean[0] == pytest.approx(odds @ levels / odds.sum())
    slump = predictive(
        posterior,
        bj.path("y", 3),
        given=bj.path("y", 1, 2).equals([2, -3]),
        update_parameters=False,
    )
    assert abs(slump.mean[0] - transition[0] @ levels) < SIGMAS * 5 * 0.3 / 4096**0.5
    with pytest.raises(bj.ScenarioError, match="only for its observable"):
        predictive(posterior, bj.path("regime", 1))
    with pytest.raises(bj.ScenarioError, match="256 regime paths"):
        predictive(
            posterior,
            bj.path("y", 1),
            given=bj.path("y", 8).equals(0),
            update_parameters=False,
        )


def test_an_irrelevant_condition_gains_nothing_despite_a_nowcast_and_a_missing_outcome():
    def space(p):
        return bj.StateSpace(
            np.zeros((3, 3)),
            np.eye(3),
            np.eye(3),
            obs_intercept=np.array([1.0, 1.0, 0.0]) * p["m"],
        )

    model = bj.Model(space, {"m": bj.priors.normal(0, 1)}, observables=["a", "b", "c"])
    data = quarterly(np.random.default_rng(0).normal(size=(12, 3)), model.observables)
    data.iloc[9, 2] = np.nan
    posterior = bj.Posterior.from_draws(model, {"m": np.linspace(-1, 1, 101)}, data[:8])
    options = {
        "horizons": [1],
        "nowcast": ["a"],
        "condition_on": ["c"],
        "reestimate_every": None,
        "progress": False,
    }
    test = bj.evaluation.backtest(
        key(0), posterior, data, origins=data.index[[7, 10]], **options
    )
    np.testing.assert_allclose(test.gains(), 0, atol=1e-9)
    assert "2 origins" in repr(test.between("1992:1", "Q2 1992"))
    with pytest.raises(bj.DataError, match="not one period"):
        test.between("1992", "1992")


def test_evidence_is_not_compared_across_dropped_rows_and_labels_are_read():
    def fitted(**options):
        return bj.estimate(
            key(0), bj.models.bvar(list(VAR_DATA), 1, **options), VAR_DATA, particles=8
        )

    whole = fitted()
    with pytest.raises(bj.ModelError, match="different data"):
        bj.evaluation.model_probabilities(
            [whole, fitted(outliers={VAR_DATA.index[9]: np.inf})]
        )
    both = {"a": whole, "b": whole}
    assert bj.evaluation.model_probabilities(both, pd.Series({"b": 0.9, "a": 0.1}))[
        "b"
    ] == pytest.approx(0.9)
    with pytest.raises(bj.ModelError, match="labels a, b"):
        bj.evaluation.model_probabilities(both, pd.Series({"B": 0.9, "A": 0.1}))
    with pytest.raises(bj.ModelError, match="weight for each"):
        bj.evaluation.model_probabilities(both, 0.7)
    own = pd.Series(np.arange(VAR_DATA.shape[1]) / 2, VAR_DATA.columns)
    labelled = fitted(own_lag=own[::-1])
    assert (
        labelled.log_evidence
        == fitted(own_lag=own.to_numpy()).log_evidence
        != whole.log_evidence
    )
    assert labelled.model.recipe["arguments"]["own_lag"] == own.to_dict()


def test_an_optimised_prior_overcomes_a_large_gap_in_evidence():
    scores, evidence = np.tile([-2.0, -1.0], (20, 1)), np.tile([0.0, -40.0], (20, 1))
    logits = (
        _optimise(
            np.ones((1, 20)), evidence, scores, np.full((20, 2), 0.5), "log_score"
        )[0]
        + evidence[0]
    )
    assert logits[1] - logits[0] > 5

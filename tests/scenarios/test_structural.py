"""Against (9)-(19) of Antolin-Diaz, Petrella and Rubio-Ramirez, written out in full."""

import functools

import numpy as np
import pytest
from scipy import linalg, stats

import bridgejax as bj
from tests.support import (
    VAR_DATA,
    assert_moments,
    assert_same_law,
    key,
    stacked_law,
    var_posterior,
)

H = 4
NAMES = ["supply", "demand", "policy"]
RATES = np.array([1.0, 1.5, 2.0, 2.5])
POINT = {
    "intercept": np.full(3, 0.2),
    "ar": np.array([[[0.6, 0.0, -0.2], [0.2, 0.5, 0.0], [0.2, 0.3, 0.7]]]),
    "cov": np.array([[0.9, 0.1, 0.0], [0.1, 0.4, 0.1], [0.0, 0.1, 0.4]]),
}
SPACE = bj.StateSpace(
    POINT["ar"][0],
    np.linalg.cholesky(POINT["cov"]),
    np.eye(3),
    state_intercept=POINT["intercept"],
    initial_mean=VAR_DATA.iloc[-1].to_numpy(),
    initial_cov=np.zeros((3, 3)),
)
_mean, _cov = stacked_law(SPACE, H)
_places = np.arange(9 * H).reshape(H, 9)
_observables = _places[:, :3].ravel()
_shocks = _places[:, 6:].ravel()
# The observables are B + M e, where e holds the shocks.
B = _mean[_observables]
M = _cov[np.ix_(_observables, _shocks)]
RATE = np.eye(3 * H)[2::3]


@functools.cache
def known(order=("y", "p", "r")):
    return bj.identify(
        key(0),
        bj.Posterior.at(var_posterior().model, POINT, VAR_DATA),
        shocks=NAMES,
        order=order,
    )


def run(*conditions, posterior=None, draws=20_000, **options):
    return bj.forecast(
        key(0),
        posterior or known(),
        bj.Scenario(*conditions, **options),
        horizon=H,
        draws=draws,
        progress=False,
    )


def papers_law(omega, held):
    """(13), (14) and (17): the shocks' mean and covariance. The `held` stay N(0, 1)."""
    D = np.vstack([RATE @ M, np.eye(3 * H)[held]])
    inverse = np.linalg.pinv(D)
    null = linalg.null_space(D)
    mean = inverse @ np.r_[RATES - RATE @ B, np.zeros(len(held))]
    imposed = linalg.block_diag(omega, np.eye(len(held)))
    return mean, inverse @ imposed @ inverse.T + null @ null.T


OTHERS = [i for i in range(3 * H) if i % 3 != 2]
GIVEN = 0.2 * np.eye(H) + 0.1


@pytest.mark.parametrize(
    ("cov", "omega", "driven_by", "held"),
    [
        (None, np.zeros((H, H)), "policy", OTHERS),
        (GIVEN, GIVEN, None, []),
        ("unconditional", RATE @ M @ M.T @ RATE.T, "policy", OTHERS),
        (
            GIVEN,
            GIVEN,
            [bj.shocks("policy", 1, 2), bj.shocks("demand", 2, 4)],
            [0, 1, 3, 6, 8, 9, 11],
        ),
    ],
)
def test_draws_and_plausibility(cov, omega, driven_by, held):
    rate = bj.path("r", 1, H)
    forecast = run(
        rate.equals(RATES) if cov is None else rate.distributed(RATES, cov),
        driven_by=driven_by,
    )
    mean, spread = papers_law(omega, held)
    assert_moments(forecast.shocks, mean, spread)
    assert_moments(forecast.paths, B + M @ mean, M @ spread @ M.T)
    row = bj.analysis.plausibility(forecast).summary().iloc[0]
    assert row["shock_size"] == pytest.approx(np.linalg.norm(mean))
    if cov is None:
        assert (row["kl"], row["q"]) == (np.inf, 1.0)
    else:
        precision = np.linalg.inv(spread)
        kl = (
            np.trace(precision)
            + mean @ precision @ mean
            - 3 * H
            + np.linalg.slogdet(spread)[1]
        ) / 2
        assert (row["kl"], row["q"]) == pytest.approx(
            (kl, (1 + np.sqrt(1 - np.exp(-2 * kl / (3 * H)))) / 2)
        )


def test_ranking_and_the_divergence_of_noisy_news():
    near, far = (
        run(bj.path("r", 1).observed(RATE[0] @ B + gap, 0.5), draws=10, name=name)
        for gap, name in ((0.2, "near"), (2.0, "far"))
    )
    table = bj.analysis.plausibility(far, near).summary()
    variance = 1 / (1 / 0.4 + 4)
    shift = 0.2 * 0.4 / 0.65
    assert list(table.index) == ["near", "far"]
    assert table["kl"].iloc[0] == pytest.approx(
        ((0.4 + shift**2) / variance - 1 + np.log(variance / 0.4)) / 2
    )


@pytest.mark.long
def test_intervals_leave_the_other_shocks_standard_normal():
    forecast = run(
        bj.path("r", 1, 2).above(RATES[:2] + RATE[:2] @ B),
        driven_by="policy",
        draws=4000,
    )
    assert_moments(forecast.shocks[:, :, :2], np.zeros(2 * H), np.eye(2 * H))
    rng = np.random.default_rng(0)
    kept = []
    for shocks in rng.normal(size=(1500, 3 * H)):
        # The first policy shock is drawn within its bound, and the second is tried
        # until it meets its own.
        while True:
            low = (RATES[0] - (RATE[0] @ M)[:2] @ shocks[:2]) / (RATE[0] @ M)[2]
            tries = np.tile(shocks, (200, 1))
            tries[:, 2] = stats.norm.isf(rng.random(200) * stats.norm.sf(low))
            tries[:, 5] = rng.normal(size=200)
            good = tries[tries @ (RATE[1] @ M) > RATES[1]]
            if len(good):
                kept.append(B + M @ good[0])
                break
    assert_same_law(forecast.paths, kept, (4000, 1500))


def test_conditions_on_observables_do_not_depend_on_the_rotation():
    one, other = (
        run(bj.path("r", 1, H).equals(RATES), posterior=known(order))
        for order in (("y", "p", "r"), ("r", "y", "p"))
    )
    assert_same_law(one.paths, other.paths, (20_000, 20_000))
    assert one.log_probability == pytest.approx(other.log_probability)
    assert abs(one.shocks.mean(axis=0) - other.shocks.mean(axis=0)).max() > 0.1


def test_driving_shocks_that_cannot_reach():
    with pytest.raises(bj.ScenarioError, match=r"\(policy\) cannot reach y\[1\]"):
        run(bj.path("y", 1).equals(0.0), driven_by="policy")
    both = bj.path("r", 1, H).equals(RATES), bj.path("p", 1, H).equals(0.0)
    with pytest.raises(bj.ScenarioError, match="8 conditions and 4 driving shocks"):
        run(*both, driven_by="demand")
    with pytest.warns(bj.BridgeWarning, match="least squares cannot meet it"):
        forecast = run(*both, driven_by="demand", least_squares=True, draws=20)
    misses = np.c_[forecast["r"] - RATES, forecast["p"]]
    np.testing.assert_allclose(
        misses @ np.vstack([M[2::3], M[1::3]])[:, 1::3], 0, atol=1e-9
    )
    assert forecast.diagnostics["largest_miss"] == pytest.approx(np.abs(misses).max())


def test_unidentified_shocks_are_flagged():
    with pytest.warns(bj.BridgeWarning, match="recursive ordering"):
        run(
            bj.shocks("r", 1).equals(1.0),
            posterior=bj.Posterior.at(var_posterior().model, POINT, VAR_DATA),
            draws=10,
        )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The scenario's log probability has a standard")
def test_gibbs_on_an_identified_var_reaches_the_extended_posterior():
    """With every future value given, the target is that of the longer sample.

    Those values are so far out that their density is known only roughly.
    """
    signs = [
        bj.restrictions.sign("policy", "r", "+"),
        bj.restrictions.sign("policy", "p", "-"),
        bj.restrictions.zero("policy", "y"),
    ]
    extended = VAR_DATA.copy()
    extended.loc[extended.index[-1] + 1] = extended.iloc[-1] + np.array(
        [3.0, 3.0, -3.0]
    )
    exact = bj.identify(
        key(1), bj.estimate(key(2), var_posterior().model, extended), *signs
    )
    scenario = bj.Scenario.from_table(
        extended[-1:], driven_by=["policy", "other_1", "other_2"]
    )
    forecast = bj.forecast(
        key(0),
        bj.identify(key(0), var_posterior(), *signs),
        scenario,
        horizon=1,
        draws=4096,
        update_parameters=True,
        progress=False,
    )

    def impact(params):
        return np.linalg.cholesky(params["cov"]) @ params["rotation"][:, :, :1]

    assert forecast.method == "gibbs"
    assert_same_law(impact(forecast.params), impact(exact.params), (1024, 2000))
    assert_same_law(forecast.params["cov"], exact.params["cov"], (1024, 2000))


def test_news_that_the_drivers_cannot_reach_is_refused():
    with pytest.raises(bj.ScenarioError, match=r"cannot reach y\[1\]"):
        run(bj.path("y", 1).observed(5.0, 0.01), driven_by="policy")


def test_least_squares_does_not_invert_rounding():
    """With `p` put first by a rotation, the second shock's impact on it is 1e-17."""
    posterior = known(("p", "y", "r"))
    with pytest.warns(bj.BridgeWarning, match="least squares cannot meet it"):
        forecast = run(
            bj.path("p", 1).equals(3.0),
            posterior=posterior,
            driven_by="demand",
            least_squares=True,
        )
    assert_moments(forecast.shocks, np.zeros(3 * H), np.eye(3 * H))


def test_the_divergence_with_least_squares_and_with_repeated_news():
    def kl(*conditions, **options):
        return (
            bj.analysis.plausibility(run(*conditions, draws=10, **options))
            .summary()["kl"]
            .iloc[0]
        )

    law = bj.path("r", 1, H).distributed(RATES, GIVEN)
    assert kl(law, driven_by="policy", least_squares=True) == pytest.approx(
        kl(law, driven_by="policy")
    )
    survey = bj.path("r", 1).observed
    assert kl(survey(2.0, 0.5), survey(2.0, 0.5)) == pytest.approx(
        kl(survey(2.0, 0.5 / 2**0.5))
    )


def test_the_shock_size_of_an_interval_averages_over_the_other_shocks():
    forecast = run(bj.path("p", 1).above(B[1]), driven_by="demand", draws=10)
    bounds = np.random.default_rng(0).normal(size=200_000) * M[1, 0] / M[1, 1]
    size = bj.analysis.plausibility(forecast).summary()["shock_size"].iloc[0]
    assert size == pytest.approx(
        np.mean(stats.norm.pdf(bounds) / stats.norm.sf(bounds)), abs=4.5 * 0.62 / 16
    )


@pytest.mark.long
def test_a_floor_truncates_a_distributed_path():
    forecast = run(
        bj.path("r", 1).distributed(0.5, 1.0), bj.path("r", 1, 2).above(0.0), draws=4000
    )
    truth = stats.truncnorm.rvs(-0.5, np.inf, 0.5, size=20_000, random_state=0)
    assert_same_law(forecast["r"][:, 0], truth, (4000, 20_000))

"""Drivers, announcements and losses, against a stacked linear system."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpyro import distributions as dist
from scipy import optimize, stats

import bridgejax as bj
from bridgejax.backend.runtime import computing, take
from bridgejax.scenarios.origin import future_of
from bridgejax.scenarios.plan import choose_bridge
from tests.scenarios import keynesian as nk

key = jax.random.key
POSTERIOR, LAST = nk.history([[1.0, 0.5, 0.0], [0.5, -2.0, 1.0]])
HORIZON = 8
PEG = bj.path("rate", 1, 4).equals(0.5)
ANNOUNCED = PEG.by("em", announced=True)
LOSS = bj.minimise(bj.path("pi", 1, 12), 0.5 * bj.path("gap", 1, 12), discount=0.99)
OPTIMAL = LOSS.by("em", announced=True)
QUIET = {"noise": 0.0}


def forecast(scenario, posterior=POSTERIOR, draws=64, **options):
    options = {"horizon": HORIZON, "draws": draws, "progress": False} | options
    return bj.forecast(key(0), posterior, scenario, **options)


def replanned(shocks, dates, revision):
    """The path if the moves of the first `dates` are revised after each date's shocks.

    `revision(date, expected)` gives the change in the moves from that date on.
    """
    last, plan, rows = LAST, np.zeros(nk.PERIODS), []
    for date, own in enumerate(shocks):
        known = np.outer(plan[date:], [0, 0, 1])
        known[0] += own * [1, 1, date >= dates]
        if date < dates:
            change = revision(date, nk.foresee(last, known))
            plan[date:dates] += change
            known[: dates - date, 2] += change
        last = nk.foresee(last, known)[0]
        rows.append(last)
    return np.array(rows)


def test_an_announced_path_is_announced_anew_after_each_dates_shocks():
    responses = nk.news_responses(4)[:, 2]

    def revision(date, expected):
        left = 4 - date
        return np.linalg.solve(responses[:left, :left], -0.5 - expected[:left, 2])

    paths = forecast(ANNOUNCED)
    np.testing.assert_allclose(paths["rate"][:, :4], 0.5, atol=1e-10)
    for path, shocks in zip(nk.variables_of(paths)[:4], paths.shocks, strict=False):
        np.testing.assert_allclose(path, replanned(shocks, 4, revision), atol=1e-7)
    assert np.isnan(paths.log_probability)
    assert not paths.diagnostics["parameters_updated"]


def test_without_attention_an_announcement_is_a_surprise():
    unheeded = forecast(PEG.by("em", announced=True, attention=0.0))
    for other in (PEG.by("em"), bj.Scenario(PEG, driven_by="em")):
        np.testing.assert_allclose(unheeded.paths, forecast(other).paths, atol=1e-7)


def squares_of(path, dates):
    """The entries of `LOSS` from some date on, with their discounts."""
    roots = np.sqrt(0.99 ** np.arange(dates))
    return np.concatenate(
        [path[:dates, 1].T * roots, 0.5 * path[:dates, 0].T * roots], -1
    ).T


def test_an_optimal_plan_stands_and_later_shocks_add_their_best_responses():
    responses = nk.news_responses(12)
    paths = forecast(OPTIMAL)
    for path, shocks in zip(nk.variables_of(paths)[:3], paths.shocks, strict=False):

        def revision(date, expected, shocks=shocks):
            left = 12 - date
            if date:  # only the date's own shocks are answered
                expected = nk.foresee(np.zeros(5), [shocks[date] * [1, 1, 0]])
            slopes = squares_of(responses[:, :, :left], left)
            return np.linalg.lstsq(slopes, -squares_of(expected, left))[0]

        np.testing.assert_allclose(path, replanned(shocks, 12, revision), atol=1e-7)
    loss = paths.loss()
    assert list(loss.index) == ["pi[1..12]", "0.5 * gap[1..12]", "total"]
    assert loss.loc["total", "after"] < loss.loc["total", "before"]


@pytest.mark.long
def test_a_policy_beyond_the_horizon_is_charted_and_reported(tmp_path):
    bound = bj.path("rate", 1, 12).above(-1.0).by("em")
    paths = forecast(bj.Scenario(OPTIMAL, bound), draws=256)
    paths.plot()
    bj.report(tmp_path / "book.xlsx", paths)
    bj.report(tmp_path / "page.html", paths, baseline=forecast(None, draws=256))
    assert "Policy minimises" in (tmp_path / "page.html").read_text()


@pytest.mark.long
def test_a_bound_on_the_instrument_gives_the_constrained_minimum():
    responses = nk.news_responses(12)
    free = nk.foresee(LAST, [[0, 0, 0]])
    # In terms of the rate's path the bounds are simple ones.
    per_rate = responses @ np.linalg.inv(responses[:12, 2])
    slopes = squares_of(per_rate, 12)
    at_zero = free - per_rate @ free[:12, 2]
    best = optimize.lsq_linear(slopes, -squares_of(at_zero, 12), (-1.0, 0.5), "bvls")
    assert best.active_mask.any()

    bounds = bj.path("rate", 1, 12).between(0.0, 1.5).by("em")
    paths = forecast(bj.Scenario(OPTIMAL, bounds, under=QUIET))
    expected = (at_zero + per_rate @ best.x)[:HORIZON]
    np.testing.assert_allclose(nk.variables_of(paths)[0], expected, atol=1e-7)
    np.testing.assert_allclose(paths.loss().loc["total", "after"], 2 * best.cost, 1e-6)
    noisy = forecast(bj.Scenario(OPTIMAL, bounds, under={"noise": 0.3}))["rate"]
    assert noisy.min() == pytest.approx(0, abs=1e-9) and noisy.max() <= 1.5 + 1e-9


@pytest.mark.long
def test_news_beside_a_policy_is_read_under_that_policy():
    draws = 4000
    policy = forecast(ANNOUNCED, draws=draws)
    both = forecast(bj.Scenario(ANNOUNCED, bj.path("pi", 2).equals(1.0)), draws=draws)
    np.testing.assert_allclose(both["rate"][:, :4], 0.5, atol=1e-9)
    np.testing.assert_allclose(both["pi"][:, 1], 1.0, atol=1e-9)
    news, gap = policy["pi"][:, 1], policy["gap"][:, 2]
    line = stats.linregress(news - 1.0, gap)
    error = np.hypot(line.intercept_stderr, both["gap"][:, 2].std() / draws**0.5)
    assert abs(both["gap"][:, 2].mean() - line.intercept) < 4 * error
    density = stats.norm(news.mean(), news.std()).logpdf(1.0)
    assert both.log_probability == pytest.approx(density, abs=0.1)


FLOORED = bj.models.with_floor(nk.MODEL, "rate", 0.0)
WITH_DRIVERS = [
    bj.Scenario(ANNOUNCED, bj.path("pi", 2, 5).mean().equals(0.0).by("eu")),
    bj.Scenario(LOSS.by("em"), bj.path("rate", 1, 12).above(0.5).by("em")),
    bj.Scenario(
        OPTIMAL, bj.shocks("er", 3).equals(2).by("er", announced=True), under=FLOORED
    ),
]


@functools.cache
def path_function(number):
    scenario = WITH_DRIVERS[number]
    future = future_of(POSTERIOR, HORIZON, scenario)
    laws = future.filter(POSTERIOR.params).law
    bridge, _ = choose_bridge(scenario, future, laws)
    law = bridge.problem.reference(take(laws, 0))
    zero = law.zero_noise(HORIZON)
    return jax.jit(lambda shocks: law.path(zero._replace(shocks=shocks)))


@pytest.mark.long
@settings(max_examples=30, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.integers(0, 2), st.integers(1, HORIZON - 1), st.integers(0, 2**31))
def test_no_value_depends_on_a_later_shock(number, date, seed):
    one, other = np.random.default_rng(seed).normal(size=(2, HORIZON, 3))
    other[:date] = one[:date]
    with computing():
        first, second = map(np.asarray, map(path_function(number), (one, other)))
    np.testing.assert_allclose(first[:date], second[:date], 0, 1e-9, equal_nan=False)
    assert np.abs(first[date] - second[date]).max() > 1e-3


@pytest.mark.long
def test_a_long_peg_warns_of_the_puzzle_and_less_attention_tames_it():
    peg = bj.path("rate", 1, 24).equals(0.9)
    with pytest.warns(bj.BridgeWarning) as caught:
        forecast(peg.by("em", announced=True))
    assert "forward-guidance puzzle" in str(caught[0].message)
    forecast(peg.by("em", announced=True, attention=0.5))


def test_drivers_that_end_before_their_conditions_say_that_they_foresee():
    early = [bj.shocks("em", 1), bj.shocks("er", 1)]
    with pytest.warns(bj.BridgeWarning, match="then foresees"):
        forecast(bj.Scenario(bj.path("rate", 1, 2).equals(0.5), driven_by=early))


def test_a_policy_is_paired_decomposed_saved_and_reported(tmp_path):
    paths, baseline = forecast(ANNOUNCED), forecast(None)
    effect = paths.against(baseline)
    assert effect.common_random_numbers
    np.testing.assert_allclose(effect["u"], 0, atol=1e-9)
    parts = bj.analysis.scenario_decomposition(paths, variables=["gap"])
    assert parts.parts == ("eu", "er", "em", "state and errors")
    np.testing.assert_allclose(parts.draws[..., -1], 0, atol=1e-6)
    free = nk.foresee(LAST, [[0, 0, 0]])[:HORIZON, 0]
    np.testing.assert_allclose(
        parts.draws.sum(axis=(2, 3)), paths["gap"] - free, atol=1e-6
    )
    assert bj.analysis.plausibility(paths).summary()["shock_size"].iloc[0] > 0

    paths.save(tmp_path / "policy.bjx")
    loaded = bj.load(tmp_path / "policy.bjx", model=nk.MODEL)
    assert loaded.scenario.label == "rate[1..4] = 0.5 by em (announced)"
    again = bj.analysis.scenario_decomposition(loaded, variables=["gap"])
    np.testing.assert_array_equal(again.draws, parts.draws)
    bj.report(tmp_path / "page.html", loaded, baseline=baseline)
    assert "announced in advance" in (tmp_path / "page.html").read_text()


NAMES = ["gdp_growth", "inflation", "ffr"]
VAR_PARAMS = {
    "intercept": [0.5, 1.0, 0.2],
    "ar": [[[0.5, 0.0, -0.05], [0.2, 0.6, 0.0], [0.2, 0.1, 0.9]]],
    "cov": np.diag([0.6, 2.0, 0.5]),
}
HOLD = bj.path("ffr", 1, 4).equals(1.0)


def recursive_var(data=None):
    data = bj.datasets.us_macro()[NAMES] if data is None else data
    return bj.identify(
        key(0), bj.Posterior.at(bj.models.var(NAMES, 1), VAR_PARAMS, data)
    )


def assert_same_means(one, other):
    errors = np.hypot(*(x.std(axis=0) / len(x) ** 0.5 for x in (one, other)))
    assert (np.abs(one.mean(axis=0) - other.mean(axis=0)) < 4 * errors + 1e-9).all()


@pytest.mark.long
def test_a_nowcast_beside_a_driven_path_is_news():
    ragged = bj.datasets.us_macro()[NAMES].copy()
    ragged.loc["2009Q3", "gdp_growth"] = np.nan
    nowcast = bj.path("gdp_growth", "2009Q3").equals(3.0)
    typed_in = forecast(HOLD.by("ffr"), recursive_var(ragged.fillna(3.0)), 4000)
    scenario = bj.Scenario(HOLD, nowcast, driven_by="ffr")
    assert_same_means(
        forecast(scenario, recursive_var(ragged), 4000).paths, typed_in.paths
    )


def test_a_var_minimises_a_loss_by_surprises():
    posterior = recursive_var()
    transition = np.array(VAR_PARAMS["ar"][0])
    powers = [np.linalg.matrix_power(transition, h) for h in range(HORIZON)]
    free, state = [], posterior.data.iloc[-1].to_numpy()
    for _ in range(HORIZON):
        state = VAR_PARAMS["intercept"] + transition @ state
        free.append(state)
    responses = np.zeros((HORIZON, 3, HORIZON))
    for date, move in zip(*np.tril_indices(HORIZON), strict=True):
        responses[date, :, move] = powers[date - move][:, 2]
    gaps = (np.array(free) - [1, 0, 2])[:, [0, 2]] * [1, 0.1]
    slopes = responses[:, [0, 2]] * np.array([1, 0.1])[:, None]
    moves = np.linalg.lstsq(slopes.reshape(-1, HORIZON), -gaps.ravel())[0]

    loss = bj.minimise(
        bj.path("gdp_growth", 1, 8) - 1, 0.1 * (bj.path("ffr", 1, 8) - 2)
    )
    paths = forecast(loss.by("ffr"), posterior, 4000).paths
    assert_same_means(paths, (free + responses @ moves)[None])


@pytest.mark.long
def test_drivers_work_with_an_event_and_with_a_shock_law():
    posterior = recursive_var()
    peak = bj.event(lambda path: path.inflation.max()).above(6.0)
    driven = forecast(HOLD.by("ffr"), posterior, 40_000)
    kept = driven["inflation"].max(axis=1) > 6
    both = forecast(bj.Scenario(HOLD, peak, driven_by="ffr"), posterior, 4000)
    np.testing.assert_allclose(both["ffr"][:, :4], 1.0, atol=1e-9)
    error = np.hypot(both.log_probability_error, kept.sum() ** -0.5)
    assert error < 0.1
    assert both.log_probability == pytest.approx(np.log(kept.mean()), abs=4 * error)

    fat = bj.Scenario(HOLD.by("ffr"), shock_law=dist.StudentT(3.0))
    paths = forecast(fat, posterior, 4000)
    np.testing.assert_allclose(paths["ffr"][:, :4], 1.0, atol=1e-9)
    assert stats.kstest(paths.shocks[:, 1, 0], stats.t(3).cdf).pvalue > 1e-3


@pytest.mark.long
def test_a_driven_mean_holds_across_the_floor_of_a_var():
    model = bj.models.bvar(NAMES, 1, floor={"ffr": 0.25})
    data = bj.datasets.us_macro()["1985":]
    posterior = bj.identify(key(1), bj.estimate(key(0), model, data, particles=512))
    scenario = bj.Scenario(bj.path("ffr", 1, 4).mean().equals(0.5), driven_by="ffr")
    rates = forecast(scenario, posterior, 1000)["ffr"][:, :4]
    np.testing.assert_allclose(rates.mean(axis=1), 0.5, atol=1e-8)
    assert rates.min() == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: bj.path("pi", 1).observed(1, 1).by("em"), "is news"),
        (lambda: bj.event(lambda path: path.pi[0]).above(0).by("em"), "is news"),
        (lambda: PEG.by("em", attention=0.9), "needs announced"),
        (lambda: PEG.by(3), "names of shocks"),
        (lambda: bj.minimise(PEG), "takes quantities"),
        (lambda: bj.minimise(bj.path("pi", 1), discount=1.5), "discount"),
        (lambda: bj.Scenario(LOSS), "needs a shock"),
        (lambda: forecast(PEG.by("monetary")), "monetary"),
        (lambda: forecast(bj.path("u", 1, 4).equals(0).by("em")), "cannot reach"),
        (lambda: forecast(HOLD.by("ffr", announced=True), recursive_var()), "DSGE"),
        (lambda: forecast(ANNOUNCED, method="gibbs"), "takes no .by"),
        (lambda: forecast(bj.Scenario(OPTIMAL, OPTIMAL)), "Two losses"),
    ],
)
def test_a_policy_that_cannot_work_is_refused(make, words):
    with pytest.raises(bj.ScenarioError, match=words):
        make()


def test_scenarios_nest():
    nowcast = bj.path("pi", 1).equals(2.0)
    inner = bj.Scenario(PEG, driven_by="em", under={"phi": 2.0})
    assert bj.Scenario(inner).label == inner.label
    assert (
        bj.Scenario(bj.Scenario(PEG), nowcast).label == bj.Scenario(PEG, nowcast).label
    )
    both = bj.Scenario(inner, nowcast, under=FLOORED)
    assert both.label == (
        "rate[1..4] = 0.5 by em, pi[1] = 2, under a floor of 0 on rate, phi = 2"
    )
    with pytest.raises(bj.ScenarioError, match="disagree on 'phi'"):
        bj.Scenario(inner, under={"phi": 3.0})

"""Optimal policy against closed forms, stacked problems and Dynare's answers."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bridgejax as bj
from bridgejax.models import with_optimal_policy
from tests.support import key, quarterly, shared

CALIBRATION = {"beta": 0.99, "kappa": 0.1, "omega": 0.0, "rho": 0.6, "wi": 0.0}


def new_keynesian(lead, now, lag, shock, p):
    expected = p.omega * lag.infl + (1 - p.omega) * p.beta * lead.infl
    return {
        "demand": lead.x - (now.i - lead.infl - now.rn) - now.x,
        "prices": expected + p.kappa * now.x + now.u - now.infl,
        "policy": 1.5 * now.infl - now.i,
        "costs": p.rho * lag.u + 0.2 * shock.eu - now.u,
        "natural rate": 0.8 * lag.rn + 0.5 * shock.er - now.rn,
    }


NK = bj.models.dsge(
    new_keynesian,
    lambda now, lag, p: {"inflation": 2 + 4 * now.infl, "change": now.i - lag.i},
    CALIBRATION | {"target": 0.0},
    variables=["x", "infl", "i", "u", "rn"],
    shocks=["eu", "er"],
)


def quadratic(now, p):
    return now.infl**2 + 0.25 * (now.x - p.target) ** 2 + p.wi * now.i**2


@functools.cache
def optimal(commitment):
    return with_optimal_policy(NK, quadratic, discount="beta", commitment=commitment)


def assert_as_dynare(solution, file):
    expected = json.loads(shared("nonlinear/reference.json").read_text())[file]
    for name, level in expected["steady_state"].items():
        assert solution.steady_state[name] == pytest.approx(level, abs=1e-9)
    responses = solution.responses(11)
    for shock, paths in expected["irf"].items():
        for name, path in paths.items():
            np.testing.assert_allclose(responses[shock, name], path, 0, 1e-9)


def test_commitment_is_dynares():
    assert_as_dynare(bj.solve(optimal(True), {"wi": 0.1}), "ramsey_lq_nk.mod")


def test_discretion_is_dynares():
    solution = bj.solve(optimal(False), {"omega": 0.4, "rho": 0.5})
    assert_as_dynare(solution, "discretion_nk.mod")


def rotemberg(lead, now, lag, shock, p):
    def adjustment(at):
        return 60 * (at.infl - 1) * at.infl

    output, next_output = (jnp.exp(at.a) * at.n for at in (now, lead))
    cost = jnp.exp(now.mk - now.a) * now.n * now.c
    later = p.beta * adjustment(lead) * now.c / lead.c * next_output / output
    return {
        "Euler": 1 / now.c - p.beta * now.r / (lead.c * lead.infl),
        "prices": adjustment(now) + 5 - 6 * cost - later,
        "resources": now.c + 0.2 - output * (1 - 30 * (now.infl - 1) ** 2),
        "policy": now.r - 1.005 / p.beta * (now.infl / 1.005) ** 1.5,
        "technology": now.a - 0.9 * lag.a - 0.01 * shock.ea,
        "markup": now.mk - 0.7 * lag.mk - 0.02 * shock.emk,
    }


def disutility(now, p):
    return now.n**2 / 2 - jnp.log(now.c)


ROTEMBERG = bj.models.dsge(
    rotemberg,
    None,
    {"beta": 0.99},
    variables=["c", "n", "infl", "r", "a", "mk"],
    shocks=["ea", "emk"],
    guess={"c": 0.7, "n": 1.0, "infl": 1.01, "r": 1.02},
)


def test_a_nonlinear_planner_has_a_steady_state_of_its_own():
    """The rule aims at inflation, and the planner at stable prices."""
    model = with_optimal_policy(ROTEMBERG, disutility, discount="beta")
    levels = jax.jit(lambda p: model.equilibrium.steady_state(p).levels)({"beta": 0.98})
    assert (levels["infl"], levels["r"]) == pytest.approx((1.0, 1 / 0.98), abs=1e-12)
    assert_as_dynare(bj.solve(model), "ramsey_rotemberg.mod")


def test_the_closed_forms_of_clarida_gali_and_gertler():
    beta, kappa, rho, weight = 0.99, 0.1, 0.6, 0.25
    costs = 0.2 * rho ** np.arange(21)

    responses = bj.solve(optimal(False)).responses()
    inflation = weight / (kappa**2 + weight * (1 - beta * rho)) * costs
    np.testing.assert_allclose(responses["eu", "infl"], inflation, atol=1e-12)
    np.testing.assert_allclose(responses["er", "x"], 0, atol=1e-12)

    a = weight / (weight * (1 + beta) + kappa**2)
    root = (1 - np.sqrt(1 - 4 * beta * a**2)) / (2 * a * beta)
    prices = np.convolve(root ** np.arange(21), root / (1 - root * beta * rho) * costs)
    gap = bj.solve(optimal(True)).responses()["eu", "x"]
    np.testing.assert_allclose(gap, -kappa / weight * prices[:21], atol=1e-12)


def test_a_target_above_potential_brings_inflation_only_under_discretion():
    bias = 0.25 * 0.1 * 2 / (0.1**2 + 0.25 * (1 - 0.99))
    for commitment, inflation in ((False, bias), (True, 0.0)):
        model = optimal(commitment)
        levels = bj.solve(model, {"target": 2.0}).steady_state
        assert levels["infl"] == pytest.approx(inflation, abs=1e-10)
    equilibrium = optimal(True).equilibrium
    promises = equilibrium.steady_state(NK.prior.complete({"target": 2.0})).levels
    by_name = [promises[name] for name in equilibrium.start_at_zero]
    assert by_name == pytest.approx([0.0, 2 * 0.25 * 2 / 0.1], abs=1e-10)


def test_discretion_takes_the_markov_solution_where_its_rule_is_too_weak():
    """A costly rate responds to inflation by less than one for one."""
    beta, kappa, rho, weight, cost = 0.99, 0.1, 0.6, 0.25, 0.5
    conditions = [
        [1 - rho, -rho, 1],
        [-kappa, 1 - beta * rho, 0],
        [weight, kappa, -cost],
    ]
    expected = np.linalg.solve(conditions, [0, 0.2, 0])
    solution = bj.solve(optimal(False), {"wi": cost})
    impact = solution.responses(0, ["x", "infl", "i"])["eu"].iloc[0]
    np.testing.assert_allclose(impact, expected, atol=1e-11)


def delays(lead, now, lag, shock, p):
    expected = 0.3 * lead.infl + 0.2 * lead[2].infl + 0.3 * lag.infl
    return {
        "demand": 0.7 * lag.x + 0.1 * lead.x - 0.3 * lag.i + shock.e - now.x,
        "prices": expected + 0.1 * lag[2].infl + p.kappa * now.x - now.infl,
        "policy": 2 * now.infl - now.i,
        "level": lag.level + now.infl - now.level,
    }


DELAYS = bj.models.dsge(
    delays,
    lambda now, lag, p: {"change": now.i - lag.i},
    {"kappa": 0.2},
    variables=["x", "infl", "i", "level"],
    shocks=["e"],
)


def smoothing(now, p):
    return now.infl**2 + 0.5 * now[-1].x ** 2 + 0.3 * now.change**2


def test_commitment_with_long_leads_and_lags_solves_the_stacked_problem():
    periods = 150
    one, zero = np.eye(periods), np.zeros((periods, periods))

    def at(date):
        return np.eye(periods, k=date)

    dynamics = 0.3 * at(1) + 0.2 * at(2) + 0.3 * at(-1) + 0.1 * at(-2) - one
    constraints = np.block(
        [
            [0.7 * at(-1) + 0.1 * at(1) - one, zero, -0.3 * at(-1)],
            [0.2 * one, dynamics, zero],
        ]
    )
    gaps = np.block(
        [[at(-1), zero, zero], [zero, one, zero], [zero, zero, one - at(-1)]]
    )
    weights = np.kron([0.5, 1.0, 0.3], 0.95 ** np.arange(periods))
    corner = np.zeros((2 * periods, 2 * periods))
    loss = gaps.T @ np.diag(weights) @ gaps
    conditions = np.block([[loss, constraints.T], [constraints, corner]])
    best = np.linalg.solve(conditions, -np.eye(5 * periods)[3 * periods])

    solution = bj.solve(with_optimal_policy(DELAYS, smoothing, discount=0.95))
    responses = solution.responses(19, ["x", "infl", "i"]).to_numpy()
    np.testing.assert_allclose(responses.T, best.reshape(5, -1)[:3, :20], atol=1e-10)


def test_under_discretion_no_planner_gains_by_a_single_deviation():
    model = with_optimal_policy(DELAYS, smoothing, discount=0.95, commitment=False)
    system = model.system_at(model.prior.complete({}))
    carried = model.equilibrium.timing.carried

    def path_from(x, infl, i):
        """(periods, 3) after a first period that began at rest."""
        first = {("x", 0): x, ("infl", 0): infl, ("i", 0): i}
        state = np.array([first.get(term[:2], 0.0) for term in carried])
        rows = [[x, infl, i]]
        for _ in range(300):
            rows.append((system.named.lagged @ state)[:3])
            state = system.motion.lagged @ state
        return np.array(rows)

    units = np.array([path_from(*unit) for unit in np.eye(3)])
    demand = 0.1 * units[:, 1, 0] - [1, 0, 0]
    prices = 0.3 * units[:, 1, 1] + 0.2 * units[:, 2, 1] + [0.2, -1, 0]

    def loss(rate):
        first = np.linalg.solve([demand, prices, [0, 0, 1]], [-1, 0, rate])
        x, infl, i = path_from(*first).T
        each = infl**2 + 0.5 * np.r_[0, x[:-1]] ** 2 + 0.3 * np.diff(i, prepend=0) ** 2
        return each @ 0.95 ** np.arange(len(each))

    a, b, _ = np.polyfit([-1, 0, 1], [loss(rate) for rate in (-1, 0, 1)], 2)
    assert system.named.impact[2, 0] == pytest.approx(-b / (2 * a), abs=1e-10)


def test_only_the_multipliers_of_expectations_are_states():
    def states(model):
        return {term.name for term in model.equilibrium.timing.carried}

    assert states(optimal(False)) == states(NK)
    assert states(optimal(True)) == states(NK) | {"multiplier 1", "multiplier 2"}
    assert optimal(True).equilibrium.hidden == ("multiplier 1", "multiplier 2")
    timeless = with_optimal_policy(NK, quadratic, timeless=True)
    assert timeless.equilibrium.start_at_zero == ()


def test_two_instruments_meet_two_targets():
    def loss(now, p):
        return (now.infl - now.u) ** 2 + (now.x - 1) ** 2

    solution = bj.solve(with_optimal_policy(NK, loss, ["prices", 3]))
    responses = solution.responses(3)["eu"]
    np.testing.assert_allclose(responses["infl"], 0.2 * 0.6 ** np.arange(4))
    assert solution.steady_state["x"] == pytest.approx(1.0)


@pytest.mark.parametrize(
    "commitment", [True, pytest.param(False, marks=pytest.mark.long)]
)
def test_the_likelihood_has_derivatives_and_fails_by_a_status(commitment):
    model = optimal(commitment)
    data = quarterly(np.random.default_rng(0).normal(size=(8, 2)), model.observables)

    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def fit(omega):
        return bj.log_likelihood(model, {"omega": omega, "target": 0.5}, data)

    values, slopes = np.array(fit(jnp.array([0.4 - 1e-5, 0.4, 0.4 + 1e-5, jnp.inf])))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-5, rel=1e-6)
    assert values[3] == -np.inf


def test_discretion_says_when_it_finds_no_policy():
    with pytest.raises(bj.ModelError, match="under discretion settles on no stable"):
        bj.solve(optimal(False), {"omega": 1.5, "kappa": 0.0})


def test_a_changed_loss_is_followed():
    weights = {"x": 0.25}

    def loss(now, p):
        return now.infl**2 + weights["x"] * now.x**2

    model = with_optimal_policy(NK, loss, commitment=False)
    for weights["x"] in (0.25, 0.5):
        impact = bj.solve(model).responses(0)["eu"].iloc[0]
        assert impact["x"] / impact["infl"] == pytest.approx(-0.1 / weights["x"])


@pytest.mark.parametrize(
    ("model", "loss", "options", "message"),
    [
        (bj.models.var(["y"], 1), quadratic, {}, "needs a DSGE model"),
        (NK, 1.0, {}, "must be a function"),
        (NK, quadratic, {"equation": "rule"}, "rule"),
        (NK, quadratic, {"equation": [3, "policy"]}, "distinct"),
        (NK, quadratic, {"discount": 1.01}, "at most 1"),
        (NK, quadratic, {"discount": "betta"}, "beta"),
        (NK, quadratic, {"commitment": "no"}, "True or False"),
        (NK, lambda now, p: now.pi**2, {}, "variable in the loss"),
        (NK, lambda now, p: now[1].x ** 2, {}, "no leads"),
        (NK, lambda now, p: [now.x, now.i], {}, "one number"),
        (NK, lambda now, p: now.u**2, {}, "no variable that policy can move"),
        (ROTEMBERG, disutility, {"commitment": False}, "Discretion needs linear"),
    ],
)
def test_bad_arguments_are_named(model, loss, options, message):
    with pytest.raises(bj.ModelError, match=message):
        with_optimal_policy(model, loss, **options)


@pytest.mark.long
@pytest.mark.parametrize("commitment", [True, False])
def test_it_is_estimated_forecast_and_saved(commitment, tmp_path):
    base = NK.with_prior(omega=bj.priors.beta(0.4, 0.1))
    model = with_optimal_policy(base, quadratic, commitment=commitment)
    system = model.system_at(model.prior.complete({"omega": 0.6}))
    state, rows = np.zeros(system.size), []
    for shock in np.random.default_rng(0).normal(size=(200, 2)):
        rows.append(system.observed.at(state, shock))
        state = system.advance(state, shock)
    data = quarterly(rows, model.observables)

    posterior = bj.estimate(key(0), model, data, progress=False)
    draws = posterior.params["omega"]
    assert abs(draws.mean() - 0.6) < 4 * draws.std() < 0.2
    scenario = bj.path("inflation", 1).equals(3.0)
    paths = bj.forecast(key(1), posterior, scenario, horizon=4, progress=False).paths
    np.testing.assert_allclose(paths[:, 0, 0], 3.0)
    posterior.save(tmp_path / "saved.npz")
    loaded = bj.load(tmp_path / "saved.npz", model=model)
    np.testing.assert_array_equal(loaded.params["omega"], draws)


@pytest.mark.long
@pytest.mark.parametrize("commitment", [True, False])
def test_smets_wouters_keeps_its_flexible_economy(commitment):
    def loss(now, p):
        change = now.r - now[-1].r
        return now.pi**2 + 0.05 * (now.y - now.y_flex) ** 2 + change**2

    base = bj.models.smets_wouters()
    model = with_optimal_policy(base, loss, commitment=commitment)
    assert (model.units, model.terms) == (base.units, base.terms)
    params = next(base.equilibrium.typical_points())
    old, new = (bj.solve(x, params).responses(20, ["y_flex"]) for x in (base, model))
    np.testing.assert_allclose(new, old, atol=1e-10)

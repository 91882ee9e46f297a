"""Orders 2 and 3 against closed forms, and against Dynare's answers."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bridgejax as bj
from bridgejax.backend.tensors import solve_sylvester
from bridgejax.models import with_order
from tests.support import SIGMAS, quarterly, shared

ALPHA, BETA, RHO, SD = 0.4, 0.95, 0.7, 0.2
CAPITAL = (ALPHA * BETA) ** (1 / (1 - ALPHA))
SHOCKS = np.array([1.0, -2.0, 0.5, 0.0, 1.5, 0.0])


def growth_equations(lead, now, lag, shock, p):
    """Brock and Mirman's model, in which log capital is exactly linear."""
    gross_return = p.alpha * jnp.exp(lead.a) * now.k ** (p.alpha - 1)
    return [
        1 - BETA * now.c / lead.c * gross_return,
        now.c + now.k - jnp.exp(now.a) * lag.k**p.alpha,
        now.a - RHO * lag.a - p.sd * shock.e,
        now.far - lead[3].k ** 2 * jnp.exp(p.sd * lead[2].e),
    ]


def growth_steady_state(p):
    k = (p.alpha * BETA) ** (1 / (1 - p.alpha))
    return {"k": k, "c": k**p.alpha - k, "far": k**2}


GROWTH = bj.models.dsge(
    growth_equations,
    lambda now, lag, p: {"growth": now.k / lag.k},
    {"alpha": bj.priors.beta(ALPHA, 0.02), "sd": bj.priors.gamma(SD, 0.02)},
    variables=["k", "c", "a", "far"],
    shocks=["e"],
    steady_state=growth_steady_state,
    expectations={"next": ("k", 1, 2)},
)
PARAMS = {"alpha": ALPHA, "sd": SD}
#: The response of log capital to the shock.
WEIGHTS = SD * np.convolve(ALPHA ** np.arange(200), RHO ** np.arange(200))[:200]


def mean_of_exp(order, mean, variance=0.0):
    """E exp(x) for a normal x, without the terms beyond an order."""
    moments = [1, mean, mean**2 + variance, mean**3 + 3 * mean * variance]
    return sum(moments[k] / math.factorial(k) for k in range(order + 1))


@pytest.fixture(scope="module", params=[2, 3])
def growth(request):
    return request.param, bj.solve(with_order(GROWTH, request.param), PARAMS)


def test_paths_keep_jensens_term_at_a_long_lead(growth):
    order, solution = growth
    path = solution.simulate({"e": SHOCKS})
    log_k = np.convolve(SHOCKS, WEIGHTS)[: len(SHOCKS)]
    assert_allclose(path["k"], CAPITAL * mean_of_exp(order, log_k), 1e-11)
    mean = 2 * np.convolve(SHOCKS, WEIGHTS[3:])[: len(SHOCKS)]
    variance = np.sum((2 * WEIGHTS[:3] + [0, SD, 0]) ** 2)
    assert_allclose(path["far"], CAPITAL**2 * mean_of_exp(order, mean, variance), 1e-11)
    assert list(path.index) == [1, 2, 3, 4, 5, 6]


def test_a_long_simulation_is_one_path(growth):
    order, solution = growth
    shocks = np.random.default_rng(0).normal(size=600)
    log_k = np.convolve(shocks, WEIGHTS)[:600]
    path = solution.simulate({"e": shocks})
    assert_allclose(path["k"], CAPITAL * mean_of_exp(order, log_k), 1e-10)


@pytest.mark.parametrize("name", ["k", "growth"])
def test_moments_are_those_of_a_polynomial_in_a_normal(growth, name):
    order, solution = growth
    level = CAPITAL if name == "k" else 1.0
    weights = WEIGHTS if name == "k" else np.diff(WEIGHTS, prepend=0)
    c = np.array([weights[lag:] @ weights[: 200 - lag] for lag in range(4)])
    covariances = c + c**2 / 2
    if order == 3:
        covariances = (1 + c[0] / 2) ** 2 * c + c**2 / 2 + c**3 / 6
    expected = [
        level * (1 + c[0] / 2),
        level * covariances[0] ** 0.5,
        *covariances[1:] / covariances[0],
    ]
    assert_allclose(solution.moments(3, [name]).loc[name], expected, 1e-10)
    assert solution.correlations().loc["k", "c"] == pytest.approx(1)


@pytest.mark.parametrize("burn_in", [0, 3])
def test_responses_depend_on_the_state_and_the_size(growth, burn_in):
    order, solution = growth
    start = {"k": 1.3 * CAPITAL, "a": -0.2}
    responses = solution.responses(4, start=start, size=-2, burn_in=burn_in)
    periods = np.arange(burn_in, burn_in + 5)
    # The first-order part of k(-1) is 0.3, so that its log is 0.3 - 0.3^2 / 2 + ...
    decay = ALPHA ** (periods + 1)
    mean = 0.3 * decay - 0.2 * RHO * WEIGHTS[periods] / SD
    variance = np.cumsum(WEIGHTS**2)[periods]
    impulse = -2 * WEIGHTS[:5]
    expected = mean_of_exp(order, mean + impulse, variance)
    expected -= mean_of_exp(order, mean, variance)
    expected -= (order == 3) * impulse * decay * 0.3**2 / 2
    assert_allclose(responses["e", "k"], CAPITAL * expected, 1e-10)


def test_an_observed_forecast_is_the_expected_path(growth):
    _, solution = growth
    responses = solution.responses(4, ["k", "next"], start={"a": 0.3})["e"]
    later = responses["k"].to_numpy()
    assert_allclose(responses["next"][:3], (later[1:4] + later[2:]) / 2, 1e-10)
    means = solution.moments(0, ["k", "next"])["mean"]
    assert means["next"] == pytest.approx(means["k"], 1e-12)


TREE = """var pd x; varexo e; parameters theta rho;
theta = -3; rho = 0.5;
model;
pd = 0.95*exp(theta*x(+1))*(1 + pd(+1));
x = (1 - rho)*0.018 + rho*x(-1) + e;
end;
steady_state_model; x = 0.018; pd = 1/(exp(-theta*x)/0.95 - 1); end;
shocks; var e; stderr 0.02; end;
"""


def read(folder, text):
    (folder / "m.mod").write_text(text)
    return bj.read_mod(folder / "m.mod")


def price_of_the_tree(order, theta, rho):
    """Burnside's sum, expanded, after `SHOCKS` standard deviations."""
    dates = jnp.arange(1, 600)
    growth = jnp.convolve(0.02 * SHOCKS, rho ** jnp.arange(6))[:6]
    sums = theta * jnp.cumsum(rho ** (dates - 1))
    means = jnp.outer(growth, rho * sums)
    variances = jnp.cumsum((0.02 * sums) ** 2)[None]
    discounts = (0.95 * jnp.exp(theta * 0.018)) ** dates
    return mean_of_exp(order, means, variances) @ discounts


@pytest.mark.parametrize("order", [2, 3])
def test_burnsides_tree(tmp_path, order):
    mod = read(tmp_path, TREE)
    path = bj.solve(with_order(mod.model, order)).simulate({"e": 0.02 * SHOCKS})
    assert_allclose(path["pd"], price_of_the_tree(order, -3.0, 0.5), 1e-11)


@pytest.mark.parametrize(
    "name", ["order2_rbc_habits", "order3_growth_volatility", "order3_lucas_tree"]
)
@pytest.mark.filterwarnings("ignore:.*asks for order")
def test_dynares_answers(name):
    entry = json.loads(shared("nonlinear/reference.json").read_text())[f"{name}.mod"]
    mod = bj.read_mod(shared(f"nonlinear/{name}.mod"))
    solution = bj.solve(with_order(mod.model, int(name[5])), mod.params)
    path, moments = solution.simulate(entry["shocks"]), solution.moments()
    for variable, values in entry["path"].items():
        mean, sd = moments.loc[variable, ["mean", "sd"]]
        assert_allclose(path[variable], values, 1e-9, 1e-11)
        assert_allclose(mean, entry["mean"][variable], 1e-9, 1e-11)
        assert_allclose(sd**2, entry["variance"][variable], 1e-9)


@pytest.mark.long
def test_the_solution_under_jit_vmap_and_grad(tmp_path):
    model = with_order(read(tmp_path, TREE).model, 3)

    def last_price(point):
        system, status = model.solve({"theta": point[0], "rho": point[1], "e": 0.02})
        parts, _ = system.parts([jnp.zeros(system.size)] * 3, 0.02 * SHOCKS[:, None])
        return system.steady[0] + sum(parts)[-1, 0], status

    def exact(point):
        return price_of_the_tree(3, *point)[-1]

    points = jnp.array([[-3.0, 0.5], [-1.0, 0.8], [-3.0, 1.5]])
    both = jax.jit(jax.vmap(jax.value_and_grad(last_price, has_aux=True)))
    (values, statuses), slopes = both(points)
    expected = jax.jit(jax.vmap(jax.value_and_grad(exact)))(points[:2])
    assert_allclose(values[:2], expected[0], 1e-10)
    assert_allclose(slopes[:2], expected[1], 1e-9)
    assert statuses.tolist() == [bj.Status.OK, bj.Status.OK, bj.Status.EXPLOSIVE]
    assert values[2] == 0 and np.isfinite(slopes).all()


@given(st.integers(0, 1000), st.integers(0, 3))
def test_the_sylvester_equation_against_its_kronecker_form(seed, degree):
    rng = np.random.default_rng(seed)
    left, right = (rng.uniform(-0.3, 0.3, (size, size)) for size in (2, 3))
    constant = rng.normal(size=(2, *[3] * degree))
    whole = left
    for _ in range(degree):
        whole = np.kron(whole, right.T)
    expected = np.linalg.solve(np.eye(len(whole)) - whole, constant.ravel())
    solution, converged = solve_sylvester(left, constant, *[right] * degree)
    assert converged and np.allclose(solution.ravel(), expected, 1e-12, 1e-13)
    assert not solve_sylvester(2 * np.eye(2), constant, *[np.eye(3)] * degree)[1]


DATA = quarterly([[1.1, np.nan], [0.9, np.nan], [1.2, np.nan]], ["growth", "next"])


def test_a_forecast_has_the_second_orders_mean():
    model = with_order(GROWTH, 2)
    key = jax.random.key(0)
    paths = bj.forecast(key, bj.Posterior.at(model, PARAMS, DATA), horizon=30)
    last = paths["k"][:, -1]
    expected = CAPITAL * (1 + WEIGHTS @ WEIGHTS / 2)
    error = last.std() / len(last) ** 0.5
    assert abs(last.mean() - expected) < SIGMAS * error < (expected - CAPITAL) / 2
    with pytest.raises(bj.ModelError, match="no likelihood"):
        bj.log_likelihood(model, PARAMS, DATA)


def test_a_hard_condition_under_the_second_order():
    """The price is 1 + x + x^2 / 2, whose other root is too far away to matter."""
    model = bj.models.dsge(
        lambda lead, now, lag, shock, p: [
            now.x - 0.5 * lag.x - p.sd * shock.e,
            now.price - jnp.exp(now.x),
        ],
        lambda now, lag, p: {"seen": now.x},
        {"sd": 0.1},
        variables=["x", "price"],
        shocks=["e"],
        steady_state=lambda p: {"price": 1.0},
    )
    posterior = bj.Posterior.at(
        with_order(model, 2), {}, quarterly([0.0, 0.2], ["seen"])
    )
    scenario = bj.Scenario(bj.path("price", 1).equals(1.22))
    paths = bj.forecast(jax.random.key(0), posterior, scenario, horizon=2, draws=512)
    assert_allclose(paths["x"][:, 0], 0.2, 1e-7)
    assert_allclose(paths.shocks[:, 0, 0], 1.0, 1e-6)
    x = paths["x"][:, 1]
    assert_allclose(paths["price"][:, 1], 1 + x + x**2 / 2, 1e-9)


@pytest.mark.long
def test_a_scenario_under_the_third_order_starts_from_the_data(tmp_path):
    """The level has a unit root, so that the filter has a state of its own."""
    text = """var x level price; varexo e; parameters rho; rho = 0.5;
    model; x = rho*x(-1) + e; level = level(-1) + x; price = exp(level); end;
    steady_state_model; price = 1; end; shocks; var e; stderr 0.1; end; varobs level;
    estimated_params; rho, beta_pdf, 0.5, 0.1; end;"""
    model = read(tmp_path, text).model
    data = quarterly([0.0, 0.1, 0.3], ["level"])
    posterior = bj.Posterior.from_draws(model, {"rho": np.array([0.3, 0.7])}, data)
    under = bj.Scenario(under=with_order(model, 3))
    paths = bj.forecast(jax.random.key(0), posterior, under, horizon=3, draws=64)
    assert_allclose(paths["level"][:, 0] - paths["x"][:, 0], 0.3, 1e-9)
    assert_allclose(paths["price"], mean_of_exp(3, paths["level"]), 1e-9)
    news = bj.path("x", 2).equals(0.1).by("e", announced=True)
    with pytest.raises(bj.ScenarioError, match="no shock can be announced"):
        bj.forecast(jax.random.key(0), posterior, bj.Scenario(news, under), horizon=3)


def test_what_loads_on_a_unit_root_has_no_moments(tmp_path):
    text = """var p pi level; varexo e;
    model; pi = 0.5*pi(-1) + e; p = p(-1) + pi; level = pi + p(-1)^2; end;
    steady_state_model; p = 0; end; shocks; var e = 3; end;"""
    moments = bj.solve(with_order(read(tmp_path, text).model, 3)).moments(1)
    assert_allclose(moments.loc["pi"], [0, 2, 0.5], atol=1e-12)
    assert moments.loc[["p", "level"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("equation", "order", "message"),
    [
        ("y = x^2.5", 3, "'number 2, .*no finite derivative of order 3"),
        ("y = y(-1) + 1 + x^2", 2, "a trend drifts"),
        ("y = x(-90)^2", 3, "coefficients, more than 15,000,000"),
        ("y = x^2", 4, "must be 1, 2 or 3"),
    ],
)
def test_what_has_no_such_solution_is_refused(tmp_path, equation, order, message):
    text = f"""var x y; varexo e; model; x = 0.5*x(-1) + e; {equation}; end;
    steady_state_model; x = 0; y = 0; end;"""
    with pytest.raises(bj.ModelError, match=message):
        bj.solve(with_order(read(tmp_path, text).model, order))


def test_bad_arguments_are_named(growth):
    _, solution = growth
    for options, message in [
        ({"start": {"kk": 1}}, "variable in start"),
        ({"start": {"k": np.nan}}, "finite number"),
        ({"start": [1.0]}, "dict or a table"),
        ({"size": {"u": 1}}, "shock in size"),
    ]:
        with pytest.raises(bj.ModelError, match=message):
            solution.responses(**options)
    with pytest.raises(bj.ModelError, match="needs a DSGE model"):
        with_order(bj.models.var(["y"], 1), 2)
    assert with_order(solution.model, 1).digest == GROWTH.digest


def test_a_saved_posterior_keeps_its_order(tmp_path):
    mod = read(tmp_path, TREE + "varobs x;")
    data = quarterly([0.0, 0.02], ["x"])
    bj.Posterior.at(with_order(mod.model, 3), {}, data).save(tmp_path / "saved.bjx")
    assert "at order 3" in repr(bj.solve(bj.load(tmp_path / "saved.bjx").model))

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import bridgejax as bj
from bridgejax.backend.parallel import map_particles
from bridgejax.families.dsge import financial_frictions
from bridgejax.families.dsge import smets_wouters_equations as sw
from bridgejax.families.dsge.solver import ROOT_SPLIT, solve
from bridgejax.families.linear import solve_at
from bridgejax.statespace.responses import responses
from tests.support import AS_POINT, key, quarterly, reference_point, shared, shared_data


def test_an_schorfheide_likelihood_and_gradient():
    model, data = bj.models.an_schorfheide(), shared_data("cai_as")
    value, gradient = jax.value_and_grad(lambda p: bj.log_likelihood(model, p, data))(
        AS_POINT
    )
    assert value == pytest.approx(-990.804004, abs=1e-6)
    steps = np.vstack([np.eye(13), -np.eye(13)]) * 1e-6
    shifted = bj.batch_log_likelihood(
        model,
        {name: x + steps[:, i] for i, (name, x) in enumerate(AS_POINT.items())},
        data,
    )
    np.testing.assert_allclose(
        [gradient[name] for name in AS_POINT],
        (shifted[:13] - shifted[13:]) / 2e-6,
        rtol=1e-4,
        atol=1e-4,
    )


def test_smets_wouters_matches_dynare():
    model, point = bj.models.smets_wouters(), reference_point("mode_2007")
    assert bj.log_likelihood(
        model, point, shared_data("sw2007")["1965Q1":]
    ) == pytest.approx(-820.493222, abs=1e-6)
    assert jax.jit(model.prior.log_prob)(point) == pytest.approx(-23.994070, abs=1e-6)
    expected = pd.read_csv(shared("reference/sw_responses.csv"), index_col=[0, 1])
    ours = responses(solve_at(point, model).system, range(7), 20)
    for column, shock in enumerate(model.shocks):
        np.testing.assert_allclose(
            ours[:, :, column], expected.loc[shock][list(model.observables)], atol=1e-6
        )


def test_smets_wouters_matches_herbst():
    """Herbst's model is `cai2020` with spending not scaled by its share."""
    point = reference_point("herbst_point")
    point |= {name: point[name] / sw.SPENDING_SHARE for name in ("sigma_g", "rho_ga")}
    value = bj.log_likelihood(
        bj.models.smets_wouters("cai2020", presample=0), point, shared_data("sw_herbst")
    )
    assert value == pytest.approx(-829.741262, abs=1e-6)


def test_sw2007_priors_are_those_of_the_reference():
    prior = bj.models.smets_wouters().prior
    for name, row in pd.read_csv(
        shared("reference/sw_parameters.csv"), index_col=0
    ).iterrows():
        assert (
            prior[name].describe()
            == getattr(bj.priors, row["family"])(
                row["mean"], row["sd"], lower=row["lower"], upper=row["upper"]
            ).describe()
        )


def linearise_and_solve(params, model):
    jacobians = model._equations.linearise(
        params, jnp.zeros(len(model.states)), model._led, model._lagged
    )[1]
    return jacobians, solve(jacobians, model._led, model._lagged)


def by_qz(lead, now, lag, lagged, led):
    """The policy and the status from the ordered QZ decomposition of the pencil in (x_{t-1}[lagged], x_t)."""
    b, eye = len(lagged), np.eye(len(now))
    left = linalg.block_diag(np.eye(b), lead @ eye[list(led)])
    right = np.block([[np.zeros((b, b)), eye[list(lagged)]], [-lag, -now]])
    *_, alpha, beta, _, z = linalg.ordqz(
        right, left, sort=lambda a, c: np.abs(a) < ROOT_SPLIT * np.abs(c)
    )
    stable = np.sum(np.abs(alpha) < ROOT_SPLIT * np.abs(beta))
    if stable != b:
        return None, bj.Status.INDETERMINATE if stable > b else bj.Status.EXPLOSIVE
    return z[b:, :b] @ np.linalg.inv(z[:b, :b]), bj.Status.OK


@pytest.mark.parametrize(
    "model",
    [bj.models.an_schorfheide(), bj.models.smets_wouters("cai2020")],
    ids=lambda m: m.name,
)
@pytest.mark.tuned
def test_solver_agrees_with_qz_over_the_prior(model):
    jacobians, (policy, _, status) = map_particles(
        linearise_and_solve, model.prior.sample(key(1), 2048), model
    )
    for i in range(2048):
        expected, verdict = by_qz(
            *(part[i] for part in jacobians[:3]), model._lagged, model._led
        )
        assert status[i] == verdict, i
        if expected is not None:
            np.testing.assert_allclose(
                policy[i], expected, atol=1e-6 * np.abs(expected).max()
            )
    assert (status == bj.Status.INDETERMINATE).sum() > 10


def test_leeper_regimes():
    """Active money needs passive taxes and the reverse. In the reverse case inflation must stabilise debt."""

    def equations(lead, now, lag, e, p):
        return [
            lead.pi - p.money * now.pi - e.policy,
            p.debt * lag.b - now.pi + e.tax - now.b,
        ]

    model = bj.models.dsge(
        equations,
        lambda now, lag, p: {"y": now.pi},
        {"money": 1.5, "debt": 0.9},
        variables=["pi", "b"],
        shocks=["policy", "tax"],
    )
    expected = {
        (1.5, 0.9): "OK",
        (0.5, 1.1): "OK",
        (0.5, 0.9): "INDETERMINATE",
        (1.5, 1.1): "EXPLOSIVE",
    }
    for (money, debt), verdict in expected.items():
        assert (
            bj.Status(int(solve_at({"money": money, "debt": debt}, model).status)).name
            == verdict
        )
    assert solve_at({"money": 0.5, "debt": 1.1}, model).system.named.lagged[
        0, 0
    ] == pytest.approx(1.1 - 0.5)


def test_singular_contemporaneous_matrix():
    stable, unstable = (
        np.array([[0.5, 2.5], [0.0, 0.5]]),
        np.array([[2.0, 0.0], [2.5, 2.0]]),
    )

    def equations(lead, now, lag, e, p):
        ahead, current, behind = (jnp.array([x.k, x.c]) for x in (lead, now, lag))
        return ahead - (stable + unstable) @ current + unstable @ stable @ behind + e.u

    model = bj.models.dsge(
        equations,
        lambda now, lag, p: {"y": now.k},
        {"unused": 0.0},
        variables=["k", "c"],
        shocks=["u"],
    )
    system, _, status = solve_at({"unused": 0.0}, model)
    assert np.linalg.det(stable + unstable) == 0 and status == bj.Status.OK
    np.testing.assert_allclose(system.named.lagged, stable, atol=1e-9)


def test_nonlinear_equations_around_a_steady_state():
    """Brock and Mirman's growth model has the policy k = alpha beta exp(a) k_{-1}^alpha."""

    def equations(lead, now, lag, e, p):
        return {
            "euler": 1 / now.c
            - p.beta * p.alpha * jnp.exp(lead.a) * now.k ** (p.alpha - 1) / lead.c,
            "resources": now.c + now.k - jnp.exp(now.a) * lag.k**p.alpha,
            "technology": now.a - 0.9 * lag.a - 0.01 * e.technology,
        }

    def steady(p):
        k = (p.alpha * p.beta) ** (1 / (1 - p.alpha))
        return {"k": k + p.slip, "c": k**p.alpha - k}

    point = {"alpha": 0.3, "beta": 0.99, "slip": 0.0}
    model = bj.models.dsge(
        equations,
        lambda now, lag, p: {"y": jnp.log(now.k)},
        point,
        variables=["c", "k", "a"],
        shocks=["technology"],
        steady_state=steady,
    )
    expected = [
        0.01 * sum(0.3**j * 0.9 ** (h - j) for j in range(h + 1)) for h in range(5)
    ]
    np.testing.assert_allclose(
        responses(solve_at(point, model).system, [0], 5)[:, 0, 0], expected, rtol=1e-9
    )
    with pytest.raises(bj.ModelError, match="steady state"):
        bj.Posterior.at(model, {"slip": 0.01}, quarterly([0.0, 0.1], ["y"]))


def forward_guidance_model():
    def equations(lead, now, lag, e, p):
        return [
            0.9 * lead.x - now.r - now.x + e.demand,
            p.rho * lag.r + 0.5 * e.policy - now.r,
        ]

    return bj.models.dsge(
        equations,
        lambda now, lag, p: {"output": now.x, "rate": 2 + now.r},
        {"rho": 0.5},
        variables=["x", "r"],
        shocks=["policy", "demand"],
        anticipated={"policy": 2},
        expectations={"rate_in_2": ("rate", 2), "mean_rate": ("rate", 1, 3)},
    )


def test_anticipated_shocks_and_expectations():
    model = forward_guidance_model()
    assert model.shocks == ("policy", "demand", "policy_news_1", "policy_news_2")
    news = np.asarray(responses(solve_at({"rho": 0.5}, model).system, range(4), 8))[
        :, :, 3
    ]
    size = 0.5 / np.sqrt(2)
    np.testing.assert_allclose(news[:4, 1], [0, 0, size, size / 2], atol=1e-12)
    assert news[0, 0] == pytest.approx(-(0.9**2) * size / (1 - 0.45))
    np.testing.assert_allclose(news[:5, 2], news[2:7, 1], atol=1e-12)
    np.testing.assert_allclose(
        news[:5, 3], (news[1:6, 1] + news[2:7, 1] + news[3:8, 1]) / 3, atol=1e-12
    )


def test_announced_and_surprise_rate_paths():
    model = forward_guidance_model()
    data = quarterly([[0.0, 2.0, 2.0, 2.0]] * 3, model.observables).assign(
        mean_rate=np.nan
    )
    known, path = (
        bj.Posterior.at(model, {}, data),
        bj.path("rate", 1, 3).equals([2.0, 2.0, 3.0]),
    )
    quiet = [bj.shocks("demand", 1, 3).equals(0)]
    silent = [
        bj.shocks(name, 2, 3).equals(0)
        for name in ("policy", "policy_news_1", "policy_news_2")
    ]
    no_news = [
        bj.shocks(name, 1, 3).equals(0) for name in ("policy_news_1", "policy_news_2")
    ]
    announced = bj.Scenario(
        path,
        *quiet,
        *silent,
        driven_by=[
            bj.shocks(name, 1) for name in ("policy", "policy_news_1", "policy_news_2")
        ],
    )
    surprise = bj.Scenario(path, *quiet, *no_news, driven_by="policy")
    early, late = (
        bj.forecast(key(0), known, scenario, horizon=3, draws=4000)["output"][:, 0]
        for scenario in (announced, surprise)
    )
    np.testing.assert_allclose(early, -(0.9**2) / (1 - 0.45), atol=1e-8)
    assert abs(late.mean()) < 4.5 * late.std() / np.sqrt(4000) + 1e-8


def test_financial_contract_against_autodiff():
    """The closed forms of the spread's elasticities and of net worth's, from the nonlinear contract."""
    from jax.scipy.stats import norm

    spread = 1.02**0.25
    sig = jax.jit(financial_frictions.dispersion)(0.05, spread)
    c = financial_frictions.contract(sig, spread)
    assert c.leverage_elasticity == pytest.approx(0.05)

    def G(w, sig):
        return norm.cdf(jnp.log(w) / sig - sig / 2)

    def share(w, sig):
        return w * (1 - norm.cdf(jnp.log(w) / sig + sig / 2)) + G(w, sig)

    def conditions(logs):
        w, premium, leverage, sig = jnp.exp(logs)
        net = share(w, sig) - c.monitoring * G(w, sig)
        slope, loss = jax.grad(share)(w, sig), c.monitoring * jax.grad(G)(w, sig)
        optimal = (1 - share(w, sig)) * premium + slope / (slope - loss) * (
            premium * net - 1
        )
        return jnp.array(
            [
                optimal,
                premium * net - (1 - 1 / leverage),
                premium * c.monitoring * G(w, sig),
            ]
        )

    point = jnp.log(jnp.array([c.threshold, spread, 1 / c.equity, sig]))
    value, jacobian = jax.jit(lambda x: (conditions(x), jax.jacfwd(conditions)(x)))(
        point
    )
    np.testing.assert_allclose(value[:2], 0, atol=1e-10)
    elasticities = -np.linalg.solve(jacobian[:2, :2], jacobian[:2, 2:])[1]
    np.testing.assert_allclose(elasticities, [0.05, c.risk_elasticity], rtol=1e-8)
    # Monitoring losses, with the threshold following from the lenders' zero profit.
    losses = (
        jacobian[2, 1:] - jacobian[2, 0] * jacobian[1, 1:] / jacobian[1, 0]
    ) / value[2]
    np.testing.assert_allclose(
        losses, [1 - c.m, c.m / (1 / c.equity - 1), c.loss_elasticity], rtol=1e-8
    )


def test_swff_solves_and_prices_risk():
    model = bj.models.smets_wouters("swff", anticipated=2)
    assert model.observables[7:] == ("spread", "infl_exp_10y", "ffr_exp_1", "ffr_exp_2")
    point = {
        name: np.median(draws)
        for name, draws in model.prior.sample(key(0), 512).items()
    }
    system, _, status = solve_at(point, model)
    paths = np.asarray(responses(system, range(11), 42))
    risk, target = (
        paths[:, :, model.shocks.index("financial_risk")],
        paths[:, :, model.shocks.index("inflation_target")],
    )
    assert status == 0 and risk[0, 7] > 0 > risk[0, 2]
    assert target[0, 8] == pytest.approx(target[1:41, 5].mean()) and target[0, 8] > 0
    assert system.observed.intercept[7] == pytest.approx(
        25 * np.log(1 + point["spr"] / 100)
    )


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (
            lambda lead, now, lag, e, p: [now.x - e.u, now.x],
            "2 equations for 1 variables",
        ),
        (lambda lead, now, lag, e, p: [now.xx], "Did you mean 'x'"),
        (lambda lead, now, lag, e, p: [now.x - p.rhoo], "parameter 'rhoo'"),
        (lambda lead, now, lag, e, p: [e.u], "No equation uses the variable x"),
        (lambda lead, now, lag, e, p: None, "must return a dict or a list"),
    ],
)
def test_mistakes_in_equations_are_named(equations, message):
    with pytest.raises(bj.ModelError, match=message):
        bj.models.dsge(
            equations,
            lambda now, lag, p: {"y": now.x},
            {"rho": 0.5},
            variables=["x"],
            shocks=["u"],
        )

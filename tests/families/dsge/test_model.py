import jax.numpy as jnp
import numpy as np
import pytest

import bridgejax as bj
from bridgejax.families.linear import solve_at
from bridgejax.statespace.responses import responses
from tests.support import key, quarterly


def test_nonlinear_equations_around_a_steady_state():
    """Brock and Mirman's model has the policy k = alpha beta exp(a) k_{-1}^alpha."""

    def equations(lead, now, lag, e, p):
        payoff = p.beta * p.alpha * jnp.exp(lead.a) * now.k ** (p.alpha - 1)
        return {
            "euler": 1 / now.c - payoff / lead.c,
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
    system = solve_at({"rho": 0.5}, model).system
    paths = np.asarray(responses(system, range(4), 8))
    news = paths[:, :, model.shocks.index("policy_news_2")]
    size = 0.5 / np.sqrt(2)
    np.testing.assert_allclose(news[:4, 1], [0, 0, size, size / 2], atol=1e-12)
    assert news[0, 0] == pytest.approx(-(0.9**2) * size / (1 - 0.45))
    np.testing.assert_allclose(news[:5, 2], news[2:7, 1], atol=1e-12)
    np.testing.assert_allclose(
        news[:5, 3], (news[1:6, 1] + news[2:7, 1] + news[3:8, 1]) / 3, atol=1e-12
    )


def test_announced_and_surprise_rate_paths():
    model = forward_guidance_model()
    data = quarterly([[0.0, 2.0, 2.0, 2.0]] * 3, model.observables)
    known = bj.Posterior.at(model, {}, data.assign(mean_rate=np.nan))
    path = bj.path("rate", 1, 3).equals([2.0, 2.0, 3.0])
    news = ("policy_news_1", "policy_news_2")
    policy = ("policy", *news)
    quiet = [bj.shocks("demand", 1, 3).equals(0)]
    silent = [bj.shocks(name, 2, 3).equals(0) for name in policy]
    no_news = [bj.shocks(name, 1, 3).equals(0) for name in news]
    first_period = [bj.shocks(name, 1) for name in policy]
    announced = bj.Scenario(path, *quiet, *silent, driven_by=first_period)
    surprise = bj.Scenario(path, *quiet, *no_news, driven_by="policy")
    early, late = (
        bj.forecast(key(0), known, scenario, horizon=3, draws=4000)["output"][:, 0]
        for scenario in (announced, surprise)
    )
    np.testing.assert_allclose(early, -(0.9**2) / (1 - 0.45), atol=1e-8)
    assert abs(late.mean()) < 4.5 * late.std() / np.sqrt(4000) + 1e-8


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

"""The numerical steady state, against the closed form of a growth model."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from tests.support import key

PRIOR = {
    "alpha": bj.priors.uniform(0.1, 0.7),
    "beta": bj.priors.uniform(0.9, 0.999),
    "delta": bj.priors.uniform(0.005, 0.3),
}
POINT = {"alpha": 0.33, "beta": 0.99, "delta": 0.025}


def equations(lead, now, lag, shock, p):
    returns = p.alpha * jnp.exp(lead.a) * now.k ** (p.alpha - 1) + 1 - p.delta
    return [
        p.beta * returns / lead.c - 1 / now.c,
        jnp.exp(now.a) * lag.k**p.alpha + (1 - p.delta) * lag.k - now.c - now.k,
        0.9 * lag.a + 0.01 * shock.e - now.a,
    ]


def closed_form(p):
    k = (p["alpha"] / (1 / p["beta"] - 1 + p["delta"])) ** (1 / (1 - p["alpha"]))
    return {"k": k, "c": k ** p["alpha"] - p["delta"] * k}


def growth_model(**options):
    return bj.models.dsge(
        equations,
        lambda now, lag, p: {"c": jnp.log(now.c)},
        PRIOR,
        variables=["c", "k", "a"],
        shocks=["e"],
        **options,
    )


NUMERICAL = growth_model(guess={"c": 1.0, "k": 1.0})


@pytest.mark.parametrize(
    "guess", [{}, {"c": 50.0, "k": 0.01}, lambda p: {"k": 1 / p.delta}]
)
def test_it_is_found_from_a_poor_guess(guess):
    steady = bj.solve(growth_model(guess=guess), POINT).steady_state
    assert steady.to_dict() == pytest.approx(closed_form(POINT) | {"a": 0}, rel=1e-10)


def test_every_draw_of_a_wide_prior_reaches_it():
    draws = NUMERICAL.prior.sample(key(0), 512)
    levels = jax.jit(jax.vmap(lambda p: NUMERICAL.equilibrium.steady_state(p).levels))(
        draws
    )
    expected = closed_form(draws)
    assert expected["k"].max() > 1000 * expected["k"].min()
    for name in "ck":
        np.testing.assert_allclose(levels[name], expected[name], rtol=1e-9)


def test_its_first_and_second_derivatives_are_exact():
    def capital(beta):
        return NUMERICAL.equilibrium.steady_state(POINT | {"beta": beta}).levels["k"]

    def exact(beta):
        return closed_form(POINT | {"beta": beta})["k"]

    def both(function):
        return jax.jit(jax.value_and_grad(jax.grad(function)))(0.98)

    np.testing.assert_allclose(both(capital), both(exact), rtol=1e-8)


def test_the_likelihood_is_that_with_the_formula():
    data = pd.DataFrame({"c": [0.83, 0.84, 0.82, 0.85]})
    ours = bj.log_likelihood(NUMERICAL, POINT, data)
    exact = bj.log_likelihood(growth_model(steady_state=closed_form), POINT, data)
    assert np.isfinite(exact) and ours == pytest.approx(float(exact), rel=1e-9)


def one_equation(residual, guess):
    return bj.models.dsge(
        lambda lead, now, lag, e, p: {"only": residual(now.x, lag.x) + e.e},
        None,
        {},
        variables=["x"],
        shocks=["e"],
        guess={"x": guess},
    )


def test_a_unit_root_keeps_its_guess():
    model = one_equation(lambda x, before: jnp.log(before / x), 3.0)
    assert bj.solve(model).steady_state["x"] == pytest.approx(3.0)


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        (
            lambda x, before: x**2 + 1 + 0.1 * before,
            "found no root: the equation 'only'",
        ),
        (
            lambda x, before: jnp.exp(x) - 0.5 * jnp.exp(before),
            "state of x is not finite",
        ),
    ],
)
def test_the_lack_of_one_is_an_error(residual, message):
    with pytest.raises(bj.ModelError, match=message):
        bj.solve(one_equation(residual, 1.0))

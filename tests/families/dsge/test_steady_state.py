"""The numerical steady state, against the closed form of a growth model."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from tests.support import key, run_python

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


def world_rate(lead, now, lag, shock, p):
    return [
        lag.k**p.alpha - now.y,
        p.alpha * now.k ** (p.alpha - 1) - (now.rate - 0.9),
        lag.rate + 0.01 * shock.e - now.rate,
    ]


def test_a_free_level_keeps_its_guess_at_every_draw_and_is_named():
    model = bj.models.dsge(
        world_rate,
        None,
        {"alpha": bj.priors.uniform(0.2, 0.4)},
        variables=["y", "k", "rate"],
        shocks=["e"],
        guess={"rate": 1.02, "k": 2.0, "y": 1.0},
    )
    with pytest.warns(bj.BridgeWarning, match="rate = 1.02 is taken, as guessed"):
        on_host = bj.solve(model, {"alpha": 0.24}).steady_state
    traced = jax.jit(model.equilibrium.steady_state)({"alpha": 0.24}).levels
    for levels in (on_host, traced):
        assert levels["rate"] == pytest.approx(1.02, rel=1e-12)
        assert levels["k"] == pytest.approx(2 ** (1 / 0.76), rel=1e-9)


DEBT = """var c r d; varexo e;
model;
1/c = 0.96*(1 + r)/c(+1);
r = 1/0.96 - 1 + 0.01*(d - STEADY_STATE(d));
d = (1 + r(-1))*d(-1) + c - exp(e);
end;
initval; c = 0.5; r = 0.1; d = 2.4; end;
shocks; var e = 0.0001; end;
"""


def test_a_level_that_only_its_steady_state_anchors_keeps_its_guess(tmp_path):
    (tmp_path / "m.mod").write_text(DEBT)
    with pytest.warns(bj.BridgeWarning, match="d = 2.4 is taken"):
        steady = bj.solve(bj.read_mod(tmp_path / "m.mod").model).steady_state
    assert steady.to_dict() == pytest.approx({"c": 0.9, "r": 1 / 24, "d": 2.4})


def test_a_level_whose_change_is_stationary_keeps_its_guess(tmp_path):
    (tmp_path / "m.mod").write_text("""var y k r g; varexo e;
    model; g = r - r(-1); g = 0.5*g(-1) + e; k = 1/(r - 0.9); y = k(-1)^0.3; end;
    initval; r = 1.02; k = 5; y = 1; end; shocks; var e = 0.0001; end;""")
    with pytest.warns(bj.BridgeWarning, match="r = 1.02 is taken"):
        steady = bj.solve(bj.read_mod(tmp_path / "m.mod").model).steady_state
    assert steady["k"] == pytest.approx(1 / 0.12)


@pytest.mark.long
def test_the_search_works_in_jaxs_default_precision(tmp_path):
    (tmp_path / "m.mod").write_text("""var y; varexo e; parameters mu; mu = 2;
    model; log(y) = 0.5*log(y(-1)*mu) + e; end; initval; y = 1; end;
    shocks; var e = 1; end; varobs y; estimated_params; mu, gamma_pdf, 2, 0.2; end;""")
    code = """
import sys, jax, numpy as np, pandas as pd, bridgejax as bj
from jax.numpy import log
from scipy.stats import norm

assert not jax.config.jax_enable_x64
written = bj.models.dsge(
    lambda lead, now, lag, e, p: [0.5 * log(lag.y * p.mu) + e.e - log(now.y)],
    lambda now, lag, p: {"y": now.y},
    {"mu": bj.priors.gamma(2, 0.2)},
    variables=["y"], shocks=["e"], guess={"y": 1.0},
)
data = pd.DataFrame({"y": [2.5, 1.0]})
exact = lambda mu: norm.logpdf([2.5, 1.0], [mu, (mu + 2.5) / 2], [mu / 0.75**0.5, mu]).sum()
for model in (written, bj.read_mod(sys.argv[1]).model):
    value, slope = jax.value_and_grad(lambda mu: bj.log_likelihood(model, {"mu": mu}, data))(3.0)
    assert value.dtype == "float32"
    np.testing.assert_allclose([value, slope], [exact(3), (exact(3.001) - exact(2.999)) / 0.002], 1e-4)
"""  # noqa: E501
    run_python(code, tmp_path / "m.mod")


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

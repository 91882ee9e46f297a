"""A regulator whose best rule has a closed form, and rules that have no best."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bridgejax as bj
from bridgejax.analysis import optimal_rule


def equations(lead, now, lag, shock, p):
    return [
        lag.y - lag.r + shock.e - now.y,
        p.phi * now.y - now.r,
        p.psi * now.pi - lead.pi - shock.u,
        lag.level + now.pi - now.level,
    ]


MODEL = bj.models.dsge(
    equations,
    lambda now, lag, p: {"rate": 4 * now.r},
    {"phi": 0.5, "psi": 2.0},
    variables=["y", "r", "pi", "level"],
    shocks=["e", "u"],
)


@settings(max_examples=5)
@given(st.floats(0.05, 20))
def test_the_rule_solves_the_riccati_equation(cost):
    value = (1 + np.sqrt(1 + 4 * cost)) / 2
    rule = optimal_rule(MODEL, None, "phi", {"y": 1, "rate": cost / 16})
    assert rule.params == pytest.approx({"phi": value / (cost + value), "psi": 2})
    assert rule.loss == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    ("weight", "message"), [(1, "keeps falling with the size of psi"), (-1, "edge")]
)
def test_a_minimum_that_is_not_attained_warns(weight, message):
    with pytest.warns(bj.BridgeWarning, match=message):
        optimal_rule(MODEL, None, ["psi"], {"pi": weight, "y": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None, ["rho"], {"y": 1}), "parameter in coefficients"),
        ((None, ["phi"], {"z": 1}), "variable in weights"),
        ((None, ["phi"], {"y": 0}), "some variable a weight"),
        ((None, ["phi"], {"level": 1}), "variance of level is infinite"),
        ((None, ["phi"], {"y": 1}, {"phi": (1, 2)}), "outside its bounds"),
        ((None, ["phi"], {"y": 1}, {"phi": 1}), "two numbers"),
        (({"psi": 0.5}, ["psi"], {"pi": 1}), "indeterminate"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(bj.ModelError, match=message):
        optimal_rule(MODEL, *arguments)

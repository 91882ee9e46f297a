"""The piecewise-linear method, against Dynare's OccBin and a stacked linear system."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bridgejax as bj
from bridgejax.backend.fingerprints import digest, is_portable
from bridgejax.families.dsge.equations import Term, TracedEquations
from bridgejax.families.dsge.regimes import Switches, all_regimes
from bridgejax.families.dsge.solutions.piecewise import Piecewise
from tests.scenarios import keynesian as nk
from tests.support import quarterly, shared


def dynare(name):
    return json.loads(shared("nonlinear/reference.json").read_text())[f"{name}.mod"]


def keynesian(lead, now, lag, shock, p):
    rule = 0.6 * lag.istar + 0.4 * (1 + 1.5 * now.infl + 0.25 * now.x)
    return {
        "demand": lead.x - (now.i - lead.infl - now.rn) - now.x,
        "prices": 0.99 * lead.infl + 0.05 * now.x + now.u - now.infl,
        "rule": rule - now.istar,
        "policy": now.istar - now.i,
        "natural rate": 0.2 + 0.8 * lag.rn + shock.er - now.rn,
        "costs": 0.5 * lag.u + shock.eu - now.u,
    }


LINEAR = bj.models.dsge(
    keynesian,
    lambda now, lag, p: {"annual": 4 * now.i + 0.5},
    {},
    variables=["x", "infl", "i", "istar", "rn", "u"],
    shocks=["er", "eu"],
    steady_state=lambda p: {"i": 1.0, "istar": 1.0, "rn": 1.0},
)
FLOORED = bj.models.with_floor(LINEAR, "i", 0.0)


def padded(shocks):
    return {name: np.pad(x, (0, 30 - len(x))) for name, x in shocks.items()}


def test_programs_at_a_floor_can_be_kept_on_disk():
    """For that, another process must know the structure of the law."""
    model = bj.models.with_floor(nk.MODEL, "rate", 0.0)
    data = quarterly(np.ones((2, 3)), model.observables)
    filtered = jax.eval_shape(model.filter, nk.VALUES, model.prepare(data))
    law = jax.tree.structure(filtered.law)
    assert is_portable(digest(law)) and pickle.loads(pickle.dumps(law)) == law


def test_a_floor_gives_dynares_path():
    reference = dynare("occbin_nk_zlb")
    path = bj.solve(FLOORED).simulate(reference["shocks"])
    for name, expected in reference["path"].items():
        np.testing.assert_allclose(path[name], expected, atol=1e-8)
    binds = np.array(reference["binding"]["zlb"], bool)
    assert list(path["i_spell"] > 0) == list(binds)
    assert (path["i"][binds] == 0).all()
    np.testing.assert_allclose(path["i_shadow"], path["istar"], atol=1e-10)
    linear = bj.solve(LINEAR).simulate(reference["shocks"])
    np.testing.assert_allclose(linear["i"], reference["linear"]["i"], atol=1e-8)


def test_two_constraints_on_a_nonlinear_model_give_dynares_path():
    beta, alpha, delta = 0.96, 0.33, 0.1
    k = (alpha / (1 / beta - 1 + delta)) ** (1 / (1 - alpha))
    y = k**alpha
    chi = (1 - alpha) * y / (y - delta * k)

    def equations(lead, now, lag, shock, p):
        payoff = (alpha * lead.y / now.k + 1 - delta) / lead.c - (1 - delta) * lead.mu
        return [
            now.mu,
            now.nu,
            1 / now.c - now.mu - beta * payoff,
            chi * now.n + now.nu - (1 - alpha) * now.y / (now.n * now.c),
            now.y - jnp.exp(now.a) * lag.k**alpha * now.n ** (1 - alpha),
            now.k - (1 - delta) * lag.k - now.inv,
            now.y - now.c - now.inv,
            now.a - 0.85 * lag.a - shock.e,
        ]

    def limits(read, p):
        return {
            "irr": read(Term("inv")) - 0.95 * delta * k,
            "cap": 1.008 - read(Term("n")),
        }

    def conditions(read, p):
        return limits(read, p) | {"mu": read(Term("mu")), "nu": read(Term("nu"))}

    steady = {"n": 1.0, "k": k, "y": y, "inv": delta * k, "c": y - delta * k}
    names = {"variables": ["y", "c", "inv", "k", "n", "mu", "nu", "a"], "shocks": ["e"]}
    model = bj.models.dsge(equations, None, {}, steady_state=lambda p: steady, **names)
    traced = (TracedEquations(function, {}) for function in (limits, conditions))
    switches = Switches(("irr", "cap"), (0, 1), tuple(all_regimes(2)), *traced)
    reference = dynare("occbin_rbc_two")
    path = bj.solve(Piecewise(model, switches)).simulate(reference["shocks"])
    for name, expected in reference["path"].items():
        np.testing.assert_allclose(path[name], expected, atol=1e-8)
    for name, binds in reference["binding"].items():
        assert list(path[f"{name}_spell"] > 0) == list(np.array(binds, bool))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-3.0, 1.0), st.floats(-0.3, 0.3))
def test_after_one_surprise_the_kinked_equations_hold(demand, costs):
    path = bj.solve(FLOORED).simulate(padded({"er": [demand], "eu": [costs]}))
    now, lead = path.iloc[:-1].reset_index(), path.iloc[1:].reset_index()
    np.testing.assert_allclose(now.i, np.maximum(now.istar, 0), atol=1e-10)
    real_rate = now.i - lead.infl - now.rn
    np.testing.assert_allclose(now.x, lead.x - real_rate, atol=1e-10)
    np.testing.assert_array_equal(np.maximum(now.i_spell - 1, 0)[1:], lead.i_spell[1:])


def test_a_floor_on_an_observable_is_one_on_the_variable_that_it_reports():
    shocks = padded({"er": [-2.5]})
    annual = bj.models.with_floor(LINEAR, "annual", 0.5)
    path, expected = (bj.solve(model).simulate(shocks) for model in (annual, FLOORED))
    np.testing.assert_allclose(path["x"], expected["x"], atol=1e-10)
    np.testing.assert_allclose(path["annual_shadow"], 4 * expected["istar"] + 0.5)


def test_a_floor_above_the_steady_state_has_no_solution():
    with pytest.raises(bj.ModelError, match="In period 1 no sequence of regimes"):
        bj.solve(bj.models.with_floor(LINEAR, "i", 1.5)).simulate(padded({"er": [0]}))


@pytest.mark.parametrize(
    ("model", "name", "equation", "words"),
    [
        (LINEAR, "rate", "policy", "rate"),
        (LINEAR, "i", "taylor", "taylor"),
        (LINEAR, "u", "policy", "does not set 'u'"),
        (FLOORED, "i", "policy", "has a floor already"),
        (bj.models.var(["i"], 1), "i", "policy", "first-order DSGE"),
    ],
)
def test_a_floor_that_does_not_fit_is_refused(model, name, equation, words):
    with pytest.raises(bj.ModelError, match=words):
        bj.models.with_floor(model, name, 0.0, equation=equation)

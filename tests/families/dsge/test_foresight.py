"""Perfect foresight, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bridgejax as bj
from bridgejax.families.dsge.solutions import stacked

ALPHA, BETA = 0.36, 0.96
K = (ALPHA * BETA) ** (1 / (1 - ALPHA))


def growth(lead, now, lag, shock, p):
    output = jnp.exp(shock.a) * lag.k**p.alpha
    later_return = p.alpha * jnp.exp(lead.a) * now.k ** (p.alpha - 1)
    return {
        "Euler": p.beta * later_return * now.c / lead.c - 1,
        "resources": now.c + now.k - output,
    }


GROWTH = bj.models.dsge(
    growth,
    None,
    {"alpha": ALPHA, "beta": BETA},
    variables=["c", "k"],
    shocks=["a"],
    guess={"c": 0.4, "k": 0.2},
)


def model_of(equations, variables="x", **options):
    names = {"variables": list(variables), "shocks": ["e"]}
    return bj.models.dsge(equations, None, {"r": 0.5}, **names, **options)


PRICE = model_of(lambda lead, now, lag, e, p: [p.r * lead.x + e.e - now.x])


def brock_mirman(k, productivity):
    """A share alpha beta of output is saved, whatever is foreseen."""
    rows = []
    for a in productivity:
        output = np.exp(a) * k**ALPHA
        k = ALPHA * BETA * output
        rows.append([output - k, k])
    return np.array(rows)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-6, 4), st.lists(st.floats(-1, 1), min_size=1, max_size=8))
def test_brock_and_mirman(log_ratio, a):
    k = K * np.exp(log_ratio)
    path = bj.perfect_foresight(GROWTH, {}, {"a": a}, 50, initial={"k": k})
    expected = brock_mirman(k, a + [0] * (50 - len(a)))
    np.testing.assert_allclose(path, expected, rtol=1e-10)
    assert list(path.columns) == ["c", "k"] and list(path.index) == list(range(1, 51))


@pytest.mark.parametrize(
    ("shocks", "terminal"),
    [({"a": [0, 0] + [2] * 48}, None), ({"a": [0, 0]}, {"a": 2})],
)
def test_a_permanent_shock_leads_to_its_own_steady_state(shocks, terminal):
    path = bj.perfect_foresight(GROWTH, {}, shocks, 50, terminal=terminal)
    np.testing.assert_allclose(path, brock_mirman(K, [0, 0] + [2] * 48), rtol=1e-10)


def test_the_sparse_solver_agrees_with_the_closed_form(monkeypatch):
    monkeypatch.setattr(stacked, "_WIDEST_BAND", 0)
    path = bj.perfect_foresight(GROWTH, {}, {}, 50, initial={"k": 0.01})
    np.testing.assert_allclose(path, brock_mirman(0.01, [0] * 50), rtol=1e-10)


def test_a_homotopy_reaches_what_newton_overshoots():
    model = model_of(
        lambda lead, now, lag, e, p: [jnp.arctan(now.x - p.r * lead.x - e.e)]
    )
    path = bj.perfect_foresight(model, {}, {"e": [0, 0, 8]}, 6)
    np.testing.assert_allclose(path["x"], [2, 4, 8, 0, 0, 0], atol=1e-10)


def test_a_floor_long_lags_and_leads():
    def equations(lead, now, lag, e, p):
        floored = jnp.maximum(p.r * lead[2].x + e.e, -1.0)
        return [floored - now.x, now.y - lag[3].x - lag[2].e]

    model = model_of(equations, "xy")
    initial = {"x": [7, 8, 9], "e": 1}
    path = bj.perfect_foresight(model, {}, {"e": [0, 0, -4]}, 9, initial)
    assert path["x"].tolist() == pytest.approx([-0.5, 0, -1] + [0] * 6)
    assert path["y"].tolist() == pytest.approx([8, 9, 9, -0.5, -4, -1, 0, 0, 0])


def test_what_is_learnt_later_moves_nothing_before():
    later = {3: {"e": [0, 0, 4]}}
    path = bj.perfect_foresight(PRICE, {}, {"e": [0, 0, 0, 8]}, 7, learnt_in=later)
    assert path["x"].tolist() == pytest.approx([1, 2, 1, 2, 4, 0, 0])


def test_a_model_without_a_steady_state():
    def equations(lead, now, lag, e, p):
        return [jnp.log(now.y / lag.y) - 0.1, now.x - now.y - p.r * lead.x]

    model = model_of(equations, "xy")
    income = np.exp(0.1 * np.arange(1, 42))
    price = income / (1 - 0.5 * np.exp(0.1))
    path = bj.perfect_foresight(model, {}, {}, 40, {"y": 1}, {"x": price[-1]})
    np.testing.assert_allclose(path, np.c_[price, income][:-1], rtol=1e-10)
    with pytest.raises(bj.ModelError, match=r"No initial steady state.* y in initial="):
        bj.perfect_foresight(model, {}, {}, 40)
    with pytest.raises(bj.ModelError, match=r"No terminal steady .* x in terminal="):
        bj.perfect_foresight(model, {}, {}, 40, {"y": 1})


@pytest.mark.parametrize("root", [lambda x: x * x, jnp.sqrt, jnp.exp])
@pytest.mark.parametrize("foresees", [0, 1])
def test_a_failure_names_the_period_and_the_equation(root, foresees):
    def equations(lead, now, lag, e, p):
        other = lead.y if foresees else lag.y
        return {
            "sum": now.y - p.r * other - now.x**2,
            "impossible": root(now.x) - root(1.0) - e.e,
        }

    model = model_of(equations, "xy", steady_state=lambda p: {"x": 1.0, "y": 2.0})
    with pytest.raises(bj.ModelError, match="period 7, the equation 'impossible'"):
        bj.perfect_foresight(model, {}, {"e": [0.1] * 6 + [-3.3]}, 30)


def test_a_path_that_has_not_settled_warns():
    with pytest.warns(bj.BridgeWarning, match="not settled by period 3: '[ck]'"):
        bj.perfect_foresight(GROWTH, {}, {}, 3, initial={"k": K / 2})


def test_a_random_walk_settles_anywhere():
    model = model_of(lambda lead, now, lag, e, p: [now.x - lag.x - e.e])
    assert bj.perfect_foresight(model, {}, {"e": [1e-9, 2]}, 5)["x"][5] == 2 + 1e-9


def test_a_path_that_is_one_of_many_warns():
    model = model_of(lambda lead, now, lag, e, p: [(now.x - 1) * e.e])
    with pytest.warns(bj.BridgeWarning, match="do not determine 'x' in period 3"):
        path = bj.perfect_foresight(model, {}, {"e": [1, 1]}, 4)
    assert path["x"].tolist() == pytest.approx([1, 1, 0, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shocks": {"f": [1]}}, "Unknown shock 'f'"),
        ({"shocks": {"e": [1] * 9}, "periods": 8}, "run to period 9"),
        ({"periods": 0}, "periods must be"),
        ({"periods": 10**7}, "above the limit"),
        ({"initial": {"z": 1}}, "Unknown variable or shock in initial"),
        ({"terminal": {"x": np.nan}}, "finite number"),
        ({"learnt_in": {300: {"e": [1]}}}, "after the last"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(bj.ModelError, match=message):
        bj.perfect_foresight(PRICE, **arguments)


def test_the_order_of_a_model_does_not_matter():
    path = bj.perfect_foresight(bj.models.with_order(PRICE, 2), {}, {"e": [0, 2]}, 3)
    assert path["x"].tolist() == pytest.approx([1, 2, 0])


def test_other_models_are_refused():
    floored = bj.models.with_floor(PRICE, "x", -1.0, equation=1)
    with pytest.raises(bj.ModelError, match="Write a floor into its equation"):
        bj.perfect_foresight(floored)
    with pytest.raises(bj.ModelError, match="needs a DSGE model"):
        bj.perfect_foresight(bj.models.var(["y"], 1))

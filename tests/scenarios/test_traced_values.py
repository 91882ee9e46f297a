"""`path_sampler` with traced numbers in its conditions, and calls that take none."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bridgejax as bj
from tests.families.catalogue import case
from tests.scenarios import keynesian
from tests.support import (
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    key,
    quarterly,
    small_known,
)

path = bj.path


@functools.cache
def known(kind):
    """A posterior at a point, and that point."""
    if kind == "small":
        return small_known(), SMALL_PARAMS
    if kind == "keynesian":
        values = np.random.default_rng(0).normal(size=(8, 3))
        data = quarterly(values, keynesian.MODEL.observables)
        return bj.Posterior.at(keynesian.MODEL, {"phi": 1.5}, data), {"phi": 1.5}
    own = case(kind)
    table = quarterly(own.values(), own.columns)
    if kind == "var with options":
        table = table.reset_index(drop=True)
    return bj.Posterior.at(own.model, own.params, table), own.params


def drawn(kind, scenario):
    posterior, params = known(kind)
    return bj.path_sampler(posterior, scenario, horizon=3)(key(0), params)


OIL = path("x", 1, 3).equals(2.0)
long = functools.partial(pytest.param, marks=pytest.mark.long)
#: A model, its scenario as a function of two numbers, and those numbers.
SCENARIOS = [
    (
        "small",
        lambda v: bj.Scenario(
            path("output", 2).observed(v[0], sd=v[1]),
            (2 * path("a", 3) - 1).between(v[0], 3 * v[1]),
            path("rate", 1, 2).equals([v[1], 2.5]),
        ),
        [0.5, 0.8],
    ),
    long(
        "var with options",
        lambda v: bj.Scenario(
            path("y", 1).equals(v[0]),
            path("y", 3).growth("period").above(v[1]),
            path("x", 1).equals(v[1]),
            path("x", 1, 3).mean().equals(v[0]),
        ),
        [1.03, 0.5],
    ),
    long(
        "keynesian",
        lambda v: path("rate", 1, 2).equals(v).by("em", announced=True),
        [0.5, 1.0],
    ),
    long("small", lambda v: (-path("rate", 2)).below(v[0] + v[1]), [-1.0, -2.0]),
    long("small", lambda v: path("rate", 1, 2).distributed(v, 0.5), [1.0, 2.0]),
    long(
        "small",
        lambda v: bj.Scenario(path("rate", 1, 2).equals(v), driven_by="policy"),
        [1.0, 2.0],
    ),
    long(
        "keynesian",
        lambda v: path("rate", 1, 2).above(v).by("em"),
        [4.0, 5.0],
    ),
    long(
        "regressor",
        lambda v: bj.Scenario(path("x", 1, 3).equals(v[0]), path("y", 2).equals(v[1])),
        [1.5, 0.5],
    ),
    long(
        "var with options",
        lambda v: bj.Scenario(OIL, path("y", 2).observed(v[0], v[1])),
        [1.03, 0.01],
    ),
]


@pytest.mark.parametrize(("kind", "scenario", "numbers"), SCENARIOS)
def test_traced_numbers_give_the_paths_of_plain_ones_and_their_differences(
    kind, scenario, numbers
):
    def outcome(values):
        drawn_path, log_probability = drawn(kind, scenario(values))
        return jnp.append(drawn_path, log_probability)

    @jax.jit
    @jax.vmap
    def with_slopes(values):
        return outcome(values), jax.jacrev(outcome)(values)

    step = 1e-5 * np.abs(numbers) * np.eye(2)
    points = np.vstack([numbers, numbers + step, numbers - step])
    values, slopes = with_slopes(points)
    plain = jax.jit(lambda: outcome(np.array(numbers)))()
    np.testing.assert_allclose(values[0], plain, rtol=1e-9, atol=1e-9)
    differences = (values[1:3] - values[3:]).T / (2 * step.diagonal()[None])
    assert np.abs(differences).max(axis=0).min() > 0.01
    np.testing.assert_allclose(slopes[0], differences, rtol=1e-5, atol=1e-7)


def test_a_traced_number_out_of_range_fails_as_a_value():
    def outcome(v):
        scenario = bj.Scenario(
            OIL, path("y", 1).observed(v[0], v[1]), path("r", 2).between(0.0, v[2])
        )
        return drawn("var with options", scenario)

    points = [[1, 1, 1], [-1, 1, 1], [1, 0, 1], [1, 1, -1], [np.nan, 1, 1]]
    paths, log_probabilities = jax.jit(jax.vmap(outcome))(jnp.array(points, float))
    assert np.isfinite(log_probabilities[0]) and (paths[0] != 0).all()
    assert np.isneginf(log_probabilities[1:]).all() and (paths[1:] == 0).all()


RATE = path("rate", 1)


@pytest.mark.parametrize(
    ("kind", "scenario", "message"),
    [
        ("small", lambda v: [RATE.equals(v), path("b", 1).equals(v)], "may follow"),
        ("small", lambda v: [RATE.equals(v), RATE.above(-9.0)], "may follow"),
        ("small", lambda v: [RATE.above(v), RATE.below(9.0)], "Use between"),
        ("small", lambda v: [RATE.equals(jnp.stack([v, v]))], "2 numbers"),
        ("small", lambda v: [RATE.equals(v * jnp.ones((2, 1)))], "use jax.vmap"),
        ("small", lambda v: [(v * RATE).equals(1.0)], "A factor cannot be"),
        ("small", lambda v: [bj.event(lambda x: x.a[0]).above(v)], "an event"),
        ("small", lambda v: [RATE.growth("period", "level").equals(v)], "ratio"),
        (
            "regressor",
            lambda v: [
                path("x", 1, 3).equals(v),
                (path("y", 1) - path("x", 1)).equals(0.0),
            ],
            "depends on that series",
        ),
    ],
)
def test_what_a_traced_number_would_decide_is_refused(kind, scenario, message):
    with pytest.raises(bj.ScenarioError, match=message):
        jax.eval_shape(lambda v: drawn(kind, bj.Scenario(*scenario(v))), 1.0)


def at(rho):
    return SMALL_PARAMS | {"rho": rho}


def with_key(call):
    """A call whose key depends on the traced number."""
    return lambda v: call(jax.random.fold_in(key(0), v.astype(int)))


def closing_over(rho):
    return bj.Model(
        lambda p: bj.StateSpace(rho, p["sd"], 1.0),
        {"sd": bj.priors.gamma(1.0, 0.5)},
        observables=["rate"],
    )


UNTRACEABLE = [
    (
        lambda v: bj.forecast(key(0), small_known(), RATE.equals(v), horizon=2),
        "^forecast .* bridgejax.path_sampler",
    ),
    (
        lambda v: bj.estimate(key(0), closing_over(v), SMALL_DATA),
        "^estimate .* bridgejax.log_likelihood",
    ),
    (lambda v: bj.Posterior.at(SMALL, at(v), SMALL_DATA), r"^Posterior\.at "),
    (lambda v: bj.smooth(SMALL, at(v), SMALL_DATA), "^smooth "),
    (lambda v: bj.solve(SMALL, at(v)), "^solve .* bridgejax.path_sampler"),
    (
        lambda v: bj.solve(SMALL, SMALL_PARAMS).simulate({"demand": [v]}),
        r"\.simulate computes",
    ),
    (
        lambda v: bj.perfect_foresight(keynesian.MODEL, {"phi": v}, {"em": [1.0]}),
        "^perfect_foresight ",
    ),
    (lambda v: bj.perfect_foresight(keynesian.MODEL, {"phi": 2}, {"em": [v]}), ""),
    (
        lambda v: bj.sample(key(0), lambda p: -v * p["sd"] ** 2, closing_over(0).prior),
        "",
    ),
    (
        lambda v: bj.analysis.impulse_responses(
            small_known(), scale={"policy": ("rate", v)}
        ),
        "",
    ),
    (lambda v: bj.estimate(key(0), SMALL, v * SMALL_DATA.to_numpy()), ""),
    (lambda v: bj.priors.normal(v, 1.0), "The mean of a normal prior"),
    (lambda v: SMALL.with_prior(rho=v), "The prior of 'rho'"),
    (lambda v: bj.Scenario(under={"rho": v}), "The parameter 'rho'"),
]


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, "vmap"])
@pytest.mark.parametrize(("call", "message"), UNTRACEABLE)
def test_a_call_that_cannot_be_traced_names_one_that_can(call, message, transform):
    with pytest.raises(bj.BridgeError, match="jit, grad or vmap is tracing") as caught:
        if transform == "vmap":
            jax.vmap(call)(jnp.array([0.5]))
        else:
            transform(call)(0.5)
    caught.match(message or ".")


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("forecast", lambda key: bj.forecast(key, small_known(), horizon=2)),
        ("estimate", lambda key: bj.estimate(key, SMALL, SMALL_DATA)),
        ("update", lambda key: bj.update(key, small_known(), SMALL_DATA)),
        ("mode", lambda key: bj.mode(key, SMALL, SMALL_DATA)),
        ("sample_prior", lambda key: bj.sample_prior(key, SMALL)),
        ("components", lambda key: bj.analysis.components(key, small_known())),
    ],
)
def test_a_traced_key_is_refused_by_the_name_of_the_call(name, call):
    with pytest.raises(bj.ModelError, match=f"^{name} computes on the host"):
        jax.jit(call)(key(0))


def test_a_call_on_plain_values_runs_at_once_under_jit():
    def level():
        return bj.solve(SMALL, SMALL_PARAMS).steady_state["rate"]

    assert jax.jit(lambda x: x * level())(2.0) == 2 * level()

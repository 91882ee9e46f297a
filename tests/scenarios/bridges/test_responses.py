"""The shortcut through the impulse responses gives the paths of the other forms."""

import dataclasses

import numpy as np
import pytest

import bridgejax as bj
from bridgejax.backend.runtime import computing, to_numpy
from bridgejax.scenarios.bridges.responses import ResponseBridge
from bridgejax.scenarios.origin import future_with_edge
from bridgejax.scenarios.plan import choose_bridge
from bridgejax.scenarios.samplers.draws import ParameterDraws, draw_paths
from tests.support import VAR_DATA, key, small_known


def var_at(roots, data=VAR_DATA):
    """A draw for each size of the first lag's own coefficients."""
    count = len(roots)
    ar = np.random.default_rng(0).normal(0, 0.03, (count, 2, 3, 3))
    ar[:, 0] += np.multiply.outer(roots, np.eye(3))
    cov = np.broadcast_to(np.eye(3) + 0.3, (count, 3, 3))
    params = {"intercept": np.ones((count, 3)), "ar": ar, "cov": cov}
    return bj.Posterior.from_draws(bj.models.var(list(data), 2), params, data)


def with_a_ragged_edge():
    data = VAR_DATA.copy()
    data.iloc[-1, 0] = np.nan
    return var_at([0.2, 0.9], data)


def bridge_and_laws(posterior, conditions, horizon, form):
    scenario = bj.Scenario(*conditions)
    future = future_with_edge(posterior, horizon, scenario)
    laws = ParameterDraws(posterior, future).laws
    bridge, _ = choose_bridge(scenario, future, laws, form)
    return bridge.padded()[0], laws


def drawn_by(bridge, laws):
    index = np.arange(len(laws.state.mean)).repeat(2)
    return to_numpy(draw_paths(key(0), bridge, laws, index))


@pytest.mark.parametrize(
    ("posterior", "conditions", "form"),
    [
        (
            small_known,
            [
                bj.path("output", 1, 4).mean().equals(2.0),
                (bj.path("rate", 3) - 0.5 * bj.path("a", 1)).equals(3.0),
                bj.shocks("policy", 2).equals(-1),
                bj.path("output", 2).observed(0.0, 0.5),
                bj.path("b", 5).distributed(1.0, 0.3),
            ],
            "direct",
        ),
        (
            with_a_ragged_edge,
            [
                bj.path("r", 1, 9).equals(1.0),
                bj.path("p", 3, 4).observed(0.0, 0.5),
                bj.path("y", str(VAR_DATA.index[-1])).equals(0.5),
            ],
            "recursive",
        ),
    ],
)
@computing()
def test_it_agrees_with_the_form_that_it_stands_in_for(posterior, conditions, form):
    bridge, laws = bridge_and_laws(posterior(), conditions, 10, form)
    assert ResponseBridge.in_place_of(bridge, laws) is None  # the form was forced
    ours = drawn_by(ResponseBridge(bridge.problem, is_forced=True), laws)
    theirs = drawn_by(bridge, laws)
    np.testing.assert_allclose(ours.outputs, theirs.outputs, atol=1e-9)
    np.testing.assert_allclose(ours.log_probability, theirs.log_probability, atol=1e-9)


@computing()
def test_draws_that_explode_are_left_to_the_other_form():
    roots = np.linspace(0.9, 1.5, 25)
    hold = [bj.path("r", 1, 40).equals(1.0)]
    bridge, laws = bridge_and_laws(var_at(roots), hold, 40, "auto")
    shortcut = ResponseBridge.in_place_of(bridge, laws)
    alone = drawn_by(dataclasses.replace(shortcut, is_forced=True), laws)
    declined = np.isnan(alone.log_probability)
    assert declined[-1] and not declined[:10].any()

    ours = drawn_by(bridge, laws)
    theirs = drawn_by(dataclasses.replace(bridge, is_forced=True), laws)
    np.testing.assert_array_equal(ours.outputs[declined], theirs.outputs[declined])
    assert ours.miss[~declined].max() < 1e-9
    sizes = np.abs(theirs.outputs).max(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(ours.outputs / sizes, theirs.outputs / sizes, atol=1e-7)
    np.testing.assert_allclose(ours.log_probability, theirs.log_probability, rtol=1e-7)


def test_a_constant_sd_of_the_shocks_counts():
    conditions = [bj.path("output", 1, 3).observed(1.0, 0.5)]
    bridge, laws = bridge_and_laws(small_known(), conditions, 4, "direct")
    system = laws.system._replace(shock_sd=np.array([3.0]))
    laws = dataclasses.replace(laws, system=system)
    ours = drawn_by(ResponseBridge(bridge.problem), laws)
    np.testing.assert_allclose(ours.outputs, drawn_by(bridge, laws).outputs, atol=1e-9)

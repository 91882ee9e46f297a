"""What can be said, and saved, without a model."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import bridgejax as bj
from bridgejax.scenarios.language.saving import restore_scenario, scenario_content


@pytest.mark.parametrize(
    "make",
    [
        lambda: bj.path("y", 0),
        lambda: bj.path("y", 1.5),
        lambda: bj.path("y", 1).equals(np.nan),
        lambda: bj.path("y", 1).between(2, 1),
        lambda: bj.path("y", 1).observed(1, 0),
        lambda: bj.path("y", 1) * bj.path("y", 2),
        lambda: bj.Scenario(bj.path("y", 1)),
        lambda: bj.Scenario(shock_law="student"),
        lambda: bj.event(jnp.sum).equals(1),
    ],
)
def test_malformed_words_are_refused_at_once(make):
    with pytest.raises(bj.ScenarioError):
        make()


def as_json(content):
    return json.loads(json.dumps(content, default=np.ndarray.tolist))


RATE = bj.path("r", 1, 2)
SAVED_RATE = ["r[1..2]", ["path", "r", 1, 2]]


@pytest.mark.parametrize(
    ("condition", "words", "saved"),
    [
        (RATE.equals([1, 2]), "r[1..2] = [1, 2]", ["equals", SAVED_RATE, [1, 2], None]),
        (RATE.between(0, 1), "r[1..2] between 0 and 1", ["between", SAVED_RATE, 0, 1]),
        (RATE.below(1), "r[1..2] below 1", ["between", SAVED_RATE, -np.inf, 1]),
        (RATE.observed(1, 2), "r[1..2] observed as 1", ["observed", SAVED_RATE, 1, 2]),
        (
            RATE.distributed(1, "unconditional"),
            "r[1..2] distributed around 1",
            ["distributed", SAVED_RATE, 1, "unconditional"],
        ),
        (
            bj.event(jnp.max, "peak").above(3),
            "peak above 3",
            ["between", ["peak", None], 3, np.inf],
        ),
    ],
)
def test_each_kind_of_condition_keeps_its_saved_form(condition, words, saved):
    content = scenario_content(bj.Scenario(condition), None)
    assert as_json(content["conditions"]) == [saved]
    restored = restore_scenario(content, None)
    assert type(restored.conditions[0]) is type(condition)
    assert restored.label == repr(condition) == words
    assert as_json(scenario_content(restored, None)) == as_json(content)

import numpy as np
import pytest

import bridgejax as bj


@pytest.mark.parametrize(
    ("build", "observables", "message"),
    [
        (
            lambda p: bj.StateSpace(np.eye(2), np.ones((3, 1)), np.ones((1, 2))),
            ["y"],
            "shock_loading has shape",
        ),
        (lambda p: bj.StateSpace(p["b"], 1, 1), ["y"], "reads the parameter 'b'"),
        (lambda p: bj.StateSpace(0.5, 1, 1), ["y", "x"], "observables has 2 names"),
        (lambda p: bj.StateSpace(0.5 if p["a"] else 0, 1, 1), ["y"], "traceable"),
    ],
)
def test_mistakes_are_named(build, observables, message):
    with pytest.raises(bj.ModelError, match=message):
        bj.Model(build, {"a": 1}, observables=observables)

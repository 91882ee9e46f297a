"""The joint law of a VAR's rows is the same from NumPy as from the compiled program."""

import numpy as np

import bridgejax as bj
from bridgejax.scenarios.compiler import compilation, joint_law
from tests.support import VAR_DATA, key


def test_numpy_agrees_with_the_program(monkeypatch):
    compared = []

    def both_ways(laws, problem, *, exact):
        assert joint_law._suits_numpy(laws, problem)
        ours = joint_law.joint_laws(laws, problem, exact=exact)
        monkeypatch.setattr(joint_law, "_suits_numpy", lambda *_: False)
        theirs = joint_law.joint_laws(laws, problem, exact=exact)
        for one, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-11, atol=1e-13)
        compared.append(ours.loading.shape)
        return ours

    monkeypatch.setattr(compilation, "joint_laws", both_ways)
    model = bj.models.var(list(VAR_DATA), 2)
    posterior = bj.estimate(key(0), model, VAR_DATA, particles=32)
    scenario = bj.Scenario(
        (bj.path("r", 2, 9).mean() - bj.path("y", 1)).equals(1.0),
        bj.path("y", 3, 4).observed(0.0, 0.5),
    )
    bj.path_sampler(posterior, scenario, horizon=10)
    assert compared == [(3, 3, 9 * 3 + 3)]

"""A stage that is compiled whole, as on an accelerator, equals the CPU's."""

import jax
import numpy as np
import pytest

import bridgejax as bj
from bridgejax.smc import driver
from tests.support import NOISE, NOISE_DATA, key, noise_posterior, var_posterior

ABOVE = bj.path("y", 1, 2).above(1.5)


def made_elsewhere():
    means = np.linspace(-1, 1, 300)
    return bj.Posterior.from_draws(NOISE, {"mean": means, "sd": 2 + means}, NOISE_DATA)


@pytest.mark.long
@pytest.mark.parametrize(
    ("posterior", "scenario", "learns"),
    [
        (noise_posterior, ABOVE, True),
        (var_posterior, ABOVE, True),
        (var_posterior, bj.path("y", 1, 2).equals(3.0), True),
        (made_elsewhere, bj.path("y", 1).equals(4.0), True),
        (made_elsewhere, bj.event(lambda path: path.y[0] ** 2).above(9.0), False),
    ],
    ids=["density", "augmentation", "sweeps", "pool", "noise"],
)
def test_each_move_gives_the_same_paths(posterior, scenario, learns, monkeypatch):
    def run():
        options = {"draws": 512, "update_parameters": learns, "progress": False}
        return bj.forecast(key(0), posterior(), scenario, horizon=2, **options)

    def whole(kernel):
        leaves = jax.tree.leaves(kernel)
        assert all(isinstance(leaf, jax.typing.ArrayLike) for leaf in leaves)
        return True

    usual = run()
    monkeypatch.setattr(driver, "is_one_program", whole)
    compiled = run()
    assert compiled.diagnostics["method"] == "tempered"
    np.testing.assert_allclose(compiled.paths, usual.paths, rtol=1e-6, atol=1e-6)
    assert compiled.log_probability == pytest.approx(usual.log_probability)

"""Hot paths export for CUDA and TPU. That says nothing about speed on them."""

import re

import jax
import pytest

from tests.accelerators.hot_paths import HOT_PATHS

#: `jax.export` itself refuses callbacks.
_FOR_THE_HOST = r"custom_call @(?:lapack|bridgejax)\w*|stablehlo\.(?:send|recv|\w+feed)"


def assert_exports(function, argument):
    leaves, structure = jax.tree.flatten(argument)
    flat = jax.jit(lambda x: jax.tree.leaves(function(structure.unflatten(x))))
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(leaves).mlir_module()
    assert not re.findall(_FOR_THE_HOST, text)
    assert "stablehlo.while" in text


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        "smets-wouters likelihood",
        "trend-cycle likelihood",
        "switching likelihood",
        "var likelihood",
        pytest.param("discretion likelihood", marks=pytest.mark.long),
        pytest.param("inversion filter", marks=pytest.mark.long),
        "random-walk stage",
        "exact var draws",
        "direct bridge",
        "pathwise bridge",
        "bridge with regimes",
    ],
)
def test_it_exports(name):
    assert_exports(*HOT_PATHS[name]())

"""The branch that accelerators take, executed on CPU devices and exported."""

import json
import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bridgejax as bj
from bridgejax.backend import parallel, platforms
from tests.support import NOISE, NOISE_DATA, SMALL_PARAMS, key, run_python, small_known

# In a process of its own, with a time limit: batched LAPACK can hang on the CPU.
JOB = """
import json, jax
from tests import conftest
jax.config.update("jax_num_cpu_devices", 4)
import numpy as np, bridgejax as bj
from bridgejax.backend import platforms
from tests.support import NOISE, NOISE_DATA, key

platforms.on_cpu = lambda: False
options = dict(mesh=jax.make_mesh((4,), ("x",)), progress=False)
sampler = bj.SMC(stages=4, moves=2)
drawn = bj.estimate(
    key(0), NOISE, NOISE_DATA, particles=301, sampler=sampler, **options
)
options |= dict(horizon=2, draws=77, update_parameters=False)
paths = bj.forecast(key(1), drawn, bj.path("y", 1).equals(2.0), **options).paths
print(json.dumps([drawn.log_evidence, *drawn.params["sd"][::50], *paths[::20, 1, 0]]))
"""


@pytest.mark.long
def test_it_gives_the_results_of_the_cpu_branch():
    sampler = bj.SMC(stages=4, moves=2)
    drawn = bj.estimate(
        key(0), NOISE, NOISE_DATA, particles=301, sampler=sampler, progress=False
    )
    options = {"horizon": 2, "draws": 77, "update_parameters": False}
    paths = bj.forecast(key(1), drawn, bj.path("y", 1).equals(2.0), **options).paths
    expected = [drawn.log_evidence, *drawn.params["sd"][::50], *paths[::20, 1, 0]]
    np.testing.assert_allclose(json.loads(run_python(JOB)), expected, rtol=1e-7)


@given(st.integers(1, 70_000))
def test_any_number_of_particles_takes_one_of_three_blocks(count):
    sizes = set()

    def record(block):
        sizes.add(len(block))
        return jax.device_put(block)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(platforms, "on_cpu", lambda: False)
        joined = parallel.in_blocks(record, np.arange(count))
    np.testing.assert_array_equal(joined, np.arange(count))
    assert isinstance(joined, np.ndarray)  # which is cut without compiling
    (size,) = sizes
    assert size in (128, 2048, 8192) and size <= max(128, 8 * count)


def test_every_thread_computes_on_the_callers_device():
    chosen, seen = jax.devices("cpu")[0], set()

    def record(block):
        seen.add(jax.default_device.value)
        return block

    with jax.default_device(chosen):
        parallel.in_blocks(record, np.arange(1000))
    assert seen == {chosen}


def exported(function, *arguments):
    export = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])
    return export(*arguments).mlir_module()


def test_its_likelihood_exports_with_the_vendors_factorisations():
    model = bj.models.an_schorfheide(presample=1)
    draws = model.prior.sample(key(0), 64)
    with jax.enable_x64(False):
        text = exported(
            lambda draws: bj.batch_log_likelihood(model, draws, bj.datasets.us_macro()),
            draws,
        )
    assert re.search("getrf|LuDecomposition", text) and "bridgejax_filter" not in text
    assert_full_precision(text)


def assert_full_precision(text):
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)


def test_a_path_in_float32_has_only_full_precision_products():
    sample = bj.path_sampler(small_known(), bj.path("rate", 1).equals(2.0), horizon=3)
    with jax.enable_x64(False):
        assert_full_precision(exported(lambda p: sample(key(0), p), SMALL_PARAMS))

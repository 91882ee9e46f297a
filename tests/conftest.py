import gc
import os
import subprocess
import sys
from pathlib import Path


def _flags_for_quick_compiling():
    """They reach eager operations and the tests' own reference code.

    The older emitters compile four times as fast. XLA aborts on a flag that it does not
    know, so another process tries that one first.
    """
    flags = "--xla_backend_optimization_level=0"
    faster = f"{flags} --xla_cpu_use_fusion_emitters=false"
    code = "from jaxlib import xla_client; xla_client.make_cpu_client()"
    environment = os.environ | {"XLA_FLAGS": faster}
    trial = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True
    )
    return flags if trial.returncode else faster


if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = _flags_for_quick_compiling()
# Tests patch the library, and must not keep its code.
os.environ["BRIDGEJAX_CACHE"] = "0"
gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, few of them garbage
worker = os.environ.pop("PYTEST_XDIST_WORKER", None)
if worker and hasattr(os, "sched_setaffinity"):
    # A core each, so that the workers' thread pools do not contend.
    cpus = sorted(os.sched_getaffinity(0))
    workers = int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cpus[int(worker[2:]) % len(cpus) :: workers])

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from bridgejax.backend import compilation, executables, parallel

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)
# Workers and repeated runs share their executables.
jax.config.update(
    "jax_compilation_cache_dir",
    os.environ.get("BRIDGEJAX_TEST_CACHE", str(Path(__file__).parents[1] / ".cache")),
)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
settings.register_profile(
    "quick",
    deadline=None,
    derandomize=True,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
parallel.cores = lambda: 2  # blocks still run side by side


def pytest_configure(config):
    """The quick tests are so small that optimising their code takes longer than running
    it. The long ones, and any new process, compile as a user's program does.
    """
    if config.getoption("markexpr") == "not long":
        executables._CPU_OPTIONS |= executables._BRIEF_OPTIONS


@pytest.fixture(autouse=True)
def _release_executables():
    """Earlier than the library would, so that it never does so inside a test that
    counts compilations.
    """
    if (
        sys.platform == "linux"
        and compilation.mappings_in_use() > 0.55 * compilation.mappings_allowed()
    ):
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")

import os
from pathlib import Path

# Most tests spend their time compiling, which takes a quarter as long without LLVM's optimiser.
# Those marked `tuned` compile as users do.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false")

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from bridgejax.core import parallel

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Workers and repeated runs share their executables.
jax.config.update(
    "jax_compilation_cache_dir", os.environ.get("BRIDGEJAX_TEST_CACHE", str(Path(__file__).parents[1] / ".cache"))
)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
settings.register_profile(
    "quick", deadline=None, derandomize=True, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
tuned_options, parallel._compiler_options = parallel._compiler_options, tuple


@pytest.fixture(autouse=True)
def _compile_as_marked(request, monkeypatch):
    if request.node.get_closest_marker("tuned"):
        monkeypatch.setattr(parallel, "_compiler_options", tuned_options)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")

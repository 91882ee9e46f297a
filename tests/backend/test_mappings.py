import sys

import pytest

from tests.support import only_on_the_cpu, run_python

JOB = """
import jax, jax.numpy as jnp, numpy as np
from bridgejax.backend import compilation, parallel

def compile_for(size):
    def function(x):
        return jnp.sort(jnp.sin(x))[0] + jnp.cumsum(x)[-1]

    total = parallel.map_particles(function, np.ones((3, size)))
    np.testing.assert_allclose(total, np.sin(1) + size, rtol=1e-5)
    return compilation.mappings_in_use()

compile_for(21)
base = compile_for(22)
growth = compile_for(23) - base
compilation.mappings_allowed = lambda: (base + 4 * growth) / 0.7
counts = [compile_for(size) for size in range(24, 32)]
print(growth, min(np.diff(counts)))
"""


@only_on_the_cpu
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows its mappings")
def test_executables_are_released_before_the_mappings_run_out():
    growth, change = map(int, run_python(JOB).split())
    assert growth > 0
    assert change < -2 * growth

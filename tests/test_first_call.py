"""The programs that a new process compiles for a first scenario, and their size.

Compile time follows the volume of code. The budgets are a little above what is needed.
Lower them when work makes the first call shorter, and raise them only for a reason.
"""

import pytest

from bridgejax.backend.native import library
from tests.support import run_python, with_the_cache

# JAX writes a program to the folder before it looks for it in the compilation cache.
CODE = """
import sys, jax, bridgejax as bj
from bridgejax.backend import parallel
parallel.cores = lambda: 1  # two threads may both compile a program that is new
jax.config.update("jax_dump_ir_to", sys.argv[1])
jax.config.update("jax_include_debug_info_in_dumps", False)
key, options = jax.random.key, dict(progress=False)
model, data = {model}, bj.datasets.us_macro()
posterior = bj.estimate(key(0), model, data, particles=256, **options)
hold = bj.path("ffr", 1, 4).equals(1.0)
bj.forecast(key(1), posterior, hold, horizon=8, draws=256, **options)
"""


@pytest.mark.long
@pytest.mark.skipif(
    library.kernel().instruction_set is None, reason="the budgets are for the kernel"
)
@pytest.mark.parametrize(
    ("model", "most_programs", "most_operations"),
    [
        ('bj.models.bvar(["gdp_growth", "inflation", "ffr"], 2)', 16, 2100),
        ("bj.models.an_schorfheide()", 33, 5700),
    ],
    ids=["bvar", "dsge"],
)
def test_a_first_scenario_keeps_its_budget(
    tmp_path, model, most_programs, most_operations
):
    run_python(CODE.format(model=model), tmp_path, env=with_the_cache())
    programs = [path.read_text() for path in tmp_path.glob("*_compile.mlir")]
    operations = sum(program.count("stablehlo.") for program in programs)
    assert most_programs / 2 < len(programs) <= most_programs
    assert most_operations / 2 < operations <= most_operations

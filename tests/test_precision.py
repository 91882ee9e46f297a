"""The traceable functions work at JAX's default of 32 bits, for every family."""

import pytest

from tests.support import run_python, with_the_cache

CODE = """
import sys, warnings
from tests.default_precision import check
warnings.simplefilter("error", UserWarning)  # such as that of a truncated float64
for kind in sys.argv[1:]:
    print(kind, file=sys.stderr)
    check(kind)
"""


@pytest.mark.long
@pytest.mark.parametrize(
    "kinds",
    [
        pytest.param(["dynare"], id="a steady state that is searched for"),
        pytest.param(
            ["own", "drifting", "dsge", "var with options", "trend-cycle", "switching"],
            id="the other families",
            marks=pytest.mark.long,
        ),
    ],
)
def test_the_traceable_functions_need_no_64_bits(kinds):
    environment = with_the_cache() | {"JAX_ENABLE_X64": "0"}
    run_python(CODE, *kinds, env=environment, timeout=600)

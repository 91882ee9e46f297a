import ast
import re

import numpy as np
import pytest

import bridgejax as bj
from tests.support import ROOT, SMALL, run_python, small_known

LAYERS = [
    {"errors"},
    {"limits"},
    {"backend"},
    {"data", "results"},
    {"statespace", "smc", "plots", "priors", "datasets", "transforms"},
    {"trends", "system_priors", "restrictions"},
    {"families"},
    {"dynare"},
    {"inference", "models"},
    {"scenarios"},
    {"analysis"},
    {"evaluation", "switching", "storage", "reports"},
    {"cli"},
    {"__main__", "__init__"},
]


def test_imports_point_downward():
    level = {name: number for number, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "bridgejax").rglob("*.py"):
        own = path.relative_to(ROOT / "bridgejax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bridgejax"):
                for other in node.module.split(".")[1:2] or [
                    alias.name for alias in node.names
                ]:
                    assert other == own or level[other] < level[own], (
                        f"{path} imports {other}"
                    )


def test_importing_changes_no_jax_setting_and_loads_nothing_unneeded(tmp_path):
    code = """
import sys, jax
before = dict(jax.config.values)
import bridgejax, bridgejax.cli
assert before == jax.config.values
assert not jax._src.xla_bridge.backends_are_initialized()
loaded = {"matplotlib", "xarray", "openpyxl", "blackjax", "jinja2"} & sys.modules.keys()
assert not loaded, loaded
bridgejax.enable_compilation_cache(sys.argv[1])
assert jax.config.jax_compilation_cache_dir == sys.argv[1]
"""
    run_python(code, tmp_path)


def test_the_api_page_lists_exactly_the_public_names():
    names = set()
    for name in bj.__all__:
        inner = getattr(getattr(bj, name), "__all__", None)
        names |= {name} if inner is None else {f"{name}.{member}" for member in inner}
    page = (ROOT / "docs" / "api.md").read_text().partition("## What other calls")[0]
    assert set(re.findall(r"^::: bridgejax\.([\w.]+)", page, re.MULTILINE)) == names


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: bj.models.trend_cycle(["y"], [bj.trends.random_walk()]),
            "trends must be a dict",
        ),
        (lambda: bj.models.trend_cycle(["y"], {}, noise=["y"]), "noise must be a dict"),
        (lambda: bj.models.trend_cycle(["y"], {}, scales={"x": 1}), "labels y"),
        (lambda: bj.models.with_frequencies(SMALL, {"rate": 3}), "a kind and a number"),
        (
            lambda: bj.analysis.impulse_responses(
                small_known(), scale={"policy": 0.25}
            ),
            "a variable and a size",
        ),
        (lambda: bj.evaluation.pool([small_known()]), "results of backtest"),
        (lambda: one_equation(np.exp), "use jax.numpy"),
        (
            lambda: one_equation(abs, measurement_error={"y": bj.priors.gamma(1, 1)}),
            "a number or the name",
        ),
        (lambda: one_equation(abs, anticipated=["e"]), "anticipated must be a dict"),
    ],
)
def test_arguments_of_the_wrong_form_are_named(call, message):
    with pytest.raises(bj.ModelError, match=message):
        call()


def one_equation(measure, **options):
    functions = (
        lambda lead, now, lag, e, p: [now.x - e.e],
        lambda now, lag, p: {"y": measure(now.x)},
    )
    return bj.models.dsge(
        *functions, {"a": 1.0}, variables=["x"], shocks=["e"], **options
    )

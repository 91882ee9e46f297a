"""The kernel, on every instruction set of this machine, against independent answers.

Its sizes are run-time values, so each case here costs only one tiny program.
"""

import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special

import bridgejax as bj
from bridgejax.backend import linalg as ours
from bridgejax.backend.native import generator, library
from bridgejax.backend.stein import solve_stein
from bridgejax.families.dsge.solutions import solver
from bridgejax.statespace import likelihood
from bridgejax.statespace.kalman import Joint
from bridgejax.statespace.likelihood import arrange
from bridgejax.statespace.system import Gaussian
from tests.support import (
    ROOT,
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    only_on_the_cpu,
    run_python,
)

HAS_COMPILER = shutil.which(os.environ.get("CXX", "c++")) is not None
pytestmark = [
    only_on_the_cpu,
    pytest.mark.skipif(
        os.environ.get("BRIDGEJAX_NATIVE") == "0" or not HAS_COMPILER,
        reason="the kernel is switched off, or there is no compiler",
    ),
]
PARTICLES = 11  # so that some lanes are spare


def on_each_instruction_set(function, *arguments):
    """The results of a compiled function."""
    in_use = library.kernel().instruction_set
    assert in_use is not None, library.kernel().reason
    try:
        available = filter(library.select, library.INSTRUCTION_SETS)
        return [jax.tree.map(np.array, function(*arguments)) for _ in available]
    finally:
        library.select(in_use)


@jax.jit
@jax.vmap
def algebra(matrix, cov):
    return ours.inverse(matrix), ours.whitener(cov), solve_stein(matrix, cov)


@settings(max_examples=8)
@given(st.integers(1, 29), st.integers(0, 1000))
def test_linear_algebra_at_any_size(size, seed):
    rng = np.random.default_rng(seed)
    matrices = rng.normal(size=(PARTICLES, size, size))
    radii = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    matrices *= (np.linspace(0.1, 1.05, PARTICLES) / radii)[:, None, None]
    roots = rng.normal(size=(PARTICLES, size, size + 2))
    covs = roots @ roots.mT
    covs[3, -1] = covs[3, :, -1] = 0.0
    regular = np.arange(PARTICLES) != 3
    sums = [
        linalg.solve_discrete_lyapunov(*pair)
        for pair in zip(matrices, covs, strict=True)
    ]
    for inverted, whitened, summed in on_each_instruction_set(algebra, matrices, covs):
        np.testing.assert_allclose(inverted[0], np.linalg.inv(matrices), rtol=1e-7)
        np.testing.assert_allclose(
            inverted[1], np.linalg.slogdet(matrices)[1], atol=1e-9
        )
        expected = np.linalg.inv(np.linalg.cholesky(covs[regular]))
        np.testing.assert_allclose(whitened[0][regular], expected, atol=1e-8)
        assert np.isnan(whitened[1]).tolist() == (~regular).tolist()
        assert summed[1].tolist() == [True] * (PARTICLES - 1) + [False]
        np.testing.assert_allclose(summed[0][:-1], sums[:-1], rtol=1e-7, atol=1e-9)


def filter_with_gradient(implementation):
    def of_one(joint, state, sample):
        def log_likelihood(joint, state):
            arguments = (joint, state, jnp.asarray(True), sample.body, sample.runs)
            last, total = implementation(*arguments)
            return total, last

        return jax.value_and_grad(log_likelihood, (0, 1), has_aux=True)(joint, state)

    return jax.jit(jax.vmap(of_one, (0, 0, None)))


BY_KERNEL = filter_with_gradient(lambda *given: likelihood._by_kernel(*given, True))
BY_JAX = filter_with_gradient(likelihood._definition)


def random_filtering_problem(rng, series, states, dates):
    transition = rng.normal(size=(PARTICLES, states, states))
    transition /= (
        1.05 * np.abs(np.linalg.eigvals(transition)).max(axis=1)[:, None, None]
    )
    design = rng.normal(size=(PARTICLES, series, states))
    impact = rng.normal(size=(PARTICLES, series + states, series + 1))
    design[5], impact[5, 0] = 0.0, 0.0  # a singular forecast error
    root = rng.normal(size=(PARTICLES, states, states))
    joint = Joint(
        rng.normal(size=(PARTICLES, series + states)),
        np.concatenate([design, transition], axis=1),
        impact @ impact.mT,
    )
    data = rng.normal(size=(dates, series))
    for _ in range(rng.integers(4)):  # stretches of gaps, in some series or in all
        first = rng.integers(4, dates)
        data[first : first + rng.integers(1, 40), rng.random(series) < 0.6] = np.nan
    start = Gaussian(rng.normal(size=(PARTICLES, states)), root @ root.mT)
    return joint, start, arrange(data, presample=int(rng.integers(4)))


@pytest.mark.parametrize(("series", "states", "rows"), [(3, 7, 100), (1, 2, 12)])
def test_the_filter_and_its_gradient_match_the_jax_form(series, states, rows):
    rng = np.random.default_rng(0)
    valid = np.arange(PARTICLES) != 5
    for _ in range(12):
        dates = rows - rng.integers(rows // 4)
        problem = random_filtering_problem(rng, series, states, dates)
        expected = jax.tree.map(np.array, BY_JAX(*problem))
        for result in on_each_instruction_set(BY_KERNEL, *problem):
            assert np.isnan(result[0][0]).tolist() == (~valid).tolist()
            for one, other in zip(
                *map(jax.tree.leaves, (result, expected)), strict=True
            ):
                one, other = one[valid], other[valid]
                if one.ndim == 3 and one.shape[1] == one.shape[2]:
                    other = (other + other.mT) / 2  # a covariance's gradient
                np.testing.assert_allclose(one, other, atol=1e-6 * np.abs(other).max())


@pytest.mark.parametrize(
    ("led", "lagged", "forward"),
    [((0, 2, 3), (1, 2, 4, 6), 7), ((0, 2, 3), (1, 2, 4), 2), ((), (0,), 0)],
)
def test_the_solver_matches_the_jax_form_in_every_verdict(led, lagged, forward):
    """Only the first `forward` equations have leads."""
    rng = np.random.default_rng(0)
    count, size = 300, max(lagged) + 1  # enough for the kernel's own threads
    columns = (len(led), size, len(lagged), 2)
    parts = [rng.normal(size=(count, size, n)) for n in columns]
    parts[0][:, forward:] = 0.0
    places = np.flatnonzero(np.hstack([parts[i][0] for i in (1, 0, 2, 3)]))
    nonzero = solver.Nonzeros(tuple(places.tolist()))
    parts[1][0, 0, 0] = np.nan
    units = 10 ** rng.uniform(-9, 9, (count, size, 1))
    jacobians = solver.Jacobians(*(part * units for part in parts))

    def compiled(solve, *settings):
        return jax.jit(jax.vmap(lambda given: solve(given, led, lagged, *settings)))

    expected = compiled(solver.solve_by_doubling)(jacobians)
    assert len(np.unique(expected.status)) >= 3 + bool(led)
    for result in on_each_instruction_set(compiled(solver.solve, nonzero), jacobians):
        np.testing.assert_array_equal(result.status, expected.status)
        np.testing.assert_allclose(result.transition, expected.transition, atol=1e-7)
        np.testing.assert_allclose(result.impact, expected.impact, atol=1e-7)


def small_likelihood(rho):
    return bj.log_likelihood(SMALL, SMALL_PARAMS | {"rho": rho}, SMALL_DATA)


def test_the_kernel_is_used_but_never_exported():
    function = jax.jit(small_likelihood)
    assert "bridgejax_filter" in function.lower(0.7).as_text()
    assert "custom_call" not in jax.export.export(function)(0.7).mlir_module()


@pytest.mark.long
def test_second_derivatives():
    below, at, above = map(small_likelihood, (0.699, 0.7, 0.701))
    curvature = jax.jit(jax.hessian(small_likelihood))(0.7)
    assert curvature == pytest.approx(float(below - 2 * at + above) / 1e-6, rel=1e-4)


def test_without_the_kernel_the_library_says_so_once():
    code = """
import importlib.util, logging, os, sys
import jax, bridgejax
from bridgejax.backend import linalg
from bridgejax.backend.native import generator, library
logging.basicConfig(stream=sys.stdout)
os.environ["BRIDGEJAX_NATIVE"] = "0"
print(library.kernel().reason)
del os.environ["BRIDGEJAX_NATIVE"]
library.kernel.cache_clear()
find_spec = importlib.util.find_spec
importlib.util.find_spec = lambda name: None if "_kernel" in name else find_spec(name)
with jax.enable_x64(True):
    print([linalg.inverse(2 * jax.numpy.eye(n))[0][0, 0].item() for n in (1, 2)])
"""
    printed = run_python(code)
    assert printed.startswith("BRIDGEJAX_NATIVE is 0") and "[0.5, 0.5]" in printed
    assert printed.count("slower path") == 1


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="it is set up for Linux")
def test_under_the_sanitizers(tmp_path):
    native = ROOT / "bridgejax" / "backend" / "native"
    driver = ROOT / "tests" / "backend" / "native" / "exercise.cc"
    flags = ["-std=c++17", "-march=native", "-DKERNEL=portable_kernel", f"-I{native}"]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    program = tmp_path / "exercise"
    command = [os.environ.get("CXX", "c++"), *flags, native / "kernel.cc", driver]
    subprocess.run([*command, "-o", program], check=True)
    done = subprocess.run([program], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    assert int(done.stdout) > 0


@settings(max_examples=5)
@given(st.integers(1, 9), st.integers(0, 3), st.integers(0, 1000))
def test_gram_schmidt_agrees_with_qr(count, others, seed):
    rows = np.random.default_rng(seed).normal(size=(PARTICLES, count + others, 14))
    q, r = np.linalg.qr(rows[:, :count].mT)
    basis = q.mT * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, :, None]
    coordinates = rows @ basis.mT
    expected = (basis, coordinates, np.linalg.inv(coordinates[:, :count]))
    function = jax.jit(jax.vmap(lambda rows: ours.gram_schmidt(rows, count)))
    for results in on_each_instruction_set(function, rows):
        for result, value in zip(results, expected, strict=True):
            np.testing.assert_allclose(result, value, atol=1e-11)


@pytest.mark.parametrize("shape", [(), (0,), (3, 37)])
def test_the_kernels_random_bits_are_jaxs(shape):
    def draw(seed):
        keys = jax.random.split(jax.random.key(seed), 5)
        each = jax.vmap(lambda key: jax.random.bits(key, shape))(keys)
        return each, jax.random.bits(jax.random.fold_in(keys[0], 7), shape)

    lowered = generator.lower_for_cpu(jax.jit(draw).trace(2**40 + 3))
    assert "bridgejax_threefry" in lowered.as_text()
    for results in on_each_instruction_set(lowered.compile(), 2**40 + 3):
        jax.tree.map(np.testing.assert_array_equal, results, draw(2**40 + 3))


def test_the_kernels_erf_inv_is_scipys():
    near_one = 1 - np.logspace(-16, -0.01, 1001)
    x = np.r_[np.linspace(-1, 1, 2001), near_one, -near_one, 1e-300, 2.0, np.nan]
    lowered = generator.lower_for_cpu(jax.jit(jax.lax.erf_inv).trace(x))
    assert "bridgejax_erf_inv" in lowered.as_text()
    for result in on_each_instruction_set(lowered.compile(), x):
        np.testing.assert_allclose(result, special.erfinv(x), rtol=1e-14)

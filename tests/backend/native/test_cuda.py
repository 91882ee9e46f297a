"""The CUDA kernel's source on teams of the host's threads, against the JAX form."""

import functools
import os
import re
import runpy
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import bridgejax as bj
import bridgejax.models  # its modules define the routines
from bridgejax.backend.native import gpu, primitive, trials
from bridgejax.backend.native.primitive import ROUTINES
from tests.support import ROOT, key, shared_data

NATIVE = ROOT / "bridgejax" / "backend" / "native"
COMPILER = shutil.which(os.environ.get("CXX", "c++"))
pytestmark = pytest.mark.skipif(
    COMPILER is None or sys.platform != "linux", reason="it needs Linux and a compiler"
)
#: The doubles of an H100's shared memory.
ROOM = 29_056


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    folder = tmp_path_factory.mktemp("host_team")

    @functools.cache
    def program(sanitizer=None, sources=NATIVE):
        target = folder / f"{sanitizer}-{sources.name}"
        flags = ["-std=c++17", "-O1", "-pthread", f"-I{sources}"]
        if sanitizer:
            flags += [f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all"]
        driver = ROOT / "tests" / "backend" / "native" / "host_team.cc"
        subprocess.run([COMPILER, *flags, driver, "-o", target], check=True)
        return target

    return program


def call_of(name, example):
    return primitive._Call(ROUTINES[name], example.shapes, example.settings)


def by_team(program, name, example, threads, room=ROOM):
    call = call_of(name, example)
    results = [np.full(x.shape, np.nan) for x in call.cuda_results(example.operands)]
    arrays = [*example.operands, *call.attribute_arrays(), *results]
    files = [program.parent / f"array{number}" for number in range(len(arrays))]
    for file, array in zip(files, arrays, strict=True):
        header = np.array([len(array), *gpu.as_matrix(array.shape)], np.int64)
        file.write_bytes(header.tobytes() + array.tobytes())
    # ThreadSanitizer cannot start under the address randomisation of newer kernels.
    command = ["setarch", "-R"] if program.name.startswith("thread") else []
    command += [program, name, str(threads), str(room), *files]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[:3000]
    return [
        np.fromfile(file, offset=24).reshape(result.shape)
        for file, result in zip(files[-len(results) :], results, strict=True)
    ][: len(example.shapes)]


def by_jax(name, example):
    form = functools.partial(call_of(name, example).by_jax, ROUTINES[name].definition)
    return jax.device_get(jax.jit(form)(*example.operands))


@pytest.mark.parametrize("size", [pytest.param(1, marks=pytest.mark.long), 7])
@pytest.mark.parametrize("name", gpu.ROUTINES)
def test_teams_of_any_size_match_the_jax_form(build, name, size):
    example = trials.example(name, 12, size)
    expected = by_jax(name, example)
    for threads in (1, 3, 32):
        few = example._replace(
            operands=[x[: 12 // threads + 1] for x in example.operands]
        )
        results = by_team(build(), name, few, threads)
        wanted = [part[: len(results[0])] for part in expected]
        assert trials.largest_gap(results, wanted) < 1e-9


def test_rounding_does_not_mend_a_failed_rank_condition(build):
    """[now | lead | lag | shock] of a stable jump and an explosive process."""
    equations = np.array([[-0.8, 1, 1, 0, 0], [0, -1, 0, 1.2, 1]])
    mixed = np.random.default_rng(0).normal(size=(50, 2, 2)) @ equations
    pattern = (equations.shape, tuple(range(equations.size)), (0,), (1,))
    example = trials.Example([mixed.reshape(50, -1)], ((2, 2), ()), pattern)
    _, status = by_team(build(), "solve", example, 1)
    assert (status != bj.Status.OK.value).all()


@settings(max_examples=12)
@given(st.integers(1, 41), st.integers(1, 9), st.integers(0, 1000))
def test_linear_algebra_at_any_size(build, size, other, seed):
    rng = np.random.default_rng(seed)
    left, right = (rng.normal(size=(2, n, n)) / (4 * n**0.5) for n in (size, other))
    constant = rng.normal(size=(2, size, other))
    example = trials.Example([left], ((size, size), ()))
    inverse, log_det = by_team(build(), "inverse", example, 1)
    np.testing.assert_allclose(inverse, np.linalg.inv(left), rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(left)[1], atol=1e-9)

    right[1] *= 1e6  # so that the series diverges
    example = trials.Example([left, constant, right], ((size, other), ()))
    total, converged = by_team(build(), "stein", example, 1)
    expected = linalg.solve_sylvester(inverse[0], -right[0], inverse[0] @ constant[0])
    np.testing.assert_allclose(total[0], expected, atol=1e-7)
    assert converged.tolist() == [1, 0] and not total[1].any()


def test_the_solver_gives_every_verdict(build):
    example = trials.example("solve", 200, 4)
    example.operands[0][0, 0] = np.nan
    policy, status = by_jax("solve", example)
    assert set(status) >= {0, 1, 2, 6}
    results = by_team(build(), "solve", example, 1)
    assert trials.largest_gap(results, [policy, status]) < 1e-8


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from([ROOM, 1400, 1000]))
def test_any_gaps_and_a_sample_that_is_filtered_in_pieces(build, seed, room):
    rng = np.random.default_rng(seed)
    example = trials.example("filter", 3, 7, seed)
    *model, values, observed, rows, _ = example.operands
    observed = np.ones((3, *observed.shape[1:]))  # each particle has gaps of its own
    for particle, first in rng.integers((3, 132), size=(6, 2)):
        observed[particle, first : first + rng.integers(40), rng.random(3) < 0.6] = 0
    rows = rng.integers((0, 90), (30, 133), (3, 2)).astype(np.int32)
    no_runs = np.zeros((1, 0, 2), np.int32)
    operands = [*model, values * observed, observed, rows, no_runs]
    example = example._replace(operands=operands)
    results = by_team(build(), "filter", example, 1, room)
    assert trials.largest_gap(results, ordinary_filter(*operands)) < 1e-9


@jax.jit
def ordinary_filter(*operands):
    call = primitive._Call(ROUTINES["filter"], (), ())
    return call.by_jax(ROUTINES["filter"].definition, *operands)


def calls_in_a_likelihood(model, draws, data, monkeypatch):
    """The examples with which each routine is called for these draws."""
    examples = {}

    def recorded(*operands, call):
        examples[call.routine.name] = trials.Example(
            list(map(np.array, operands)), call.shapes, call.settings
        )
        return primitive._run(*operands, call=call)

    monkeypatch.setattr(primitive._routine_p, "impl", recorded)
    with jax.disable_jit():
        jax.vmap(lambda params: bj.log_likelihood(model, params, data))(draws)
    return examples


@pytest.mark.long
@pytest.mark.parametrize("name", ["smets_wouters", "an_schorfheide"])
def test_on_prior_draws(build, name, monkeypatch):
    """Far in the tails the doubling filter fails, and the kernel must notice."""
    model = getattr(bj.models, name)()
    data = shared_data({"smets_wouters": "cai_sw", "an_schorfheide": "cai_as"}[name])
    draws = model.prior.sample(key(0), 300)
    examples = calls_in_a_likelihood(model, draws, data, monkeypatch)
    for routine in ("solve", "stein"):
        results = by_team(build(), routine, examples[routine], 1)
        assert trials.largest_gap(results, by_jax(routine, examples[routine])) < 1e-6

    *operands, runs = examples["filter"].operands
    *_, expected = ordinary_filter(*operands, runs[:, :0])
    *_, total = by_team(build(), "filter", examples["filter"], 1)
    wanted = operands[5] != 0
    assert wanted.sum() > 200
    np.testing.assert_allclose(total[wanted], expected[wanted], rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("sanitizer", ["thread", "address,undefined"])
def test_under_the_sanitizers(build, sanitizer):
    for name in gpu.ROUTINES:
        for size, threads, room in [(1, 2, ROOM), (4, 5, 600), (9, 3, ROOM)]:
            example = trials.example(name, 4, size)
            results = by_team(build(sanitizer), name, example, threads, room)
            assert all(np.isfinite(result).all() for result in results)


@pytest.mark.long
def test_a_missing_sync_would_be_found(build, tmp_path):
    sources = shutil.copytree(NATIVE, tmp_path / "spoilt")
    header = sources / "cuda" / "matrix.h"
    spoilt = header.read_text().replace("team.sync();", "", 1)
    assert spoilt != header.read_text()
    header.write_text(spoilt)
    with pytest.raises(AssertionError, match="data race"):
        by_team(
            build("thread", sources), "whitener", trials.example("whitener", 1, 5), 3
        )


@pytest.mark.long
def test_nvcc_builds_it_with_no_spills(tmp_path, monkeypatch):
    pytest.importorskip("setuptools")
    monkeypatch.setattr("setuptools.setup", lambda **_: None)
    setup = runpy.run_path(str(ROOT / "setup.py"))
    if setup["NVCC"] is None:
        pytest.skip("there is no nvcc")
    arguments = ["-Xptxas=-v", "-isystem", jax.ffi.include_dir()]
    arguments += [NATIVE / "cuda" / "binding.cu", "-o", tmp_path / "kernel.so"]
    command = [setup["NVCC"], *setup["CUDA_FLAGS"], *arguments]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert set(re.findall(r"for '(sm_\d+)'", report)) == {"sm_80", "sm_90"}
    spills = re.findall(r"(\d+) bytes spill stores", report)
    assert len(spills) >= 2 * len(gpu.ROUTINES) and set(spills) == {"0"}

"""The kernel's share of the arithmetic that one core can do at its peak.

The operations are counted in a copy of the kernel that has a counter in its products.
Eliminations and sums are left out, so the share is a lower bound.
"""

import ctypes
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib

import bridgejax as bj
from benchmarks.common import ROOT, in_subprocess, row
from benchmarks.likelihood_speed import setting
from bridgejax.backend.native import library

_START_OF_A_TILE = "Real sums[Rows][Cols] = {};"
_COUNTER = 'extern "C" { inline std::atomic<long> multiply_adds; }'
#: Enough independent multiply-adds in registers to keep every unit busy.
_PEAK = """
#include "lanes.h"
extern "C" double run(long turns, double factor, double* result) {
  Real sums[12];
  for (int i = 0; i < 12; ++i) sums[i] = all_lanes(i);
  for (long turn = 0; turn < turns; ++turn) {
#pragma GCC unroll 12
    for (int i = 0; i < 12; ++i) sums[i] = sums[i] * factor + factor;
  }
  for (int i = 0; i < 12; ++i) for (int j = 0; j < kLanes; ++j) *result += sums[i][j];
  return 2.0 * 12 * kLanes * turns;
}
"""


def _build(folder: Path, name: str, *arguments: str) -> ctypes.CDLL:
    flags = ["-std=c++17", "-w", "-shared", "-fPIC", "-pthread", "-ffp-contract=fast"]
    subprocess.run(["c++", *flags, *arguments, "-o", name], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / name))


def _peak(folder: Path) -> float:
    """Operations a second."""
    (folder / "peak.cc").write_text(_PEAK)
    run = _build(folder, "peak.so", "-O2", "-march=native", "peak.cc").run
    run.restype = ctypes.c_double
    rates = []
    for _ in range(5):
        start = time.perf_counter()
        result = ctypes.byref(ctypes.c_double())
        operations = run(ctypes.c_long(2 * 10**7), ctypes.c_double(0.5), result)
        rates.append(operations / (time.perf_counter() - start))
    return max(rates)


def operations_each(name: str) -> float:
    """Those of one Smets-Wouters likelihood. Call it in a process of its own."""
    folder = Path(name)
    algebra = (folder / "algebra.h").read_text()
    assert _START_OF_A_TILE in algebra
    count = f"multiply_adds += Rows * Cols * kLanes * a.cols; {_START_OF_A_TILE}"
    counting = (
        f"#include <atomic>\n{_COUNTER}\n{algebra.replace(_START_OF_A_TILE, count)}"
    )
    (folder / "algebra.h").write_text("#pragma once\n" + counting)
    headers = str(Path(jaxlib.__file__).parent / "include")
    sources = ["-DKERNEL=portable_kernel", "kernel.cc", "binding.cc"]
    copy = _build(folder, "counting.so", "-O0", "-isystem", headers, *sources)
    library._load = lambda: copy
    library.kernel = lambda: library.KernelInUse("portable")
    library.register(copy)
    with jax.enable_x64(True):
        model, params, data = setting()
        bj.batch_log_likelihood(model, {k: v[:128] for k, v in params.items()}, data)
    return 2 * ctypes.c_long.in_dll(copy, "multiply_adds").value / 128


def share_of_peak() -> Iterator[dict[str, str]]:
    """On one core, over the whole likelihood from the parameters to the number."""
    with tempfile.TemporaryDirectory() as name:
        shutil.copytree(ROOT / "bridgejax/backend/native", name, dirs_exist_ok=True)
        operations, _ = in_subprocess(
            f"benchmarks.arithmetic.operations_each({name!r})"
        )
        seconds, _ = in_subprocess("benchmarks.likelihood_speed.seconds_each()", True)
        peak = _peak(Path(name))
    yield row(
        "Arithmetic of the Smets-Wouters likelihood / one core's peak",
        f"{operations / seconds / 1e9:.0f} Gflop/s",
        peer=f"{peak / 1e9:.0f} Gflop/s",
        ratio=f"{operations / seconds / peak:.0%}",
        check=f"{operations / 1e6:.1f} Mflop in products",
    )

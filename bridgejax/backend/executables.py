"""One compiled program, for arguments of one structure: from disk, or made anew."""

import contextlib
import functools
import os
import pickle
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef

from bridgejax.backend import ahead, disk_cache, platforms
from bridgejax.backend.fingerprints import digest, is_portable
from bridgejax.backend.native import generator, gpu, library
from bridgejax.backend.runtime import PyTree, cores

_CPU_OPTIONS = {
    # The older emitters compile in half the time and run as fast.
    "xla_cpu_use_fusion_emitters": False,
    # Only products go to the YNN library: its small reductions are slow.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # The kernels are short loops, which LLVM's later passes do not improve.
    "xla_backend_optimization_level": 1,
    # By default a program is cut into 32 parts, each of which has a cost of its own.
    "xla_cpu_parallel_codegen_split_count": min(cores(), 32),
}
#: Without LLVM's passes, compiling is three times as fast, and running half as fast.
_BRIEF_OPTIONS = {"xla_backend_optimization_level": 0}
_GPU_OPTIONS = {
    # For small matrices in float64, Triton's products are slow to tune, and some
    # fail to compile.
    "xla_gpu_enable_triton_gemm": False,
}


def _xla_accepts(name: str, value: object) -> bool:
    trivial = jax.jit(lambda: None, compiler_options={name: value})
    try:
        trivial.lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options(for_cpu: bool) -> dict[str, Any]:
    """The tuning options that this version of XLA knows."""
    options = _CPU_OPTIONS if for_cpu else _GPU_OPTIONS
    return {name: value for name, value in options.items() if _xla_accepts(name, value)}


class Executable:
    """`function(*args, **kwargs)`, from the leaves of `(args, kwargs)`.

    It is made at the first call, once, however many threads call. A `brief` one runs
    for less time than it takes to optimise.
    """

    def __init__(
        self, function: Callable[..., PyTree], structure: PyTreeDef, brief: bool
    ) -> None:
        self._function = function
        self._structure = structure
        self._brief = brief
        self._lock = threading.Lock()
        self._made: tuple[jax.stages.Compiled, PyTreeDef] | None = None

    def __call__(self, leaves: Sequence[Any]) -> PyTree:
        if self._made is None:
            with self._lock:
                self._made = self._made or self._load_or_compile(leaves)
        program, results = self._made
        return results.unflatten(program(*leaves))

    def _load_or_compile(
        self, leaves: Sequence[Any]
    ) -> tuple[jax.stages.Compiled, PyTreeDef]:
        description = self._describe(leaves)
        file = disk_cache.file_for(description) if is_portable(description) else None
        if file is not None and (content := disk_cache.read(file)):
            with contextlib.suppress(Exception):
                return _restored(content)
        program, results = self._compile(leaves)
        if file is not None and not _jax_has_a_cache():
            with contextlib.suppress(Exception):  # not all programs can be saved
                disk_cache.write(file, _saved(program, results))
        return program, results

    def _describe(self, leaves: Sequence[Any]) -> str:
        """A digest of all that the program depends on, beside the installation."""
        device = platforms.default_device()
        types = [jax.typeof(leaf) for leaf in leaves]
        kernel = library.stamp_in_use() if platforms.on_cpu() else gpu.stamp_in_use()
        return digest(
            (
                self._function,
                self._structure,
                self._brief,
                [(kind.shape, str(kind.dtype), kind.weak_type) for kind in types],
                (device.id, device.device_kind, device.client.platform_version, kernel),
                repr(sorted(jax.config.values.items())),
                os.environ.get("XLA_FLAGS"),
            )
        )

    def _compile(self, leaves: Sequence[Any]) -> tuple[jax.stages.Compiled, PyTreeDef]:
        structures = []

        def on_leaves(*leaves: Any) -> list[Any]:
            args, kwargs = self._structure.unflatten(leaves)
            results, structure = jax.tree.flatten(self._function(*args, **kwargs))
            structures.append(structure)
            return results

        on_leaves.__name__ = getattr(self._function, "__name__", "function")
        on_cpu = platforms.on_cpu()
        options = compiler_options(on_cpu)
        if on_cpu and self._brief:
            options = options | _BRIEF_OPTIONS
        with platforms.for_this_device():
            traced = jax.jit(on_leaves).trace(*leaves)
            lowered = generator.lower_for_cpu(traced) if on_cpu else traced.lower()
            if not self._brief:
                ahead.begin_rehearsal()
            return lowered.compile(options), structures[0]


def _jax_has_a_cache() -> bool:
    """XLA loses the machine code when it saves again what came from that cache."""
    return bool(jax.config.values["jax_compilation_cache_dir"])


def _saved(program: jax.stages.Compiled, results: PyTreeDef) -> bytes:
    if pickle.loads(pickle.dumps(results)) != results:
        raise pickle.PicklingError(
            "a result holds something that only this process has"
        )
    parts = (serialize_executable.serialize(program), results)
    return zlib.compress(pickle.dumps(parts), level=1)


@functools.cache
def _link_lapack(for_cpu: bool) -> None:
    """jaxlib finds LAPACK only when it lowers a call to it, and crashes without.

    A GPU leaves one factorisation to LAPACK on the host: QR with pivots.
    """
    factorise = functools.partial(jax.lax.linalg.qr, pivoting=True)
    jax.jit(factorise).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _restored(content: bytes) -> tuple[jax.stages.Compiled, PyTreeDef]:
    (code, in_tree, out_tree), results = pickle.loads(zlib.decompress(content))
    if b"lapack_" in code or b"hybrid_" in code:
        _link_lapack(platforms.on_cpu())
    device = platforms.default_device()
    program = serialize_executable.deserialize_and_load(
        code, in_tree, out_tree, backend=device.client, execution_devices=[device]
    )
    return program, results

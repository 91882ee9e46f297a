"""Load the compiled kernels, and choose the instruction set of the CPU's."""

import ctypes
import functools
import hashlib
import importlib.util
import logging
import os
from pathlib import Path
from typing import NamedTuple

import jax

from bridgejax.backend.runtime import cores
from bridgejax.errors import choice

#: From the widest to the one that every processor has.
INSTRUCTION_SETS = ("avx512", "avx2", "portable")
_ROUTINES = (
    *("inverse", "whitener", "gram_schmidt", "stein"),
    *("solve", "filter", "score", "threefry", "erf_inv"),
)
_SWITCH = "BRIDGEJAX_NATIVE"
_CPU_SOURCES = ("*.cc", "*.h")
_REBUILD = "Install bridgejax again with a C++17 compiler"
_MATCH_JAXLIB = (
    "If it was built for a newer jaxlib than this one, upgrade jax. Or build it for "
    "this one, by pip install --no-build-isolation --no-cache-dir --force-reinstall "
    "--no-deps with setuptools installed"
)


class KernelInUse(NamedTuple):
    """One of `INSTRUCTION_SETS`, or None for the JAX form and the reason for that."""

    instruction_set: str | None
    reason: str = ""


def switched_off() -> bool:
    """Whether the user has asked for the JAX forms alone."""
    return os.environ.get(_SWITCH) == "0"


def open_library(name: str, sources: tuple[str, ...]) -> ctypes.CDLL:
    """A shared library, built from the files that match these patterns.

    It raises an `OSError` if those have changed since, as after a `git pull`. Its
    routines may then take other arguments, or mean something else by them.
    """
    spec = importlib.util.find_spec(f"bridgejax.backend.native.{name}")
    if spec is None or spec.origin is None:
        raise OSError("it was not built")
    library = ctypes.CDLL(spec.origin)
    folder = Path(__file__).parent
    files = sorted(file for pattern in sources for file in folder.glob(pattern))
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
    # Without its sources, it was installed together with this file.
    if files and digest != stamp(library):
        raise OSError("it was built from other sources than these")
    return library


def stamp(library: ctypes.CDLL) -> str:
    """The digest of the sources that a library was built from, if it states one."""
    if not hasattr(library, "bridgejax_sources"):
        return ""
    return (ctypes.c_char_p.in_dll(library, "bridgejax_sources").value or b"").decode()


@functools.cache
def _load() -> ctypes.CDLL:
    """The CPU's library, with its routines registered."""
    library = open_library("_kernel", _CPU_SOURCES)
    library.bridgejax_select.restype = ctypes.c_bool
    register(library)
    return library


def register(library: ctypes.CDLL) -> None:
    """Make a library's routines known to XLA."""
    jax.devices("cpu")  # with the backend started, XLA refuses a handler here and now
    for routine in _ROUTINES:
        handler = jax.ffi.pycapsule(getattr(library, f"bridgejax_{routine}"))
        jax.ffi.register_ffi_target(f"bridgejax_{routine}", handler, platform="cpu")


def select(instruction_set: str) -> bool:
    """Run on this instruction set from now on, if the processor has it."""
    return bool(_load().bridgejax_select(instruction_set.encode(), cores()))


@functools.cache
def kernel() -> KernelInUse:
    """The kernel in use. If it cannot be loaded, say so once.

    `BRIDGEJAX_NATIVE` may be 0 for no kernel, or the widest instruction set to use.
    """
    setting = os.environ.get(_SWITCH) or "1"
    choice(f"value of {_SWITCH}", setting, ("0", "1", *INSTRUCTION_SETS))
    if switched_off():
        return KernelInUse(None, f"{_SWITCH} is 0")
    widest = 0 if setting == "1" else INSTRUCTION_SETS.index(setting)
    try:
        return KernelInUse(next(filter(select, INSTRUCTION_SETS[widest:])))
    except (OSError, AttributeError, RuntimeError) as error:
        refused_by_xla = isinstance(error, RuntimeError)
        reason = str(error).rstrip(".")
        logging.getLogger("bridgejax").warning(
            "bridgejax is on its slower path, without the compiled kernel: %s. %s. "
            "Set %s=0 to silence this.",
            reason,
            _MATCH_JAXLIB if refused_by_xla else _REBUILD,
            _SWITCH,
        )
        return KernelInUse(None, reason)


def stamp_in_use() -> str:
    """That of the CPU's kernel, which this registers; empty if it is not in use."""
    return stamp(_load()) if kernel().instruction_set else ""

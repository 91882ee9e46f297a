"""What every call that returns a result sets up: precision, devices and the random key.

Also the few operations on pytrees of particles that every sampler needs.
"""

import contextlib
import contextvars
import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike

from bridgejax.errors import ModelError, untraced

#: Nested tuples, lists, dicts and records of arrays, which no static type describes.
PyTree: TypeAlias = Any

#: The devices over which the current call shards its particles.
active_mesh: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar(
    "mesh", default=None
)

#: Code that compiles faster than this is not worth a file in the cache.
_LEAST_CACHED_SECONDS = 0.1


@contextlib.contextmanager
def computing(dtype: DTypeLike = "float64", mesh: Mesh | None = None) -> Iterator[None]:
    """Compute in `dtype` on `mesh`, whatever the caller's settings. Also a decorator.

    Without a mesh, that of an enclosing context stays. Nothing inside is traced.
    """
    if dtype not in ("float64", "float32", np.float64, np.float32):
        raise ModelError(f'dtype must be "float64" or "float32", not {dtype!r}.')
    if mesh is None:
        mesh = active_mesh.get()
    elif not isinstance(mesh, Mesh):
        raise ModelError(
            "mesh must be a jax.sharding.Mesh, such as jax.make_mesh((4,), ('x',)), "
            f"not {mesh!r}."
        )
    token = active_mesh.set(mesh)
    try:
        # By default, accelerators multiply float32 with half its digits or fewer.
        with (
            untraced(),
            jax.enable_x64(np.dtype(dtype) == np.float64),
            jax.default_matmul_precision("highest"),
        ):
            yield
    finally:
        active_mesh.reset(token)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How to run. A public function makes this once, and hands it on whole.

    `draws` counts particles or paths; None leaves it to the method.
    """

    draws: int | None = None
    progress: bool = True
    mesh: Mesh | None = None
    dtype: str = "float64"

    def computing(self) -> contextlib.AbstractContextManager[None]:
        """A context that computes in this precision, on these devices."""
        return computing(self.dtype, self.mesh)

    def label(self, text: str) -> str | None:
        """The label of a progress line, or None if none is to be shown."""
        return text if self.progress else None


def host_device() -> jax.Device | None:
    """The CPU, unless `JAX_PLATFORMS` leaves that out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def on_host() -> contextlib.AbstractContextManager[None]:
    """A context that computes on the `host_device`, if there is one."""
    host = host_device()
    return contextlib.nullcontext() if host is None else jax.default_device(host)


def describe_devices() -> str:
    """The devices that JAX computes on, in words."""
    return ", ".join(f"{d.platform} {d.id} ({d.device_kind})" for d in jax.devices())


def cores() -> int:
    """The number of CPU cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def is_typed_key(array: Array) -> bool:
    """Whether the array holds keys of the kind that `jax.random.key` makes."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def as_key(key: object) -> Array:
    """A user's key, typed or raw, as a typed one. Else this raises a `ModelError`."""
    if isinstance(key, Array) and is_typed_key(key) and key.shape == ():
        return key
    if isinstance(key, Array | np.ndarray):
        is_raw_key = key.dtype == np.uint32 and key.shape == (2,)
        if is_raw_key:
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise ModelError(
        "The first argument must be one random key, such as jax.random.key(0), "
        f"not {type(key).__name__}."
    )


def host_generator(key: Array) -> np.random.Generator:
    """A NumPy generator determined by `key`, for cheap draws on the host."""
    seed = np.asarray(jax.random.key_data(key))
    return np.random.default_rng(seed)


def to_device(value: ArrayLike) -> Array:
    """`jnp.asarray` of numbers in the precision in use, which compiles nothing."""
    return jax.device_put(np.asarray(value))


def to_numpy(tree: PyTree) -> PyTree:
    """The same tree with NumPy leaves."""
    return jax.tree.map(np.asarray, tree)


def in_float64(tree: PyTree) -> PyTree:
    """The same tree with float64 leaves, on the host."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def take(tree: PyTree, index: object) -> PyTree:
    """Index the leading axis of every leaf, by a number, a slice or an array."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def leading_size(tree: PyTree) -> int:
    """The length of the leading axis that all leaves share."""
    return len(jax.tree.leaves(tree)[0])


def concatenate(trees: Sequence[PyTree]) -> PyTree:
    """Join trees of one structure along their leading axis, on the host."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def cache_folder() -> Path:
    """The library's own, within the user's cache folder. It may not exist."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bridgejax")


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Switch on JAX's own cache of compiled code, for the programs that you compile.

    The library keeps its own programs on disk without this, unless the environment
    variable `BRIDGEJAX_CACHE` is 0. This call changes a global JAX setting; make it
    before any computation.

    Args:
        folder: where to keep the code. The default is JAX's
            `JAX_COMPILATION_CACHE_DIR` if that is set, and otherwise `bridgejax` in
            the user's cache folder.

    Examples:
        >>> import bridgejax as bj
        >>> bj.enable_compilation_cache()  # doctest: +SKIP
    """
    configured = jax.config.values["jax_compilation_cache_dir"]
    chosen = folder or configured or cache_folder()
    jax.config.update("jax_compilation_cache_dir", str(chosen))
    jax.config.update(
        "jax_persistent_cache_min_compile_time_secs", _LEAST_CACHED_SECONDS
    )

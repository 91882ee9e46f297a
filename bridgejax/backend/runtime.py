"""What every call that returns a result object sets up: precision, devices and the random key."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from bridgejax.errors import ModelError

active_mesh: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar(
    "mesh", default=None
)


@contextlib.contextmanager
def computing(dtype: Any = "float64", mesh: Mesh | None = None) -> Iterator[None]:
    """Compute in `dtype` on `mesh`, whatever the caller's settings. Also a decorator."""
    if dtype not in ("float64", "float32", np.float64, np.float32):
        raise ModelError(f'dtype must be "float64" or "float32", not {dtype!r}.')
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ModelError(
            f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh((4,), ('x',)), not {mesh!r}."
        )
    token = active_mesh.set(mesh if mesh is not None else active_mesh.get())
    try:
        with jax.enable_x64(np.dtype(dtype) == np.float64):
            yield
    finally:
        active_mesh.reset(token)


def as_key(key: Any) -> Array:
    """A typed key from `jax.random.key` or `jax.random.PRNGKey`."""
    dtype = getattr(key, "dtype", None)
    if (
        isinstance(key, jax.Array)
        and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        and key.shape == ()
    ):
        return key
    if (
        isinstance(key, jax.Array | np.ndarray)
        and dtype == np.uint32
        and key.shape == (2,)
    ):
        return jax.random.wrap_key_data(jax.numpy.asarray(key))
    raise ModelError(
        f"The first argument must be one random key, such as jax.random.key(0), not {type(key).__name__}."
    )


def host_generator(key: Array) -> np.random.Generator:
    """A NumPy generator determined by `key`, for shuffling indices on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def to_numpy(tree: Any) -> Any:
    """The same tree with NumPy leaves."""
    return jax.tree.map(np.asarray, tree)


def take(tree: Any, index: Any) -> Any:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def leading_size(tree: Any) -> int:
    """The length of the leading axis that all leaves share."""
    return len(jax.tree.leaves(tree)[0])


def concatenate(trees: list[Any]) -> Any:
    """Join trees along their leading axis, on the host."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled code on disk, so that later processes skip most of the compilation.

    This changes a global JAX setting; call it before any computation. The default folder is JAX's
    `JAX_COMPILATION_CACHE_DIR` if that is set, and otherwise `bridgejax` in the user's cache folder.
    """
    default = (
        Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bridgejax"
    )
    jax.config.update(
        "jax_compilation_cache_dir",
        str(folder or jax.config.jax_compilation_cache_dir or default),
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

"""Apply a function of one particle to all of them, on every core or on every device of a mesh.

Particles go through in blocks of a fixed size, so one executable serves any number of them and working
memory does not grow with that number. On the CPU, threads feed blocks to that executable side by side.
Inside a block, `vmap` takes chunks small enough to stay in cache.
"""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, get_opaque_trace_state, jaxprs_in_params
from jax.extend.core.primitives import remat_p
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bridgejax.backend.mappings import watch
from bridgejax.backend.runtime import active_mesh, leading_size, take

_BLOCK = {"cpu": 128, "accelerator": 8192}  # particles in one call, for each device
_CHUNK_ENTRIES = {
    "cpu": 2**17,
    "accelerator": 2**26,
}  # numbers in the largest array of a chunk
_RECOMPUTED = 32  # arrays under `jax.checkpoint` serve a rare branch: they must fit in memory, but not in cache
_LAPACK = {
    "cholesky",
    "lu",
    "triangular_solve",
    "geqrf",
    "geqp3",
    "qr",
    "householder_product",
    "svd",
    "eig",
    "eigh",
}
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in half the time and run as fast
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # its small reductions are slow
    "xla_backend_optimization_level": 1,  # the kernels are short loops, which LLVM's later passes do not improve
}


def _backend() -> str:
    return "cpu" if jax.default_backend() == "cpu" else "accelerator"


def cores() -> int:
    """The number of CPU cores that this process may use."""
    return (
        len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count() or 1
    )


@functools.cache
def _compiler_options() -> tuple[tuple[str, Any], ...]:
    """The tuning options that this version of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if _backend() == "cpu" else ():
        try:
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return tuple(known.items())


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation is tracing this call or any leaf of `tree`."""
    tracing = get_opaque_trace_state() != _TOP_LEVEL
    return tracing or any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)
    )


with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def compiled(
    function: Callable[..., Any], static: tuple[str, ...] = ()
) -> Callable[..., Any]:
    """`jax.jit`, with the backend's tuning options when it is the outermost transformation."""
    nested = jax.jit(function, static_argnames=static)

    @functools.cache
    def outermost(options: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
        return jax.jit(
            function, static_argnames=static, compiler_options=dict(options) or None
        )

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (
            nested if is_traced((args, kwargs)) else outermost(_compiler_options())
        )(*args, **kwargs)

    return call


def _equations(jaxpr: Jaxpr, discount: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation, with the factor by which its arrays count less."""
    for equation in jaxpr.eqns:
        yield equation, discount
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(
                inner, _RECOMPUTED if equation.primitive is remat_p else discount
            )


def _chunk_size(jaxpr: Jaxpr, count: int) -> int:
    """How many particles to vectorise at a time: all `count` of them, or a power of two."""
    equations = list(_equations(jaxpr))
    if _backend() == "cpu" and any(
        equation.primitive.name in _LAPACK for equation, _ in equations
    ):
        return 1  # jaxlib spreads a batch of LAPACK calls over its thread pool and waits, which can deadlock
    sizes = [
        math.prod(getattr(var.aval, "shape", ())) // less
        for step, less in equations
        for var in step.outvars
    ]
    room = min(_CHUNK_ENTRIES[_backend()] // max([1, *sizes]), count)
    return count if room == count else 2 ** max(room.bit_length() - 1, 0)


def _loop(function: Callable[..., Any], batched: Any, shared: tuple[Any, ...]) -> Any:
    watch.traced = True
    one = jax.jit(lambda item: function(item, *shared))
    count = leading_size(batched)
    with jax.default_matmul_precision("highest"):
        chunk = _chunk_size(one.trace(take(batched, 0)).jaxpr.jaxpr, count)
        # Padding, not a remainder, so that the function is compiled once.
        padded = (
            take(batched, jnp.minimum(jnp.arange(count + -count % chunk), count - 1))
            if count % chunk
            else batched
        )
        if chunk == 1:
            return jax.lax.map(one, batched)
        chunks = jax.tree.map(
            lambda leaf: leaf.reshape(len(leaf) // chunk, chunk, *leaf.shape[1:]),
            padded,
        )
        result = jax.lax.map(jax.vmap(one), chunks)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], result)


def _sharded_loop(
    function: Callable[..., Any], mesh: Mesh, batched: Any, shared: tuple[Any, ...]
) -> Any:
    def local(batched: Any, shared: tuple[Any, ...]) -> Any:
        return jax.lax.all_gather(
            _loop(function, batched, shared), "particles", tiled=True
        )

    specs = (PartitionSpec("particles"), PartitionSpec())
    return jax.shard_map(
        local, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
    )(batched, shared)


_compiled_loop = compiled(_loop, static=("function",))
_compiled_sharded_loop = compiled(_sharded_loop, static=("function", "mesh"))


def vectorised(function: Callable[..., Any], batched: Any, *shared: Any) -> Any:
    """A cheap `function(item, *shared)` for every item, in one call on one device."""
    return _compiled_loop(function, batched, shared)


def _place(tree: Any, sharding: NamedSharding) -> Any:
    """Every process holds the whole of `tree` and gives its own devices their parts."""

    def place(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(
                place(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf)
            )
        return jax.make_array_from_callback(
            leaf.shape, sharding, lambda index: leaf[index]
        )

    return jax.tree.map(place, tree)


def map_block(function: Callable[..., Any], batched: Any, *shared: Any) -> Any:
    """`function(item, *shared)` for each item of one block. Use it inside `in_blocks`.

    The executable is cached by `function`, so pass a module-level function and put settings in `shared`.
    """
    mesh = active_mesh.get()
    if mesh is None or is_traced((batched, shared)):
        return _compiled_loop(function, batched, shared)
    mesh = Mesh(mesh.devices.reshape(-1), ("particles",))
    batched = _place(batched, NamedSharding(mesh, PartitionSpec("particles")))
    result = _compiled_sharded_loop(
        function, mesh, batched, _place(shared, NamedSharding(mesh, PartitionSpec()))
    )
    return jax.tree.map(
        lambda leaf: jax.device_put(leaf.addressable_data(0), jax.local_devices()[0]),
        result,
    )


@functools.cache
def _threads(count: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="bridgejax")


def _block(batched: Any, start: int, size: int) -> Any:
    count = leading_size(batched)
    whole = start + size <= count
    return take(
        batched,
        slice(start, start + size)
        if whole
        else np.minimum(np.arange(start, start + size), count - 1),
    )


def in_blocks(
    function: Callable[[Any], Any], batched: Any, size: int | None = None
) -> Any:
    """Call `function` on equal blocks of the particles and join the results. `size` is a block for each device."""
    if is_traced(batched):
        return function(batched)
    watch.make_room()
    count, mesh = leading_size(batched), active_mesh.get()
    size = (size or _BLOCK[_backend()]) * (1 if mesh is None else mesh.size)
    starts = range(0, count, size)
    if _backend() != "cpu":
        blocks = [function(_block(batched, start, size)) for start in starts]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *blocks)

    batched = jax.tree.map(
        np.asarray, batched
    )  # views, not copies: CPU devices share the host's memory
    x64, lock = jax.config.jax_enable_x64, threading.Lock()
    result: list[Any] = []

    def run(start: int) -> None:
        with jax.enable_x64(x64):
            part = jax.tree.map(np.asarray, function(_block(batched, start, size)))
        with lock:
            if not result:
                result.append(
                    jax.tree.map(
                        lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype),
                        part,
                    )
                )
        jax.tree.map(
            lambda whole, leaf: np.copyto(
                whole[start : start + size], leaf[: count - start]
            ),
            result[0],
            part,
        )

    # XLA compiles once when several threads ask for the same executable at the same time.
    alone = mesh is not None or len(starts) == 1
    list((map if alone else _threads(cores(), os.getpid()).map)(run, starts))
    return result[0]


def map_particles(function: Callable[..., Any], batched: Any, *shared: Any) -> Any:
    """`function(item, *shared)` for every item along the leading axis of `batched`."""
    if is_traced((batched, shared)):
        return map_block(function, batched, *shared)
    shared = jax.device_put(shared)
    return in_blocks(lambda block: map_block(function, block, *shared), batched)

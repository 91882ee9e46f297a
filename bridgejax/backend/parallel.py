"""Apply a function of one particle to all of them, on every core or device.

Particles go through in blocks of a fixed size, so one executable serves any number of
them and working memory does not grow with that number. Threads feed blocks to that
executable side by side, and join the results on the host. Inside a block, `vmap` takes
chunks small enough to stay in cache.

`map_particles` is the usual entry. It is `map_block` inside `in_blocks`.
"""

import functools
import math
import numbers
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from bridgejax.backend import platforms
from bridgejax.backend.chunks import chunk_size
from bridgejax.backend.compilation import compiled, is_traced, monitor
from bridgejax.backend.runtime import (
    PyTree,
    active_mesh,
    cores,
    is_typed_key,
    leading_size,
    take,
    to_numpy,
)

#: Particles in one call, for each CPU device.
_CPU_BLOCK = 128
#: Those in one call to accelerators, each with the most particles that it serves. There
#: are few, because a size takes seconds to compile and its padding milliseconds to run.
_ACCELERATOR_BLOCKS = {128: 256, 2048: 32_768, 8192: math.inf}
#: While one thread's block runs on an accelerator, another thread copies its own.
_ACCELERATOR_THREADS = 2
#: A block of light work may have up to so many particles, and so many numbers.
_LIGHT_BLOCK = 512
_LIGHT_ENTRIES = 2**19
#: The name of the mesh axis along which particles are sharded.
_AXIS = "particles"


def _in_chunks(batched: PyTree, chunk: int) -> PyTree:
    """Reshape leaves from (count, ...) to (chunks, chunk, ...).

    Copies of the last item fill the last chunk. A shorter chunk would have the
    function compiled a second time.
    """
    count = leading_size(batched)
    padding = -count % chunk
    if padding:
        index = jnp.minimum(jnp.arange(count + padding), count - 1)
        batched = take(batched, index)
    rows = (count + padding) // chunk
    return jax.tree.map(
        lambda leaf: leaf.reshape(rows, chunk, *leaf.shape[1:]), batched
    )


def _loop(
    function: Callable[..., PyTree], batched: PyTree, shared: tuple[PyTree, ...]
) -> PyTree:
    """`function(item, *shared)` for every item: a loop over vectorised chunks."""
    monitor.has_grown = True
    for_item = jax.jit(lambda item: function(item, *shared))
    count = leading_size(batched)

    def in_chunks_of(chunk: int) -> PyTree:
        if chunk == 1:
            return jax.lax.map(for_item, batched)
        result = jax.lax.map(jax.vmap(for_item), _in_chunks(batched, chunk))
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], result)

    with jax.default_matmul_precision("highest"):
        jaxpr = for_item.trace(take(batched, 0)).jaxpr.jaxpr
        return platforms.by_platform(
            cpu=lambda: in_chunks_of(chunk_size(jaxpr, count, for_cpu=True)),
            accelerator=lambda: in_chunks_of(chunk_size(jaxpr, count, for_cpu=False)),
        )


def _sharded_loop(
    function: Callable[..., PyTree],
    mesh: Mesh,
    batched: PyTree,
    shared: tuple[PyTree, ...],
) -> PyTree:
    """`_loop` on each device's share of the items. Every device gets all results."""

    def local(batched: PyTree, shared: tuple[PyTree, ...]) -> PyTree:
        result = _loop(function, batched, shared)
        return jax.lax.all_gather(result, _AXIS, tiled=True)

    on_all_devices = jax.shard_map(
        local,
        mesh=mesh,
        in_specs=(PartitionSpec(_AXIS), PartitionSpec()),
        out_specs=PartitionSpec(),
        check_vma=False,
    )
    return on_all_devices(batched, shared)


_compiled_loop = compiled(_loop, static=("function",))
_compiled_sharded_loop = compiled(_sharded_loop, static=("function", "mesh"))


def vectorised(
    function: Callable[..., PyTree], batched: PyTree, *shared: PyTree
) -> PyTree:
    """`map_particles` for a cheap function: one call on one device.

    Each number of items is compiled for anew.
    """
    return _compiled_loop(function, batched, shared)


def _distribute(tree: PyTree, sharding: NamedSharding) -> PyTree:
    """Every process holds the whole of `tree` and gives its own devices their parts."""

    def distribute(leaf: ArrayLike) -> Array:
        array = jnp.asarray(leaf)
        if is_typed_key(array):
            bits = distribute(jax.random.key_data(array))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(array))
        return jax.make_array_from_callback(
            array.shape, sharding, lambda index: array[index]
        )

    return jax.tree.map(distribute, tree)


def _local_copy(replicated: Array) -> Array:
    """An array that every device holds, on this process's first device alone."""
    return jax.device_put(replicated.addressable_data(0), jax.local_devices()[0])


def map_block(
    function: Callable[..., PyTree], batched: PyTree, *shared: PyTree
) -> PyTree:
    """`map_particles` for one block. Use it inside `in_blocks`."""
    mesh = active_mesh.get()
    if mesh is None or is_traced((batched, shared)):
        return _compiled_loop(function, batched, shared)
    flat_mesh = Mesh(mesh.devices.reshape(-1), (_AXIS,))
    batched = _distribute(batched, NamedSharding(flat_mesh, PartitionSpec(_AXIS)))
    shared = _distribute(shared, NamedSharding(flat_mesh, PartitionSpec()))
    result = _compiled_sharded_loop(function, flat_mesh, batched, shared)
    return jax.tree.map(_local_copy, result)


@functools.cache
def _thread_pool(threads: int, process_id: int) -> ThreadPoolExecutor:
    """One pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="bridgejax")


def _block(batched: PyTree, start: int, size: int) -> PyTree:
    """`size` items from `start` on. Copies of the last item fill the last block."""
    count = leading_size(batched)
    stop = start + size
    if stop <= count:
        return take(batched, slice(start, stop))
    return take(batched, np.minimum(np.arange(start, stop), count - 1))


class _JoinedBlocks:
    """The results for all particles, which threads fill in as their blocks finish."""

    def __init__(self, count: int) -> None:
        self.tree: PyTree = None  # its shapes are known once a block has finished
        self._count = count
        self._lock = threading.Lock()

    def insert(self, start: int, block: PyTree) -> None:
        """Copy in the results of the block that begins at `start`, less its padding."""

        def allocate(part: np.ndarray) -> np.ndarray:
            return np.empty((self._count, *part.shape[1:]), part.dtype)

        def copy(whole: np.ndarray, part: np.ndarray) -> None:
            unpadded = part[: self._count - start]
            np.copyto(whole[start : start + len(part)], unpadded)

        with self._lock:
            if self.tree is None:
                self.tree = jax.tree.map(allocate, block)
        jax.tree.map(copy, self.tree, block)


def _run_blocks(
    function: Callable[[PyTree], PyTree], batched: PyTree, size: int
) -> PyTree:
    """Run the blocks side by side, unless a mesh already occupies the devices."""
    batched = to_numpy(batched)  # on the CPU these are views, and not copies
    count = leading_size(batched)
    joined = _JoinedBlocks(count)
    # A thread does not inherit the caller's settings.
    in_float64 = jax.enable_x64.value
    device = jax.default_device.value

    def run(start: int) -> None:
        with (
            jax.enable_x64(in_float64),
            jax.default_device(device),
            jax.default_matmul_precision("highest"),
        ):
            result = to_numpy(function(_block(batched, start, size)))
        joined.insert(start, result)

    starts = range(0, count, size)
    if active_mesh.get() is not None or len(starts) == 1:
        for start in starts:
            run(start)
    else:
        # XLA compiles once when several threads ask for one executable at a time.
        threads = platforms.by_device(cpu=cores(), accelerator=_ACCELERATOR_THREADS)
        pool = _thread_pool(threads, os.getpid())
        list(pool.map(run, starts))  # waits for the threads, and raises their errors
    return joined.tree


def _usual_size(count: int, devices: int) -> int:
    """Each device's share of a block, for `count` particles in all."""
    if platforms.on_cpu():
        return _CPU_BLOCK
    block = min(size for size, most in _ACCELERATOR_BLOCKS.items() if count <= most)
    return math.ceil(block / devices)


def in_blocks(
    function: Callable[[PyTree], PyTree], batched: PyTree, size: int | None = None
) -> PyTree:
    """Call `function` on equal blocks of the particles and join the results.

    Several threads may call it at once. `size` is a block's particles for each device.
    Outside `jit`, the leaves of the result are NumPy's.
    """
    if is_traced(batched):
        return function(batched)
    monitor.make_room()
    mesh = active_mesh.get()
    devices = 1 if mesh is None else mesh.size
    size = size or _usual_size(leading_size(batched), devices)
    return _run_blocks(function, batched, devices * size)


def light_block(batched: PyTree, more: int = 0) -> int | None:
    """The `size` of a block whose work is a few passes over its arrays.

    On the CPU, the call for a usual block would take as long as that work. `more` is
    the size of each item's result, if that is not like the item.
    """
    each = more + sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(batched))
    size = _LIGHT_BLOCK
    while size > _CPU_BLOCK and size * each > _LIGHT_ENTRIES:
        size //= 2
    return platforms.by_device(cpu=size, accelerator=None)


def map_particles(
    function: Callable[..., PyTree],
    batched: PyTree,
    *shared: PyTree,
    size: int | None = None,
) -> PyTree:
    """`function(item, *shared)` for every item along the leading axis of `batched`.

    The executable is cached by the function, so pass a pure module-level one and put
    its settings in `shared`. `size` is as `in_blocks` takes it.
    """
    if is_traced((batched, shared)):
        return map_block(function, batched, *shared)
    shared = jax.device_put(shared)
    return in_blocks(lambda block: map_block(function, block, *shared), batched, size)


def is_one_program(arguments: PyTree) -> bool:
    """Whether a loop that maps over particles should be compiled whole.

    That spares an accelerator the dispatches. It needs arguments that are all arrays,
    and one device. On the CPU, it would lose the threads and compile the costly
    function anew for each loop.
    """
    if platforms.on_cpu() or active_mesh.get() is not None:
        return False
    arrays = (Array, np.ndarray, np.generic, numbers.Number)
    return all(isinstance(leaf, arrays) for leaf in jax.tree.leaves(arguments))


def out_of_step(search: Callable[[], PyTree]) -> PyTree:
    """The result of a search whose length differs much between the items of a `vmap`.

    Vectorised, each would wait for the slowest. So on the CPU they take turns. The
    search may close over traced values, but no derivative passes through it.
    """
    program, shapes = jax.make_jaxpr(search, return_shape=True)()

    def run(constants: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(program.jaxpr, constants)

    constants = jax.lax.stop_gradient(list(program.consts))
    results = platforms.by_platform(
        cpu=lambda: jax.custom_batching.sequential_vmap(run)(constants),
        accelerator=lambda: run(constants),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)

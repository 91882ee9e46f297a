"""Make a program that is needed later, while XLA compiles the one that is needed now.

XLA compiles without holding Python's lock and mostly on one core, so that another
thread can trace and compile meanwhile.
"""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from bridgejax.backend import platforms
from bridgejax.backend.runtime import active_mesh, computing, cores

#: The rehearsals that wait for some program to reach the compiler.
_waiting: collections.deque[Callable[[], None]] = collections.deque()


@functools.cache
def _helper(process_id: int) -> ThreadPoolExecutor:
    """One for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(1, thread_name_prefix="bridgejax-ahead")


@contextlib.contextmanager
def rehearsing(call: Callable[[], object]) -> Iterator[None]:
    """If the block compiles, make a small call meanwhile, for the sake of its programs.

    Its result is dropped, and so is any error, which the real call will meet again.
    It must not warn, or run a user's function.
    """
    dtype = np.float64 if jax.enable_x64.value else np.float32
    device = jax.default_device.value

    def rehearse() -> None:
        with (
            contextlib.suppress(Exception),
            jax.default_device(device),
            computing(dtype),
        ):
            call()

    if cores() > 1 and active_mesh.get() is None and platforms.on_cpu():
        _waiting.append(rehearse)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # it has begun, or never waited
            _waiting.remove(rehearse)


def begin_rehearsal() -> None:
    """Call this just before a long compilation."""
    with contextlib.suppress(IndexError, RuntimeError):  # none waits, or no thread
        _helper(os.getpid()).submit(_waiting.popleft())

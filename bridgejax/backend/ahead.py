"""Compile a program that is needed later, while the caller does something else.

XLA compiles without holding Python's lock and mostly on one core, so that two programs
side by side take little longer than one.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from bridgejax.backend import platforms
from bridgejax.backend.runtime import active_mesh, computing, cores


@functools.cache
def _helper(process_id: int) -> ThreadPoolExecutor:
    """One for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(1, thread_name_prefix="bridgejax-ahead")


def rehearse(call: Callable[[], object]) -> None:
    """Make a small call on another thread, for the sake of the programs it compiles.

    Its result is dropped, and so is any error, which the real call will meet again.
    It must not warn, or run a user's function.
    """
    if cores() == 1 or active_mesh.get() is not None or not platforms.on_cpu():
        return
    dtype = np.float64 if jax.enable_x64.value else np.float32
    device = jax.default_device.value

    def run() -> None:
        with (
            contextlib.suppress(Exception),
            jax.default_device(device),
            computing(dtype),
        ):
            call()

    _helper(os.getpid()).submit(run)

"""A rehearsal runs on another thread, in the caller's precision, and fails silently."""

import queue
import threading

import jax
import pytest

from bridgejax.backend import ahead
from bridgejax.backend.runtime import computing


def circumstances():
    return jax.enable_x64.value, jax.default_device.value, threading.get_ident()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_rehearsal_takes_the_callers_precision_and_device(dtype, monkeypatch):
    monkeypatch.setattr(ahead, "cores", lambda: 2)
    seen = queue.Queue()
    device = jax.devices()[-1]
    with computing(dtype), jax.default_device(device):
        ahead.rehearse(lambda: 1 / 0)
        ahead.rehearse(lambda: seen.put(circumstances()))
    in_float64, chosen, thread = seen.get(timeout=60)
    assert in_float64 == (dtype == "float64")
    assert chosen == device
    assert thread != threading.get_ident()

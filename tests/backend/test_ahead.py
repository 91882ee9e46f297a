"""A rehearsal runs beside a compilation, as the caller would run it, and only then."""

import queue
import threading

import jax
import numpy as np
import pytest

from bridgejax.backend import ahead
from bridgejax.backend.compilation import compiled
from bridgejax.backend.runtime import computing
from tests.support import only_on_the_cpu

pytestmark = only_on_the_cpu


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_rehearsal_waits_for_a_compilation(dtype, monkeypatch):
    monkeypatch.setattr(ahead, "cores", lambda: 2)
    monkeypatch.setenv("BRIDGEJAX_CACHE", "0")
    seen = queue.Queue()
    device = jax.devices()[-1]

    def note():
        seen.put(
            (jax.enable_x64.value, jax.default_device.value, threading.get_ident())
        )

    double = compiled(lambda x: 2 * x)
    with computing(dtype), jax.default_device(device):
        with ahead.rehearsing(lambda: 1 / 0):
            double(np.ones(1))
        with ahead.rehearsing(lambda: seen.put("nothing was compiled")):
            double(np.ones(1))
        with ahead.rehearsing(note):
            double(np.ones(2))
    in_float64, chosen, thread = seen.get(timeout=60)
    assert in_float64 == (dtype == "float64")
    assert chosen == device
    assert thread != threading.get_ident()

"""blackjax, imported on first use.

Importing it starts JAX's backend, after which users could no longer call
`jax.distributed.initialize`.
"""

import functools
import importlib
from types import ModuleType

import jax


@functools.cache
def blackjax() -> ModuleType:
    """The module."""
    # Its constants must be real arrays even if the first use is inside a trace.
    with jax.ensure_compile_time_eval():
        return importlib.import_module("blackjax")

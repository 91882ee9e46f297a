"""`jax.jit` with the options that suit the backend."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from bridgejax.backend.chunks import on_cpu
from bridgejax.backend.ownership import Shelf, owners_in, shelf_for
from bridgejax.backend.runtime import (
    PyTree,
)

_CompilerOptions = tuple[tuple[str, object], ...]

_CPU_OPTIONS = {
    # The older emitters compile in half the time and run as fast.
    "xla_cpu_use_fusion_emitters": False,
    # Only products go to the YNN library: its small reductions are slow.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # The kernels are short loops, which LLVM's later passes do not improve.
    "xla_backend_optimization_level": 1,
}

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


def is_traced(tree: PyTree) -> bool:
    """Whether a JAX transformation is tracing this call or any leaf of `tree`."""
    if get_opaque_trace_state() != _NOT_TRACING:
        return True
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _xla_accepts(name: str, value: object) -> bool:
    trivial = jax.jit(lambda: None, compiler_options={name: value})
    try:
        trivial.lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _compiler_options() -> _CompilerOptions:
    """The tuning options that this version of XLA knows."""
    if not on_cpu():
        return ()
    return tuple(option for option in _CPU_OPTIONS.items() if _xla_accepts(*option))


def compiled(
    function: Callable[..., Any], static: tuple[str, ...] = ()
) -> Callable[..., Any]:
    """`jax.jit`, with the backend's tuning options.

    JAX allows such options only on the outermost transformation, so a call that is
    itself being traced goes without them. Code for a model, a prior or an event is
    kept only as long as `backend.ownership` says.

    Args:
        function: a pure function of pytrees.
        static: the names of the arguments that are hashable settings, not arrays.

    Returns:
        The compiled function. Its signature is left open, because it takes NumPy
        arrays and plain numbers wherever `function` takes JAX arrays.
    """
    without_owner = Shelf()

    def jitted(options: _CompilerOptions) -> Callable[..., Any]:
        # JAX keeps code for as long as its function lives, so each shelf has its own.
        @functools.wraps(function)
        def own(*args: Any, **kwargs: Any) -> Any:
            return function(*args, **kwargs)

        return jax.jit(
            own, static_argnames=static, compiler_options=dict(options) or None
        )

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        owners = owners_in((args, kwargs))
        shelf = shelf_for(owners) if owners else without_owner
        options = () if is_traced((args, kwargs)) else _compiler_options()
        place = (function, static, options)
        if place not in shelf:
            shelf.setdefault(place, jitted(options))  # another thread may be first
        return shelf[place](*args, **kwargs)

    return call

"""The library's `jax.jit`, and when its code is shared and freed.

A model, a prior or an event is a `Static`: it enters `jit` as a pytree without leaves.
JAX sees only a digest of its contents, so equal ones share code, and JAX's caches keep
none alive. The code itself lies in a `CodeCache`, which goes when the last of them has
gone and a few other caches have been used since.
"""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import gc
import inspect
import threading
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

from bridgejax.backend.executables import Executable, compiler_options
from bridgejax.backend.fingerprints import fingerprint, tracing_for, unique
from bridgejax.backend.platforms import default_device, for_this_device, on_cpu
from bridgejax.backend.runtime import PyTree, active_mesh

#: So many of the latest caches outlive their models, for one that is made anew.
_KEPT_CACHES = 8

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()

#: JAX's settings that a caller may change between calls, and a program depends on.
_SETTINGS = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
)
_DEBUGGING = (jax.debug_nans, jax.debug_infs)

#: The share of the free mappings that compiled code may take.
_MAPPINGS_SHARE = 0.7


class CodeCache(dict[Hashable, Callable[..., Any]]):
    """Executables, and jitted functions, whose code JAX frees together with them."""

    def get_or_make(
        self, signature: Hashable, make: Callable[[], Callable[..., Any]]
    ) -> Callable[..., Any]:
        """If threads race, all get the one that was first."""
        if (found := self.get(signature)) is not None:
            return found
        monitor.has_grown = True
        return self.setdefault(signature, make())


_lock = threading.RLock()
_caches: weakref.WeakValueDictionary[frozenset[str], CodeCache]
_caches = weakref.WeakValueDictionary()
_recent: collections.OrderedDict[frozenset[str], CodeCache] = collections.OrderedDict()
#: For each digest, the object that entered JAX last.
_entered: weakref.WeakValueDictionary[str, "Static"] = weakref.WeakValueDictionary()
#: While a call's arguments are flattened, the `Static` nodes among them so far.
_met: contextvars.ContextVar[list["Static"] | None] = contextvars.ContextVar(
    "statics", default=None
)


class _AllCaches:
    """What `jax.clear_caches` calls, so that it drops the library's executables too."""

    def cache_clear(self) -> None:
        with _lock:
            for cache in _caches.values():
                cache.clear()

    def cache_info(self) -> None:
        """JAX keeps statistics of some caches."""


_all_caches = _AllCaches()
register_backend_cache(_all_caches, "bridgejax")


def _cache(digests: frozenset[str]) -> CodeCache:
    with _lock:
        return _caches.setdefault(digests, CodeCache())


def cache_for(digests: frozenset[str]) -> CodeCache:
    """The cache for calls with just these `Static` nodes among their arguments."""
    with _lock:
        cache = _recent[digests] = _cache(digests)
        _recent.move_to_end(digests)
        if len(_recent) > _KEPT_CACHES:
            _recent.popitem(last=False)
    return cache


@dataclasses.dataclass(frozen=True)
class _Token:
    """What JAX's caches hold in place of a `Static`."""

    digest: str
    static: weakref.ref["Static"] = dataclasses.field(compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """In another process, it stands for an equal object that has entered JAX."""
        return _token_of, (self.digest,)


def _token_of(digest: str) -> _Token:
    return _Token(digest, weakref.ref(_entered[digest]))


def _flatten(static: "Static") -> tuple[tuple[()], _Token]:
    _entered[static.digest] = static
    if (met := _met.get()) is not None:
        met.append(static)
    return (), _Token(static.digest, weakref.ref(static))


def _unflatten(token: _Token, _: object) -> "Static":
    static = token.static()
    if static is not None and static.digest == token.digest:
        return static
    return _entered[token.digest]  # a cached token, of an equal object


class Static:
    """A static argument of `jit` that is known by its contents, and owns its code."""

    _claim: tuple[str, CodeCache] | None = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten, _unflatten)

    def __getstate__(self) -> dict[str, Any]:
        """A copy is about to be changed, or to leave the process: it claims nothing."""
        return {name: item for name, item in vars(self).items() if name != "_claim"}

    def _identify(self) -> str:
        """A digest of all that compiled code may depend on."""
        raise NotImplementedError

    def refresh(self) -> None:
        """Follow any change in the user's functions. Each public call does so first."""
        digest = self._identify()
        self._claim = (digest, _cache(frozenset([digest])))

    @property
    def digest(self) -> str:
        """The digest at the last `refresh`."""
        if self._claim is None:
            self.refresh()
        assert self._claim is not None
        return self._claim[0]


class UserFunction(Static):
    """A user's function of these shapes, known by what it now computes."""

    def __init__(self, function: Callable[..., PyTree], *shapes: PyTree) -> None:
        self.function = function
        self._fingerprint = fingerprint(function, *shapes) or unique()

    def _identify(self) -> str:
        return self._fingerprint


def is_tracing() -> bool:
    """Whether a JAX transformation is tracing this call."""
    return get_opaque_trace_state() != _NOT_TRACING


def is_traced(tree: PyTree) -> bool:
    """Whether a JAX transformation is tracing this call or any leaf of `tree`."""
    if is_tracing():
        return True
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _StaticArgument:
    """A hashable setting, as a pytree without leaves."""

    value: Hashable


@dataclasses.dataclass(frozen=True)
class _WithStaticArguments:
    """A function that takes its static arguments as `_StaticArgument`."""

    function: Callable[..., Any]

    @property
    def __name__(self) -> str:
        return self.function.__name__

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        def plain(value: object) -> object:
            return value.value if isinstance(value, _StaticArgument) else value

        named = {name: plain(value) for name, value in kwargs.items()}
        return self.function(*map(plain, args), **named)


def _circumstances() -> tuple[Hashable, ...]:
    """What a call depends on beside its arguments. The first says if it is unusual."""
    is_unusual = (
        active_mesh.get() is not None
        or not jax.sharding.get_abstract_mesh().empty
        or getattr(jax.config, "jax_disable_jit", False)
        or any(aid.value for aid in _DEBUGGING)
    )
    return (is_unusual, *(setting.value for setting in _SETTINGS))


def _kind(leaf: Any) -> Hashable:
    """Enough to tell a leaf's type and place, and quicker than `jax.typeof`."""
    if isinstance(leaf, np.ndarray):
        return leaf.shape, leaf.dtype
    if isinstance(leaf, jax.Array):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), leaf.device
    return jax.typeof(leaf)


def _flatten_call(arguments: PyTree) -> tuple[list[Any], PyTreeDef, list[Static]]:
    """The leaves, the structure, and the `Static` nodes in it."""
    statics: list[Static] = []
    token = _met.set(statics)
    try:
        leaves, structure = jax.tree.flatten(arguments)
    finally:
        _met.reset(token)
    return leaves, structure, statics


def compiled(
    function: Callable[..., Any], static: tuple[str, ...] = (), brief: bool = False
) -> Callable[..., Any]:
    """`jax.jit`, tuned for the device and kept on disk. `static` names its settings.

    A call that is itself being traced joins the outer program. The result's signature
    is left open, because it takes NumPy arrays and plain numbers wherever `function`
    takes JAX arrays.
    """
    shared_cache = _cache(frozenset())
    inner = _WithStaticArguments(function)
    names = list(inspect.signature(function).parameters) if static else []
    places = {names.index(name) for name in static}

    def jitted(options: dict[str, Any] | None) -> Callable[..., Any]:
        # JAX keeps code for as long as its function lives, so each cache has its own.
        def own(*args: Any, **kwargs: Any) -> Any:
            return inner(*args, **kwargs)

        own.__name__ = inner.__name__
        return jax.jit(own, compiler_options=options)

    def program_for(
        cache: CodeCache, leaves: list[Any], structure: PyTreeDef
    ) -> Callable[[list[Any]], Any]:
        """An `Executable` if all is on the default device, or else JAX's `jit`."""
        is_unusual, *settings = _circumstances()
        devices = {leaf.device for leaf in leaves if isinstance(leaf, jax.Array)}
        if not is_unusual and devices <= {default_device()}:
            signature = (inner, structure, *map(jax.typeof, leaves), *settings)
            return cache.get_or_make(
                signature, lambda: Executable(inner, structure, brief)
            )
        options = compiler_options(on_cpu())
        run = cache.get_or_make((inner, on_cpu()), lambda: jitted(options))

        def by_jit(leaves: list[Any]) -> Any:
            args, kwargs = structure.unflatten(leaves)
            with for_this_device():
                return run(*args, **kwargs)

        return by_jit

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        args = tuple(
            _StaticArgument(x) if i in places else x for i, x in enumerate(args)
        )
        kwargs |= {
            name: _StaticArgument(kwargs[name]) for name in kwargs.keys() & static
        }
        leaves, structure, statics = _flatten_call((args, kwargs))
        digests = frozenset(static.digest for static in statics)
        cache = cache_for(digests) if statics else shared_cache
        with tracing_for(digests or None):
            if is_traced(leaves):
                return cache.get_or_make(inner, lambda: jitted(None))(*args, **kwargs)
            kinds = (inner, structure, _circumstances(), *map(_kind, leaves))
            program = cache.get_or_make(
                kinds, lambda: program_for(cache, leaves, structure)
            )
            return program(leaves)

    return call


def briefly_compiled(
    function: Callable[..., Any], static: tuple[str, ...] = ()
) -> Callable[..., Any]:
    """`compiled` for a function that takes less time to run than to optimise."""
    return compiled(function, static, brief=True)


def mappings_in_use() -> int:
    """The number of mappings that this process holds."""
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def mappings_allowed() -> int:
    """The kernel's limit on that number."""
    return int(Path("/proc/sys/vm/max_map_count").read_text())


class MappingMonitor:
    """Releases compiled code before the process's memory mappings run out.

    On the CPU, each executable holds hundreds of mappings for as long as JAX caches it.
    Linux allows 65,530 by default, and XLA aborts the process beyond that, which a
    hundred scenarios of different shapes can reach.

    Attributes:
        has_grown: whether any code was added since the last count. Counting takes
            milliseconds, so it is skipped otherwise.
    """

    def __init__(self) -> None:
        self.has_grown = False
        self._after_release = 0  # the mappings that the last release left in use

    def make_room(self) -> None:
        """Drop JAX's executables if the limit is near. They compile again if needed."""
        if not self.has_grown:
            return
        self.has_grown = False
        with contextlib.suppress(OSError):  # only Linux shows its mappings
            taken = mappings_in_use() - self._after_release
            available = mappings_allowed() - self._after_release
            if taken > _MAPPINGS_SHARE * available:
                jax.clear_caches()
                gc.collect()
                self._after_release = mappings_in_use()


monitor = MappingMonitor()

"""Digests of plain data, and of what a function computes.

A Python function may read globals, closures, attributes and arrays that change, so
its identity says nothing about its results. Its trace does: equal programs with equal
constants compute the same thing.

A digest is *portable* if it means the same in another process with the same packages.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import inspect
import itertools
import numbers
import operator
import re
import sys
import types
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from bridgejax.backend.runtime import PyTree, is_typed_key

#: Values that their repr describes in full.
_PLAIN = (type(None), str, bytes, numbers.Number, enum.Enum, np.dtype, range, pd.Period)
#: The packages whose objects are described in full by their attributes.
_TRANSPARENT = ("bridgejax.", "numpyro.")
#: Settings of an operation that say where it runs, and not what it computes.
_PLACEMENT = re.compile("sharding|layout|mesh")
_ADDRESS = re.compile("0x[0-9a-f]+")

#: Marks a digest that is not portable, and any word of which one is made.
_LOCAL = "(in this process)"
#: The packages whose classes and functions are known by their names.
_NAMED = re.compile(
    r"(bridgejax|builtins|collections|jax|jaxlib|numpy|numpyro|optax)\b"
)

#: JAX reuses the trace of a branch, a loop's body or a jitted helper, whatever has
#: become of the globals that it read. It does so only under the same value of this.
tracing_for = jax.make_user_context()

_counter = itertools.count()
_serials: dict[int, tuple[int, object]] = {}


class _NotConcreteError(Exception):
    """A value belongs to a JAX transformation that is in progress."""


def unique() -> str:
    """A stand-in for a digest, equal to no other."""
    return f"unique {next(_counter)} {_LOCAL}"


def is_portable(digest: str) -> bool:
    """Whether another process would have the same digest only for the same thing."""
    return _LOCAL not in digest


def _serial(value: object) -> str:
    """A number for this very object. Unlike `id`, it is never used for another."""
    address = id(value)
    if address not in _serials:
        try:
            keeper: object = weakref.ref(value, lambda _: _serials.pop(address, None))
        except TypeError:
            keeper = value
        _serials[address] = (next(_counter), keeper)
    return f"{_serials[address][0]} {_LOCAL}"


def _name(value: Any) -> str:
    """The name under which a package defines a class or a function, or its serial."""
    module = getattr(value, "__module__", None) or ""
    if _NAMED.match(module):
        with contextlib.suppress(AttributeError, KeyError):
            named = operator.attrgetter(value.__qualname__)(sys.modules[module])
            if value in (named, getattr(named, "__wrapped__", None)):
                return f"{module}.{value.__qualname__}"
    return _serial(value)


def attributes(value: object) -> dict[str, object]:
    """An object's attributes, without those that it only caches."""
    return {
        name: item
        for name, item in sorted(vars(value).items())
        if not isinstance(getattr(type(value), name, None), functools.cached_property)
    }


def _array_words(value: object) -> Iterator[object]:
    if isinstance(value, jax.core.Tracer):
        raise _NotConcreteError
    if isinstance(value, jax.Array) and is_typed_key(value):
        yield value.dtype
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    yield array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest()


def _data_words(value: object, parents: tuple[int, ...] = ()) -> Iterator[object]:
    """Describe data by value where that is possible, and else by identity."""
    if isinstance(value, weakref.ref):  # a cache, as of a numpyro transform's inverse
        value = None
    if value is type(None):
        yield "the class of None"
        return
    if isinstance(value, type) or inspect.isroutine(value):
        yield "definition", _name(value)
        return
    if isinstance(value, _PLAIN):
        yield value
        return
    if isinstance(value, np.ndarray | np.generic | jax.Array | jax.core.Tracer):
        yield from _array_words(value)
        return
    if id(value) in parents:
        yield "cycle", parents.index(id(value))
        return

    kind = type(value)
    children: list[object]
    if isinstance(value, Mapping):
        children = list(value.items())
    elif isinstance(value, tuple | list):
        children = list(value)
    elif isinstance(value, jax.tree_util.PyTreeDef):
        children = [value.num_leaves, value.node_data(), *value.children()]
    elif kind.__module__.startswith(_TRANSPARENT) and hasattr(value, "__dict__"):
        children = list(attributes(value).items())
    else:
        yield "object", _serial(value)
        return
    yield _name(kind), len(children)
    for child in children:
        yield from _data_words(child, (*parents, id(value)))


def _callback_words(value: object, parents: tuple[int, ...] = ()) -> Iterator[object]:
    """Describe a function that runs on the host, and so reads its variables itself."""
    children: list[object]
    if isinstance(value, (*_PLAIN, jax.tree_util.PyTreeDef)):
        yield value
        return
    if id(value) in parents:
        return
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        children = [value.__code__, value.__defaults__, *cells]
    elif isinstance(value, types.MethodType):
        children = [value.__func__, _serial(value.__self__)]
    elif isinstance(value, functools.partial):
        children = [value.func, value.args, *value.keywords.items()]
    elif isinstance(value, tuple):
        children = list(value)
    elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        children = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        yield "object", _serial(value)
        return
    yield len(children)
    for child in children:
        yield from _callback_words(child, (*parents, id(value)))


def _setting_words(value: object) -> Iterator[object]:
    """Describe a setting of an operation, such as its axes or the body of a loop."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        for constant in getattr(value, "consts", ()):
            yield from _array_words(constant)
        yield from _program_words(value if isinstance(value, Jaxpr) else value.jaxpr)
    elif isinstance(value, np.ndarray | jax.Array):
        yield from _array_words(value)
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _setting_words(item)
    elif isinstance(value, _PLAIN):
        yield value
    elif callable(value) or hasattr(value, "call_wrapped"):
        yield "rule"  # for a derivative, which `fingerprint` traces
    else:
        yield _ADDRESS.sub("", repr(value))


@functools.cache
def _is_jaxs_own(primitive: Primitive) -> bool:
    modules = [x for name, x in sys.modules.copy().items() if name.startswith("jax.")]
    return any(item is primitive for x in modules for item in vars(x).values())


def _program_words(program: Jaxpr) -> Iterator[object]:
    places: dict[object, int] = {}

    def variable_words(variables: list[object]) -> Iterator[object]:
        yield len(variables)
        for variable in variables:
            if isinstance(variable, Literal):
                yield from _array_words(variable.val)
            else:
                yield places.setdefault(variable, len(places))
            kind = variable.aval  # type: ignore[attr-defined]
            yield getattr(kind, "shape", None), getattr(kind, "dtype", None)

    yield from variable_words([*program.constvars, *program.invars])
    for operation in program.eqns:
        yield operation.primitive.name
        if not _is_jaxs_own(operation.primitive):
            yield _LOCAL  # its name does not say what it computes
        yield from variable_words([*operation.invars, *operation.outvars])
        for name, setting in sorted(operation.params.items()):
            if name == "callback":
                yield from _callback_words(setting)
            elif not _PLACEMENT.search(name):
                yield name
                yield from _setting_words(setting)
    yield from variable_words([*program.outvars])


def _hash(words: list[object]) -> str:
    text = repr(words)
    hashed = hashlib.sha256(text.encode()).hexdigest()
    return hashed if is_portable(text) else f"{hashed} {_LOCAL}"


def digest(data: object) -> str:
    """A text that is the same only for equal data."""
    try:
        return _hash(list(_data_words(data)))
    except _NotConcreteError:
        return unique()


def _trace_words(function: Callable[..., PyTree], shapes: PyTree) -> list[object]:
    # A new function, with which JAX frees the trace.
    def fingerprinted(*arguments: PyTree) -> PyTree:
        return function(*arguments)

    def placeholder(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        dtype = jnp.result_type(float if is_float else leaf.dtype)
        return jax.ShapeDtypeStruct(leaf.shape, dtype)

    trace = jax.make_jaxpr(fingerprinted, return_shape=True)
    program, results = trace(*jax.tree.map(placeholder, shapes))
    return [str(jax.tree.structure(results)), *_setting_words(program)]


def _function_words(function: Callable[..., PyTree], shapes: PyTree) -> list[object]:
    """The function's program, and that of any derivative that has its own rule."""

    def forward(*arguments: PyTree) -> PyTree:
        return jax.jvp(function, arguments, arguments)

    def backward(*arguments: PyTree) -> PyTree:
        results, pull_back = jax.vjp(function, *arguments)
        return pull_back(results)

    words = _trace_words(function, shapes)
    names = {word for word in words if isinstance(word, str)}
    for rule, derivative in (("custom_jvp", forward), ("custom_vjp", backward)):
        if any(name.startswith(rule) for name in names):
            # A derivative that cannot be traced cannot be used either.
            with contextlib.suppress(Exception):
                words += _trace_words(derivative, shapes)
    return words


def fingerprint(function: Callable[..., PyTree], *shapes: PyTree) -> str | None:
    """A digest of what a function of these shapes computes now, whatever it reads.

    It does not depend on the caller's precision. It is None if the function closes over
    a tracer, or fails: its real use then reports the error.
    """
    # Only a function that cannot work in float64 is traced in float32.
    for in_float64 in dict.fromkeys([True, jax.enable_x64.value]):
        with (
            contextlib.suppress(Exception),
            jax.enable_x64(in_float64),
            jax.default_matmul_precision("highest"),
            tracing_for(unique()),
        ):
            return _hash(_function_words(function, shapes))
    return None


def floats(*shape: int) -> PyTree:
    """An argument of this shape, for `fingerprint`."""
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

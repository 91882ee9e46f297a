"""Who owns compiled code, and when it is shared and freed.

A model, a prior or an event enters `jit` as a pytree without leaves. JAX sees only a
digest of its contents, so equal ones share code, and JAX's caches keep none alive. The
code itself lies on a `Shelf`, which goes when its last owner has gone and a few other
shelves have been used since.
"""

import collections
import dataclasses
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax

from bridgejax.backend.fingerprints import fingerprint, unique
from bridgejax.backend.runtime import PyTree

#: So many of the latest shelves stay without an owner, for a model that is made anew.
_KEPT_SHELVES = 8


class Shelf(dict[Hashable, Callable[..., Any]]):
    """Jitted functions. JAX frees their executables together with them."""


_lock = threading.RLock()
_shelves: weakref.WeakValueDictionary[frozenset[str], Shelf]
_shelves = weakref.WeakValueDictionary()
_recent: collections.OrderedDict[frozenset[str], Shelf] = collections.OrderedDict()
#: For each digest, the owner that entered JAX last.
_entered: weakref.WeakValueDictionary[str, "Owner"] = weakref.WeakValueDictionary()


def _shelf(digests: frozenset[str]) -> Shelf:
    with _lock:
        return _shelves.setdefault(digests, Shelf())


def shelf_for(owners: Iterable["Owner"]) -> Shelf:
    """The shelf for calls with just these owners among their arguments."""
    digests = frozenset(owner.digest for owner in owners)
    with _lock:
        shelf = _recent[digests] = _shelf(digests)
        _recent.move_to_end(digests)
        if len(_recent) > _KEPT_SHELVES:
            _recent.popitem(last=False)
    return shelf


@dataclasses.dataclass(frozen=True)
class _Token:
    """What JAX's caches hold in place of an owner."""

    digest: str
    owner: weakref.ref["Owner"] = dataclasses.field(compare=False, repr=False)


def _flatten(owner: "Owner") -> tuple[tuple[()], _Token]:
    _entered[owner.digest] = owner
    return (), _Token(owner.digest, weakref.ref(owner))


def _unflatten(token: _Token, _: object) -> "Owner":
    owner = token.owner()
    if owner is not None and owner.digest == token.digest:
        return owner
    return _entered[token.digest]  # a cached token, of an equal owner


class Owner:
    """A static argument of `jit` that is known by its contents, and owns its code."""

    _claim: tuple[str, Shelf] | None = None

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
        self._claim = (digest, _shelf(frozenset([digest])))

    @property
    def digest(self) -> str:
        """The digest at the last `refresh`."""
        if self._claim is None:
            self.refresh()
        assert self._claim is not None
        return self._claim[0]


class UserFunction(Owner):
    """A user's function, known by what it computes when this is made.

    Args:
        function: a JAX function.
        *shapes: the arguments that it will be given, as for `fingerprint`.
    """

    def __init__(self, function: Callable[..., PyTree], *shapes: PyTree) -> None:
        self.function = function
        self._fingerprint = fingerprint(function, *shapes) or unique()

    def _identify(self) -> str:
        return self._fingerprint


def owners_in(tree: PyTree) -> list[Owner]:
    """The owners among the nodes of a pytree."""

    def is_owner(node: object) -> bool:
        return isinstance(node, Owner)

    return list(filter(is_owner, jax.tree.leaves(tree, is_leaf=is_owner)))

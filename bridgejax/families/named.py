"""Values that users' functions read by name."""

from collections.abc import Iterator, Mapping

from jax import Array

from bridgejax.errors import ModelError, unknown


class UnknownNameError(ModelError, AttributeError):
    """Also an `AttributeError`, so that `hasattr` works on `Named`."""


class Named:
    """Values read as `x.name` or `x["name"]`. Errors call them `kind`.

    It has no public attribute, because one would hide a user's value of that name.
    """

    def __init__(self, kind: str, values: Mapping[str, Array]) -> None:
        self._kind = kind
        self._values = values

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            raise UnknownNameError(unknown(self._kind, name, self._values))
        return self._values[name]

    def __getattr__(self, name: str) -> Array:
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

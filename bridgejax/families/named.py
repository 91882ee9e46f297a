"""Values that users' functions read by name."""

from collections.abc import Iterator, Mapping
from typing import Any

from bridgejax.errors import ModelError, unknown


class UnknownNameError(ModelError, AttributeError):
    """Also an `AttributeError`, so that `hasattr` works on `Named`."""


class Named:
    """Values read as `x.name` or `x["name"]`. It remembers which names were read."""

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        self._kind, self._values = kind, values
        self._read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise UnknownNameError(unknown(self._kind, name, self._values))
        self._read.add(name)
        return self._values[name]

    __getattr__ = __getitem__

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

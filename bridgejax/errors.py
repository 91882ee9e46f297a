"""The exceptions and the warning that bridgejax raises, and the checks that many callers share."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


class BridgeError(Exception):
    """Base class of every error that bridgejax raises on purpose."""


class DataError(BridgeError, ValueError):
    """A table, a date or a saved file cannot be used as it is."""


class ModelError(BridgeError, ValueError):
    """A model, a prior, a parameter value or a setting is invalid."""


class ScenarioError(BridgeError, ValueError):
    """A scenario is malformed, contradicts itself or cannot be met."""


class SamplerError(BridgeError, RuntimeError):
    """A sampler could not reach its target."""


class BridgeWarning(UserWarning):
    """A result was computed but should be checked before it is trusted."""


def warn(message: str) -> None:
    """Issue a `BridgeWarning` that points at the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package)
        or "contextlib" in frame.f_code.co_filename
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BridgeWarning, stacklevel=level)


def listing(names: Iterable[Any], most: int = 12) -> str:
    """Names joined by commas, cut short after `most` of them."""
    items = [str(name) for name in names]
    return ", ".join(items[:most]) + (
        f" and {len(items) - most} more" if len(items) > most else ""
    )


def unknown(kind: str, name: Any, known: Iterable[Any]) -> str:
    """The message for a name that is not among the `known` ones, with the nearest match."""
    names = [str(item) for item in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"Unknown {kind} {name!r}.{hint} Available: {listing(names, 40) or 'none'}."


def choice(
    kind: str, value: Any, options: Iterable[str], error: type[BridgeError] = ModelError
) -> str:
    """Return `value` if it is one of `options`."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise error(unknown(kind, value, options))
    return value


def whole_number(
    name: str, value: Any, least: int = 1, error: type[BridgeError] = ModelError
) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or int(value) < least
    ):
        raise error(
            f"{name} must be a whole number of at least {least}, not {value!r}."
        )
    return int(value)


def distinct_names(
    kind: str, names: str | Sequence[str], error: type[BridgeError] = ModelError
) -> tuple[str, ...]:
    """One name or several as a tuple of distinct strings."""
    if not isinstance(names, Iterable):
        raise error(f"{kind} must be a list of names, not {names!r}.")
    result = (names,) if isinstance(names, str) else tuple(names)
    if not all(isinstance(name, str) for name in result):
        raise error(f"{kind} must be strings, not {list(result)!r}.")
    repeated = sorted({name for name in result if result.count(name) > 1})
    if repeated:
        raise error(
            f"{kind} must be distinct, but {listing(repeated)} appears more than once."
        )
    return result


def dictionary(name: str, value: Any, example: str) -> dict[Any, Any]:
    """A copy of `value` if it is a mapping; None gives an empty one."""
    if not isinstance(value, Mapping | None):
        raise ModelError(f"{name} must be a dict such as {example}, not {value!r:.80}.")
    return dict(value or {})

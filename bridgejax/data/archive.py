"""The one file format: a ZIP archive of a JSON manifest and NumPy arrays.

It holds no pickle. See docs/storage.md.
"""

import contextlib
import functools
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from bridgejax.errors import BridgeError, DataError

FORMAT = "bridgejax"
VERSION = 1
PathLike = str | os.PathLike[str]

_MANIFEST = "manifest.json"
#: What reading a broken file, or rebuilding a result from one, can raise.
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    ValueError,
    TypeError,
    NotImplementedError,
)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Write a file that takes the place of `path` only once it is wholly on disk.

    Args:
        path: the file to create or replace.

    Yields:
        A binary file, open for writing.

    Raises:
        DataError: if it cannot be written.
    """
    path = Path(path)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        with open(scratch, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _encode_table(table: pd.DataFrame) -> dict[str, object]:
    columns = {}
    for name in table:
        # Text would otherwise be an array of objects, which needs pickle.
        is_text = pd.api.types.is_string_dtype(table[name])
        columns[name] = table[name].to_numpy(str if is_text else None)
    return {"index": table.index, "columns": columns}


def _encode_index(index: pd.Index) -> dict[str, object]:
    if isinstance(index, pd.PeriodIndex):
        return {"frequency": index.freqstr, "labels": index.asi8, "name": index.name}
    return {"frequency": None, "labels": index.to_numpy(), "name": index.name}


def _encode(arrays: dict[str, np.ndarray], value: object) -> object:
    """What the manifest holds for a value that is not JSON. Arrays go in `arrays`."""
    if isinstance(value, pd.DataFrame):
        return {"__table__": _encode_table(value)}
    if isinstance(value, pd.Index):
        return {"__index__": _encode_index(value)}
    if isinstance(value, np.generic):
        return value.item()
    name = f"arrays/{len(arrays)}.npy"
    arrays[name] = np.asarray(value)
    return {"__array__": name}


def write(path: PathLike, kind: str, content: Mapping[str, object]) -> None:
    """Save a result.

    Args:
        path: the file to create or replace.
        kind: what it holds, such as "posterior".
        content: nested dicts and lists of JSON values, arrays, indexes and DataFrames.

    Raises:
        DataError: if the file cannot be written.
    """
    arrays: dict[str, np.ndarray] = {}
    manifest = {"format": FORMAT, "version": VERSION, "kind": kind, "content": content}
    text = json.dumps(manifest, default=functools.partial(_encode, arrays))
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # to the end, where the checksum is tested
    return array


def _decode_index(fields: Mapping[str, Any]) -> pd.Index:
    frequency = fields["frequency"]
    if frequency:
        index = pd.PeriodIndex.from_ordinals(fields["labels"], freq=frequency)
    else:
        index = pd.Index(fields["labels"])
    return index.rename(fields["name"])


def _decode(archive: zipfile.ZipFile, value: dict[str, Any]) -> object:
    """Undo `_encode` for one JSON object, whose own entries are already decoded."""
    if "__array__" in value:
        return _read_array(archive, value["__array__"])
    if "__index__" in value:
        return _decode_index(value["__index__"])
    if "__table__" in value:
        fields = value["__table__"]
        return pd.DataFrame(fields["columns"], fields["index"])
    return value


def _read_manifest(archive: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
    """The decoded manifest. Its format and version are checked before any array."""
    text = archive.read(_MANIFEST) if _MANIFEST in archive.namelist() else b"{}"
    header = json.loads(text)
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise DataError(f"{path} is a ZIP archive, but not one that bridgejax saved.")
    version = header["version"]
    if version > VERSION:
        raise DataError(
            f"{path} has format version {version}, newer than {VERSION}. "
            "Upgrade bridgejax."
        )
    return json.loads(text, object_hook=functools.partial(_decode, archive))


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[tuple[str, dict[str, Any]]]:
    """Open a saved file. An entry that the block finds missing is reported as damage.

    Args:
        path: a file that `write` made.

    Yields:
        Its kind and its content.

    Raises:
        DataError: if the file is missing, damaged or of a newer format.
    """
    with reporting_damage(path):
        with zipfile.ZipFile(path) as archive:
            manifest = _read_manifest(archive, path)
        yield manifest["kind"], manifest["content"]


@contextlib.contextmanager
def reporting_damage(path: PathLike | None) -> Iterator[None]:
    """Turn the errors of reading a broken file into a `DataError` that names `path`."""
    try:
        yield
    except BridgeError:
        raise
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error
    except _SIGNS_OF_DAMAGE as error:
        raise DataError(
            f"{path} is truncated, damaged or not a bridgejax file ({error})."
        ) from error

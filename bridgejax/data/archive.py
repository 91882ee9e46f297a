"""The one file format: a ZIP archive of a JSON manifest and NumPy arrays.

It holds no pickle. See docs/storage.md.
"""

import contextlib
import functools
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np
import pandas as pd

from bridgejax.data.dates import ordinals
from bridgejax.data.files import PathLike, as_path, writing
from bridgejax.errors import BridgeError, DataError
from bridgejax.limits import MEGABYTE, MOST_INFLATED_BYTES, MOST_MANIFEST_BYTES

FORMAT = "bridgejax"
#: The version that is written. Every earlier one is read too.
VERSION = 2

_MANIFEST = "manifest.json"
#: What reading a broken file, or rebuilding a result from one, can raise.
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    AttributeError,
    OverflowError,
    RecursionError,
    ValueError,
    TypeError,
    NotImplementedError,
)
#: The bit of a ZIP member's flags that marks it as encrypted.
_ENCRYPTED = 1


def _encode(arrays: dict[str, np.ndarray], value: object) -> object:
    """What the manifest holds for a value that is not JSON. Arrays go in `arrays`."""
    if isinstance(value, pd.DataFrame):
        columns = {}
        for label, column in value.items():
            # Text would otherwise be an array of objects, which needs pickle.
            is_text = pd.api.types.is_string_dtype(column)
            columns[label] = column.to_numpy(str if is_text else None)
        return {"__table__": {"index": value.index, "columns": columns}}
    if isinstance(value, pd.Index):
        frequency = value.freqstr if isinstance(value, pd.PeriodIndex) else None
        index = {"frequency": frequency, "labels": ordinals(value), "name": value.name}
        return {"__index__": index}
    if isinstance(value, np.generic):
        return value.item()
    name = f"arrays/{len(arrays)}.npy"
    arrays[name] = np.asarray(value)
    return {"__array__": name}


def write(path: PathLike, kind: str, content: Mapping[str, object]) -> None:
    """Save a result of some kind, such as "posterior".

    `content` is nested dicts and lists of JSON values, arrays, indexes and DataFrames.
    """
    arrays: dict[str, np.ndarray] = {}
    manifest = {"format": FORMAT, "version": VERSION, "kind": kind, "content": content}
    text = json.dumps(manifest, default=functools.partial(_encode, arrays))
    with writing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def unpacked_size(archive: zipfile.ZipFile) -> int:
    """The bytes that the members of a ZIP archive state, all together.

    Raises:
        zipfile.BadZipFile: for a member that cannot be unpacked a piece at a time.
    """
    for member in archive.infolist():
        is_plain = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not is_plain or member.flag_bits & _ENCRYPTED:
            raise zipfile.BadZipFile(
                f"{member.filename} is encrypted, or compressed in an unusual way"
            )
    return sum(member.file_size for member in archive.infolist())


def _check_inflation(archive: zipfile.ZipFile, path: PathLike, packed: int) -> None:
    unpacked = unpacked_size(archive)
    allowed = 2 * packed + MOST_INFLATED_BYTES
    if unpacked > allowed:
        raise DataError(
            f"{path} would inflate to {unpacked / MEGABYTE:,.0f} MB, above the limit "
            f"of {allowed / MEGABYTE:,.0f} MB for a file of its size. It is damaged, "
            "or was compressed after it was saved: use the original."
        )


def _stated_bytes(member: IO[bytes], name: str) -> int:
    """The size of an array's file, by the header with which it begins."""
    try:
        if np.lib.format.read_magic(member) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(member)
    except Exception as error:  # NumPy passes on whatever Python's parser raises
        raise ValueError(f"the header of {name} is unreadable") from error
    return member.tell() + math.prod(shape) * max(dtype.itemsize, 1)


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """One array, for which memory is taken only if the member really holds it."""
    with archive.open(name) as member:
        if _stated_bytes(member, name) != archive.getinfo(name).file_size:
            raise ValueError(f"the header of {name} disagrees with its size")
    with archive.open(name) as member:  # read to its end, where the checksum is tested
        return np.lib.format.read_array(member, allow_pickle=False)


def check_shape(name: str, array: object, shape: tuple[int, ...]) -> None:
    """Check that what a file holds is an array of real numbers of this shape.

    Call it inside `reading`, which reports its ValueError as damage.
    """
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise ValueError(f"{name} is not an array of numbers")
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")


def _decode_index(fields: Mapping[str, Any]) -> pd.Index:
    if np.ndim(fields["labels"]) != 1:
        raise ValueError("the labels of an index are not a list")
    frequency = fields["frequency"]
    if frequency:
        index = pd.PeriodIndex.from_ordinals(fields["labels"], freq=frequency)
    else:
        index = pd.Index(fields["labels"])
    return index.rename(fields["name"])


def _decode(
    archive: zipfile.ZipFile, unread: set[str], value: dict[str, Any]
) -> object:
    """Undo `_encode` for one JSON object, whose own entries are already decoded."""
    if "__array__" in value:
        name = value["__array__"]
        if name not in unread:
            raise ValueError(f"{name} is missing, or used twice")
        unread.remove(name)
        return _read_array(archive, name)
    if "__index__" in value:
        return _decode_index(value["__index__"])
    if "__table__" in value:
        fields = value["__table__"]
        for name, column in fields["columns"].items():
            if np.shape(column) != (len(fields["index"]),):
                raise ValueError(f"the column {name!r} and its index differ in length")
        return pd.DataFrame(fields["columns"], fields["index"])
    return value


def _manifest_text(archive: zipfile.ZipFile, path: PathLike) -> bytes:
    if _MANIFEST not in archive.namelist():
        return b"{}"
    size = archive.getinfo(_MANIFEST).file_size
    if size > MOST_MANIFEST_BYTES:
        raise DataError(
            f"{path} is damaged: its manifest would inflate to {size // MEGABYTE:,} "
            f"MB, above the limit of {MOST_MANIFEST_BYTES // MEGABYTE} MB."
        )
    with archive.open(_MANIFEST) as member:
        return member.read(size)  # no more, even if the stated size is false


def _read_manifest(archive: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
    """The decoded manifest. Its format and version are checked before any array."""
    text = _manifest_text(archive, path)
    header = json.loads(text)
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise DataError(f"{path} is a ZIP archive, but not one that bridgejax saved.")
    version = header["version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"{version!r:.20} is no version of the format")
    if version > VERSION:
        raise DataError(
            f"{path} has format version {version}, newer than {VERSION}. "
            "Upgrade bridgejax."
        )
    decode = functools.partial(_decode, archive, set(archive.namelist()))
    return json.loads(text, object_hook=decode)


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[tuple[str, dict[str, Any]]]:
    """A saved file's kind and content. What the block finds missing is damage."""
    with reporting_damage(path):
        with open(as_path(path), "rb") as file, zipfile.ZipFile(file) as archive:
            _check_inflation(archive, path, os.fstat(file.fileno()).st_size)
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

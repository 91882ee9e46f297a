"""The one file format: a ZIP archive of a JSON manifest and NumPy arrays, with no pickle. See docs/storage.md."""

import contextlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bridgejax.errors import BridgeError, DataError

FORMAT, VERSION = "bridgejax", 1
PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Any]:
    """A binary file that takes the place of `path` only once it is wholly on disk."""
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


def _column(values: pd.Series) -> np.ndarray:
    return values.to_numpy(str if pd.api.types.is_string_dtype(values) else None)


def write(path: PathLike, kind: str, content: Mapping[str, Any]) -> None:
    """Save nested dicts and lists of JSON values, arrays, indexes and DataFrames."""
    arrays: list[np.ndarray] = []

    def encode(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            return {
                "__table__": {
                    "index": value.index,
                    "columns": {name: _column(value[name]) for name in value},
                }
            }
        if isinstance(value, pd.Index):
            frequency = value.freqstr if isinstance(value, pd.PeriodIndex) else None
            labels = value.asi8 if frequency else value.to_numpy()
            return {
                "__index__": {
                    "frequency": frequency,
                    "labels": labels,
                    "name": value.name,
                }
            }
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(np.asarray(value))
        return {"__array__": f"arrays/{len(arrays) - 1}.npy"}

    manifest = json.dumps(
        {"format": FORMAT, "version": VERSION, "kind": kind, "content": content},
        default=encode,
    )
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("manifest.json", manifest, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[tuple[str, dict[str, Any]]]:
    """The kind and the content of a saved file. A missing entry inside the block is reported as damage."""

    def decode(value: dict[str, Any]) -> Any:
        if "__array__" in value:
            with archive.open(value["__array__"]) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # to the end, where the checksum is tested
            return array
        if "__index__" in value:
            frequency, labels, name = (
                value["__index__"][field] for field in ("frequency", "labels", "name")
            )
            return (
                pd.PeriodIndex.from_ordinals(labels, freq=frequency)
                if frequency
                else pd.Index(labels)
            ).rename(name)
        if "__table__" in value:
            return pd.DataFrame(
                value["__table__"]["columns"], value["__table__"]["index"]
            )
        return value

    with reporting_damage(path):
        with zipfile.ZipFile(path) as archive:
            text = (
                archive.read("manifest.json")
                if "manifest.json" in archive.namelist()
                else "{}"
            )
            header = json.loads(text)
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise DataError(
                    f"{path} is a ZIP archive, but not one that bridgejax saved."
                )
            if header["version"] > VERSION:
                raise DataError(
                    f"{path} has format version {header['version']}, newer than {VERSION}. Upgrade bridgejax."
                )
            manifest = json.loads(text, object_hook=decode)
        yield manifest["kind"], manifest["content"]


@contextlib.contextmanager
def reporting_damage(path: PathLike | None) -> Iterator[None]:
    """Turn the errors of reading a broken file into a `DataError`."""
    try:
        yield
    except BridgeError:
        raise
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        ValueError,
        TypeError,
        NotImplementedError,
    ) as error:
        raise DataError(
            f"{path} is truncated, damaged or not a bridgejax file ({error})."
        ) from error

"""Executables on disk, so that a later process neither traces nor compiles them.

The folder is private to its user and bounded in size. Any trouble with it, such as a
read-only home or a damaged file, only means that the program is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import sys
import tempfile
import time
from importlib import metadata
from pathlib import Path

from bridgejax.backend.runtime import cache_folder
from bridgejax.errors import BridgeError

#: "0" switches the cache off, and a whole path moves it.
SWITCH = "BRIDGEJAX_CACHE"
#: Beyond so many bytes, the files that were used least recently are removed.
_MOST_BYTES = 2**30
_SUFFIX = ".executable"
_CHECKSUM_BYTES = 32
_PACKAGE = Path(__file__).parents[1]
_DEPENDENCIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "blackjax", "optax")
_IMPORTED_AT = time.time()


def _processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return f"{platform.machine()} {platform.node()}"


@functools.cache
def _installation() -> str | None:
    """A digest of the code that makes programs, and of the processor that runs them.

    It is None if a source has changed since the import, and may not be what runs.
    """
    sources = [(str(file), file.stat()) for file in sorted(_PACKAGE.rglob("*.py"))]
    if not sources or any(status.st_mtime > _IMPORTED_AT for _, status in sources):
        return None
    states = [(name, status.st_size, status.st_mtime_ns) for name, status in sources]
    versions = [metadata.version(name) for name in _DEPENDENCIES]
    words = (states, versions, sys.version, _processor())
    return hashlib.sha256(repr(words).encode()).hexdigest()


def _folder() -> Path | None:
    """None if the cache is off, or others could put code of their own in it."""
    setting = os.environ.get(SWITCH) or "1"
    if setting == "0":
        return None
    parent = cache_folder() if setting == "1" else Path(setting).expanduser()
    if setting != "1" and not parent.is_absolute():
        raise BridgeError(
            f"{SWITCH} is {setting!r}. Set it to 0 to keep no compiled code on disk, "
            "or to the whole path of a folder."
        )
    folder = parent / "executables"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if os.name == "posix" and (
        status.st_uid != os.getuid() or stat.S_IMODE(status.st_mode) & 0o077
    ):
        return None
    return folder


def file_for(description: str) -> Path | None:
    """Where the program that this describes in full is kept, if anywhere."""
    try:
        folder = _folder()
        installation = folder and _installation()
    except (OSError, RuntimeError, metadata.PackageNotFoundError):
        return None
    if folder is None or installation is None:
        return None
    name = hashlib.sha256(f"{installation} {description}".encode()).hexdigest()
    return folder / f"{name}{_SUFFIX}"


def read(file: Path) -> bytes | None:
    """The content that was written, or None if it is absent or damaged."""
    try:
        stored = file.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(file)
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if checksum == hashlib.sha256(content).digest() else None


def write(file: Path, content: bytes) -> None:
    """Other processes see the whole file or none of it."""
    with contextlib.suppress(OSError):
        handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", file.parent)
        try:
            with open(handle, "wb") as stream:
                stream.write(hashlib.sha256(content).digest() + content)
            os.replace(partial, file)
        finally:
            Path(partial).unlink(missing_ok=True)
        _prune(file.parent)


def _prune(folder: Path) -> None:
    with os.scandir(folder) as entries:
        files = [(x.stat(), x.path) for x in entries if x.name.endswith(_SUFFIX)]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            Path(path).unlink(missing_ok=True)

"""The names of files, and the one writer through which every output goes."""

import contextlib
import io
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

from bridgejax.errors import DataError

PathLike = str | os.PathLike[str]

#: A temporary file takes so much of its target's name, which may be at the limit.
_NAME_CHARACTERS = 40
#: The folders of names such as /dev/stdout, which stand for an open file.
_DESCRIPTOR_FOLDERS = ("/dev", "/dev/fd")


def as_path(path: object) -> Path:
    """The user's name of a file as a `Path`. Anything else raises a `DataError`."""
    if isinstance(path, str | os.PathLike):
        named = Path(path)
        if named.name and "\0" not in str(named):
            return named
    raise DataError(f"Expected the path of a file, not {path!r:.80}.")


@contextlib.contextmanager
def _naming_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from error


def make_folder(path: Path) -> None:
    """Create a folder and its parents, unless they exist."""
    with _naming_failure(path):
        path.mkdir(parents=True, exist_ok=True)


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file whose content reaches `path` only if the block completes.

    A file, or the target of a link, is replaced in one step and keeps its permissions.
    A device or a pipe is sent the content. Any OSError, in the block too, becomes a
    `DataError`.
    """
    path = as_path(path)
    with _naming_failure(path):
        if _is_stream(path):
            content = io.BytesIO()  # unlike a stream, it lets a ZIP archive seek
            yield content
            path.write_bytes(content.getbuffer())
        else:
            with _replacing(Path(os.path.realpath(path))) as file:
                yield file


def _is_stream(path: Path) -> bool:
    """Whether something is there that a new file must not take the place of."""
    try:
        is_regular = stat.S_ISREG(path.stat().st_mode)
    except FileNotFoundError:
        return False
    folders = map(os.path.realpath, _DESCRIPTOR_FOLDERS)
    return not is_regular or os.path.realpath(path.parent) in folders


@contextlib.contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    exists = target.exists()
    if exists and not os.access(target, os.W_OK):
        raise PermissionError("the file is read-only")
    name = f".{target.name[:_NAME_CHARACTERS]}.{uuid.uuid4().hex}.part"
    temporary = target.with_name(name)
    # The umask decides for a new file. Any other is private until it is complete.
    mode = 0o600 if exists else 0o666
    try:
        with open(temporary, "xb", opener=partial(os.open, mode=mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if exists:
            _copy_permissions(target, temporary)
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """The owner, group, mode and access lists, as far as the system allows."""
    with contextlib.suppress(OSError):  # some file systems have none of these
        before = old.stat()
        if hasattr(os, "chown"):
            for owner, group in ((-1, before.st_gid), (before.st_uid, -1)):
                with contextlib.suppress(OSError):
                    os.chown(new, owner, group)
        shutil.copystat(old, new)
        os.utime(new)  # that copied the times too
        if new.stat().st_gid != before.st_gid:  # another group must gain no rights
            new.chmod(stat.S_IMODE(before.st_mode) & ~stat.S_IRWXG)

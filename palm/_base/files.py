"""Open a user's file, so that a failure is a clear error and loses nothing."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

from palm._base.errors import InputError, ignoring, reraise_if_callers

PathLike: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 4 << 30
_OVERHEAD = 32 << 20  # for the headers around that much content


def as_path(path: Any) -> Path:
    """A path that the operating system can take."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise InputError(f"Give the path of a file, as a string or Path: got {path!r:.80}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def quoted(path: PathLike) -> str:
    """A path for a message, with any control characters escaped."""
    return repr(os.fsdecode(path))


@contextlib.contextmanager
def reading(path: PathLike, kind: str) -> Iterator[tuple[IO[bytes], int]]:
    """An open file and its size. Any failure to make sense of it becomes an `InputError`."""
    location = as_path(path)
    try:
        size = location.stat().st_size
        if not location.is_file():  # opening a pipe could wait for ever
            raise OSError(0, "it is not an ordinary file")
        file = location.open("rb")
    except OSError as error:
        reraise_if_callers(error)
        raise InputError(f"Cannot read {quoted(path)}: {error.strerror}. Check the path.") from None
    with file:
        try:
            if size > MAX_BYTES + _OVERHEAD:
                raise ValueError(f"it is larger than the limit of {MAX_BYTES >> 30} GiB")
            yield file, size
        except Exception as error:  # zipfile, zlib and NumPy raise a dozen types between them
            reraise_if_callers(error)
            raise InputError(
                f"Cannot read {quoted(path)} as {kind}: {str(error)!a:.200}. "
                "It is damaged or of another kind. Restore it, or save it again."
            ) from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is wholly on the disk."""
    target = Path(os.path.realpath(path))  # a link stays a link
    draft = target.parent / f".palm-{os.urandom(8).hex()}.tmp"
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError(0, "it is not an ordinary, writable file")
        with draft.open("xb") as file:
            with ignoring(OSError):
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        reraise_if_callers(error)
        raise InputError(
            f"Cannot write {quoted(path)}: {error.strerror}. Any earlier file there is unchanged. "
            "Choose another path, or make room."
        ) from None
    finally:
        with ignoring(OSError):
            draft.unlink()
    with ignoring(OSError):  # not every system can flush a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

"""Versioned `.npz` files: written atomically, and read without trusting anything in them."""

import contextlib
import json
import math
import zipfile
from collections.abc import Mapping
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from palm._base.errors import InputError
from palm._base.files import MAX_BYTES, PathLike, as_path, quoted, reading, replacing

Arrays: TypeAlias = dict[str, NDArray[Any]]

_MAX_HEADER = 1 << 20  # characters of JSON
_MAX_MEMBERS = 10_000  # an ensemble has about ten for each of its models
# Real numbers barely compress, so a large file that unpacks to this many times its size is a bomb.
_MAX_EXPANSION = 100
_ALWAYS_UNPACKED = 32 << 20


class Archive(NamedTuple):
    """What a file holds: a JSON object, and arrays of numbers or text."""

    version: int
    header: dict[str, Any]
    arrays: Arrays


def write_archive(
    path: PathLike, name: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write a file of the format `name`. Whatever happens, `path` is the old file or the new."""
    text = json.dumps({"format": name, "version": version, **header})
    members = {key: np.asarray(value) for key, value in arrays.items()}
    if any(array.dtype.hasobject for array in members.values()):
        raise TypeError("An archive holds only numbers and text.")
    if len(members) >= _MAX_MEMBERS:
        raise InputError(f"This {name} has too many parts to save. Use a smaller ensemble.")
    if len(text) > _MAX_HEADER or sum(array.nbytes for array in members.values()) > MAX_BYTES:
        raise InputError(f"This {name} is too large to save: the limit is {MAX_BYTES >> 30} GiB.")
    contents: dict[str, Any] = {"header": np.array(text), **members}
    with replacing(as_path(path)) as file:
        np.savez(file, **contents)


def read_archive(path: PathLike, name: str, version: int) -> Archive:
    """Read a file of the format `name`, in any version up to `version`."""
    return as_archive(read_arrays(path), path, name, version)


def as_archive(arrays: Arrays, path: PathLike, name: str, version: int) -> Archive:
    """Check that `arrays`, read from `path`, are of the format `name`."""
    header = _parse_json(as_text(arrays["header"], "header"), path) if "header" in arrays else {}
    if header.pop("format", None) != name:
        raise InputError(f"{quoted(path)} is not a {name} file. Check the path.")
    found = header.pop("version", None)
    if type(found) is not int or not 1 <= found <= version:
        raise InputError(
            f"{quoted(path)} is a {name} file of version {found!r:.20}, and this palm reads up to "
            f"version {version}. Upgrade palm."
        )
    return Archive(found, header, {key: arrays[key] for key in arrays if key != "header"})


def read_arrays(path: PathLike) -> Arrays:
    """Every array of an `.npz` file."""
    with reading(path, "an .npz file") as (file, size), zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        allowed = min(MAX_BYTES, max(_ALWAYS_UNPACKED, _MAX_EXPANSION * size))
        if len(members) > _MAX_MEMBERS or sum(item.file_size for item in members) > allowed:
            raise ValueError("it would unpack to an implausible size")
        arrays = {}
        for member in members:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is compressed in a way that NumPy never uses")
            if member.comment:  # a damaged length, which would swallow the members after this one
                raise ValueError("its directory is damaged")
            with archive.open(member) as stream:
                arrays[member.filename.removesuffix(".npy")] = _array(stream, member.file_size)
        return arrays


def read_array(path: PathLike) -> NDArray[Any]:
    """The array of an `.npy` file."""
    with reading(path, "an .npy file") as (file, size):
        return _array(file, size)


def read_json(path: PathLike) -> dict[str, Any]:
    """The object of a small JSON file."""
    with reading(path, "a JSON file") as (file, _):
        text = file.read(_MAX_HEADER + 1)
    return _parse_json(text, path)


def _parse_json(text: str | bytes, path: PathLike) -> dict[str, Any]:
    """A JSON object that was found in `path`."""
    with contextlib.suppress(ValueError, RecursionError):
        if len(text) <= _MAX_HEADER and isinstance(parsed := json.loads(text), dict):
            return parsed
    raise InputError(f"{quoted(path)} holds damaged JSON. Restore the file, or save it again.")


def as_text(array: NDArray[Any], name: str) -> str:
    """The one string that `array` holds."""
    if array.size == 1 and array.dtype.kind in "SU":
        encoding = "utf-32-le" if array.dtype.kind == "U" else "ascii"
        raw = array.astype(array.dtype.newbyteorder("<")).tobytes()
        return raw.decode(encoding, errors="replace").rstrip("\0")
    raise InputError(f"The file's {name} must be one string. Restore the file, or save it again.")


def _array(stream: IO[bytes], size: int) -> NDArray[Any]:
    """Read one array, believing its header only as far as the bytes that are really there."""
    npy = np.lib.format
    old = npy.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
        stream
    )
    if dtype.kind not in "biufSU" or not dtype.itemsize:
        raise ValueError("it holds objects or records, and palm never unpickles")
    length = math.prod(shape) * dtype.itemsize
    if length != size - stream.tell() or any(not 0 <= side <= MAX_BYTES for side in shape):
        raise ValueError("the shape of an array does not match its size")
    flat = np.frombuffer(stream.read(length), dtype)
    return flat.reshape(shape, order="F" if fortran else "C").copy()

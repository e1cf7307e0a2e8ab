"""How palm compiles: no fast-math, no allocation, no GIL, and a cache that cannot go stale."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from palm._base.errors import BackendError
from palm._compiled.pipeline import OPTIONS, Pipeline, register_subroutine

if numba.config.DISABLE_JIT:
    raise BackendError(
        "NUMBA_DISABLE_JIT is set, but palm's bounds run only as compiled code. "
        "Unset it, or set it to 0, before Python starts."
    )

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"\nfrom (palm[\w.]*) import (\([^)]*|.*)")


def compiled(function: Function) -> Function:
    """Compile a function that Python calls.

    It must write its results into its arguments: numba turns Ctrl-C into a `SystemError` while
    it returns arrays.
    """
    dispatcher = numba.jit(nogil=True, pipeline_class=Pipeline, **OPTIONS)(function)
    # With no folder to write to, or no sources to read, compile once in each process.
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def subroutine(function: Function) -> Function:
    """Let compiled code call a function, which stays plain Python for everyone else."""
    register_subroutine(function, inline=False)
    return function


def inlined(function: Function) -> Function:
    """A subroutine for inner loops, merged into each caller."""
    register_subroutine(function, inline=True)
    return function


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's disk cache, stamped with the text of all that the function's file imports."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        paths = sources_of(Path(function.__code__.co_filename))
        self._cache_file._source_stamp = sorted(_read(path)[0] for path in paths)

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs a compile next time, not this answer
            super().save_overload(signature, data)


def sources_of(path: Path) -> list[Path]:
    """A file, and every file of palm's that it imports, directly or through others."""
    paths = [path]
    for importer in paths:
        paths += [imported for imported in _read(importer)[1] if imported not in paths]
    return paths


@cache
def _read(path: Path) -> tuple[str, list[Path]]:
    """The digest of a file, and the files of palm's that it imports itself."""
    text = path.read_bytes()
    files: list[Path] = []
    for module, names in _IMPORT.findall(b"\n" + text):
        stem = _ROOT.joinpath(*module.decode().split("."))
        if stem.is_dir():  # the names may be its modules
            stems = ["__init__", *re.findall(r"\w+", names.decode())]
            files += filter(Path.exists, (stem / f"{name}.py" for name in stems))
        else:
            files.append(stem.with_suffix(".py"))
    return hashlib.sha256(text).hexdigest(), files

"""How palm compiles: no fast-math, no allocation, no GIL, and a cache that cannot go stale."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from palm._base.errors import BackendError, ignoring, reraise_if_callers
from palm._compiled.clock import loading
from palm._compiled.routes import dispatcher_of, register_subroutine

if numba.config.DISABLE_JIT:
    raise BackendError(
        "NUMBA_DISABLE_JIT is set, but palm's bounds run only as compiled code. "
        "Unset it, or set it to 0, before Python starts."
    )

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
_PIPELINE = Path(__file__).with_name("pipeline.py")  # imported only to compile
_IMPORT = re.compile(rb"\nfrom (palm[\w.]*) import (\([^)]*|.*)")


def compiled(function: Function) -> Function:
    """Compile a function that Python calls.

    It must write its results into its arguments: numba turns Ctrl-C into a `SystemError` while
    it returns arrays.
    """
    try:
        return cast(Function, _cached(function))
    except (RuntimeError, OSError) as error:  # no folder to write to, or no sources to read
        reraise_if_callers(error)
        return cast(Function, dispatcher_of(function))


def subroutine(function: Function) -> Function:
    """Let compiled code call a function, which stays plain Python for everyone else."""
    register_subroutine(function, inline=False)
    return function


def inlined(function: Function) -> Function:
    """A subroutine for inner loops, merged into each caller."""
    register_subroutine(function, inline=True)
    return function


def _cached(function: Callable[..., Any]) -> Any:
    """A dispatcher whose files on disk are named for the text of all that the function imports.

    numba names them after the function, so no private name stands between an edit and a recompile.
    """
    path = Path(function.__code__.co_filename)
    digests = sorted(_read(source)[0] for source in sources_of(path, _PIPELINE))
    stamp = hashlib.sha256("".join(digests).encode()).hexdigest()[:16]
    pattern = f"{path.stem}.{function.__qualname__}[.-]*.nb[ic]"
    function.__qualname__ += f".{stamp}"
    if getattr(numba.config, "DEBUGINFO_DEFAULT", False):
        function.__qualname__ += "_debug"  # slower code, which other runs must not load
    dispatcher = dispatcher_of(function, cache=True)

    def save_overload(*arguments: Any) -> None:
        with ignoring(OSError):  # a full disk costs a compile next time, not this answer
            for file in Path(folder).glob(pattern):
                if stamp not in file.name:
                    file.unlink(missing_ok=True)
            save(*arguments)

    with suppress(AttributeError):  # the cache is right without these
        folder, save = dispatcher.stats.cache_path, dispatcher._cache.save_overload
        dispatcher._cache.save_overload = save_overload
        dispatcher._cache.load_overload = loading()(dispatcher._cache.load_overload)
        dispatcher._cache._cache_file._source_stamp = stamp  # not the date, which a copy changes
    return dispatcher


def sources_of(*files: Path) -> list[Path]:
    """These files, and every file of palm's that they import, directly or through others."""
    paths = list(files)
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

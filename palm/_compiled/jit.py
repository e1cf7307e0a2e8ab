"""How palm compiles: no fast-math, no allocation, no GIL, and a cache that cannot go stale."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from palm._base.errors import BackendError

if numba.config.DISABLE_JIT:
    raise BackendError(
        "NUMBA_DISABLE_JIT is set, but palm's bounds run only as compiled code. "
        "Unset it, or set it to 0, before Python starts."
    )

Function = TypeVar("Function", bound=Callable[..., Any])

# Without reference counting a view of an array is free, and an allocation fails to compile.
_STRICT = {"fastmath": False, "error_model": "numpy", "_nrt": False}

# Every file whose code may be compiled into a function of another file.
_SOURCES = (
    "_base/arrays.py",
    "_model/kernels.py",
    "_compiled/*.py",
    "_objective/terms.py",
    "_bounds/quadratics/*.py",
    "_bounds/sums/*.py",
    "_bounds/uncertainty/*.py",
)


def _digest(paths: list[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


_SOURCE_DIGEST = _digest(
    sorted(path for pattern in _SOURCES for path in Path(__file__).parents[1].glob(pattern))
)


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's disk cache, stamped with the callees' sources as well as the function's own."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = (self._cache_file._source_stamp, _SOURCE_DIGEST)

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs a compile next time, not this answer
            super().save_overload(signature, data)


def compiled(function: Function) -> Function:
    """Compile a function that Python calls.

    It must write its results into its arguments: numba turns Ctrl-C into a `SystemError` while
    it returns arrays.
    """
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_STRICT)(function)
    with suppress(RuntimeError):  # no folder is writable: compile once in each process
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def subroutine(function: Function) -> Function:
    """Let compiled code call a function, which stays plain Python for everyone else."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **_STRICT)(function))


def inlined(function: Function) -> Function:
    """A subroutine for inner loops, merged into each caller."""
    options = {"forceinline": True, "no_cfunc_wrapper": True, **_STRICT}
    return cast(Function, register_jitable(**options)(function))

"""Compile by palm's short pipeline if that works, and otherwise by numba's own.

The short one is built on numba's private names, and cannot give debugging information. numba's
own needs only what numba documents.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.extending import register_jitable

from palm._base.errors import reraise_if_callers
from palm._compiled.clock import compiling

_OPTIONS = {"nopython": True, "fastmath": False, "error_model": "numpy"}
_subroutines: dict[Callable[..., Any], bool] = {}  # whether each is inlined


def register_subroutine(function: Callable[..., Any], *, inline: bool) -> None:
    """Let compiled code call a function, by either route."""
    _subroutines[function] = inline
    register_jitable(forceinline=inline, **_OPTIONS)(function)


def dispatcher_of(function: Callable[..., Any], *, cache: bool = False) -> Any:
    """numba's callable for a function, which compiles it on the first call."""
    return numba.jit(nogil=True, cache=cache, **_OPTIONS, **_hook)(function)


def _by_short_route(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    from palm._compiled.pipeline import compile_entry

    return compile_entry(function, arguments, _OPTIONS, _subroutines)


_hook: dict[str, Any] = {}
with suppress(ImportError):
    from numba.core.compiler import Compiler

    class _EitherRoute(Compiler):  # type: ignore[misc]
        def compile_extra(self, function: Callable[..., Any]) -> Any:
            with compiling():
                try:
                    return _by_short_route(function, self.state.args)
                except Exception as error:
                    reraise_if_callers(error)
                    log = logging.getLogger("palm")
                    log.debug("numba's own pipeline takes %s", function.__name__, exc_info=True)
                return super().compile_extra(function)

    _hook["pipeline_class"] = _EitherRoute

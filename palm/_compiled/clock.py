"""When palm is compiling, and for how long it has."""

import gc
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# The seconds that earlier compiling took, and when the present one began. Only the holder of
# numba's lock writes it, and in one assignment.
_spent = (0.0, math.inf)
_listeners: list[Callable[[], None]] = []


def compile_seconds() -> float:
    """The wall time that this process has spent compiling, up to this moment."""
    earlier, began = _spent
    return earlier + max(time.monotonic() - began, 0.0)


@contextmanager
def on_compiling(listener: Callable[[], None]) -> Iterator[None]:
    """Within this block, call `listener` whenever a function is about to be compiled."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextmanager
def compiling() -> Iterator[None]:
    """Count this block as compiling, unless it lies within another."""
    global _spent
    if _spent[1] < math.inf:
        yield
        return
    collects = gc.isenabled()
    try:
        _spent = (_spent[0], time.monotonic())
        for listener in tuple(_listeners):
            listener()
        gc.disable()  # the compiler's many objects would set off scans of the whole heap
        yield
    finally:
        _spent = (compile_seconds(), math.inf)
        if collects:
            gc.enable()

"""When palm is compiling, and for how long it has."""

import gc
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# When each compile began and ended. Only the holder of numba's lock writes it.
_spells: list[list[float]] = []
_listeners: list[Callable[[], None]] = []


def compile_seconds(since: float = -math.inf) -> float:
    """The wall time spent compiling since a moment on the clock of `time.monotonic`."""
    now = time.monotonic()
    return sum((min(end, now) - max(start, since) for start, end in _spells if end > since), 0.0)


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
    if _spells and _spells[-1][1] == math.inf:
        yield
        return
    spell, collects = [time.monotonic(), math.inf], gc.isenabled()
    try:
        _spells.append(spell)
        for listener in tuple(_listeners):
            listener()
        gc.disable()  # the compiler's many objects would set off scans of the whole heap
        yield
    finally:
        spell[1] = time.monotonic()
        if collects:
            gc.enable()

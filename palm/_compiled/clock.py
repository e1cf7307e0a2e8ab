"""When palm is compiling or loading compiled code, and for how long it has."""

import gc
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# When each compile began and ended. Only the holder of numba's lock writes it.
_spells: list[list[float]] = []
_loads: list[list[float]] = []
_listeners: list[Callable[[], None]] = []


def compile_seconds(since: float = -math.inf) -> float:
    """The wall time spent compiling since a moment on the clock of `time.monotonic`."""
    return _seconds_in(_spells, since)


def working_seconds(since: float) -> float:
    """The wall time since that moment, less what went on compiling and on loading."""
    return max(time.monotonic() - since - _seconds_in(_spells + _loads, since), 0.0)


def _seconds_in(spells: list[list[float]], since: float) -> float:
    now = time.monotonic()
    return sum((min(end, now) - max(start, since) for start, end in spells if end > since), 0.0)


@contextmanager
def loading() -> Iterator[None]:
    """Count this block as loading the compiler or its cache, which a process does once."""
    _loads.append(spell := [time.monotonic(), math.inf])
    try:
        yield
    finally:
        spell[1] = time.monotonic()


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

"""A search as one step of another library's loop."""

import time
from collections.abc import Callable

from palm._compiled.clock import compile_seconds
from palm._problem.result import Result, Status


def as_step(search: Callable[[], Result], *, has_callback: bool = False) -> Result:
    """Search, and again if compiling took the time. Ctrl-C is meant for the loop, so it goes on."""
    while True:
        began = time.monotonic()
        result = search()
        if result.status is Status.INTERRUPTED and not has_callback:
            raise KeyboardInterrupt
        if result.status is not Status.TIME_LIMIT or not compile_seconds(began):
            return result

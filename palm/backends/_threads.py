"""Run a solver's own code on another thread, where it cannot swallow or delay Ctrl-C."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

_T = TypeVar("_T")


def run_aside(work: Callable[[], _T], stop: Callable[[], object]) -> _T:
    """Return `work()`, which must release the GIL. On Ctrl-C, `stop` it and then raise.

    A new thread also gives HiGHS a scheduler of its own, so it cannot clash with the user's.
    """
    with ThreadPoolExecutor(1, thread_name_prefix="palm-solver") as pool:
        future = pool.submit(work)
        try:
            while not wait([future], timeout=0.1).done:  # on Windows, an untimed wait is deaf
                pass
        finally:
            # A solver that is just starting forgets the request, so it is repeated.
            while not future.done():
                stop()
                wait([future], timeout=0.01)
    return future.result()

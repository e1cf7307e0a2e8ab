"""Run a solver's own code on another thread, where it cannot swallow or delay Ctrl-C."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

_T = TypeVar("_T")


def run_aside(work: Callable[[], _T], stop: Callable[[], object]) -> _T:
    """Return `work()`, which must release the GIL. On Ctrl-C, `stop` it and then raise.

    A new thread also gives HiGHS a scheduler of its own, so it cannot clash with the user's.
    """
    future: Future[_T] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

    # Not an executor, which loses track of a thread if Ctrl-C comes while that is starting.
    thread = threading.Thread(target=run, name="palm-solver")
    try:
        thread.start()
        while not wait([future], timeout=0.1).done:  # on Windows, an untimed wait is deaf
            pass
    finally:
        if future.cancel():
            wait([future], timeout=0.5)  # for the thread to notice, if it was started at all
        # A solver that is just starting forgets the request, so it is repeated.
        while not future.done():
            stop()
            wait([future], timeout=0.01)
        if thread.is_alive():
            thread.join()
    return future.result()

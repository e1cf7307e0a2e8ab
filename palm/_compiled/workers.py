"""Threads for compiled functions and linear algebra, which release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from threading import Event
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_LEAST_WORK = 400_000  # term-axes, about 0.2 ms: any less is over before a thread has woken
_LEAST_ROWS = 48  # of a last slice: three for each lane
_MOST_MAPPED = 4  # threads: each holds its own matrices, and needs the GIL between them

# In a pool's thread: an event that is set once nobody wants its result, as after Ctrl-C.
_abandoned: ContextVar[Event | None] = ContextVar("abandoned", default=None)


class Workers:
    """Shares a batch between the calling thread and a pool that starts on first need.

    A pool for each solve, rather than numba's own, is safe across forks and concurrent solves.
    """

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._pool: ThreadPoolExecutor | None = None

    def run(self, task: Callable[[int, slice], None], count: int, work_each: int) -> None:
        """Call `task(thread, rows)` on slices that cover `range(count)`, by whichever is free."""
        shares = max(1, min(self.threads, count, count * work_each // _LEAST_WORK))
        if shares == 1:
            task(0, slice(0, count))
            return
        least = max(2 * _LEAST_WORK // work_each, _LEAST_ROWS)
        self._share(task, _slices(count, shares, least), shares)

    def map(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """For calls that change nothing in common, and spend their time in large arrays."""
        results: dict[int, _Result] = {}

        def task(_: int, index: int) -> None:
            results[index] = function(items[index])

        self._share(task, range(len(items)), min(self.threads, len(items), _MOST_MAPPED))
        return [results[index] for index in range(len(items))]

    def _share(
        self, task: Callable[[int, _Item], None], jobs: Iterable[_Item], shares: int
    ) -> None:
        """No job is begun once one has raised. A task may share out jobs, which stop then too."""
        waiting, has_failed = deque(jobs), Event()

        def serve(thread: int) -> None:
            try:
                for job in _drained(waiting):
                    if (abandoned := _abandoned.get()) and abandoned.is_set():
                        raise CancelledError
                    task(thread, job)
            finally:
                waiting.clear()

        futures = []
        for thread in range(1, shares):
            self._pool = self._pool or ThreadPoolExecutor(self.threads - 1, "palm")
            (context := copy_context()).run(_abandoned.set, has_failed)
            futures.append(self._pool.submit(context.run, serve, thread))
        try:
            serve(0)
        except BaseException:
            has_failed.set()
            raise
        finally:  # waiting for one that has not begun could be waiting for this very thread
            wait(begun := [future for future in futures if not future.cancel()])
        for future in begun:
            future.result()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None


def _drained(queue: deque[_Item]) -> Iterator[_Item]:
    while True:
        try:
            item = queue.popleft()
        except IndexError:  # asking first would race with the other threads
            return
        yield item


def _slices(count: int, threads: int, least: int) -> Iterator[slice]:
    """Each takes half a thread's share of what is left, so that the threads end together."""
    start, least = 0, min(least, -(-count // threads))
    while start < count:
        size = max((count - start) // (2 * threads), least)
        yield slice(start, start := min(start + size, count))

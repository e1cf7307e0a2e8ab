"""Threads for compiled functions, which release the GIL."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

_LEAST_WORK = 400_000  # term-axes, about 0.2 ms: any less is over before a thread has woken
_LEAST_ROWS = 48  # of a last slice: three for each lane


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
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.threads - 1, thread_name_prefix="palm")
        waiting: SimpleQueue[slice | None] = SimpleQueue()
        least = max(2 * _LEAST_WORK // work_each, _LEAST_ROWS)
        for rows in (*_slices(count, shares, least), *[None] * shares):
            waiting.put(rows)

        def serve(thread: int) -> None:
            while rows := waiting.get():
                task(thread, rows)

        futures = [self._pool.submit(serve, thread) for thread in range(1, shares)]
        serve(0)
        for future in futures:
            future.result()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None


def _slices(count: int, threads: int, least: int) -> Iterator[slice]:
    """Each takes half a thread's share of what is left, so that the threads end together."""
    start, least = 0, min(least, -(-count // threads))
    while start < count:
        size = max((count - start) // (2 * threads), least)
        yield slice(start, start := min(start + size, count))

"""Threads for compiled functions, which release the GIL."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_LEAST_WORK = 400_000  # term-axes, about 0.2 ms: any less is over before a thread has woken


class Workers:
    """Shares a batch between the calling thread and a pool that starts on first need.

    A pool for each solve, rather than numba's own, is safe across forks and concurrent solves.
    """

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._pool: ThreadPoolExecutor | None = None

    def run(self, task: Callable[[int, slice], None], count: int, work_each: int) -> None:
        """Call `task(thread, rows)` on slices that cover `range(count)`."""
        shares = max(1, min(self.threads, count, count * work_each // _LEAST_WORK))
        if shares == 1:
            task(0, slice(0, count))
            return
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.threads - 1, thread_name_prefix="palm")
        slices = [slice(count * i // shares, count * (i + 1) // shares) for i in range(shares)]
        futures = [self._pool.submit(task, thread, slices[thread]) for thread in range(1, shares)]
        task(0, slices[0])
        for future in futures:
            future.result()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

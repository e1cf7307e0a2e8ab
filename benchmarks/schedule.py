"""The order of work: the long single-thread jobs side by side, then every timing alone."""

import os
import queue
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from benchmarks.catalogue import RIVALS, Job
from benchmarks.run import Run
from benchmarks.worker import SOLVERS, dismiss_workers, run_isolated

SIDE_BY_SIDE = ("endurance", *RIVALS)


def execute(jobs: Sequence[Job], run: Run, width: int) -> None:
    """Run those of `jobs` that `run` does not hold yet."""
    long = [job for job in jobs if job.solver in SIDE_BY_SIDE]
    short = [job for job in jobs if job.solver not in SIDE_BY_SIDE]
    _stage("long jobs", sorted(long, key=lambda job: -job.limit), run, width)
    _stage("timings", sorted(short, key=lambda job: list(SOLVERS).index(job.solver)), run, 1)


def cores() -> list[int | None]:
    """The cores to pin jobs to, where the system can."""
    if hasattr(os, "sched_getaffinity"):
        return [*sorted(os.sched_getaffinity(0))]
    return [None] * (os.cpu_count() or 1)


def _stage(title: str, jobs: Sequence[Job], run: Run, width: int) -> None:
    waiting = [job for job in jobs if not run.holds(job)]
    free: queue.SimpleQueue[int | None] = queue.SimpleQueue()
    for core in cores()[:width] if width > 1 else [None]:
        free.put(core)
    lock = threading.Lock()

    def work(job: Job) -> None:
        core = free.get()
        try:
            outcome = run_isolated(job, core)
        finally:
            free.put(core)
        with lock:
            record = run.add(job, outcome)
            done = sum(map(run.holds, jobs))
            print(
                f"[{title} {done}/{len(jobs)}] {job.suite}: {job.solver} on {job.problem.name}: "
                f"{record.status}, {record.seconds:.3g} s",
                flush=True,
            )

    pool = ThreadPoolExecutor(width)
    try:
        list(pool.map(work, waiting))
    finally:
        pool.shutdown(cancel_futures=True)
        dismiss_workers()

"""The order of work: the long single-thread jobs side by side, then every timing alone."""

import os
import queue
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from benchmarks.run import Run
from benchmarks.suites import RIVALS, Job
from benchmarks.worker import SOLVERS, run_isolated

SIDE_BY_SIDE = ("endurance", *RIVALS)
LONG_SOLVE = 1.0  # seconds on one thread, past which threads are compared


def execute(jobs: Sequence[Job], run: Run, width: int) -> None:
    """Run those of `jobs` that `run` does not hold yet."""
    long = [job for job in jobs if job.solver in SIDE_BY_SIDE]
    short = [job for job in jobs if job.solver not in SIDE_BY_SIDE]
    _stage("long jobs", sorted(long, key=lambda job: -job.limit), run, width)
    _stage("timings", sorted(short, key=lambda job: list(SOLVERS).index(job.solver)), run, 1)
    _stage("threads", list(_other_thread_counts(jobs, run)), run, 1)


def cores() -> list[int | None]:
    """The cores to pin jobs to, where the system can."""
    if hasattr(os, "sched_getaffinity"):
        return [*sorted(os.sched_getaffinity(0))]
    return [None] * (os.cpu_count() or 1)


def _other_thread_counts(jobs: Sequence[Job], run: Run) -> Iterator[Job]:
    """Each long solve again, on two threads if it had one, and on one if it had two."""
    for job in jobs:
        record = run.records[job.key]
        long = LONG_SOLVE < record.seconds * job.threads < job.limit / 2
        if long and job.suite in ("nodes", "hard") and record.status == "optimal":
            yield replace(job, threads=3 - job.threads)


def _stage(title: str, jobs: Sequence[Job], run: Run, width: int) -> None:
    waiting = [job for job in jobs if job.key not in run.records]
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
            done = sum(other.key in run.records for other in jobs)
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

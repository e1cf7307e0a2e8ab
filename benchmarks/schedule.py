"""The order of work: palm first and the rivals last, and side by side where that is fair."""

import os
import queue
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from benchmarks.catalogue import Job
from benchmarks.run import Run
from benchmarks.worker import dismiss_workers, run_isolated


def execute(jobs: Sequence[Job], run: Run, width: int) -> None:
    """Run those of `jobs` that `run` does not hold yet."""
    threaded = {job.suite for job in jobs if job.threads > 1}
    jobs = sorted(jobs, key=lambda job: (job.is_rival, job.is_rival and job.limit))
    _stage([job for job in jobs if job.suite in threaded], run, 1)
    _stage([job for job in jobs if job.suite not in threaded], run, width)


def cores() -> list[int | None]:
    """The cores to pin jobs to, where the system can."""
    if hasattr(os, "sched_getaffinity"):
        return [*sorted(os.sched_getaffinity(0))]
    return [None] * (os.cpu_count() or 1)


def _stage(jobs: Sequence[Job], run: Run, width: int) -> None:
    series: dict[object, list[Job]] = {}
    for job in jobs:
        series.setdefault((job.series, job.solver) if job.series else job.key, []).append(job)
    free: queue.SimpleQueue[int | None] = queue.SimpleQueue()
    for core in cores()[:width] if width > 1 else [None]:
        free.put(core)
    lock, is_over = threading.Lock(), threading.Event()

    def measure(job: Job) -> None:
        core = free.get()
        try:
            outcome = run_isolated(job, core)
        finally:
            free.put(core)
        with lock:
            record = run.add(job, outcome)
            print(
                f"[{sum(map(run.holds, jobs))}/{len(jobs)}] {job.suite}: {job.solver} on "
                f"{job.problem.name}: {record.status}, {record.seconds:.3g} s",
                flush=True,
            )

    def work(members: list[Job]) -> None:
        for job in members:
            if not (run.holds(job) or is_over.is_set()):
                measure(job)
            if is_over.is_set() or run.records[job.key].capped:
                break

    pool = ThreadPoolExecutor(width)
    try:
        list(pool.map(work, series.values()))
    finally:
        is_over.set()
        pool.shutdown(cancel_futures=True)
        dismiss_workers()

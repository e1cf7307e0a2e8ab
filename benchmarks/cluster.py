"""One against two single-thread Dask workers, and what a task costs the coordinator."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from distributed import Client, LocalCluster

import palm
from benchmarks.catalogue import Catalogue
from benchmarks.report import Table

MODEL, GAP = "styblinski_d10_n600_matern52", 0.5  # a proof that branches for some seconds
_IDLE_SECONDS = 3.0


class Measurement(NamedTuple):
    """One solve, with CPU times.

    The scheduler shares the coordinator's process, so its work on the tasks is included. What
    that process uses while the cluster is idle is not.
    """

    result: palm.Result
    tasks: int
    coordinator_seconds: float
    worker_seconds: float

    @property
    def workers_fed(self) -> float:
        """How many such workers would keep one core of the coordinator busy."""
        return self.worker_seconds / self.coordinator_seconds


@contextmanager
def local_client(workers: int, threads: int = 1, **settings: Any) -> Iterator[Client]:
    """A cluster of processes that listens only on 127.0.0.1, and has no dashboard."""
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address=None,
        # The scheduler serves HTTP even without a dashboard, by default on every interface.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **settings,
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


def solve(model: palm.PosteriorMean, abs_gap: float | None, workers: int) -> Measurement:
    def warm_up() -> None:  # loads the compiled code
        palm.minimize(model, node_limit=1000, threads=1, progress=False)

    with local_client(workers) as client:

        def meters() -> tuple[int, float, float]:
            working = sum(client.run(time.process_time).values())
            return client.cluster.scheduler.n_tasks, time.process_time(), working

        warm_up()
        client.run(warm_up)
        rested = time.process_time()
        time.sleep(_IDLE_SECONDS)
        idle_share = (time.process_time() - rested) / _IDLE_SECONDS
        before = meters()
        result = palm.minimize(model, abs_gap=abs_gap, executor=client, progress=False)
        after = meters()
    coordinating = after[1] - before[1] - idle_share * result.seconds
    return Measurement(result, after[0] - before[0], coordinating, after[2] - before[2])


def measure(catalogue: Catalogue) -> str:
    def row(workers: int) -> list[str]:
        run = solve(catalogue.problem(MODEL).model, GAP, workers)
        costs = (1e3 * cost / run.tasks for cost in (run.worker_seconds, run.coordinator_seconds))
        work = f"{run.result.seconds:.1f} s", f"{run.result.nodes:,}", str(run.tasks)
        return [
            str(workers),
            *work,
            *(f"{cost:.1f} ms" for cost in costs),
            f"{run.workers_fed:.0f}",
        ]

    costs = "Worker CPU a task", "Coordinator CPU a task", "Workers it can feed"
    return str(Table(["Workers", "Time", "Boxes", "Tasks", *costs], [row(1), row(2)]))

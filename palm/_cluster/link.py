"""All that palm asks of Dask: hold a `Workshop` on every worker, and run tasks in it."""

import threading
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
from distributed import KilledWorker, SchedulerPlugin, WorkerPlugin, get_worker

from palm._base.errors import BackendError, InputError
from palm._cluster.tasks import Outcome, Task, Workshop
from palm._problem.options import Options
from palm._problem.problem import Problem
from palm._search.node_solver import NodeSolver

_FETCH_SECONDS = 5.0  # then see to the limits, in case the result went down with its worker


class ClusterLostError(Exception):
    """No more results can be expected."""


class Link:
    """A connection for one solve. Each worker, even one that joins later, gets the model once."""

    def __init__(
        self, client: Any, problem: Problem, solver: NodeSolver, options: Options, threads: int
    ) -> None:
        self._client, self._name = client, f"palm-{uuid.uuid4().hex}"
        self._running: set[Any] = set()
        self._arrival = threading.Event()
        try:
            pickles = cloudpickle.dumps(problem), cloudpickle.dumps(solver)
        except Exception as error:
            raise InputError(
                f"The backend {solver.name!r} cannot be sent to the workers ({error}). "
                "Acquire whatever cannot be pickled in its open method."
            ) from error
        self._host = _Host(*pickles, options, threads)

    def open(self) -> None:
        try:
            self._client.register_plugin(_Janitor(self._name, self._client.id), name=self._name)
            self._client.register_plugin(self._host, name=self._name)
        except Exception as error:
            raise BackendError(
                f"The cluster did not take the problem ({error!r}). Check that it is running, "
                "and that its scheduler and workers have this version of palm."
            ) from error

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(Exception):  # the answer is in hand, and the janitor sees to the rest
                self._client.cancel(list(self._running))
                self._client.unregister_worker_plugin(self._name)
                self._client.unregister_scheduler_plugin(self._name)

    def threads(self) -> int:
        """How many tasks the cluster can run at once."""
        with self._connected():
            return sum(self._client.nthreads().values())

    def submit(self, task: Task) -> Any:
        """Start a task. Returns the future by which `arrivals` will name it."""
        with self._connected():
            future = self._client.submit(_search, self._name, task, key=f"palm-{uuid.uuid4().hex}")
            self._running.add(future)
            future.add_done_callback(lambda _: self._arrival.set())
        return future

    def arrivals(self, seconds: float) -> Iterator[tuple[Any, Outcome | None]]:
        """Wait for tasks to end. Dask reruns one whose worker dies; `None` is when it gives up."""
        self._arrival.wait(max(seconds, 0.0))
        self._arrival.clear()
        for future in [future for future in self._running if future.done()]:
            with self._connected():
                error = future.exception() if future.status == "error" else None
                try:
                    outcome = None if error else future.result(_FETCH_SECONDS)
                except (CancelledError, KilledWorker):
                    outcome = None
                except TimeoutError:
                    return
            if error and not isinstance(error, KilledWorker):
                raise error
            self._running.remove(future)
            yield future, outcome

    @contextmanager
    def _connected(self) -> Iterator[None]:
        if self._client.status != "running":
            raise ClusterLostError("the client is no longer connected")
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise ClusterLostError(repr(error)) from error
            raise


def _search(name: str, task: Task) -> Outcome | None:
    host: _Host | None = get_worker().plugins.get(name)
    return host and host.workshop.run(task)  # no host: the solve has ended


class _Host(WorkerPlugin):  # type: ignore[misc]
    def __init__(self, problem: bytes, solver: bytes, options: Options, threads: int) -> None:
        self._arguments = problem, solver, options, threads

    def setup(self, worker: Any) -> None:
        self.workshop = Workshop(*self._arguments)

    def teardown(self, worker: Any) -> None:
        self.workshop.close()


class _Janitor(SchedulerPlugin):  # type: ignore[misc]
    """Frees the workers' memory and licences if the coordinator is killed."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            if self.name in scheduler.worker_plugins:
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.name)

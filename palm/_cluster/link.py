"""All that palm asks of Dask: hold a `TaskRunner` on every worker, and run tasks in it."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from typing import Any

import cloudpickle
from distributed import KilledWorker, SchedulerPlugin, WorkerPlugin, get_worker

from palm._base.errors import BackendError, InputError, reraise_if_callers
from palm._cluster.tasks import Task, TaskResult, TaskRunner
from palm._problem.options import Options
from palm._problem.problem import Problem
from palm._search.node_solver import NodeSolver

_FETCH_SECONDS = 5.0  # then see to the limits, in case the result went down with its worker
_OPEN_SECONDS = 300.0  # for every worker to take the model
_ANSWER_SECONDS = 60.0  # of silence from the scheduler, after which it counts as lost
_GRACE_SECONDS = 2.0  # for freeing the workers, which may overrun the time limit

_VERSIONS = "that its scheduler and workers have the same versions of Dask and palm as this process"


class ClusterLostError(Exception):
    """No more results can be expected."""


class Connection:
    """A connection for one solve. Each worker, even one that joins later, gets the model once.

    A frozen scheduler keeps its sockets open and never answers, so no wait here is unlimited.
    """

    def __init__(
        self, client: Any, problem: Problem, solver: NodeSolver, options: Options, threads: int
    ) -> None:
        self._client, self._name = client, f"palm-{uuid.uuid4().hex}"
        self._running: set[Any] = set()
        self._arrival = threading.Event()
        self._request: Future[int] = Future()  # the latest, which ends by counting the threads
        self._asked, self._threads = time.monotonic(), 0
        self._request.set_result(0)
        try:
            pickles = cloudpickle.dumps(problem), cloudpickle.dumps(solver)
        except Exception as error:
            reraise_if_callers(error)
            raise InputError(
                f"The backend {solver.name!r} cannot be sent to the workers ({error}). "
                "Acquire whatever cannot be pickled in its open method."
            ) from error
        self._host = _Host(*pickles, options, threads)

    def open(self) -> None:
        """Start sending the problem."""
        self._ask(self._register)

    def wait_until_open(self, deadline: float) -> None:
        """Returns once the workers have the problem, or at the deadline."""
        if not self._answered(min(deadline, self._asked + _OPEN_SECONDS)):
            if time.monotonic() < deadline:
                raise ClusterLostError(f"it did not take the problem in {_OPEN_SECONDS:.0f} s")
        elif error := self._request.exception():
            raise BackendError(
                f"The cluster did not take the problem ({error!r}). "
                f"Check that it is running, and {_VERSIONS}."
            ) from error

    def close(self) -> None:
        """Free the workers. If the scheduler is silent, that happens when it wakes."""
        if self._client.status == "running":
            self._ask(self._unregister)
            self._answered(time.monotonic() + _GRACE_SECONDS)

    def threads(self) -> int:
        """How many tasks the cluster could run at once, when the scheduler last said."""
        with self._connected():
            if self._request.done():
                self._threads = self._request.result()
                self._ask(self._count_threads)
            elif time.monotonic() > self._asked + _ANSWER_SECONDS:
                raise ClusterLostError(f"its scheduler was silent for {_ANSWER_SECONDS:.0f} s")
        return self._threads

    def _register(self) -> int:
        self._client.register_plugin(_Janitor(self._name, self._client.id), name=self._name)
        self._client.register_plugin(self._host, name=self._name)
        return self._count_threads()

    def _unregister(self) -> int:
        """Errors go unread: the answer is in hand, and the janitor sees to the rest."""
        self._client.cancel(list(self._running))
        self._client.unregister_worker_plugin(self._name)
        self._client.unregister_scheduler_plugin(self._name)
        return 0

    def _count_threads(self) -> int:
        return sum(self._client.nthreads().values())

    def _ask(self, call: Callable[[], int]) -> None:
        """Make a blocking call after the earlier ones, on a thread that may be left waiting."""
        earlier, request = self._request, Future[int]()

        def run() -> None:
            wait([earlier])
            try:
                request.set_result(call())
            except BaseException as error:
                request.set_exception(error)

        threading.Thread(target=run, name="palm-cluster", daemon=True).start()
        self._request, self._asked = request, time.monotonic()

    def _answered(self, deadline: float) -> bool:
        while not self._request.done() and (left := deadline - time.monotonic()) > 0:
            wait([self._request], min(left, 0.1))  # on Windows, a long wait is deaf to Ctrl-C
        return self._request.done()

    def submit(self, task: Task) -> Any:
        """Start a task. Returns the future by which `arrivals` will name it."""
        with self._connected():
            future = self._client.submit(_search, self._name, task, key=f"palm-{uuid.uuid4().hex}")
            self._running.add(future)
            future.add_done_callback(lambda _: self._arrival.set())
        return future

    def arrivals(self, seconds: float, deadline: float) -> Iterator[tuple[Any, TaskResult | None]]:
        """Wait for tasks to end. Dask reruns one whose worker dies; `None` is when it gives up."""
        self._arrival.wait(max(min(seconds, deadline - time.monotonic()), 0.0))
        self._arrival.clear()
        for future in [future for future in self._running if future.done()]:
            with self._connected():
                error = future.exception() if future.status == "error" else None
                patience = min(max(deadline - time.monotonic(), 0.0) + 0.5, _FETCH_SECONDS)
                try:
                    outcome = None if error else future.result(patience)
                except (CancelledError, KilledWorker):
                    outcome = None
                except TimeoutError as late:
                    reraise_if_callers(late)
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
        except ClusterLostError:
            raise
        except Exception as error:
            reraise_if_callers(error)
            if isinstance(error, OSError) or self._client.status != "running":
                raise ClusterLostError(repr(error)) from error
            raise BackendError(f"Dask failed ({error!r}). Check {_VERSIONS}.") from error


def _search(name: str, task: Task) -> TaskResult | None:
    host: _Host | None = get_worker().plugins.get(name)
    return host and host.runner.run(task)  # no host: the solve has ended


class _Host(WorkerPlugin):  # type: ignore[misc]
    def __init__(self, problem: bytes, solver: bytes, options: Options, threads: int) -> None:
        self._arguments = problem, solver, options, threads

    def setup(self, worker: Any) -> None:
        self.runner = TaskRunner(*self._arguments)

    def teardown(self, worker: Any) -> None:
        self.runner.close()


class _Janitor(SchedulerPlugin):  # type: ignore[misc]
    """Frees the workers' memory and licences if the coordinator is killed."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            if self.name in scheduler.worker_plugins:
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.name)

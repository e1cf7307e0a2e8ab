"""What a worker does: the ordinary search, on some boxes and within a budget."""

import pickle
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from palm._base.arrays import Floats
from palm._problem.options import Options
from palm._problem.problem import Problem
from palm._problem.result import Status
from palm._search.boxes import Boxes
from palm._search.frontier import Frontier
from palm._search.search import Search
from palm._search.stopping import Budget, Gaps


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """Boxes to search. Times are durations, because clocks differ between processes."""

    boxes: Boxes
    best: tuple[float, Floats | None]
    gaps: Gaps
    rounding: float
    seconds: float  # after which to begin no more rounds
    time_limit: float  # after which even a backend must stop
    node_limit: float
    room: int  # the most boxes to return, and no fewer than were given
    earlier_nodes: int  # the task's share of the work so far, which paces batches and dives


@dataclass(frozen=True, eq=False, kw_only=True)
class TaskResult:
    """Every feasible point of the task's boxes is in `boxes`, or is no lower than `floor`."""

    boxes: Boxes
    floor: float
    best: tuple[float, Floats | None]
    rounding: float
    nodes: int
    seconds: float
    backend: str
    calls: int
    failures: int


@dataclass(frozen=True)
class _TaskBudget(Budget):
    abandoned: Callable[[], bool] = bool

    def reached(self, nodes: int) -> Status | None:
        return Status.INTERRUPTED if self.abandoned() else super().reached(nodes)


class TaskRunner:
    """One solve on one worker. It keeps an open solver for each task that runs at a time.

    The problem and solver arrive as pickles of their own. Arrays that Dask unpacks itself can be
    unaligned or read-only, which compiled code would take for new types.
    """

    def __init__(self, problem: bytes, solver: bytes, options: Options, threads: int) -> None:
        self._pickled_problem, self._pickled_solver = problem, solver
        self._options, self._threads = options, threads
        self._lock = threading.Lock()
        self._idle: list[Search] = []
        self._closed = False

    def run(self, task: Task) -> TaskResult:
        began = time.monotonic()
        with self._lock:
            search = self._idle.pop() if self._idle else None
        search, kept = search or self._open(task.gaps), False
        try:
            outcome = self._search(search, task, began)
            with self._lock:
                if kept := not self._closed:
                    self._idle.append(search)
            return outcome
        finally:
            if not kept:
                search.solver.close()

    def close(self) -> None:
        """Close the idle solvers. Running tasks stop after their round, and close their own."""
        with self._lock:
            self._closed, idle, self._idle = True, self._idle, []
        for search in idle:
            search.solver.close()

    @cached_property
    def _problem(self) -> Problem:
        problem: Problem = pickle.loads(self._pickled_problem)
        return problem

    def _open(self, gaps: Gaps) -> Search:
        solver = pickle.loads(self._pickled_solver)
        solver.open(self._problem, self._options, self._threads)
        return Search(self._problem, solver, self._options, gaps)

    def _search(self, search: Search, task: Task, began: float) -> TaskResult:
        """What the search has learnt carries over from its last task. Its boxes do not."""
        frontier = Frontier(task.boxes.lower.shape[1], self._options.memory_limit)
        frontier.capacity = task.room
        frontier.add(task.boxes)
        search.frontier, search.nodes, search.floor = frontier, task.earlier_nodes, float("inf")
        search.rounding = max(search.rounding, task.rounding)
        adopt(search, task.best)

        solver = search.solver
        calls, failures = solver.calls, solver.failures
        deadline, nodes = began + task.time_limit, search.nodes + task.node_limit
        for _ in search.rounds(_TaskBudget(deadline, nodes, lambda: self._closed)):
            # A dive that is cut short may prove nothing, and would be begun again for ever.
            if time.monotonic() > began + task.seconds and not frontier.lent:
                break
        return TaskResult(
            boxes=frontier.boxes(),
            floor=search.floor,
            best=search.incumbent.best,
            rounding=search.rounding,
            nodes=search.nodes - task.earlier_nodes,
            seconds=time.monotonic() - began,
            backend=solver.name,
            calls=solver.calls - calls,
            failures=solver.failures - failures,
        )


def adopt(search: Search, best: tuple[float, Floats | None]) -> None:
    """Take over the best point of another process, if it is a gain."""
    value, point = best
    if point is not None and value < search.incumbent.value:
        search.incumbent.best = value, point.copy()

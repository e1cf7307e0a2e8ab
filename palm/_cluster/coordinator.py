"""Deals the boxes of a search out to a cluster, and merges what comes back."""

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from palm._base.arrays import Ints
from palm._base.errors import warn
from palm._cluster.link import ClusterLostError, Connection
from palm._cluster.tasks import Task, TaskResult, adopt
from palm._search.boxes import Boxes
from palm._search.search import Search
from palm._search.stopping import Budget

_TASK_SECONDS = 1.0
_FIRST_SECONDS = 0.03  # of a task, while there are too few boxes for every worker
_TASKS_PER_THREAD = 2  # one runs while the next is on its way
_LARGEST_TASK = 4 << 20  # bytes of boxes, which pass through the scheduler
_WAKE_SECONDS = 0.2  # for the display and the callback, when no result arrives
_COUNT_SECONDS = 1.0  # between counts of the workers
_LONELY_SECONDS = 30.0  # without any worker, before a warning
_MOST_LOSSES = 3  # times in a row that Dask may give up on the tasks that are out


class _Loan(NamedTuple):
    """What a running task holds: boxes of the frontier, and shares of the memory and nodes."""

    slots: Ints
    least: float
    growth: int
    nodes: float
    losses: int  # in a row before it began, so that tasks lost together count once


class Coordinator:
    """A box stays in the frontier until its outcome arrives, so `Search`'s invariant holds."""

    def __init__(self, search: Search, link: Connection) -> None:
        self._search, self._link = search, link
        self._loans: dict[Any, _Loan] = {}
        self._seconds = _FIRST_SECONDS
        self._rate = 0.0  # nodes a second, in recent tasks
        self._losses = 0
        self._most_tasks, self._counted, self._staffed = 1, -math.inf, time.monotonic()
        capacity, dimension = search.frontier.capacity, search.problem.inputs.dimension
        self._most_boxes = max(min(_LARGEST_TASK // (16 * dimension + 16), capacity // 8), 1)
        # A task's boxes and its outcome's are both in the frontier for a moment.
        self._capacity = capacity - self._most_boxes
        search.solver.calls = search.solver.failures = 0

    def rounds(self, limits: Budget) -> Iterator[None]:
        """Like `Search.rounds`. Tasks that are running at the end leave their boxes open."""
        search = self._search
        search.incumbent.polish(limits.deadline)
        try:
            self._link.wait_until_open(limits.deadline)
            while self._least() < search.cutoff and not limits.reached(search.nodes):
                self._count_workers()
                self._deal(limits)
                for future, outcome in self._link.arrivals(_WAKE_SECONDS, limits.deadline):
                    self._settle(self._loans.pop(future), outcome)
                search.proved = max(search.proved, min(search.floor, self._least()))
                yield
        except ClusterLostError as error:
            warn(f"The search stopped early, with a valid bound: the cluster failed ({error}).")

    def _least(self) -> float:
        lent = min((loan.least for loan in self._loans.values()), default=math.inf)
        return min(lent, self._search.frontier.least_waiting())

    def _count_workers(self) -> None:
        """Workers come and go. With none, one task waits, so that an adaptive cluster grows."""
        if (now := time.monotonic()) < self._counted + _COUNT_SECONDS:
            return
        threads = self._link.threads()
        self._most_tasks, self._counted = max(_TASKS_PER_THREAD * threads, 1), now
        if threads:
            self._staffed = now
        elif now > self._staffed + _LONELY_SECONDS:
            self._staffed = math.inf
            warn("The cluster has no workers. The search waits until one joins.")

    def _deal(self, limits: Budget) -> None:
        """Deal the best boxes in turn to as many tasks as are missing."""
        search, loans = self._search, self._loans.values()
        wanted, nodes = self._most_tasks - len(loans), math.inf
        if (left := limits.nodes - search.nodes) < math.inf:
            nodes = max(left // self._most_tasks, 1)
            unclaimed = left - sum(loan.nodes for loan in loans)
            nodes = min(nodes, max(unclaimed, 1))
            wanted = min(wanted, int(unclaimed // nodes))
        if wanted < 1:
            return
        # Enough boxes to last a task's time, if each takes four nodes to close.
        each = min(max(int(min(self._rate * self._seconds, nodes) / 4), 1), self._most_boxes)
        slots, boxes = search.frontier.take(wanted * each, search.cutoff)
        count = min(wanted, boxes.size)
        factor = 1.25 if count == wanted else 0.25
        self._seconds = min(max(factor * self._seconds, _FIRST_SECONDS), _TASK_SECONDS)
        for first in range(count):
            hand = slice(first, None, count)
            time_left = limits.deadline - time.monotonic()
            self._lend(slots[hand].copy(), boxes.rows(hand), nodes, time_left)

    def _lend(self, slots: Ints, boxes: Boxes, nodes: float, time_left: float) -> None:
        search = self._search
        free = self._capacity - search.frontier.size
        unclaimed = free - sum(loan.growth for loan in self._loans.values())
        growth = max(min(free // self._most_tasks, unclaimed), 0)
        room = boxes.size + growth
        task = Task(
            boxes=boxes,
            best=search.incumbent.best,
            gaps=search.gaps,
            rounding=search.rounding,
            # Shorter tasks near the deadline, where those still out are lost.
            seconds=min(self._seconds, max(time_left / 4, _FIRST_SECONDS)),
            time_limit=time_left,
            node_limit=nodes,
            room=room,
            earlier_nodes=search.nodes * room // max(self._capacity, room),
        )
        loan = _Loan(slots, float(boxes.bounds.min()), growth, nodes, self._losses)
        self._loans[self._link.submit(task)] = loan

    def _settle(self, loan: _Loan, outcome: TaskResult | None) -> None:
        search, solver = self._search, self._search.solver
        if outcome is None:
            search.frontier.give_back(loan.slots)
            self._losses = max(self._losses, loan.losses + 1)
            if self._losses >= _MOST_LOSSES:
                raise ClusterLostError("its workers die, or drop every task")
            return
        adopt(search, outcome.best)
        search.rounding = max(search.rounding, outcome.rounding)
        search.floor = min(search.floor, outcome.floor)
        search.frontier.add(outcome.boxes)
        search.frontier.release(loan.slots)

        search.nodes += outcome.nodes
        solver.name = outcome.backend
        solver.calls += outcome.calls
        solver.failures += outcome.failures
        self._rate = 0.5 * self._rate + 0.5 * outcome.nodes / max(outcome.seconds, 1e-3)
        self._losses = 0

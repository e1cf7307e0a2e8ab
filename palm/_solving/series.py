"""Many searches that make one call: they share its limits, display, callback and Ctrl-C."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

from palm._compiled.clock import compile_seconds, on_compiling, working_seconds
from palm._display.progress import Progress, View
from palm._problem.problem import Problem
from palm._problem.result import Result, Status
from palm._search.node_solver import NodeSolver, reserved
from palm._search.stopping import Budget
from palm._solving.run import Settings, run

Answer = TypeVar("Answer")

_SURPLUS = 0.9  # of a positive least value, the share that a proof of its sign may leave open


class _Stopped(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


class Series(ABC, Generic[Answer]):
    """A subclass can give a true answer between any two statements, so it may be stopped at any."""

    def __init__(self, solver: NodeSolver, settings: Settings) -> None:
        self.solver, self.settings = solver, settings
        self.limits = Budget(settings.deadline, settings.node_limit)
        self.nodes = self.calls = self.failures = 0
        self._progress = Progress(settings.progress)

    @abstractmethod
    def search(self) -> Status:
        """Do the work, by `solve` and `check`."""

    @abstractmethod
    def answer(self, status: Status) -> Answer:
        """What is known so far."""

    @abstractmethod
    def glance(self) -> View:
        """It computes next to nothing, as another thread may call it."""

    @property
    def seconds(self) -> float:
        return working_seconds(self.settings.started)

    @property
    def effort(self) -> dict[str, Any]:
        """The fields that every answer has."""
        return {
            "nodes": self.nodes,
            "seconds": self.seconds,
            "compile_seconds": compile_seconds(self.settings.started),
            "backend": self.solver.name,
        }

    def run(self) -> Answer:
        status = None
        try:
            self._progress.follow(self.glance)
            with reserved(self.solver), on_compiling(self._progress.announce_compiling):
                status = self.search()
        except _Stopped as stopped:
            status = stopped.status
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        finally:
            self._progress.close(status and f"{self.glance()}  {self.word_for(status)}")
        return self.answer(status)

    def word_for(self, status: Status) -> str:
        """How the display's last line names the outcome."""
        return status

    def check(self) -> None:
        """Report progress, and stop the whole series if a limit or the callback says so."""
        self._report()
        if reached := self.limits.reached(self.nodes):
            raise _Stopped(reached)

    def _report(self) -> None:
        self._progress.update(self.seconds)
        callback: Callable[[Any], object] | None = self.settings.callback
        if callback is not None and callback(self.answer(Status.INTERRUPTED)):
            raise _Stopped(Status.INTERRUPTED)

    def solve(
        self,
        problem: Problem,
        is_enough: Callable[[Result], bool],
        *,
        abs_gap: float = 0.0,
        rel_gap: float = _SURPLUS,
        most_nodes: float = math.inf,
    ) -> Result:
        """One search, whose gaps by default decide only the sign of its least value.

        `is_enough` sees every result along the way, and the last. It may end this search.
        """
        before, is_decided = (self.nodes, self.calls, self.failures), False

        def note(result: Result) -> bool:
            nonlocal is_decided
            own = result.nodes, result.solver_calls, result.solver_failures
            self.nodes, self.calls, self.failures = map(sum, zip(before, own, strict=True))
            is_decided = is_enough(result)
            return is_decided

        def watch(result: Result) -> bool:
            note(result)
            self._report()
            return is_decided

        nodes = min(most_nodes, self.limits.nodes - self.nodes)
        own = replace(self.settings, abs_gap=abs_gap, rel_gap=rel_gap, node_limit=nodes)
        own = replace(own, callback=watch, progress=False)
        result = run(problem, self.solver, own, is_step=True)
        if not note(result) and result.status in (Status.TIME_LIMIT, Status.NODE_LIMIT):
            self.check()
        return result

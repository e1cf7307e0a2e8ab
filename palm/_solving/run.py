"""Drives one search from start to result: where it runs, its checkpoint, display and Ctrl-C."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from palm._base.errors import InputError, how_to_install
from palm._compiled.blas import one_blas_thread
from palm._compiled.clock import on_compiling
from palm._display.progress import Glance, Progress
from palm._objective.deviation import ImprovementPart
from palm._problem.options import Options
from palm._problem.problem import Problem
from palm._problem.result import Result, Status
from palm._search.node_solver import NodeSolver
from palm._search.search import Search, root_bound
from palm._search.stopping import Budget, Gaps
from palm._solving.checkpoint import Checkpoint
from palm._solving.logarithm import in_logarithm, weights_of_logarithms
from palm._solving.patience import GIVEN_UP, Patience
from palm._solving.poles import PoleWatch
from palm._solving.report import Reporter
from palm.backends._relaxing import RelaxationSolver
from palm.backends.native import NativeSolver

_DEFAULT_GAP = 1e-4  # of the objective's spread
_DEFAULT_LOG_GAP = 0.01  # within 1% of the best improvement or probability


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The checked arguments of `minimize` that do not define the problem."""

    abs_gap: float | None
    rel_gap: float
    started: float
    time_limit: float
    node_limit: float
    threads: int | None
    progress: bool | None
    callback: Callable[[Result], object] | None
    options: Options
    checkpoint: str | os.PathLike[str] | None
    executor: Any
    patience: Patience | None = None

    @property
    def deadline(self) -> float:
        return self.started + self.time_limit


def run(problem: Problem, solver: NodeSolver, settings: Settings, is_step: bool = False) -> Result:
    """A search that is a step of a longer call leaves Ctrl-C to that."""
    _check_executor(settings.executor)
    if _is_built_in(solver):  # a user's backend may know the objective as it was written
        problem = in_logarithm(problem) or problem
    search = Search(problem, solver, settings.options, Gaps(0.0))
    search.proved = max(problem.proved, -problem.objective.magnitude - problem.objective.rounding)
    reporter, progress = Reporter(search, settings.started), Progress(settings.progress)
    result = None
    try:
        progress.follow(reporter.glance)
        blas = one_blas_thread() if problem.has_deviation else nullcontext()
        with on_compiling(progress.announce_compiling), blas:
            result = reporter.result(_search(search, settings, reporter, progress))
        if settings.patience and result.status is Status.NODE_LIMIT:
            result = replace(result, message=GIVEN_UP.format(result.gap))
    except KeyboardInterrupt:
        if is_step:
            raise
        result = reporter.result(Status.INTERRUPTED)
    finally:
        progress.close(_last_line(result) if result and progress.is_asked else None)
    return result


def _last_line(result: Result) -> str:
    return (
        f"{Glance(result.fun, result.bound, result.nodes, result.seconds, None)}  {result.status}"
    )


def _is_built_in(solver: NodeSolver) -> bool:
    return isinstance(solver, NativeSolver | RelaxationSolver)


def _search(search: Search, settings: Settings, reporter: Reporter, progress: Progress) -> Status:
    """Run the rounds. Returns the status to report if the gap has not closed."""
    checkpoint = None if settings.checkpoint is None else Checkpoint(settings.checkpoint, search)
    limits = Budget(settings.deadline, search.nodes + settings.node_limit)
    with _engine(search, settings) as rounds:
        search.gaps = gaps_for(search.problem, settings)
        try:
            (checkpoint or search).start(limits.deadline)
            poles = PoleWatch(search)
            for done, _ in enumerate(rounds(limits), start=1):
                poles.check(limits.deadline)
                reporter.record(seconds := reporter.seconds)
                progress.update(seconds)
                if settings.callback is not None and settings.callback(reporter.result()):
                    return Status.INTERRUPTED
                if checkpoint:
                    checkpoint.save_if_due()
                if settings.patience and settings.patience.is_over(search, done):
                    search.incumbent.explore(
                        sys.maxsize, search.problem.sample[:0], limits.deadline
                    )
                    return Status.NODE_LIMIT
            poles.check(limits.deadline)
            if search.nodes >= limits.nodes > 0 and search.frontier.least() < search.cutoff:
                _bound_the_whole(search, limits.deadline)
        finally:
            if checkpoint:
                checkpoint.save()
    if search.frontier.least() >= search.cutoff:
        return Status.PRECISION_LIMIT
    return limits.reached(search.nodes) or Status.INTERRUPTED


def _bound_the_whole(search: Search, deadline: float) -> None:
    """A search that ran out of boxes may not have earned the bounds that need none."""
    problem, options = search.problem, search.options
    if options.screening and _is_built_in(search.solver):
        whole = bound_one_box(problem, NativeSolver(), options, deadline)
        search.proved = max(search.proved, whole)


@contextmanager
def _engine(search: Search, settings: Settings) -> Iterator[Callable[[Budget], Iterator[None]]]:
    """The function that runs the rounds, in this process or on a cluster."""
    problem, solver, options = search.problem, search.solver, search.options
    if settings.executor is None:
        with opened(solver, problem, options, settings.threads):
            yield search.rounds
        return
    from palm._cluster.coordinator import Coordinator  # these load Dask
    from palm._cluster.link import Connection

    with closing(
        Connection(settings.executor, problem, solver, options, settings.threads or 1)
    ) as link:
        link.open()
        yield Coordinator(search, link).rounds


def _check_executor(executor: Any) -> None:
    if executor is None:
        return
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    if distributed is None or not isinstance(executor, distributed.Client):
        raise InputError(
            f"executor must be a dask.distributed.Client, not a {type(executor).__name__}. "
            "Pass Client(cluster) or Client(address), or leave it out to use the cores of this "
            f"machine. Is Dask missing? {how_to_install('dask')}"
        )
    if executor.asynchronous or executor.status != "running":
        raise InputError("The Dask client is closed or asynchronous. Make a new, blocking one.")


def gaps_for(problem: Problem, settings: Settings) -> Gaps:
    if settings.abs_gap is not None:
        return Gaps(settings.abs_gap, settings.rel_gap, logarithmic=problem.is_logarithm)
    if problem.is_logarithm:
        return Gaps(0.0, max(settings.rel_gap, _DEFAULT_GAP), elastic=True, logarithmic=True)
    objective = problem.objective
    if weights := weights_of_logarithms(objective):
        return Gaps(_DEFAULT_LOG_GAP * max(weights), settings.rel_gap, elastic=True)
    absolute, relative = _DEFAULT_GAP * problem.spread, settings.rel_gap
    for part in objective.parts:
        if (
            isinstance(part, ImprovementPart)
            and len(objective.parts) == 1
            and not objective.constant
        ):
            # A sample can miss its narrow peaks altogether, so measure against the best one found.
            absolute = max(absolute, 1e-9 * abs(part.coefficient) * part.deviation.ceiling)
            relative = max(relative, _DEFAULT_GAP)
    return Gaps(absolute, relative, elastic=True)


def bound_one_box(
    problem: Problem, solver: NodeSolver, options: Options, deadline: float = math.inf
) -> float:
    with opened(solver, problem, options, threads=1):
        return root_bound(solver, problem, deadline)


@contextmanager
def opened(
    solver: NodeSolver, problem: Problem, options: Options, threads: int | None
) -> Iterator[None]:
    solver.open(problem, options, threads or _available_cores())
    try:
        yield
    finally:
        solver.close()


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

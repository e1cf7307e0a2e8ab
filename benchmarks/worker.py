"""Run each job in another process, so that a solver can hang or crash without harm."""

import importlib
import multiprocessing
import os
import signal
import threading
from multiprocessing.connection import Connection
from unittest import mock

from benchmarks.catalogue import Job
from benchmarks.problem import Outcome

# Imported by name, so that no solver's memory or threads count against another.
SOLVERS = {
    "scip": ("scip", "solve"),
    "maingo": ("maingo", "solve"),
    "lbfgsb": ("heuristics", "lbfgsb"),
    "botorch": ("heuristics", "botorch"),
    "race": ("heuristics", "race"),
    "palm": ("own", "solve"),
    "traced": ("own", "trace"),
    "paired": ("earlier", "solve_in_turns"),
    "first": ("earlier", "first_run"),
    "section": ("sections", "write"),
}
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
RIVAL_GRACE = 15.0  # seconds for imports and building the model
OTHER_GRACE = 300.0  # palm may have to compile first

_idle: dict[tuple[str, int | None], "_Worker"] = {}  # by the solver's module, and the core
_starting = threading.Lock()


def run_isolated(job: Job, core: int | None = None) -> Outcome:
    """The job's outcome, from a child that is pinned to `core` and killed soon after the limit.

    A child that returns is kept for the next job of its kind, until `dismiss_workers`.
    """
    kind = SOLVERS[job.solver][0], core
    worker = _idle.pop(kind, None) or _Worker(core)
    patience = job.limit + RIVAL_GRACE if job.is_rival else 3 * job.limit + OTHER_GRACE
    try:
        worker.pipe.send(job)
        if worker.pipe.poll(patience):
            outcome: Outcome = worker.pipe.recv()
            _idle[kind] = worker
            return outcome
        outcome = Outcome("killed", job.limit)
    except (EOFError, OSError):
        worker.process.join()
        outcome = Outcome(f"failed: exit status {worker.process.exitcode}", 0.0)
    worker.dismiss()
    return outcome


def dismiss_workers() -> None:
    while _idle:
        _idle.popitem()[1].dismiss()


class _Worker:
    def __init__(self, core: int | None) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end, core), daemon=True)
        with _starting, mock.patch.dict(os.environ, dict.fromkeys(THREAD_VARIABLES, "1")):
            self.process.start()
        far_end.close()

    def dismiss(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _serve(pipe: Connection, core: int | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C must not wait for a rival to return
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # the rivals print
    if core is not None:
        os.sched_setaffinity(0, {core})
    while True:
        job = pipe.recv()
        module, function = SOLVERS[job.solver]
        try:
            solve = getattr(importlib.import_module(f"benchmarks.{module}"), function)
            outcome = solve(job.problem, job.limit, job.threads, **job.settings)
        except Exception as error:
            outcome = Outcome(f"failed: {error!r}", 0.0)
        pipe.send(outcome)

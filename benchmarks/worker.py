"""Run one job in a process of its own, so that a solver can hang or crash without harm."""

import importlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.own import megabytes
from benchmarks.problem import Outcome
from benchmarks.suites import RIVALS, Job

# Imported by name, so that no solver's memory or threads count against another.
SOLVERS = {
    "scip": ("scip", "solve"),
    "maingo": ("maingo", "solve"),
    "lbfgsb": ("heuristics", "lbfgsb"),
    "botorch": ("heuristics", "botorch"),
    "endurance": ("own", "endure"),
    "palm": ("own", "solve"),
    "uncached": ("own", "solve_once"),
    "cached": ("own", "solve_once"),
}
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
RIVAL_GRACE = 15.0  # seconds for imports and building the model
OTHER_GRACE = 300.0  # palm may have to compile first


def run_isolated(job: Job, core: int | None = None) -> Outcome:
    """The job's outcome, from a child that is pinned to `core` and killed soon after the limit."""
    if job.solver == "cached":
        run_isolated(replace(job, solver="palm"))  # fills the cache
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, "1")
    with tempfile.TemporaryDirectory() as scratch:
        if job.solver == "uncached":
            environment["NUMBA_CACHE_DIR"] = scratch
        exchange = Path(scratch, "exchange")  # not stdout, which the rivals print to
        exchange.write_bytes(pickle.dumps((job, core)))
        try:
            child = subprocess.run(
                [sys.executable, "-m", "benchmarks.worker", exchange],
                cwd=Path(__file__).parent.parent,
                env=environment,
                capture_output=True,
                text=True,
                timeout=job.limit + (RIVAL_GRACE if job.solver in RIVALS else OTHER_GRACE),
            )
        except subprocess.TimeoutExpired:
            return Outcome("killed", job.limit)
        if child.returncode:
            last_words = child.stderr.strip().rpartition("\n")[2]
            return Outcome(f"failed: {last_words or f'exit status {child.returncode}'}", 0.0)
        outcome: Outcome = pickle.loads(exchange.read_bytes())
        return outcome


def _serve(exchange: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C must not wait for a rival to return
    job, core = pickle.loads(exchange.read_bytes())
    if core is not None:
        os.sched_setaffinity(0, {core})
    module, function = SOLVERS[job.solver]
    solve = getattr(importlib.import_module(f"benchmarks.{module}"), function)
    outcome = solve(job.problem, job.limit, job.threads)
    outcome.peak_megabytes = megabytes("VmHWM")
    exchange.write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))

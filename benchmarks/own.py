"""palm's own timings."""

import resource
import statistics
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

import palm
from benchmarks.problem import Outcome, Problem
from palm._model.mean import rebuild

SPAN = 3.0  # seconds of repeats: a shared machine's speed drifts from one second to the next
SAMPLES = 20


def solve(problem: Problem, limit: float, threads: int) -> Outcome:
    """The median over `SPAN` seconds of solves, at least three; or one solve past five seconds."""
    _warm_up(problem, threads)
    outcomes: list[Outcome] = []
    while True:
        outcomes.append(solve_once(problem, limit, threads))
        spent = sum(outcome.seconds for outcome in outcomes)
        if outcomes[0].seconds > 5.0 or (len(outcomes) >= 3 and spent > SPAN):
            break
    return replace(outcomes[-1], seconds=statistics.median(item.seconds for item in outcomes))


def endure(problem: Problem, limit: float, threads: int) -> Outcome:
    """One long solve, with its gap and resident memory along the way."""
    history: list[list[float]] = []

    def sample(result: palm.Result) -> None:
        if result.seconds >= (len(history) + 1) * limit / SAMPLES:
            history.append([result.seconds, result.nodes, result.gap, megabytes("VmRSS")])

    _warm_up(problem, threads)
    return replace(solve_once(problem, limit, threads, callback=sample), history=history)


def solve_once(problem: Problem, limit: float | None, threads: int, **settings: Any) -> Outcome:
    """Timed from arrays to result. The models are built anew, so no repeat inherits any work."""
    started = time.perf_counter()
    excess, divisor = (item and rebuild(item) for item in (problem.excess, problem.divisor))
    problem = replace(problem, model=rebuild(problem.model), excess=excess, divisor=divisor)
    bounds: list[Any] = problem.box.T.tolist()
    constraints: list[Any] = []
    if problem.levels:
        bounds[0] = palm.Choice(np.linspace(bounds[0][0], bounds[0][1], problem.levels))
    if problem.equality is not None:
        coefficients, total = problem.equality
        constraints.append(LinearConstraint(coefficients, total, total))
    if excess is not None and not problem.penalty:
        constraints.append(excess <= 0)
    if problem.cap is not None:
        first, second, *_ = palm.inputs(len(bounds))
        constraints.append(first * second <= problem.cap)
    if problem.in_use is not None:
        constraints.append(palm.at_most(problem.in_use, range(len(bounds))))
    result = palm.minimize(
        problem.objective,
        bounds,
        backend="native",
        constraints=constraints,
        abs_gap=problem.abs_gap,
        rel_gap=problem.rel_gap,
        time_limit=limit,
        threads=threads,
        progress=False,
        **settings,
    )
    seconds = time.perf_counter() - started
    value = None if result.x is None else problem.value(result.x)
    return Outcome(str(result.status), seconds, value, result.bound, result.nodes)


def megabytes(field: str) -> float:
    """Resident memory: `VmRSS` now, or `VmHWM` at its peak. Without /proc, always the peak."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition(f"{field}:")[2].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _warm_up(problem: Problem, threads: int) -> None:
    solve_once(problem, None, threads, node_limit=2000)

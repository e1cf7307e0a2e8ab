"""palm's own timings."""

import statistics
import time
import tracemalloc
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

import palm
from benchmarks.problem import Outcome, Problem
from palm._api.compiling import compile_all
from palm._model.mean import rebuild

LONG_SOLVE = 1.0  # seconds, past which one solve is enough


def solve(problem: Problem, limit: float, threads: int, span: float) -> Outcome:
    """The median over `span` seconds of solves, at least three; or one long solve."""
    warm_up()
    outcomes = [solve_once(problem, limit, threads)]
    while needs_more([outcome.seconds for outcome in outcomes], span):
        outcomes.append(solve_once(problem, limit, threads))
    return replace(outcomes[-1], seconds=statistics.median(item.seconds for item in outcomes))


def needs_more(seconds: list[float], span: float) -> bool:
    return seconds[0] < LONG_SOLVE and (len(seconds) < 3 or sum(seconds) < span)


def trace(problem: Problem, limit: float, threads: int, span: float) -> Outcome:
    """`solve`, and the most memory held at once in a further solve."""
    outcome = solve(problem, limit, threads, span)
    tracemalloc.start()
    try:
        solve_once(problem, None, threads, node_limit=outcome.nodes)
        return replace(outcome, extras={"megabytes": tracemalloc.get_traced_memory()[1] / 1e6})
    finally:
        tracemalloc.stop()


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
    constraints += [rebuild(margin) >= 0 for margin in problem.margins]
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


@cache
def warm_up() -> None:
    """Load or compile everything, so that no timing includes that."""
    compile_all()

"""SCIP on the exact formula, as one nonlinear constraint."""

import math
import time
from typing import Any

import pyscipopt
from pyscipopt import exp, log, quicksum, sqrt

import palm
from benchmarks.formula import Algebra
from benchmarks.problem import Outcome, Problem

SETTINGS = {
    "heuristics/multistart/freq": -1,
    "propagating/obbt/freq": -1,
    "separating/maxroundsroot": 3,
    "separating/maxrounds": 1,
    "misc/catchctrlc": False,
}
STATUSES = {"gaplimit": "optimal", "timelimit": "time_limit"}


def solve(problem: Problem, limit: float, threads: int) -> Outcome:
    solver, x = _formulate(problem)
    # SCIP divides the gap by the smaller of its two bounds, so this is never stricter than palm.
    gaps = {"limits/absgap": problem.abs_gap, "limits/gap": problem.rel_gap / (1 - problem.rel_gap)}
    solver.setParams(SETTINGS | gaps | {"limits/time": limit})
    started = time.perf_counter()
    solver.optimize()
    seconds = time.perf_counter() - started
    status, bound = solver.getStatus(), solver.getDualbound()
    return Outcome(
        STATUSES.get(status, status),
        seconds,
        problem.value([solver.getVal(input_) for input_ in x]) if solver.getNSols() else None,
        None if solver.isInfinity(-bound) else bound,
        solver.getNTotalNodes(),
    )


def _formulate(problem: Problem) -> tuple[Any, list[Any]]:
    assert not problem.kappa
    assert not problem.penalty
    solver = pyscipopt.Model()
    solver.hideOutput()
    x = [solver.addVar(lb=low, ub=high) for low, high in problem.box.T]
    objective = solver.addVar(lb=None, obj=1.0)
    mean = ALGEBRA.mean(problem.model, x)
    if problem.divisor is not None:
        mean = mean / ALGEBRA.mean(problem.divisor, x)
    solver.addCons(mean <= objective)
    start = list(zip([*x, objective], [*problem.start, problem.value(problem.start)], strict=True))
    if problem.excess is not None:
        solver.addCons(ALGEBRA.mean(problem.excess, x) <= 0)
    if problem.equality is not None:
        coefficients, total = problem.equality
        solver.addCons(ALGEBRA.dot(coefficients, x) == total)
    if problem.cap is not None:
        solver.addCons(x[0] * x[1] <= problem.cap)
    if problem.in_use is not None:
        solver.addConsCardinality(x, problem.in_use)
    if problem.levels:
        level = solver.addVar(vtype="I", ub=problem.levels - 1)
        solver.addCons(x[0] == float(problem.box[0, 0]) + problem.step * level)
        start.append((level, round((problem.start[0] - problem.box[0, 0]) / problem.step)))

    solution = solver.createSol()
    for variable, value in start:
        solution[variable] = value
    solver.addSol(solution)  # SCIP checks it, and drops it if it is infeasible
    return solver, x


def _profile(component: palm.Component, squared: Any) -> Any:
    if component.kernel == "rbf":
        return exp(-0.5 * squared)
    if component.shape is not None:
        return exp(-component.shape * log(1.0 + squared * (0.5 / component.shape)))
    order = {"matern12": 1, "matern32": 3, "matern52": 5}[component.kernel]
    reach = math.sqrt(order) * sqrt(squared)
    if order == 1:
        return exp(-reach)
    polynomial = 1.0 + reach if order == 3 else 1.0 + reach + (5.0 / 3.0) * squared
    return exp(log(polynomial) - reach)  # SCIP relaxes this far more tightly than the product


ALGEBRA = Algebra(number=float, square=lambda term: term**2, total=quicksum, profile=_profile)

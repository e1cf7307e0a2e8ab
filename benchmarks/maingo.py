"""MAiNGO in the reduced space of the inputs alone, with its own envelopes of the kernels."""

import time
from typing import Any

import maingopy
import numpy as np
from scipy.linalg import solve_triangular

import palm
from benchmarks.formula import Algebra
from benchmarks.problem import Outcome, Problem
from palm._model.components import covariance_factor
from palm._model.mean import record_of

# Arithmetic with a bare Python float would round it to single precision.
number = maingopy.FFVar

SETTINGS = {
    "BAB_alwaysSolveObbt": 0,
    "loggingDestination": maingopy.LOGGING_NONE,
    "writeResultFile": 0,
}
COVARIANCES = {
    "rbf": maingopy.covar_sqrexp,
    "matern12": maingopy.covar_matern_1,
    "matern32": maingopy.covar_matern_3,
    "matern52": maingopy.covar_matern_5,
}
STATUSES = {
    maingopy.GLOBALLY_OPTIMAL: "optimal",
    maingopy.FEASIBLE_POINT: "time_limit",
    maingopy.NO_FEASIBLE_POINT_FOUND: "time_limit",
    maingopy.INFEASIBLE: "infeasible",
}


def solve(problem: Problem, limit: float, threads: int) -> Outcome:
    formulation = Formulation(problem)
    solver = maingopy.MAiNGO(formulation)
    gaps = {"epsilonA": problem.abs_gap, "epsilonR": max(problem.rel_gap, 1e-9)}
    settings = SETTINGS | gaps | {"maxTime": max(limit, 1)}
    if problem.equality is None:  # local searches in the tree pay only where points miss the plane
        settings["UBP_solverBab"] = maingopy.UBP_SOLVER_EVAL
    for option, setting in settings.items():
        if not solver.set_option(option, setting):
            raise ValueError(f"MAiNGO has no option {option}.")
    started = time.perf_counter() - formulation.seconds
    status = solver.solve()
    seconds = time.perf_counter() - formulation.seconds - started
    found = status in (maingopy.GLOBALLY_OPTIMAL, maingopy.FEASIBLE_POINT)
    return Outcome(
        STATUSES[status],
        seconds,
        problem.value(formulation.inputs(solver.get_solution_point())) if found else None,
        solver.get_final_LBD(),
        int(solver.get_iterations()),
    )


class Formulation(maingopy.MAiNGOmodel):  # type: ignore[misc]
    """MAiNGO calls `evaluate` to record the formula. `seconds` is that time, which is Python's."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        assert not problem.penalty
        self.problem, self.seconds = problem, 0.0

    def inputs(self, variables: Any, cast: Any = float) -> list[Any]:
        """With levels, the first variable counts them. Any switches come after the inputs."""
        if not self.problem.levels:
            return list(variables)[: self.problem.model.dimension]
        first, *others = variables
        return [cast(self.problem.box[0, 0]) + cast(self.problem.step) * first, *others]

    def get_variables(self) -> list[Any]:
        ranges = [(*side, maingopy.VT_CONTINUOUS) for side in self.problem.box.T]
        if self.problem.levels:
            ranges[0] = (0, self.problem.levels - 1, maingopy.VT_INTEGER)
        if self.problem.in_use is not None:
            ranges += [(0, 1, maingopy.VT_BINARY)] * len(ranges)
        return [
            maingopy.OptimizationVariable(maingopy.Bounds(low, high), kind)
            for low, high, kind in ranges
        ]

    def get_initial_point(self) -> list[float]:
        start = self.problem.start.tolist()
        if self.problem.levels:
            start[0] = round((start[0] - self.problem.box[0, 0]) / self.problem.step)
        if self.problem.in_use is not None:
            start += [float(amount > 0) for amount in start]
        return list(start)

    def evaluate(self, variables: Any) -> Any:
        started = time.perf_counter()
        problem, x = self.problem, self.inputs(variables, number)
        profiles = ALGEBRA.profiles(problem.model, x)
        objective = ALGEBRA.mean(problem.model, x, profiles)
        if problem.kappa:
            objective -= number(problem.kappa) * _deviation(problem.model, profiles)
        if problem.divisor is not None:
            # MAiNGO refuses a divisor whose relaxation reaches zero, so it is told of a floor.
            floor = palm.minimize(problem.divisor, problem.box.T, progress=False).bound
            objective /= maingopy.lb_func(ALGEBRA.mean(problem.divisor, x), floor)
        excesses = [] if problem.excess is None else [ALGEBRA.mean(problem.excess, x)]
        if problem.cap is not None:
            excesses.append(x[0] * x[1] - number(problem.cap))
        if problem.in_use is not None:
            switches = list(variables)[len(x) :]
            triples = zip(x, problem.box[1], switches, strict=True)
            excesses += [amount - number(most) * switch for amount, most, switch in triples]
            excesses.append(sum(switches) - number(problem.in_use))
        formulas = maingopy.EvaluationContainer()
        formulas.objective = objective
        if excesses:
            formulas.ineq = excesses
        if problem.equality is not None:
            coefficients, total = problem.equality
            formulas.eq = [ALGEBRA.dot(coefficients, x) - number(total)]
        self.seconds += time.perf_counter() - started
        return formulas


def _deviation(model: palm.PosteriorMean, profiles: list[list[Any]]) -> Any:
    """`sqrt(prior - |L^-1 k|^2)`. Rows of the inverse relax more tightly than a substitution."""
    record = record_of(model)
    assert record.uncertainty is not None
    factor = covariance_factor(model.components, record.centres, record.uncertainty)
    whitening = solve_triangular(factor, np.eye(len(factor)), lower=True)
    explained = sum(maingopy.sqr(ALGEBRA.weighted(model, row, profiles)) for row in whitening)
    prior = sum(component.variance for component in model.components)
    return maingopy.sqrt(maingopy.max(number(prior) - explained, number(1e-16)))


def _profile(component: palm.Component, squared: Any) -> Any:
    if component.shape is not None:
        return maingopy.pow(1.0 + squared * number(0.5 / component.shape), -component.shape)
    return COVARIANCES[component.kernel](squared)


ALGEBRA = Algebra(number=number, square=maingopy.sqr, total=sum, profile=_profile)

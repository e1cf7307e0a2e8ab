"""The relaxation's convex hull as a cone program, on any conic solver that CVXPY can call."""

from __future__ import annotations

import math
from typing import Any

import cvxpy
import numpy as np

from palm._base.errors import BackendError
from palm._relaxation.program import Program
from palm.backends._relaxing import Limits, Outcome, RelaxationSolver
from palm.backends._threads import run_aside

__all__ = ["CvxpySolver"]

_TIME_LIMITS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs", "GUROBI": "TimeLimit"}


class CvxpySolver(RelaxationSolver):
    """The bound is recomputed from the duals, so it is valid however rough the solver is.

    Args:
        solver: CVXPY's name for a solver that takes second-order cones.
        settings: Passed on to that solver.
    """

    name = "cvxpy"

    def __init__(self, solver: str = "CLARABEL", **settings: Any) -> None:
        self.solver, self.settings = str(solver).upper(), settings
        x = cvxpy.Variable()
        try:
            cvxpy.Problem(cvxpy.Minimize(x), [x**2 <= 1]).get_problem_data(self.solver)
        except cvxpy.SolverError as error:
            raise BackendError(
                f"CVXPY cannot solve cone programs with {solver!r} ({error}) "
                "Use 'CLARABEL' or 'SCS'."
            ) from error

    def solve(self, program: Program, limits: Limits) -> Outcome:
        x = cvxpy.Variable(len(program.cost))
        blocks, constraints = [], [x >= program.lower, x <= program.upper]
        for sense, rows, sides in program.blocks():
            sign = -1.0 if sense == ">" else 1.0
            excess = (sign * program.matrix[rows]) @ x - sign * sides
            constraints.append(excess == 0 if sense == "=" else excess <= 0)
            blocks.append((sign, rows, constraints[-1].id))
        if len(program.roots):
            constraints.append(cvxpy.square(x[program.roots]) <= x[program.squares])

        problem = cvxpy.Problem(cvxpy.Minimize(program.cost @ x), constraints)
        solution = self._run_quietly(problem, limits)
        if solution.status in (cvxpy.INFEASIBLE, cvxpy.INFEASIBLE_INACCURATE):
            return Outcome(math.inf)
        if x.id not in solution.primal_vars:
            raise RuntimeError(f"{self.solver} ended with status {solution.status}")
        duals = np.zeros(len(program.row_lower))
        for sign, rows, key in blocks:
            duals[rows] -= sign * np.ravel(solution.dual_vars[key])
        return Outcome(program.dual_bound(duals), np.ravel(solution.primal_vars[x.id]))

    def _run_quietly(self, problem: Any, limits: Limits) -> Any:
        """`problem.solve` by its three steps, which do not warn of an inaccurate solution."""
        settings = dict(self.settings)
        data, chain, inverse = problem.get_problem_data(self.solver, solver_opts=settings)
        if self.solver in _TIME_LIMITS:
            settings[_TIME_LIMITS[self.solver]] = max(limits.seconds, 1e-3)  # to SCS, 0 is no limit
        # CVXPY has no way to stop a solver, so Ctrl-C waits for the end of this one box.
        raw = run_aside(
            lambda: chain.solve_via_data(problem, data, solver_opts=settings), lambda: None
        )
        return chain.invert(raw, inverse)

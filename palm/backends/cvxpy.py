"""The relaxation's convex hull as a cone program, on any conic solver that CVXPY can call."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import cvxpy
import numpy as np

from palm._base.errors import BackendError, reraise_if_callers
from palm._relaxation.program import Program
from palm.backends._relaxing import Limits, Outcome, RelaxationSolver
from palm.backends._threads import run_aside

if TYPE_CHECKING:
    from palm._problem.options import Options
    from palm._problem.problem import Problem

__all__ = ["CvxpySolver"]

_TIME_LIMITS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs", "GUROBI": "TimeLimit"}
# CVXPY calls it "infeasible, inaccurate" when a solver reaches a limit without a point.
_STOPPED = (cvxpy.USER_LIMIT, cvxpy.INFEASIBLE_INACCURATE, cvxpy.OPTIMAL_INACCURATE)


class CvxpySolver(RelaxationSolver):
    """The bound is recomputed from the duals, so it is valid however rough the solver is.

    Args:
        solver: CVXPY's name for a solver that takes second-order cones and returns duals.
        settings: Passed on to that solver.
    """

    name = "cvxpy"

    def __init__(self, solver: str = "CLARABEL", **settings: Any) -> None:
        self.solver, self.settings = str(solver).upper(), settings
        self._env: Any = None
        x = cvxpy.Variable()
        trial = cvxpy.Problem(cvxpy.Minimize(x), [x**2 <= 1, x >= -0.5])
        try:
            self._connect()
            self._run_quietly(trial, Limits())
        except BackendError:
            raise
        except Exception as error:  # each solver rejects a setting in a way of its own
            reraise_if_callers(error)
            raise BackendError(
                f"CVXPY cannot bound a cone program with {solver!r}"
                f"{f' and the settings {list(settings)}' if settings else ''} ({error}). "
                "Use 'CLARABEL' or 'SCS', with settings that it knows."
            ) from error
        finally:
            self._disconnect()

    def open(self, problem: Problem, options: Options, threads: int) -> None:
        super().open(problem, options, threads)
        self._connect()

    def close(self) -> None:
        self._disconnect()
        super().close()

    def _connect(self) -> None:
        """Gurobi's default environment prints a banner, and holds its licence for good."""
        if self.solver == "GUROBI" and "env" not in self.settings:
            from palm.backends.gurobi import silent_environment

            self._env = silent_environment()
            self._env.resetParams()  # drop whatever `gurobi.env` set
            self._env.setParam("OutputFlag", 0)

    def _disconnect(self) -> None:
        if self._env is not None:
            self._env.dispose()
        self._env = None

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
        if solution is None:
            return Outcome(-math.inf)
        if solution.status == cvxpy.INFEASIBLE:
            return Outcome(math.inf)
        duals = np.zeros(len(program.row_lower))
        for sign, rows, key in blocks:
            duals[rows] -= sign * np.ravel(solution.dual_vars[key])
        return Outcome(program.dual_bound(duals), np.ravel(solution.primal_vars[x.id]))

    def _run_quietly(self, problem: Any, limits: Limits) -> Any:
        """A solution with duals, or an infeasible one, or None if a limit left neither.

        This is `problem.solve` by its three steps, which do not warn of an inaccurate solution.
        """
        settings = self.settings | ({} if self._env is None else {"env": self._env})
        data, chain, inverse = problem.get_problem_data(self.solver, solver_opts=settings)
        if key := _TIME_LIMITS.get(self.solver):
            seconds = min(limits.seconds, settings.get(key) or math.inf)
            settings[key] = max(seconds, 1e-3)  # to SCS, 0 is no limit
        # CVXPY has no way to stop a solver, so Ctrl-C waits for the end of this one box.
        raw = run_aside(
            lambda: chain.solve_via_data(problem, data, solver_opts=settings), lambda: None
        )
        if (
            self.solver == "GUROBI"
            and raw["status"] in (cvxpy.OPTIMAL, *_STOPPED)
            and "y" not in raw
        ):
            return None  # it found no duals, and CVXPY would fail to read the answer
        solution = chain.invert(raw, inverse)
        duals = solution.dual_vars or {}
        if solution.status == cvxpy.INFEASIBLE or all(
            duals.get(constraint.id) is not None for constraint in problem.constraints
        ):
            return solution
        if solution.status in _STOPPED:
            return None
        raise RuntimeError(f"{self.solver} ended with status {solution.status}, and no duals")

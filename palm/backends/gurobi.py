"""The relaxation as a mixed-integer program with quadratic links, on Gurobi."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import gurobipy
import numpy as np
from gurobipy import GRB

from palm._base.errors import BackendError
from palm._relaxation.formulation import Encoding
from palm._relaxation.program import Program
from palm.backends._relaxing import Limits, Outcome, RelaxationSolver, TooLargeError
from palm.backends._threads import run_aside

if TYPE_CHECKING:
    from palm._problem.options import Options
    from palm._problem.problem import Problem

__all__ = ["GurobiSolver"]

_STOPPED_WITH_A_BOUND = {
    GRB.OPTIMAL,
    GRB.NODE_LIMIT,
    GRB.TIME_LIMIT,
    GRB.SOLUTION_LIMIT,
    GRB.USER_OBJ_LIMIT,
}

_FREE_COLUMNS = 200  # what the licence that pip installs allows, given a quadratic row

# The margin on a bound assumes these, whatever the user's environment says.
_SETTINGS = {
    "NonConvex": 2,
    "MIPGap": 0.0,
    "FeasibilityTol": 1e-6,
    "OptimalityTol": 1e-7,
    "IntFeasTol": 1e-6,
}


class GurobiSolver(RelaxationSolver):
    """Segments go to `setPWLObj`, or to SOS2 under `Options(sos2=True)` and in constraints.

    Args:
        env: A started `gurobipy.Env`, which is left open. By default palm starts a silent one
            under whatever licence Gurobi finds.
    """

    name = "gurobi"

    def __init__(self, env: Any = None) -> None:
        self._given_env, self._env = env, None

    @property
    def encoding(self) -> Encoding:
        return "sos2" if self.options.sos2 else "cost_curves"

    def open(self, problem: Problem, options: Options, threads: int) -> None:
        try:
            self._env = self._given_env or gurobipy.Env(params={"OutputFlag": 0})
        except gurobipy.GurobiError as error:
            raise BackendError(
                f"Gurobi cannot start ({error}). Check its licence, or use backend='scip'."
            ) from error
        super().open(problem, options, threads)

    def close(self) -> None:
        if self._env is not None and self._env is not self._given_env:
            self._env.dispose()
        self._env = None
        super().close()

    def solve(self, program: Program, limits: Limits) -> Outcome:
        try:
            with gurobipy.Model(env=self._env) as model:
                model.setParam("OutputFlag", 0)
                columns = _translate(program, model)
                for name, value in (
                    _SETTINGS | _limits(limits) | {"Threads": self.threads}
                ).items():
                    model.setParam(name, value)
                run_aside(model.optimize, model.terminate)
                return _read(model, columns, limits)
        except gurobipy.GurobiError as error:
            if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
                message = "This Gurobi licence is too small for the model."
                raise TooLargeError(message, _FREE_COLUMNS / len(program.cost)) from error
            raise


def _translate(program: Program, model: Any) -> Any:
    kinds = np.full(len(program.cost), GRB.CONTINUOUS)
    kinds[program.binaries] = GRB.BINARY
    vector = model.addMVar(len(kinds), program.lower, program.upper, program.cost, kinds)
    columns = vector.tolist()
    for sense, rows, sides in program.blocks():
        model.addMConstr(program.matrix[rows], vector, sense, sides)
    for root, square in zip(program.roots, program.squares, strict=True):
        model.addQConstr(columns[root] * columns[root] == columns[square])
    for members in program.ordered_sets:
        model.addSOS(GRB.SOS_TYPE2, [columns[member] for member in members])
    # These come last, as setting the linear objective would erase them.
    for column, (knots, heights) in program.cost_curves.items():
        model.setPWLObj(columns[column], knots.tolist(), heights.tolist())
    return vector


def _limits(limits: Limits) -> dict[str, float]:
    return {
        "TimeLimit": limits.seconds,
        "Cutoff": limits.target,
        "MIPGapAbs": limits.gap,
        "NodeLimit": limits.nodes or math.inf,
        "SolutionLimit": 1 if limits.decide else GRB.MAXINT,
    }


def _read(model: Any, columns: Any, limits: Limits) -> Outcome:
    # Every column is bounded, so the program is never unbounded.
    if model.Status in (GRB.CUTOFF, GRB.INFEASIBLE, GRB.INF_OR_UNBD):
        return Outcome(limits.target)
    if model.Status not in _STOPPED_WITH_A_BOUND:
        raise RuntimeError(f"Gurobi ended with status {model.Status}")
    bound = getattr(model, "ObjBound", -math.inf)  # missing if it stopped before the root
    return Outcome(min(bound, limits.target), columns.X if model.SolCount else None)

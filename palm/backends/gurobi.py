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

# All that a model keeps of the user's environment and `gurobi.env`. Others can falsify a bound.
_INHERITED = ("NodefileDir", "NodefileStart", "SoftMemLimit")

# The margin on a bound assumes these, and Gurobi's defaults for the rest.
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
            under whatever licence Gurobi finds. Of its parameters, only memory limits count.
    """

    name = "gurobi"

    def __init__(self, env: Any = None) -> None:
        self._given_env, self._env = env, None
        if env is not None:
            _check_usable(env)

    @property
    def encoding(self) -> Encoding:
        return "sos2" if self.options.sos2 else "cost_curves"

    def open(self, problem: Problem, options: Options, threads: int) -> None:
        if self._given_env is not None:
            _check_usable(self._given_env)
        self._env = self._given_env or silent_environment()
        super().open(problem, options, threads)

    def close(self) -> None:
        if self._env is not None and self._env is not self._given_env:
            self._env.dispose()
        self._env = None
        super().close()

    def solve(self, program: Program, limits: Limits) -> Outcome:
        try:
            with gurobipy.Model(env=self._env) as model:
                configure(model, self.threads)
                columns = _translate(program, model)
                set_limits(model, limits)
                run_aside(model.optimize, model.terminate)
                return read_outcome(model, columns, limits)
        except gurobipy.GurobiError as error:
            if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
                message = "This Gurobi licence is too small for the model."
                raise TooLargeError(message, _FREE_COLUMNS / len(program.cost)) from error
            raise


def silent_environment() -> Any:
    """A started environment that prints nothing, for the caller to dispose of."""
    try:
        return gurobipy.Env(params={"OutputFlag": 0})
    except gurobipy.GurobiError as error:
        raise BackendError(
            f"Gurobi cannot start ({error}). Check its licence, or use backend='scip'."
        ) from error


def _check_usable(env: Any) -> None:
    cure = "Pass a gurobipy.Env that is started and not disposed of, or leave env out."
    if not isinstance(env, gurobipy.Env):
        raise BackendError(f"env is a {type(env).__name__}. {cure}")
    try:
        gurobipy.Model(env=env).dispose()
    except gurobipy.GurobiError as error:
        raise BackendError(f"Gurobi cannot use this environment ({error}). {cure}") from error


def configure(model: Any, threads: int) -> None:
    inherited = {name: getattr(model.Params, name) for name in _INHERITED}
    model.setParam("OutputFlag", 0)  # or the reset is announced
    model.resetParams()
    for name, value in ({"OutputFlag": 0, "Threads": threads} | inherited | _SETTINGS).items():
        model.setParam(name, value)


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


def set_limits(model: Any, limits: Limits) -> None:
    settings = {
        "TimeLimit": limits.seconds,
        "Cutoff": limits.target,
        "MIPGapAbs": limits.gap,
        "NodeLimit": limits.nodes or math.inf,
        "SolutionLimit": 1 if limits.decide else GRB.MAXINT,
    }
    for name, value in settings.items():
        model.setParam(name, value)


def read_outcome(model: Any, columns: Any, limits: Limits) -> Outcome:
    # Every column is bounded, so the program is never unbounded.
    if model.Status in (GRB.CUTOFF, GRB.INFEASIBLE, GRB.INF_OR_UNBD):
        return Outcome(limits.target)
    if model.Status not in _STOPPED_WITH_A_BOUND:
        raise RuntimeError(f"Gurobi ended with status {model.Status}")
    bound = getattr(model, "ObjBound", -math.inf)  # missing if it stopped before the root
    return Outcome(min(bound, limits.target), columns.X if model.SolCount else None)

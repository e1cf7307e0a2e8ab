"""The relaxation's convex hull as a linear program, on HiGHS, with rounds of tangent cuts."""

from __future__ import annotations

import math
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus, HighsStatus

from palm._base.arrays import Floats, Ints
from palm._relaxation.program import Program
from palm.backends._relaxing import Limits, Outcome, RelaxationSolver
from palm.backends._threads import run_aside

__all__ = ["HighsSolver"]

_ROUNDS = 24
_FIRST_CUTS = (0.0, 0.25, 0.75, 1.0)  # where to touch each square, across its root's range
_NO_SOLUTION = {HighsModelStatus.kInfeasible, HighsModelStatus.kObjectiveBound}
_STOPPED_WITH_A_BOUND = {
    HighsModelStatus.kOptimal,
    HighsModelStatus.kSolutionLimit,
    HighsModelStatus.kTimeLimit,
    HighsModelStatus.kInterrupt,
}


class HighsSolver(RelaxationSolver):
    """The bound is recomputed from the duals, so it does not rest on the solver's tolerances."""

    name = "highs"

    def solve(self, program: Program, limits: Limits) -> Outcome:
        highs = highspy.Highs()  # a new one each time, as its clock cannot be reset
        for option, value in (("output_flag", False), ("threads", 1), ("presolve", "off")):
            check(highs.setOptionValue(option, value))
        highs.HandleUserInterrupt = True
        try:
            _translate(program, highs)
            check(highs.setOptionValue("time_limit", limits.seconds))
            return run_aside(lambda: _cut_and_solve(program, highs, limits), highs.cancelSolve)
        finally:
            highs.HandleUserInterrupt = False  # the callback is a reference cycle


def _translate(program: Program, highs: Any) -> None:
    count = len(program.cost)
    check(highs.addVars(count, program.lower, program.upper))
    check(highs.changeColsCost(count, np.arange(count), program.cost))
    add_rows(highs, program.matrix, program.row_lower, program.row_upper)
    low, high = program.lower[program.roots], program.upper[program.roots]
    for share in _FIRST_CUTS:
        _add_tangents(highs, program.roots, program.squares, low + share * (high - low))


def _cut_and_solve(program: Program, highs: Any, limits: Limits) -> Outcome:
    """Solve, cut off the squares that lie under their parabolas, and go on from that basis."""
    bound, columns = -math.inf, None
    for _ in range(_ROUNDS):
        highs.run()
        if (claimed := read_outcome(highs).bound) == math.inf:
            return Outcome(math.inf)
        if claimed == -math.inf:
            break

        # The cuts' duals are left out, as `dual_bound` uses the parabolas themselves.
        solution = highs.getSolution()
        columns, duals = np.array(solution.col_value), np.array(solution.row_dual)
        bound = max(bound, program.dual_bound(duals[: len(program.row_lower)]))
        touches = columns[program.roots]
        under = touches**2 - columns[program.squares] > 1e-6
        if bound >= limits.target or not under.any():
            break
        _add_tangents(highs, program.roots[under], program.squares[under], touches[under])
    return Outcome(bound, columns)


def _add_tangents(highs: Any, roots: Ints, squares: Ints, touches: Floats) -> None:
    """`square >= 2 touch root - touch^2`."""
    count = len(roots)
    indices = np.column_stack([squares, roots]).ravel()
    entries = np.column_stack([np.ones(count), -2.0 * touches]).ravel()
    sides = -(touches**2), np.full(count, math.inf)
    check(highs.addRows(count, *sides, 2 * count, 2 * np.arange(count), indices, entries))


def add_rows(highs: Any, matrix: Any, lower: Floats, upper: Floats) -> None:
    entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    check(highs.addRows(len(lower), lower, upper, *entries))


def read_outcome(highs: Any, target: float = math.inf, is_mixed: bool = False) -> Outcome:
    """HiGHS's own word. A linear program has a bound only once it is solved."""
    status, info = highs.getModelStatus(), highs.getInfo()
    if status in _NO_SOLUTION:  # under an objective bound, only that bound is proved
        return Outcome(target)
    if status not in _STOPPED_WITH_A_BOUND:
        raise RuntimeError(f"HiGHS ended with status {status.name}")
    bound = info.objective_function_value if status == HighsModelStatus.kOptimal else -math.inf
    if is_mixed:
        bound = info.mip_dual_bound if info.mip_node_count >= 0 else -math.inf
    is_feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    columns = np.array(highs.getSolution().col_value) if is_feasible else None
    return Outcome(min(bound, target), columns)


def check(status: Any) -> None:
    """HiGHS returns its errors and does not raise them."""
    if status == HighsStatus.kError:
        raise RuntimeError("HiGHS refused part of the model")

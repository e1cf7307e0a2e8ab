"""The relaxation as a mixed-integer program with quadratic links, on SCIP."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_PARAMSETTING
from pyscipopt.scip import Expr, ExprCons, Term

from palm._relaxation.formulation import Encoding
from palm._relaxation.program import Program
from palm.backends._relaxing import Limits, Outcome, RelaxationSolver
from palm.backends._threads import run_aside

__all__ = ["ScipSolver"]

_INFINITY = 1e20
_STOPPED_WITH_A_BOUND = {
    "optimal",
    "gaplimit",
    "duallimit",
    "sollimit",
    "nodelimit",
    "totalnodelimit",
    "timelimit",
}


class ScipSolver(RelaxationSolver):
    """Segments are chosen by binaries and big-M rows, or by SOS2 under `Options(sos2=True)`."""

    name = "scip"
    _model: Any = None  # made once for each solve, as that takes longer than a small box does

    @property
    def encoding(self) -> Encoding:
        return "sos2" if self.options.sos2 else "big_m"

    def close(self) -> None:
        self._model = None
        super().close()

    def solve(self, program: Program, limits: Limits) -> Outcome:
        # A model that failed or was interrupted is not used again.
        model, self._model = self._model or _quiet_model(), None
        model.createProbBasic()
        columns = _translate(program, model, limits)
        outcome = Outcome(-math.inf)
        if limits.seconds > 0:
            set_limits(model, limits)
            run_aside(model.optimizeNogil, model.interruptSolve)
            outcome = read_outcome(model, columns, limits)
        model.freeProb()
        self._model = model
        return outcome


def _quiet_model() -> Any:
    model = pyscipopt.Model()
    model.hideOutput()
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setSeparating(SCIP_PARAMSETTING.OFF)
    model.setPresolve(SCIP_PARAMSETTING.FAST)
    model.setParams(
        {
            "misc/catchctrlc": False,
            "nlp/disable": True,
            "constraints/nonlinear/sepafreq": 1,  # cuts on the squares are the only ones that pay
            # Tightening goes past what the LP solver can do, and it then prints a complaint.
            "constraints/nonlinear/tightenlpfeastol": False,
        }
    )
    model.freeProb()
    return model


def _translate(program: Program, model: Any, limits: Limits) -> list[Any]:
    kinds = np.full(len(program.cost), "C")
    kinds[program.binaries] = "B"
    details = zip(kinds.tolist(), program.lower, program.upper, program.cost, strict=True)
    columns = [
        model.addVar(vtype=kind, lb=low, ub=high, obj=cost) for kind, low, high, cost in details
    ]
    terms = [Term(column) for column in columns]
    for sense, rows, sides in program.blocks():
        block = program.matrix[rows]
        entries = list(
            zip([terms[index] for index in block.indices], block.data.tolist(), strict=True)
        )
        for (start, end), side in zip(pairwise(block.indptr), sides.tolist(), strict=True):
            if limits.seconds == 0:
                return columns
            low, high = None if sense == "<" else side, None if sense == ">" else side
            model.addCons(ExprCons(Expr(dict(entries[start:end])), low, high))
    for root, square in zip(program.roots, program.squares, strict=True):
        model.addCons(columns[square] == columns[root] * columns[root])
    for members in program.ordered_sets:
        model.addConsSOS2([columns[member] for member in members])
    return columns


def set_limits(model: Any, limits: Limits) -> None:
    if limits.target < math.inf:
        model.setObjlimit(limits.target)
    model.setParams(
        {
            "limits/time": limits.seconds,
            "limits/absgap": limits.gap,
            "limits/totalnodes": limits.nodes or -1,
            "limits/solutions": 1 if limits.decide else -1,
        }
    )


def read_outcome(model: Any, columns: list[Any], limits: Limits) -> Outcome:
    status = model.getStatus()
    if status == "infeasible":  # under an objective limit, only that limit is proved
        return Outcome(limits.target)
    if status not in _STOPPED_WITH_A_BOUND:
        raise RuntimeError(f"SCIP ended with status {status}")
    bound = min(model.getDualbound(), limits.target)
    best = model.getBestSol() if model.getNSols() else None
    solution = None if best is None else np.array([best[column] for column in columns])
    return Outcome(bound if bound > -_INFINITY else -math.inf, solution)

"""A `pyscipopt.Model` as the host."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_PARAMSETTING
from pyscipopt.scip import Expr, ExprCons, Term

from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._embedding.hosts.host import (
    FEASIBILITY,
    Extension,
    Host,
    UnboundedError,
    Variable,
    foreign,
    not_a_variable,
)
from palm.backends._relaxing import Limits, Outcome
from palm.backends._threads import run_aside
from palm.backends.scip import read_outcome, set_limits

_INTEGERS = ("BINARY", "INTEGER")
_SETTINGS = {
    "display/verblevel": 0,  # `hideOutput` would silence the user's model too: they share a handler
    "misc/catchctrlc": False,
    "constraints/nonlinear/tightenlpfeastol": False,
    # The trees are small, so long work on choosing branches does not pay.
    "branching/relpscost/maxreliable": 1,
    "branching/relpscost/inititer": 20,
}


class ScipHost(Host):
    name = "scip"
    _copy: Any = None
    _cost_in_copy: Floats | None = None

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._columns: dict[int, int] = {}  # by the variable's address

    @classmethod
    def read(cls, path: str) -> tuple[Host, dict[str, Any]]:
        """The host in a file, and its variables by name."""
        model = pyscipopt.Model()
        model.hideOutput()
        model.readProblem(path)
        return cls(model), {variable.name: variable for variable in model.getVars()}

    def describe(self, variable: Any) -> Variable:
        if isinstance(variable, pyscipopt.Variable) and variable.ptr() not in self._columns:
            self._list_columns()
        self.column(variable)
        ends = variable.getLbOriginal(), variable.getUbOriginal()
        lower, upper = (end * math.inf if self.model.isInfinity(abs(end)) else end for end in ends)
        return Variable(variable.name, lower, upper, variable.vtype() in _INTEGERS)

    def column(self, variable: Any) -> int:
        if not isinstance(variable, pyscipopt.Variable):
            raise not_a_variable(variable, "pyscipopt.Model")
        if variable.ptr() not in self._columns:
            raise foreign(variable.name if variable.ptr() else "?")
        return self._columns[variable.ptr()]

    def _list_columns(self) -> None:
        self._columns = {item.ptr(): index for index, item in enumerate(self.model.getVars())}

    def open(self, linked: Sequence[Any]) -> None:
        model, variables = self.model, self.model.getVars()
        self._list_columns()
        self.cost = np.array([variable.getObj() for variable in variables])
        self.offset, self.maximize = model.getObjoffset(), model.getObjectiveSense() == "maximize"
        self.integers = np.array([variable.vtype() in _INTEGERS for variable in variables])

        copy, copied = _copy_of(model)
        places = {variable.ptr(): place for place, variable in enumerate(copy.getVars())}
        self._copy, self._places = copy, [places[variable.ptr()] for variable in copied]
        kinds = {constraint.getConshdlrName() for constraint in copy.getConss()}
        handlers = {name for name in model.getParams() if name.startswith("constraints/")}
        if handlers - set(copy.getParams()) or copy.getNConss() != model.getNConss(False):
            raise InputError(
                "SCIP cannot copy this model, as it has a constraint handler written in Python. "
                "State those constraints with addCons."
            )
        self._is_linear, self._can_relax = kinds <= {"linear"}, kinds <= {"linear", "nonlinear"}
        copy.resetParams()
        copy.setPresolve(SCIP_PARAMSETTING.FAST)
        copy.setHeuristics(SCIP_PARAMSETTING.FAST)
        copy.setParams(_SETTINGS | {"limits/memory": model.getParam("limits/memory")})

    def close(self) -> None:
        self._copy = None

    def solve(self, extension: Extension, limits: Limits) -> Outcome:
        self._set_cost(extension.cost[: len(self.cost)])
        model, copied = _copy_of(self._copy)
        columns = [copied[place] for place in self._places]
        integers = [columns[index] for index in np.flatnonzero(self.integers)]
        if extension.held is not None:
            model.setParam("numerics/feastol", FEASIBILITY)
            for column, value in zip(integers, extension.held.tolist(), strict=True):
                model.chgVarLb(column, value)
                model.chgVarUb(column, value)
        elif extension.is_relaxed and self._can_relax:
            for column in integers:
                model.chgVarType(column, "C")
        are_integers_free = extension.held is None and not extension.is_relaxed
        if self._is_linear and not (are_integers_free or extension.binaries.any()):
            for set_effort in (model.setPresolve, model.setHeuristics, model.setSeparating):
                set_effort(SCIP_PARAMSETTING.OFF)  # they only delay a linear program
        _extend(model, columns, extension)
        # Cuts raise the bound at every link at once, so they pay more the more links there are.
        model.setParam("separating/maxroundsroot", max(int(extension.binaries.sum()) // 10, 5))
        set_limits(model, limits)
        run_aside(model.optimizeNogil, model.interruptSolve)
        if model.getStatus() == "gaplimit" and not model.getNLimSolsFound():
            # That gap was to the target, which counts as a solution.
            model.setParams({"limits/absgap": 0.0, "limits/solutions": 1})
            run_aside(model.optimizeNogil, model.interruptSolve)
        if model.getStatus() in ("unbounded", "inforunbd"):
            raise UnboundedError
        return read_outcome(model, columns, limits)

    def _set_cost(self, cost: Floats) -> None:
        """It seldom changes, and SCIP copies it far quicker than Python states it."""
        if self._cost_in_copy is None or not np.array_equal(cost, self._cost_in_copy):
            variables = self._copy.getVars()
            terms = {Term(variables[self._places[at]]): cost[at] for at in np.flatnonzero(cost)}
            self._copy.setObjective(Expr(terms))
            self._cost_in_copy = cost


def _copy_of(model: Any) -> tuple[Any, list[Any]]:
    """A copy, and its variables in the order of the model's.

    `getVars` groups them by type, and a copy makes a binary of any integer in [0, 1]. So only the
    order in which they were made is the model's.
    """
    copy = pyscipopt.Model(sourceModel=model, origcopy=True)
    return copy, sorted(copy.getVars(), key=pyscipopt.Variable.getIndex)


def _extend(model: Any, columns: list[Any], extension: Extension) -> None:
    details = extension.lower, extension.upper, extension.cost[len(columns) :], extension.binaries
    for low, high, cost, is_binary in zip(*(array.tolist() for array in details), strict=True):
        columns.append(model.addVar(vtype="B" if is_binary else "C", lb=low, ub=high, obj=cost))
    matrix, indices = extension.matrix, extension.matrix.indices.tolist()
    terms = {index: Term(columns[index]) for index in set(indices)}
    entries = list(zip([terms[index] for index in indices], matrix.data.tolist(), strict=True))
    sides = extension.row_lower.tolist(), extension.row_upper.tolist()
    for (start, end), low, high in zip(pairwise(matrix.indptr), *sides, strict=True):
        model.addCons(ExprCons(Expr(dict(entries[start:end])), low, high))

"""A `gurobipy.Model` as the host."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from palm._base.errors import BackendError, InputError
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
from palm.backends.gurobi import configure, read_outcome, set_limits, silent_environment

_INTEGERS = (GRB.BINARY, GRB.INTEGER)


class GurobiHost(Host):
    name = "gurobi"
    _copy: Any = None
    _own_env: Any = None

    @classmethod
    def read(cls, path: str) -> tuple[Host, dict[str, Any]]:
        """The host in a file, and its variables by name."""
        env = silent_environment()
        host = cls(gurobipy.read(path, env))
        host._own_env = env
        return host, {variable.VarName: variable for variable in host.model.getVars()}

    def describe(self, variable: Any) -> Variable:
        self.model.update()
        variables = self.model.getVars()
        variable = variables[_index(variable, variables)]
        lower, upper, kind = variable.LB, variable.UB, variable.VType
        if kind in (GRB.SEMICONT, GRB.SEMIINT):
            lower, upper = min(lower, 0.0), max(upper, 0.0)
        elif kind == GRB.BINARY:
            lower, upper = max(lower, 0.0), min(upper, 1.0)
        lower, upper = (end * math.inf if abs(end) >= 1e20 else end for end in (lower, upper))
        return Variable(variable.VarName, lower, upper, kind in (*_INTEGERS, GRB.SEMIINT))

    def column(self, variable: Any) -> int:
        return _index(variable, self._variables)

    def open(self, linked: Sequence[Any]) -> None:
        model = self.model
        model.update()
        if model.IsMultiObj or model.NumPWLObjVars or model.NumScenarios:
            raise InputError(
                "palm takes one objective, in one scenario. State a piecewise-linear cost with "
                "addGenConstrPWL, and blend several objectives into one."
            )
        self._variables, self._copy = model.getVars(), (copy := model.copy())
        configure(copy, model.Params.Threads)
        self.maximize = model.ModelSense == GRB.MAXIMIZE
        if not isinstance(objective := copy.getObjective(), gurobipy.LinExpr):
            level = copy.addVar(lb=-math.inf)
            copy.addConstr(level <= objective if self.maximize else level >= objective)
            copy.setObjective(level)
            copy.update()
        variables = copy.getVars()
        self.cost, self.offset = np.array(copy.getAttr("Obj", variables)), copy.ObjCon
        self.integers = np.isin(copy.getAttr("VType", variables), _INTEGERS)

    def close(self) -> None:
        owned = [] if self._own_env is None else [self.model, self._own_env]
        for item in (self._copy, *owned):
            if item is not None:
                item.dispose()
        self._copy = self._own_env = None

    def solve(self, extension: Extension, limits: Limits) -> Outcome:
        with self._copy.copy() as model:
            own = gurobipy.MVar.fromlist(model.getVars())
            integers = own[self.integers]
            if extension.held is not None:
                model.setParam("FeasibilityTol", FEASIBILITY)
                integers.LB = integers.UB = extension.held
            elif extension.is_relaxed and not model.NumGenConstrs:
                is_binary = integers.VType == GRB.BINARY
                integers.LB = np.where(is_binary, np.maximum(integers.LB, 0.0), integers.LB)
                integers.UB = np.where(is_binary, np.minimum(integers.UB, 1.0), integers.UB)
                integers.VType = GRB.CONTINUOUS
            columns = _extend(model, own, extension)
            set_limits(model, limits)
            _optimize(model)
            if model.Status in (GRB.UNBOUNDED, GRB.INF_OR_UNBD):
                raise UnboundedError
            return read_outcome(model, columns, limits)


def _index(variable: Any, variables: list[Any]) -> int:
    if isinstance(variable, gurobipy.MVar) and variable.size == 1:
        variable = variable.item()
    if not isinstance(variable, gurobipy.Var):
        raise not_a_variable(variable, "gurobipy.Model")
    if not (0 <= variable.index < len(variables) and variables[variable.index].sameAs(variable)):
        raise foreign(repr(variable))
    return int(variable.index)


def _extend(model: Any, own: Any, extension: Extension) -> Any:
    kinds = np.where(extension.binaries, GRB.BINARY, GRB.CONTINUOUS)
    added = model.addMVar(len(kinds), extension.lower, extension.upper, vtype=kinds)
    columns = gurobipy.hstack((own, added))
    model.setObjective(extension.cost @ columns, GRB.MINIMIZE)
    lower, upper = extension.row_lower, extension.row_upper
    senses = np.select([lower == upper, np.isfinite(lower)], ["=", ">"], "<")
    model.addMConstr(extension.matrix, columns, senses, np.where(senses == "<", upper, lower))
    return columns


def _optimize(model: Any) -> None:
    try:
        run_aside(model.optimize, model.terminate)
    except gurobipy.GurobiError as error:
        if error.errno != GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise
        raise BackendError(
            f"This Gurobi licence is too small for the model, which has {model.NumVars:,} "
            f"variables and {model.NumConstrs:,} rows with palm's own. Use a full licence, or "
            "build the model in SCIP or HiGHS."
        ) from error

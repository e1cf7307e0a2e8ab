"""A `highspy.Highs` as the host."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus, HighsVarType

from palm._base.errors import InputError, ignoring
from palm._embedding.hosts.host import (
    Extension,
    Host,
    UnboundedError,
    Variable,
    foreign,
    not_a_variable,
)
from palm.backends._relaxing import Limits, Outcome
from palm.backends._threads import run_aside
from palm.backends.highs import add_rows, check, read_outcome

_INTEGERS = (HighsVarType.kInteger, HighsVarType.kSemiInteger)
_OR_ZERO = (HighsVarType.kSemiContinuous, HighsVarType.kSemiInteger)
_UNBOUNDED = (HighsModelStatus.kUnbounded, HighsModelStatus.kUnboundedOrInfeasible)
_MOST = 2**31 - 1
# The trees are small, so long work at the root and on choosing branches does not pay.
_TUNING = {
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 1,
}


class HighsHost(Host):
    name = "highs"
    _program: Any = None

    @classmethod
    def read(cls, path: str) -> tuple[Host, dict[str, Any]]:
        """The host in a file, and its variables by name."""
        model = highspy.Highs()
        model.silent()
        if model.readModel(path) == highspy.HighsStatus.kError:
            raise InputError(
                "HiGHS cannot read this model: it takes only linear constraints, without special "
                "ordered sets. Use solver='scip' or 'gurobi'."
            )
        return cls(model), dict(zip(model.getLp().col_names_, model.getVariables(), strict=True))

    def describe(self, variable: Any) -> Variable:
        index = self._index(variable, self.model.getNumCol())
        _, _, lower, upper, _ = self.model.getCol(index)
        kind = self.model.getColIntegrality(index)[1]
        if kind in _OR_ZERO:
            lower = min(lower, 0.0)
        names = self.model.allVariableNames()
        name = names[index] if index < len(names) else ""
        return Variable(name or f"column {index}", lower, upper, kind in _INTEGERS)

    def column(self, variable: Any) -> int:
        return self._index(variable, len(self.cost))

    def _index(self, variable: Any, count: int) -> int:
        if not isinstance(variable, highspy.highs.highs_var):
            raise not_a_variable(variable, "highspy.Highs")
        with ignoring(ReferenceError):  # its own model may be gone
            if variable.highs == self.model and 0 <= variable.index < count:
                return int(variable.index)
        raise foreign(f"column {variable.index}")

    def open(self, linked: Sequence[Any]) -> None:
        if self.model.getHessianNumNz() or self.model.getNumLinearObjectives():
            raise InputError(
                "With integers, HiGHS takes one linear objective, and palm adds integers. "
                "For a quadratic one, use SCIP or Gurobi."
            )
        self._program = program = self.model.getLp()
        self._threads = self.model.getOptions().threads
        self.cost, self.offset = np.array(program.col_cost_), program.offset_
        self.maximize = program.sense_ == highspy.ObjSense.kMaximize
        kinds = program.integrality_ or [HighsVarType.kContinuous] * len(self.cost)
        self.integers = np.array([kind == HighsVarType.kInteger for kind in kinds])
        self._has_gaps = any(kind in _OR_ZERO for kind in kinds)

    def close(self) -> None:
        self._program = None

    def solve(self, extension: Extension, limits: Limits) -> Outcome:
        highs = highspy.Highs()  # a new one each time, as its clock cannot be reset
        highs.silent()
        check(highs.passModel(self._program))
        _extend(highs, extension)
        integers, held = np.flatnonzero(self.integers), extension.held
        is_mixed = bool(extension.binaries.any()) or self._has_gaps
        if held is not None:
            check(highs.changeColsBounds(len(integers), integers, held, held))
        if held is not None or extension.is_relaxed:
            _set_kind(highs, integers, HighsVarType.kContinuous)
        else:
            is_mixed |= bool(len(integers))
        options = {
            "threads": self._threads,
            "time_limit": limits.seconds,
            "objective_bound": limits.target if is_mixed else math.inf,
            "mip_rel_gap": 0.0,
            "mip_abs_gap": 0.0,
            "mip_max_nodes": min(limits.nodes or _MOST, _MOST),
        }
        for option, value in options.items():
            check(highs.setOptionValue(option, value))
        jump = {"mip_heuristic_run_feasibility_jump": limits.target == math.inf}
        for option, value in (_TUNING | jump).items():
            highs.setOptionValue(option, value)  # unchecked, as an older HiGHS lacks some
        _run(highs, limits, is_mixed)
        if highs.getModelStatus() in _UNBOUNDED:
            raise UnboundedError
        return read_outcome(highs, limits.target, is_mixed)


def _run(highs: Any, limits: Limits, is_mixed: bool) -> None:
    """HiGHS's own limits on the gap and on solutions also count those above the target."""
    is_stopped = threading.Event()

    def watch(event: Any) -> None:
        is_enough = False
        if is_mixed and (best := event.data_out.mip_primal_bound) < limits.target:
            is_enough = limits.decide or best - event.data_out.mip_dual_bound <= limits.gap
        if is_enough or is_stopped.is_set():
            event.interrupt()

    callback = highs.cbMipInterrupt if is_mixed else highs.cbSimplexInterrupt
    callback.subscribe(watch)
    try:
        run_aside(highs.run, is_stopped.set)
    finally:
        callback.unsubscribe(watch)


def _extend(highs: Any, extension: Extension) -> None:
    first, count = highs.getNumCol(), len(extension.cost)
    check(highs.addVars(count - first, extension.lower, extension.upper))
    check(highs.changeColsCost(count, np.arange(count), extension.cost))
    check(highs.changeObjectiveOffset(0.0))
    check(highs.changeObjectiveSense(highspy.ObjSense.kMinimize))
    add_rows(highs, extension.matrix, extension.row_lower, extension.row_upper)
    _set_kind(highs, first + np.flatnonzero(extension.binaries), HighsVarType.kInteger)


def _set_kind(highs: Any, columns: Any, kind: Any) -> None:
    if count := len(columns):
        check(highs.changeColsIntegrality(count, columns, np.full(count, int(kind), np.uint8)))

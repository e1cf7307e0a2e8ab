"""A Pyomo model as the host. It goes to one of the other hosts by way of a file."""

from __future__ import annotations

import io
import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyomo.environ as pyomo
from pyomo.common.collections import ComponentMap
from pyomo.repn.plugins.lp_writer import LPWriter

from palm._base.arrays import Floats
from palm._base.errors import InputError, reraise_if_callers
from palm._embedding.hosts.host import Extension, Host, Variable, foreign, not_a_variable
from palm.backends._relaxing import Limits, Outcome


class PyomoHost(Host):
    _inner: Host | None = None

    def __init__(self, model: Any, solver: Any) -> None:
        if not model.is_constructed():
            raise InputError("This Pyomo model is abstract. Pass model.create_instance(data).")
        super().__init__(model)
        self._solver, self.name = solver, solver.name

    def describe(self, variable: Any) -> Variable:
        if _is_parameter(variable):
            return Variable(variable.name, pyomo.value(variable), pyomo.value(variable), False)
        self._check_own(variable)
        if variable.fixed:
            if variable.value is None:
                raise InputError(f"The variable {variable.name!r} is fixed, but has no value.")
            return Variable(variable.name, variable.value, variable.value, False)
        lower, upper = variable.bounds
        ends = -math.inf if lower is None else lower, math.inf if upper is None else upper
        return Variable(variable.name, *ends, variable.is_integer())

    def _check_own(self, variable: Any) -> None:
        if not getattr(variable, "is_variable_type", bool)() or variable.is_indexed():
            raise not_a_variable(variable, "Pyomo model")
        if variable.model() is not self.model.model():
            raise foreign(variable.name)

    def open(self, linked: Sequence[Any]) -> None:
        # The file has only the variables that some row uses, so each linked one is tied to a copy.
        whole = pyomo.ConcreteModel()
        whole.host = pyomo.Reference(self.model)
        whole.copies, whole.ties = pyomo.VarList(), pyomo.ConstraintList()
        copies = ComponentMap((variable, whole.copies.add()) for variable in linked)
        for variable, copy in copies.items():
            whole.ties.add(copy == variable)
        if not list(whole.component_data_objects(pyomo.Objective, active=True)):
            whole.objective = pyomo.Objective(expr=0.0)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "host.lp")
            symbols = _write(whole, path)
            self._inner, by_name = self._solver.read(str(path))
        inner = self._inner
        inner.open([])
        self.cost, self.offset = inner.cost, inner.offset
        self.maximize, self.integers = inner.maximize, inner.integers
        self._columns = ComponentMap(
            (symbols[name], inner.column(own)) for name, own in by_name.items() if name in symbols
        )
        for variable in self._columns:
            if not (variable.is_continuous() or variable.is_integer()):
                raise InputError(
                    f"The variable {variable.name!r} has the domain {variable.domain}, which no "
                    "solver takes. State it as a multiple of an integer, or a choice by binaries."
                )
        for variable, copy in copies.items():
            self._columns.setdefault(variable, self._columns[copy])
        self._unused = ComponentMap(
            (variable, _allowed_value(variable))
            for variable in self.model.component_data_objects(pyomo.Var)
            if variable not in self._columns
        )

    def column(self, variable: Any) -> int:
        if not _is_parameter(variable):
            self._check_own(variable)
        if variable not in self._columns:
            raise foreign(variable.name)
        return int(self._columns[variable])

    def solve(self, extension: Extension, limits: Limits) -> Outcome:
        assert self._inner is not None
        return self._inner.solve(extension, limits)

    def close(self) -> None:
        if self._inner is not None:
            self._inner.close()
        self._inner = None

    def value(self, variable: Any, columns: Floats) -> float:
        if not _is_parameter(variable):
            self._check_own(variable)
        if variable in self._unused:
            return float(self._unused[variable])
        return super().value(variable, columns)

    def publish(self, columns: Floats) -> None:
        for variable, column in self._columns.items():
            if not _is_parameter(variable) and not variable.fixed:
                variable.set_value(float(columns[column]), skip_validation=True)


def _is_parameter(item: Any) -> bool:
    return bool(getattr(item, "is_parameter_type", bool)()) and not item.is_indexed()


def _allowed_value(variable: Any) -> float:
    """An allowed value for a variable that no row uses."""
    if variable.fixed and variable.value is not None:
        return float(variable.value)
    lower, upper = variable.bounds
    value = min(variable.value or 0.0, math.inf if upper is None else upper)
    return float(max(value, -math.inf if lower is None else lower))


def _write(model: Any, path: Path) -> dict[str, Any]:
    """Write an LP file. Returns the model's parts by their names there."""
    try:
        symbols = LPWriter().write(model, stream := io.StringIO()).symbol_map.bySymbol
    except ValueError as error:
        reraise_if_callers(error)
        raise InputError(
            "palm takes a Pyomo model with one objective, and with linear, quadratic and SOS "
            "constraints. Transform any disjunctions first, and state a nonlinear term as a link. "
            f"Pyomo says: {error}"
        ) from error
    path.write_text(stream.getvalue().replace(" ^ 2", "^2"), "utf-8")  # as SCIP needs it
    return dict(symbols)

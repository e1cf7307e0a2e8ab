"""A linear model with links, as plain data, and the same model in each host's own terms."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import palm

HOSTS = ("scip", "highs", "gurobi", "pyomo")


class Column(NamedTuple):
    lower: float
    upper: float
    cost: float
    is_integer: bool


@dataclass
class HostSpec:
    """Columns are known by their numbers. In a link's inputs, a float is a constant."""

    maximize: bool = False
    offset: float = 0.0
    columns: list[Column] = field(default_factory=list)
    rows: list[tuple[dict[int, float], float, float]] = field(default_factory=list)
    links: list[tuple[palm.Expression, list[int | float], int]] = field(default_factory=list)

    def column(
        self, lower: float = 0.0, upper: float = math.inf, cost: float = 0.0, integer: bool = False
    ) -> int:
        self.columns.append(Column(float(lower), float(upper), float(cost), integer))
        return len(self.columns) - 1

    def row(self, terms: dict[int, float], low: float = -math.inf, high: float = math.inf) -> None:
        self.rows.append(({at: float(terms[at]) for at in terms}, float(low), float(high)))

    def link(self, model: palm.Expression, inputs: list[int | float], cost: float = 0.0) -> int:
        """A new column for the model's output."""
        self.links.append((model, inputs, self.column(-math.inf, cost=cost)))
        return len(self.columns) - 1

    def objective(self, values: np.ndarray) -> float:
        return self.offset + float(values @ [column.cost for column in self.columns])

    def link_error(self, values: np.ndarray) -> float:
        """The most by which an output differs from the model's own `predict`."""
        return max(
            abs(model.predict([picked(values, inputs)])[0] - values[output])
            for model, inputs, output in self.links
        )

    def violation(self, values: np.ndarray) -> float:
        """The most by which a row, a bound or an integer is missed."""
        lower, upper, _, integers = np.array(self.columns).T
        misses = [*(lower - values), *(values - upper), *(integers * abs(values - values.round()))]
        for terms, low, high in self.rows:
            total = sum(factor * values[at] for at, factor in terms.items())
            misses += [low - total, total - high]
        return max(misses)

    def build(self, host: str) -> tuple[Any, list[Any]]:
        """The host's model without the links, and its variables."""
        model, variables, add_row, set_objective = _BUILDERS[host](self)
        for terms, low, high in self.rows:
            total = sum(factor * variables[at] for at, factor in terms.items())
            if low == high:
                add_row(total == low)
            if low < high < math.inf:
                add_row(total <= high)
            if -math.inf < low < high:
                add_row(total >= low)
        costs = zip(self.columns, variables, strict=True)
        set_objective(sum(column.cost * variable for column, variable in costs) + self.offset)
        return model, variables

    def embed(self, host: str, solver: str | None = None) -> tuple[palm.Embedding, Any, list[Any]]:
        model, variables = self.build(host)
        embedding = palm.Embedding(model, solver)
        for expression, inputs, output in self.links:
            embedding.link(expression, picked(variables, inputs), variables[output])
        return embedding, model, variables


def picked(items: Any, inputs: list[int | float]) -> list[Any]:
    return [at if isinstance(at, float) else items[at] for at in inputs]


_Built = tuple[Any, list[Any], Callable[[Any], object], Callable[[Any], object]]


def _scip(spec: HostSpec) -> _Built:
    import pyscipopt

    model, sense = pyscipopt.Model(), "maximize" if spec.maximize else "minimize"
    model.hideOutput()
    variables = [
        model.addVar(lb=lower, ub=upper, vtype="I" if is_integer else "C")
        for lower, upper, _, is_integer in spec.columns
    ]
    return model, variables, model.addCons, lambda total: model.setObjective(total, sense)


def _highs(spec: HostSpec) -> _Built:
    import highspy

    model, senses = highspy.Highs(), highspy.ObjSense
    model.silent()
    model.setOptionValue("threads", 1)
    variables = [
        model.addVariable(lower, upper, type=highspy.HighsVarType(int(is_integer)))
        for lower, upper, _, is_integer in spec.columns
    ]
    sense = senses.kMaximize if spec.maximize else senses.kMinimize
    return model, variables, model.addConstr, lambda total: model.setObjective(total, sense)


def _gurobi(spec: HostSpec) -> _Built:
    import gurobipy

    model = gurobipy.Model(env=gurobipy.Env(params={"OutputFlag": 0, "Threads": 1}))
    variables = [
        model.addVar(lower, upper, vtype="I" if is_integer else "C")
        for lower, upper, _, is_integer in spec.columns
    ]
    sense = -1 if spec.maximize else 1
    return model, variables, model.addConstr, lambda total: model.setObjective(total, sense)


def _pyomo(spec: HostSpec) -> _Built:
    import pyomo.environ as pyomo

    model, columns = pyomo.ConcreteModel(), spec.columns
    model.x = pyomo.Var(
        range(len(columns)),
        bounds=lambda _, at: columns[at][:2],
        within=lambda _, at: pyomo.Integers if columns[at].is_integer else pyomo.Reals,
    )
    model.rows = pyomo.ConstraintList()
    model.goal = pyomo.Objective(expr=0, sense=pyomo.maximize if spec.maximize else pyomo.minimize)
    return model, list(model.x.values()), model.rows.add, model.goal.set_value


_BUILDERS = {"scip": _scip, "highs": _highs, "gurobi": _gurobi, "pyomo": _pyomo}

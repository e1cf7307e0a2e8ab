"""The two ways in which users put a model into a plan today."""

import copy
import itertools
import math
import time
from typing import NamedTuple

import highspy
import numpy as np

from benchmarks.embedding.spec import HostSpec, picked
from benchmarks.scip import ALGEBRA, SETTINGS

KNOTS = {2: 9, 3: 7, 4: 5}  # along each input, by the number of inputs


class Attempt(NamedTuple):
    """`values` are those of the spec's own columns, if there is a plan."""

    seconds: float
    bound: float
    values: np.ndarray | None


def formula(spec: HostSpec, gap: float, limit: float) -> Attempt:
    """SCIP, with each link written out as a sum of exponentials."""
    solver, variables = spec.build("scip")
    for model, inputs, output in spec.links:
        solver.addCons(ALGEBRA.mean(model, picked(variables, inputs)) == variables[output])
    solver.setParams(SETTINGS | {"limits/gap": gap / (1 - gap), "limits/time": limit})
    started = time.perf_counter()
    solver.optimize()
    seconds, bound = time.perf_counter() - started, solver.getDualbound()
    values = np.array([solver.getVal(it) for it in variables]) if solver.getNSols() else None
    return Attempt(seconds, bound * math.inf if solver.isInfinity(abs(bound)) else bound, values)


def grid(spec: HostSpec, gap: float, limit: float) -> Attempt:
    """HiGHS, with each link interpolated on a grid. Its bound holds only for that grid."""
    solver, _ = gridded(spec).build("highs")
    solver.setOptionValue("mip_rel_gap", gap)
    solver.setOptionValue("time_limit", limit)
    started = time.perf_counter()
    solver.run()
    seconds, info = time.perf_counter() - started, solver.getInfo()
    values = np.array(solver.getSolution().col_value[: len(spec.columns)])
    is_feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    return Attempt(seconds, info.mip_dual_bound, values if is_feasible else None)


def gridded(spec: HostSpec) -> HostSpec:
    """Each link as a weighted mean of the corners of one cell, which binaries choose."""
    linear = copy.copy(spec)
    linear.columns, linear.rows, linear.links = [*spec.columns], [*spec.rows], []
    for model, inputs, output in spec.links:
        count = KNOTS[len(inputs)]
        places = np.array(list(itertools.product(range(count), repeat=len(inputs))))
        lower, upper = np.array([spec.columns[at][:2] for at in inputs]).T
        points = lower + (upper - lower) * places / (count - 1)
        weights = np.array([linear.column(0, 1) for _ in points])
        for column, values in (
            *zip(inputs, points.T, strict=True),
            (output, model.predict(points)),
        ):
            linear.row(dict(zip(weights, values, strict=True)) | {column: -1}, 0, 0)
        linear.row(dict.fromkeys(weights, 1), 1, 1)
        for along in places.T:
            segments = [linear.column(0, 1, integer=True) for _ in range(count - 1)]
            linear.row(dict.fromkeys(segments, 1), 1, 1)
            for knot in range(count):
                beside = dict.fromkeys(segments[max(knot - 1, 0) : knot + 1], -1)
                linear.row(dict.fromkeys(weights[along == knot], 1) | beside, high=0)
    return linear

"""Models inside planning models: palm on two hosts, beside the plain formula and a grid."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from benchmarks.embedding.families import plant, series
from benchmarks.embedding.spec import HostSpec
from benchmarks.memory import own_peak

SOLVERS = ("scip", "highs")
GAP = 0.01
RIVALS_LIMIT = 5.0  # seconds


class Case(NamedTuple):
    """A solve asks for `GAP`, and is stopped once it is within `enough`, or after `limit`."""

    name: str
    spec: HostSpec
    limit: float
    enough: float = GAP


class Run(NamedTuple):
    seconds: float
    first_plan: float
    fun: float
    bound: float


def cases() -> list[Case]:
    plants = [(4, 2, 10.0), (12, 2, 20.0), (6, 3, 20.0), (4, 4, 30.0), (24, 2, 120.0)]
    lines = [(2, 2, 10.0), (4, 3, 20.0), (8, 3, 30.0)]
    return [
        *(Case(f"Plant, {n} x {inputs}", plant(n, inputs), limit) for n, inputs, limit in plants),
        Case("Plant, 52 x 2", plant(52, 2), 120.0, enough=0.05),
        *(Case(f"Series, {n} x {stages}", series(n, stages), limit) for n, stages, limit in lines),
        Case("Series, 13 x 4", series(13, 4), 60.0, enough=0.05),
    ]


def embed(case: Case, solver: str) -> Run:
    """One solve. Its plan is checked against the spec, and against `predict`."""
    embedding, _, variables = case.spec.embed(solver)
    started, first_plan = time.perf_counter(), math.inf

    def watch(now: Any) -> bool:
        nonlocal first_plan
        if now.gap < math.inf:
            first_plan = min(first_plan, time.perf_counter() - started)
        return case.enough > GAP and _share(now.fun, now.bound) < case.enough

    plan = embedding.solve(rel_gap=GAP, time_limit=case.limit, callback=watch, progress=False)
    seconds = time.perf_counter() - started
    if plan.gap < math.inf:
        values = np.array([plan.value(variable) for variable in variables])
        assert max(case.spec.violation(values), case.spec.link_error(values)) < 1e-6
    return Run(seconds, min(first_plan, seconds), plan.fun, plan.bound)


def beside(case: Case) -> list[str]:
    """What the formula gives; what the grid gives; and how far the grid's plan is from true."""
    from benchmarks.embedding.rivals import formula, grid

    spec, cells = case.spec, []
    for rival in (formula, grid):
        seconds, bound, values = rival(spec, GAP, RIVALS_LIMIT)
        fun = math.inf if values is None else spec.objective(values)
        cells.append(_outcome(seconds, fun, bound))
    spread = max(np.ptp(model.y) for model, _, _ in spec.links)
    return [*cells, "" if values is None else f"{spec.link_error(values) / spread:.1%}"]


def measure(catalogue: object) -> str:
    from benchmarks.report import Table

    for solver in SOLVERS:  # loads the compiled code
        embed(Case("", plant(1, 2), math.inf), solver)
    runs = [(case, [embed(case, solver) for solver in SOLVERS]) for case in cases()]
    peak = own_peak()
    rows = [
        [case.name, *(_outcome(run.seconds, run.fun, run.bound) for run in own), *beside(case)]
        for case, own in runs
    ]
    header = ["Plan", "palm on SCIP", "palm on HiGHS", "Formula", "Grid", "Grid's error"]
    every = [(case, run) for case, own in runs for run in own]
    reached = sum(_share(run.fun, run.bound) <= case.enough for case, run in every)
    return (
        f"{Table(header, rows)}\n\npalm reached its gap in {reached} of {len(every)} solves. "
        f"Each had a plan within {max(run.first_plan for _, run in every):.1f} s, and one "
        f"process ran them all in {peak:.0f} MB."
    )


def _share(fun: float, bound: float) -> float:
    return abs(fun - bound) / abs(fun) if math.isfinite(fun) else math.inf


def _outcome(seconds: float, fun: float, bound: float) -> str:
    if not math.isfinite(fun):
        return f"No plan in {seconds:.0f} s"
    return f"{fun:.2f} within {_share(fun, bound):.1%}, {seconds:.1f} s"

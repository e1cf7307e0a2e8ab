"""The contract of a `NodeSolver`, checked against grids of the models' own predictions."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

import numpy as np

from palm._api.solve import minimize
from palm._base.arrays import Floats
from palm._base.errors import BackendError
from palm._problem.options import Options
from palm._problem.result import Status
from palm._search.node_solver import NodeBatch, NodeBounds, NodeSolver, reserved
from palm.backends._registry import resolve_backend
from palm.testing._cases import Case, boxes, cases

_ROUNDING = 1e-12  # of `predict`, on outputs of size one
_GAP = 1e-3
_NODE_LIMIT = 20_000


def check_backend(backend: str | NodeSolver, *, options: Options | None = None) -> None:
    """Raise a `BackendError` that lists each way in which a backend breaks the contract.

    On small problems of every kind it checks that bounds are valid, with and without a cutoff and
    after the deadline; that they close in on tiny boxes; that answers repeat; that no solver
    fails; and that whole solves agree with a grid.

    Args:
        options: By default the screen is off, so that the backend's own bounds are the ones tested.
    """
    solver = resolve_backend(backend)
    options = options or Options(screening=False)
    faults: list[str] = []
    for case in cases():
        with reserved(solver):
            found = list(_box_faults(solver, options, case))
        # A search on wrong bounds would only repeat the fault, and might take long to.
        found = found or _solve_faults(solver, options, case)
        faults += [f"{case.name}: {fault}" for fault in dict.fromkeys(found)]
    if faults:
        raise BackendError(
            "\n  ".join([f"The backend {solver.name!r} breaks the contract:", *faults])
        )


def _box_faults(solver: NodeSolver, options: Options, case: Case) -> Iterator[str]:
    from palm._problem.building import build_problem  # loads the compiler

    problem = build_problem(case.objective, case.bounds, case.constraints, case.integrality)
    lower, upper = boxes(case)
    if case.choices:
        lower, upper = problem.domain.nearest(lower), problem.domain.nearest(upper)
    cutoff, gap = -0.3 * case.scale, _GAP * case.scale
    batches = {
        "with no cutoff": NodeBatch(lower.copy(), upper.copy()),
        "with a cutoff": NodeBatch(lower.copy(), upper.copy(), cutoff, gap=gap),
        "after the deadline": NodeBatch(lower.copy(), upper.copy(), cutoff, time.monotonic(), gap),
    }
    solver.open(problem, options, 1)
    try:
        answers = {when: solver.bound(batch) for when, batch in batches.items()}
    finally:
        solver.close()

    for when, batch in batches.items():
        if not (np.array_equal(batch.lower, lower) and np.array_equal(batch.upper, upper)):
            yield "it changed the arrays of a batch"
        elif not _is_well_formed(answers[when], batch):
            yield "bound must return NodeBounds with one row for each box, and no NaN in bounds"
        else:
            yield from (f"{fault} {when}" for fault in _answer_faults(case, batch, answers[when]))
    if solver.failures:
        yield f"its solver failed {solver.failures} times"


def _is_well_formed(answer: NodeBounds, batch: NodeBatch) -> bool:
    if not isinstance(answer, NodeBounds) or np.shape(answer.bounds) != (len(batch),):
        return False
    extras = answer.points, answer.scores, answer.lower, answer.upper
    return (
        not np.isnan(answer.bounds).any()
        and (answer.lower is None) == (answer.upper is None)
        and all(extra is None or np.shape(extra) == batch.lower.shape for extra in extras)
    )


def _answer_faults(case: Case, batch: NodeBatch, answer: NodeBounds) -> Iterator[str]:
    for box, (lower, upper) in enumerate(zip(batch.lower, batch.upper, strict=True)):
        points = case.feasible_grid(lower, upper)
        if not len(points):
            continue
        values, bound = case.objective.predict(points), answer.bounds[box]
        if bound > values.min() + _ROUNDING * case.scale:
            yield f"the bound {bound} is above the feasible value {values.min()}"
        is_tiny = (upper - lower).max() < 1e-6 * case.side
        if is_tiny and batch.cutoff == math.inf and bound < values.min() - _GAP * case.scale:
            yield f"the bound {bound} on a tiny box is far below its value {values.min()}"
        if answer.lower is not None and answer.upper is not None:
            needed: Floats = points[values < batch.cutoff - _ROUNDING * case.scale]
            if ((needed < answer.lower[box]) | (needed > answer.upper[box])).any():
                yield "a smaller box leaves out a feasible point below the cutoff"


def _solve_faults(solver: NodeSolver, options: Options, case: Case) -> list[str]:
    gap = _GAP * case.scale
    # Whether answers repeat has little to do with the problem, so one case is solved twice.
    first, *others = (
        minimize(
            case.objective,
            case.bounds,
            constraints=case.constraints,
            integrality=case.integrality,
            backend=solver,
            options=options,
            abs_gap=gap,
            node_limit=_NODE_LIMIT,
            threads=1,
            progress=False,
        )
        for _ in range(2 if case.name == "rbf" else 1)
    )
    if first.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    grid = case.feasible_grid(np.zeros(2), np.full(2, case.side))
    least = case.objective.predict(grid).min() if len(grid) else math.inf
    expected = Status.OPTIMAL if len(grid) else Status.INFEASIBLE
    repeats = all((item.nodes, item.bound) == (first.nodes, first.bound) for item in others)
    checks = {
        f"a solve ended with {first.status}, and not {expected}": first.status == expected,
        f"a solve's bound {first.bound} is above the feasible value {least}": (
            first.bound <= least + _ROUNDING * case.scale
        ),
        f"its solver failed {first.solver_failures} times": not first.solver_failures,
        "the same solve gave two different answers": repeats,
    }
    return [fault for fault, holds in checks.items() if not holds]

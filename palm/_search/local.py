"""Local searches with exact gradients. They only propose points, and prove nothing."""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from palm._arrays import Floats
from palm._objective.form import Form
from palm._problem import Problem
from palm._problem.problem import RELATIVE_TOLERANCE

_ITERATIONS = 100


def local_search(
    problem: Problem, start: Floats, lower: Floats, upper: Floats, deadline: float
) -> Floats:
    """Descend from `start` within a box, holding the discrete inputs where they are."""
    free = np.flatnonzero((lower < upper) & ~problem.domain.discrete)
    if not len(free) or time.monotonic() > deadline:
        return start
    units = np.minimum(problem.lengths, problem.upper - problem.lower)[free]

    def point_at(steps: Floats) -> Floats:
        point = start.copy()
        point[free] += steps * units
        return point

    def scaled(form: Form, scale: float) -> Callable[[Floats], tuple[float, Floats]]:
        def function(steps: Floats) -> tuple[float, Floats]:
            values, gradients = form.values_and_gradients(point_at(steps)[None])
            return values[0] / scale, gradients[0, free] * (units / scale)

        return function

    def check_deadline(_steps: Floats) -> None:
        if time.monotonic() > deadline:
            raise StopIteration

    objective = scaled(problem.objective, problem.spread)
    level = objective(np.zeros(len(free)))[0]  # an offset would loosen the relative stopping test

    def excess(steps: Floats) -> tuple[float, Floats]:
        value, gradient = objective(steps)
        return value - level, gradient

    settings: dict[str, Any] = {"method": "L-BFGS-B", "options": {"ftol": 1e-11, "gtol": 1e-7}}
    if problem.is_constrained:
        constraints = _linear_constraints(problem, start, free, units)
        for form, spread in zip(problem.constraints, problem.constraint_spreads, strict=True):
            constraints.append(_inequality(scaled(form, spread)))
        settings = {"method": "SLSQP", "options": {"ftol": 1e-12}, "constraints": constraints}
    settings["options"]["maxiter"] = _ITERATIONS
    box = Bounds((lower - start)[free] / units, (upper - start)[free] / units)
    origin = np.zeros(len(free))
    steps = minimize(excess, origin, jac=True, bounds=box, callback=check_deadline, **settings).x
    if not np.isfinite(steps).all():
        return start
    point = np.clip(point_at(steps), lower, upper)
    # A step that ended on a bound gives that bound exactly.
    margin = 1e-12 * (box.ub - box.lb)
    point[free] = np.where(steps <= box.lb + margin, lower[free], point[free])
    point[free] = np.where(steps >= box.ub - margin, upper[free], point[free])
    return point


def _inequality(function: Callable[[Floats], tuple[float, Floats]]) -> dict[str, Any]:
    """SLSQP's form of `function <= 0`, aiming just inside so that most answers meet it exactly."""
    cached = lru_cache(maxsize=1)(lambda key: function(np.frombuffer(key)))
    return {
        "type": "ineq",
        "fun": lambda steps: -cached(steps.tobytes())[0] - 0.01 * RELATIVE_TOLERANCE,
        "jac": lambda steps: -cached(steps.tobytes())[1],
    }


def _linear_constraints(
    problem: Problem, start: Floats, free: np.ndarray, units: Floats
) -> list[dict[str, Any]]:
    """The rows that the free inputs can change, with opposite pairs joined into equalities."""
    matrix = problem.rows.matrix[:, free] * units
    sizes = np.abs(matrix).sum(axis=1)
    slack = problem.rows.limits - problem.rows.matrix @ start
    table = np.column_stack([matrix, slack])[sizes > 0] / sizes[sizes > 0, None]
    opposite = np.abs(table[:, None] + table).max(axis=2, initial=0.0) < 1e-12
    equalities = table[np.triu(opposite).any(axis=1)]
    if len(equalities) > 1:  # SLSQP needs them independent
        left, singular, _ = np.linalg.svd(equalities[:, :-1], full_matrices=False)
        equalities = left[:, singular > 1e-10].T @ equalities
    return [
        {
            "type": kind,
            "fun": lambda steps, rows=rows: rows[:, -1] - rows[:, :-1] @ steps,
            "jac": lambda _steps, rows=rows: -rows[:, :-1],
        }
        for kind, rows in (("eq", equalities), ("ineq", table[~opposite.any(axis=1)]))
        if len(rows)
    ]

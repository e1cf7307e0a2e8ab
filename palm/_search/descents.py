"""Many points moved in step, downhill or onto the constraints. This proves nothing."""

import time
from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from palm._base.arrays import Floats
from palm._problem.problem import Problem

Merit: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]  # values and gradients, by row

_MEMORY = 5  # pairs that L-BFGS keeps
_PRICE = 100.0  # of a constraint's squared excess, in its scale, against the objective's spread
_PROJECTIONS = 7


def penalised(
    problem: Problem, points: Floats, values: Floats, gradients: Floats, spread: float
) -> tuple[Floats, Floats]:
    """A merit: the values plus a smooth penalty for each constraint, on the search's scales."""
    for excess, slopes in _excesses(problem, points):
        share = np.maximum(excess, 0.0)
        values += _PRICE * spread * share**2
        gradients += 2.0 * _PRICE * spread * share[:, None] * slopes
    return np.where(np.isnan(values), np.inf, values), gradients * problem.domain.stretch_at(points)


def _excesses(problem: Problem, points: Floats) -> list[tuple[Floats, Floats]]:
    """The values and gradients of each constraint, in units of its own scale."""
    rows = problem.rows
    pairs = [form.values_and_gradients(points) for form in problem.constraints]
    for row, limit in zip(rows.matrix, rows.limits, strict=True):
        pairs.append((points @ row - limit, np.broadcast_to(row, points.shape)))
    ranges = np.abs(rows.matrix) @ (problem.upper - problem.lower)
    scales = np.append(problem.constraint_scales, ranges) + 1e-300
    return [(a / scale, b / scale) for (a, b), scale in zip(pairs, scales, strict=True)]


@np.errstate(all="ignore")
def repaired(problem: Problem, points: Floats) -> Floats:
    """Points of the domain, moved by Gauss-Newton steps onto the constraints that they break."""
    domain, count = problem.domain, len(problem.constraints) + len(problem.rows)
    units = problem.steps * domain.stretch_at(points) * ~domain.discrete
    for rule in domain.sparsity:
        units[:, rule.columns] *= points[:, rule.columns] != 0
    is_active = np.zeros((len(points), count), dtype=np.bool_)
    for _ in range(_PROJECTIONS if count else 0):
        values, gradients = (np.stack(x, 1) for x in zip(*_excesses(problem, points), strict=True))
        is_active |= values > 0
        slopes = np.nan_to_num(gradients * units[:, None] * is_active[..., None]).clip(-1e50, 1e50)
        steps = np.linalg.pinv(slopes, rcond=1e-10) @ (values * is_active)[..., None]
        aims = points - np.nan_to_num(steps[..., 0] * units)
        points = domain.nearest(aims)
        units *= points == aims  # an input that has met its bound stays there
    return points


def descend(
    merit: Merit,
    points: Floats,
    lower: Floats,
    upper: Floats,
    units: Floats,
    deadline: float,
    finalists: int,
    stage: int = 8,
) -> Floats:
    """Projected L-BFGS from each row, all in step. Returns the `finalists`, best first.

    The field is halved after each `stage` of steps. Steps are measured in `units`, and an input
    whose unit is zero is held. A trust radius takes the place of a line search, so that every row
    costs one evaluation a step.
    """
    values, gradients = merit(points)
    gradients = gradients * units
    radii = np.full((len(points), 1), 0.25)
    scales = radii / (_lengths(gradients) + 1e-300)
    history: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=_MEMORY)
    while True:
        for _ in range(stage):
            if time.monotonic() > deadline:
                return points[np.argsort(values)]
            free = np.where(gradients > 0, points > lower, points < upper)
            steps = -free.astype(float) * _newton_step(gradients * free, history, scales)
            steps *= np.minimum(radii / _lengths(steps), 1.0)
            trials = np.fmin(np.fmax(points + np.nan_to_num(steps) * units, lower), upper)
            new_values, new_gradients = merit(trials)
            new_gradients = new_gradients * units

            steps = (trials - points) / np.where(units > 0, units, 1.0)
            changes = np.nan_to_num((new_gradients - gradients) * (steps != 0))
            curvature, length = _inner(steps, changes), _lengths(steps)
            convex = curvature > 1e-8 * length * _lengths(changes)
            history.append((steps, changes, np.where(convex, 1.0 / curvature, 0.0)))
            scales = np.where(convex, curvature / _inner(changes, changes), 4.0 * scales)
            better = (new_values < values)[:, None]
            radii = np.where(better, np.maximum(radii, 2.0 * length), 0.3 * length)
            points = np.where(better, trials, points)
            gradients = np.where(better, new_gradients, gradients)
            values = np.minimum(values, new_values)
        kept = np.argsort(values)[: max(len(values) // 2, finalists)]
        if len(kept) == len(values):
            return points[kept]
        points, values, gradients = points[kept], values[kept], gradients[kept]
        radii, scales = radii[kept], scales[kept]
        history = deque(((s[kept], y[kept], rho[kept]) for s, y, rho in history), _MEMORY)


def _newton_step(
    gradients: Floats, history: deque[tuple[Floats, Floats, Floats]], scales: Floats
) -> Floats:
    """The gradients times the inverse Hessians that the history implies: the two-loop recursion."""
    shares = []
    for step, change, weight in reversed(history):
        shares.append(weight * _inner(step, gradients))
        gradients = gradients - shares[-1] * change
    direction = scales * gradients
    for (step, change, weight), share in zip(history, reversed(shares), strict=True):
        direction += (share - weight * _inner(change, direction)) * step
    return direction


def _inner(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.vecdot(left, right))[:, None]


def _lengths(rows: Floats) -> Floats:
    return np.sqrt(_inner(rows, rows))

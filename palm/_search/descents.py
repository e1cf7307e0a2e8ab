"""Many points moved in step, downhill or onto the constraints. This proves nothing."""

import math
import time
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from palm._base.arrays import TINY, Floats
from palm._compiled.jit import compiled, subroutine
from palm._objective.composites import STEEPEST
from palm._problem.problem import Problem

Merit: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]  # values and gradients, by row

# One descent is a table of vectors and a row of numbers. Both end with what L-BFGS remembers.
_POINT, _GRADIENT, _TRIAL, _LOWER, _UPPER, _UNIT, _FREE, _DIRECTION, _PAIRS = range(9)
_VALUE, _RADIUS, _SCALE, _WEIGHTS = range(4)
_MEMORY = 10  # pairs of a step and the change in the gradient
_SETTLED = 1e-13  # the gain, against the spread, that is not worth a step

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
    scales = np.append(problem.constraint_scales, ranges) + TINY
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


def rounded(problem: Problem, points: Floats) -> Floats:
    """Nearby points of the domain, which still meet the linear constraints as a rule.

    The discrete inputs in those are fixed in turn, the coarsest first, each within the room that
    the earlier ones leave it. So the parts of a mixture keep their sum.
    """
    domain, rows = problem.domain, problem.rows
    nearest = domain.nearest(points)
    if not len(
        tied := np.flatnonzero(domain.discrete & ~domain.labelled & rows.matrix.any(axis=0))
    ):
        return nearest
    is_held = np.tile(domain.labelled, (len(points), 1))
    for rule in domain.sparsity:
        is_held[:, rule.columns] |= nearest[:, rule.columns] == 0
    lower, upper = (np.where(is_held, nearest, end) for end in (domain.lower, domain.upper))
    spacings = np.abs(rows.matrix).max(axis=0) * (domain.upper - domain.lower) / domain.counts
    for axis in tied[np.argsort(-spacings[tied], kind="stable")]:
        low, high = (ends[:, axis] for ends in rows.tighten(lower, upper))
        below, above = domain.neighbours(axis, points[:, axis].clip(low, high))
        is_lower = points[:, axis] - below <= above - points[:, axis]
        is_lower = (is_lower & (below >= low)) | (above > high)
        nearest[:, axis] = lower[:, axis] = upper[:, axis] = np.where(is_lower, below, above)
    return nearest


def descend(
    merit: Merit,
    points: Floats,
    lower: Floats,
    upper: Floats,
    units: Floats,
    deadline: float,
    finalists: int,
    stage: int,
    spread: float = 1.0,
) -> Floats:
    """Projected L-BFGS from each row, all in step. Returns the `finalists`, best first.

    The field is halved after each `stage` of steps. Steps are measured in `units`, and an input
    whose unit is zero is held. A trust radius takes the place of a line search, so that every row
    costs one evaluation a step. `spread` is the merit's scale.
    """
    vectors = np.zeros((len(points), _PAIRS + 2 * _MEMORY, points.shape[1]))
    vectors[:, _POINT] = vectors[:, _TRIAL] = points
    vectors[:, _LOWER], vectors[:, _UPPER], vectors[:, _UNIT] = lower, upper, units
    numbers = np.zeros((len(points), _WEIGHTS + 2 * _MEMORY))
    numbers[:, _VALUE], numbers[:, _RADIUS] = math.inf, 0.25
    turn = 0
    while True:
        values, gradients = merit(vectors[:, _TRIAL])
        moving = _advance(vectors, numbers, values, gradients, spread, turn)
        is_over = not moving or time.monotonic() > deadline
        if is_over or (turn and turn % stage == 0):
            is_over |= len(numbers) <= finalists
            count = finalists if is_over else max(len(numbers) // 2, finalists)
            kept = numbers[:, _VALUE].argsort()[:count]
            vectors, numbers = vectors[kept], numbers[kept]
            if is_over:
                return vectors[:, _POINT].copy()
        turn += 1


@compiled
def _advance(
    vectors: Floats, numbers: Floats, values: Floats, gradients: Floats, spread: float, turn: int
) -> int:
    """Learn from the merit at each trial, and choose the next. Returns how many rows still gain."""
    moving, step = 0, _PAIRS + 2 * (turn % _MEMORY)
    for row in range(len(values)):
        own, facts = vectors[row], numbers[row]
        is_better = turn == 0 or values[row] < facts[_VALUE]
        for axis in range(own.shape[1]):
            unit, moved = own[_UNIT, axis], own[_TRIAL, axis] - own[_POINT, axis]
            slope = gradients[row, axis] * unit / spread
            slope = max(min(slope, STEEPEST), -STEEPEST) if slope == slope else 0.0
            own[step, axis] = moved / unit if moved else 0.0
            own[step + 1, axis] = slope - own[_GRADIENT, axis] if moved else 0.0
            if is_better:
                own[_POINT, axis], own[_GRADIENT, axis] = own[_TRIAL, axis], slope
            wall = own[_LOWER if own[_GRADIENT, axis] > 0 else _UPPER, axis]
            own[_FREE, axis] = unit > 0 and own[_POINT, axis] != wall
            own[_DIRECTION, axis] = own[_FREE, axis] * own[_GRADIENT, axis]

        curvature, change = _inner(own, step, step + 1), _inner(own, step + 1, step + 1)
        length = math.sqrt(_inner(own, step, step))
        is_convex = curvature > 1e-8 * length * math.sqrt(change) + 1e-200
        facts[step - _PAIRS + _WEIGHTS] = 1.0 / curvature if is_convex else 0.0
        facts[_SCALE] = curvature / change if is_convex else min(4.0 * facts[_SCALE], STEEPEST)
        if turn == 0:
            facts[_SCALE] = facts[_RADIUS] / math.sqrt(_inner(own, _DIRECTION, _DIRECTION) + 1e-200)
        facts[_RADIUS] = max(facts[_RADIUS], 2.0 * length) if is_better else 0.3 * length
        if is_better:
            facts[_VALUE] = values[row]

        _apply_inverse_hessian(own, facts, turn)
        share = min(facts[_RADIUS] / math.sqrt(_inner(own, _DIRECTION, _DIRECTION) + TINY), 1.0)
        is_moving = share * _inner(own, _DIRECTION, _GRADIENT) > _SETTLED
        moving += is_moving
        for axis in range(own.shape[1]):
            trial = own[_POINT, axis]
            if is_moving:
                trial -= share * own[_DIRECTION, axis] * own[_UNIT, axis]
            own[_TRIAL, axis] = min(max(trial, own[_LOWER, axis]), own[_UPPER, axis])
    return moving


@subroutine
def _apply_inverse_hessian(own: Floats, facts: Floats, turn: int) -> None:
    """To the direction, on its free inputs: the two-loop recursion."""
    for age in range(_MEMORY):
        pair = 2 * ((turn - age) % _MEMORY)
        share = facts[_WEIGHTS + pair] * _inner(own, _PAIRS + pair, _DIRECTION)
        facts[_WEIGHTS + pair + 1] = share
        _add(own, -share, _PAIRS + pair + 1)
    for axis in range(own.shape[1]):
        own[_DIRECTION, axis] *= facts[_SCALE]
    for age in range(_MEMORY):
        pair = 2 * ((turn + 1 + age) % _MEMORY)
        share = facts[_WEIGHTS + pair] * _inner(own, _PAIRS + pair + 1, _DIRECTION)
        _add(own, facts[_WEIGHTS + pair + 1] - share, _PAIRS + pair)
    for axis in range(own.shape[1]):
        own[_DIRECTION, axis] *= own[_FREE, axis]


@subroutine
def _add(own: Floats, factor: float, source: int) -> None:
    for axis in range(own.shape[1]):
        own[_DIRECTION, axis] += factor * own[source, axis]


@subroutine
def _inner(own: Floats, first: int, second: int) -> float:
    product = 0.0
    for axis in range(own.shape[1]):
        product += own[first, axis] * own[second, axis]
    return product

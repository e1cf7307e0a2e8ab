"""Bounds that use the constraints, through Lagrange multipliers."""

import math
from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Floats, Ints
from palm._bounds.quadratics.box import (
    HIGH,
    LOW,
    POINT,
    centre_and_half,
    clear,
    confine,
    cut_interval,
    minimum,
    quadratic_work,
    separable_minimum,
)
from palm._bounds.quadratics.multipliers import find_multipliers, simplex_work
from palm._compiled.jit import compiled, subroutine


class DualBounds(NamedTuple):
    """For each box: a bound, a point, and the multiplier of each excess."""

    bounds: Floats
    points: Floats
    multipliers: Floats


def lagrangian_bounds(
    objectives: Floats,
    excesses: Floats,
    prices: Floats,
    cutoff: float,
    lower: Floats,
    upper: Floats,
) -> DualBounds:
    """Bound `objective + sum_k prices[k] * max(excess_k, 0)` on each box.

    A constraint has an infinite price and a hinge a finite one. For any multipliers
    `0 <= m_k <= prices[k]`, the function is at least `objective + sum_k m_k excess_k`.
    The boxes are shrunk in place to where it may be feasible and below the cutoff.
    """
    count, dimension = lower.shape
    bounds, points = np.empty(count), np.zeros(lower.shape)
    multipliers = np.zeros((count, len(prices)))
    scratch = (
        multipliers,
        np.zeros((dimension + 1, dimension + 1)),
        np.zeros((2, dimension)),
        quadratic_work(dimension),
        *simplex_work(len(prices), dimension),
    )
    _bound_each(objectives, excesses, prices, cutoff, lower, upper, bounds, points, *scratch)
    return DualBounds(bounds, points, multipliers)


@subroutine
def _add(total: Floats, weight: float, quadratic: Floats, count: int) -> None:
    """Add one of `count` summands, less its share of the rounding."""
    size = 0.0
    for row in range(len(total)):
        for column in range(len(total)):
            total[row, column] += weight * quadratic[row, column]
            size += abs(quadratic[row, column])
    total[-1, -1] -= 2.0 * (count + 2) * ULP * weight * size


@subroutine
def _keep_below(quadratic: Floats, level: float, kept: Floats, work: Floats) -> float:
    """Bound the quadratic, and narrow the intervals `kept` to where it may be `<= level`."""
    bound = separable_minimum(quadratic, work)
    if bound <= level < math.inf:
        confine(quadratic, level - bound, work)
        for axis in range(kept.shape[1]):
            kept[0, axis] = max(kept[0, axis], work[LOW, axis])
            kept[1, axis] = min(kept[1, axis], work[HIGH, axis])
    return bound


@compiled
def _bound_each(
    objectives: Floats,
    excesses: Floats,
    prices: Floats,
    cutoff: float,
    lower: Floats,
    upper: Floats,
    bounds: Floats,
    points: Floats,
    all_multipliers: Floats,
    total: Floats,
    kept: Floats,
    work: Floats,
    table: Floats,
    basis: Ints,
) -> None:
    rows, dimension = len(prices), lower.shape[1]
    for index in range(len(bounds)):
        multipliers = all_multipliers[index]
        unmet = find_multipliers(
            objectives[index], excesses[index], prices, multipliers, table, basis
        )
        for axis in range(dimension):
            kept[0, axis], kept[1, axis] = -1.0, 1.0

        # Each constraint, and any positive combination of them, must allow a value of zero.
        feasible = True
        clear(total)
        for row in range(rows):
            if prices[row] == math.inf:
                feasible &= not _keep_below(excesses[index, row], 0.0, kept, work) > 0.0
                _add(total, multipliers[row], excesses[index, row], rows)
        if not feasible or (unmet and _keep_below(total, 0.0, kept, work) > 0.0):
            bounds[index] = math.inf
            continue

        for row in range(rows):
            if prices[row] < math.inf:
                _add(total, multipliers[row], excesses[index, row], rows)
        _add(total, 1.0, objectives[index], rows)
        separable = _keep_below(total, cutoff, kept, work)
        coupled = minimum(total, work)
        bounds[index] = coupled if coupled > separable else separable

        binding = False
        for row in range(rows):
            binding |= multipliers[row] > 0.0
        for axis in range(dimension):
            low, high = lower[index, axis], upper[index, axis]
            centre, half = centre_and_half(low, high)
            points[index, axis] = centre + half * (
                table[-2, axis] if binding else work[POINT, axis]
            )
            if kept[0, axis] > kept[1, axis]:
                bounds[index] = max(bounds[index], cutoff)
            elif kept[1, axis] - kept[0, axis] < 2.0:
                lower[index, axis], upper[index, axis] = cut_interval(
                    low, high, kept[0, axis], kept[1, axis]
                )

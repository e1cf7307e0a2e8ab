"""Lagrange multipliers for one box, from a tiny linear programme.

Any multipliers in range give a valid bound, so nothing here needs to be exact. It is compiled
because a call to a solver would cost a hundred times as much as the rest of a box.
"""

import math

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._bounds.quadratics.box import clear
from palm._compiled.jit import inlined, subroutine

PENALTY = 1e6  # stands for an unlimited multiplier, with the rows and the objective scaled to one
_TOLERANCE = 1e-11


def simplex_work(rows: int, dimension: int) -> tuple[Floats, Ints]:
    """A tableau followed by rows of reduced costs, values and directions; and a basis."""
    return np.zeros((rows + 3, dimension + 2 * rows)), np.zeros(rows, dtype=np.int64)


@inlined
def _linear_size(quadratic: Floats) -> float:
    size = 1e-200
    for axis in range(len(quadratic) - 1):
        size += 2.0 * abs(quadratic[axis, -1]) + abs(quadratic[axis, axis])
    return size


@subroutine
def find_multipliers(
    objective: Floats,
    excesses: Floats,
    prices: Floats,
    multipliers: Floats,
    table: Floats,
    basis: Ints,
) -> bool:
    """Minimise `objective + sum_k prices[k] * max(excesses[k], 0)` over the box, all linearised.

    This is the dual simplex method on `a_k z + b_k = surplus_k - slack_k`. It leaves the point at
    the start of `table[-2]`, and returns whether a row of infinite price could not be met.
    """
    rows, dimension = len(prices), len(objective) - 1
    costs, values, directions = table[rows], table[rows + 1], table[rows + 2]
    clear(table)
    scale = _linear_size(objective)
    for axis in range(dimension):
        costs[axis] = 2.0 * objective[axis, -1] / scale
        directions[axis] = math.copysign(1.0, costs[axis])  # the way that it is free to move
        values[axis] = -directions[axis]
    for row in range(rows):
        surplus, slack = dimension + row, dimension + rows + row
        size = _linear_size(excesses[row]) + 1e-6 * abs(excesses[row, -1, -1])
        multipliers[row] = scale / size
        values[slack] = -excesses[row, -1, -1] / size
        for axis in range(dimension):
            table[row, axis] = 2.0 * excesses[row, axis, -1] / size
            values[slack] -= (
                table[row, axis] * values[axis] + 0.75 * excesses[row, axis, axis] / size
            )
        table[row, surplus], table[row, slack], basis[row] = -1.0, 1.0, slack
        costs[surplus], directions[surplus] = min(prices[row] / multipliers[row], PENALTY), 1.0

    for _ in range(4 * (dimension + rows)):
        if not _pivot(table, basis, dimension):
            break
    unmet = False
    for row in range(rows):
        unmet |= values[dimension + row] > _TOLERANCE and prices[row] == math.inf
        multiplier = multipliers[row] * costs[dimension + rows + row]
        multipliers[row] = min(multiplier, prices[row]) if multiplier > 0.0 else 0.0
    return unmet


@subroutine
def _pivot(table: Floats, basis: Ints, dimension: int) -> bool:
    """Move the basic variable that is furthest out of range to its limit, if there is one."""
    rows = len(basis)
    costs, values, directions = table[rows], table[rows + 1], table[rows + 2]
    leaving, overshoot = -1, _TOLERANCE
    for row in range(rows):
        value = values[basis[row]]
        limited = min(max(value, -1.0), 1.0) if basis[row] < dimension else max(value, 0.0)
        if abs(value - limited) > abs(overshoot):
            leaving, overshoot = row, value - limited
    if leaving < 0:
        return False
    entering, least = -1, math.inf
    for column in range(len(costs)):
        rate = table[leaving, column] * directions[column] * math.copysign(1.0, overshoot)
        if rate > _TOLERANCE and abs(costs[column]) < least * rate:
            entering, least = column, abs(costs[column]) / rate
    if entering < 0:
        return False

    pivot = table[leaving, entering]
    for row in range(rows):
        values[basis[row]] -= table[row, entering] * overshoot / pivot
    values[entering] += overshoot / pivot
    directions[basis[leaving]], directions[entering] = -math.copysign(1.0, overshoot), 0.0
    basis[leaving] = entering
    for column in range(len(costs)):
        table[leaving, column] /= pivot
    for row in range(rows + 1):
        factor = table[row, entering]
        if row != leaving and factor != 0.0:
            for column in range(len(costs)):
                table[row, column] -= factor * table[leaving, column]
    return True

"""Minimises sixteen quadratics over their boxes at once, one in each lane.

Entry `(j, k)` of them all is `load(quadratic, j, k * WIDTH)`. For any shifts of zero or more,

    q(z) = [z, 1]' (Q + diag(shifts)) [z, 1] - sum(shifts) + sum_j shifts[j] (1 - z_j^2),

and completing the squares of the first part leaves a bound. The best shifts are the multipliers
of the semidefinite relaxation, in which each `z_j` is a vector in the unit ball.
"""

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._compiled.jit import subroutine
from palm._compiled.lanes import WIDTH, Lanes, load, store, zeros

# The columns of the work table, which has a row for each of the quadratic's.
MEAN, SPREAD, LOW, HIGH, _SHIFT, _PIVOT, _SOLVED, COLUMNS = range(0, 8 * WIDTH, WIDTH)

_SWEEPS = 8
_MARGIN = 0.1  # added to the shifts where the relaxation is not exact, and so is singular
_LEAST_PIVOT = 0.2  # against the rest of its row


@subroutine
def relax(quadratic: Floats, work: Floats) -> None:
    """Coordinate descent on the relaxation, with the vectors `(MEAN, SPREAD)` held to a plane.

    It goes on from where they are. They describe a distribution of low points.
    """
    one = len(quadratic) - 1
    for axis in range(one):  # off the line, which no step would leave
        store(work, axis, SPREAD, load(work, axis, SPREAD) + (0.2 - 0.067 * (axis * 5 % 7)))
    for _ in range(_SWEEPS):
        for axis in range(one):
            along, across = load(quadratic, axis, one * WIDTH), zeros()
            for other in range(one):
                if other != axis:
                    along += load(quadratic, axis, other * WIDTH) * load(work, other, MEAN)
                    across += load(quadratic, axis, other * WIDTH) * load(work, other, SPREAD)
            curvature = load(quadratic, axis, axis * WIDTH)
            force = max(np.sqrt(along * along + across * across) + 1e-100, curvature)
            inverse = -1.0 / force
            across *= inverse
            store(work, axis, MEAN, along * inverse)
            store(work, axis, SPREAD, across)
            store(work, axis, _SHIFT, force - curvature + _MARGIN * force * across * across)


@subroutine
def certify(quadratic: Floats, factor: Floats, work: Floats) -> Lanes:
    """A lower bound on each quadratic, after `relax`. Outside `LOW` to `HIGH` it is above zero."""
    one = len(quadratic) - 1
    for axis in range(one + 1):
        for other in range(axis, one + 1):
            store(factor, axis, other * WIDTH, load(quadratic, axis, other * WIDTH))
    shifts, size = zeros(), zeros() + 1e-100
    for axis in range(one):
        rest = zeros()
        for other in range(axis + 1, one + 1):
            rest += abs(load(factor, axis, other * WIDTH))
        diagonal = load(factor, axis, axis * WIDTH)
        pivot = max(diagonal + load(work, axis, _SHIFT), _LEAST_PIVOT * rest + 1e-100)
        shift, inverse = max(zeros(), pivot - diagonal), 1.0 / pivot
        for other in range(axis + 1, one + 1):
            ratio = load(factor, axis, other * WIDTH) * inverse
            for column in range(other * WIDTH, (one + 1) * WIDTH, WIDTH):
                entry = load(factor, other, column) - ratio * load(factor, axis, column)
                store(factor, other, column, entry)
            store(factor, axis, other * WIDTH, ratio)
        store(work, axis, _SHIFT, shift)
        store(work, axis, _PIVOT, inverse)
        shifts += shift
        size += shift + (pivot + rest) * (pivot + rest) * inverse  # bounds the backward error
    last = load(factor, one, one * WIDTH)
    bound = last - shifts - 4.0 * (one + 4.0) * ULP * (size + abs(last))
    _confine(factor, work, bound - 1e-9 * size, size)
    return bound


@subroutine
def _confine(factor: Floats, work: Floats, bound: Lanes, size: Lanes) -> None:
    """`q >= bound + (z_j - centre_j)^2 / inverse(Q + shifts)_jj + shifts[j] (1 - z_j^2)`."""
    one = len(factor) - 1
    for axis in range(one):
        for other in range(axis, one + 1):
            store(work, other, _SOLVED, zeros() + (1.0 if other == axis else 0.0))
        softness = zeros()
        for row in range(axis, one):
            solved = load(work, row, _SOLVED)
            softness += solved * solved * load(work, row, _PIVOT)
            for other in range(row + 1, one + 1):
                entry = load(work, other, _SOLVED) - solved * load(factor, row, other * WIDTH)
                store(work, other, _SOLVED, entry)
        stiffness, shift = 1.0 / softness, load(work, axis, _SHIFT)
        for end in range(2):
            # Walk inward from that end: the parabola is `excess - 2 fall y + curvature y^2`.
            side = 2.0 * end - 1.0
            distance = 1.0 - side * load(work, one, _SOLVED)
            excess = max(bound + stiffness * distance * distance, 0.0)
            fall = stiffness * distance - shift
            # Padding the discriminant errs toward a shorter step, where the root is ill-posed.
            square = max(fall * fall - (stiffness - shift) * excess, 0.0) + 1e-12 * size * size
            step = min(excess / max(fall + np.sqrt(square), 1e-200), 2.0) * (1.0 - 1e-3)
            store(work, axis, HIGH if end else LOW, side * (1.0 - step))

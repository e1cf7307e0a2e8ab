"""Quadratics over a box: the currency in which bounds are added up and compared.

A box is `x = centre + half * z` with `z` in `[-1, 1]^D`. A quadratic is a symmetric matrix of
side `D + 1`, standing for `[z, 1]' Q [z, 1]`: its last row holds the linear part and the constant.
"""

import math
from typing import Any

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._compiled.jit import inlined, subroutine

# The rows of the `work` array that these functions share. Rows from _FACTOR on hold a matrix.
POINT, LOW, HIGH, _CURVATURE, _LEAST, _GRADIENT, _SHIFT, _FACTOR = range(8)
_SWEEPS = 12


def quadratic_work(dimension: int) -> Floats:
    return np.zeros((_FACTOR + dimension, dimension))


@inlined
def centre_and_half(lower: Any, upper: Any) -> tuple[Any, Any]:
    """The centre of an interval or box, and half-widths that are rounded outward."""
    centre = 0.5 * lower + 0.5 * upper
    return centre, np.maximum(upper - centre, centre - lower) * (1.0 + 4.0 * ULP)


@inlined
def cut_interval(lower: float, upper: float, low: float, high: float) -> tuple[float, float]:
    """The part of an interval where `low <= z <= high`, rounded outward."""
    centre, half = centre_and_half(lower, upper)
    margin = 4.0 * ULP * (abs(centre) + half)
    return max(lower, centre + half * low - margin), min(upper, centre + half * high + margin)


@inlined
def clear(matrix: Floats) -> None:
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            matrix[row, column] = 0.0


@inlined
def add_term(quadratic: Floats, first: int, second: int, coefficient: float) -> None:
    """Add `coefficient * z[first] * z[second]`, where the index `D` stands for one."""
    quadratic[first, second] += 0.5 * coefficient
    quadratic[second, first] += 0.5 * coefficient


@inlined
def _parabola_minimiser(curvature: float, half_slope: float) -> float:
    """Where `curvature * z^2 + 2 * half_slope * z` is least on `[-1, 1]`."""
    if curvature > abs(half_slope):
        return -half_slope / curvature
    return -math.copysign(1.0, half_slope)


@inlined
def _allowance(dimension: int, size: float) -> float:
    """The rounding error of minimising a quadratic whose entries sum to `size` in magnitude."""
    return 8.0 * (dimension + 2) * ULP * size


@subroutine
def separable_minimum(quadratic: Floats, work: Floats) -> float:
    """A lower bound on the quadratic, exact without cross terms. The point is `work[POINT]`.

    `2 Q_jk z_j z_k >= -|Q_jk| (z_j^2 + z_k^2)` leaves one parabola for each axis.
    """
    one = len(quadratic) - 1
    least, size = 0.0, 0.0
    for axis in range(one):
        coupling = 0.0
        for other in range(one):
            coupling += abs(quadratic[axis, other]) if other != axis else 0.0
        curvature, half_slope = quadratic[axis, axis] - coupling, quadratic[axis, one]
        z = _parabola_minimiser(curvature, half_slope)
        work[POINT, axis], work[_CURVATURE, axis] = z, curvature
        work[_LEAST, axis] = z * (curvature * z + 2.0 * half_slope)
        least += work[_LEAST, axis]
        size += abs(quadratic[axis, axis]) + coupling + 2.0 * abs(half_slope)
    constant: float = quadratic[one, one]
    return constant + least - (_allowance(one, size) + 4.0 * ULP * abs(constant))


@subroutine
def confine(quadratic: Floats, slack: float, work: Floats) -> None:
    """Intervals `work[LOW]` to `work[HIGH]` that hold each point where the quadratic is low.

    Low means at most `slack >= 0` above `separable_minimum`, which must just have run. No single
    parabola can then be more than `slack` above its own minimum.
    """
    one = len(quadratic) - 1
    for axis in range(one):
        curvature, half_slope = work[_CURVATURE, axis], quadratic[axis, one]
        level = work[_LEAST, axis] + slack
        for row, side in ((LOW, -1.0), (HIGH, 1.0)):
            # Walk inward from the end `side`: the parabola is `excess - 2 fall y + curvature y^2`.
            excess = curvature + 2.0 * half_slope * side - level
            fall = curvature + half_slope * side
            step = 0.0
            if excess > 0.0:
                scale = 1.0 / (excess + abs(fall) + abs(curvature))  # keeps the squares in range
                excess, fall = excess * scale, fall * scale
                # Padding the discriminant errs toward a shorter step, where the root is ill-posed.
                root = math.sqrt(max(fall * fall - curvature * scale * excess, 0.0) + 1e-12)
                step = min(excess / (fall + root), 2.0) * (1.0 - 1e-3)
            work[row, axis] = side * (1.0 - step)


@subroutine
def minimum(quadratic: Floats, work: Floats) -> float:
    """A lower bound on the quadratic, usually exact. The point is `work[POINT]`.

    Adding `shift_j (z_j^2 - 1) <= 0` on each axis makes it convex, and a convex function lies
    above its tangent plane at any point. The shifts start as the multipliers of a local minimum,
    which costs nothing there, and grow only as far as convexity needs.
    """
    one = len(quadratic) - 1
    for axis in range(one):
        work[_SHIFT, axis] = 0.0
    _descend(quadratic, work)
    for axis in range(one):
        if abs(work[POINT, axis]) == 1.0:
            work[_SHIFT, axis] = max(-work[_GRADIENT, axis] * work[POINT, axis], 0.0)
    if not _convexify(quadratic, work, False):
        _convexify(quadratic, work, True)
        _descend(quadratic, work)

    _update_gradient(quadratic, work)
    least, size = 0.0, 0.0
    for axis in range(one):
        z, gradient = work[POINT, axis], work[_GRADIENT, axis]
        least += z * (quadratic[axis, one] - gradient) - 2.0 * abs(gradient) - work[_SHIFT, axis]
        size += work[_SHIFT, axis] + abs(quadratic[axis, one])
        for other in range(one):
            size += abs(quadratic[axis, other])
    constant: float = quadratic[one, one]
    return constant + least - ((one + 1) * _allowance(one, size) + 4.0 * ULP * abs(constant))


@subroutine
def _update_gradient(quadratic: Floats, work: Floats) -> None:
    """Half the gradient of the shifted quadratic at the point."""
    one = len(quadratic) - 1
    for axis in range(one):
        gradient = quadratic[axis, one] + work[_SHIFT, axis] * work[POINT, axis]
        for other in range(one):
            gradient += quadratic[axis, other] * work[POINT, other]
        work[_GRADIENT, axis] = gradient


@subroutine
def _descend(quadratic: Floats, work: Floats) -> None:
    """Coordinate descent on the shifted quadratic, from the point."""
    one = len(quadratic) - 1
    _update_gradient(quadratic, work)
    for _ in range(_SWEEPS):
        moved = 0.0
        for axis in range(one):
            curvature, z = quadratic[axis, axis] + work[_SHIFT, axis], work[POINT, axis]
            work[POINT, axis] = _parabola_minimiser(
                curvature, work[_GRADIENT, axis] - curvature * z
            )
            step = work[POINT, axis] - z
            if step != 0.0:
                moved = max(moved, abs(step))
                work[_GRADIENT, axis] += work[_SHIFT, axis] * step
                for other in range(one):
                    work[_GRADIENT, other] += quadratic[axis, other] * step
        if moved < 1e-3:
            break


@subroutine
def _convexify(quadratic: Floats, work: Floats, repair: bool) -> bool:
    """Whether the shifted quadratic is convex, by Cholesky's elimination.

    With `repair`, each shift is raised until its pivot is large enough to spare the later ones.
    """
    one = len(quadratic) - 1
    factor = work[_FACTOR:]
    for axis in range(one):
        for other in range(axis, one):
            factor[axis, other] = quadratic[axis, other]
        factor[axis, axis] += work[_SHIFT, axis]
    for axis in range(one):
        pivot, needed = factor[axis, axis], 0.0
        for other in range(axis + 1, one):
            entry = abs(factor[axis, other])
            if entry > 0.0:
                needed += entry * (entry / max(factor[other, other], entry) if repair else 1e-8)
        if not pivot >= needed:
            if not repair:
                return False
            work[_SHIFT, axis] += needed - pivot
            pivot = needed
        for other in range(axis + 1, one):
            if factor[axis, other] != 0.0 and pivot > 0.0:
                ratio = factor[axis, other] / pivot
                for column in range(other, one):
                    factor[other, column] -= ratio * factor[axis, column]
    return True

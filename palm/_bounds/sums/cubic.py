"""A bound that replaces each term by a cubic in its squared distance."""

import math

from palm._base.arrays import ULP, Floats, Ints
from palm._bounds.quadratics.box import add_term
from palm._bounds.sums.polynomial import (
    AXIS,
    DEGREE,
    FACTORS,
    FIRST,
    PARENT,
    SECOND,
    SQUARED,
    Scratch,
    add_moments,
    add_radial,
    fold,
    squared_radius,
    start_moments,
)
from palm._compiled.jit import inlined, subroutine
from palm._compiled.lanes import WIDTH, Lanes, load, store, total, zeros
from palm._model.kernels import Kernel, profile
from palm._objective.terms import HALF, TILE, Terms, distances, is_out_of_reach

# Where the cubic from below touches the profile, in half-ranges from the middle. At 1/2 it errs
# least on average. At sqrt(1/2) it runs parallel to the cubic from above, so their terms cancel.
_NODE = 0.625
_GROWTH = 512.0  # bounds the cubic's coefficients, and so how far it magnifies rounding


@inlined
def _cubic_above(kernel: Kernel, middle: Lanes, reach: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """`p(y) >= phi(middle + reach y)` on `[-1, 1]`: the error is `phi'''' y^2 (1 - y^2) / 24`."""
    height, slope, _ = profile(kernel, middle)
    left, right = profile(kernel, middle - reach)[0], profile(kernel, middle + reach)[0]
    slope *= reach
    return height, slope, 0.5 * (left + right) - height, 0.5 * (right - left) - slope


@inlined
def _cubic_below(kernel: Kernel, middle: Lanes, reach: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """`p(y) <= phi(middle + reach y)`: the error is `phi'''' (y^2 - _NODE^2)^2 / 24`."""
    left, left_slope, _ = profile(kernel, middle - _NODE * reach)
    right, right_slope, _ = profile(kernel, middle + _NODE * reach)
    slope = 0.5 * reach * (left_slope + right_slope)
    square = (0.25 / _NODE) * reach * (right_slope - left_slope)
    cube = (0.5 / _NODE**2) * (slope - (0.5 / _NODE) * (right - left))
    return 0.5 * (left + right) - _NODE**2 * square, slope - 3.0 * _NODE**2 * cube, square, cube


@subroutine
def cubic(terms: Terms, scratch: Scratch, is_scored: bool) -> None:
    """`sum(t) >= sum_i w_i p_i(|t - u_i|^2)`, with each cubic `p_i` on the safe side of `phi`.

    The fourth derivative of `phi` is positive, so Hermite interpolation errs to a known side.
    The cubics are added before they are bounded, which keeps the weights' cancellation to third
    order with no need for a norm. If asked, it scores each axis by its share of their errors.
    """
    monomials, box, moments = scratch.monomials, scratch.box, scratch.moments
    offsets, factors = scratch.offsets, scratch.factors
    size, radius = terms.weights.shape[1], squared_radius(box)
    start_moments(monomials, box, moments)
    for axis in range(len(scratch.scores)):
        scratch.scores[axis] = 0.0
    for start in range(0, size, TILE):
        if is_out_of_reach(terms, box, start):
            continue
        count = min(TILE, size - start)
        for column in range(0, count, WIDTH):
            central, near, far = distances(terms, box, start + column, offsets, column)
            # The lowest node must not round past `near`: a Matérn profile is steep close to zero.
            middle = 0.5 * (far + near)
            reach = min(0.5 * (far - near) + 4.0 * ULP * middle, middle)
            if terms.weights[0, start + column] < 0:
                c0, c1, c2, c3 = _cubic_above(terms.kernel, middle, reach)
            else:
                c0, c1, c2, c3 = _cubic_below(terms.kernel, middle, reach)
            # Expand about the vertices' mean squared distance, `|u|^2 + r^2`.
            inverse = 1.0 / reach
            y = (central + radius - middle) * inverse
            scale = load(terms.weights, 0, start + column)
            store(factors, FACTORS, column, abs(scale * c3))
            store(factors, 0, column, scale * (c0 + y * (c1 + y * (c2 + y * c3))))
            scale *= inverse
            store(factors, 1, column, scale * (c1 + y * (2.0 * c2 + 3.0 * y * c3)))
            scale *= inverse
            store(factors, 2, column, scale * (c2 + 3.0 * y * c3))
            store(factors, 3, column, scale * inverse * c3)
        for axis in range(len(scratch.scores) if is_scored else 0):
            half, shares = box[HALF, axis], zeros()
            for column in range(0, count, WIDTH):
                lever = abs(load(offsets, axis, column)) + 0.25 * half
                shares += load(factors, FACTORS, column) * lever
            scratch.scores[axis] += half * total(shares)
        for power in range(4):
            add_moments(monomials, offsets, factors, power, count, power, moments)
    _fold_cubics(scratch, radius)
    one = len(terms.axes)
    scratch.quadratic[one, one] -= _GROWTH * terms.rounding


@subroutine
def _fold_cubics(scratch: Scratch, radius: float) -> None:
    """A quadratic below `sum_i sum_k a_ik (s - 2 u_i . t)^k`, where `s = |t|^2 - r^2 <= 0`.

    By powers of `s` that is `F0(z) + s F1(z) + s^2 F2(z) + s^3 F3`, with `Fm` of degree `3 - m`.
    `s` times the linear part of `F1` joins the cubic `F0`. The rest is at least `s * steepest`.
    """
    monomials, box, moments = scratch.monomials, scratch.box, scratch.moments
    quadratic, mixed = scratch.quadratic, scratch.work[0]
    one = box.shape[1]
    steepest = moments[1, 0] + radius**2 * max(moments[3, 0], 0.0)
    least_f2 = moments[2, 0]
    for row in range(len(monomials)):
        if monomials[row, DEGREE] == 1:
            mixed[monomials[row, AXIS]] = -4.0 * moments[2, row] * moments[FACTORS, row]
    for row in range(len(monomials)):
        degree, scale = monomials[row, DEGREE], moments[FACTORS, row]
        if degree == 0:
            coefficient = moments[0, row]
        elif degree == 1:
            coefficient = -2.0 * scale * moments[1, row] - radius * mixed[monomials[row, AXIS]]
            least_f2 -= 6.0 * abs(scale * moments[3, row])
        elif degree == 2:
            coefficient = 8.0 * scale * moments[2, row]
            in_f1 = 24.0 * scale * moments[3, row]
            is_square = monomials[row, FIRST] == monomials[row, SECOND]
            steepest += max(in_f1, 0.0) if is_square else abs(in_f1)
        elif degree == 3:
            coefficient = -48.0 * scale * moments[3, row]
            squared = monomials[row, SQUARED]
            if squared >= 0:
                coefficient += box[HALF, squared] ** 2 * mixed[monomials[row, FIRST]]
            moments[0, row] = coefficient
        if degree <= 2:
            fold(quadratic, monomials, row, coefficient)
    steepest += radius * max(-least_f2, 0.0)
    add_radial(quadratic, box, steepest)
    quadratic[one, one] -= steepest * radius
    _fold_cubes(quadratic, monomials, moments[0], mixed)


@subroutine
def _fold_cubes(quadratic: Floats, monomials: Ints, coefficients: Floats, slopes: Floats) -> None:
    """Add a quadratic below the terms of degree three, to one that holds those of lower degree.

    Most boxes are lowest at a vertex, so these are exact there, for a side `v` of 1 or -1:

        c z_i^2 z_j >= c z_j - |c| (1 - z_i^2),    c z_i z_j z_k >= c v z_j z_k - |c| (1 - v z_i).

    The second takes the downhill side of the steepest axis, and uses up some of its slope. Where
    none is steep enough to stay lowest on that side, the term is `-|c|`.
    """
    one, size, count = len(quadratic) - 1, 0.0, 0
    for axis in range(one):
        slopes[axis] = abs(quadratic[axis, one])
        for other in range(one + 1):
            size += abs(quadratic[axis, other])
    error = 0.0
    for row in range(len(monomials)):
        if monomials[row, DEGREE] != 3:
            continue
        coefficient, squared = coefficients[row], monomials[row, SQUARED]
        error, count = error + abs(coefficient), count + 1
        if squared >= 0:
            add_term(quadratic, monomials[row, FIRST], one, coefficient)
            quadratic[squared, squared] += abs(coefficient)
            continue
        parent, steepest = monomials[row, PARENT], monomials[row, AXIS]
        first, second = monomials[parent, FIRST], monomials[parent, SECOND]
        if slopes[first] > slopes[steepest]:
            steepest, first = first, steepest
        if slopes[second] > slopes[steepest]:
            steepest, second = second, steepest
        if slopes[steepest] > abs(coefficient):
            slopes[steepest] -= abs(coefficient)
            side = -math.copysign(1.0, quadratic[steepest, one])
            add_term(quadratic, first, second, side * coefficient)
            add_term(quadratic, steepest, one, side * abs(coefficient))
    quadratic[one, one] -= error + 4.0 * count * ULP * (size + error)

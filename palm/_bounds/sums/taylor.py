"""Taylor's polynomial at a box's centre, with a remainder from the Hilbert-space norm."""

import math
from typing import Any

import numpy as np

from palm._base.arrays import ULP
from palm._bounds.sums.polynomial import (
    DEGREE,
    FACTORS,
    Scratch,
    add_moments,
    add_radial,
    fold,
    squared_radius,
    start_moments,
)
from palm._compiled.jit import inlined, subroutine
from palm._compiled.lanes import WIDTH, load, store
from palm._model.kernels import MATERN12, MATERN32, MATERN52, RBF, Kernel, profile
from palm._objective.terms import TILE, Terms, distances, is_out_of_reach


@inlined
def smoothness(kernel: Kernel) -> int:
    """How many derivatives every function in the kernel's space has, up to two."""
    return 0 if kernel.family == MATERN12 else 1 if kernel.family == MATERN32 else 2


@subroutine
def leading_remainder(kernel: Kernel, order: int) -> tuple[float, float]:
    """`(c, p)` with `V_order(r) <= c (r^2)^p` for all `r`, for an order up to the smoothness."""
    if kernel.family == MATERN12:
        return 2.0, 0.5
    if kernel.family == MATERN32:
        return (3.0, 1.0) if order == 0 else (4.0 * math.sqrt(3.0), 1.5)
    if kernel.family == MATERN52:
        if order == 2:
            return 20.0 * math.sqrt(5.0) / 3.0, 2.5
        return (5.0 / 3.0, 1.0) if order == 0 else (25.0 / 4.0, 2.0)
    tail = 0.0 if kernel.family == RBF else 1.0 / kernel.shape
    if order == 2:
        return (5.0 / 12.0) * (1.0 + tail) * (1.0 + 2.0 * tail), 3.0
    return (1.0, 1.0) if order == 0 else (0.75 * (1.0 + tail), 2.0)


@subroutine
def remainder_variance(kernel: Kernel, order: int, squared: Any) -> Any:
    """At least `V_order(r)`: the squared norm of "value at distance r, less Taylor's polynomial".

    It rises with `r`. The closed form cancels for small `r`, where the leading term takes over.
    """
    height, slope, bend = profile(kernel, squared)
    _, first_slope, first_bend = profile(kernel, 0.0)
    growth = 0.0 * squared
    if order == 1:
        growth = squared * (4.0 * slope - 2.0 * first_slope)
    elif order == 2:
        growth = squared * (2.0 * slope + squared * (3.0 * first_bend - 4.0 * bend))
    closed = 2.0 - 2.0 * height + growth + 256.0 * ULP * (2.0 + abs(growth))
    coefficient, power = leading_remainder(kernel, order)
    return np.minimum(closed, coefficient * squared**power) * (1.0 + 2.0**-40)


@subroutine
def taylor(terms: Terms, scratch: Scratch, norm: float, order: int) -> None:
    """`sum(t) >= T_order(t) - norm * sqrt(V_order(r))`, by Cauchy-Schwarz in the kernel's space.

    The size of the weights drops out, so this survives noise-free fits.
    """
    monomials, box, moments = scratch.monomials, scratch.box, scratch.moments
    offsets, factors, quadratic = scratch.offsets, scratch.factors, scratch.quadratic
    one, size = terms.centres.shape
    order = min(order, smoothness(terms.kernel))
    start_moments(monomials, box, moments)
    for start in range(0, size, TILE):
        if is_out_of_reach(terms, box, start):
            continue
        count = min(TILE, size - start)
        for column in range(0, count, WIDTH):
            central = distances(terms, box, start + column, offsets, column)[0]
            height, slope, bend = profile(terms.kernel, central)
            weights = load(terms.weights, 0, start + column)
            store(factors, 0, column, weights * height)
            store(factors, 1, column, weights * slope * -2.0)
            store(factors, 2, column, weights * bend * 4.0)
        for degree in range(order + 1):
            add_moments(monomials, offsets, factors, degree, count, degree, moments)

    for row in range(len(monomials)):
        degree = monomials[row, DEGREE]
        if degree <= order:
            fold(quadratic, monomials, row, moments[degree, row] * moments[FACTORS, row])
    if order == 2:
        add_radial(quadratic, box, -0.5 * moments[1, 0])
    radius = squared_radius(box)
    remainder = norm * math.sqrt(remainder_variance(terms.kernel, order, radius))
    quadratic[one, one] -= remainder + terms.rounding * (1.0 + 3.0 * math.sqrt(radius)) ** 2

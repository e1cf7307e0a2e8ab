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
from palm._compiled.jit import subroutine
from palm._compiled.lanes import WIDTH, load, store
from palm._model.kernels import Kernel, leading_remainder, profile, smoothness
from palm._objective.terms import TILE, Terms, distances, is_out_of_reach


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

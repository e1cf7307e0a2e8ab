"""The RBF kernel's own power series, whose coefficients are orthogonal in its Hilbert space.

    sum(t) = exp(-|t|^2 / 2) sum_b m_b t^b / b!,    m_b = sum_i w_i exp(-|u_i|^2 / 2) u_i^b,

and `norm^2 = sum_b m_b^2 / b!`. So the coefficients computed are taken out of the remainder.
"""

import math

import numpy as np

from palm._base.arrays import ULP
from palm._bounds.sums.polynomial import (
    DEGREE,
    FACTORIAL,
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
from palm._objective.terms import TILE, Terms, distances, is_out_of_reach


@inlined
def _exponential_tail(order: int, x: float) -> float:
    """At least `sum_{n > order} x^n / n!`."""
    term, tail, n = 1.0, 0.0, 0
    while n <= order or n < 2.0 * x or term > 1e-3 * tail:
        n += 1
        term *= x / n
        tail += term if n > order else 0.0
    return (tail + term * x / (n + 1 - x)) * (1.0 + 2.0**-40)


@subroutine
def series(terms: Terms, scratch: Scratch, norm: float, order: int, level: float) -> None:
    """A quadratic `q` with `sum(t) >= level + exp(-|t|^2 / 2) (q(t) - level)`.

    So `sum >= min(q, level)`, which is all that a search with that cutoff needs. Without a finite
    level, `q` is weakened until `sum >= q`, so that it can be added to other quadratics.
    """
    monomials, box, moments = scratch.monomials, scratch.box, scratch.moments
    offsets, factors, quadratic = scratch.offsets, scratch.factors, scratch.quadratic
    one, size = terms.centres.shape
    start_moments(monomials, box, moments)
    for start in range(0, size, TILE):
        if is_out_of_reach(terms, box, start):
            continue
        count = min(TILE, size - start)
        for column in range(0, count, WIDTH):
            central = distances(terms, box, start + column, offsets, column)[0]
            weights = load(terms.weights, 0, start + column)
            store(factors, 0, column, weights * np.exp(-0.5 * central))
        add_moments(monomials, offsets, factors, 0, count, order, moments)

    used, error = 0.0, 0.0
    for row in range(len(monomials)):
        if monomials[row, DEGREE] <= order:
            used += (moments[0, row] / norm) ** 2 / monomials[row, FACTORIAL]
            error += fold(quadratic, monomials, row, moments[0, row] * moments[FACTORS, row])
    # The moments are off by `noise * norm` in the norm that `used` sums.
    noise = 8.0 * terms.rounding / norm
    unused = max(1.0 - used, 0.0) + 2.0 * noise + (len(monomials) + 8) * ULP
    radius = squared_radius(box) * (1.0 + 2.0**-40) + 1e-300
    tail = norm * math.sqrt(unused * _exponential_tail(order, radius))

    # Subtract `reference * (exp(s / 2) - 1)` and the tail, both as lines in `s = |t|^2`.
    reference = level if level < math.inf else moments[0, 0]
    slope = -0.5 * reference
    if reference > 0.0:
        slope = -reference * math.expm1(0.5 * radius) / radius
    elif order >= 3:  # the tail is at most quadratic in s, so the exponential's s^2 offsets it
        tail = max(tail + 0.125 * reference * radius**2, 0.0)
    add_radial(quadratic, box, slope - tail / radius)
    growth = math.exp(0.5 * radius) * (1.0 + math.sqrt(radius)) ** 2
    slip = 8.0 * (one + 4) * ULP * radius * abs(reference) + (len(monomials) + 8) * ULP * error
    quadratic[one, one] -= error + growth * (terms.rounding + slip)

    if not level < math.inf:
        # exp(-s / 2) e >= e - (s / 2) max(e, 0), for the excess e = q - reference.
        excess = 0.0
        for row in range(one + 1):
            for column in range(one + 1):
                entry = quadratic[row, column]
                excess += abs(entry) if row != column else max(entry, 0.0) if row < one else 0.0
        add_radial(quadratic, box, -0.5 * excess)

"""Polynomials in the offset from a box's centre: their moments, and their fold to a quadratic."""

import math
from bisect import bisect_left
from collections import Counter
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._bounds.quadratics.box import add_term, clear, quadratic_work
from palm._compiled.jit import inlined, subroutine
from palm._compiled.lanes import WIDTH, aligned_zeros, load, store, total, zeros
from palm._objective.terms import HALF, TILE, dot

# The columns of a table of monomials `z^b`.
DEGREE = 0
AXIS = 1  # the last factor
PARENT = 2  # the row of the monomial without that factor
FACTORIAL = 3  # b!
FIRST, SECOND = 4, 5  # the quadratic's entry that it folds into, or -1 for none
SQUARED = 6  # an axis that it holds twice, or -1
NEXT = 7  # the first row after its multiples
POWER = 8  # of its last factor

FACTORS = 4  # rows of per-term factors, and of the moments that each gives
_ROW = TILE + 8  # one cache line more, so that rows do not compete for the same cache sets


@lru_cache(maxsize=32)
def monomial_table(free: int, dimension: int, order: int) -> Ints:
    """Monomials of the first `free` axes up to degree `order`, each before its multiples."""
    monomials = sorted(
        factors
        for degree in range(order + 1)
        for factors in combinations_with_replacement(range(free), degree)
    )
    rows = {factors: row for row, factors in enumerate(monomials)}
    table = []
    for factors in monomials:
        powers = Counter(factors)
        kept = factors if len(factors) <= 2 else [axis for axis in powers if powers[axis] % 2]
        entry = [*kept, dimension, dimension][:2] if len(kept) <= 2 else [-1, -1]
        squared = next((axis for axis in powers if powers[axis] > 1), -1)
        factorial = math.prod(map(math.factorial, powers.values()))
        last = factors[-1] if factors else -1
        following = bisect_left(monomials, (*factors, free))
        parent = rows[factors[:-1]]
        table.append(
            [len(factors), last, parent, factorial, *entry, squared, following, powers[last]]
        )
    return np.array(table, dtype=np.int64)


class Scratch(NamedTuple):
    """One thread's memory for bounding a box."""

    monomials: Ints
    box: Floats  # (2, axes)
    offsets: Floats  # (axes, _ROW)
    factors: Floats  # (FACTORS + order, _ROW): per-term factors, then products along a monomial
    moments: Floats  # (FACTORS + 1, monomials): for each factor, then `half^b / b!`
    scores: Floats  # (axes,): how much of a bound's error each axis causes
    quadratic: Floats
    work: Floats


def scratch_for(free: int, dimension: int, order: int) -> Scratch:
    monomials = monomial_table(free, dimension, order)
    return Scratch(
        monomials,
        box=np.zeros((2, dimension)),
        offsets=aligned_zeros(dimension, _ROW),
        factors=aligned_zeros(FACTORS + order, _ROW),
        moments=np.zeros((FACTORS + 1, len(monomials))),
        scores=np.zeros(dimension),
        quadratic=np.zeros((dimension + 1, dimension + 1)),
        work=quadratic_work(dimension),
    )


@inlined
def squared_radius(box: Floats) -> float:
    radius = 0.0
    for axis in range(box.shape[1]):
        radius += box[HALF, axis] ** 2
    return radius


@inlined
def add_radial(quadratic: Floats, box: Floats, coefficient: float) -> None:
    """Add `coefficient * |t|^2`, where `t = half * z` is the offset in lengthscales."""
    for axis in range(box.shape[1]):
        quadratic[axis, axis] += coefficient * box[HALF, axis] ** 2


@subroutine
def start_moments(monomials: Ints, box: Floats, moments: Floats) -> None:
    """Zero the moments, and set their last row to `half^b / b!`."""
    clear(moments)
    moments[FACTORS, 0] = 1.0
    for row in range(1, len(monomials)):
        growth = box[HALF, monomials[row, AXIS]] / monomials[row, POWER]
        moments[FACTORS, row] = moments[FACTORS, monomials[row, PARENT]] * growth


@subroutine
def add_moments(
    monomials: Ints,
    offsets: Floats,
    factors: Floats,
    factor: int,
    count: int,
    order: int,
    moments: Floats,
) -> None:
    """Add `sum_i factors[factor, i] * offsets[:, i]^b` to `moments[factor]`, for `|b| <= order`.

    A monomial's products extend its parent's, so each costs one multiplication a term.
    """
    subtotal = zeros()
    for column in range(0, count, WIDTH):
        subtotal += load(factors, factor, column)
    moments[factor, 0] += total(subtotal)
    row = 1
    while order and row < len(monomials):
        degree, axis = monomials[row, DEGREE], monomials[row, AXIS]
        parent = factor if degree == 1 else FACTORS + degree - 1
        sibling = monomials[row, NEXT]
        if degree == order and sibling < len(monomials) and monomials[sibling, DEGREE] == degree:
            # Loads are the bottleneck, so two siblings share those of their parent.
            first, second = zeros(), zeros()
            for column in range(0, count, WIDTH):
                products = load(factors, parent, column)
                first += products * load(offsets, axis, column)
                second += products * load(offsets, axis + 1, column)
            moments[factor, row] += total(first)
            moments[factor, sibling] += total(second)
            row = monomials[sibling, NEXT]
        elif degree == order:
            moments[factor, row] += dot(factors, parent, offsets, axis, count)
            row = sibling
        else:
            subtotal = zeros()
            for column in range(0, count, WIDTH):
                products = load(factors, parent, column) * load(offsets, axis, column)
                store(factors, FACTORS + degree, column, products)
                subtotal += products
            moments[factor, row] += total(subtotal)
            row += 1


@inlined
def fold(quadratic: Floats, monomials: Ints, row: int, coefficient: float) -> float:
    """Add a quadratic to stand for `coefficient * z^b`, and return the most by which it differs.

    Up to degree two it is exact. Above that, `z^b` is its odd factors times an even power in
    `[0, 1]`, which is one half give or take one half. Three or more odd factors count as error.
    """
    first, second = monomials[row, FIRST], monomials[row, SECOND]
    if first < 0:
        return abs(coefficient)
    if monomials[row, DEGREE] <= 2:
        add_term(quadratic, first, second, coefficient)
        return 0.0
    add_term(quadratic, first, second, 0.5 * coefficient)
    return 0.5 * abs(coefficient)

"""The terms of a kernel sum, laid out for vector instructions, and the loops that add them up."""

from typing import NamedTuple

import numpy as np

from palm._arrays import ULP, Floats, Ints
from palm._compiled.jit import compiled, inlined
from palm._compiled.lanes import WIDTH, Lanes, aligned_zeros, load, store, total, zeros
from palm._kernels import Kernel, profile

inlined(profile)

TILE = 16 * WIDTH  # terms handled at once: their rows stay in the first-level cache

# The rows of a box in a kernel sum's own axes.
CENTRE = 0  # in the user's units, from the origin
HALF = 1  # in lengthscales


class Terms(NamedTuple):
    """`sum_i weights[i] * profile(|(x[axes] - origin - centres[:, i]) * inverse_lengths|)`.

    Each run of `WIDTH` terms has weights of one sign, padded with zeros after the first.
    """

    kernel: Kernel
    centres: Floats  # (axes, terms)
    weights: Floats  # (1, terms)
    axes: Ints  # the inputs that the sum depends on
    origin: Floats
    inverse_lengths: Floats
    precision: float  # the relative error of a sum over the terms
    rounding: float  # precision * sum |weights|


def lay_out(centres: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Transpose the centres, group the terms by sign, and pad each group to whole vectors."""
    groups = np.flatnonzero(weights < 0), np.flatnonzero(weights > 0)
    order = np.concatenate([np.append(group, [-1] * (-len(group) % WIDTH)) for group in groups])
    order = order.astype(np.int64)
    table = aligned_zeros(centres.shape[1] + 1, len(order))
    table[:-1] = centres[order].T
    table[-1] = np.where(order < 0, 0.0, weights[order])
    return table[:-1], table[-1:]


def summation_precision(terms: int, dimension: int) -> float:
    """The error of a kernel sum, relative to `sum |weights|`. docs/method.md derives it."""
    depth = min(terms, TILE) // WIDTH + 4 + terms // TILE + 1
    return (depth + dimension + 24) * ULP


@inlined
def distances(
    terms: Terms, box: Floats, first: int, offsets: Floats, column: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Squared distances from a vector of terms to a box: to its centre, the least and the most.

    The offsets from the centre, in lengthscales, are left in `offsets[:, column:]`. The range is
    rounded outward, and is never so narrow that rounding could hide its inside.
    """
    central, near, far = zeros(), zeros(), zeros()
    for axis in range(len(terms.axes)):
        offset = (load(terms.centres, axis, first) - box[CENTRE, axis]) * terms.inverse_lengths[
            axis
        ]
        store(offsets, axis, column, offset)
        reach = box[HALF, axis] * (1.0 + 16.0 * ULP)
        inner, outer = max(abs(offset) - reach, 0.0), abs(offset) + reach
        central += offset * offset
        near += inner * inner
        far += outer * outer
    return central, near * (1.0 - 2.0**-40), far * (1.0 + 2.0**-40) + 1e-40


@inlined
def dot(table: Floats, row: int, other: Floats, other_row: int, count: int) -> float:
    """The inner product of the first `count` entries of two rows."""
    products = zeros()
    for column in range(0, count, WIDTH):
        products += load(table, row, column) * load(other, other_row, column)
    return total(products)  # type: ignore[no-any-return]


@compiled
def evaluate(
    terms: Terms, points: Floats, values: Floats, gradients: Floats, box: Floats, work: Floats
) -> None:
    """Add the sum at each point to `values`, and its gradient to `gradients` unless that is empty.

    `box` is (2, axes) and `work` is (axes + 1, TILE).
    """
    dimension, size = terms.centres.shape
    for point in range(len(points)):
        for axis in range(dimension):
            box[CENTRE, axis] = points[point, terms.axes[axis]] - terms.origin[axis]
        value = 0.0
        for start in range(0, size, TILE):
            count = min(TILE, size - start)
            subtotal = zeros()
            for column in range(0, count, WIDTH):
                squared = distances(terms, box, start + column, work, column)[0]
                height, slope, _ = profile(terms.kernel, squared)
                weights = load(terms.weights, 0, start + column)
                subtotal += weights * height
                store(work, dimension, column, weights * slope)
            value += total(subtotal)
            for axis in range(dimension if len(gradients) else 0):
                pull = dot(work, axis, work, dimension, count) * terms.inverse_lengths[axis]
                gradients[point, terms.axes[axis]] -= 2.0 * pull
        values[point] += value


@compiled
def gram_rows(terms: Terms, first: int, sums: Floats, box: Floats, work: Floats) -> None:
    """Rows of `K w` from `first` on, by halves: `w @ sums` over all rows is `w' K w`.

    By symmetry, a row counts the terms before its own vector twice and skips those after it.
    """
    for index in range(len(sums)):
        row = first + index
        for axis in range(len(terms.axes)):
            box[CENTRE, axis] = terms.centres[axis, row]
        own = row - row % WIDTH
        sums[index] = 0.0
        for start in range(0, own + 1, TILE):
            subtotal = zeros()
            for term in range(start, min(start + TILE, own + 1), WIDTH):
                height = profile(terms.kernel, distances(terms, box, term, work, 0)[0])[0]
                subtotal += load(terms.weights, 0, term) * height * (1.0 if term == own else 2.0)
            sums[index] += total(subtotal)

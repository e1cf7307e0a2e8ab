"""The terms of a kernel sum, laid out for vector instructions, and the loops that add them up."""

import math
from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Floats, Ints
from palm._compiled.jit import compiled, inlined
from palm._compiled.lanes import WIDTH, Lanes, aligned_zeros, load, store, total, zeros
from palm._model.kernels import (
    Kernel,
    is_gaussian,
    leading_remainder,
    profile,
    reach_of,
    smoothness,
)

for shared in (profile, is_gaussian, smoothness, reach_of, leading_remainder):
    inlined(shared)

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
    tiles: Floats  # (tiles, 2, axes): the box around each tile's centres
    axes: Ints  # the inputs that the sum depends on
    origin: Floats
    inverse_lengths: Floats
    precision: float  # the relative error of a sum over the terms
    rounding: float  # precision * sum |weights|


def lay_out(centres: Floats, weights: Floats, lengths: Floats) -> tuple[Floats, Floats, Floats]:
    """The `centres`, `weights` and `tiles` of `Terms`."""
    order = []
    for group in ((weights < 0).nonzero()[0], (weights > 0).nonzero()[0]):
        order += _neighbours_together(group, centres, lengths)
        order.append(order[-1][-1:].repeat(-len(group) % WIDTH))
    indices = np.concatenate(order)
    table = aligned_zeros(centres.shape[1] + 1, len(indices))
    table[:-1], table[-1] = centres.take(indices, axis=0).T, weights[indices]
    table[-1, 1:][indices[1:] == indices[:-1]] = 0.0  # the padding
    starts = np.arange(0, len(indices), TILE)
    ends = [extreme.reduceat(table[:-1], starts, axis=1).T for extreme in (np.minimum, np.maximum)]
    return table[:-1], table[-1:], np.array(ends).transpose(1, 0, 2).copy()


def _neighbours_together(group: Ints, centres: Floats, lengths: Floats) -> list[Ints]:
    """The leaves of a k-d tree, so that a whole tile can be far from a box."""
    if len(group) <= TILE:
        return [group]
    axis = (np.ptp(centres[group[:: len(group) // 64]], axis=0) / lengths).argmax()
    middle = (len(group) + TILE) // (2 * TILE) * TILE
    group = group[centres[group, axis].argpartition(middle)]
    halves = group[:middle], group[middle:]
    return [leaf for half in halves for leaf in _neighbours_together(half, centres, lengths)]


def summation_precision(terms: int, dimension: int) -> float:
    """The error of a kernel sum, relative to `sum |weights|`. docs/method.md derives it."""
    depth = min(terms, TILE) // WIDTH + 4 + terms // TILE + 1
    return (depth + dimension + 24) * ULP


@inlined
def is_out_of_reach(terms: Terms, box: Floats, start: int) -> bool:
    """Whether the tile from `start` on is too far from the ball around a box to matter.

    Its terms, and their share of any expansion, are then under a hundredth of one rounding.
    """
    gap, radius = 0.0, 0.0
    for axis in range(len(terms.axes)):
        low, high = terms.tiles[start // TILE, 0, axis], terms.tiles[start // TILE, 1, axis]
        outside = max(low - box[CENTRE, axis], box[CENTRE, axis] - high, 0.0)
        gap += (outside * terms.inverse_lengths[axis]) ** 2
        radius += box[HALF, axis] ** 2
    return math.sqrt(gap) > math.sqrt(radius) * (1.0 + 2.0**-40) + reach_of(terms.kernel)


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
            if is_out_of_reach(terms, box, start):
                continue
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
            if is_out_of_reach(terms, box, start):
                continue
            subtotal = zeros()
            for term in range(start, min(start + TILE, own + 1), WIDTH):
                height = profile(terms.kernel, distances(terms, box, term, work, 0)[0])[0]
                subtotal += load(terms.weights, 0, term) * height * (1.0 if term == own else 2.0)
            sums[index] += total(subtotal)

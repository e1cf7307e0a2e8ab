"""The data and the memory of the compiled bounds, which hold sixteen boxes, one in each lane."""

from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._bounds.quadratics import semidefinite
from palm._compiled.jit import inlined, subroutine
from palm._compiled.lanes import WIDTH, Lanes, aligned_zeros, load, store, zeros
from palm._model.kernels import Kernel, profile


def _columns(count: int) -> range:
    return range(0, count * WIDTH, WIDTH)


# The columns of `Work.axes`. All but the centre are in lengthscales. Low points are thought to lie
# at a mean `STEP` from the centre, with a mean `SQUARE`.
CENTRE, HALF, TILT, OFFSET, STEP, SQUARE, SCATTER, PULL, SCORE, SLOPE, _AXES = _columns(11)

# The columns of `Work.terms`. A parabola takes three: its height, slope and curvature.
ABOVE, BELOW = 0, 3 * WIDTH
HIGHEST, LOWEST, MOST, LEAST, TARGET, WOBBLE, BULK, RISE, _TERMS = _columns(15)[6:]

# The columns of the one row of `Work.boxes`. The first four are a box's seeds.
SHARE, HOLLOW, VARIANCE, FLOOR, PRICE, ROOM, RADIUS = _columns(7)
REACH, ENERGY, BOUND, PLAIN, HOPE, _BOXES = _columns(13)[7:]
SEEDS = 4


class Process(NamedTuple):
    """An exact posterior, in units of its prior standard deviation. See `Basis`."""

    kernel: Kernel
    centres: Floats
    inverse_lengths: Floats
    gains: Floats
    matrix: Floats
    factor: Floats  # Cholesky's, of the matrix
    inverse: Floats  # roughly
    portion: float  # of the prior variance of a sum, in whose units the gains are
    roughness: float  # the prior variance of a derivative, or zero if there is none
    precision: float  # the relative error of a sum over the terms
    blur: float  # that of a covariance found with the factor, against the prior's


class DualBatch(NamedTuple):
    """Boxes in the process's own axes, and what is learnt of them."""

    lower: Floats
    upper: Floats
    added: Floats  # (boxes or none, axes + 1, axes + 1): in `z`, below minus the rest of the gain
    # From the centres, for each process.
    corrections: Floats  # (boxes, processes, axes + 1, axes + 1)
    seeds: Floats
    tilts: Floats
    # From the passes.
    kept: Floats  # (boxes, 2, axes): the rest of the box is under a line
    lines: Ints  # (boxes, 2): the line that was used, and the last that holds for the box
    excesses: Floats  # the most by which the box is over its line
    points: Floats
    scores: Floats


class Work(NamedTuple):
    """One thread's memory for one process. A quadratic is laid out as `semidefinite` has it."""

    axes: Floats
    terms: Floats  # with a last row for the level
    boxes: Floats
    vectors: Floats  # (axes + 3, N, WIDTH)
    correction: Floats
    added: Floats
    quadratic: Floats
    factor: Floats
    relaxed: Floats  # the work table of `semidefinite`


WEIGHTS, CHANGES, STEPS = range(3)  # of `Work.vectors`, in a pass


def work_for(count: int, dimension: int) -> Work:
    side = dimension + 1
    return Work(
        aligned_zeros(side, _AXES),
        aligned_zeros(count + 1, _TERMS),
        aligned_zeros(1, _BOXES),
        aligned_zeros(side + 2, count, WIDTH),
        aligned_zeros(side, side * WIDTH),
        aligned_zeros(side, side * WIDTH),
        aligned_zeros(side, side * WIDTH),
        aligned_zeros(side, side * WIDTH),
        aligned_zeros(side, semidefinite.COLUMNS),
    )


@inlined
def add(table: Floats, row: int, column: int, value: Lanes) -> None:
    store(table, row, column, load(table, row, column) + value)


@inlined
def offset_of(process: Process, axes: Floats, term: int, axis: int) -> Lanes:
    """From the boxes' centres to a training point, in lengthscales."""
    difference = process.centres[term, axis] - load(axes, axis, CENTRE)
    return difference * process.inverse_lengths[axis]


@subroutine
def height_and_slope(kernel: Kernel, squared: Lanes) -> tuple[Lanes, Lanes]:
    height, slope, _ = profile(kernel, squared)
    return height, slope


@subroutine
def product(entries: Floats, vectors: Floats, start: int, stop: int) -> Lanes:
    """`entries[start:stop] @ vectors[start:stop]`, in two chains that hide the latency."""
    even, odd = zeros(), zeros()
    for column in range(start, stop - 1, 2):
        even += entries[np.uint64(column)] * load(vectors, column, 0)
        odd += entries[np.uint64(column + 1)] * load(vectors, column + 1, 0)
    if (stop - start) % 2:
        even += entries[stop - 1] * load(vectors, stop - 1, 0)
    return even + odd

"""The data and the memory of the compiled bounds, which hold sixteen boxes, one in each lane."""

from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats
from palm._bounds.quadratics import semidefinite
from palm._compiled.jit import subroutine
from palm._compiled.lanes import WIDTH, Lanes, aligned_zeros, load, zeros
from palm._model.kernels import Kernel


def _columns(count: int) -> range:
    return range(0, count * WIDTH, WIDTH)


# The columns of `Work.axes`. All but the centre are in lengthscales.
CENTRE, HALF, TILT, OFFSET, STEP, SQUARE, SCATTER, PULL, SCORE, _AXES = _columns(10)

# The columns of `Work.terms`. A parabola takes three: its height, slope and curvature.
ABOVE, BELOW = 0, 3 * WIDTH
HIGHEST, LOWEST, MOST, LEAST, TARGET, WOBBLE, BULK, RISE, _TERMS = _columns(15)[6:]

# The columns of the one row of `Work.boxes`.
PRICE, STEEPNESS, ROOM, SHARE, TILTS, RADIUS, REACH, ENERGY, BOUND, PLAIN, HOPE, _BOXES = _columns(
    12
)


class Tuning(NamedTuple):
    """Choices that no proof depends on."""

    scatter: float = 0.1  # the least variance of the low points, in squared half-widths
    node: float = 0.3  # the least share of its range between a parabola's node and its end
    edge: float = 0.05  # and between the lower one's node and the near end
    drift: float = 0.04  # how much the upper one's share grows with the range
    target: float = 0.3  # where in its band a kernel is expected
    sweeps: int = 2
    most_passes: int = 6
    least_passes: int = 2
    rate: float = 0.5  # of the distribution's first move
    decay: float = 0.3  # of that rate
    radius: float = 0.5  # the weight of an edge's length in its score


class Process(NamedTuple):
    """An exact posterior, in units of its prior standard deviation."""

    kernel: Kernel
    centres: Floats  # (N, axes), in the user's units
    inverse_lengths: Floats
    gains: Floats  # (N,): the weights of the mean
    matrix: Floats  # the correlations of the data, plus the noise
    inverse: Floats  # roughly that of `matrix`
    precision: float  # the relative error of a sum over the terms
    tuning: Tuning


class Work(NamedTuple):
    """One thread's memory."""

    axes: Floats
    terms: Floats  # with a last row for the level
    boxes: Floats
    weights: Floats  # (N, WIDTH): the kriging weights times the price
    changes: Floats  # (N, WIDTH)
    correction: Floats  # these three are quadratics, as `semidefinite` lays them out
    quadratic: Floats
    factor: Floats
    relaxed: Floats  # the work table of `semidefinite`


def work_for(count: int, dimension: int) -> Work:
    side = dimension + 1
    return Work(
        aligned_zeros(side, _AXES),
        aligned_zeros(count + 1, _TERMS),
        aligned_zeros(1, _BOXES),
        aligned_zeros(count, WIDTH),
        aligned_zeros(count, WIDTH),
        aligned_zeros(side, side * WIDTH),
        aligned_zeros(side, side * WIDTH),
        aligned_zeros(side, side * WIDTH),
        aligned_zeros(side, semidefinite.COLUMNS),
    )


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

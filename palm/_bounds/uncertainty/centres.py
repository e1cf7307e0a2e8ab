"""What the posterior at a box's centre says: how to correct the variance, and where to tilt."""

from palm._base.arrays import Floats
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.uncertainty import tables as at
from palm._bounds.uncertainty.corrections import correct
from palm._bounds.uncertainty.tables import (
    DualBatch,
    Process,
    Work,
    add,
    height_and_slope,
    offset_of,
    product,
)
from palm._compiled.jit import inlined, subroutine
from palm._compiled.lanes import WIDTH, Lanes, load, store, total, zeros

_SMALL = 0.5  # the squared radius from which on a correction does not pay. At most 1.7


@subroutine
def place(process: Process, batch: DualBatch, box: int, axes: Floats, lane: int) -> None:
    """Put a box in a lane."""
    for axis in range(len(axes) - 1):
        centre, half = centre_and_half(batch.lower[box, axis], batch.upper[box, axis])
        axes[axis, at.CENTRE + lane] = centre
        axes[axis, at.HALF + lane] = half * process.inverse_lengths[axis]


@subroutine
def inspect(process: Process, batch: DualBatch, part: int, work: Work) -> None:
    """Fill in every box's correction, seeds and tilt, for that part of the sum."""
    count, one = batch.lower.shape
    for first in range(0, count, WIDTH):
        for lane in range(WIDTH):
            place(process, batch, min(first + lane, count - 1), work.axes, lane)
        is_small = _correlate(process, work)
        _explain(process.factor, work.vectors, work.quadratic)
        correct(process, work, is_small)
        for lane in range(min(WIDTH, count - first)):
            for seed in range(at.SEEDS):
                batch.seeds[first + lane, part, seed] = work.boxes[0, seed * WIDTH + lane]
            for row in range(one + 1):
                batch.tilts[first + lane, part, row] = work.axes[row, at.PULL + lane]
                for column in range(one + 1):
                    entry = work.correction[row, column * WIDTH + lane]
                    batch.corrections[first + lane, part, row, column] = entry


@inlined
def _is_positive(value: Lanes) -> Lanes:
    """One or zero."""
    return min(max(value * 1e300 * 1e300, 0.0), 1.0)


@subroutine
def _correlate(process: Process, work: Work) -> Lanes:
    """`[gradient, value]` of each kernel, and the centroid of the gain's terms.

    Returns which boxes are small. The others get zeros, as do the axes that a box holds fixed.
    """
    axes, vectors, (count, one) = work.axes, work.vectors, process.centres.shape
    radius, mass = zeros(), zeros() + process.portion  # the level weighs about one in all
    for axis in range(one):
        radius += load(axes, axis, at.HALF) * load(axes, axis, at.HALF)
    store(work.boxes, 0, at.RADIUS, radius)
    is_small = _is_positive(_SMALL - radius)
    for axis in range(one):
        is_free = _is_positive(process.roughness * load(axes, axis, at.HALF))
        store(axes, axis, at.SLOPE, -2.0 * is_small * is_free)
        store(axes, axis, at.PULL, zeros())
    for term in range(count):
        squared = zeros()
        for axis in range(one):
            offset = offset_of(process, axes, term, axis)
            store(axes, axis, at.OFFSET, offset)
            squared += offset * offset
        height, slope = height_and_slope(process.kernel, squared)
        store(vectors[one], term, 0, is_small * height)
        pull = abs(process.gains[term]) * height
        mass += pull
        for axis in range(one):
            offset = load(axes, axis, at.OFFSET)
            store(vectors[axis], term, 0, load(axes, axis, at.SLOPE) * slope * offset)
            add(axes, axis, at.PULL, pull * offset)
    for axis in range(one):
        store(axes, axis, at.PULL, 0.8 * load(axes, axis, at.PULL) / mass)
    return is_small


@subroutine
def _explain(factor: Floats, vectors: Floats, explained: Floats) -> None:
    """`W' W`, where `factor @ W` is the vectors: the prior covariance that the data explain."""
    for row in range(len(explained)):
        own, size = vectors[row], zeros()
        for term in range(len(factor)):
            size += abs(load(own, term, 0))
        for term in range(len(factor) if total(size) != 0.0 else 0):
            rest = load(own, term, 0) - product(factor[term], own, 0, term)
            store(own, term, 0, rest * (1.0 / factor[term, term]))
        for column in range(row + 1):
            other, entry = vectors[column], zeros()
            for term in range(len(factor) if total(size) != 0.0 else 0):
                entry += load(own, term, 0) * load(other, term, 0)
            store(explained, row, column * WIDTH, entry)
            store(explained, column, row * WIDTH, entry)

"""How much of the prior covariance of a value and its gradient the data explain."""

from palm._base.arrays import Floats
from palm._bounds.uncertainty.tables import Process, product
from palm._compiled.jit import compiled
from palm._compiled.lanes import WIDTH, load, store, zeros
from palm._model.kernels import profile


@compiled
def explain(
    process: Process,
    factor: Floats,
    centres: Floats,
    halves: Floats,
    whitened: Floats,
    frame: Floats,
    covariances: Floats,
) -> None:
    """`W' W` for each box, where `factor @ W` holds `[halves * gradient, value]` of the kernels.

    `whitened` is (axes + 1, N, WIDTH), and `frame` is (axes, 3 * WIDTH).
    """
    count, one = process.centres.shape
    for first in range(0, len(centres), WIDTH):
        lanes = min(WIDTH, len(centres) - first)
        for axis in range(one):
            for lane in range(lanes):
                frame[axis, lane] = centres[first + lane, axis]
                frame[axis, WIDTH + lane] = halves[first + lane, axis]
        for term in range(count):
            squared = zeros()
            for axis in range(one):
                offset = process.centres[term, axis] - load(frame, axis, 0)
                offset *= process.inverse_lengths[axis]
                store(whitened[axis], term, 0, offset * load(frame, axis, WIDTH))
                squared += offset * offset
            height, slope, _ = profile(process.kernel, squared)
            store(whitened[one], term, 0, height)
            for axis in range(one):
                store(whitened[axis], term, 0, -2.0 * slope * load(whitened[axis], term, 0))
        for row in range(one + 1):
            own = whitened[row]
            for term in range(count):
                rest = load(own, term, 0) - product(factor[term], own, 0, term)
                store(own, term, 0, rest / factor[term, term])
            for column in range(row + 1):
                other, entry = whitened[column], zeros()
                for term in range(count):
                    entry += load(own, term, 0) * load(other, term, 0)
                store(frame, 0, 2 * WIDTH, entry)
                for lane in range(lanes):
                    covariances[first + lane, row, column] = frame[0, 2 * WIDTH + lane]
                    covariances[first + lane, column, row] = frame[0, 2 * WIDTH + lane]

"""Chooses the kriging weights of sixteen boxes at once.

Any weights give a valid bound, so only their energy `l' A l` has to be accurate. They should make

    price * l' A l / 2  +  the greatest (gains - price * l) . k, with each k_i in its band

small. That is a lasso: where a band is wide, its term drops out of the kernel sum. The weights
are held multiplied by the price.
"""

import numpy as np

from palm._base.arrays import Floats
from palm._bounds.uncertainty import tables as at
from palm._bounds.uncertainty.tables import Process, Work, product
from palm._compiled.jit import subroutine
from palm._compiled.lanes import WIDTH, Lanes, load, store, zeros


@subroutine
def follow(process: Process, work: Work, steps: Floats) -> Lanes:
    """How plain kriging weights would change with the bands' move. Returns `steps . k`.

    Coordinate descent would take many sweeps to do that, as the data are strongly correlated.
    """
    terms, count = work.terms, len(process.gains)
    untilt = 2.0 / (load(terms, count, at.MOST) + load(terms, count, at.LEAST))
    for term in range(count):
        # The correction lets the weights vary over the box, which takes a linear part off `k`.
        most = untilt * load(terms, term, at.MOST) - load(work.changes, term, 0)
        least = untilt * load(terms, term, at.LEAST) - load(work.changes, term, 0)
        target = least + process.tuning.target * (most - least)
        store(work.changes, term, 0, target - load(terms, term, at.TARGET))
        store(terms, term, at.MOST, most)
        store(terms, term, at.LEAST, least)
        store(terms, term, at.TARGET, target)
    explained = zeros()
    for term in range(count):
        step = product(process.inverse[term], work.changes, 0, count)
        store(steps, term, 0, step)
        explained += step * load(terms, term, at.TARGET)
    return explained


@subroutine
def descend(process: Process, work: Work, steps: Floats) -> Lanes:
    """Take the steps, then sweep. Returns at least the energy of the weights as they are held."""
    terms, count = work.terms, len(process.gains)
    price, dilution = load(work.boxes, 0, at.PRICE), 1.0 + expected(work.correction, work.axes)
    for term in range(count):
        store(work.weights, term, 0, load(work.weights, term, 0) + price * load(steps, term, 0))
    energy, size = zeros(), zeros()
    for _ in range(process.tuning.sweeps):
        energy, size = zeros(), zeros()
        for term in range(count):
            row, own = process.matrix[term], process.matrix[term, term]
            earlier = product(row, work.weights, 0, term)
            others = earlier + product(row, work.weights, term + 1, count)
            absent = own * process.gains[term] + others  # where the term would drop out
            fit = max(absent, price * load(terms, term, at.LEAST))
            weight = (min(fit, price * load(terms, term, at.MOST)) - others) * (1.0 / own)
            store(work.weights, term, 0, weight)
            energy += weight * (own * weight + 2.0 * earlier)
            size += abs(weight) * np.sqrt(own)
        squared = max(energy / max(dilution, 0.1), 0.0)
        store(work.boxes, 0, at.ENERGY, squared)
        price = np.sqrt(squared + load(work.boxes, 0, at.STEEPNESS))
    return energy + 2.0 * process.precision * size * size


@subroutine
def expected(quadratic: Floats, axes: Floats) -> Lanes:
    """A quadratic's mean, if the axes were independent."""
    one = len(quadratic) - 1
    value = load(quadratic, one, one * WIDTH)
    for axis in range(one):
        inverse = 1.0 / (load(axes, axis, at.HALF) + 1e-100)
        z = load(axes, axis, at.STEP) * inverse
        store(axes, axis, at.OFFSET, z)
        row = load(quadratic, axis, one * WIDTH)
        for other in range(axis):
            row += load(quadratic, axis, other * WIDTH) * load(axes, other, at.OFFSET)
        square = load(axes, axis, at.SQUARE) * inverse * inverse
        value += 2.0 * z * row + square * load(quadratic, axis, axis * WIDTH)
    return value

"""Chooses the kriging weights of sixteen boxes at once.

Any weights give a valid bound, so only their energy `l' A l` has to be accurate. They should make

    price * l' A l / 2  +  the greatest (gains - price * l) . k, with each k_i in its band

small. That is a lasso: where a band is wide, its term drops out of the kernel sum. The weights
are held multiplied by the price.
"""

import numpy as np

from palm._bounds.uncertainty import tables as at
from palm._bounds.uncertainty.corrections import expected
from palm._bounds.uncertainty.tables import Process, Work, add, product
from palm._compiled.jit import subroutine
from palm._compiled.lanes import Lanes, load, store, zeros

_TARGET = 0.3  # where in its band a kernel is expected


@subroutine
def follow(process: Process, work: Work) -> Lanes:
    """The steps of plain kriging weights as the bands move. Returns `steps . k`.

    Coordinate descent would take many sweeps to do that, as the data are strongly correlated.
    """
    terms, changes, count = work.terms, work.vectors[at.CHANGES], len(process.gains)
    untilt = 2.0 / (load(terms, count, at.MOST) + load(terms, count, at.LEAST))
    for term in range(count):
        # The correction lets the weights vary over the box, which takes a linear part off `k`.
        most = untilt * load(terms, term, at.MOST) - load(changes, term, 0)
        least = untilt * load(terms, term, at.LEAST) - load(changes, term, 0)
        target = least + _TARGET * (most - least)
        store(changes, term, 0, target - load(terms, term, at.TARGET))
        store(terms, term, at.MOST, most)
        store(terms, term, at.LEAST, least)
        store(terms, term, at.TARGET, target)
    explained = zeros()
    for term in range(count):
        step = product(process.inverse[term], changes, 0, count)
        store(work.vectors[at.STEPS], term, 0, step)
        explained += step * load(terms, term, at.TARGET)
    return explained


@subroutine
def descend(process: Process, work: Work) -> Lanes:
    """Take the steps, then sweep once. Returns at least the energy of the weights as held."""
    terms, weights, count = work.terms, work.vectors[at.WEIGHTS], len(process.gains)
    price, inside = load(work.boxes, 0, at.PRICE), load(work.boxes, 0, at.RADIUS)
    for axis in range(len(work.axes) - 1):
        inside -= load(work.axes, axis, at.SQUARE)
    dilution = 1.0 + expected(work.correction, work.axes) + inside * load(work.boxes, 0, at.HOLLOW)
    for term in range(count):
        add(weights, term, 0, price * load(work.vectors[at.STEPS], term, 0))
    energy = size = zeros()
    for term in range(count):
        row, own = process.matrix[term], process.matrix[term, term]
        earlier = product(row, weights, 0, term)
        others = earlier + product(row, weights, term + 1, count)
        absent = own * process.gains[term] + others  # where the term would drop out
        fit = max(absent, price * load(terms, term, at.LEAST))
        weight = (min(fit, price * load(terms, term, at.MOST)) - others) * (1.0 / own)
        store(weights, term, 0, weight)
        energy += weight * (own * weight + 2.0 * earlier)
        size += abs(weight) * np.sqrt(own)
    store(work.boxes, 0, at.ENERGY, energy / max(dilution, 0.1))
    return energy + 2.0 * process.precision * size * size

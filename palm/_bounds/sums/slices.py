"""Bounds on a kernel sum over boxes in which most inputs are fixed, and not the same ones in each.

The fixed inputs add one constant to each term's squared distance, as a single further input would.
So each box is bounded as a sum of few inputs, by polynomials of high degree and at little cost.
The norm stays that of the whole sum, of which this is a slice.
"""

from dataclasses import replace

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._bounds.scheduler import WorkLedger
from palm._bounds.sums.bounder import SumBounder
from palm._bounds.sums.loops import MethodPlan, enclose
from palm._bounds.sums.polynomial import Scratch, scratch_for
from palm._compiled.jit import compiled
from palm._compiled.lanes import WIDTH, aligned_zeros, load, store, zeros
from palm._compiled.workers import Workers
from palm._objective.kernel_sum import KernelSum
from palm._objective.terms import Terms


class SliceBounder(SumBounder):
    """For boxes that are flat on all but `width` inputs."""

    def __init__(
        self, kernel_sum: KernelSum, width: int, workers: Workers, ledger: WorkLedger
    ) -> None:
        super().__init__(replace(kernel_sum, free=width), workers, ledger)

    def enclose_slices(
        self, lower: Floats, upper: Floats, axes: Ints, deadline: float, thorough: bool
    ) -> tuple[Floats, Floats]:
        """`enclose`, with each quadratic in that box's row of `axes` alone."""
        count, width = axes.shape
        places = np.full(lower.shape[1], -1)  # among the sum's own axes
        places[self._sum.axes] = np.arange(len(self._sum.axes))
        bounds, quadratics = np.empty(count), np.zeros((count, width + 2, width + 2))

        def run(
            terms: Terms, plan: MethodPlan, _: Scratch, first: int, *arrays: Floats | Ints
        ) -> None:
            own = terms._replace(
                centres=aligned_zeros(width + 1, terms.centres.shape[1]),
                tiles=np.tile([[-np.inf], [np.inf]], (len(terms.tiles), 1, width + 1)),
                axes=np.roll(np.arange(width + 1), -1),
                origin=np.zeros(width + 1),
                inverse_lengths=np.ones(width + 1),
                precision=2.0 * terms.precision,  # for the root and the square of that constant
                rounding=2.0 * terms.rounding,
            )
            scratch, ends = scratch_for(width, width + 1, plan.order), np.zeros((2, width + 1))
            _enclose_each(terms, own, plan, scratch, ends, first, *arrays)  # type: ignore[arg-type]

        self._run(run, (), (lower, upper, places[axes], bounds, quadratics), deadline, thorough)
        return bounds, quadratics[:, 1:, 1:]


@compiled
def _enclose_each(
    terms: Terms,
    own: Terms,
    plan: MethodPlan,
    scratch: Scratch,
    ends: Floats,
    first: int,
    lower: Floats,
    upper: Floats,
    places: Ints,
    bounds: Floats,
    quadratics: Floats,
    tally: Ints,
) -> None:
    (dimension, size), width = terms.centres.shape, places.shape[1]
    for index in range(len(bounds)):
        for term in range(0, size, WIDTH):
            fixed = zeros()
            for axis in range(dimension):
                low, high = lower[index, terms.axes[axis]], upper[index, terms.axes[axis]]
                if low == high:
                    offset = load(terms.centres, axis, term) - (low - terms.origin[axis])
                    offset *= terms.inverse_lengths[axis]
                    fixed += offset * offset
            store(own.centres, width, term, np.sqrt(fixed))
        for slot in range(width):
            axis = max(places[index, slot], 0)
            low, high = lower[index, terms.axes[axis]], upper[index, terms.axes[axis]]
            moves = places[index, slot] >= 0 and low < high
            ends[0, slot + 1], ends[1, slot + 1] = low, high
            own.origin[slot] = terms.origin[axis]
            own.inverse_lengths[slot] = terms.inverse_lengths[axis] if moves else 0.0
            for term in range(0, size, WIDTH):
                store(own.centres, slot, term, load(terms.centres, axis, term))
        row = slice(index, index + 1)
        enclose(
            own,
            plan,
            scratch,
            first + index,
            ends[:1],
            ends[1:],
            bounds[row],
            quadratics[row],
            tally,
        )

"""Bounds on the greatest of several functions."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from palm._base.arrays import LARGEST, TINY, ULP, Floats
from palm._bounds.forms.enclosure import harmless
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate, affine, combine, minima
from palm._bounds.quadratics.lagrangian import lagrangian_bounds


def maximum_below(operands: Sequence[Estimate]) -> Estimate:
    """`max(a, b) >= (1 - s) a + s b` for `s` in `[0, 1]`: the share of `b - a` above zero."""

    def greater(first: Estimate, second: Estimate) -> Estimate:
        share, _ = _secant(second.quadratics - first.quadratics)
        mixture = combine([(1.0 - share, first), (share, second)])
        return mixture._replace(floor=np.maximum(first.floor, second.floor))

    return reduce(greater, operands)


def minimum_below(operands: Sequence[Estimate]) -> Estimate:
    """`min(a, b) = a - max(a - b, 0)`, and that hinge lies below its secant."""

    def lesser(first: Estimate, second: Estimate) -> Estimate:
        share, intercept = _secant(first.quadratics - second.quadratics)
        mixture = combine([(1.0 - share, first), (share, second)], -intercept)
        return mixture._replace(floor=np.minimum(first.floor, second.floor))

    return reduce(lesser, operands)


def _secant(differences: Floats) -> tuple[Floats, Floats]:
    """The slope and intercept of a line above `max(d, 0)`, over the range of each quadratic `d`."""
    rounding = 2.0 * ULP * np.abs(differences).sum(axis=(1, 2))
    low = np.minimum(minima(differences) - rounding, 0.0)
    high = np.maximum(rounding - minima(-differences), 0.0)
    slope = high / np.maximum(high - low, TINY)
    return slope, np.maximum(-slope * low, high - slope * high) + 4.0 * ULP * high


class Peak(NamedTuple):
    """`price * max(operands, least)`, for a price above zero, with estimates of the operands."""

    price: float
    least: float
    operands: Sequence[Estimate]

    @property
    def floor(self) -> Floats:
        floor: Floats = np.max([item.floor for item in self.operands], axis=0, initial=self.least)
        return floor


def bounds_with_peaks(
    peaks: Sequence[Peak],
    objectives: Floats,
    excesses: Floats,
    prices: Floats,
    cutoff: float,
    lower: Floats,
    upper: Floats,
) -> tuple[Floats, Floats]:
    """`lagrangian_bounds` of an objective with maxima added. Shrinks the boxes in place.

    Each maximum becomes one more input, held above its operands by constraints. The multipliers
    then mix the operands as the rest of the problem needs, which keeps second order at a kink.
    """
    count, dimension = lower.shape
    ends = np.array([_ends(peak) for peak in peaks]).transpose(1, 2, 0)
    low, high = np.hstack([lower, ends[0]]), np.hstack([upper, ends[1]])
    centre, half = centre_and_half(low, high)

    def widened(quadratics: Floats) -> Floats:
        wide = np.zeros((*quadratics.shape[:-2], low.shape[1] + 1, low.shape[1] + 1))
        places = np.append(np.arange(dimension), -1)
        wide[..., places[:, None], places] = quadratics
        return wide

    terms, rows = [(1.0, Estimate(np.zeros(count), widened(objectives)))], [widened(excesses)]
    for axis, peak in enumerate(peaks, start=dimension):
        slopes = half * (np.arange(low.shape[1]) == axis)
        unknown = np.where(peak.floor < low[:, axis], np.inf, 0.0)
        terms.append((peak.price, affine(centre[:, axis] - unknown, slopes)))
        for floor, quadratics in peak.operands:
            operand = Estimate(floor, widened(quadratics))
            excess = combine([(1.0, operand), (1.0, affine(-centre[:, axis], -slopes))])
            rows.append(excess.quadratics[:, None])
    excesses = np.concatenate(rows, axis=1)
    prices = np.append(prices, np.full(excesses.shape[1] - len(prices), np.inf))
    bounds, points, _ = lagrangian_bounds(
        combine(terms).quadratics, harmless(excesses), prices, cutoff, low, high
    )
    lower[:], upper[:] = low[:, :dimension], high[:, :dimension]
    return bounds, points[:, :dimension]


def _ends(peak: Peak) -> tuple[Floats, Floats]:
    """An interval that holds the greatest of the floor and the operands' quadratics."""
    low = np.clip(peak.floor, -LARGEST, LARGEST)
    tops = [-minima(-operand.quadratics) for operand in peak.operands]
    return low, np.fmax.reduce([low, *tops])

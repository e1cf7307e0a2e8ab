"""Bounds on products, functions and maxima, from enclosures of their operands."""

from collections.abc import Sequence

import numpy as np

from palm._algebra.functions import Function
from palm._base.arrays import TINY, ULP, Floats
from palm._bounds.forms.enclosure import Departure, Enclosure, flat, mended
from palm._bounds.forms.gains import gain_above
from palm._bounds.forms.logarithms import logarithm_above, logarithm_below
from palm._bounds.forms.maxima import maximum_below, minimum_below
from palm._bounds.quadratics.estimates import Estimate, combine, typical_height
from palm._objective.composites import HUGE, Composite, FunctionPart, MaximumPart
from palm._objective.deviation import LogPart
from palm._objective.gain import GainPart


def composite_below(part: Composite, sign: float, operands: Sequence[Enclosure]) -> Estimate:
    """An under-estimator of `sign * part`. Its floor is infinite where that is nowhere defined."""
    lows, highs = np.array([[item.low for item in operands], [item.high for item in operands]])
    side = operands[0].below.quadratics.shape[1]
    sign = float(np.sign(sign * part.coefficient))
    if isinstance(part, GainPart) and sign < 0:  # its floor comes with it
        return mended(combine([(abs(part.coefficient), gain_above(part, operands))]))
    if isinstance(part, GainPart):  # nobody asks for the least gain, so its range will do
        estimate = flat(part.range(lows, highs)[0], side)
    elif isinstance(part, FunctionPart):
        estimate = function_below(part.function, sign, operands[0])
    elif isinstance(part, LogPart):
        estimate = (logarithm_below if sign > 0 else logarithm_above)(part, *operands)
    elif isinstance(part, MaximumPart):
        sides = [item.below if sign > 0 else item.negated for item in operands]
        if part.least > -np.inf:
            sides.append(flat(np.full(lows.shape[1], sign * part.least), side))
        estimate = maximum_below(sides) if sign > 0 else minimum_below(sides)
    else:
        estimate = product_below(operands[0] if sign > 0 else operands[0].mirrored, operands[1])
    least, most = part.range(lows, highs)
    floor = least if sign > 0 else -most
    is_empty = (lows > highs).any(axis=0) | (floor == np.inf)
    floor, quadratics = combine([(abs(part.coefficient), estimate._replace(floor=floor))])
    return mended(Estimate(np.where(is_empty, np.inf, np.minimum(floor, HUGE)), quadratics))


def product_below(left: Enclosure, right: Enclosure) -> Estimate:
    """`u v = b u + a v - a b + (u - a)(v - b)`, about the middles `a` and `b` of their ranges."""
    a, b = 0.5 * left.low + 0.5 * left.high, 0.5 * right.low + 0.5 * right.high
    cross = _cross_below(np.ones_like(a), left.about(a), right.about(b))
    return combine([left.times(b), right.times(a), (1.0, cross)], -a * b)


def function_below(function: Function, sign: float, argument: Enclosure) -> Estimate:
    """`sign * h(u)`, from the parabola below it on the range of `u`."""
    pivot, height, slope, bend = function.parabola(sign, argument.low, argument.high)
    departure = argument.about(pivot)
    cross = _cross_below(bend, departure, departure)
    constant = height - slope * pivot - 4.0 * ULP * (np.abs(height) + np.abs(slope * pivot))
    return combine([argument.times(slope), (1.0, cross)], constant)


def _cross_below(weight: Floats, first: Departure, second: Departure) -> Estimate:
    """`weight * first * second`: the product of the planes, less a remainder of third order.

    On a wide box, the constant that their reaches give may be higher.
    """
    sizes = np.abs(first.plane).sum(axis=1), np.abs(second.plane).sum(axis=1)
    remainder = sizes[0] * second.error + (sizes[1] + second.error) * first.error
    remainder = remainder * (1.0 + 2.0**-40) + 8.0 * ULP * sizes[0] * sizes[1] + TINY
    outer = (0.5 * weight[:, None] * first.plane)[:, :, None] * second.plane[:, None, :]
    quadratics = outer + outer.mT
    quadratics[:, -1, -1] -= np.abs(weight) * remainder

    floor = -np.abs(weight) * (first.reach * second.reach + TINY) * (1.0 + 8.0 * ULP)
    if first is second:
        floor[weight >= 0] = 0.0
    is_wide = ~(typical_height(quadratics) >= floor)
    quadratics[is_wide] = 0.0
    quadratics[is_wide, -1, -1] = floor[is_wide]
    return Estimate(floor, quadratics)

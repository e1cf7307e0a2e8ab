"""Taylor's polynomial of a sum of cosines, with a quadratic for its remainder.

At an offset `t` from a box's centre, a term `a cos(angle + u)` has `u = w @ t`, and
`|u| <= s = |w| @ half`. No derivative of a cosine exceeds one, so with its polynomial `T` of
order `K`,

    a cos(angle + u) >= T(u) - |a| s^(K - 1) u^2 / (K + 1)!.

The polynomials are added before anything is bounded, so that the terms' random signs cancel. A
term whose remainder could exceed `|a|` is replaced by `-|a|`.
"""

import math

import numpy as np

from palm._base.arrays import ULP, Floats, Ints
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate
from palm._bounds.sums.polynomial import AXIS, DEGREE, FACTORIAL, PARENT, fold, monomial_table
from palm._compiled.jit import compiled, inlined
from palm._compiled.lanes import ROUNDER, WIDTH, Lanes, load, store, total, zeros
from palm._model.components import row_blocks
from palm._objective.wave_sum import WaveSum

_HIGHEST_ORDER, _MOST_MONOMIALS = 5, 1000
_AMPLITUDE, _PHASE, _FREQUENCY = range(3)  # the rows of a table of terms


class WaveBounder:
    """Holds each term's `w^b / b!`, so that a batch's moments are products of matrices."""

    def __init__(self, waves: WaveSum) -> None:
        self._waves, dimension, order = waves, len(waves.axes), _HIGHEST_ORDER
        while order > 2 and math.comb(dimension + order, order) > _MOST_MONOMIALS:
            order -= 1
        self._order, self._monomials = order, monomial_table(dimension, dimension, order)
        self._units = np.maximum(np.abs(waves.frequencies).max(axis=0), 1e-300)
        terms = np.vstack([waves.amplitudes, waves.phases, waves.frequencies.T])
        self._terms = np.ascontiguousarray(np.pad(terms, [(0, 0), (0, -terms.shape[1] % WIDTH)]))
        frequencies = self._terms[_FREQUENCY:] / self._units[:, None]  # no power can overflow
        powers = np.ones((len(self._monomials), self._terms.shape[1]))
        for row, monomial in enumerate(self._monomials[1:], start=1):
            powers[row] = powers[monomial[PARENT]] * frequencies[monomial[AXIS]]
        degrees = self._monomials[:, DEGREE]
        signs = np.array([1.0, -1.0, -1.0, 1.0])[degrees % 4]  # of a cosine's derivatives
        powers *= (signs / self._monomials[:, FACTORIAL])[:, None]
        self._rows = [np.flatnonzero(it) for it in (degrees % 2 == 0, degrees % 2, degrees == 2)]
        self._powers = [np.ascontiguousarray(powers[rows].T) for rows in self._rows]

    def enclose(self, lower: Floats, upper: Floats) -> Estimate:
        waves, (count, dimension) = self._waves, lower.shape
        centre, half = centre_and_half(lower[:, waves.axes], upper[:, waves.axes])
        side = len(waves.axes) + 1
        own = np.zeros((count, side, side))
        for rows in row_blocks(count, len(waves.amplitudes)):
            self._expand(centre[rows], np.ascontiguousarray(half[rows]), own[rows])
        places, quadratics = (
            np.append(waves.axes, dimension),
            np.zeros((count, *[dimension + 1] * 2)),
        )
        quadratics[:, places[:, None], places] = own
        return Estimate(np.full(count, -waves.magnitude), quadratics)

    def _expand(self, centre: Floats, half: Floats, quadratics: Floats) -> None:
        waves, count, size = self._waves, len(centre), self._terms.shape[1]
        factors, sums = np.empty((3 * count, size)), np.empty((2, count))
        offsets, divisor = (
            np.ascontiguousarray(centre - waves.origin),
            math.factorial(self._order + 1),
        )
        _factors(self._terms, offsets, half, self._order, float(divisor), factors, sums)
        moments = np.zeros((count, len(self._monomials)))
        for rows, own, powers in zip(self._rows, np.split(factors, 3), self._powers, strict=True):
            moments[:, rows] += own @ powers
        scales = np.empty(len(self._monomials))
        _fold_each(self._monomials, moments, half * self._units, scales, quadratics)
        precision = (size + len(self._monomials) + 64) * 2.0 * ULP
        quadratics[:, -1, -1] -= sums[0] + precision * sums[1] + waves.rounding


@compiled
def _factors(
    terms: Floats,
    offsets: Floats,
    half: Floats,
    order: int,
    divisor: float,
    factors: Floats,
    sums: Floats,
) -> None:
    """For each box, three rows by which to multiply the terms' even, odd and second powers.

    `sums` has the size of the terms that are replaced, and of all monomials, which sets their
    rounding. A term's add up to at most `|a| exp(s)`, and `exp(s) <= 1 + 7 s` up to `s = 3`.
    """
    count, dimension = half.shape
    widest = math.exp(math.log(divisor) / (order + 1))
    for box in range(count):
        replaced, monomials = zeros(), zeros()
        for column in range(0, terms.shape[1], WIDTH):
            angle, swing = load(terms, _PHASE, column), zeros()
            for axis in range(dimension):
                frequency = load(terms, _FREQUENCY + axis, column)
                angle += frequency * offsets[box, axis]
                swing += abs(frequency) * half[box, axis]
            swing *= 1.0 + 2.0**-40
            is_smooth = min(max((widest - swing) * 1e100, 0.0), 1.0)  # exactly zero or one
            swing *= is_smooth
            amplitude = load(terms, _AMPLITUDE, column)
            replaced += abs(amplitude) * (1.0 - is_smooth)
            monomials += abs(amplitude) * (1.0 + 7.0 * swing)
            remainder = abs(amplitude) * (2.0 / divisor)  # against the powers' `-w^b / b!`
            for _ in range(order - 1):
                remainder *= swing
            cosine, sine = _cosine_and_sine(angle)
            store(factors, box, column, amplitude * is_smooth * cosine)
            store(factors, count + box, column, amplitude * is_smooth * sine)
            store(factors, 2 * count + box, column, remainder)
        sums[0, box], sums[1, box] = total(replaced), total(monomials)


@inlined
def _cosine_and_sine(angle: Lanes) -> tuple[Lanes, Lanes]:
    """Within 32 roundings, of an angle that is itself within three.

    Half of what is left after whole turns is at most `pi / 2`. There Taylor's polynomials of
    degrees 22 and 23 are off by under 1e-19.
    """
    turns = angle * (0.5 / math.pi)
    turns -= (turns + ROUNDER) - ROUNDER
    half = math.pi * min(max(turns, -0.5), 0.5)  # only an angle with no digits left is moved
    square, cosine, sine = half * half, zeros() + 1.0, zeros() + 1.0
    for step in range(11):
        degree = 22.0 - 2.0 * step
        cosine = 1.0 - square * (1.0 / (degree * (degree - 1.0))) * cosine
        sine = 1.0 - square * (1.0 / (degree * (degree + 1.0))) * sine
    sine *= half
    return 1.0 - 2.0 * sine * sine, 2.0 * sine * cosine


@compiled
def _fold_each(
    monomials: Ints, moments: Floats, half: Floats, scales: Floats, quadratics: Floats
) -> None:
    one = half.shape[1]
    for box in range(len(moments)):
        quadratic, scales[0] = quadratics[box], 1.0
        error = fold(quadratic, monomials, 0, moments[box, 0])
        for row in range(1, len(monomials)):
            scales[row] = scales[monomials[row, PARENT]] * half[box, monomials[row, AXIS]]
            error += fold(quadratic, monomials, row, moments[box, row] * scales[row])
        quadratic[one, one] -= error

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
from palm._compiled.jit import compiled
from palm._model.components import row_blocks
from palm._objective.wave_sum import WaveSum

_HIGHEST_ORDER, _MOST_MONOMIALS = 5, 1000


class WaveBounder:
    """Holds each term's `w^b / b!`, so that a batch's moments are products of matrices."""

    def __init__(self, waves: WaveSum) -> None:
        self._waves, dimension, order = waves, len(waves.axes), _HIGHEST_ORDER
        while order > 2 and math.comb(dimension + order, order) > _MOST_MONOMIALS:
            order -= 1
        self._order, self._monomials = order, monomial_table(dimension, dimension, order)
        self._units = np.maximum(np.abs(waves.frequencies).max(axis=0), 1e-300)
        self._frequencies = waves.frequencies / self._units  # whose powers cannot overflow
        powers = np.ones((len(self._monomials), len(waves.amplitudes)))
        for row, monomial in enumerate(self._monomials[1:], start=1):
            powers[row] = powers[monomial[PARENT]] * self._frequencies[:, monomial[AXIS]]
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
            self._expand(centre[rows], np.ascontiguousarray(half[rows] * self._units), own[rows])
        places, quadratics = (
            np.append(waves.axes, dimension),
            np.zeros((count, *[dimension + 1] * 2)),
        )
        quadratics[:, places[:, None], places] = own
        return Estimate(np.full(count, -waves.magnitude), quadratics)

    def _expand(self, centre: Floats, half: Floats, quadratics: Floats) -> None:
        """A term's monomials add up to at most `|a| exp(s)` in size, which sets their rounding."""
        waves, order, sizes = self._waves, self._order, np.abs(self._waves.amplitudes)
        divisor = math.factorial(order + 1)
        swings = half @ (np.abs(self._frequencies.T) * (1.0 + 2.0**-40))
        is_smooth = swings < divisor ** (1.0 / (order + 1))
        swings *= is_smooth
        amplitudes, angles = waves.amplitudes * is_smooth, waves.angles(centre)
        remainders = swings * (2.0 * sizes / divisor)  # against the powers' `-w^b / b!`
        for _ in range(order - 2):
            remainders *= swings
        moments = np.zeros((len(centre), len(self._monomials)))
        factors = amplitudes * np.cos(angles), amplitudes * np.sin(angles), remainders
        for rows, factor, powers in zip(self._rows, factors, self._powers, strict=True):
            moments[:, rows] += factor @ powers
        _fold_each(self._monomials, moments, half, np.empty(len(self._monomials)), quadratics)
        precision = (len(sizes) + len(self._monomials) + 64) * 2.0 * ULP
        rounding = precision * waves.magnitude * np.exp(swings.max(axis=1)) + waves.rounding
        quadratics[:, -1, -1] -= ~is_smooth @ sizes + rounding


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

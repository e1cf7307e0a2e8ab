"""A bound on the logarithm of an expected gain, from those on its means and deviations."""

from collections.abc import Sequence

import numpy as np

from palm._base.arrays import TINY, ULP, Floats
from palm._bounds.forms.enclosure import Enclosure
from palm._bounds.quadratics.estimates import Estimate, combine, minima, tightened
from palm._model.components import row_blocks
from palm._model.gain import Factors, Gain
from palm._model.normal import SLOPE_ERROR
from palm._objective.gain import GainPart


def gain_above(part: GainPart, operands: Sequence[Enclosure]) -> Estimate:
    """An under-estimator of minus the logarithm.

    A fantasy's gain `F` rises with each mean, and with each objective's deviation. So their
    over-estimators may stand for those, and range over a rectangle for each objective. `F` is
    convex in each rectangle, and so lies below any plane that clears all the vertices. With `P` the
    mean of the fantasies' planes,

        log mean(F) <= log p + P / p - 1    for any p > 0.
    """
    gain, rising = part.gain, len(part.gain.loadings) + len(part.gain.corners)
    lows, highs = np.array([[item.low for item in operands], [item.high for item in operands]])
    least = [minima(-item.negated.quadratics) for item in operands[:rising]]
    lows[:rising] = np.fmin(least, highs[:rising])
    (tops, units, intercepts), slopes = np.empty((3, highs.shape[1])), np.empty(highs.shape)
    polynomials = _polynomials(gain, operands) if gain.loadings.size else None
    for block in gain.blocks(len(tops)):
        means, *others = part.ranges(lows[:, block], highs[:, block])
        if polynomials is not None:
            means = _narrowed(gain, means, polynomials[:, block])
        found = _planes(gain, means, *others)
        tops[block], units[block], intercepts[block], slopes[:, block] = found

    errors = gain.error(units)
    intercepts += np.where(errors < 1.0, errors, np.inf)  # beyond that, errors do not just add up
    terms = [item.mirrored.times(slope) for item, slope in zip(operands, slopes, strict=True)]
    plane = tightened(combine(terms, -intercepts))
    pivots = np.clip(-plane.floor, 1e-100, np.exp(tops - units))
    logs = np.log(pivots)
    constant = 1.0 - logs - units - 8.0 * ULP * (1.0 + np.abs(logs) + np.abs(units))
    tangent = combine([(1.0 / pivots, plane)], constant)
    return tangent._replace(floor=np.fmax(tangent.floor, -tops - gain.error(tops)))


def _polynomials(gain: Gain, operands: Sequence[Enclosure]) -> Floats:
    """A row `[a, e, *b]` for each mean's over-estimator and each shift, on each box.

    That is within `e` of `a + b @ t`, where `t` lists each `z_j`, `z_j z_k` and `2 z_j^2 - 1`.
    """
    count, side = len(gain.loadings), operands[0].below.quadratics.shape[1]
    rows, columns = np.triu_indices(side)
    chosen, is_square = [*operands[:count], *operands[2 * count :]], rows == columns
    above = -np.array([item.negated.quadratics[:, rows, columns] for item in chosen])
    below = above.copy()
    below[count:] = [item.below.quadratics[:, rows, columns] for item in chosen[count:]]
    halves = np.where(is_square, 0.5, 1.0)  # the other entries are in the matrix twice
    sizes = (np.abs(above) + np.abs(below)).sum(axis=2)
    errors = np.abs(above - below) @ halves + 4.0 * (len(rows) + len(chosen) + 16) * ULP * sizes
    middles = (above + below) * halves
    middles[..., :-1] *= halves[:-1]
    return np.dstack([middles @ is_square, errors + TINY, middles[..., :-1]])


def _narrowed(gain: Gain, means: Floats, polynomials: Floats) -> Floats:
    """The ends of each fantasy's mean. Its terms cancel if they are added before being bounded."""
    count, (lows, highs) = len(gain.loadings), means.copy()
    for block in row_blocks(lows.shape[1], lows[:, 0].size * polynomials.shape[2]):
        own, shifts = polynomials[:count, block, None], polynomials[count:, block].swapaxes(0, 1)
        sums = own + gain.loadings.mT[:, None] @ shifts
        reaches = np.abs(sums[..., 2:]).sum(axis=3) + own[..., 1]
        reaches += shifts[..., 1] @ np.abs(gain.loadings)
        highs[:, block] = np.fmin(highs[:, block], sums[..., 0] + reaches)
        lows[:, block] = np.fmax(lows[:, block], sums[..., 0] - reaches)
    return np.array([np.fmin(lows, highs), highs])


def _planes(gain: Gain, means: Floats, deviations: Floats, shifts: Floats) -> tuple[Floats, ...]:
    """On each box: the greatest logarithm, that of a unit, and in that unit the plane `P`.

    The arguments are `GainPart.ranges`. The vertices have an axis for each end that is listed in
    `sides`, and then the boxes and the fantasies.
    """
    count = len(gain.corners)
    factors = [[gain.improvements(mean, sd) for sd in deviations] for mean in means]
    chances = gain.chances(means[1], deviations[1], deviations[0])
    units, vertices = gain.terms(factors[1][1], chances)
    tops = gain.logarithm(units, vertices)
    logs, sides = np.array([[item.logs for item in row] for row in factors]), []
    for objective in range(count):
        ratios = np.exp(np.minimum(logs[:, :, objective] - logs[1, 1, objective], 0.0))
        vertices = vertices[..., None, None, :, :, :] * ratios
        sides += [means[:, objective], deviations[:, objective, :, None]]
    vertices = vertices.sum(axis=-1)
    sizes = np.abs(means).sum(axis=0) + 2.0 * shifts
    by_mean, by_deviation = np.zeros((2, *sizes.shape))
    if len(chances.logs):
        by_mean[count:], by_deviation[count:], least = _exponent(
            chances, means[0, count:], deviations[:, count:]
        )
        sides.append(np.array([least, np.zeros(least.shape)]))
        vertices = vertices[..., None, :, :] * np.exp(sides[-1])

    intercepts, slopes = _clearing(vertices, sides)
    by_mean, by_deviation = by_mean * slopes[-1], by_deviation * slopes[-1]
    by_mean[:count], by_deviation[:count] = slopes[: 2 * count : 2], slopes[1 : 2 * count : 2]
    sizes = (by_mean * sizes + np.abs(by_deviation) * deviations[1, ..., None]).sum(axis=0)
    intercepts += (len(gain.weights) + 64) * ULP * (4.0 * sizes + np.abs(intercepts))
    return tops, units, intercepts.sum(axis=1), gain.by_argument(by_mean, by_deviation)


def _exponent(chances: Factors, least_means: Floats, deviations: Floats) -> tuple[Floats, ...]:
    """The slopes by mean and deviation, and the least value, of an exponent `e <= 0`.

    `log Phi` is concave, so with `c` the greatest score, `S` the greatest deviation, and `k` the
    slope of `log Phi` at `c`,

        Phi(mean / sd) <= Phi(c) exp(k (mean - c sd) / S).

    `e` is the sum of these exponents over the limits. The gain is then convex and rising in it.
    """
    by_mean = chances.slopes * (1.0 - SLOPE_ERROR) / np.maximum(deviations[1, ..., None], TINY)
    by_deviation = -by_mean * chances.scores
    least = by_mean * least_means + (by_deviation * deviations[..., None]).min(axis=0)
    return by_mean, by_deviation, np.minimum(least.sum(axis=0), 0.0)


def _clearing(vertices: Floats, sides: Sequence[Floats]) -> tuple[Floats, Floats]:
    """The intercept and the slopes, none negative, of a plane that clears the vertices."""
    axes, slopes = tuple(range(len(sides))), []
    excesses, intercepts = vertices, np.zeros(vertices.shape[-2:])
    for axis, (low, high) in enumerate(sides):
        rise = np.maximum(np.diff(vertices, axis=axis).mean(axis=axes), 0.0)
        # Across a range that rounding blurs, a slope would only add rounding of its own.
        slope = np.where(high - low > 2.0**-40 * np.abs(high) + 1e-200, rise / (high - low), 0.0)
        steps = np.array([np.zeros(rise.shape), slope * (high - low)])
        excesses = excesses - np.expand_dims(steps, axes[:axis] + axes[axis + 1 :])
        intercepts -= slope * low
        slopes.append(slope)
    return intercepts + excesses.max(axis=axes), np.array(slopes)

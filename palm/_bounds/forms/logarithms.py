"""Bounds on the logarithm of an improvement or a probability, from those on its two arguments.

Either is `a log(sd) + L(z)` with `z = gain / sd`, where `L` is concave and rising, and `a` is one
or zero. For any `c`, `z - c = (gain - c sd) / sd`. If the numerator keeps one sign over a box, the
greatest `sd` there gives a bound on that side, which is linear in the gain and `sd`.
"""

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._bounds.forms.enclosure import Enclosure
from palm._bounds.quadratics.estimates import Estimate, combine
from palm._bounds.uncertainty.tangent_plane import improvement_above
from palm._model.normal import SLOPE_ERROR, log_error
from palm._objective.deviation import LogPart


def logarithm_above(part: LogPart, gain: Enclosure, deviation: Enclosure) -> Estimate:
    """An under-estimator of minus the logarithm: tangents at the greatest `z` and `sd`."""
    (_, score), (_, most) = _scores(part, gain, deviation)
    height, slope = part.curve(score)
    slope, height = slope * (1.0 - SLOPE_ERROR), height + part.is_improvement * np.log(most)
    error = log_error(height, score) + 8.0 * ULP * (1.0 + slope * np.abs(score))
    by_deviation = (slope * score - part.is_improvement) / most
    terms = [(slope / most, gain.negated), deviation.times(by_deviation)]
    tangent = combine(terms, part.is_improvement - height - error)
    if part.is_improvement and (rows := gain.high > 0).any():
        # A sure gain makes `z` huge and wild, but then the improvement cannot underflow.
        peak = gain.high + 0.4 * most
        plain = improvement_above(gain.negated, deviation.negated, 32.0 * ULP * peak)
        pivot = -plain.floor
        constant = 1.0 - np.log(pivot) - 8.0 * ULP * (1.0 + np.abs(np.log(pivot)))
        tangent.quadratics[rows] = combine([(1.0 / pivot, plain)], constant).quadratics[rows]
    return tangent


def logarithm_below(part: LogPart, gain: Enclosure, deviation: Enclosure) -> Estimate:
    """An under-estimator of the logarithm: secants over the ranges of `z` and `sd`."""
    scores, ends = _scores(part, gain, deviation)
    heights, logs = part.curve(scores)[0], part.is_improvement * np.log(ends)
    heights -= log_error(np.abs(heights) + np.abs(logs).max(axis=0), scores)
    slope, rise = _secant(scores, heights) / ends[1], _secant(ends, logs)
    error = 16.0 * ULP * ends[1] * (rise + slope * np.abs(scores[0]))
    terms = [(slope, gain.below), deviation.times(rise - slope * scores[0])]
    return combine(terms, heights[0] + logs[0] - rise * ends[0] - error)


def _scores(part: LogPart, gain: Enclosure, deviation: Enclosure) -> tuple[Floats, Floats]:
    """The ranges of `z` and of `sd` over each box."""
    gains, ends = (np.array([item.low, item.high]) for item in (gain, deviation))
    ends = np.maximum(ends, part.least_deviation)
    ratios = gains[:, None] / ends
    low, high = ratios[0].min(axis=0), ratios[1].max(axis=0)
    return np.array([low - 2.0 * ULP * np.abs(low), high + 2.0 * ULP * np.abs(high)]), ends


def _secant(ends: Floats, heights: Floats) -> Floats:
    rise = np.maximum(heights[1] - heights[0], 0.0) * (1.0 - 8.0 * ULP)
    return np.asarray(np.where(ends[1] > ends[0], rise / (ends[1] - ends[0]), 0.0))

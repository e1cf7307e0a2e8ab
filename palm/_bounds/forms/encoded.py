"""Turns a quadratic in a model's own coordinates into one in the user's inputs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from palm._algebra.functions import LOG
from palm._base.arrays import TINY, ULP, Floats, Ints
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate
from palm._objective.encoded import EncodedPart, feature_boxes, projected, shifted


class _Chart(NamedTuple):
    """Each `y_k` is within `errors_k` of `planes_k @ [z, 1] + curls_k (z[axes_k]^2 - 1/2)`.

    `y` and `z` both run from -1 to 1 across their boxes. Each array has a row for each box.
    """

    planes: Floats
    errors: Floats
    curls: Floats
    axes: Ints


def encoded_below(
    part: EncodedPart, under: Callable[[Floats, Floats], Estimate], lower: Floats, upper: Floats
) -> Estimate:
    """The part's estimate, given a function that finds its inner form's on any boxes."""
    features = feature_boxes(part.encoding, lower[:, part.columns], upper[:, part.columns])
    coordinates = projected(part.encoding, *features)
    floor, quadratics = under(*coordinates)
    if (matrix := part.encoding.projection) is not None:
        chart = _projection_chart(matrix, part.encoding.offsets, features, coordinates)
        quadratics = _substituted(quadratics, chart)
    return Estimate(floor, _substituted(quadratics, _feature_chart(part, lower, upper, features)))


def _substituted(quadratics: Floats, chart: _Chart) -> Floats:
    """A quadratic in `z` below one in `y = planes @ [z, 1] + d`.

    The linear term takes the curls exactly. What the quadratic term makes of `d` is of third order.
    """
    count, width, side = chart.planes.shape
    planes = np.concatenate([chart.planes, np.tile(np.eye(side)[-1], (count, 1, 1))], axis=1)
    result: Floats = planes.mT @ quadratics @ planes
    result = 0.5 * (result + result.mT)
    slopes, sizes = 2.0 * quadratics[:, -1, :-1], np.abs(planes).sum(axis=2)
    for index in np.flatnonzero(chart.curls.any(axis=0)):
        axis = chart.axes[index]
        result[:, axis, axis] += slopes[:, index] * chart.curls[:, index]

    strays, magnitudes = 0.5 * np.abs(chart.curls) + chart.errors, np.abs(quadratics)
    loss = (slopes * 0.5 * chart.curls + np.abs(slopes) * chart.errors).sum(axis=1)
    loss += np.einsum("bj,bjk,bk->b", strays, magnitudes[:, :-1, :-1], 2 * sizes[:, :-1] + strays)
    sizes[:, :-1] += 2.0 * strays
    rounding = ((width + 2) ** 2 + 8) * ULP * np.einsum("bj,bjk,bk->b", sizes, magnitudes, sizes)
    result[:, -1, -1] -= loss + rounding
    return result


def _feature_chart(
    part: EncodedPart, lower: Floats, upper: Floats, features: tuple[Floats, Floats]
) -> _Chart:
    """Of a label that is still open, or a curve that bends much, only the range is known."""
    (count, width), side = features[0].shape, lower.shape[1] + 1
    axes = part.columns[[feature.input for feature in part.encoding.features]]
    errors, curls = np.zeros((2, count, width))
    chart = _Chart(np.zeros((count, width, side)), errors, curls, axes)
    centres, halves = centre_and_half(*features)
    for index, (feature, axis) in enumerate(zip(part.encoding.features, axes, strict=True)):
        if feature.code is not None:
            chart.errors[:, index] = halves[:, index] > 0
        elif not (feature.log or feature.curve):
            chart.planes[:, index, axis] = 1.0
        else:
            with np.errstate(all="ignore"):
                ends = lower[:, axis], upper[:, axis]
                if feature.curve:
                    terms = feature.curve.parabola(*ends, *centre_and_half(*ends))
                else:
                    terms = _logarithm(*ends, feature.shift)
                terms[0] -= centres[:, index]
                terms /= halves[:, index]
            terms[:, ~(terms[3] < 1.0)] = [[0.0], [0.0], [0.0], [1.0]]
            chart.planes[:, index, -1], chart.planes[:, index, axis] = terms[:2]
            chart.curls[:, index], chart.errors[:, index] = terms[2:]
    return chart


def _logarithm(lower: Floats, upper: Floats, shift: float) -> Floats:
    """Rows `a, b, c, e` with `|ln(x + shift) - a - b z - c (z^2 - 1/2)| <= e` on each interval.

    It lies between two parabolas about one pivot, and this is their mean.
    """
    centre, half = centre_and_half(lower, upper)
    ends = shifted(lower, upper, shift)
    pivot, low, slope, least = LOG.parabola(1.0, *ends)
    _, high, _, most = (-item for item in LOG.parabola(-1.0, *ends))
    slip = np.abs(centre + shift - pivot) + 2.0 * ULP * pivot  # the pivot less the centre
    curl = 0.5 * (least + most) * half**2
    spread = 0.5 * np.abs(most - least) * half**2
    error = 0.5 * (high - low) + spread + slope * slip
    error += np.maximum(np.abs(least), np.abs(most)) * slip * (2.0 * half + slip)
    error += 16.0 * ULP * (np.abs(low) + slope * half + np.abs(curl) + spread) + TINY
    return np.array([0.5 * (low + high + curl), slope * half, curl, error])


def _projection_chart(
    matrix: Floats,
    offsets: Floats | None,
    features: tuple[Floats, Floats],
    coordinates: tuple[Floats, Floats],
) -> _Chart:
    (centre, half), (own_centre, own_half) = (
        centre_and_half(*box) for box in (features, coordinates)
    )
    shift = 0.0 if offsets is None else offsets
    rows = [half[:, :, None] * matrix, (centre @ matrix + shift - own_centre)[:, None]]
    errors = (len(matrix) + 8) * ULP * ((np.abs(centre) + half) @ np.abs(matrix) + np.abs(shift))
    scales = np.where(own_half > 0, own_half, np.inf)
    planes = np.concatenate(rows, axis=1).mT / scales[:, :, None]
    return _Chart(planes, errors / scales, np.zeros_like(errors), np.empty(0, dtype=np.int64))

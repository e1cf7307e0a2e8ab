"""An objective that rises with one kernel sum or acquisition is bounded in one compiled pass.

A screen takes boxes and a level. It returns bounds, points and scores, and shrinks the boxes in
place to where its function may be below the level.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from palm._algebra.functions import EXP, Exp
from palm._base.arrays import TINY, ULP, Floats
from palm._bounds.forms.acquisitions import AcquisitionScreen
from palm._bounds.spectral.floored import FlooredBounder
from palm._bounds.sums.bounder import SumBounder
from palm._bounds.uncertainty.kernel_form import kernel_form_of
from palm._compiled.workers import Workers
from palm._model.encoding import Encoding
from palm._objective.composites import HUGE, FunctionPart
from palm._objective.encoded import EncodedPart, feature_boxes, projected
from palm._objective.form import Form
from palm._objective.kernel_sum import KernelSum

Screened: TypeAlias = tuple[Floats, Floats, Floats]
Screen: TypeAlias = Callable[[Floats, Floats, float, float], Screened]


def screen_for(form: Form, workers: Workers, is_nested: bool = False) -> Screen | None:
    """The screen of a kernel sum or an acquisition, under constants, exponentials and features."""
    if kernel_form := kernel_form_of(form, workers):
        return AcquisitionScreen(form, kernel_form, workers)
    if len(form.parts) != 1 or form.slope.any():
        return None
    screen: Screen | None = None
    match part := form.parts[0]:
        case KernelSum():
            screen = (FlooredBounder if is_nested else SumBounder)(part, workers).screen
        case FunctionPart(function=Exp(), operands=(exponent,)):
            inner = screen_for(
                exponent if part.coefficient > 0 else exponent.negative, workers, True
            )
            screen = inner and partial(_exponential, part, inner)
        case EncodedPart() if not part.encoding.mixes:
            inner = screen_for(part.inner, workers, True)
            if part.encoding.projection is not None:
                inner = inner and partial(_rescaled, part.encoding, inner)
            screen = inner and partial(_encoded, part, inner)
    return screen and partial(_shifted, form, screen)


def _shifted(
    form: Form, inner: Screen, lower: Floats, upper: Floats, level: float, deadline: float
) -> Screened:
    """Of `constant + inner`."""
    is_limited = form.magnitude < math.inf
    rounding = form.own_rounding + (0.0 if is_limited else form.precision * abs(level))
    needed = level - form.constant + 2.0 * rounding
    parts, points, scores = inner(lower, upper, needed, deadline)
    bounds = parts + (form.constant - form.own_rounding)
    if not is_limited:
        bounds -= form.precision * np.abs(parts)
    bounds[(parts >= needed) & (bounds < level)] = level
    return bounds, points, scores


def _exponential(
    part: FunctionPart, inner: Screen, lower: Floats, upper: Floats, level: float, deadline: float
) -> Screened:
    """Of `c exp(sign(c) inner)`, which rises with `inner`."""
    sign, size = math.copysign(1.0, part.coefficient), abs(part.coefficient)
    needed = -HUGE if sign > 0 else math.inf  # for a level on the far side of zero
    if sign * level > 0:
        logs = math.log(sign * level), math.log(size)
        needed = sign * (logs[0] - logs[1]) + 16.0 * ULP * (1.0 + abs(logs[0]) + abs(logs[1]))
    exponents, points, scores = inner(lower, upper, needed, deadline)
    least, most = EXP.range(sign * exponents, sign * exponents)
    with np.errstate(over="ignore"):
        bounds = np.minimum(part.coefficient * (least if sign > 0 else most), HUGE)
    bounds = np.where(np.isfinite(exponents), bounds - TINY, -math.inf)
    bounds[(exponents >= needed) & (bounds < level)] = level
    return bounds, points, scores


def _rescaled(
    encoding: Encoding, inner: Screen, lower: Floats, upper: Floats, level: float, deadline: float
) -> Screened:
    """Of `inner(coordinates)` on boxes of features, where each coordinate follows at most one."""
    low, high = projected(encoding, lower, upper)
    bounds, own_points, own_scores = inner(low, high, level, deadline)
    points, scores = lower.copy(), np.zeros(lower.shape)
    assert encoding.projection is not None
    for feature, axis in np.argwhere(encoding.projection):
        scale = encoding.projection[feature, axis]
        offset = 0.0 if encoding.offsets is None else encoding.offsets[axis]
        ends = (np.array([low[:, axis], high[:, axis]]) - offset) / scale
        slip = 4.0 * ULP * np.abs(ends).max(axis=0) + TINY
        start, end = ends.min(axis=0) - slip, ends.max(axis=0) + slip
        lower[:, feature] = np.fmin(np.fmax(lower[:, feature], start), upper[:, feature])
        upper[:, feature] = np.fmax(np.fmin(upper[:, feature], end), lower[:, feature])
        points[:, feature] = (own_points[:, axis] - offset) / scale
        scores[:, feature] += own_scores[:, axis]
    return bounds, points, scores


def _encoded(
    part: EncodedPart, inner: Screen, lower: Floats, upper: Floats, level: float, deadline: float
) -> Screened:
    """Of `inner(features(x))`. Where a feature's interval shrinks, so does its input's."""
    low, high = feature_boxes(part.encoding, lower[:, part.columns], upper[:, part.columns])
    bounds, own_points, own_scores = inner(low, high, level, deadline)
    points, scores = lower.copy(), np.zeros(lower.shape)
    merits = np.zeros(lower.shape)  # of the label that each point has so far
    for index, feature in enumerate(part.encoding.features):
        axis, point = part.columns[feature.input], own_points[:, index]
        scores[:, axis] += own_scores[:, index]
        if feature.code is not None:
            points[point > merits[:, axis], axis] = feature.code
            merits[:, axis] = np.maximum(merits[:, axis], point)
            continue
        start, end = low[:, index], high[:, index]
        if feature.log:
            (start, end), slip = EXP.range(start, end), 2.0 * ULP * abs(feature.shift)
            start, end = start - feature.shift - slip, end - feature.shift + slip
            point = np.exp(point) - feature.shift
        points[:, axis] = point
        lower[:, axis], upper[:, axis] = (
            np.fmax(lower[:, axis], start),
            np.fmin(upper[:, axis], end),
        )
    # Only rounding can have crossed an interval's ends.
    lower[:], upper[:] = np.minimum(lower, upper), np.maximum(lower, upper)
    return bounds, points, scores

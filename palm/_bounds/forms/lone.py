"""Objectives that rise with one part, whose own bounds can then stop at the cutoff."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from palm._algebra.functions import EXP, Exp
from palm._base.arrays import TINY, ULP, Floats
from palm._bounds.relaxator import Nodes, Relaxator, Target
from palm._bounds.scheduler import BOX_WORK, Context, Scheduler, relaxators_for
from palm._bounds.sums.bounder import SumBounder
from palm._model.curves import Warp
from palm._model.encoding import Encoding
from palm._objective.composites import HUGE, FunctionPart
from palm._objective.encoded import EncodedPart, feature_boxes, projected
from palm._objective.form import Form, Part
from palm._objective.kernel_sum import KernelSum


class _LonePart(Relaxator):
    """Of `constant + part`. `inner` is what bounds the part, or the form within it."""

    is_primary = True

    def __init__(self, form: Form, inner: Any) -> None:
        self._form, self._inner, self.work = form, inner, form.work + BOX_WORK
        self._part: Any = form.parts[0]

    @classmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        if len((form := context.objective).parts) != 1 or form.has_slope:
            return None
        inner: Any = cls._inner_for(form.parts[0], context)
        if isinstance(inner, Context):
            inner = Scheduler(inner, relaxators_for(inner))
            inner = inner if any(it.is_primary for it in inner.relaxators) else None
        return None if inner is None else cls(form, inner)

    def bound(self, nodes: Nodes, target: Target) -> Nodes:
        form, cutoff, is_limited = self._form, target.cutoff, self._form.magnitude < math.inf
        rounding = form.own_rounding + (0.0 if is_limited else form.precision * abs(cutoff))
        needed = cutoff - form.constant + 2.0 * rounding
        found = self._bound_part(nodes, Target(needed, *target[1:]))
        bounds = found.bounds + (form.constant - form.own_rounding)
        if not is_limited:
            bounds -= form.precision * np.abs(found.bounds)
        bounds[(found.bounds >= needed) & (bounds < cutoff)] = cutoff
        return Nodes(bounds, *found[1:])

    @staticmethod
    @abstractmethod
    def _inner_for(part: Part, context: Context) -> SumBounder | Context | None: ...

    @abstractmethod
    def _bound_part(self, nodes: Nodes, target: Target) -> Nodes: ...


class ClosedForms(_LonePart):
    """A kernel sum, by all of its closed forms in one compiled pass."""

    name = "closed forms"

    @staticmethod
    def _inner_for(part: Part, context: Context) -> SumBounder | None:
        is_sum = isinstance(part, KernelSum)
        return SumBounder(part, context.workers, context.ledger) if is_sum else None  # type: ignore[arg-type]

    def _bound_part(self, nodes: Nodes, target: Target) -> Nodes:
        lower, upper = nodes.lower.copy(), nodes.upper.copy()
        found = self._inner.screen(lower, upper, target.cutoff, target.deadline)
        return Nodes._make((*found, lower, upper, nodes.is_stalled))


class Exponential(_LonePart):
    """`c exp(sign(c) inner)`, which rises with `inner`."""

    name = "exponential"

    @staticmethod
    def _inner_for(part: Part, context: Context) -> Context | None:
        if not (isinstance(part, FunctionPart) and isinstance(part.function, Exp)):
            return None
        inner = part.operands[0] if part.coefficient > 0 else part.operands[0].negative
        return context.part(inner, context.lower, context.upper)

    def _bound_part(self, nodes: Nodes, target: Target) -> Nodes:
        factor, cutoff = self._part.coefficient, target.cutoff
        sign, gap = math.copysign(1.0, factor), 0.0
        needed = -HUGE if sign > 0 else math.inf  # for a cutoff on the far side of zero
        if sign * cutoff > 0:
            logs, gap = (math.log(sign * cutoff), math.log(abs(factor))), target.gap / abs(cutoff)
            needed = sign * (logs[0] - logs[1]) + 16.0 * ULP * (1.0 + abs(logs[0]) + abs(logs[1]))
        inner = Target(needed, math.log1p(gap), target.deadline)
        found: Nodes = self._inner.bound(Nodes.unknown(nodes.lower, nodes.upper), inner)
        least, most = EXP.range(sign * found.bounds, sign * found.bounds)
        with np.errstate(over="ignore"):
            bounds = np.minimum(factor * (least if sign > 0 else most), HUGE)
        bounds = np.where(np.isfinite(found.bounds), bounds - TINY, -math.inf)
        bounds[(found.bounds >= needed) & (bounds < cutoff)] = cutoff
        return found._replace(bounds=bounds)


class InFeatures(_LonePart):
    """`inner(features(x))`. Where a feature's interval shrinks, so does its input's."""

    name = "features"

    @staticmethod
    def _inner_for(part: Part, context: Context) -> Context | None:
        is_plain = isinstance(part, EncodedPart) and not part.encoding.mixes
        return context.part(part.inner, *part.box) if is_plain else None  # type: ignore[attr-defined]

    def _bound_part(self, nodes: Nodes, target: Target) -> Nodes:
        part, lower, upper = self._part, nodes.lower.copy(), nodes.upper.copy()
        box = feature_boxes(part.encoding, lower[:, part.columns], upper[:, part.columns])
        found = self._inner.bound(Nodes.unknown(*projected(part.encoding, *box)), target)
        if part.encoding.projection is not None:
            found = _unscaled(part.encoding, found, *box)
        points, scores = lower.copy(), np.zeros(lower.shape)
        merits = np.zeros(lower.shape)  # of the label that each point has so far
        for index, feature in enumerate(part.encoding.features):
            axis, point = part.columns[feature.input], found.points[:, index]
            scores[:, axis] += found.scores[:, index]
            if feature.code is not None:
                points[point > merits[:, axis], axis] = feature.code
                merits[:, axis] = np.maximum(merits[:, axis], point)
                continue
            start, end = found.lower[:, index], found.upper[:, index]
            if feature.log:
                (start, end), slip = EXP.range(start, end), 2.0 * ULP * abs(feature.shift)
                start, end = start - feature.shift - slip, end - feature.shift + slip
                point = np.exp(point) - feature.shift
            elif isinstance(feature.curve, Warp):
                start, end = feature.curve.preimage(start, end)
                point = np.clip(feature.curve.inverse(point), lower[:, axis], upper[:, axis])
            points[:, axis], lower[:, axis] = point, np.fmax(lower[:, axis], start)
            upper[:, axis] = np.fmin(upper[:, axis], end)
        # Only rounding can have crossed an interval's ends.
        lower, upper = np.minimum(lower, upper), np.maximum(lower, upper)
        return Nodes(found.bounds, points, scores, lower, upper, nodes.is_stalled)


def _unscaled(encoding: Encoding, found: Nodes, lower: Floats, upper: Floats) -> Nodes:
    """For boxes of features, from coordinates that each follow at most one. Shrinks them."""
    points, scores = lower.copy(), np.zeros(lower.shape)
    assert encoding.projection is not None
    for feature, axis in np.argwhere(encoding.projection):
        scale = encoding.projection[feature, axis]
        offset = 0.0 if encoding.offsets is None else encoding.offsets[axis]
        ends = (np.array([found.lower[:, axis], found.upper[:, axis]]) - offset) / scale
        slip = 4.0 * ULP * np.abs(ends).max(axis=0) + TINY
        start, end = ends.min(axis=0) - slip, ends.max(axis=0) + slip
        lower[:, feature] = np.fmin(np.fmax(lower[:, feature], start), upper[:, feature])
        upper[:, feature] = np.fmax(np.fmin(upper[:, feature], end), lower[:, feature])
        points[:, feature] = (found.points[:, axis] - offset) / scale
        scores[:, feature] += found.scores[:, axis]
    return found._replace(points=points, scores=scores, lower=lower, upper=upper)

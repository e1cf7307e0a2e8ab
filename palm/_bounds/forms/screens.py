"""An objective that rises with one kernel sum is bounded in one compiled pass.

A screen takes boxes and a level. It returns bounds, points and scores, and shrinks the boxes in
place to where its function may be below the level.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from palm._algebra.functions import Exp
from palm._base.arrays import ULP, Floats
from palm._bounds.sums.bounder import SumBounder
from palm._compiled.workers import Workers
from palm._objective.composites import HUGE, FunctionPart
from palm._objective.form import Form
from palm._objective.kernel_sum import KernelSum

Screened: TypeAlias = tuple[Floats, Floats, Floats]
Screen: TypeAlias = Callable[[Floats, Floats, float, float], Screened]


def screen_for(form: Form, workers: Workers) -> Screen | None:
    """The form's screen, if it is a kernel sum under constants and exponentials alone."""
    if len(form.parts) != 1 or form.slope.any():
        return None
    screen: Screen | None = None
    match part := form.parts[0]:
        case KernelSum():
            screen = SumBounder(part, workers).screen
        case FunctionPart(function=Exp(), operands=(exponent,)):
            inner = screen_for(exponent if part.coefficient > 0 else exponent.negative, workers)
            screen = inner and partial(_exponential, part, inner)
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
    least, most = part.function.range(sign * exponents, sign * exponents)
    with np.errstate(over="ignore"):
        bounds = np.minimum(part.coefficient * (least if sign > 0 else most), HUGE)
    bounds = np.where(np.isfinite(exponents), bounds - 1e-300, -math.inf)
    bounds[(exponents >= needed) & (bounds < level)] = level
    return bounds, points, scores

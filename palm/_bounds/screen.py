"""Run the closed-form bounds of one kernel sum over a batch of boxes."""

import math
from typing import NamedTuple

from palm._arrays import Bools, Floats, Ints
from palm._bounds.cubic import cubic
from palm._bounds.lines import analytic, chord_tangent
from palm._bounds.polynomial import Scratch, squared_radius
from palm._bounds.quadratic import (
    HIGH,
    LOW,
    POINT,
    centre_and_half,
    clear,
    confine,
    cut_interval,
    minimum,
    separable_minimum,
)
from palm._bounds.series import series
from palm._bounds.taylor import taylor
from palm._compiled.jit import compiled, inlined, subroutine
from palm._objective.terms import CENTRE, HALF, Terms

METHODS = ("chord_tangent", "series", "cubic", "taylor", "analytic")  # in the order they are tried
CHORD_TANGENT, SERIES, CUBIC, TAYLOR, ANALYTIC = range(len(METHODS))

SIZE_CLASSES = 48
WHOLE_BOX = 256  # gains are counted in integers, whose sums do not depend on their order
_LARGEST_EXPANSION = 25.0  # the squared radius past which no polynomial can be of use


class Plan(NamedTuple):
    """Which bounds to try on a box, and what they need."""

    norm: float
    order: int  # of the table of monomials
    chosen: Bools  # (SIZE_CLASSES, METHODS): tried on every box of a size
    possible: Bools  # (METHODS,): tried on the boxes marked for exploring


@inlined
def _frame(terms: Terms, lower: Floats, upper: Floats, index: int, box: Floats) -> float:
    """Express box `index` in the sum's own axes, and return its squared radius."""
    for axis in range(len(terms.axes)):
        column = terms.axes[axis]
        centre, half = centre_and_half(lower[index, column], upper[index, column])
        box[CENTRE, axis] = centre - terms.origin[axis]
        box[HALF, axis] = half * terms.inverse_lengths[axis]
    return squared_radius(box)


@inlined
def _size_class(radius: float) -> int:
    """Two classes for each doubling of the squared radius."""
    return int(min(max(2.0 * math.log2(radius + 1e-300) + 32.0, 0.0), SIZE_CLASSES - 1.0))


@subroutine
def _relax(method: int, terms: Terms, plan: Plan, scratch: Scratch, level: float) -> None:
    """Leave one method's quadratic in the scratch memory."""
    clear(scratch.quadratic)
    if method == CHORD_TANGENT:
        chord_tangent(terms, scratch)
    elif method == SERIES:
        series(terms, scratch, plan.norm, plan.order, level)
    elif method == CUBIC:
        cubic(terms, scratch)
    elif method == TAYLOR:
        taylor(terms, scratch, plan.norm, plan.order)
    else:
        analytic(terms, scratch)


@inlined
def _is_tried(method: int, plan: Plan, size: int, explore: bool, radius: float) -> bool:
    if radius > _LARGEST_EXPANSION and method != CHORD_TANGENT and method != ANALYTIC:
        return False
    return bool(plan.possible[method] and (explore or plan.chosen[size, method]))


@compiled
def screen(
    terms: Terms,
    plan: Plan,
    scratch: Scratch,
    level: float,
    explore: Bools,
    lower: Floats,
    upper: Floats,
    bounds: Floats,
    points: Floats,
    scores: Floats,
    tally: Ints,
) -> None:
    """Bound the sum over each box, stopping once a bound reaches `level`.

    Each box is shrunk in place to hold just the points that may lie below the level. `bounds`
    holds for the box as it came. `tally[size, method]` gains the tries and the volume removed.
    """
    box, quadratic, work = scratch.box, scratch.quadratic, scratch.work
    dimension = len(terms.axes)
    for index in range(len(bounds)):
        radius = _frame(terms, lower, upper, index, box)
        size = _size_class(radius)
        best, ceiling, winner = -math.inf, math.inf, -1
        for method in range(len(METHODS)):
            if not _is_tried(method, plan, size, explore[index], radius):
                continue
            tally[size, method, 0] += 1
            _relax(method, terms, plan, scratch, level)
            bound = separable_minimum(quadratic, work)
            cuts = bound < level < math.inf
            if cuts:
                confine(quadratic, level - bound, work)
            if bound < level and method != CHORD_TANGENT and method != ANALYTIC:
                coupled = minimum(quadratic, work)
                bound = coupled if coupled > bound else bound
            if method == SERIES and bound > level:
                bound = level
            if bound > best:
                best, winner = bound, method
                for axis in range(dimension):
                    column = terms.axes[axis]
                    centre, half = centre_and_half(lower[index, column], upper[index, column])
                    points[index, column] = centre + half * work[POINT, axis]
            if best >= level:
                tally[size, method, 1] += WHOLE_BOX
                break
            if cuts:
                kept = 1.0
                for axis in range(dimension):
                    low, high, column = work[LOW, axis], work[HIGH, axis], terms.axes[axis]
                    if high - low < 2.0:
                        kept *= 0.5 * (high - low)
                        lower[index, column], upper[index, column] = cut_interval(
                            lower[index, column], upper[index, column], low, high
                        )
                if kept < 1.0:
                    tally[size, method, 1] += int((1.0 - kept) * WHOLE_BOX)
                    ceiling = level  # all that is known of the part cut off
                    radius = _frame(terms, lower, upper, index, box)
        bounds[index] = min(best, ceiling)
        for axis in range(dimension):
            half = box[HALF, axis]
            if (scratch.tune[3] > 0 and winner == CHORD_TANGENT) or scratch.tune[3] > 1:
                scores[index, terms.axes[axis]] = scratch.scores[axis] * half ** scratch.tune[4]
            else:
                scores[index, terms.axes[axis]] = half


@compiled
def enclose(
    terms: Terms,
    plan: Plan,
    scratch: Scratch,
    explore: Bools,
    lower: Floats,
    upper: Floats,
    bounds: Floats,
    quadratics: Floats,
    tally: Ints,
) -> None:
    """A bound on the sum over each box, and a quadratic below it, in the problem's own axes.

    Of the methods' quadratics it takes the highest on average over the vertices and the centre.
    """
    quadratic, work = scratch.quadratic, scratch.work
    dimension, outer_one = len(terms.axes), quadratics.shape[1] - 1
    for index in range(len(bounds)):
        radius = _frame(terms, lower, upper, index, scratch.box)
        size = _size_class(radius)
        best, highest, winner = -math.inf, -math.inf, -1
        for method in range(len(METHODS)):
            if not _is_tried(method, plan, size, explore[index], radius):
                continue
            tally[size, method, 0] += 1
            _relax(method, terms, plan, scratch, math.inf)
            bound = separable_minimum(quadratic, work)
            best = bound if bound > best else best
            height = quadratic[dimension, dimension]
            for axis in range(dimension):
                height += 0.75 * quadratic[axis, axis]
            if height > highest:
                highest, winner = height, method
                clear(quadratics[index])
                for row in range(dimension + 1):
                    first = terms.axes[row] if row < dimension else outer_one
                    for column in range(dimension + 1):
                        second = terms.axes[column] if column < dimension else outer_one
                        quadratics[index, first, second] = quadratic[row, column]
        bounds[index] = best
        if winner >= 0:
            tally[size, winner, 1] += WHOLE_BOX

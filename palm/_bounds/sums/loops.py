"""Run the closed-form bounds of one kernel sum over a batch of boxes."""

import math
from typing import NamedTuple

from palm._base.arrays import Floats, Ints
from palm._bounds.quadratics.box import (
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
from palm._bounds.sums.cubic import cubic
from palm._bounds.sums.lines import chord_tangent
from palm._bounds.sums.polynomial import Scratch, squared_radius
from palm._bounds.sums.series import series
from palm._bounds.sums.taylor import taylor
from palm._compiled.jit import compiled, inlined, subroutine
from palm._objective.terms import CENTRE, HALF, Terms

METHODS = ("chord_tangent", "series", "cubic", "taylor")  # in the order they are tried
CHORD_TANGENT, SERIES, CUBIC, TAYLOR = range(len(METHODS))

GRADES = 64  # of how hard a box is
WHOLE_BOX = 256  # gains are counted in integers, whose sums do not depend on their order
NEVER, IF_IT_PAYS, ALWAYS, IF_HUGE = range(4)  # the last: only where no polynomial is of use
_FIRST_TRIES = 4  # before a method is judged on boxes of one grade
_RETRY_PERIOD = 127  # the most boxes between tries of a method that has not been paying
_LARGEST_EXPANSION = 25.0  # the squared radius past which no polynomial can be of use


class MethodPlan(NamedTuple):
    """Which bounds to try on a box, and what they need."""

    norm: float
    order: int  # of the table of monomials
    modes: Ints  # of each method: NEVER, IF_IT_PAYS, ALWAYS or IF_HUGE
    record: Ints  # (GRADES, METHODS, 2): the tries and the gain, in earlier batches
    least_gain: float  # for each try, of a method that pays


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
def _grade(difficulty: float) -> int:
    """Two grades for each doubling."""
    grade = 2.0 * math.log2(difficulty + 1e-300) + 48.0
    return int(max(grade, 0.0)) if grade < GRADES else GRADES - 1


@inlined
def _is_tried(method: int, plan: MethodPlan, grade: int, ordinal: int, radius: float) -> bool:
    if radius > _LARGEST_EXPANSION:
        return bool(method == CHORD_TANGENT and plan.modes[method] != NEVER)
    if plan.modes[method] != IF_IT_PAYS:
        return bool(plan.modes[method] == ALWAYS)
    tries, gain = plan.record[grade, method, 0], plan.record[grade, method, 1]
    if tries < _FIRST_TRIES or gain >= tries * plan.least_gain:
        return True
    return bool(ordinal % min(tries // 4 | 1, _RETRY_PERIOD) == 0)


@subroutine
def _relax(method: int, terms: Terms, plan: MethodPlan, scratch: Scratch, level: float) -> None:
    """Leave one method's quadratic in the scratch memory."""
    clear(scratch.quadratic)
    if method == SERIES:
        series(terms, scratch, plan.norm, plan.order, level)
    elif method == TAYLOR:
        taylor(terms, scratch, plan.norm, plan.order)
    elif method == CUBIC:
        cubic(terms, scratch, plan.modes[CHORD_TANGENT] == IF_HUGE)
    else:
        chord_tangent(terms, scratch)


@compiled
def screen(
    terms: Terms,
    plan: MethodPlan,
    scratch: Scratch,
    level: float,
    first: int,
    lower: Floats,
    upper: Floats,
    bounds: Floats,
    points: Floats,
    scores: Floats,
    tally: Ints,
) -> None:
    """Bound the sum over each box, stopping once a bound reaches `level`.

    Each box is shrunk in place to hold just the points that may lie below the level. `bounds`
    holds for the box as it came. The boxes are numbered from `first`, and `tally[grade, method]`
    gains the tries and the volume removed.
    """
    quadratic, work = scratch.quadratic, scratch.work
    scorer = CUBIC if plan.modes[CHORD_TANGENT] == IF_HUGE else CHORD_TANGENT
    for index in range(len(bounds)):
        radius = _frame(terms, lower, upper, index, scratch.box)
        best, ceiling, grade = -math.inf, math.inf, 0
        for method in range(len(METHODS)):
            if not _is_tried(method, plan, grade, first + index, radius):
                continue
            tally[grade, method, 0] += 1
            _relax(method, terms, plan, scratch, level)
            bound = separable_minimum(quadratic, work)
            cuts = bound < level < math.inf
            if cuts:
                confine(quadratic, level - bound, work)
            if bound < level and method != CHORD_TANGENT:
                coupled = minimum(quadratic, work)
                bound = coupled if coupled > bound else bound
            if method == SERIES and bound > level:
                bound = level
            if bound >= level:
                best = bound
                tally[grade, method, 1] += WHOLE_BOX
                break

            if method == (scorer if radius <= _LARGEST_EXPANSION else CHORD_TANGENT):
                for axis in range(len(terms.axes)):
                    scores[index, terms.axes[axis]] = scratch.scores[axis]
            if method == CHORD_TANGENT and level < math.inf:
                # By how far it fell short, against the weights' size.
                grade = _grade((level - bound) * terms.precision / terms.rounding)
            kept = 1.0
            for axis in range(len(terms.axes)):
                column = terms.axes[axis]
                low, high = lower[index, column], upper[index, column]
                if bound > best:
                    centre, half = centre_and_half(low, high)
                    points[index, column] = centre + half * work[POINT, axis]
                if cuts and low < high and work[HIGH, axis] - work[LOW, axis] < 2.0:
                    start, end = cut_interval(low, high, work[LOW, axis], work[HIGH, axis])
                    lower[index, column], upper[index, column] = start, end
                    share = (end - start) / (high - low)
                    kept *= share
                    scores[index, column] *= share
                    ceiling = level  # all that is known of the part cut off
            best = bound if bound > best else best
            if kept < 1.0:
                tally[grade, method, 1] += int((1.0 - kept) * WHOLE_BOX)
                radius = _frame(terms, lower, upper, index, scratch.box)
        bounds[index] = min(best, ceiling)


@compiled
def enclose(
    terms: Terms,
    plan: MethodPlan,
    scratch: Scratch,
    first: int,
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
        grade = _grade(radius)
        best, highest, winner = -math.inf, -math.inf, -1
        for method in range(len(METHODS)):
            if not _is_tried(method, plan, grade, first + index, radius):
                continue
            tally[grade, method, 0] += 1
            _relax(method, terms, plan, scratch, math.inf)
            bound = separable_minimum(quadratic, work)
            best = bound if bound > best else best
            height = quadratic[dimension, dimension]
            for axis in range(dimension):
                height += 0.75 * quadratic[axis, axis]
            if height > highest:
                highest, winner = height, method
                for row in range(dimension + 1):
                    outer_row = terms.axes[row] if row < dimension else outer_one
                    for column in range(dimension + 1):
                        outer_column = terms.axes[column] if column < dimension else outer_one
                        quadratics[index, outer_row, outer_column] = quadratic[row, column]
        bounds[index] = best
        if winner >= 0:
            tally[grade, winner, 1] += WHOLE_BOX
        else:
            quadratics[index, outer_one, outer_one] = -math.inf

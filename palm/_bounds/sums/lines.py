"""The bound that replaces each term by a line in its squared distance."""

from palm._bounds.quadratics.box import add_term
from palm._bounds.sums.polynomial import Scratch, add_radial
from palm._compiled.jit import subroutine
from palm._compiled.lanes import WIDTH, load, store, total, zeros
from palm._model.kernels import profile
from palm._objective.terms import HALF, TILE, Terms, distances, is_out_of_reach

_TANGENT = 0.45  # how far along its range of squared distance a term's tangent touches
_BEND = 16.0  # the range past which a chord's error is all of its rise


@subroutine
def chord_tangent(terms: Terms, scratch: Scratch) -> None:
    """`sum(t) >= sum_i w_i line_i(|t - u_i|^2)`, a quadratic without cross terms.

    `phi` is convex: over `[near, far]` its chord lies above it, which serves a negative weight,
    and its tangent lies below it, which serves a positive one. Also scores each axis by its share
    of the lines' errors.
    """
    box, offsets, factors = scratch.box, scratch.offsets, scratch.factors
    quadratic, scores = scratch.quadratic, scratch.scores
    one, size = terms.centres.shape
    constant, curvature, swing = 0.0, 0.0, 0.0
    for axis in range(one):
        scores[axis] = 0.0
    for start in range(0, size, TILE):
        if is_out_of_reach(terms, box, start):
            continue
        count = min(TILE, size - start)
        heights, slopes, swings = zeros(), zeros(), zeros()
        for column in range(0, count, WIDTH):
            central, near, far = distances(terms, box, start + column, offsets, column)
            if terms.weights[0, start + column] < 0:
                anchor = near
                height = profile(terms.kernel, near)[0]
                slope = (profile(terms.kernel, far)[0] - height) / (far - near)
            else:
                anchor = near + (far - near) * _TANGENT
                height, slope, _ = profile(terms.kernel, anchor)
            weights = load(terms.weights, 0, start + column)
            slope *= weights
            heights += weights * height + slope * (central - anchor)
            slopes += slope
            swings += abs(slope) * (far - near)
            store(factors, 0, column, slope)
            # In proportion to the line's error, for each unit of its range.
            store(factors, 1, column, abs(slope) * min(far - near, _BEND))
        constant += total(heights)
        curvature += total(slopes)
        swing += total(swings)
        for axis in range(one):
            half = box[HALF, axis]
            pulls, shares = zeros(), zeros()
            for column in range(0, count, WIDTH):
                offset = load(offsets, axis, column)
                pulls += load(factors, 0, column) * offset
                shares += load(factors, 1, column) * (abs(offset) + 0.25 * half)
            add_term(quadratic, axis, one, -2.0 * half * total(pulls))
            scores[axis] += half * total(shares)
    add_radial(quadratic, box, curvature)
    quadratic[one, one] = constant - (terms.rounding + 4.0 * terms.precision * swing)

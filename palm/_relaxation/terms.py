"""Relax one kernel sum: a line or a constant for each term, and curves for the important ones."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from palm._base.arrays import ULP, Floats, Ints
from palm._model.kernels import profile
from palm._relaxation.envelopes import envelopes
from palm._relaxation.surrogate import Surrogate, TermCurve

if TYPE_CHECKING:
    from palm._objective.kernel_sum import KernelSum


@dataclass(frozen=True)
class Recipe:
    """Which terms are important, and how they are relaxed. `Options` explains the fields."""

    as_printed: bool
    segments: int
    threshold: float
    max_terms: int | None
    convex_only: bool = False  # the solver takes hulls, and a concave curve's is just its chord


@dataclass(frozen=True, eq=False)
class _Distances:
    """Each term's squared distance, as `near + span * (links @ lift(z))` over the sum's axes."""

    near: Floats
    span: Floats
    links: Floats

    @classmethod
    def to_box(cls, offsets: Floats, half: Floats) -> _Distances:
        # Differences of squares are factored, so that a tiny box loses no digits.
        apart = np.abs(offsets)
        inward = np.minimum(apart, half)
        near = ((apart - inward) ** 2).sum(axis=1)
        span = ((half + inward) * (2.0 * apart + (half - inward))).sum(axis=1) + 1e-200
        central = (inward * (2.0 * apart - inward)).sum(axis=1, keepdims=True)
        links = np.hstack([-2.0 * half * offsets, np.broadcast_to(half**2, offsets.shape), central])
        return cls(near, span, links / span[:, None])


def relax_terms(
    part: KernelSum, factor: float, centre: Floats, half: Floats, recipe: Recipe, unit: float
) -> Surrogate:
    """A surrogate below `factor * part` on a box, whose floor is the analytic bound.

    Its curves are the envelopes less the lines, so the large parts of terms that cancel do so here,
    and not in a solver. The caller subtracts `part.rounding`. `unit` is that of the threshold.
    """
    axes, weights, dimension = part.axes, factor * part.weights, len(centre)
    half = half[axes] / part.lengthscales
    offsets = (part.centres - (centre[axes] - part.origin)) / part.lengthscales
    distances = _Distances.to_box(offsets, half)
    near, span = distances.near, distances.span
    nearest, farthest = (weights * profile(part.kernel, end)[0] for end in (near, near + span))
    least = np.minimum(nearest, farthest)

    # The line of a term is `base + rise * (link @ lift(z))`.
    if recipe.as_printed:
        bases, rises, errors = least, np.zeros_like(least), np.abs(nearest - farthest)
    else:
        middle, slope, _ = profile(part.kernel, near + 0.5 * span)
        rises = np.where(weights < 0, farthest - nearest, weights * slope * span)
        bases = np.where(weights < 0, nearest, weights * middle - 0.5 * rises)
        errors = np.abs(0.5 * (nearest + farthest) - weights * middle)

    eligible = np.abs(nearest) >= recipe.threshold * unit
    if recipe.convex_only and not recipe.as_printed:
        eligible &= weights > 0
    important, segments = _allocate(np.where(eligible, errors, 0.0), recipe)
    columns = np.concatenate([axes, dimension + axes, [2 * dimension]])
    links = np.zeros((len(important), 2 * dimension + 1))
    links[:, columns] = distances.links[important]

    curves = []
    if len(important):
        inflection = part.kernel.traits.inflection
        in_distance = recipe.as_printed and inflection is not None
        starts, widths, bends = _intervals(near[important], span[important], in_distance)
        signs = np.sign(weights[important])
        graded = not recipe.as_printed
        shapes = envelopes(
            part.kernel, signs, starts, widths, segments, in_distance=in_distance, graded=graded
        )
        for term, link, bend, (knots, heights) in zip(important, links, bends, shapes, strict=True):
            heights = abs(weights[term]) * heights - (bases[term] + rises[term] * knots)
            convex = weights[term] > 0 and not (in_distance and inflection)
            curves.append(TermCurve(link, float(bend), knots, heights, bool(convex)))

    # Rounding moves each centre by ulps of the box's radius, and no profile is steeper than one.
    drift = 16.0 * ULP * float(np.linalg.norm(half)) * factor * part.magnitude
    swing = 4.0 * (len(weights) + len(axes) + 16) * ULP * float(np.abs(rises).sum())
    coefficients = np.zeros(2 * dimension + 1)
    coefficients[columns] = rises @ distances.links
    coefficients[-1] += math.fsum(bases.tolist()) - (drift + swing)
    return Surrogate(coefficients, math.fsum(least.tolist()) - drift, tuple(curves))


def _allocate(errors: Floats, recipe: Recipe) -> tuple[Ints, Ints]:
    """The terms whose lines are the worst, and the number of segments for each."""
    ranked = np.argsort(-errors, kind="stable")[: recipe.max_terms]
    ranked = ranked[errors[ranked] > 0]
    if recipe.as_printed or not len(ranked):
        return ranked, np.full(len(ranked), recipe.segments)
    # An envelope's error falls with the square of its segments.
    segments = np.ceil(recipe.segments * np.sqrt(errors[ranked] / errors[ranked[0]]))
    return ranked[segments > 1], segments[segments > 1].astype(np.int64)


def _intervals(near: Floats, span: Floats, in_distance: bool) -> tuple[Floats, Floats, Floats]:
    """The start and width of each envelope's interval, and the bend of its link."""
    if not in_distance:
        return near, span, np.zeros_like(near)
    start, end = np.sqrt(near), np.sqrt(near + span)
    width = span / (start + end)
    return start, width, np.minimum(width / (start + end), 1.0)

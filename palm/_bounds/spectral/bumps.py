"""Gaussian bumps about one centre, bounded on each spherical shell around it."""

import math
from typing import NamedTuple

import numpy as np

from palm._base.arrays import TINY, ULP, Floats, Ints
from palm._bounds.spectral.rest import NestedBounds
from palm._compiled.jit import compiled

_SHARES = np.linspace(1.0, 0.0, 384)  # of the logarithmic range of radii
_SUMMIT = math.exp(-1.0)
_INNERMOST = 1e-4  # the first radius, in widths of the narrowest bump


class Bumps(NamedTuple):
    """`sum (height + gradient @ t - u (curvature + skew @ t)) exp(-u)`.

    Each has its own `u = precisions @ t^2 / 2`.
    """

    heights: Floats  # (bumps,)
    curvatures: Floats  # (bumps,)
    gradients: Floats  # (bumps, axes)
    skews: Floats  # (bumps, axes)
    precisions: Floats  # (bumps, axes)


def shell_heights(
    bumps: Bumps, nested: NestedBounds, below: Floats, above: Floats
) -> tuple[Floats, Floats]:
    """Radii from zero on, and a bound between each two on the bumps plus the nested bounds.

    It holds where `below <= t <= above`.

    On a shell each bump's factor is a middle value, give or take a deviation. The gradients are
    added before their length is taken, as they cancel at a peak, and what points out through a
    face that the centre lies on is left out.
    """
    reach, precisions = np.maximum(-below, above), bumps.precisions
    ranges: tuple[Floats, Floats] = precisions.min(axis=1), precisions.max(axis=1)
    furthest = math.hypot(*reach.tolist()) * (1.0 + 2.0**-40)
    first = min(_INNERMOST / (furthest * math.sqrt(ranges[1].max()) + 1e-300), 0.5)
    radii = np.append(0.0, furthest * np.exp(math.log(first + 1e-300) * _SHARES))
    heights, vectors = np.array(bumps[:2]), np.array(bumps[2:4])
    parabolas, owners = np.array([nested.slopes, nested.curvatures]), nested.around(radii[1:])
    # Lest a square underflow.
    unit = max(np.abs(heights).max(), np.abs(vectors).max(), np.abs(parabolas).max(), 1e-300)
    heights, vectors = heights / unit, vectors / unit
    lengths = np.sqrt(np.vecdot(vectors, vectors) + TINY)
    bounds, pulls = np.empty(len(_SHARES)), np.empty(len(reach))
    convex = np.zeros(len(bounds))
    if (ranges[0] < ranges[1]).any():
        convex = _along_worst_axis(rises := np.maximum(heights[0], 0.0), precisions, radii[:-1])
        heights[0] -= rises
    shells, parabolas = (below, above, radii), parabolas / unit
    _each_shell(heights, vectors, lengths, *ranges, *shells, parabolas, owners, bounds, pulls)
    return radii, unit * (bounds + convex + TINY) + nested.heights[owners]


def _along_worst_axis(heights: Floats, precisions: Floats, radii: Floats) -> Floats:
    """At least `heights @ exp(-u)` from each radius on, for heights that are not negative.

    That is convex in `t^2` and falls, so it is highest with all of the radius along one axis.
    """
    totals = np.zeros((len(radii), precisions.shape[1]))
    for height, own in zip(heights[heights > 0], precisions[heights > 0], strict=True):
        totals += height * np.exp(np.outer(-0.5 * radii**2, own))
    return np.asarray(totals.max(axis=1) + (len(heights) + 64) * ULP * heights.sum())


@compiled
def _each_shell(
    heights: Floats,
    vectors: Floats,
    lengths: Floats,
    slowest: Floats,
    fastest: Floats,
    below: Floats,
    above: Floats,
    radii: Floats,
    parabolas: Floats,
    owners: Ints,
    bounds: Floats,
    pulls: Floats,
) -> None:
    precision = (len(slowest) + len(pulls) + 64) * ULP
    for shell in range(len(bounds)):
        inner, outer, bound = radii[shell], radii[shell + 1], 0.0
        for axis in range(len(pulls)):
            pulls[axis] = 0.0
        for bump in range(len(slowest)):
            near, far = 0.5 * slowest[bump] * inner**2, 0.5 * fastest[bump] * outer**2
            most, least = math.exp(-near), math.exp(-far)
            middle, deviation = 0.5 * (most + least), 0.5 * (most - least) + precision
            bound += middle * heights[0, bump]
            bound += deviation * (abs(heights[0, bump]) + outer * lengths[0, bump])
            # `u exp(-u)` rises up to one, and falls from there.
            least, most = min(near * most, far * least), max(near * most, far * least)
            most = _SUMMIT if near <= 1.0 <= far else most
            hump, deviation = 0.5 * (most + least), 0.5 * (most - least) + precision
            bound -= hump * heights[1, bump]
            bound += deviation * (abs(heights[1, bump]) + outer * lengths[1, bump])
            for axis in range(len(pulls)):
                pulls[axis] += middle * vectors[0, bump, axis] - hump * vectors[1, bump, axis]
        in_box, squared, steepest = 0.0, 0.0, -math.inf
        for axis in range(len(pulls)):
            pull = pulls[axis] + parabolas[0, owners[shell], axis]
            curvature = parabolas[1, owners[shell], axis]
            low, high = max(below[axis], -outer), min(above[axis], outer)
            if curvature < 0.0:
                low = high = min(max(-0.5 * pull / curvature, low), high)
            in_box += max((pull + curvature * low) * low, (pull + curvature * high) * high)
            squared += pull**2 if (above[axis] if pull > 0.0 else -below[axis]) > 0.0 else 0.0
            steepest = max(steepest, curvature)
        radius = outer if steepest > 0.0 else inner
        in_ball = outer * math.sqrt(squared + TINY) + steepest * radius * radius
        bounds[shell] = bound + min(in_box, in_ball)

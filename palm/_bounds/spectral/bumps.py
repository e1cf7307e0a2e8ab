"""Gaussian bumps about one centre, bounded on each spherical shell around it."""

import math
from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Floats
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


def shell_heights(bumps: Bumps, below: Floats, above: Floats) -> tuple[Floats, Floats]:
    """Radii from zero on, and a bound on the part of `below <= t <= above` from each to the next.

    On a shell each bump's factor is a middle value, give or take a deviation. The gradients are
    added before their length is taken, as they cancel at a peak, and what points out through a
    face that the centre lies on is left out.
    """
    reach, precisions = np.maximum(-below, above), bumps.precisions
    ranges = precisions.min(axis=1), precisions.max(axis=1)
    furthest = math.hypot(*reach.tolist()) * (1.0 + 2.0**-40)
    first = min(_INNERMOST / (furthest * math.sqrt(ranges[1].max()) + 1e-300), 0.5)
    radii = np.append(0.0, furthest * np.exp(math.log(first + 1e-300) * _SHARES))
    heights, vectors = np.array(bumps[:2]), np.array(bumps[2:4])
    unit = max(np.abs(heights).max(), np.abs(vectors).max(), 1e-300)  # lest a square underflow
    heights, vectors = heights / unit, vectors / unit
    lengths = np.sqrt(np.vecdot(vectors, vectors))
    bounds, pulls = np.empty(len(_SHARES)), np.empty(len(reach))
    _each_shell(heights, vectors, lengths, *ranges, below, above, radii, bounds, pulls)
    return radii[:-1], unit * bounds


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
        in_box, squared = 0.0, 0.0
        for axis in range(len(pulls)):
            gain = max(pulls[axis] * below[axis], pulls[axis] * above[axis])
            in_box += gain
            squared += pulls[axis] ** 2 if gain > 0.0 else 0.0
        bounds[shell] = bound + min(in_box, outer * math.sqrt(squared))

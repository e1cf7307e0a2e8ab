"""Piecewise-linear functions below a kernel's profile, or below its negative.

An envelope is given by its heights at knots that run from 0 to 1 across the interval.
"""

from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._model.kernels import Kernel, profile

SPACING = 2.0**-14
"""The least distance between knots. Gurobi returns invalid bounds when it is near 1e-6."""

_GRID = np.linspace(0.0, 1.0, 33) ** 3  # dense at the near end, where a profile bends most


class TermEnvelope(NamedTuple):
    knots: Floats
    heights: Floats


def envelopes(
    kernel: Kernel,
    signs: Floats,
    starts: Floats,
    widths: Floats,
    segments: Ints,
    *,
    in_distance: bool = False,
    graded: bool = False,
) -> list[TermEnvelope]:
    """For each interval, `envelope(p) <= sign * profile(start + width * p)` on `0 <= p <= 1`.

    A concave segment lies above its secant. A convex one lies above the tangents at its ends,
    and the point where they meet is one more knot.

    Args:
        segments: How many to use in each interval. One that holds an inflection gets at least two.
        in_distance: The intervals are in distance, and not in squared distance.
        graded: Give the segments similar errors, and not equal lengths. In squared distance only.
    """
    signs, starts, widths = signs[:, None], starts[:, None], widths[:, None]
    inflection = (kernel.traits.inflection or 0.0) if in_distance else 0.0
    turn = np.clip(inflection - starts, 0.0, widths) / widths
    breaks = _even_breakpoints(segments[:, None], turn)
    if graded:
        breaks = _graded(kernel, starts, widths, breaks)

    values, slopes = _value_and_slope(kernel, starts + widths * breaks, in_distance)
    values, slopes = signs * values, signs * slopes * widths
    profile_is_convex = breaks[:, :-1] >= turn
    by_tangents = profile_is_convex == (signs > 0)
    meetings, meeting_heights = _meet_tangents(breaks, values, slopes)

    # A secant's second knot repeats its first, as does any padding, and repeats are dropped.
    knots, heights = np.repeat(breaks, 2, axis=1)[:, :-1], np.repeat(values, 2, axis=1)[:, :-1]
    knots[:, 1::2] = np.where(by_tangents, meetings, breaks[:, :-1])
    heights[:, 1::2] = np.where(by_tangents, meeting_heights, values[:, :-1])
    needed = np.ones(knots.shape, dtype=bool)
    needed[:, 1:] = (np.diff(knots) != 0) | (np.diff(heights) != 0)
    # Between two meetings the envelope follows one tangent.
    needed[:, 2:-1:2] &= ~(by_tangents[:, :-1] & by_tangents[:, 1:] & needed[:, 3::2])
    return [
        _spaced(knots[row, kept], heights[row, kept], rising=bool(signs[row, 0] < 0))
        for row, kept in enumerate(needed)
    ]


def lower_hull(envelope: TermEnvelope) -> TermEnvelope:
    """The greatest convex function below an envelope."""
    hull: list[tuple[float, float]] = []
    for knot, height in zip(envelope.knots.tolist(), envelope.heights.tolist(), strict=True):
        while len(hull) > 1:
            (first, first_height), (last, last_height) = hull[-2:]
            if (last_height - first_height) * (knot - first) < (height - first_height) * (
                last - first
            ):
                break
            hull.pop()
        hull.append((knot, height))
    return TermEnvelope(*np.array(hull).T)


def _even_breakpoints(segments: Ints, turn: Floats) -> Floats:
    """Rows from 0 to 1 that pass through `turn` and are even on each side. Padded with ones."""
    straddles = (turn > 0) & (turn < 1)
    segments = np.where(straddles, np.maximum(segments, 2), segments)
    before = np.where(straddles, np.clip(np.round(turn * segments), 1, segments - 1), 0)
    turn = np.where(straddles, turn, 0.0)
    index = np.arange(segments.max() + 1)
    ahead = turn + (1.0 - turn) * ((index - before) / (segments - before))
    behind = turn * (index / np.maximum(before, 1))
    return np.where(index >= segments, 1.0, np.where(index < before, behind, ahead))


def _graded(kernel: Kernel, starts: Floats, widths: Floats, shares: Floats) -> Floats:
    """Breakpoints at even steps in the profile's cube root, which roughly evens the errors."""
    roots = np.cbrt(profile(kernel, starts + widths * _GRID)[0])
    # The second term takes over where the profile is flat to rounding.
    falls = np.maximum.accumulate(roots[:, :1] - roots + 1e-9 * _GRID, axis=1)
    rows = zip(shares, falls / falls[:, -1:], strict=True)
    return np.array([np.interp(share, fall, _GRID) for share, fall in rows])


def _value_and_slope(kernel: Kernel, places: Floats, in_distance: bool) -> tuple[Floats, Floats]:
    if not in_distance:
        return profile(kernel, places)[:2]
    distances = np.maximum(places, 1e-60)  # at zero the chain rule would give 0 * infinity
    values, slopes, _ = profile(kernel, distances**2)
    return values, 2.0 * distances * slopes


def _meet_tangents(breaks: Floats, values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Where each segment's two tangents meet, and the lower of them there.

    The place is ill-conditioned on a short segment, but any place gives a valid envelope.
    """
    lengths = np.diff(breaks)
    left, right = slopes[:, :-1] * lengths, slopes[:, 1:] * lengths
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        share = (right - np.diff(values)) / (right - left)
    share = np.where((share > 0) & (share < 1), share, 0.5)
    heights = np.minimum(values[:, :-1] + left * share, values[:, 1:] - right * (1.0 - share))
    return np.minimum(breaks[:, :-1] + share * lengths, breaks[:, 1:]), heights


def _spaced(knots: Floats, heights: Floats, *, rising: bool) -> TermEnvelope:
    """Move crowded knots onto a grid. Moved uphill, they stay below a monotone function."""
    if (knots[1:] - knots[:-1]).min() >= SPACING:
        return TermEnvelope(knots, heights)
    snapped = SPACING * (np.ceil if rising else np.floor)(knots / SPACING)
    distinct, first = np.unique(snapped, return_index=True)
    return TermEnvelope(distinct, np.minimum.reduceat(heights, first))

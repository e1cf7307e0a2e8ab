"""What a form has besides its kernel sums, bounded on nested boxes about a centre."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from palm._base.arrays import TINY, ULP, Floats, Ints
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate
from palm._objective.form import Form

NESTED_BOXES = 14
_RATIO = 1.5  # how much wider each is than the last


class Rest(NamedTuple):
    """A form, and what gives its under-estimators on a batch of boxes."""

    form: Form
    under: Callable[[Floats, Floats], Estimate]


class NestedBounds(NamedTuple):
    """Within `radii[k]` of a centre, a function is at most `ceilings[k]`, and at most

    heights[k] + slopes[k] @ t + curvatures[k] @ t^2.
    """

    radii: Floats  # rising to infinity
    ceilings: Floats
    heights: Floats  # with room for the rounding of the other two terms
    slopes: Floats  # (boxes, axes)
    curvatures: Floats

    @classmethod
    def of_zero(cls, dimension: int) -> NestedBounds:
        return cls(np.array([np.inf]), np.zeros(1), np.zeros(1), *np.zeros((2, 1, dimension)))

    def around(self, radii: Floats) -> Ints:
        """The smallest box that holds each radius."""
        return np.searchsorted(self.radii, radii).clip(max=len(self.radii) - 1)


@np.errstate(all="ignore")
def nested_bounds(
    rest: Rest, box: Floats, middle: Floats, shift: Floats, free: Ints, units: Floats
) -> NestedBounds:
    """Of minus the rest in a box, at `t = (x - middle - shift)[free] / units`.

    The shift is zero along the other inputs, and may be off by its last digit.
    """
    spans = np.maximum(box[1] - middle, middle - box[0]) + np.abs(shift)
    radii = (spans[free] / units).max() / _RATIO ** np.arange(NESTED_BOXES)[::-1]
    radii[-1] = np.inf
    reach = np.full((NESTED_BOXES, len(middle)), np.inf)
    reach[:, free] = np.outer(radii * (1.0 + 2.0**-40), units)
    reach += 8.0 * ULP * (np.abs(middle) + spans) + TINY
    lower, upper = (np.clip(middle + shift + side * reach, *box) for side in (-1.0, 1.0))
    floors, quadratics = rest.under(lower, upper)

    # In each box's own `z`, the centre is within `slips` of `pivots`.
    centres, halves = centre_and_half(lower, upper)
    pivots, slips = np.zeros((2, NESTED_BOXES, len(middle) + 1))
    pivots[:, free], pivots[:, -1] = (((middle - centres) + shift) / halves)[:, free], 1.0
    slips[:, free] = (16.0 * ULP * spans / halves)[:, free]
    heights, slopes, curvatures = _separable_above(-quadratics, pivots, slips)

    is_free = np.isin(np.arange(len(middle)), free)
    heights += _parabola_maxima(slopes[:, ~is_free], curvatures[:, ~is_free]).sum(axis=1)
    stretch = units / halves[:, free]
    slopes, curvatures = slopes[:, free] * stretch, curvatures[:, free] * stretch * stretch
    is_lost = ~np.isfinite(heights + np.abs(slopes).sum(axis=1) + np.abs(curvatures).sum(axis=1))
    ceilings = np.where(np.isfinite(floors), -floors, np.inf)
    heights[is_lost], slopes[is_lost], curvatures[is_lost] = ceilings[is_lost], 0.0, 0.0
    return NestedBounds(radii, ceilings, heights, slopes, curvatures)


def _separable_above(
    quadratics: Floats, pivots: Floats, slips: Floats
) -> tuple[Floats, Floats, Floats]:
    """`q(z) <= height + slopes @ d + curvatures @ d^2`, for a `z` within a slip of `pivot + d`.

    `2 Q_jk d_j d_k <= |Q_jk| (d_j^2 + d_k^2)` leaves one parabola for each axis. The height also
    covers the rounding of adding those up.
    """
    halved, sizes = np.einsum("bjk,bk->bj", quadratics, pivots), np.abs(quadratics)
    extents = 2.0 * np.abs(pivots) + 1.0 + slips  # of `|pivot| + |d|`
    rates = np.einsum("bjk,bk->bj", sizes, extents)
    diagonal = np.einsum("bjj->bj", quadratics)[:, :-1]
    couplings = sizes[:, :-1, :-1].sum(axis=2) - np.abs(diagonal)
    precision = 8.0 * (pivots.shape[1] + 16) * ULP
    errors = np.vecdot(rates, 2.0 * slips + precision * extents.max(axis=1, keepdims=True)) + TINY
    return np.vecdot(halved, pivots) + errors, 2.0 * halved[:, :-1], diagonal + couplings


def _parabola_maxima(slopes: Floats, curvatures: Floats) -> Floats:
    """Of `slope * z + curvature * z^2`, for `|z| <= 1`."""
    rises = np.abs(slopes)
    is_inside = rises < -2.0 * curvatures
    return np.where(is_inside, -0.25 * rises * (rises / curvatures), rises + curvatures)

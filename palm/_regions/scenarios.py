"""For each box of set points, drifts that all of them can take and that do much harm.

Any possible drift gives a valid bound on the worst case, so the choice is a heuristic. That each
is possible is exact: every radius is rounded inward.
"""

from __future__ import annotations

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._objective.form import Form
from palm._regions.equalities import Equalities
from palm._regions.exchange import anchors_at
from palm._regions.tolerances import Tolerances
from palm._tables.rows import distinct_rows

_CLIMBS = 2  # steps from corner to corner, by the gradient's signs
_LATEST = 4  # of the known drifts, which are tried in every core


class Scenarios:
    """The drifts that have been found to raise one form.

    Each is an anchor, as in the exchange. But for an input that an equality ties, it holds the
    share of the drift, since those inputs must move together.
    """

    def __init__(self, form: Form, tolerances: Tolerances, equalities: Equalities) -> None:
        self.form, self._tolerances, self._tied = form, tolerances, equalities.tied
        self._moves = Equalities(equalities.matrix, 0.0 * equalities.limits, tolerance=64 * ULP)
        self.known = np.empty((0, len(self._tied)))
        self.ties = 0  # the most that have been found to bind at one set point

    def add(self, point: Floats, drifted: Floats) -> None:
        """Keep the drifts of a set point to some others. The oldest make room."""
        radii = self._tolerances.radii(point)
        shares = (drifted - point) / np.where(radii > 0, radii, np.inf)
        anchors = np.where(self._tied, shares, anchors_at(drifted, point - radii, point + radii))
        anchors = np.vstack([anchors, self.known])
        first = distinct_rows(anchors)
        self.ties = max(self.ties, len(drifted))
        self.known = anchors[first[: 16 + 2 * len(point)]]

    def images(self, anchors: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Where the corners of some boxes drift to. Each point between can go where it is mapped.

        That is so because a radius is affine across a box, once it is zero on any that holds zero.
        """
        radii = self._tolerances.inward(np.array([lower, upper]))
        radii *= (self._tolerances.relative == 0) | (lower * upper >= 0)
        low = np.clip(anchors, lower - radii[0], lower + radii[0])
        high = np.maximum(np.clip(anchors, upper - radii[1], upper + radii[1]), low)
        if not self._tied.any():
            return low, high
        shared = np.broadcast_to(radii.min(axis=0) * self._tied, low.shape).reshape(
            -1, len(self._tied)
        )
        aims = shared * np.broadcast_to(anchors, low.shape).reshape(shared.shape).clip(-1.0, 1.0)
        shifts = self._moves.projected(aims, -shared, shared, shared)[0]
        shifts = (shifts * self._moves.hold_at(shifts)[:, None]).reshape(low.shape)
        return np.where(self._tied, lower + shifts, low), np.where(self._tied, upper + shifts, high)

    def worst(self, points: Floats) -> tuple[Floats, Floats]:
        """Anchors for each set point, and the form's values there. Both have a row for each try."""
        anchors, places = [], points
        for _ in range(_CLIMBS):
            slopes = self.form.values_and_gradients(places)[1]
            if self._tied.any():
                slopes = self._moves.along(slopes, np.ones(points.shape) * self._tolerances.drifts)
            anchors.append(np.where(slopes > 0, np.inf, -np.inf))
            places = self.images(anchors[-1], points, points)[0]
        tried = np.array([anchors[-1], *(np.broadcast_to(row, points.shape) for row in self.known)])
        return tried, self._values(self.images(tried, points, points)[0])

    def core(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """For each box, a smaller one that the drift of each of its set points meets.

        Each side moves in by the drift. Where the two then cross, any value between them is
        reached from everywhere, and a bad one is chosen. Tied inputs do not drift here.
        """
        radii = self._tolerances.inward(np.array([lower, upper])) * ~self._tied
        low, high = lower + radii[0], upper - radii[1]
        if not (is_point := low > high).any():
            return low, high
        tried = [0.5 * low + 0.5 * high]
        least, most = np.where(is_point, high, tried[0]), np.where(is_point, low, tried[0])
        for _ in range(_CLIMBS):
            tried.append(np.where(self.form.values_and_gradients(tried[-1])[1] > 0, most, least))
        points = np.concatenate([tried, np.clip(self.known[:_LATEST, None], least, most)])
        chosen = points[self._values(points).argmax(axis=0), np.arange(len(lower))]
        return np.where(is_point, chosen, low), np.where(is_point, chosen, high)

    def confined(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Boxes that hold each set point whose drift, as in `core`, stays within some others."""
        absolute = self._tolerances.absolute * ~self._tied
        relative = self._tolerances.safe_relative * ~self._tied
        ends, outward = np.array([lower, upper]), np.array([-1.0, 1.0])[:, None, None]
        moved = (ends - outward * absolute) / (1.0 + outward * relative * np.sign(ends))
        slack = 256.0 * ULP * (np.abs(ends) + np.abs(moved)) * (absolute + relative > 0)
        return moved[0] - slack[0], moved[1] + slack[1]

    def _values(self, points: Floats) -> Floats:
        return self.form.values(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])

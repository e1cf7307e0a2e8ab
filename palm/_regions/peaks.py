"""Looks for the highest points of a function in a box, many at a time. It proves nothing."""

from dataclasses import replace

import numpy as np

from palm._base.arrays import Floats
from palm._objective.form import Form
from palm._problem.domain import Domain
from palm._regions.equalities import Equalities
from palm._search.descents import Merit, descend

_DRAWS, _STARTS, _STAGE = 96, 12, 12
_FLIPS = 4  # rounds of moving one input to its opposite face
_SAME = 0.02  # of a box's edge: points this near in every input are one


class Box:
    """The points of a domain that lie between two corners and meet some equalities."""

    def __init__(self, domain: Domain, equalities: Equalities, lower: Floats, upper: Floats):
        (self.lower,), (self.upper,) = domain.tighten(lower[None], upper[None])
        self.domain = replace(domain, lower=self.lower, upper=self.upper)
        self.equalities, self.widths = equalities, self.upper - self.lower
        self.units = self.widths * ~domain.discrete
        self.dimension = int(np.count_nonzero(self.widths))

    def nearest(self, points: Floats) -> Floats:
        """Points of the box near these. Any that cannot meet the equalities is dropped.

        An infinite entry stands for a face, and leaves it only if the others cannot make up a row.
        """
        is_finite, points = np.isfinite(points), self.domain.nearest(points)
        if not is_finite.all():
            points = self.equalities.projected(
                points, self.lower, self.upper, self.units * is_finite
            )[0]
        points = self._projected(points)[0]
        return points[self.equalities.hold_at(points)] if len(self.equalities) else points

    def _projected(self, points: Floats) -> tuple[Floats, Floats]:
        return self.equalities.projected(points, self.lower, self.upper, self.units)

    def draw(self, count: int, rng: np.random.Generator, outward: bool = False) -> Floats:
        """Random points. With `outward` they lie at corners, on faces and inside, in turn."""
        shares = rng.uniform(-0.5, 0.5, (count, len(self.lower)))
        if outward:
            shares *= np.where(self.domain.labelled, 1.0, np.resize([1e6, 2.0, 1.0], (1, count)).T)
        return self.nearest(self.domain.between(self.lower, self.upper, (0.5 + shares).clip(0, 1)))

    def distinct(self, points: Floats, most: int) -> Floats:
        """The first of each cluster."""
        from scipy.spatial.distance import cdist

        shares = (points - self.lower) / np.where(self.widths > 0, self.widths, 1.0)
        is_repeat = np.tril(cdist(shares, shares, "chebyshev") < _SAME, -1).any(axis=1)
        return np.asarray(points[~is_repeat][:most])

    @np.errstate(all="ignore")
    def descended(self, merit: Merit, starts: Floats, scale: float, deadline: float) -> Floats:
        """Local minima, the lowest first."""

        def on_equalities(points: Floats) -> tuple[Floats, Floats]:
            points, units = self._projected(points)
            values, gradients = merit(points)
            values[~self.equalities.hold_at(points)] = np.inf
            return values, self.equalities.along(gradients, units)

        if not (len(starts) and self.units.any()):
            return starts[merit(starts)[0].argsort()] if len(starts) else starts
        function = on_equalities if len(self.equalities) else merit
        limits = deadline, len(starts), _STAGE, scale
        return self.nearest(descend(function, starts, self.lower, self.upper, self.units, *limits))

    def flipped(self, points: Floats) -> Floats:
        """Each point with each of its inputs in turn at the farther face."""
        farther = np.where(points - self.lower > self.upper - points, self.lower, self.upper)
        moves = np.eye(len(self.lower), dtype=np.bool_)[self.widths > 0]
        return self.nearest(np.where(moves[:, None], farther, points).reshape(-1, len(self.lower)))


def highest_points(
    form: Form, scale: float, box: Box, known: Floats, rng: np.random.Generator, deadline: float
) -> Floats:
    """Distinct local maxima, the highest first. Most are at corners, which no descent leaves."""

    def leaders(points: Floats) -> Floats:
        order = np.argsort(-form.values(points), kind="stable")
        return box.distinct(points[order[: 4 * _STARTS]], _STARTS)

    if not (len(box.equalities) or form.parts):
        return box.nearest(np.where(form.slope > 0, box.upper, box.lower)[None])
    fresh = leaders(box.draw(_DRAWS, rng, outward=True))
    starts = np.vstack([known[:_STARTS], fresh])
    for _ in range(min(box.dimension // 3, _FLIPS)):
        fresh = leaders(np.vstack([fresh, box.flipped(np.vstack([known[:2], fresh[:4]]))]))
        known = known[:0]
    starts = box.distinct(np.vstack([starts, fresh]), 3 * _STARTS)
    peaks = box.descended(form.negative.values_and_gradients, starts, scale, deadline)
    return box.distinct(peaks, _STARTS)

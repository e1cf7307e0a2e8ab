"""Good points from which to grow a window. The highest peak is often the narrowest."""

from collections.abc import Sequence

import numpy as np

from palm._base.arrays import Floats
from palm._problem.problem import Problem
from palm._regions.claims import Claim
from palm._regions.peaks import Box

_DRAWS, _DRAW_WORK = 4096, 2e8  # fewer for a large model
_DESCENTS, _MOST_GOOD = 32, 384
_WORTH = 0.15  # of the first seed's room, below which no other is tried


class Seeds:
    """A sample of the good points, each with its room: how far it is from the nearest bad one."""

    def __init__(self, claims: Sequence[Claim], problem: Problem, box: Box, deadline: float):
        from scipy.spatial.distance import cdist

        self._claims = claims
        count = int(np.clip(_DRAW_WORK / (1 + sum(c.form.work for c in claims)), 64, _DRAWS))
        drawn = np.vstack([box.draw(count, np.random.default_rng(0)), box.nearest(problem.sample)])
        drawn = problem.domain.nearest(drawn) if problem.domain.sparsity else drawn
        excesses = self._highest(drawn)
        starts = box.distinct(drawn[excesses.argsort(kind="stable")[: 4 * _DESCENTS]], _DESCENTS)
        deepest = box.distinct(box.descended(self._merit, starts, 1.0, deadline), _DESCENTS)
        points = problem.domain.nearest(np.vstack([deepest, drawn[excesses < 0][:_MOST_GOOD]]))
        self._points = points[(self._highest(points) < 0) & box.equalities.hold_at(points)]

        ranges = problem.upper - problem.lower
        self._units = np.where(ranges > 0, ranges, 1.0)
        bad = drawn[~(excesses < 0)] / self._units
        self._rooms = cdist(self._points / self._units, bad, "chebyshev").min(axis=1, initial=1.0)
        if np.count_nonzero(excesses < 0) < _DESCENTS:  # too few to show the good regions' sizes
            self._rooms = np.minimum(self._rooms, self._rooms[:1])
        self._least = _WORTH * self._rooms.max(initial=0.0)

    def _highest(self, points: Floats) -> Floats:
        return np.asarray(np.max([c.form.values(points) / c.scale for c in self._claims], axis=0))

    def _merit(self, points: Floats) -> tuple[Floats, Floats]:
        """The highest excess, smoothed."""
        from scipy.special import logsumexp

        pairs = (claim.form.values_and_gradients(points) for claim in self._claims)
        values, gradients = map(np.array, zip(*pairs, strict=True))
        scales = np.array([[claim.scale] for claim in self._claims])
        smooth = logsumexp(50.0 * values / scales, axis=0)
        shares = np.exp(50.0 * values / scales - smooth) / scales
        return smooth / 50.0, np.einsum("cp,cpd->pd", shares, gradients)

    def best(self) -> tuple[Floats, float] | None:
        """The point with the most room, as a share of each range, if one is worth trying."""
        if not self._rooms.max(initial=0.0) > self._least:
            return None
        index = self._rooms.argmax()
        room, self._rooms[index] = self._rooms[index], 0.0
        return self._points[index], float(room)

    def cover(self, lower: Floats, upper: Floats) -> None:
        """A box that is known: a seed in it or near it would likely lead there again."""
        outside = np.maximum(lower - self._points, self._points - upper) / self._units
        self._rooms = np.minimum(self._rooms, outside.max(axis=1))

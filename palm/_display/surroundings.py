"""Where the claims hold around a window, as far as a picture needs to know. It proves nothing."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from palm._algebra.expressions import Sum, placed_parts
from palm._base.arrays import Bools, Floats
from palm._display.landscape import Landscape, limited
from palm._model.mean import PosteriorMean
from palm._problem.guarantees import WindowTrace
from palm._problem.result import Trace
from palm._problem.rows import Rows

_CORNERS, _WORST_CORNERS = 256, 4  # that are tried, and kept for each claim
_MOST_WORK = 1e9  # points times squared runs, in one panel


class Surroundings:
    """The claims along one or two inputs, with the others somewhere in the window.

    Attributes:
        land: The whole domain, seen from the window's centre.
        cases: Points of the window where some claim has little slack. The centre comes first.
    """

    def __init__(self, trace: WindowTrace, lower: Floats, upper: Floats) -> None:
        assert trace.centre is not None
        self.trace, self.lower, self.upper = trace, lower, upper
        matrix, limits = trace.equalities
        both = np.vstack([matrix, -matrix]), np.append(limits, -limits), np.zeros(2 * len(limits))
        rows = Rows(*both, trace.domain.upper - trace.domain.lower)
        whole = Sum.of((0.0, excess) for excess in trace.excesses)
        region = trace.inputs, trace.domain, rows, trace.excesses
        self._solve = Trace(whole, False, np.empty((0, 4)), *region)
        self.land = Landscape(self._solve, trace.centre)
        self.cases = self._cases()
        parts = placed_parts(whole, range(whole.dimension))
        self._size = max(
            (len(p.alpha) for p, _ in parts if isinstance(p, PosteriorMean)), default=1
        )

    def _cases(self) -> Floats:
        land, centre = self.land, self.land.x
        is_high = np.random.default_rng(0).random((_CORNERS, len(centre))) < 0.5
        stops = np.reshape([stop.point for stop in self.trace.stops], (-1, len(centre)))
        aims = np.vstack([stops, np.where(is_high, self.upper, self.lower)])
        points = replace(land.domain, lower=self.lower, upper=self.upper).nearest(aims)
        tied = land.equations.any(axis=0)
        if tied.any():  # from the centre along the equalities, as far as the window goes
            steps = (aims - centre) * tied
            steps -= steps @ np.linalg.pinv(land.equations) @ land.equations
            rooms = np.where(steps > 0, self.upper, self.lower) - centre
            reach = np.divide(rooms, steps, out=np.ones_like(steps), where=np.abs(steps) > 1e-14)
            points[:, tied] = (centre + reach.min(axis=1, keepdims=True).clip(0, 1) * steps)[
                :, tied
            ]
        points = land.moved(dict(enumerate(points.T)))  # for the inputs that labels fix
        worst = np.argsort(-self._excesses(points), axis=1)[:, :_WORST_CORNERS]
        return np.vstack([centre, points[list(dict.fromkeys([*range(len(stops)), *worst.T.flat]))]])

    def _excesses(self, points: Floats) -> Floats:
        return np.array([self.land.values(excess, points) for excess in self.trace.excesses])

    def pairs(self, most: int) -> list[tuple[int, int]]:
        """Among so many inputs, whose ranges are cut the most, the pairs that move freely."""
        land, equations = self.land, self.land.equations
        shares = {
            at: (self.upper - self.lower)[at] / (land.high - land.low)[at] for at in land.free
        }
        chosen = sorted(sorted(shares, key=lambda at: shares[at] or 1.0)[:most])

        def rank(without: Sequence[int]) -> int:
            rest = np.delete(equations, list(without), axis=1)
            return int(np.linalg.matrix_rank(rest)) if rest.size else 0

        return [pair for pair in itertools.combinations(chosen, 2) if rank(pair) == rank(())]

    def steps(self, column: int, dimensions: int) -> Floats:
        """Along an input, with the window's own ends. A large model gets fewer."""
        count = (_MOST_WORK / len(self.cases) / self._size**2) ** (1 / dimensions)
        most = 201 if dimensions == 1 else 37 if len(self.land.equations) else 61
        even = self.land.steps(column, int(np.clip(count, 15, most)))
        return np.union1d(even, [self.lower[column], self.upper[column]])

    def excesses(self, moves: Mapping[int, Floats]) -> Floats:
        """By case, claim and point. It is NaN where an equality leaves no point of the domain."""
        whole, columns = self.land.domain, list(moves)
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns], upper[columns] = whole.lower[columns], whole.upper[columns]
        narrow = replace(self._solve, domain=replace(whole, lower=lower, upper=upper))
        found = []
        for case in self.cases:
            points = Landscape(self._solve, case).moved(moves)
            if self.land.equations[:, columns].any():  # the others stay in the window if they can
                land = Landscape(narrow, case)
                within = land.moved(moves)
                is_kept = land.inside(within) & self._is_on_equalities(within)
                points = np.where(is_kept[:, None], within, points)
            found.append(self._excesses(points))
        return np.array(found)

    def _is_on_equalities(self, points: Floats) -> Bools:
        land = self.land
        slack = 1e-6 * np.abs(land.equations) @ (land.high - land.low)
        return np.asarray((np.abs((points - land.x) @ land.equations.T) <= slack).all(axis=1))

    def outline(self, pair: tuple[int, int]) -> Floats:
        """The corners of the window in a plane: a rectangle, less what the equalities cut off."""
        columns = list(pair)
        (left, bottom), (right, top) = self.lower[columns], self.upper[columns]
        corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
        for row in (*self.land.equations, *-self.land.equations):
            others = np.delete(np.minimum(row * self.lower, row * self.upper), columns).sum()
            if row[columns].any():
                corners = _clipped(corners, corners @ row[columns] + others - row @ self.land.x)
        return corners

    def verdicts(self) -> tuple[Floats, Bools | None]:
        """The runs, and whether each met the limits as measured, if that is known."""
        land, runs = self.land, self.land.runs
        met: list[Bools] = []
        for own in filter(None, map(limited, self.trace.excesses)):
            model = own.curve
            if not isinstance(model, PosteriorMean) or model.y is None:
                return runs, None
            if not np.array_equal(land.outcomes[model].runs, runs):
                return runs, None
            met.append(model.y <= own.limit if own.is_upper else model.y >= own.limit)
        return runs, np.all(met, axis=0) if met else None


def _clipped(corners: Floats, heights: Floats) -> Floats:
    """The part of a convex polygon in which an affine function is at most zero."""
    kept = []
    following = np.roll(corners, -1, axis=0), np.roll(heights, -1)
    for corner, height, after, ahead in zip(corners, heights, *following, strict=True):
        kept += [corner] * bool(height <= 0)
        if height * ahead < 0:
            kept.append(corner + (after - corner) * height / (height - ahead))
    return np.array(kept) if kept else corners

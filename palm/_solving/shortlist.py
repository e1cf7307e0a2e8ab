"""Good feasible points, found once for all the steps of a round that have no time for a search."""

import math
import time

import numpy as np

from palm._base.arrays import Floats
from palm._problem.problem import Problem
from palm._search.descents import repaired
from palm._search.local import local_search
from palm._search.multistart import Multistart

_MOST_DRAWS, _DRAW_WORK = 512, 5e8
_AT_ONCE, _REVIEWS = 8, 4  # points that are valued anew, and how often in a step


class Shortlist:
    """Holds each point's last value. Scores fall as a round goes on, so few need another look.

    Args:
        problem: The first step's, but without the zones around the round's own runs.
        steps: How many points may be asked for.
        deadline: For the descents that find its peaks.
    """

    def __init__(self, problem: Problem, steps: int, deadline: float) -> None:
        self._problem, self._rng = problem, np.random.default_rng(0)
        self._points, self._values = np.empty((0, problem.inputs.dimension)), np.empty(0)
        self._draws = int(min(_DRAW_WORK / (problem.work + 1) + 2 * steps, _MOST_DRAWS))
        waves = Multistart(problem)
        for _ in range(steps + 1):
            if time.monotonic() < deadline:
                self._keep(self._repaired(waves.wave(None, self._points[:0], deadline)))
        self._draw()

    def best(self, problem: Problem, deadline: float | None) -> Floats | None:
        """A good point for a step's problem, if there is any. It is polished until a deadline."""
        if not self._drop_excluded(problem):
            self._draw()
            if not self._drop_excluded(problem):
                return None
        is_fresh = np.zeros(len(self._values), dtype=np.bool_)
        for _ in range(_REVIEWS):
            if is_fresh[(rows := self._values.argsort(kind="stable")[:_AT_ONCE])[0]]:
                break
            self._values[rows], is_fresh[rows] = _values(problem, self._points[rows]), True
        row = np.flatnonzero(is_fresh)[self._values[is_fresh].argmin()]
        point: Floats = self._points[row]
        if deadline is None:
            return point
        polished = local_search(problem, point, problem.lower, problem.upper, deadline)[None]
        is_better = _values(problem, polished)[0] < self._values[row]
        return polished[0] if is_better and problem.judge(polished)[0][0] else point

    def _drop_excluded(self, problem: Problem) -> bool:
        """Returns whether any point is left."""
        if problem.exclusions:
            kept = problem.exclusions.holds_at(self._points)
            self._points, self._values = self._points[kept], self._values[kept]
        return bool(len(self._points))

    def _draw(self) -> None:
        """Random points, three in four with only some inputs changed from a point that is good."""
        problem, rng = self._problem, self._rng
        shape = self._draws, problem.inputs.dimension
        points = problem.domain.between(problem.lower, problem.upper, rng.random(shape))
        if len(leaders := self._points[self._values.argsort(kind="stable")[:_AT_ONCE]]):
            is_kept = rng.random(shape) < np.sqrt(rng.random((shape[0], 1)))
            is_kept[::4] = False
            points = np.where(is_kept, rng.choice(leaders, shape[0]), points)
        self._keep(self._repaired(points))

    def _repaired(self, points: Floats) -> Floats:
        """Those that are feasible, or can be made so."""
        problem = self._problem
        points = problem.domain.nearest(points)
        if not (feasible := problem.judge(points)[0]).all():
            points[~feasible] = repaired(problem, points[~feasible])
            feasible[~feasible] = problem.judge(points[~feasible])[0]
        return points[feasible]

    def _keep(self, points: Floats) -> None:
        if len(points):
            self._points = np.vstack([self._points, points])
            self._values = np.append(self._values, _values(self._problem, points))


def _values(problem: Problem, points: Floats) -> Floats:
    """By the route that serves to climb, which is the quicker with many inputs."""
    return np.nan_to_num(problem.objective.values_and_gradients(points)[0], nan=math.inf)

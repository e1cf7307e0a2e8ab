"""The best of some listed points, found by bounding the objective at each that could be."""

import math
from dataclasses import replace

import numpy as np

from palm._base.arrays import Bools, Floats, Ints
from palm._problem.problem import Problem
from palm._problem.result import Result, Status
from palm._search.stopping import Budget
from palm._solving.logarithm import in_logarithm
from palm._solving.report import MESSAGES, unsearched
from palm._solving.run import Settings, gaps_for

_FIRST_BLOCK, _LARGEST_BLOCK = 64, 8192  # rows that are bounded at once
# If rounding leaves the best in doubt: whether to bound rows again with care, and how many. A small
# block already has narrower bounds than a large one.
_SECOND_LOOKS = (False, 512), (True, 16)
_SLIP = 1e-9  # by which a listed value may miss a discrete one, as 0.1 + 0.2 misses 0.3
_MESSAGES = MESSAGES | {
    Status.OPTIMAL: "The gap closed: no allowed candidate beats x by more than {gap:.3g}.",
    Status.INFEASIBLE: (
        "No candidate is left that is within the bounds, meets the constraints and differs from "
        "the runs that are finished, pending or suggested. List more, or relax the rules."
    ),
}


class Candidates:
    """Keeps a lower bound at each point. Scores fall as a round goes on, so few need another.

    Attributes:
        is_open: Which points are not yet known to be ruled out.
    """

    def __init__(self, points: Floats, rules: Problem) -> None:
        domain = rules.domain
        nearest = domain.nearest(points)
        slip = _SLIP * np.abs(points) * domain.discrete
        self.points = nearest
        self.is_open: Bools = np.asarray((np.abs(nearest - points) <= slip).all(axis=1))
        self.forget()

    def forget(self) -> None:
        """The objective may have fallen somewhere, so the bounds no longer hold."""
        self._lows = np.full(len(self.points), -math.inf)

    def feasible(self, problem: Problem) -> Bools:
        """Which points meet the rules."""
        feasible = self.is_open.copy()
        feasible[feasible] = problem.judge(self.points[feasible])[0]
        return feasible

    def best(self, problem: Problem, settings: Settings, backend: str) -> tuple[int | None, Result]:
        """Its row, and the result. No point may be feasible that an earlier problem ruled out."""
        problem = in_logarithm(problem) or problem
        order = np.flatnonzero(self.is_open)
        order = order[self._lows[order].argsort(kind="stable")]
        limits = Budget(settings.deadline, settings.node_limit)
        best, done, stopped = (math.inf, -1), 0, None
        try:
            while done < len(order) and self._lows[order[done]] < best[0]:
                if best[1] >= 0 and (stopped := limits.reached(done)):
                    break
                rows = order[done : done + min(max(done, _FIRST_BLOCK), _LARGEST_BLOCK)]
                best, done = self._bound(problem, rows, best), done + len(rows)
        except KeyboardInterrupt:
            stopped = Status.INTERRUPTED
        gaps = gaps_for(problem, settings)
        for careful, most in () if stopped or best[1] < 0 else _SECOND_LOOKS:
            doubted = np.flatnonzero(self.is_open & (self._lows < best[0] - gaps.allowed(best[0])))
            if len(rows := doubted[self._lows[doubted].argsort(kind="stable")[:most]]):
                best = self._bound(problem, rows, best, careful)

        high, row = best
        low = float(self._lows.min(where=self.is_open, initial=math.inf))
        status = stopped or Status.PRECISION_LIMIT
        if low == math.inf:
            status = Status.INFEASIBLE
        elif row >= 0 and high - low <= gaps.allowed(high, high - self._lows[row]) < math.inf:
            status = Status.OPTIMAL
        point = self.points[row] if row >= 0 else None
        result = unsearched(replace(problem, proved=low), point, settings.started, backend)
        left = "no feasible point found" if point is None else f"a gap of {result.gap:.3g}"
        message = _MESSAGES[status].format(gap=result.gap, left=left)
        return row if row >= 0 else None, replace(
            result, status=status, message=message, nodes=done
        )

    def _bound(
        self, problem: Problem, rows: Ints, best: tuple[float, int], careful: bool = False
    ) -> tuple[float, int]:
        """Renew some rows' bounds. `best` is the least upper one at a feasible row, and the row."""
        with np.errstate(all="ignore"):
            lows, highs = problem.objective.range_at(self.points[rows], careful)
        self._lows[rows] = lows = np.fmax(lows, self._lows[rows])
        rows, highs = rows[lows < best[0]], highs[lows < best[0]]
        feasible, possible = problem.judge(self.points[rows])
        self.is_open[rows] = possible
        rows, highs = rows[feasible & (highs < best[0])], highs[feasible & (highs < best[0])]
        return (float(highs.min()), int(rows[highs.argmin()])) if len(rows) else best

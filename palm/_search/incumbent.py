"""The best feasible point so far."""

import math
import time

import numpy as np

from palm._base.arrays import Floats
from palm._objective.kernel_sum import KernelSum
from palm._problem.problem import Problem
from palm._search.descents import repaired
from palm._search.local import local_search
from palm._search.multistart import Multistart
from palm._search.stopping import Gaps


class Incumbent:
    """Evaluates proposed points exactly, and polishes those that promise a gain.

    Attributes:
        doubt: The least value at any point that rounding keeps from being accepted or ruled out.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.best: tuple[float, Floats | None] = (math.inf, None)  # one assignment changes both
        self._patience, self._waited = 0.0, 0
        self._rough = False
        self._multistart = Multistart(problem)
        self.doubt = math.inf
        self._error: tuple[Floats | None, float] = (None, 0.0)

    @property
    def value(self) -> float:
        return self.best[0]

    @property
    def point(self) -> Floats | None:
        return self.best[1]

    def error(self, gaps: Gaps) -> float:
        """The rounding error of the best value, or that of the bounds around it if that is more."""
        (value, point), objective = self.best, self._problem.objective
        if point is None or all(isinstance(part, KernelSum) for part in objective.parts):
            return objective.without_penalties.rounding
        if point is not self._error[0]:
            for careful in (False, True):
                (low,), (high,) = objective.range_at(point[None], careful)
                error = max(high - value, value - low, objective.without_penalties.rounding)
                if error < 0.1 * gaps.allowed(value):
                    break
            self._error = point, float(error)
        return self._error[1]

    def accept(self, points: Floats) -> Floats:
        """Keep the best feasible one of these points of the domain, if it is a gain.

        Returns their values, infinite where they are infeasible.
        """
        return self._keep_best(points, self._problem.values(points))

    def _keep_best(self, points: Floats, values: Floats) -> Floats:
        if self._problem.is_constrained:
            feasible, possible = self._problem.judge(points)
            self.doubt = float(values.min(where=possible & ~feasible, initial=self.doubt))
            values = np.where(feasible, values, math.inf)
        best = values.argmin()
        if values[best] < self.value:
            self.best = float(values[best]), points[best].copy()
        return values

    def start(self, deadline: float) -> None:
        """Begin from the problem's sample, which is evaluated anyway."""
        problem = self._problem
        points, values = problem.sample_in_domain(problem.objective, problem.sample_values)
        # The first is repaired: the most promising, or the centre if all may be far from feasible.
        if problem.is_constrained and not problem.is_tight:
            order = values.argsort(kind="stable")
            points, values = points[order], values[order]
        self._pursue(points, values, math.inf, deadline)
        if problem.is_tight and self.point is None:
            self._multistart.hurry()
        self.explore(0, points[:0], deadline)

    def explore(self, nodes: int, proposals: Floats, deadline: float) -> None:
        """Count so many more boxes, and descend from many starts if they have paid for that."""
        if self._multistart.is_due(nodes) and time.monotonic() < deadline:
            points = self._multistart.wave(self.point, proposals, deadline)
            if self._problem.is_tight:
                self._finish_each(repaired(self._problem, points), deadline)
            else:
                self.offer(points, self.value, deadline)
            self.polish(deadline)

    def _finish_each(self, points: Floats, deadline: float) -> None:
        """Descend from every feasible one. A wave cannot rank points in a thin region."""
        values = self.accept(points)
        for row in values.argsort()[: np.count_nonzero(values < math.inf)]:
            self._descend_from(points[row], deadline)

    def offer(self, points: Floats, cutoff: float, deadline: float) -> None:
        """Consider points that a backend proposed, the most promising first."""
        points = self._problem.domain.nearest(points)
        self._pursue(points, self._problem.values(points), cutoff, deadline)

    def _pursue(self, points: Floats, values: Floats, cutoff: float, deadline: float) -> None:
        before, doubt = self.value, self.doubt
        self._keep_best(points, values)
        if self.point is not None and self.value < before - 1e-9 * self._problem.spread:
            self._rough = True
            if self._problem.is_constrained:
                self.polish(deadline)
        elif self.doubt < min(doubt, self.value):  # a feasible point is probably close by
            self._descend_from(points[np.argmax(values == self.doubt)], deadline)
        elif self._problem.is_constrained and (tempting := values < cutoff).any():
            # Low but infeasible. Repairs are tried less and less often while they fail.
            self._waited += 1
            if self._waited > self._patience:
                self._descend_from(points[tempting.argmax()], deadline)
                self._waited = 0
                self._patience = 0.0 if self.value < cutoff else 1.5 * self._patience + 1.0

    def polish(self, deadline: float) -> None:
        """Descend from the best point, if it has improved since that was last done."""
        if self._rough and self.point is not None:
            self._rough = False
            self._descend_from(self.point, deadline)

    def _descend_from(self, start: Floats, deadline: float) -> None:
        problem = self._problem
        end = local_search(problem, start, problem.lower, problem.upper, deadline)[None]
        if self.accept(end)[0] == math.inf and problem.is_tight:
            before = self.value  # it may have been cut short, nearly feasible
            self._rough |= bool(self.accept(repaired(problem, end))[0] < before)

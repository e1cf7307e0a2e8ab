"""Finds the points of a front."""

import time
from collections.abc import Sequence

import numpy as np

from palm._base.arrays import Floats
from palm._objective.composites import HUGE
from palm._objective.form import Form
from palm._problem.problem import Problem
from palm._search.descents import descend, penalised, repaired
from palm._search.incumbent import Incumbent
from palm._search.pareto.staircase import Staircase
from palm._search.stopping import Gaps

_STARTS, _STEPS = 96, 16  # of a wave
_NEIGHBOURS = 8  # among which a start's partner is the nearest
_SOFTNESS = 0.25  # in units: of the maximum that a descent lowers
_FIRST_WAIT, _LONGEST_WAIT = 500, 20_000  # open boxes between waves
_MOST_REPAIRS = 512  # at once


class FrontKeeper(Incumbent):
    """In place of the incumbent, for a search that minimises the lag behind a staircase.

    A point that leads joins the staircase, and so the best value is always zero.
    """

    def __init__(self, problem: Problem, objectives: Sequence[Form], staircase: Staircase) -> None:
        super().__init__(problem)
        self.objectives, self.staircase, self.best = objectives, staircase, (0.0, None)
        self._rng, self._wait, self._counted = np.random.default_rng(0), _FIRST_WAIT, 0

    def error(self, gaps: Gaps) -> float:
        return 0.0

    def start(self, deadline: float) -> None:
        if time.monotonic() < deadline or not len(self.staircase):
            self.offer(self._problem.sample, 0.0, deadline)

    def accept(self, points: Floats, *, is_forced: bool = False) -> Floats:
        values = self._values(points)
        is_sound = (np.abs(values) < HUGE / 2).all(axis=1) & self._problem.judge(points)[0]
        self.staircase.add(points[is_sound], values[is_sound], is_forced=is_forced)
        return np.zeros(len(points))

    def offer(self, points: Floats, cutoff: float, deadline: float) -> None:
        """Take those that lead. A spread of them goes first, as it leaves few that still do."""
        staircase, points = self.staircase, self._problem.domain.nearest(points)
        values = self._values(points)
        for stride in (31, 5, 1) if len(points) > _MOST_REPAIRS else (1,):
            leads = staircase.lags(values) < -staircase.spacing
            points, values = points[leads], values[leads]
            self._take(points[::stride])

    def _take(self, points: Floats) -> None:
        """Accept points of the domain, and repairs of some that are infeasible."""
        if not len(points):
            return
        self.accept(points)
        if len(broken := points[~self._problem.judge(points)[0]]):
            self.accept(repaired(self._problem, broken[:: 1 + len(broken) // _MOST_REPAIRS]))

    def explore(self, nodes: int, proposals: Floats, deadline: float) -> None:
        self._counted += nodes
        if self._counted >= self._wait:
            self._counted, self._wait = 0, min(2 * self._wait, _LONGEST_WAIT)
            self.wave(deadline)

    def wave(self, deadline: float) -> None:
        """Descend from between members, which fills the front, and from afar, which extends it."""
        if not len(self.staircase) or time.monotonic() > deadline:
            return
        domain, rng, values = self._problem.domain, self._rng, self.staircase.values
        members = domain.to_scale(self.staircase.points)
        first = rng.integers(len(members), size=_STARTS)
        others = rng.integers(len(members), size=(_STARTS, _NEIGHBOURS))
        distances = np.abs((values[others] - values[first, None]) / self.staircase.units).sum(2)
        second = others[np.arange(_STARTS), np.where(distances > 0, distances, np.inf).argmin(1)]
        shares = rng.uniform(-0.2, 1.2, (_STARTS, 1))
        aims = values[first] + shares * (values[second] - values[first])

        anywhere = domain.to_scale(
            domain.between(domain.lower, domain.upper, rng.random((_STARTS, len(domain.lower))))
        )
        redrawn = rng.random(anywhere.shape) < rng.choice([0.0, 0.0, 0.3, 1.0], (_STARTS, 1))
        nearer = members[np.where(shares[:, 0] < 0.5, first, second)]
        self._descend(np.where(redrawn, anywhere, nearer), aims, deadline)

    def sharpen(self, deadline: float) -> None:
        """Descend from every member, towards a point that dominates it."""
        starts = self._problem.domain.to_scale(self.staircase.points)
        if len(starts) and time.monotonic() < deadline:
            self._descend(starts, self.staircase.values.copy(), deadline)

    @np.errstate(all="ignore")
    def _descend(self, starts: Floats, aims: Floats, deadline: float) -> None:
        """Lower a soft maximum of the objectives' excess over each start's own aim.

        The aims travel with the points as further columns, which are held.
        """
        problem, domain, units = self._problem, self._problem.domain, self.staircase.units
        count, spread = len(units), max(float((np.ptp(aims, axis=0) / units).max()), 1.0)

        def merit(rows: Floats) -> tuple[Floats, Floats]:
            points = domain.from_scale(rows[:, count:])
            pairs = [form.values_and_gradients(points) for form in self.objectives]
            values, gradients = (np.stack(column, axis=1) for column in zip(*pairs, strict=True))
            excess = (values - rows[:, :count]) / (_SOFTNESS * units)
            total = np.logaddexp.reduce(excess, axis=1)
            slopes = np.einsum("pk,pkd->pd", np.exp(excess - total[:, None]) / units, gradients)
            total, slopes = penalised(problem, points, _SOFTNESS * total, slopes, spread)
            return total, np.hstack([np.zeros((len(rows), count)), slopes])

        starts = np.where(
            domain.discrete, domain.to_scale(domain.nearest(domain.from_scale(starts))), starts
        )
        lower = np.append(np.full(count, -np.inf), domain.to_scale(domain.lower))
        upper = np.append(np.full(count, np.inf), domain.to_scale(domain.upper))
        steps = np.append(np.zeros(count), problem.steps * ~domain.discrete)
        rows = np.hstack([aims, starts])
        rows = descend(merit, rows, lower, upper, steps, deadline, len(rows), _STEPS)
        self._take(domain.nearest(domain.from_scale(rows[:, count:])))

    def _values(self, points: Floats) -> Floats:
        return np.column_stack([form.values(points) for form in self.objectives])

"""The exchange method of Blankenship and Falk, for a box that depends on a few variables.

It optimises those over a finite set of scenarios, looks for the worst points of the box that
results, adds them to the set, and repeats. It proves nothing: its caller proves the last box, and
hands back any point that the proof turns up.

A scenario is an anchor, and stands for the box's nearest point to that. An anchor is infinite
along each input on whose face it was found, so that it moves with the face.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from palm._base.arrays import Floats
from palm._regions.claims import Claim
from palm._regions.equalities import Equalities
from palm._regions.master import Assessment, Binding, Family, MasterProblem
from palm._regions.peaks import Box, highest_points
from palm._regions.verification import Trial
from palm._solving.series import Series
from palm._tables.rows import distinct_rows

_ROUNDS = 200
_FACE = 1e-9  # of an edge


class Exchange:
    """Minimises a family's cost, plus the worst case of any `objective`, while the claims hold.

    Attributes:
        deadline: When to settle for the best design so far, so that there is time for its proof.
    """

    def __init__(
        self,
        claims: Sequence[Claim],
        equalities: Equalities,
        series: Series[Any],
        objective: Claim | None = None,
    ) -> None:
        self._all = [*filter(None, [objective]), *claims]
        self._objective, self._equalities = objective, equalities
        self._series, self.deadline = series, math.inf
        dimension = equalities.matrix.shape[1]
        self._anchors = {claim: np.empty((0, dimension)) for claim in self._all}
        self._counterexamples = dict(self._anchors)
        self._rng = np.random.default_rng(0)

    def remember(self, claim: Claim, point: Floats) -> None:
        """A bad point that no local search had found. It stays a scenario for good."""
        self._counterexamples[claim] = np.vstack([self._counterexamples[claim], point])

    def learn_from(self, trials: Sequence[Trial]) -> bool:
        """Remember the bad points of a failed proof. Returns whether any will steer the search.

        One that is bad by less than a value's rounding will not, and would only come back.
        """
        is_learnt = False
        for trial in (trial for trial in trials if trial.is_broken):
            point, form = trial.deepened(self._series.limits.deadline), trial.claim.form
            self.remember(trial.claim, point)
            is_learnt |= bool(form.values(point[None])[0] > form.rounding)
        return is_learnt

    @property
    def is_late(self) -> bool:
        return time.monotonic() > self.deadline

    def box(self, family: Family, design: Floats) -> Box:
        return Box(family.domain, self._equalities, *family.box(design))

    def scenarios(self, claim: Claim, box: Box) -> tuple[Floats, Floats]:
        """The known points of a box, highest first, and the claim's excess at each."""
        points = box.nearest(np.vstack([self._counterexamples[claim], self._anchors[claim]]))
        excesses = claim.form.values(points)
        order = np.argsort(-excesses, kind="stable")
        return points[order], excesses[order]

    def peaks(self, claim: Claim, box: Box) -> tuple[Floats, Floats]:
        """The same, of the local maxima that a search finds."""
        known, deadline = self.scenarios(claim, box)[0], self._series.limits.deadline
        points = highest_points(claim.form, claim.scale, box, known, self._rng, deadline)
        return points, claim.form.values(points)

    def worst(self, claim: Claim, box: Box) -> tuple[Floats, Floats]:
        """`scenarios`, once the peaks have joined them."""
        anchors = np.vstack([_anchors_at(self.peaks(claim, box)[0], box), self._anchors[claim]])
        anchors = anchors[distinct_rows(anchors)]
        order = np.argsort(-claim.form.values(box.domain.nearest(anchors)), kind="stable")
        self._anchors[claim] = anchors[order[: 16 + 8 * box.dimension]]
        return self.scenarios(claim, box)

    def assess(self, family: Family, design: Floats) -> Assessment:
        """A design, after a search for its worst points."""
        box = self.box(family, design)
        if not all([len(self.worst(claim, box)[0]) for claim in self._all]):  # noqa: C419
            return Assessment(design, math.inf, math.inf)  # the box misses the equalities
        return self._master(family, design).assessment(design)

    def settle(self, family: Family, start: Floats) -> Assessment:
        """A design near `start` that is locally best, within a trust region at each step."""
        best = current = self.assess(family, start)
        radius = 1.0
        for _ in range(_ROUNDS):
            self._series.check()
            if self.is_late:
                break
            trial = self._master(family, current.design).solve(radius)
            if trial.merit < best.merit - family.tolerance:
                current = self.assess(family, trial.design)
                best = self._master(family, best.design).assessment(best.design)
                if current.merit < best.merit:
                    best, radius = current, min(2.0 * radius, 1.0)
            elif current.design is not best.design:
                current = best
            elif trial.merit > best.merit + 10.0 * family.tolerance and radius > 1e-4:
                radius /= 4.0  # it jumped into something that is flat from here
            else:
                break
        return best

    def binding(self, family: Family, design: Floats) -> dict[Claim, Binding]:
        """The few scenarios that hold a locally best design in its place."""
        return self._master(family, design).binding()

    def _master(self, family: Family, design: Floats) -> MasterProblem:
        box = self.box(family, design)
        anchors = {}
        for claim in self._all:
            anchors[claim] = np.vstack([self._counterexamples[claim], self._anchors[claim]])
            if len(self._equalities):  # each moves to where it meets them in this box
                anchors[claim] = _anchors_at(box.nearest(anchors[claim]), box)
        return MasterProblem(family, design, box, anchors, self._objective)


def anchors_at(points: Floats, lower: Floats, upper: Floats) -> Floats:
    """The scenarios that some points of a box stand for."""
    slack = _FACE * (upper - lower)
    return np.select(
        [points <= lower + slack, points >= upper - slack], [-math.inf, math.inf], points
    )


def _anchors_at(points: Floats, box: Box) -> Floats:
    """A discrete input keeps its value."""
    return np.where(box.domain.discrete, points, anchors_at(points, box.lower, box.upper))

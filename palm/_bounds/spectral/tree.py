"""Chooses the boxes of a search that get a spectral bound of their own, and how they are split."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._base.interrupts import DeadlineError
from palm._bounds.spectral.probe import Answers, ClosedForms, Probe
from palm._bounds.spectral.survey import THOROUGH_COST, Goal, Survey
from palm._bounds.spectral.whole import BOX_OVERHEAD, FEW_INPUTS, LAYER_OVERHEAD, WholeBox
from palm._compiled.jit import compiled
from palm._problem.domain import Domain

_GROWTH, _LARGEST_TREE = 8.0, 100.0  # a tree has about `(bound / cutoff)^_GROWTH` surveys
_LEAST_LEAD = 2.0  # how many times nearer the cutoff than the closed forms a survey must come
_LEAST_SAVING = 1.5  # in envelopes: the first one works in fresh memory, and may not close
_BATCH_WORK, _LARGEST_BATCH = 2e7, 16
_KEPT_ENTRIES = 1 << 23  # of the leaves' terrains


class _Leaf(NamedTuple):
    """A box that was surveyed and is still open."""

    lower: Floats
    upper: Floats
    survey: Survey


class SpectralTree:
    """The top of a search's tree, where a survey costs less than the boxes that it saves.

    The halves of a surveyed box are surveyed in turn, for as long as that beats the closed forms.
    Any other box, as from a checkpoint or a cluster, is surveyed only if a `Probe` says so.

    Attributes:
        batch_size: How many boxes to send next, if they are likely to be surveyed.
    """

    def __init__(
        self, whole: WholeBox, closed_forms: ClosedForms, work: float, domain: Domain | None = None
    ) -> None:
        """`work` is that of the closed forms on one box. `domain` has any discrete inputs."""
        self.whole, self._closed_forms, self._work = whole, closed_forms, work
        self._domain = None if domain is None or domain.is_continuous else domain
        self._leaves: list[_Leaf] = []
        # Outside the leaves, no box at this depth or below is probed.
        self._deepest = math.inf if whole.is_affordable and whole.free > FEW_INPUTS else -math.inf
        if domain is not None and domain.sparsity:  # a probe halves boxes, but these split at zero
            self._deepest = -math.inf
        self.batch_size: int | None = None

    def improve(self, answers: Answers, lower: Floats, upper: Floats, goal: Goal) -> None:
        """Raise the closed forms' bounds on these boxes, and shrink and score, all in place."""
        whole, bounds, self.batch_size = self.whole, answers.bounds, None
        if not (whole.free and bounds.min(initial=math.inf) < goal.cutoff):
            return
        earlier = whole.survey
        whole.prove_if_due(lower, upper, goal)
        parents = self._parents(answers, goal) if goal.cutoff < math.inf else {}
        shortfalls = {row: goal.cutoff - bounds[row] for row in parents}
        bounds[:] = whole.lifted(bounds, lower, upper, goal.cutoff)
        fresh = None if whole.survey is earlier else whole.survey
        if fresh is not None:
            answers.points[bounds.argmin()] = fresh.point
        if whole.survey is not None and whole.holds(lower, upper).all():
            _confine(answers, whole.survey, slice(None), goal.cutoff)
        with suppress(DeadlineError):
            for row, parent in parents.items():
                if bounds[row] < goal.cutoff:
                    box = answers.lower[row], answers.upper[row]
                    found = fresh if whole.is_filled_by(lower, upper) else None
                    if found := found or whole.survey_of(*box, goal, parent.obstacles):
                        self._adopt(answers, row, found, shortfalls[row], goal)

    def _parents(self, answers: Answers, goal: Goal) -> dict[int, Survey]:
        """The rows to survey, each with the survey of a box around it."""
        if not self._leaves and self._deepest == -math.inf:
            return {}
        whole, leaves, parents = self.whole, self._leaves, dict[int, Survey]()
        rows = np.flatnonzero(answers.bounds < goal.cutoff)
        lower, upper, holders = answers.lower[rows], answers.upper[rows], np.full(len(rows), -1)
        if leaves:
            middles = 0.5 * lower + 0.5 * upper
            _find_holders(np.array([leaf[:2] for leaf in leaves]), middles, holders)
            parents = {
                int(rows[k]): leaves[holders[k]].survey for k in np.flatnonzero(holders >= 0)
            }
            taken = set(holders.tolist())
            kept = (leaf for index, leaf in enumerate(leaves) if index not in taken)
            self._leaves = [leaf for leaf in kept if leaf.survey.bound < goal.cutoff]

        is_free = whole.lower < whole.upper
        shares = (upper - lower)[:, is_free] / (whole.upper - whole.lower)[is_free]
        depths = -np.log2(np.maximum(shares, 2.0**-6)).sum(axis=1)
        if (orphans := (holders < 0) & (depths < self._deepest)).any():
            earlier = whole.survey
            if root := self._root_if_it_pays(answers.rows(rows[orphans]), goal):
                parents |= dict.fromkeys(rows[orphans].tolist(), root)
            elif whole.survey is earlier:  # or else its point may yet move the cutoff
                self._deepest = depths[orphans].min()
        return {row: it for row, it in parents.items() if self._tree_size(it, goal) < math.inf}

    def _root_if_it_pays(self, boxes: Answers, goal: Goal) -> Survey | None:
        """The whole box's survey, if surveying these too seems cheaper than the closed forms.

        That survey is made first, as thoroughly as they warrant.
        """
        whole = self.whole
        probe = Probe(self._closed_forms, boxes, whole.lengths, goal.cutoff, goal.deadline)
        box = self._work + BOX_OVERHEAD
        if not probe.exceeds(LAYER_OVERHEAD / box):  # which spares a small solve the mixtures
            return None
        envelope = whole.cost(goal.gap) / box
        if not probe.exceeds(_LEAST_SAVING * envelope):
            return None
        is_hard = probe.exceeds(THOROUGH_COST * envelope)
        whole.prove(goal, thorough=is_hard)
        if not is_hard or whole.survey is None or whole.survey.bound >= goal.cutoff:
            return None
        surveys = max(self._tree_size(whole.survey, goal), len(boxes.bounds))
        pays = surveys < math.inf and probe.exceeds(surveys * THOROUGH_COST * envelope)
        return whole.survey if pays else None

    def _adopt(
        self, answers: Answers, row: int, found: Survey, shortfall: float, goal: Goal
    ) -> None:
        """Take a survey's bound for a box and, if that stays open, its point and scores."""
        bounds, points, scores, lower, upper = answers
        self.batch_size = int(np.clip(_BATCH_WORK / self.whole.cost(goal.gap), 2, _LARGEST_BATCH))
        # Of the part that the closed forms cut off, only the cutoff is known.
        bounds[row] = max(bounds[row], min(found.bound, goal.cutoff))
        if not 0.0 < _LEAST_LEAD * (goal.cutoff - found.bound) < shortfall:
            return
        points[row], scores[row], terrain = found.point, found.scores, found.ceiling.terrain
        if self._domain is not None:  # rounding the peak costs about its square
            rounded = terrain.steps(self._domain.nearest(found.point))
            scores[row, terrain.free] += (rounded - terrain.steps(found.point)) ** 2
        _confine(answers, found, row, goal.cutoff)
        self._leaves.append(_Leaf(lower[row].copy(), upper[row].copy(), found))
        del self._leaves[: -_KEPT_ENTRIES // (terrain.hills.offsets.size + 2048)]

    def _tree_size(self, parent: Survey, goal: Goal) -> float:
        """About how many surveys the box needs; infinite if no number of them can close it."""
        terrain, domain = parent.ceiling.terrain, self._domain
        room = -goal.cutoff - terrain.base - np.abs(terrain.slope) @ terrain.half
        is_low, point = parent.value < goal.cutoff, parent.point
        if is_low and (domain is None or (domain.nearest(point) == point).all()):
            return math.inf  # the point breaks a constraint, or the search has yet to take it
        if not (room > 0.0 and terrain.error < goal.gap and parent.bound > -math.inf):
            return math.inf
        ratio = 1.0 + (goal.cutoff - parent.bound) / room
        return min(2.0 * min(max(ratio, 1.0), 10.0) ** _GROWTH, _LARGEST_TREE)


def _confine(answers: Answers, found: Survey, rows: int | slice, cutoff: float) -> None:
    """Shrink boxes towards the ball in which the survey leaves room below the cutoff."""
    lower, upper = answers.lower[rows], answers.upper[rows]
    lower[:], upper[:] = (np.clip(end, lower, upper) for end in found.ceiling.around(-cutoff))


@compiled
def _find_holders(corners: Floats, points: Floats, holders: Ints) -> None:
    for row in range(len(points)):
        for leaf in range(len(corners)):
            for axis in range(points.shape[1]):
                if not corners[leaf, 0, axis] <= points[row, axis] <= corners[leaf, 1, axis]:
                    break
            else:
                holders[row] = leaf

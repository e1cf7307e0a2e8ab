"""Chooses the boxes of a search that get a spectral bound of their own, and how they are split."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._base.deadline import DeadlineError
from palm._bounds.relaxator import Floor, Nodes, Relaxator, Target, merge
from palm._bounds.scheduler import BOX_WORK, SETUP_WORK, Context, Scheduler
from palm._bounds.spectral.tree_size import TreeSize
from palm._bounds.spectral.tuning import THOROUGH_COST, SpectralResult
from palm._bounds.spectral.whole import FEW_INPUTS, WholeBox
from palm._compiled.jit import compiled
from palm._compiled.workers import Workers

_GROWTH, _LARGEST_TREE = 8.0, 100.0  # a tree has about `(bound / cutoff)^_GROWTH` boxes
_LEAST_LEAD = 2.0  # how many times nearer the cutoff than the closed forms a bound must come
_LEAST_SAVING = 1.5  # in centred bounds: the first one works in fresh memory, and may not close
_BATCH_WORK, _LARGEST_BATCH = 2e7, 16
_KEPT_ENTRIES = 1 << 23  # of the leaves' scaled boxes
_SHARED_TERMS = 256  # with fewer, threads that bound a box each mostly wait for the GIL


class _Leaf(NamedTuple):
    """A box that has a spectral bound and is still open."""

    lower: Floats
    upper: Floats
    result: SpectralResult


class SpectralTree(Relaxator):
    """The top of a search's tree, where a spectral bound costs less than the boxes that it saves.

    The halves of such a box get their own, for as long as that beats the closed forms. Any other
    box, as from a checkpoint or a cluster, gets one only if the closed forms' `TreeSize` says so.
    """

    name = "spectral tree"

    def __init__(self, whole: WholeBox, closed_forms: Sequence[Relaxator]) -> None:
        self._whole, self._closed_forms = whole, Scheduler(whole.context, closed_forms)
        self._problem = problem = whole.context.problem
        self._domain = None if problem is None or problem.domain.is_continuous else problem.domain
        self._leaves: list[_Leaf] = []
        self._deepest = math.inf  # outside the leaves, no box at this depth or below is considered

    @classmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        whole = next((it for it in earlier if isinstance(it, WholeBox)), None)
        if not (whole and whole.is_affordable and whole.free > FEW_INPUTS):
            return None
        if context.problem and context.problem.domain.sparsity:  # those are split at zero
            return None
        return cls(whole, [it for it in earlier if not isinstance(it, Floor)])

    def select(self, nodes: Nodes, target: Target) -> bool:
        return target.cutoff < math.inf

    def bound(self, nodes: Nodes, target: Target) -> Nodes:
        whole, known, earlier = self._whole, nodes, self._whole.result
        self.batch_size, effort = None, 0.0
        with suppress(DeadlineError):
            parents = self._parents(nodes, target)
            if whole.result is not earlier:
                effort += whole.cost(target.gap)
                known = merge(nodes, known, None, whole.bound(known, target), target.cutoff)
            parents = {row: it for row, it in parents.items() if known.bounds[row] < target.cutoff}
            for row, found in zip(parents, self._results(known, parents, target), strict=True):
                if found:
                    effort += THOROUGH_COST * whole.cost(target.gap)
                    box = self._adopt(known.rows(rows := np.array([row])), found, target)
                    known = merge(nodes, known, rows, box, target.cutoff)
        self.work = effort / len(nodes.bounds)
        return known

    def _results(
        self, nodes: Nodes, parents: dict[int, SpectralResult], target: Target
    ) -> list[SpectralResult | None]:
        """For each of those rows, unless it is a point or the deadline has come."""
        whole = self._whole

        def result_on(row: int) -> SpectralResult | None:
            if target.is_root and whole.result:
                return whole.result
            with suppress(DeadlineError):
                corners = nodes.lower[row], nodes.upper[row]
                return whole.result_on(*corners, target, parents[row].modes, True)
            return None

        # A rest learns from each box that it bounds, so the order would matter.
        is_shared = whole.rest is None and whole.terms >= _SHARED_TERMS
        return (whole.context.workers if is_shared else Workers()).map(result_on, list(parents))

    def _parents(self, nodes: Nodes, target: Target) -> dict[int, SpectralResult]:
        """The rows to bound, each with the result on a box around it."""
        whole, context, leaves = self._whole, self._whole.context, self._leaves
        lower, upper, holders = nodes.lower, nodes.upper, np.full(len(nodes.bounds), -1)
        if leaves:
            middles = 0.5 * lower + 0.5 * upper
            _find_holders(np.array([leaf[:2] for leaf in leaves]), middles, holders)
            taken = set(holders.tolist())
            kept = (leaf for index, leaf in enumerate(leaves) if index not in taken)
            self._leaves = [leaf for leaf in kept if leaf.result.bound < target.cutoff]
        parents = {int(row): leaves[holders[row]].result for row in np.flatnonzero(holders >= 0)}

        is_free = context.lower < context.upper
        shares = (upper - lower)[:, is_free] / (context.upper - context.lower)[is_free]
        depths = -np.log2(np.maximum(shares, 2.0**-6)).sum(axis=1)
        if len(orphans := np.flatnonzero((holders < 0) & (depths < self._deepest))):
            earlier = whole.result
            if root := self._root_if_it_pays(nodes.rows(orphans), target):
                parents |= dict.fromkeys(orphans.tolist(), root)
            elif whole.result is earlier:  # or else its point may yet move the cutoff
                self._deepest = depths[orphans].min()
        return {row: it for row, it in parents.items() if self._tree_size(it, target) < math.inf}

    def _root_if_it_pays(self, boxes: Nodes, target: Target) -> SpectralResult | None:
        """The whole box's result, if bounding these too seems cheaper than the closed forms.

        That result is found first, as thoroughly as they warrant.
        """
        whole, box = self._whole, (self._problem or self._whole.form).work + BOX_WORK
        size = TreeSize(self._bound_in_closed_form, boxes, whole.lengths, target)
        if not size.exceeds(SETUP_WORK / box):  # which spares a small solve the mixtures
            return None
        centred = whole.cost(target.gap) / box
        if not size.exceeds(_LEAST_SAVING * centred):
            return None
        is_hard = size.exceeds(THOROUGH_COST * centred)
        whole.prove(target, thorough=is_hard)
        if not is_hard or whole.result is None or whole.result.bound >= target.cutoff:
            return None
        count = max(self._tree_size(whole.result, target), len(boxes.bounds))
        pays = count < math.inf and size.exceeds(count * THOROUGH_COST * centred)
        return whole.result if pays else None

    def _bound_in_closed_form(self, lower: Floats, upper: Floats, target: Target) -> Nodes:
        """After tightening, as the search would. Single points count as closed."""
        low, high = self._problem.tighten(lower, upper) if self._problem else (lower, upper)
        is_done = (low > high).any(axis=1) | (low == high).all(axis=1)
        nodes = Nodes.unknown(*np.where(np.reshape(is_done, (-1, 1)), lower, [low, high]))
        nodes.bounds[is_done] = math.inf
        return self._closed_forms.bound(nodes, target)

    def _adopt(self, box: Nodes, found: SpectralResult, target: Target) -> Nodes:
        """One box with its spectral bound and, if it becomes a leaf, a new point and scores."""
        self.batch_size = int(
            np.clip(_BATCH_WORK / self._whole.cost(target.gap), 2, _LARGEST_BATCH)
        )
        box.bounds[0], scaled, cutoff = found.bound, found.radial.scaled, target.cutoff
        if found.bound >= cutoff:
            return box
        rival = self._closed_forms.bound(Nodes.unknown(box.lower, box.upper), target).bounds[0]
        if not _LEAST_LEAD * (cutoff - found.bound) < cutoff - rival:
            return box
        box.points[0], box.scores[0] = found.point, found.scores
        if self._domain is not None:  # rounding the peak costs about its square
            rounded = scaled.steps(self._domain.nearest(found.point))
            box.scores[0, scaled.free] += (rounded - scaled.steps(found.point)) ** 2
        box = found.confined(box, cutoff)
        self._leaves.append(_Leaf(box.lower[0], box.upper[0], found))
        del self._leaves[: -_KEPT_ENTRIES // (scaled.gaussians.offsets.size + 2048)]
        return box

    def _tree_size(self, parent: SpectralResult, target: Target) -> float:
        """About how many spectral bounds the box needs; infinite if no number can close it."""
        scaled, domain = parent.radial.scaled, self._domain
        room = -target.cutoff - scaled.ground(np.sign(scaled.slope) * scaled.half)
        is_low, point = parent.value < target.cutoff, parent.point
        if is_low and (domain is None or (domain.nearest(point) == point).all()):
            return math.inf  # the point breaks a constraint, or the search has yet to take it
        if not (room > 0.0 and scaled.error < target.gap and parent.bound > -math.inf):
            return math.inf
        ratio = 1.0 + (target.cutoff - parent.bound) / room
        return min(2.0 * min(max(ratio, 1.0), 10.0) ** _GROWTH, _LARGEST_TREE)


@compiled
def _find_holders(corners: Floats, points: Floats, holders: Ints) -> None:
    for row in range(len(points)):
        for leaf in range(len(corners)):
            for axis in range(points.shape[1]):
                if not corners[leaf, 0, axis] <= points[row, axis] <= corners[leaf, 1, axis]:
                    break
            else:
                holders[row] = leaf

"""Spatial branch-and-bound: best bound first, in batches."""

import math
from collections.abc import Iterator

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._base.errors import BackendError
from palm._problem.options import Options
from palm._problem.problem import Problem
from palm._search.boxes import UNBOUNDED, Boxes, can_split, choose_axes, partition, split_far
from palm._search.frontier import Frontier
from palm._search.incumbent import Incumbent
from palm._search.local import local_search
from palm._search.node_solver import NodeBatch, NodeBounds, NodeSolver
from palm._search.stopping import Budget, Gaps

_OFFERS = 8  # points evaluated in each round, and one more for every 64 open boxes
_LONG_SEARCH = 24  # rounds
_SHALLOWEST_DIVE = 16  # nodes for each root
_NODE_WORK, _POLISH_WORK = 2e3, 5e5  # in kernel terms times axes
_ROUND_WORK = 2.5e5  # the interpreter's share of a round, which a tiny search fills with boxes
_SMALL_BATCH = 64  # boxes that cost little more to bound than one
_FEW_INPUTS = 6  # with more, a backend chooses its bounds by the first cutoff, so that must be good
_TINY_EDGE = 1e-5  # in lengthscales: below this, the backend's own precision may be the obstacle


class Search:
    """Every feasible point is in a box of `frontier`, or is no lower than `floor`.

    That holds between any two statements, so the search can be stopped or saved at any moment.

    Attributes:
        floor: The least bound of all that was closed or sliced off.
        proved: A lower bound on the whole problem, as of the last round.
    """

    def __init__(self, problem: Problem, solver: NodeSolver, options: Options, gaps: Gaps) -> None:
        self.problem, self.solver, self.options, self.gaps = problem, solver, options, gaps
        self.frontier = Frontier(problem.inputs.dimension, options.memory_limit)
        self.incumbent = Incumbent(problem)
        self.floor, self.proved, self.nodes = math.inf, -math.inf, 0
        self.rounding = problem.objective.without_penalties.rounding
        self._reach = 0.25  # the share of the gap that a dive tries to close
        self._rounds = 0
        self._cutoff: tuple[object, object, float] = None, None, math.inf

    @property
    def cutoff(self) -> float:
        """It is read several times a round, and seldom changes."""
        incumbent, (best, terms, cutoff) = self.incumbent, self._cutoff
        now = incumbent.value, incumbent.doubt, self.rounding, self.gaps
        if incumbent.best is not best or now != terms:
            error = incumbent.error(self.gaps)
            cutoff = self.gaps.cutoff(incumbent.value, error, self.rounding, incumbent.doubt)
            self._cutoff = incumbent.best, now, cutoff
        return cutoff

    @property
    def _gap(self) -> float:
        cutoff, best = self.cutoff, min(self.incumbent.value, self.incumbent.doubt)
        return best - cutoff if cutoff < math.inf else self.gaps.absolute

    @property
    def _is_tiny(self) -> bool:
        """Whether it has so far cost less than a local search. If so, that waits for the end."""
        is_cheap = self.solver.batch_size >= _SMALL_BATCH and not self.solver.calls
        is_cheap &= self.problem.inputs.dimension <= _FEW_INPUTS
        return is_cheap and self.nodes * (self.problem.work + _NODE_WORK) <= _POLISH_WORK

    def start(self, deadline: float) -> None:
        """Open the whole box, and look for a first point."""
        self.frontier.add(
            Boxes.unbounded(*partition(self.problem, self.options.partition), self.proved)
        )
        self.incumbent.start(deadline)

    def rounds(self, limits: Budget) -> Iterator[None]:
        """Search until nothing is open or a limit is reached, yielding after each batch."""
        frontier = self.frontier
        while frontier.least_waiting() < self.cutoff and not limits.reached(self.nodes):
            count = self._parents_at_once(limits)
            if frontier.size + 2 * count > frontier.capacity:
                # A dive in progress is not saved, so deeper ones take fewer roots.
                count = math.ceil(count * _SHALLOWEST_DIVE / self._dive_budget)
            slots, parents = frontier.take(count, self.cutoff)
            if 2 * parents.size > limits.nodes - self.nodes:  # room for one node, and no more
                parents.axes[:] = UNBOUNDED
            if frontier.size + 2 * parents.size <= frontier.capacity:
                frontier.add(self._expand(parents, limits)[0])
                frontier.release(slots)
            else:
                yield from self._dive(slots, parents, limits)
            least = min(self.floor, frontier.least_waiting())
            self.proved = max(self.proved, least, self.solver._proved)
            if self._rounds == _LONG_SEARCH and self.proved < self.cutoff:
                # A bound that aims at the cutoff and fails may prove less than one with no aim.
                root = root_bound(self.solver, self.problem, limits.deadline, self._gap)
                self.proved = max(self.proved, root)
            yield
        self.incumbent.polish(limits.deadline)

    def _parents_at_once(self, limits: Budget) -> int:
        """Batches start small, while a better point may still make them needless."""
        boxes = min(self.solver.batch_size, 512 + self.nodes, limits.nodes - self.nodes)
        return max(int(boxes) // 2, 1)

    @property
    def _dive_budget(self) -> float:
        """Nodes for each root, so that a pass over the frontier costs four times all so far."""
        return max(4 * self.nodes / self.frontier.capacity, _SHALLOWEST_DIVE)

    def _dive(self, slots: Ints, roots: Boxes, limits: Budget) -> Iterator[None]:
        """Raise the roots' bounds depth-first, storing nothing: iterative deepening.

        Each dive stops at a target between the least bound and the cutoff. The target follows the
        budget, which grows fast enough that little of the work is done twice.
        """
        target = self.cutoff
        if self._reach < 1.0 and math.isfinite(target - roots.bounds[-1]):
            target = roots.bounds[-1] + self._reach * (target - roots.bounds[-1])
        raised = np.full(roots.size, math.inf)
        budget = self.nodes + roots.size * self._dive_budget
        stack = [(roots, np.arange(roots.size))]
        while stack and limits.nodes - self.nodes >= 2 and not limits.reached(self.nodes):
            boxes, owners = stack.pop()
            if boxes.size > (count := self._parents_at_once(limits)):
                stack.append((boxes.rows(slice(count, None)), owners[count:]))
                boxes, owners = boxes.rows(slice(count)), owners[:count]
            children, origins = self._expand(boxes, limits)
            owners, deeper = owners[origins], children.bounds < target
            np.minimum.at(raised, owners[~deeper], children.bounds[~deeper])
            if deeper.any():
                stack.append((children.rows(deeper), owners[deeper]))
            yield
        for boxes, owners in stack:
            np.minimum.at(raised, owners, boxes.bounds)
        if stack and limits.nodes - self.nodes == 1:
            self._expand(roots.rows(slice(1))._replace(axes=np.array([UNBOUNDED])), limits)
        self.frontier.give_back(slots[raised < math.inf], raised[raised < math.inf])
        self.frontier.release(slots[raised == math.inf])
        self._reach = min(self._reach * (1.25 if self.nodes < budget else 0.8), 1.0)

    def _expand(self, parents: Boxes, limits: Budget) -> tuple[Boxes, Ints]:
        """Split and bound. Returns the children that stay open, and the parent of each."""
        if self.solver._proved >= self.cutoff:
            self.floor, none = min(self.floor, self.solver._proved), np.arange(0)
            return parents.rows(none), none
        self._rounds += 1
        if not self._is_tiny:
            self.incumbent.polish(limits.deadline)
        if self._rounds % 8 == 0 or parents.size >= _SMALL_BATCH:
            self._measure_precision(parents, limits.deadline)
        lower, upper, origins = self._split(parents, limits)
        if not len(origins):
            return parents.rows(origins), origins
        batch = self._batch(lower, upper, limits.deadline)
        children, rows = self._settle(batch, ask(self.solver, batch), parents.bounds[origins])
        return children, origins[rows]

    def _split(self, parents: Boxes, limits: Budget) -> tuple[Floats, Floats, Ints]:
        """The parts that the linear constraints and discrete inputs leave, with their parents."""
        problem = self.problem
        most = min(self.solver.batch_size // 2, _SMALL_BATCH, limits.nodes - self.nodes)
        least = min(most, _ROUND_WORK / (problem.work + _NODE_WORK)) if self._is_tiny else 0
        most = most if self._rounds == 1 else 0
        lower, upper, origins = split_far(problem, parents, int(least), int(most))
        self.nodes += len(origins)
        if problem.domain.is_continuous and not problem.is_constrained:
            return lower, upper, origins
        lower, upper = problem.tighten(lower, upper)
        kept = (lower <= upper).all(axis=1)
        return lower[kept], upper[kept], origins[kept]

    def _settle(
        self, batch: NodeBatch, answer: NodeBounds, inherited: Floats
    ) -> tuple[Boxes, Ints]:
        """Move what is closed to the floor. Returns the open boxes, and their rows in the batch."""
        problem, lower, upper = self.problem, batch.lower, batch.upper
        bounds = np.fmax(answer.bounds, inherited)
        still_open = bounds < batch.cutoff
        if not len(rows := still_open.nonzero()[0]):
            self.floor = min(self.floor, float(bounds.min()))
            return Boxes(lower[:0], upper[:0], bounds[:0], rows), rows
        if answer.lower is None or answer.upper is None:
            self.floor = min(self.floor, float(bounds.min(where=~still_open, initial=math.inf)))
        else:
            self.floor = min(self.floor, batch.cutoff)  # whatever was closed or sliced off
            lower, upper = np.fmax(lower, answer.lower), np.fmin(upper, answer.upper)
            if not problem.domain.is_continuous:
                lower, upper = problem.tighten(lower, upper)
                rows = rows[(lower[rows] <= upper[rows]).all(axis=1)]
        lower, upper, bounds = lower.take(rows, axis=0), upper.take(rows, axis=0), bounds[rows]

        scores = None if answer.scores is None or self.options.longest_edge else answer.scores[rows]
        boxes = Boxes(lower, upper, bounds, choose_axes(problem, lower, upper, scores))
        if boxes.size:
            points = None if answer.points is None else answer.points[rows]
            self._offer(boxes, points, batch.deadline)
        if np.count_nonzero(atoms := boxes.axes == UNBOUNDED):
            # Too small to split. One that has only just shrunk to that is bounded once more.
            self.incumbent.accept(lower[atoms])
            atoms &= ((lower == batch.lower[rows]) & (upper == batch.upper[rows])).all(axis=1)
            self.floor = min(self.floor, float(bounds.min(where=atoms, initial=math.inf)))
            return boxes.rows(~atoms), rows[~atoms]
        return boxes, rows

    def _batch(self, lower: Floats, upper: Floats, deadline: float) -> NodeBatch:
        local_values = None
        if self.options.polish_every_node:
            starts = self.problem.domain.nearest(0.5 * lower + 0.5 * upper)
            boxes = zip(starts, lower, upper, strict=True)
            points = np.array([local_search(self.problem, *box, deadline) for box in boxes])
            local_values = self.incumbent.accept(points)
        return NodeBatch(lower, upper, self.cutoff, deadline, self._gap, local_values)

    def _offer(self, boxes: Boxes, points: Floats | None, deadline: float) -> None:
        """Evaluate a point in each of the boxes with the lowest bounds."""
        count = _OFFERS + boxes.size // 64
        best = boxes.bounds.argpartition(count)[:count] if count < boxes.size else slice(None)
        points = (np.full(boxes.lower.shape, math.nan) if points is None else points)[best]
        if np.count_nonzero(is_given := np.isfinite(points)) < points.size:
            points = np.where(is_given, points, 0.5 * boxes.lower[best] + 0.5 * boxes.upper[best])
        self.incumbent.offer(points, self.cutoff, deadline)
        self.incumbent.explore(int(np.count_nonzero(boxes.bounds < self.cutoff)), points, deadline)

    def _measure_precision(self, parents: Boxes, deadline: float) -> None:
        """See how far below the truth the backend bounds a box that cannot be split.

        No amount of splitting closes a gap smaller than that, so the search settles for it. This
        is worth a call only if the best box has a tiny or exhausted edge, or the gap is minute.
        """
        problem, (best, point) = self.problem, self.incumbent.best
        if point is None:
            return
        lower, upper, axis = parents.lower[0], parents.upper[0], parents.axes[0]
        edges = (upper - lower) / problem.lengths
        exhausted = (edges > 0) & ~can_split(problem, lower, upper)
        if best - parents.bounds[0] < 1e3 * self.rounding:
            lower = upper = point
        elif edges[axis] < _TINY_EDGE or exhausted.any():
            upper = np.where(exhausted, upper, lower)
        else:
            return
        batch = NodeBatch(lower[None].copy(), upper[None].copy(), deadline=deadline)
        bound = ask(self.solver, batch).bounds[0]
        if -math.inf < bound < self.cutoff:
            value = problem.values(np.array([lower, upper])).min()
            self.rounding = max(self.rounding, float(value - bound))


def root_bound(solver: NodeSolver, problem: Problem, deadline: float, gap: float = 0.0) -> float:
    """An open solver's bound on the whole box, with no cutoff. With no gap, it spares no work."""
    batch = NodeBatch(problem.lower[None], problem.upper[None], deadline=deadline, gap=gap)
    return float(np.fmax(ask(solver, batch).bounds[0], -math.inf))


def ask(solver: NodeSolver, batch: NodeBatch) -> NodeBounds:
    """The solver's answer, checked for shape. A bound of NaN proves nothing."""
    answer = solver.bound(batch)
    if not isinstance(answer, NodeBounds) or np.shape(answer.bounds) != (len(batch),):
        raise BackendError(
            f"The backend {solver.name!r} must return NodeBounds with one bound for each of the "
            f"{len(batch)} boxes. Check it with palm.testing.check_backend."
        )
    return answer

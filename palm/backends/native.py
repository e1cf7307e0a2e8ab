"""The `native` backend: closed-form bounds in compiled code, with no solver."""

from contextlib import suppress

import numpy as np

from palm._base.arrays import Floats
from palm._base.interrupts import DeadlineError
from palm._bounds.forms.acquisitions import AcquisitionScreen
from palm._bounds.forms.composer import Composer
from palm._bounds.forms.implied import ImpliedBound
from palm._bounds.forms.screens import screen_for
from palm._bounds.forms.sparse import SparseComposer
from palm._bounds.spectral.probe import Answers
from palm._bounds.spectral.survey import Goal
from palm._bounds.spectral.tree import SpectralTree
from palm._bounds.spectral.whole import WholeBox, raised
from palm._bounds.uncertainty.whole import whole_posterior_of
from palm._compiled.lanes import WIDTH
from palm._compiled.workers import Workers
from palm._problem.options import Options
from palm._problem.problem import Problem
from palm._search.node_solver import NodeBatch, NodeBounds, NodeSolver

_BATCH_WORK = 3e7  # term-axes in a batch: some tens of milliseconds
_LARGEST_BATCH = 8192


class NativeSolver(NodeSolver):
    """Screens a lone kernel sum in one compiled pass, and composes quadratics for the rest.

    Where those closed forms would need many boxes, spectral bounds are added to them.
    """

    name = "native"

    def open(self, problem: Problem, options: Options, threads: int) -> None:
        super().open(problem, options, threads)
        self._workers = Workers(threads)
        self._composer = composer = Composer(problem, self._workers)
        self._has_limits = bool(len(composer.prices))
        self._compose = composer.bound
        self._screen = screen_for(problem.objective, self._workers)
        side = problem.inputs.dimension + 1
        if problem.domain.sparsity:
            sparse = SparseComposer(composer)
            self._compose, self._screen = sparse.bound, None
            side = sparse.width + 1 if sparse.is_sliced else side
        kernels = problem.work * side / (problem.inputs.dimension + 1)
        work = kernels + side**2 * (1 + 4 * len(composer.prices)) + side**3 / 8
        self.batch_size = self._usual_batch = int(min(max(_BATCH_WORK / work, 2), _LARGEST_BATCH))
        smooth, domain = problem.objective.without_penalties, problem.domain  # they only add to it
        whole = WholeBox(smooth, problem.rows, problem.lower, problem.upper)
        self._spectral = SpectralTree(whole, self._on_domain, problem.work, domain)
        self._shells = whole_posterior_of(smooth, problem.lower, problem.upper)
        rules = problem.constraints, problem.objective.penalties, problem.guards, domain.sparsity
        self._is_relaxed = any(rules) or not domain.is_continuous
        self._implied, self._is_implied = ImpliedBound(problem), False

    def close(self) -> None:
        self._workers.close()

    def bound(self, batch: NodeBatch) -> NodeBounds:
        answers = self._closed_forms(batch.lower, batch.upper, batch.cutoff, batch.deadline)
        goal = Goal(batch.cutoff, batch.gap, batch.deadline, self._is_relaxed)
        self._spectral.improve(answers, batch.lower, batch.upper, goal)
        if self._shells is not None:
            answers.bounds[:] = self._shells.lifted(answers.bounds, batch.lower, batch.upper, goal)
        if self._implied.applies and not self._is_implied:
            with suppress(DeadlineError), np.errstate(all="ignore"):
                self._implied.set_up(batch.deadline)
                self._is_implied = True
        if self._is_implied:
            floors = self._implied.floors(batch.lower, batch.upper)
            answers.bounds[:] = raised(answers.bounds, floors, batch.cutoff, self.problem.spread)
        usual = self._usual_batch
        if isinstance(self._screen, AcquisitionScreen) and not self._has_limits:
            usual = max(int(usual / self._screen.cost), 2 * WIDTH)  # it pays for empty lanes too
        self.batch_size = self._spectral.batch_size or usual
        return NodeBounds(*answers)

    def _on_domain(self, lower: Floats, upper: Floats, cutoff: float, deadline: float) -> Answers:
        """For a probe: the closed forms after tightening. Single points count as closed."""
        low, high = self.problem.tighten(lower, upper)
        is_done = (low > high).any(axis=1) | (low == high).all(axis=1)
        low, high = np.where(np.reshape(is_done, (-1, 1)), lower, [low, high])
        answers = self._closed_forms(low, high, cutoff, deadline)
        answers.bounds[is_done] = np.inf
        return answers

    def _closed_forms(
        self, lower: Floats, upper: Floats, cutoff: float, deadline: float
    ) -> Answers:
        lower, upper = np.array(lower, order="C"), np.array(upper, order="C")
        if self._screen is None:
            bounds, points = self._compose(lower, upper, cutoff, deadline)
            return Answers(bounds, points, np.zeros(lower.shape), lower, upper)

        bounds, points, scores = self._screen(lower, upper, cutoff, deadline)
        if not self._has_limits:
            return Answers(bounds, points, scores, lower, upper)

        # Only open boxes need the constraints. The part already cut off is at least the cutoff.
        rows = np.flatnonzero(bounds < cutoff)
        low, high = lower[rows], upper[rows]
        is_cut, inner, found = self._composer.bound_where_limited(low, high, cutoff, deadline)
        lower[rows], upper[rows], cut = low, high, rows[is_cut]
        bounds[cut], points[cut] = np.maximum(bounds[cut], np.minimum(inner, cutoff)), found
        # A curved limit may need splits that the objective would never ask for.
        scores[cut if len(self._composer.forms) == 1 else rows] = 0.0
        return Answers(bounds, points, scores, lower, upper)

"""Bounds the worst case under drift, over boxes of set points."""

import math
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from palm._base.arrays import TINY, ULP, Floats, Ints
from palm._bounds.forms.composed import row_excesses
from palm._bounds.forms.estimator import Estimator
from palm._bounds.forms.maxima import Peak, bounds_with_peaks
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate
from palm._bounds.relaxator import Nodes, merge
from palm._bounds.scheduler import Payoff, graded
from palm._compiled.workers import Workers
from palm._problem.options import Options
from palm._problem.problem import Problem
from palm._regions.scenarios import Scenarios
from palm._regions.tolerances import Tolerances
from palm._search.node_solver import NodeBatch, NodeBounds, NodeSolver
from palm._solving.run import opened
from palm.backends.native import NativeSolver

_LEAST_GAIN = 0.5  # of a box, for a mixture of scenarios to pay
_LARGEST_BATCH = 1024


class WorstCaseSolver(NodeSolver):
    """Each box gets scenarios of its own, so no fixed set need serve them all.

    First, every set point of a box can drift into its core, and so

        worst(x) >= the least of the function over the core.

    That is of first order where several drifts tie for the worst, as they do at an optimum. There
    each of those gives a quadratic below the worst case, and multipliers mix them.
    """

    name = "native"

    def __init__(
        self, problems: Sequence[Problem], scenarios: Sequence[Scenarios], tolerances: Tolerances
    ) -> None:
        """The objective comes first in each list, and then the excess of each claim."""
        self._problems, self._scenarios, self._tolerances = problems, scenarios, tolerances

    def open(self, problem: Problem, options: Options, threads: int) -> None:
        super().open(problem, options, threads)
        self._solvers, self._stack = [NativeSolver() for _ in self._problems], ExitStack()
        for solver, own in zip(self._solvers, self._problems, strict=True):
            self._stack.enter_context(opened(solver, own, options, threads))
        self._stack.callback((workers := Workers(threads)).close)
        self._estimator = Estimator(workers)
        self._payoff = Payoff(self._grade, _LEAST_GAIN, periods=(4, 64))
        self.batch_size = self._next_batch()

    def close(self) -> None:
        self._stack.close()

    def _next_batch(self) -> int:
        return min(*(solver.batch_size for solver in self._solvers), _LARGEST_BATCH)

    def _grade(self, lower: Floats, upper: Floats) -> Ints:
        return graded((self.problem.edges(lower, upper) ** 2).sum(axis=1), 1e-6)

    def bound(self, batch: NodeBatch) -> NodeBounds:
        known = given = Nodes.unknown(batch.lower, batch.upper)
        for index in range(len(self._solvers)):
            if len(rows := np.flatnonzero(known.bounds < batch.cutoff)):
                found = self._by_cores(index, known.rows(rows), batch)
                known = merge(given, known, rows, found, batch.cutoff)
        rows, grades = self._payoff.choose(np.flatnonzero(known.bounds < batch.cutoff), known)
        if len(rows):
            found = self._by_mixtures(known.rows(rows), batch)
            self._payoff.note(grades, np.where(found.bounds < batch.cutoff, 0.0, 1.0))
            known = merge(given, known, rows, found, batch.cutoff)
        self.batch_size = self._next_batch()
        return NodeBounds(known.bounds, known.points, known.scores, known.lower, known.upper)

    def _by_cores(self, index: int, nodes: Nodes, batch: NodeBatch) -> Nodes:
        """Where a core shrinks, so does its box: to the set points that cannot reach what went."""
        scenarios, lower, upper = self._scenarios[index], nodes.lower, nodes.upper
        low, high = scenarios.core(lower, upper)
        cutoff, gap = batch.cutoff, batch.gap
        if index:
            cutoff, gap = TINY, 1e-4 * self._problems[index].spread
        found = self._solvers[index].bound(NodeBatch(low, high, cutoff, batch.deadline, gap))
        assert found.lower is not None
        assert found.upper is not None
        least, most = scenarios.confined(found.lower, found.upper)
        lower = np.where(found.lower > low, np.fmax(lower, least), lower)
        upper = np.where(found.upper < high, np.fmin(upper, most), upper)
        is_empty = np.asarray((lower > upper).any(axis=1))
        lower, upper = np.where(is_empty[:, None], [nodes.lower, nodes.upper], [lower, upper])
        if index:
            bounds = np.where(is_empty | (found.bounds >= cutoff), math.inf, -math.inf)
            return nodes._replace(bounds=bounds, lower=lower, upper=upper, scores=0.0 * lower)
        bounds = np.where(is_empty, np.fmax(found.bounds, cutoff), found.bounds)
        is_whole = ((low < high) | (nodes.lower == nodes.upper)).all(axis=1)
        scores = found.scores * is_whole[:, None]
        return nodes._replace(bounds=bounds, lower=lower, upper=upper, scores=scores)

    def _by_mixtures(self, nodes: Nodes, batch: NodeBatch) -> Nodes:
        lower, upper = nodes.lower.copy(), nodes.upper.copy()
        self._estimator.deadline = batch.deadline
        objective, *claims = (self._estimates(item, lower, upper) for item in self._scenarios)
        limits = [*(item for claim in claims for item in claim)]
        limits += row_excesses(self.problem.rows, lower, upper)
        zeros = np.zeros_like(objective[0].quadratics)
        excesses = np.stack([zeros, *(item.quadratics for item in limits)], axis=1)[:, 1:]
        peak, prices = Peak(1.0, -math.inf, objective), np.full(len(limits), math.inf)
        with np.errstate(invalid="ignore", over="ignore"):
            bounds, points = bounds_with_peaks(
                [peak], zeros, excesses, prices, batch.cutoff, lower, upper
            )
        bounds = np.fmax(bounds, peak.floor)
        for limit in limits:
            bounds[limit.floor > 0] = math.inf
        return nodes._replace(bounds=bounds, points=points, lower=lower, upper=upper)

    def _estimates(self, scenarios: Scenarios, lower: Floats, upper: Floats) -> list[Estimate]:
        """Below the worst case on each box: one for each of the worst drifts of its centre.

        A box and its image have the same coordinates `z`, but for the rounding of their ends.
        """
        anchors, values = scenarios.worst(0.5 * lower + 0.5 * upper)
        count = min(len(anchors), scenarios.ties + 1)
        anchors = anchors[np.argsort(-values, axis=0, kind="stable")[:count], np.arange(len(lower))]
        low, high = (
            ends.reshape(-1, lower.shape[1]) for ends in scenarios.images(anchors, lower, upper)
        )
        floors, quadratics = self._estimator.under(scenarios.form, low, high)
        centre, half = centre_and_half(low, high)
        slips = np.minimum(8.0 * ULP * (np.abs(centre) + half) / (half + TINY), 2.0)
        with np.errstate(invalid="ignore"):
            quadratics[:, -1, -1] -= 2.0 * np.vecdot(np.abs(quadratics[:, :-1]).sum(axis=2), slips)
        return [*map(Estimate, np.split(floors, count), np.split(quadratics, count))]

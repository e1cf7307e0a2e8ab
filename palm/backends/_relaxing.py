"""What the solver backends share: screen the boxes, relax those still open, and run a solver."""

from __future__ import annotations

import math
import time
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._base.errors import BackendError, reraise_if_callers, warn
from palm._bounds.relaxator import Nodes, merge
from palm._relaxation.formulation import Encoding, formulate, formulate_violation
from palm._relaxation.program import Program
from palm._relaxation.surrogate import BoxRelaxation, NoRelaxationError
from palm._relaxation.terms import Recipe
from palm._search.node_solver import NodeBatch, NodeBounds, NodeSolver

if TYPE_CHECKING:
    from palm._problem.options import Options
    from palm._problem.problem import Problem

# Behind the screen, work is rationed by count and never by the clock, so that a solve repeats.
# Each screened box earns one unit.
_OPENING_CREDIT = 20_000
_OPENING_WORK = 1e9  # term-axes: with a huge model the credit is less, so that it lasts seconds
_PRICE_OF_RELAXING = 50
_PRICE_OF_SOLVING = 2_000

_STEPS_IN_A_SEARCH = 1_000  # past this many of a solver's nodes, splitting the box is quicker
_FAILURES_TO_REPORT = 3
_HUGE = 1e9  # as good as infinite, for a time or a scaled cost, and finite to every solver


@dataclass(frozen=True)
class Limits:
    """When a solver may stop, in the units of the program's cost.

    Attributes:
        target: A bound of this closes the box, so only solutions below it matter. May be infinite.
        gap: An absolute gap that is small enough.
        decide: Only the target matters, so stop at the first solution below it.
        nodes: The most nodes of the solver's own branch and bound, if there is a limit.
    """

    deadline: float = math.inf
    target: float = math.inf
    gap: float = 0.0
    decide: bool = False
    nodes: int | None = None

    @property
    def seconds(self) -> float:
        """The time left, as a finite number that any solver accepts."""
        return min(max(self.deadline - time.monotonic(), 0.0), _HUGE)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a solver found.

    Attributes:
        bound: A proved bound on the cost, never an objective value. Minus infinity if nothing is
            proved. Plus infinity if the program seems infeasible, which palm then checks.
        columns: The best solution, if there is one.
    """

    bound: float
    columns: Floats | None = None


class TooLargeError(Exception):
    """The solver's licence does not cover a program of this size, but perhaps a `share` of it."""

    def __init__(self, message: str, share: float) -> None:
        super().__init__(message)
        self.share = share


class RelaxationSolver(NodeSolver):
    """A backend that bounds boxes by the hybrid relaxation. A subclass only has to `solve` it."""

    @property
    def encoding(self) -> Encoding:
        """How the solver takes envelopes: "hull" gives a program with linear rows and squares."""
        return "hull"

    @abstractmethod
    def solve(self, program: Program, limits: Limits) -> Outcome:
        """Bound a program. An exception counts as a failure, and only weakens that box's bound."""

    def open(self, problem: Problem, options: Options, threads: int) -> None:
        # These load the compiler, which naming a backend must not.
        from palm._relaxation.relaxer import Relaxer
        from palm.backends.native import NativeSolver

        super().open(problem, options, threads)
        recipe = Recipe(
            as_printed=options.relaxation == "paper",
            segments=int(options.segments),
            threshold=float(options.threshold),
            max_terms=None if options.max_terms is None else int(options.max_terms),
            convex_only=self.encoding == "hull",
        )
        self._relaxer = Relaxer(problem, recipe)
        work = 1 + problem.work
        self._credit = min(_OPENING_CREDIT, _OPENING_WORK / work)
        self._was_too_large = False
        self._screen = NativeSolver() if options.screening else None
        if self._screen is not None:
            self._screen.open(problem, options, threads)
        self.batch_size = self._screen.batch_size if self._screen else NodeSolver.batch_size

    def close(self) -> None:
        if screen := vars(self).pop("_screen", None):
            screen.close()
        vars(self).pop("_relaxer", None)

    def bound(self, batch: NodeBatch) -> NodeBounds:
        given = known = Nodes.unknown(batch.lower, batch.upper)
        if self._screen:
            known = given._replace(**vars(self._screen.bound(batch)))
        found = known.copy()
        is_rationed = self._screen is not None and _is_search(batch)
        self._credit += len(batch)
        self.batch_size = self._screen.batch_size if self._screen else self.batch_size

        # The highest bounds come first: those boxes are the likeliest to close.
        closed = np.count_nonzero(known.bounds >= batch.cutoff)
        for box in np.argsort(-known.bounds, kind="stable")[closed:]:
            if time.monotonic() >= batch.deadline or (is_rationed and self._credit < 0):
                break
            local_value = math.inf if batch.local_values is None else batch.local_values[box]
            corners = known.lower[box], known.upper[box]
            bound, point = self._bound_box(*corners, batch, float(local_value))
            if bound > known.bounds[box]:
                found.bounds[box], found.points[box] = bound, np.clip(point, *corners)
        found = merge(given, known, None, found, batch.cutoff)
        return NodeBounds(*found[:5]) if self._screen else NodeBounds(found.bounds, found.points)

    def _bound_box(
        self, lower: Floats, upper: Floats, batch: NodeBatch, local_value: float
    ) -> tuple[float, Floats]:
        """A bound on one box, and a promising point."""
        self._credit -= _PRICE_OF_RELAXING
        while True:
            try:
                relaxation = self._relaxer.relax(lower, upper, batch.deadline)
            except NoRelaxationError as error:
                return math.inf if error.is_empty else -math.inf, lower
            try:
                bound, point = self._minimise(relaxation, batch, local_value)
            except TooLargeError as error:
                self._keep_fewer_terms(relaxation, error)
            else:
                return max(bound, relaxation.floor), relaxation.centre + relaxation.half * point

    def _minimise(
        self, relaxation: BoxRelaxation, batch: NodeBatch, local_value: float
    ) -> tuple[float, Floats]:
        """The solver's bound and its `z`, or minus infinity if it is not worth running or fails."""
        if relaxation.floor >= batch.cutoff:
            return -math.inf, np.zeros_like(relaxation.centre)
        seen, point = relaxation.probe(batch.cutoff)
        decide = _is_search(batch) and not self._relaxer.recipe.as_printed
        # The first call is never skipped, so that a solver which cannot run says so at once.
        if decide and seen < batch.cutoff and self.calls:
            return -math.inf, point

        self._credit -= _PRICE_OF_SOLVING
        try:
            program = formulate(relaxation, self.encoding, batch.deadline)
            outcome = self._run(program, self._limits(program, batch, local_value, decide))
            if outcome.bound == math.inf and relaxation.constraints and seen == math.inf:
                return (math.inf if self._is_empty(relaxation, batch) else -math.inf), point
            bound = program.offset + program.scale * (float(outcome.bound) - program.margin)
            if not bound <= seen + program.scale * program.margin + 64.0 * ULP * abs(seen):
                raise ArithmeticError(f"its bound {bound} is above a solution's value {seen}")
        except (TooLargeError, BackendError):
            raise
        except Exception as error:  # some solvers raise nothing more specific
            reraise_if_callers(error)
            if time.monotonic() < batch.deadline:  # running out of time is no failure
                self._count_failure(error)
            return -math.inf, point
        if outcome.columns is not None and np.isfinite(outcome.columns).all():
            point = outcome.columns[: len(point)]
        return bound, point

    def _is_empty(self, relaxation: BoxRelaxation, batch: NodeBatch) -> bool:
        """Whether the least violation is proved to be above zero. A solver's word is not enough."""
        program = formulate_violation(relaxation, self.encoding, batch.deadline)
        limits = Limits(batch.deadline, target=2.0 * program.margin, decide=True)
        return program.margin < self._run(program, limits).bound < math.inf

    def _run(self, program: Program, limits: Limits) -> Outcome:
        self.calls += 1
        return self.solve(program, limits)

    def _limits(
        self, program: Program, batch: NodeBatch, local_value: float, decide: bool
    ) -> Limits:
        # The target clears the cutoff even when the margin and rounding are taken off again.
        slack = 2.0 * program.margin * program.scale + 4.0 * ULP * abs(batch.cutoff)
        target = (batch.cutoff - program.offset + slack) / program.scale
        target = max(target, -_HUGE) if target < _HUGE else math.inf
        if decide:
            return Limits(batch.deadline, target, program.margin, True, _STEPS_IN_A_SEARCH)
        # The paper's adaptive tolerance: a box far above the best value needs only a rough bound.
        lead = local_value - (batch.cutoff + batch.gap)
        rough = min(lead, self._relaxer.deviations[0]) if math.isfinite(lead) else 0.0
        gap = min(max(0.1 * batch.gap, rough) / program.scale, _HUGE)
        return Limits(batch.deadline, target, max(gap, program.margin))

    def _keep_fewer_terms(self, relaxation: BoxRelaxation, error: TooLargeError) -> None:
        recipe = self._relaxer.recipe
        if not relaxation.most_curves:
            raise BackendError(f"{error} Use another backend, or a full licence.") from error
        terms = min(relaxation.most_curves, recipe.max_terms or relaxation.most_curves)
        self._relaxer.recipe = replace(recipe, max_terms=int(terms * min(error.share, 0.875)))
        if not self._was_too_large:
            self._was_too_large = True
            warn(f"{error} palm keeps fewer important terms: bounds are weaker, but valid.")

    def _count_failure(self, error: Exception) -> None:
        self.failures += 1
        if self.failures == _FAILURES_TO_REPORT:
            warn(
                f"The {self.name} backend failed on {self.failures} boxes, last with {error!r}. "
                "Bounds stay valid, but the search may be slow. Try another backend."
            )


def _is_search(batch: NodeBatch) -> bool:
    return batch.gap > 0 or batch.cutoff < math.inf

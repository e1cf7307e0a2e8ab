"""Drives the search for a Pareto front, from each objective's own optimum to the report."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from palm._algebra.expressions import values_at
from palm._base.arrays import LARGEST, ULP, Floats
from palm._compiled.clock import compile_seconds, on_compiling, working_seconds
from palm._display.figures import list_gaps
from palm._display.progress import Progress, spinner
from palm._problem.front import Front, FrontTrace
from palm._problem.problem import Problem
from palm._problem.result import Result, Status
from palm._search.node_solver import NodeSolver
from palm._search.pareto.keeper import FrontKeeper
from palm._search.pareto.staircase import Staircase
from palm._search.search import Search
from palm._search.stopping import Budget, Gaps
from palm._solving.run import Settings, opened, run
from palm.backends._front import FrontSolver

_ROUNDS_ALONE = 24  # batches of boxes, for each objective by itself
_FIRST_WAVES = 4
_AIM = 0.97  # of the allowed gap, in case the front's range shrinks a little
# Of an objective's spread: a range that is as good as none, and what then takes its place.
_NO_RANGE, _STAND_IN = 1e-8, 1e-4
_CANCELLED = 64.0 * ULP  # of the size of its terms: a spread that is only their rounding

_PROVING = "Proving the front. Ctrl-C accepts it as it is"
_MESSAGES = {
    Status.OPTIMAL: "Every feasible point is matched by one of these {size}, to within {gap}.",
    Status.TIME_LIMIT: "Time ran out with {left}; raise time_limit or the tolerance.",
    Status.NODE_LIMIT: "Boxes ran out with {left}; raise node_limit or the tolerance.",
    Status.PRECISION_LIMIT: "Rounding error stopped the search with {left}; raise the tolerance.",
    Status.INTERRUPTED: "The search was stopped with {left}; run it for longer to close the gap.",
    Status.INFEASIBLE: "No point can meet the constraints; relax them or widen the bounds.",
}


def _scale(problem: Problem) -> float:
    """The objective's spread or, if its terms cancel to a constant, a multiple of their size.

    Their bounds do not cancel, so the whole box must be proved to the gap that this allows.
    """
    form, sample = problem.objective, problem.sample
    terms = (replace(form, constant=0.0, parts=(part,)).values(sample) for part in form.parts)
    size = max((float(np.median(np.abs(values))) for values in terms), default=0.0)
    is_level = np.ptp(problem.sample_values) < _CANCELLED * size
    return 100.0 * size if is_level else problem.spread


class _RoundLimit:
    """A callback that stops a solve after some rounds, once it has any bound at all."""

    def __init__(self) -> None:
        self._rounds, self.is_spent = 0, False

    def __call__(self, result: Result) -> bool:
        self._rounds += 1
        self.is_spent = self._rounds >= _ROUNDS_ALONE and abs(result.bound) < LARGEST
        return self.is_spent


class FrontRun:
    """One call of `pareto`.

    The gap that is allowed follows the front's range. If that has shrunk by the end, the search
    begins again with the points that it has.

    Args:
        joint: A problem that depends on all that the objectives do.
        alone: The same problem with each objective in turn.
    """

    def __init__(
        self, joint: Problem, alone: Sequence[Problem], tolerance: float, settings: Settings
    ) -> None:
        self._joint, self._alone = joint, alone
        self._tolerance, self._settings = tolerance, settings
        self._limits = Budget(settings.deadline, settings.node_limit)
        self._spreads = np.array([_scale(problem) for problem in alone])
        self._roundings = np.array([problem.objective.rounding for problem in alone])
        self._staircase = Staircase(tolerance * self._spreads, joint.inputs.dimension)
        self._keeper = FrontKeeper(joint, [item.objective for item in alone], self._staircase)
        self._ideal = np.full(len(alone), -math.inf)  # a bound on each objective
        self._gap = np.full(len(alone), math.inf)  # the best that a search has proved
        self._nodes, self._backend, self._is_empty = 0, "native", False

    def front(self, solver: NodeSolver) -> Front:
        try:
            shown = self._settings.progress
            announce = Progress(shown).announce_compiling
            with on_compiling(announce), spinner(_PROVING, shown) as tick:
                status = self._find_extremes(solver) or self._prove(tick)
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        return self._report(status)

    def _find_extremes(self, solver: NodeSolver) -> Status | None:
        """Solve for each objective, though not at length. That also refuses one with no bound."""
        settings, share = self._settings, 0.5 / len(self._alone)
        for index, problem in enumerate(self._alone):
            rounds = _RoundLimit()
            own = replace(
                settings,
                started=time.monotonic(),
                time_limit=share * (self._limits.deadline - time.monotonic()),
                node_limit=np.floor(share * settings.node_limit),
                callback=rounds,
                progress=False,
            )
            result = run(problem, solver, own)
            self._nodes, self._backend = self._nodes + result.nodes, result.backend
            self._ideal[index] = -result.bound if problem.maximize else result.bound
            self._is_empty = result.status is Status.INFEASIBLE
            if result.x is not None:
                self._keeper.accept(result.x[None], is_forced=True)
            if self._is_empty or (result.status is Status.INTERRUPTED and not rounds.is_spent):
                return result.status
        return None

    def _prove(self, tick: Callable[[float], None]) -> Status:
        """Returns the status to report if the gap has not closed."""
        settings, staircase = self._settings, self._staircase
        for _ in range(_FIRST_WAVES):
            staircase.units = self._units
            self._keeper.wave(self._limits.deadline)
        solver = FrontSolver(self._keeper)
        with opened(solver, self._joint, settings.options, settings.threads):
            while True:
                staircase.units = self._units
                if stop := self._search(solver, tick):
                    return stop
                self._keeper.sharpen(self._limits.deadline)
                if self._report().success or np.array_equal(self._units, staircase.units):
                    return Status.PRECISION_LIMIT

    def _search(self, solver: FrontSolver, tick: Callable[[float], None]) -> Status | None:
        """One search, in the staircase's units. Returns a status if it must be the last."""
        settings, limits, staircase = self._settings, self._limits, self._staircase
        search = Search(self._joint, solver, settings.options, Gaps(_AIM))
        search.incumbent, search.rounding, search.nodes = self._keeper, 0.0, self._nodes
        search.start(limits.deadline)
        for _ in search.rounds(limits):
            self._nodes, self._is_empty = search.nodes, search.proved == math.inf
            self._gap = self._better(max(-search.proved, 0.0) * staircase.units, self._gap)
            tick(1.0 / max(-search.proved, 1.0))
            if settings.callback is not None and settings.callback(self._report()):  # type: ignore[arg-type]
                return Status.INTERRUPTED
            staircase.units = np.maximum(staircase.units, self._units)
        return limits.reached(search.nodes) if search.frontier.least() < search.cutoff else None

    def _allowed(self, values: Floats) -> Floats:
        """A share of each range. An objective with none is asked for no more than can be proved."""
        ranges = np.ptp(values, axis=0) if len(values) else self._spreads
        finest = self._finest(values)
        stand_ins = np.maximum(self._tolerance * _STAND_IN * self._spreads, 2.0 * finest)
        is_point = ranges <= np.maximum(_NO_RANGE * self._spreads, finest)
        return np.asarray(np.where(is_point, stand_ins, self._tolerance * ranges))

    def _finest(self, values: Floats) -> Floats:
        """The least gap that rounding allows."""
        blur = self._roundings + 64.0 * ULP * np.abs(values).max(axis=0, initial=0.0)
        return np.asarray(8.0 * blur + 1e-150)

    @property
    def _units(self) -> Floats:
        """The allowed gap, unless rounding forbids it."""
        values = self._staircase.values
        return np.asarray(np.maximum(self._allowed(values), self._finest(values)))

    def _better(self, first: Floats, second: Floats) -> Floats:
        """One of two proved gaps. Their entries cannot be mixed."""
        units = self._units
        return first if (first / units).max() <= (second / units).max() else second

    def _report(self, unfinished: Status = Status.INTERRUPTED) -> Front:
        staircase, inputs = self._staircase, self._joint.inputs
        order = np.argsort(staircase.values[:, 0], kind="stable")
        points, signs = staircase.points[order], [-1 if p.maximize else 1 for p in self._alone]
        objectives = tuple(problem.expression for problem in self._alone)
        values = np.column_stack(
            [values_at(e, points[:, inputs.columns_of(e)]) for e in objectives]
        )

        ideal = self._ideal - 4.0 * ULP * np.abs(self._ideal.clip(-LARGEST, LARGEST))
        gap = self._better(self._gap, -staircase.lags(ideal[None]) * staircase.units)
        # The proof is about the values that the search computed, and these are `predict`'s.
        slips = (signs * values - staircase.values[order]).max(axis=0, initial=0.0)
        gap = (gap + slips) * (1.0 + 8.0 * ULP) if len(points) else np.full(len(signs), math.inf)
        status = Status.OPTIMAL if (gap <= self._allowed(values)).all() else unfinished
        if self._is_empty and not len(points):
            status = Status.INFEASIBLE
        gaps = list_gaps(gap)
        left = f"gaps of {gaps}" if len(points) else "no feasible point found"
        return Front(
            x=points,
            values=values,
            gap=gap,
            status=status,
            message=_MESSAGES[status].format(size=len(points), gap=gaps, left=left),
            names=inputs.names,
            nodes=self._nodes,
            seconds=working_seconds(self._settings.started),
            compile_seconds=compile_seconds(self._settings.started),
            backend=self._backend,
            _trace=FrontTrace(objectives, tuple(sign < 0 for sign in signs), inputs),
        )

"""Turns the state of a search into a `Result`, in the user's own terms."""

import math
from dataclasses import replace

import numpy as np

from palm._algebra.expressions import Expression, values_at
from palm._algebra.inputs import settings_at
from palm._base.arrays import TINY, Floats
from palm._compiled.clock import compile_seconds, working_seconds
from palm._display.progress import Glance
from palm._problem.problem import Problem
from palm._problem.result import Result, Status, Trace
from palm._search.search import Search
from palm._solving.logarithm import plain_bound

_LONGEST_HISTORY = 2048
_PLAIN_BLUR = 1e-3  # of the spread or of a logarithm: the most error that a value may be left with

MESSAGES = {
    Status.OPTIMAL: "The gap closed: no feasible point beats x by more than {gap:.3g}.",
    Status.TIME_LIMIT: "Time ran out with {left}; raise time_limit or allow a wider gap.",
    Status.NODE_LIMIT: "Boxes ran out with {left}; raise node_limit or allow a wider gap.",
    Status.PRECISION_LIMIT: "Rounding error stopped the search with {left}; allow a wider gap.",
    Status.INTERRUPTED: "The search was stopped with {left}; run it for longer to close the gap.",
    Status.INFEASIBLE: "No point can meet the constraints; relax them or widen the bounds.",
}
_WIDENED = (
    " The default gap was widened from {asked:.3g} to {allowed:.3g}, because rounding blurs the "
    "objective at x by {error:.3g}."
)
_IN_DOUBT = (
    "Rounding error hides whether some points meet the constraints, which stopped the search with "
    "{left}; allow a wider gap, or refit the model with more noise."
)


class Reporter:
    """Keeps the history of a search, and describes it on demand."""

    def __init__(self, search: Search, started: float) -> None:
        self._search, self._started = search, started
        self._sign = -1.0 if search.problem.maximize else 1.0
        self._history: list[tuple[float, int, float, float]] = []
        self._rounds, self._stride = 0, 1
        self._exact: tuple[Floats | None, float] = (None, math.inf)

    @property
    def seconds(self) -> float:
        return working_seconds(self._started)

    def record(self, seconds: float) -> None:
        """Note one round. A long history is thinned, so that its memory stays flat."""
        if self._rounds % self._stride == 0:
            self._history.append((seconds, self._search.nodes, *self._levels()))
            if len(self._history) == _LONGEST_HISTORY:
                self._history, self._stride = self._history[::2], 2 * self._stride
        self._rounds += 1

    def glance(self) -> Glance:
        """It computes nothing in the search, so a display may call it during a round."""
        search, sign = self._search, self._sign
        point, (value, proved) = search.incumbent.point, self._levels()
        settings = None if point is None else settings_at(search.problem.inputs, point)
        return Glance(sign * value, sign * min(proved, value), search.nodes, self.seconds, settings)

    def result(self, unfinished: Status = Status.INTERRUPTED) -> Result:
        """The result so far. Its status is `unfinished` unless the bound itself says more."""
        search, problem = self._search, self._search.problem
        point, value = self._best()
        bound = float(min(self._levels()[1], value))
        gap = value - bound if point is not None else math.inf
        gaps, error = search.gaps, search.incumbent.error(search.gaps)
        if problem.is_logarithm:
            # What underflows counts as zero, once the search has the right point.
            least = TINY if search.proved >= search.cutoff else 0.0
            gaps = replace(gaps, absolute=max(gaps.absolute, least), logarithmic=False)
            error = value - float(plain_bound(search.incumbent.value - error))
        asked, allowed = gaps.allowed(value), gaps.allowed(value, error)
        status = unfinished
        if bound == math.inf:
            status = Status.INFEASIBLE
        elif point is not None and max(gap, error) <= allowed:
            status = Status.OPTIMAL
        message = MESSAGES[status]
        if status is Status.OPTIMAL and allowed > asked:
            message += _WIDENED
        elif status is Status.PRECISION_LIMIT and search.incumbent.doubt < search.incumbent.value:
            message = _IN_DOUBT
        compiling = compile_seconds(self._started)
        if status is Status.TIME_LIMIT and compiling:
            message += f" {compiling:.1f} s of it went on compiling palm, which happens only once."
        left = "no feasible point found" if point is None else f"a gap of {gap:.3g}"
        seconds = self.seconds
        history = np.array([*self._history, (seconds, search.nodes, value, bound)])
        history[:, 2:] *= self._sign
        return Result(
            x=None if point is None else point.copy(),
            fun=self._sign * value,
            bound=self._sign * bound,
            gap=gap,
            status=status,
            message=message.format(gap=gap, left=left, asked=asked, allowed=allowed, error=error),
            names=problem.inputs.names,
            nodes=search.nodes,
            seconds=seconds,
            compile_seconds=compiling,
            backend=search.solver.name,
            solver_calls=search.solver.calls,
            solver_failures=search.solver.failures,
            _trace=_trace(problem, history),
        )

    def _levels(self) -> tuple[float, float]:
        """The best value and the bound, of the objective as it was written but minimised."""
        levels = self._search.incumbent.value, self._search.proved
        value, proved = (
            plain_bound(np.array(levels)) if self._search.problem.is_logarithm else levels
        )
        return float(value), float(proved)

    def _best(self) -> tuple[Floats | None, float]:
        """The best point, and the value there."""
        search, (value, point) = self._search, self._search.incumbent.best
        if point is not None and point is not self._exact[0]:
            blur = min(
                0.1 * search.gaps.allowed(value), _PLAIN_BLUR * min(search.problem.spread, 1)
            )
            self._exact = point, _value_at(search.problem, point, blur)
        return self._exact


def unsearched(problem: Problem, point: Floats | None, started: float, backend: str) -> Result:
    """The result for a feasible point, if there is any, where no box was bounded."""
    sign, objective = -1.0 if problem.maximize else 1.0, problem.objective
    blur = _PLAIN_BLUR * min(objective.magnitude, 1.0)
    value = math.inf if point is None else _value_at(problem, point, blur, careful=False)
    proved = max(problem.proved, -objective.magnitude - objective.rounding)
    bound = min(float(plain_bound(proved)) if problem.is_logarithm else proved, value)
    compiling, seconds = compile_seconds(started), working_seconds(started)
    return Result(
        x=None if point is None else point.copy(),
        fun=sign * value,
        bound=sign * bound,
        gap=math.inf if point is None else value - bound,
        status=Status.TIME_LIMIT,
        message=MESSAGES[Status.TIME_LIMIT].format(left=f"a gap of {value - bound:.3g}"),
        names=problem.inputs.names,
        nodes=0,
        seconds=seconds,
        compile_seconds=compiling,
        backend=backend,
        solver_calls=0,
        solver_failures=0,
        _trace=_trace(problem, np.array([[seconds, 0, sign * value, sign * bound]])),
    )


def _value_at(problem: Problem, point: Floats, blur: float, careful: bool = True) -> float:
    """The objective as it was written but minimised, by the model's own `predict`.

    Near the data of a noise-free fit, rounding blurs a standard deviation, and a search favours
    the points where it flatters. Beyond `blur`, this gives the worst that the exact value can be.
    """
    own = point[None, problem.inputs.columns_of(problem.expression)]
    value = (-1.0 if problem.maximize else 1.0) * float(values_at(problem.expression, own)[0])
    if not problem.has_deviation:
        return value
    for is_careful in sorted({False, careful}):
        worst = float(problem.objective.range_at(point[None], is_careful)[1][0])
        if problem.is_logarithm:
            with np.errstate(over="ignore", under="ignore"):
                worst = float(-np.exp(-worst))
        if abs(worst - value) <= blur * (abs(value) if problem.is_logarithm else 1.0):
            return value
    return worst if worst < math.inf else value


def _trace(problem: Problem, history: Floats) -> Trace:
    excesses = tuple(rule for rule in problem.stated if isinstance(rule, Expression))
    region = problem.inputs, problem.domain, problem.rows, excesses
    return Trace(problem.expression, problem.maximize, history, *region)

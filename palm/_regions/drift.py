"""The set point with the best worst case, when each input may drift.

The exchange finds a set point, and searches of its drift prove its worst case. One search over the
set points proves that none is better, and proposes others on the way.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from palm._algebra.expressions import Expression
from palm._algebra.inputs import names_of, settings_at
from palm._base.arrays import LARGEST, Floats
from palm._base.errors import warn
from palm._display.progress import Glance
from palm._problem.building import Rules, Space, pose
from palm._problem.domain import Domain
from palm._problem.problem import Problem
from palm._problem.result import Result, Status, Trace
from palm._regions.averages import average_of
from palm._regions.claims import Claim, as_rules, domains_of, pieces_of, split_rules
from palm._regions.exchange import Exchange
from palm._regions.master import Binding
from palm._regions.scenarios import Scenarios
from palm._regions.tolerances import Tolerances
from palm._regions.verification import Trial, all_hold, decide
from palm._regions.worst_case import WorstCaseSolver
from palm._search.descents import repaired
from palm._search.incumbent import Incumbent
from palm._search.node_solver import NodeSolver
from palm._search.search import Search
from palm._search.stopping import Gaps
from palm._solving.report import MESSAGES
from palm._solving.run import Settings, gaps_for, opened
from palm._solving.series import Series

# Shares of the gap.
_INNER_GAP, _LEAST_GAP = 0.2, 0.02  # for the proof of one worst case: at first, and to close it
_LOCAL_GAP = 0.05  # for local steps and clearances
_AVERAGE_GAPS = 0.7, 0.2  # in turn, as a tight one is dear for a Matérn kernel
_FIRST_NODES = 1000  # between descents from points that do not seem better
_QUICK_NODES = 2048
_FEW_INPUTS = 6  # with no more, branching is soon done, and no average is tried
_AVERAGE_COST = 256  # of one of its boxes, in others
_STALLS = 6

_MESSAGES = MESSAGES | {
    Status.OPTIMAL: "The gap closed: no worst case beats that of x by more than {gap:.3g}.",
    Status.PRECISION_LIMIT: "The search stalled with {left}; allow a wider gap or more slack.",
    Status.INFEASIBLE: (
        "No set point meets the constraints all through its drift; reduce the drift, relax them "
        "or widen the bounds."
    ),
}
_PINNED = (
    "Input {!r} cannot drift, as an equality such as a mixture's sum ties it to inputs that do "
    "not. Give a drift to those that make up the difference."
)


@dataclass
class _DriftFamily:
    """The drifts of the set points near one, which keep its discrete inputs: a `Family`."""

    tolerances: Tolerances
    problem: Problem
    domain: Domain
    equalities: tuple[Floats, Floats]
    start: Floats
    tolerance: float
    share: float  # of a unit, for the clearance

    def box(self, design: Floats) -> tuple[Floats, Floats]:
        radii = self.tolerances.radii(design[0])
        return design[0] - radii, design[0] + radii

    def rates(self, design: Floats) -> tuple[Floats, Floats]:
        growth = self.tolerances.relative * np.sign(design)
        return 1.0 - growth, 1.0 + growth

    def cost(self, design: Floats) -> tuple[float, Floats]:
        return 0.0, np.zeros(design.shape)

    def units(self, design: Floats) -> Floats:
        lower, upper = self.problem.domain.around(self.start)
        return 0.5 * self.problem.steps * self.problem.domain.stretch_at(design) * (lower < upper)

    def reach(self, design: Floats, radius: float) -> tuple[Floats, Floats]:
        (lower, upper), steps = self.problem.domain.around(self.start), radius * self.units(design)
        return np.maximum(design - steps, lower), np.minimum(design + steps, upper)

    def clearance(self, design: Floats) -> Floats:
        return self.share * self.units(design)

    def rows(self) -> tuple[Floats, Floats, bool]:
        return *self.equalities, True


class _SafePoint(NamedTuple):
    """A set point, a proved ceiling on the objective in its drift, and the worst point."""

    x: Floats
    ceiling: float
    worst: Floats


class _Proposals(Incumbent):
    """In place of the incumbent: it only collects points, since a value here takes a proof."""

    def __init__(self, problem: Problem, rounding: float) -> None:
        super().__init__(problem)
        self._nearest, self._rounding = problem.domain.nearest, rounding
        self.points = [self._nearest(problem.sample)]

    def error(self, gaps: Gaps) -> float:
        return self._rounding

    def accept(self, points: Floats) -> Floats:
        self.points.append(points)
        return np.full(len(points), math.inf)

    def offer(self, points: Floats, cutoff: float, deadline: float) -> None:
        self.accept(self._nearest(points))

    def start(self, deadline: float) -> None:
        pass

    def explore(self, nodes: int, proposals: Floats, deadline: float) -> None:
        pass


class DriftSearch(Series[Result]):
    """`minimize` or `maximize` with `drift`. Everything within is minimised."""

    def __init__(
        self,
        nominal: Problem,
        rules: Rules,
        tolerances: Tolerances,
        solver: NodeSolver,
        settings: Settings,
    ) -> None:
        super().__init__(solver, settings)
        self._nominal, self._rules, self._tolerances = nominal, rules, tolerances
        self._space = space = Space(nominal.inputs, nominal.models, nominal.domain)
        self._reach = reach = tolerances.reach(space)
        excesses, self._equalities = split_rules(rules, space, "all through a drift")
        for column in np.flatnonzero(self._equalities.determined(tolerances.drifts.astype(float))):
            warn(_PINNED.format(names_of(space.inputs)[column]))
        minimised = -nominal.expression if nominal.maximize else nominal.expression
        self._objective = Claim(minimised, reach, len(excesses))
        self._claims = pieces_of(excesses, reach, space.box)
        self._claims += domains_of(minimised, reach, len(excesses), space.box)
        self._scenarios = {
            claim: Scenarios(claim.form, tolerances, self._equalities)
            for claim in (self._objective, *self._claims)
        }
        self._proposals = _Proposals(nominal, 4.0 * self._objective.form.rounding)
        self._assessed = self._next_descent = 0
        self._average: Expression | None = None
        self._next_average = math.inf
        self._exchange = Exchange(self._claims, self._equalities, self, self._objective)
        self._gaps = gaps_for(nominal, settings)
        self._best: _SafePoint | None = None
        form = self._objective.form
        self._bound, self._clearance = -form.magnitude - form.rounding, _LOCAL_GAP
        self._history: list[tuple[float, int, float, float]] = []

    @property
    def _value(self) -> float:
        return math.inf if self._best is None else self._best.ceiling

    def _gap_at(self, value: float) -> float:
        return self._gaps.allowed(value, self._proposals.error(self._gaps))

    @property
    def _is_closed(self) -> bool:
        return self._best is not None and self._value - self._bound <= self._gap_at(self._value)

    def search(self) -> Status:
        """A search may have closed a box that cannot be split before it knew that box's drifts."""
        if self._nominal.guards:  # a plain search refuses an objective that has no bound
            self.solve(self._nominal, lambda result: abs(result.bound) < LARGEST)
        rules = as_rules(self._equalities)
        problems = [pose(claim.excess, self._reach, rules) for claim in self._scenarios]
        solver = WorstCaseSolver(problems, [*self._scenarios.values()], self._tolerances)
        with opened(solver, self._nominal, self.settings.options, self.settings.threads):
            for _ in range(_STALLS):
                before = self._assessed
                self._branch(Search(self._nominal, solver, self.settings.options, self._gaps))
                if self._is_closed or self._bound == math.inf or self._assessed == before:
                    break
        return Status.PRECISION_LIMIT

    def _branch(self, search: Search) -> None:
        search.incumbent, search.proved = self._proposals, self._bound
        search.start(self.limits.deadline)
        rounds = search.rounds(self.limits)
        for _ in itertools.chain([None], rounds):
            self.nodes, self._bound = max(self.nodes, search.nodes), max(self._bound, search.proved)
            self._pursue(search)
            self._bound_by_average(self._value)
            search.nodes = self.nodes
            if self.nodes >= 2 * (self._history[-1][1] if self._history else 0) or self._is_closed:
                self._history.append((self.seconds, self.nodes, self._value, self._bound))
            if self._is_closed:
                return
            self.check()

    def _pursue(self, search: Search) -> None:
        """Follow up each proposal that seems safe and better, and now and then one other."""
        if not self._proposals.points:
            return
        points, self._proposals.points = np.vstack(self._proposals.points), []
        if self._nominal.is_constrained:
            points = repaired(self._nominal, points)
            points = points[self._equalities.hold_at(points)]
        while len(points):
            values, violations = self._by_scenarios(points)
            is_promising = (violations <= 0) & (values < search.cutoff)
            best = np.lexsort([values, violations])[0]
            if not is_promising[best] and self.nodes < self._next_descent:
                return
            point, is_promising[best] = points[best], False
            self._assess(point)
            (value,), (violation,) = self._by_scenarios(point[None])
            if violation <= 0 and value < search.cutoff:
                self._match(point, search)
            elif self.nodes >= self._next_descent:
                self._next_descent = 3 * self.nodes + _FIRST_NODES
                self._improve(point)
            points = points[is_promising]

    def _by_scenarios(self, points: Floats) -> tuple[Floats, Floats]:
        """As far as the scenarios show: each set point's worst case, and its worst violation."""
        values, *excesses = (item.worst(points)[1].max(axis=0) for item in self._scenarios.values())
        shares = (
            excess / claim.scale for excess, claim in zip(excesses, self._claims, strict=True)
        )
        return values, np.max([0.0 * values, *shares], axis=0)

    def _assess(self, point: Floats) -> None:
        """Search the drift of a set point for scenarios."""
        self.check()
        self._assessed += 1
        box = self._exchange.box(self._family(point), point[None])
        for claim, scenarios in self._scenarios.items():
            scenarios.add(point, self._exchange.worst(claim, box)[0][:1])

    def _match(self, point: Floats, search: Search) -> None:
        """Find a set point as good as one that seems safe, or else show that it is not."""
        for _ in range(_STALLS):
            self._improve(point)
            self._assess(point)
            (value,), (violation,) = self._by_scenarios(point[None])
            if violation > 0 or value >= search.cutoff:
                return
            self._clearance /= 16.0  # which may have cost too much
        self._proposals.doubt, self._clearance = min(self._proposals.doubt, value), _LOCAL_GAP

    def _family(self, start: Floats) -> _DriftFamily:
        value = float(self._objective.form.values(start[None])[0])
        gap = max(self._gap_at(value) / self._objective.scale, 1e-12)
        share = self._clearance * min(gap, 1e-2) / math.sqrt(len(start))
        equalities = self._equalities.matrix, self._equalities.limits
        fixed = self._tolerances, self._nominal, self._reach.domain, equalities
        return _DriftFamily(*fixed, start, _LOCAL_GAP * gap, share)

    def _improve(self, point: Floats) -> None:
        """Find the locally best set point near another. If it is a gain, prove it and keep it."""
        while True:
            family = self._family(point)
            found = self._exchange.settle(family, point[None])
            point, expected = found.design[0], found.cost * self._objective.scale
            binding = self._exchange.binding(family, found.design)
            for claim, (points, _) in binding.items():
                self._scenarios[claim].add(point, points)
            is_gain = expected < self._value - 1.5 * _INNER_GAP * self._gap_at(expected)
            if found.violation > 1e-12 or not is_gain or not self._nominal.judge(point[None])[0][0]:
                return
            box, rules = self._tolerances.around(point), as_rules(self._equalities, point)
            trials = [Trial(claim, *box, rules) for claim in self._claims if self._can_drift(claim)]
            decide(trials, self)
            if all_hold(trials):
                if self._confirm(point, expected, binding):
                    return
            elif not self._exchange.learn_from(trials):
                return

    def _confirm(self, point: Floats, expected: float, binding: dict[Claim, Binding]) -> bool:
        """Prove the worst case of a safe set point. Returns whether it is as was expected.

        A long proof waits for the average's bound, and takes whatever that leaves of the gap.
        """
        rules = as_rules(self._equalities, point)
        problem = self._objective.problem(*self._tolerances.around(point), rules)
        whole = self._gap_at(expected)
        inner = _INNER_GAP * whole
        surprise = expected + inner + self._objective.form.rounding

        def keep(result: Result) -> bool:
            if -result.bound < self._value and result.x is not None:
                self._best = _SafePoint(point, -result.bound, result.x)
                self._proposals.best = -result.bound, point
            return self._is_closed

        result = self.solve(problem, keep, abs_gap=inner, rel_gap=0.0, most_nodes=_QUICK_NODES)
        if np.count_nonzero(self._nominal.steps) > _FEW_INPUTS and -result.fun <= surprise:
            known = self._objective, self._tolerances, self._equalities.tied
            self._average, self._next_average = average_of(point, binding, *known), 0
            self._bound_by_average(expected)
        spare = 0.99 * whole - (max(expected, -result.fun) - self._bound)
        is_near = spare > _LEAST_GAP * whole
        if (is_near or result.status is Status.NODE_LIMIT) and not self._is_closed:
            result = self.solve(problem, keep, abs_gap=spare if is_near else inner, rel_gap=0.0)
        if result.x is None or -result.fun <= surprise:
            return True
        self._exchange.remember(self._objective, result.x)
        return False

    def _bound_by_average(self, value: float) -> None:
        """It gets a share of the boxes, until it shows that it cannot come near this value."""
        if self._average is None or self.nodes < self._next_average or self._is_closed:
            return
        problem, gap = pose(self._average, self._space, self._rules), self._gap_at(value)

        def note(result: Result) -> bool:
            self._bound = max(self._bound, result.bound)
            if result.fun < value - gap:
                self._average = None
            return self._average is None or self._is_closed

        nodes = max(self.nodes // _AVERAGE_COST, 1) if self._next_average else 1
        for share in _AVERAGE_GAPS:
            result = self.solve(problem, note, abs_gap=share * gap, rel_gap=0.0, most_nodes=nodes)
            if note(result) or not result.success or result.gap <= _AVERAGE_GAPS[-1] * gap:
                break
        self._next_average = 4 * self.nodes if result.status is Status.NODE_LIMIT else math.inf

    def _can_drift(self, claim: Claim) -> bool:
        """If not, it is a rule on the set point like any other."""
        return not claim.is_affine or bool(claim.form.slope[self._tolerances.drifts].any())

    def glance(self) -> Glance:
        sign, best = -1.0 if self._nominal.maximize else 1.0, self._best
        settings = None if best is None else settings_at(self._space.inputs, best.x)
        levels = sign * self._value, sign * min(self._bound, self._value)
        return Glance(*levels, self.nodes, self.seconds, settings)

    def word_for(self, status: Status) -> Status:
        if self._bound == math.inf:
            return Status.INFEASIBLE
        return Status.OPTIMAL if self._is_closed else status

    def answer(self, status: Status) -> Result:
        nominal, best, status = self._nominal, self._best, self.word_for(status)
        sign, value = -1.0 if nominal.maximize else 1.0, self._value
        bound = min(self._bound, value)
        gap = math.inf if best is None else value - bound
        history = np.array([*self._history, (self.seconds, self.nodes, value, bound)])
        history[:, 2:] *= sign
        excesses = tuple(rule for rule in nominal.stated if isinstance(rule, Expression))
        region = nominal.inputs, nominal.domain, nominal.rows, excesses
        left = "no safe set point found" if best is None else f"a gap of {gap:.3g}"
        return Result(
            x=None if best is None else best.x.copy(),
            fun=sign * value,
            bound=sign * bound,
            gap=gap,
            status=status,
            message=_MESSAGES[status].format(gap=gap, left=left),
            names=nominal.inputs.names,
            worst=None if best is None else settings_at(nominal.inputs, best.worst),
            solver_calls=self.calls,
            solver_failures=self.failures,
            _trace=Trace(nominal.expression, nominal.maximize, history, *region),
            **self.effort,
        )

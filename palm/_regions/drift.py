"""The set point with the best worst case, when each input may drift.

The exchange finds a set point, and searches of its drift prove its worst case. A search over the
set points, with only some scenarios, then proves that none is better, or proposes another.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from palm._algebra.expressions import Constraint, Expression
from palm._algebra.inputs import settings_at
from palm._algebra.maxima import maximum_of
from palm._base.arrays import Floats
from palm._display.progress import Glance
from palm._problem.building import Rules, Space, pose
from palm._problem.domain import Domain
from palm._problem.problem import Problem
from palm._problem.result import Result, Status, Trace
from palm._regions.claims import Claim, as_rules, domains_of, pieces_of, split_rules
from palm._regions.exchange import Exchange
from palm._regions.scenarios import Scenario
from palm._regions.tolerances import Tolerances
from palm._regions.verification import Trial, decide
from palm._search.node_solver import NodeSolver
from palm._solving.report import MESSAGES
from palm._solving.run import Settings, gaps_for
from palm._solving.series import Series

# Shares of the gap: for the proof of one worst case, and for local steps and clearances.
_INNER_GAP, _LOCAL_GAP = 0.2, 0.05
_FIRST_NODES = 100  # that a search gets to find a good proposal, and not just any
_STALLS = 6

_MESSAGES = MESSAGES | {
    Status.OPTIMAL: "The gap closed: no worst case beats that of x by more than {gap:.3g}.",
    Status.PRECISION_LIMIT: "The search stalled with {left}; allow a wider gap or more slack.",
    Status.INFEASIBLE: (
        "No set point meets the constraints all through its drift; reduce the drift, relax them "
        "or widen the bounds."
    ),
}


@dataclass
class _SetPoints:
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


@dataclass
class _Cuts:
    """The scenarios of one claim that the relaxation keeps."""

    claim: Claim
    scenarios: list[Scenario] = field(default_factory=list)

    def expressions(self, level: float = 0.0) -> list[Expression]:
        excess = self.claim.excess - level
        moved = [scenario.of(excess, self.claim.scale) for scenario in self.scenarios]
        return [excess] * all(item.is_conditional for item in self.scenarios) + moved

    def highest_at(self, point: Floats) -> float:
        """The excess in the worst of those that a set point has, or with none, at itself."""
        extended = np.append(point, 1.0)
        valid = (item for item in self.scenarios if (item.conditions @ extended > 0).all())
        points = [item.substitution(point) for item in valid] or [point]
        return float(self.claim.form.values(np.array(points)).max())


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
        self._nominal, self._tolerances, self._counts = nominal, tolerances, rules.counts
        self._space = space = Space(nominal.inputs, nominal.models, nominal.domain)
        self._reach = reach = tolerances.reach(space)
        excesses, self._equalities = split_rules(rules, space, "all through a drift")
        minimised = -nominal.expression if nominal.maximize else nominal.expression
        self._objective = Claim(minimised, reach, len(excesses))
        self._claims = pieces_of(excesses, reach) + domains_of(minimised, reach, len(excesses))
        self._cuts = [_Cuts(claim) for claim in (self._objective, *self._claims)]
        self._exchange = Exchange(self._claims, self._equalities, self, self._objective)
        self._gaps = gaps_for(nominal, settings)
        self._best: _SafePoint | None = None
        self._bound, self._clearance = -math.inf, _LOCAL_GAP
        self._history: list[tuple[float, int, float, float]] = []

    @property
    def _value(self) -> float:
        return math.inf if self._best is None else self._best.ceiling

    def _gap_at(self, value: float) -> float:
        return self._gaps.allowed(value, 8.0 * self._objective.form.rounding)

    @property
    def _is_closed(self) -> bool:
        return self._best is not None and self._value - self._bound <= self._gap_at(self._value)

    def search(self) -> Status:
        stalls = 0
        while stalls < _STALLS:
            proposal = self._propose()
            self._history.append((self.seconds, self.nodes, self._value, self._bound))
            if self._is_closed or proposal is None:
                break
            before = self._value, self._count_cuts()
            self._cut(self._improve(proposal), is_local_optimum=True)
            self._cut(proposal, is_local_optimum=False)
            if self._is_closed:
                break
            if (self._value, self._count_cuts()) == before:  # the clearance may cost too much
                stalls, self._clearance = stalls + 1, self._clearance / 16.0
        return Status.PRECISION_LIMIT

    def _count_cuts(self) -> int:
        return sum(len(cuts.scenarios) for cuts in self._cuts)

    @property
    def _level(self) -> float:
        """The bound that would close the gap."""
        return self._value - 0.999 * self._gap_at(self._value)

    def _propose(self) -> Floats | None:
        """Raise the bound, until the relaxation shows a set point that may beat the best."""
        objective, *limits = self._cuts
        level = 0.0 if self._best is None else self._level
        is_conditional = any(item.is_conditional for item in objective.scenarios)
        copies = objective.expressions(level)
        rules = as_rules(self._equalities)._replace(
            comparisons=[Constraint(item) for cuts in limits for item in cuts.expressions()],
            counts=self._counts,
        )
        problem = pose(maximum_of(copies) if copies[1:] else copies[0], self._space, rules)
        if self._best is not None:
            problem = replace(problem, starts=self._best.x[None])

        def is_enough(result: Result) -> bool:
            if result.bound >= 0 or not is_conditional:
                total = level + result.bound
                self._bound = max(self._bound, math.nextafter(total, -math.inf) if level else total)
            is_promising = result.fun < (math.inf if self._best is None else 0.0)
            return self._is_closed or (is_promising and result.nodes >= _FIRST_NODES)

        if self._best is None:
            return self.solve(problem, is_enough, abs_gap=self._gaps.absolute, rel_gap=0.0).x
        return self.solve(problem, is_enough, rel_gap=1.0).x

    def _family(self, start: Floats) -> _SetPoints:
        value = float(self._objective.form.values(start[None])[0])
        gap = max(self._gap_at(value) / self._objective.scale, 1e-12)
        share = self._clearance * min(gap, 1e-2) / math.sqrt(len(start))
        equalities = self._equalities.matrix, self._equalities.limits
        fixed = self._tolerances, self._nominal, self._reach.domain, equalities
        return _SetPoints(*fixed, start, _LOCAL_GAP * gap, share)

    def _improve(self, start: Floats) -> Floats:
        """The locally best set point near another. If it is a gain, it is proved and kept."""
        while True:
            family = self._family(start)
            found = self._exchange.settle(family, start[None])
            start, expected = np.asarray(found.design[0]), found.cost * self._objective.scale
            is_gain = expected < self._value - 1.5 * _INNER_GAP * self._gap_at(expected)
            if found.violation > 1e-12 or not is_gain or not self._find_surprise(start, expected):
                return start

    def _find_surprise(self, point: Floats, expected: float) -> bool:
        """Try to prove a set point. Returns whether that found what the local searches missed."""
        if not self._nominal.judge(point[None])[0][0]:
            return False
        box, rules = self._tolerances.around(point), as_rules(self._equalities, point)
        moving = [claim for claim in self._claims if self._can_drift(claim)]
        trials = [Trial(claim, *box, rules) for claim in moving]
        decide(trials, self)
        if any(trial.margin < 0 for trial in trials):
            return self._exchange.learn_from(trials)

        def keep(result: Result) -> bool:
            if -result.bound < self._value and result.x is not None:
                self._best = _SafePoint(point, -result.bound, result.x)
            return False

        gap = _INNER_GAP * self._gap_at(expected)
        result = self.solve(self._objective.problem(*box, rules), keep, abs_gap=gap, rel_gap=0.0)
        if result.x is None or -result.fun <= expected + gap + self._objective.form.rounding:
            return False
        self._exchange.remember(self._objective, result.x)
        return True

    def _can_drift(self, claim: Claim) -> bool:
        """If not, it is a rule on the set point like any other."""
        return not claim.is_affine or bool(claim.form.slope[self._tolerances.drifts].any())

    def _cut(self, point: Floats, is_local_optimum: bool) -> None:
        """Add scenarios until the relaxation sees a set point as it is.

        At a local optimum it must see its surroundings too, and so gets all that bind there.
        """
        family = self._family(point)
        box = self._exchange.box(family, point[None])
        if not is_local_optimum and self._is_cut_off(point):
            return
        if is_local_optimum:
            binding = self._exchange.binding(family, point[None])
        else:
            binding = {c.claim: self._exchange.worst(c.claim, box)[0][:1] for c in self._cuts}
        for cuts in self._cuts:
            limit = self._level if cuts.claim is self._objective else 0.0
            for drifted in binding[cuts.claim]:
                (excess,) = cuts.claim.form.values(drifted[None])
                if is_local_optimum or excess > max(limit, cuts.highest_at(point)):
                    self._add(cuts, point, drifted, limit)

    def _is_cut_off(self, point: Floats) -> bool:
        objective, *limits = self._cuts
        is_beaten = self._best is not None and objective.highest_at(point) > self._level
        return is_beaten or any(c.highest_at(point) > 1e-7 * c.claim.scale for c in limits)

    def _add(self, cuts: _Cuts, point: Floats, drifted: Floats, limit: float) -> None:
        """A narrow peak within the drift is pinned too: a small move would dodge a fixed shift."""
        radii, form = self._tolerances.radii(point), cuts.claim.form
        is_inside = np.abs(drifted - point) < 0.999 * radii
        pins = [np.zeros_like(is_inside)]
        if (is_inside := is_inside & ~self._equalities.tied).any():
            nudges = 0.25 * np.diag(radii)[is_inside]
            near = np.clip(
                np.vstack([drifted - nudges, drifted + nudges]), point - radii, point + radii
            )
            (peak,), (middle,) = form.values(drifted[None]), form.values(point[None])
            if peak - form.values(near).min() > 0.5 * abs(peak - min(middle, limit)):
                pins.append(is_inside)
        for pinned in pins:
            known = self._tolerances, self._equalities, self._space.inputs
            scenario = Scenario.through(point, drifted, pinned, *known)
            if self._is_usable(scenario) and not any(map(scenario.is_like, cuts.scenarios)):
                cuts.scenarios.append(scenario)

    def _is_usable(self, scenario: Scenario) -> bool:
        """Even where its conditions fail, it must stay within the domain of every function."""
        if not scenario.is_conditional:
            return True
        by, domain = scenario.substitution, self._space.domain
        lowest = np.minimum(by.matrix * domain.lower, by.matrix * domain.upper).sum(axis=1)
        shifts = domain.log_shifts.items()
        is_defined = all(lowest[at] + by.offsets[at] + shift > 1e-9 for at, shift in shifts)
        return is_defined and not any(claim.is_domain for claim in self._claims)

    def glance(self) -> Glance:
        sign, best = -1.0 if self._nominal.maximize else 1.0, self._best
        settings = None if best is None else settings_at(self._space.inputs, best.x)
        levels = sign * self._value, sign * min(self._bound, self._value)
        return Glance(*levels, self.nodes, self.seconds, settings)

    def word_for(self, status: Status) -> Status:
        if self._bound >= 1e308:
            return Status.INFEASIBLE
        return Status.OPTIMAL if self._is_closed else status

    def answer(self, status: Status) -> Result:
        nominal, best, status = self._nominal, self._best, self.word_for(status)
        sign, value = -1.0 if nominal.maximize else 1.0, self._value
        bound = min(math.inf if status is Status.INFEASIBLE else self._bound, value)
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

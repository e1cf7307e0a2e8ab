"""Decides whether claims hold throughout a box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from palm._base.arrays import TINY, Floats
from palm._base.errors import warn
from palm._display.progress import Note
from palm._problem.building import Rules, Space
from palm._problem.guarantees import Finding, Verdict
from palm._problem.problem import Problem
from palm._problem.result import Result, Status
from palm._regions.claims import Claim
from palm._search.local import local_search
from palm._search.node_solver import NodeSolver
from palm._solving.run import Settings
from palm._solving.series import Series

_FIRST_NODES, _GROWTH = 512, 16  # claims take turns, so that a hard one cannot hide a false one
_SAFETY = 16.0  # for constraints that meet at a sharp angle

_UNDECIDED = {
    Status.TIME_LIMIT: "Time ran out before claim {claim} was decided; raise time_limit.",
    Status.NODE_LIMIT: "Boxes ran out before claim {claim} was decided; raise node_limit.",
    Status.INTERRUPTED: "The search was stopped before claim {claim} was decided.",
    Status.PRECISION_LIMIT: (
        "Claim {claim} is met with no slack at x, as far as rounding can tell. Move its limit a "
        "little, either way."
    ),
}
_NEARLY_UNDEFINED = (
    "Claim {claim} may be undefined at x, where a divisor or the argument of a logarithm or a root "
    "is zero, as far as rounding can tell. Keep it away from there with the bounds."
)
_VACUOUS = "No point meets the constraints, so the claims hold of nothing. Relax them."


class Trial:
    """The search for the sign of one claim's least slack in a box.

    Attributes:
        margin: No allowed point has less slack.
        point, slack: The closest call so far.
        is_broken: That point is a counterexample.
    """

    def __init__(self, claim: Claim, lower: Floats, upper: Floats, rules: Rules) -> None:
        self.claim, self._box, self._rules = claim, (lower, upper), rules
        self.margin, self.slack, self.is_broken, self.is_over = -math.inf, math.inf, False, False
        self.point: Floats | None = None
        if (exact := claim.exact_slack(lower, upper)) is not None:
            self.margin, self.is_over = exact, True

    @cached_property
    def problem(self) -> Problem:
        return self.claim.problem(*self._box, self._rules)

    def advance(self, series: Series[Any], most_nodes: float = math.inf) -> None:
        result = series.solve(self.problem, self._note, most_nodes=most_nodes)
        self.is_over = self._is_decided or result.status is not Status.NODE_LIMIT

    def deepened(self, deadline: float) -> Floats:
        """The point, moved downhill: the first violation that was found is seldom the worst."""
        assert self.point is not None
        point = local_search(self.problem, self.point, *self._box, deadline)
        if self.problem.judge(point[None])[0][0]:
            self._offer(point, float(self.problem.values(point[None])[0]))
        return self.point

    @property
    def _is_decided(self) -> bool:
        return self.is_broken or self.margin >= 0

    def _note(self, result: Result) -> bool:
        self.margin = max(self.margin, result.bound)
        if result.x is not None:
            self._offer(result.x, result.fun)
        return self._is_decided

    def _offer(self, point: Floats, slack: float) -> None:
        if slack < self.slack:
            is_broken = slack < 0 and self._is_counterexample(point, slack)
            if is_broken or not self.is_broken:
                self.point, self.slack, self.is_broken = point, slack, is_broken

    def _is_counterexample(self, point: Floats, slack: float) -> bool:
        """Whether neither rounding nor the constraints' tolerance explains a slack below zero."""
        if self.claim.is_domain and slack >= -TINY:  # exactly on a pole
            return True
        ranges = (self.problem.objective.range_at(point[None], care) for care in (False, True))
        is_negative = any(high[0] < 0 for _, high in ranges)
        return is_negative and -slack > _SAFETY * _gain_from_tolerance(self.problem, point)


def _gain_from_tolerance(problem: Problem, point: Floats) -> float:
    """To first order, the most that the objective rises on the way to meeting each constraint."""
    widths, rows = problem.upper - problem.lower, problem.rows
    pairs = [form.values_and_gradients(point[None]) for form in problem.constraints]
    pairs.append((rows.matrix @ point - rows.limits, rows.matrix))
    excesses, normals = map(np.concatenate, zip(*pairs, strict=True))
    rates = np.linalg.norm(normals * widths, axis=1)
    if not (is_missed := (excesses > 0) & (rates > 0)).any():
        return 0.0
    slope = problem.objective.values_and_gradients(point[None])[1][0]
    return float(np.linalg.norm(slope * widths) * (excesses[is_missed] / rates[is_missed]).sum())


def all_hold(trials: Sequence[Trial]) -> bool:
    return all(trial.margin >= 0 for trial in trials)


def decide(trials: Sequence[Trial], series: Series[Any], most_nodes: float = math.inf) -> None:
    """Until each trial is over, one has found a violation, or each has had so many boxes."""
    nodes = float(_FIRST_NODES)
    while waiting := [trial for trial in trials if not trial.is_over]:
        nodes = min(nodes if len(waiting) > 1 else math.inf, most_nodes)
        for trial in waiting:
            trial.advance(series, nodes)
        if nodes == most_nodes or any(trial.is_broken for trial in trials):
            return
        nodes *= _GROWTH


class Verification(Series[Verdict]):
    """`palm.verify`."""

    def __init__(
        self, trials: Sequence[Trial], space: Space, solver: NodeSolver, settings: Settings
    ) -> None:
        super().__init__(solver, settings)
        self._trials, self._space = trials, space

    def search(self) -> Status:
        decide(self._trials, self)
        if all(trial.point is None for trial in self._trials):  # each was decided with no search
            self._trials[-1].advance(self, _FIRST_NODES)
        if (closest := self._closest).is_broken:
            closest.deepened(self.limits.deadline)
        if self._is_vacuous:
            warn(_VACUOUS)
        return Status.PRECISION_LIMIT

    @property
    def _is_vacuous(self) -> bool:
        return self._finding is Finding.HOLDS and any(t.margin == math.inf for t in self._trials)

    @property
    def _finding(self) -> Finding:
        if any(trial.is_broken for trial in self._trials):
            return Finding.FAILS
        return Finding.HOLDS if all_hold(self._trials) else Finding.UNKNOWN

    @property
    def _closest(self) -> Trial:
        """The trial that is broken, or else undecided, or else nearest to its limit."""

        def rank(trial: Trial) -> tuple[bool, bool, bool, float]:
            is_aside = trial.claim.is_domain and trial.margin >= 0
            share = trial.slack if trial.point is None else trial.slack / trial.problem.spread
            return not trial.is_broken, trial.margin >= 0, is_aside, share

        return min(self._trials, key=rank)

    def word_for(self, status: Status) -> str:
        return self._finding

    def glance(self) -> Note:
        proved = sum(trial.margin >= 0 for trial in self._trials)
        open_ = [t for t in self._trials if t.margin < 0][:1]
        left = "".join(f"slack from {t.margin:.4g} to {t.slack:.4g}  " for t in open_)
        line = f"{proved} of {len(self._trials)} proved  {left}"
        return Note(line, self.nodes, self.seconds, "  Ctrl-C stops, with the verdict unknown.")

    def answer(self, status: Status) -> Verdict:
        finding, closest, inputs = self._finding, self._closest, self._space.inputs
        margins = np.full(1 + self._trials[-1].claim.source, math.inf)
        for trial in self._trials:
            margin = trial.margin
            if trial.claim.is_domain:  # where a claim is undefined it has no slack at all
                margin = math.inf if margin >= 0 else -math.inf
            margins[trial.claim.source] = min(margins[trial.claim.source], margin)
        source = closest.claim.source
        if finding is Finding.UNKNOWN:
            is_pole = closest.claim.is_domain and status is Status.PRECISION_LIMIT
            message = (_NEARLY_UNDEFINED if is_pole else _UNDECIDED[status]).format(claim=source)
        elif finding is Finding.HOLDS:
            message = _VACUOUS if self._is_vacuous else "Every claim holds at every allowed point."
        elif closest.claim.is_domain:
            message = f"Claim {source} is undefined at x, for a logarithm, a root or a divisor."
        else:
            message = f"Claim {source} fails at x, by {-closest.slack:.3g}."
        return Verdict(
            status=finding,
            x=None if closest.point is None else closest.point.copy(),
            claim=None if closest.point is None else source,
            margins=margins,
            message=message,
            names=inputs.names,
            _inputs=inputs,
            **self.effort,
        )

"""The steps of a round of experiments: what each must keep away from, and the time that it gets."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from palm._algebra.expressions import inputs_of
from palm._algebra.inputs import points_of
from palm._api.score import BaseScore
from palm._api.sharing import Sharing
from palm._api.solve import Request
from palm._base.arrays import Floats, as_count, as_flag
from palm._base.errors import InputError
from palm._compiled.blas import one_blas_thread
from palm._problem.building import Space, pose, read_rules
from palm._problem.exclusions import SAME_RUN, Exclusions
from palm._problem.problem import Problem
from palm._problem.result import Result, Status
from palm._solving.logarithm import in_logarithm
from palm._solving.patience import IN_A_LOOP, Patience
from palm._solving.report import unsearched
from palm._solving.shortlist import Shortlist

_APARTS = (0.05, 0.025, 0.01, 0.004)  # of each range: the default, and what a crowded space gets
_CROWD = 0.5  # the share of each range that a round's runs may fill, if they stand in a grid

# What a step needs, roughly: seconds for each unit of `Problem.work`, and for each cubed run.
_LEAST_SECONDS, _SEARCH_PACE, _FACTOR_PACE = 0.02, 2e-8, 1e-10
_POLISH_SHARE, _LISTED_SHARE = 0.2, 0.015  # of that: for a local search, and for a listed point
_BRIEF = 10.0  # times that: a search with less seldom gets as far as its own descents
_LEAST_DESCENT = 0.05  # seconds for the shortlist, however little time is left
_GRACE_SECONDS = 0.25  # for a step that has no feasible point when the time is up
_HURRIED_NODES, _HURRIED_SECONDS = 256, 1.0  # for each step after Ctrl-C

_UNFINISHED = (Status.TIME_LIMIT, Status.INTERRUPTED)
_KEPT_APART = " That is among the points over {:g} of some range from the pending and earlier runs."
_USED_UP = (
    "The space is used up: no other setting meets the constraints and differs from the runs "
    "that are finished, pending or suggested. Widen the bounds, or allow repeats."
)


@dataclass(frozen=True)
class RoundResult:
    """The outcome of a round.

    Attributes:
        results: One for each experiment. If there is none, that of the search that found none.
        aparts: The share of a range by which each keeps from the pending and earlier ones.
        shortfall: Why there are fewer than were asked for, if there are.
        rows: Which of the candidates each is, if it was chosen among some.
    """

    results: list[Result]
    aparts: list[float]
    shortfall: str | None = None
    rows: list[int] | None = None


def shortfall(found: int, asked: int, why: str) -> str:
    return f"Found {found} of the {asked} experiments asked for. {why}"


def placed(runs: Floats, columns: list[int], dimension: int) -> Floats:
    """Among a problem's inputs, with any value for those that the model does not have."""
    points = np.full((len(runs), dimension), np.nan)
    points[:, columns] = runs
    return points


class Round:
    """One call of `suggest`. Without `spread`, runs need by default only be not the same.

    Once a step has run out of `patience`, the later ones have little.
    """

    def __init__(
        self,
        request: Request,
        score: BaseScore,
        bounds: Any,
        *,
        batch: int,
        pending: Any,
        repeats: bool = False,
        shared: Any = None,
        spread: bool = True,
        patience: Patience | None = None,
    ) -> None:
        self._request, self._score, self._bounds = request, score, bounds
        self._count, self._repeats = as_count(batch, "batch"), as_flag(repeats, "repeats")
        settings = request.settings
        if self._count > 1 and settings.checkpoint is not None:
            raise InputError("A checkpoint holds one search. Leave it out, or use a batch of one.")
        self._deadline = settings.deadline
        runs = [] if pending is None else pending
        self._taken = points_of(inputs_of(score.model), runs, "pending")
        self._rules = request.problem(score.merit, bounds, maximize=True)
        self._columns = self._rules.inputs.columns_of(score.model)
        self._sharing = Sharing(shared, self._rules.inputs, score)
        # A checkpoint holds one search, so there can be no second try with less room.
        is_free = spread and request.apart is None and settings.checkpoint is None
        self._aparts = self._default_aparts() if is_free else []
        self._shortlist: Shortlist | None = None
        self._is_stopped, self._patience = False, patience

    def plan(self) -> RoundResult:
        score, proved = self._score, -math.inf
        score.begin(self._rules, self._taken)
        results: list[Result] = []
        aparts: list[float] = []
        while left := self._count - len(results):
            whole = self._new_runs()
            problem = replace(self._without(whole, self._taken), proved=proved)
            result = self._step(*self._held(whole, problem), left)
            is_spread = bool(self._aparts and len(self._taken))
            if result.x is None and is_spread:  # what was proved does not cover the wider space
                self._aparts = self._aparts[1:] if result.status is Status.INFEASIBLE else []
                proved, self._shortlist = -math.inf, None
                continue
            if result.x is None:
                is_used_up = result.status is Status.INFEASIBLE and problem.exclusions
                why = (_USED_UP if is_used_up else result.message) + self._sharing.note
                return RoundResult(
                    results or [result], aparts, shortfall(len(results), self._count, why)
                )
            aparts.append(self._apart)
            note = _KEPT_APART.format(self._apart) * is_spread + self._sharing.note + score.note
            results.append(replace(result, message=result.message + note))
            if score.only_worsens:
                proved = _minimised(problem, result.bound)
            self._taken = np.vstack([self._taken, result.x[self._columns]])
            if self._sharing.columns and len(results) == 1:
                self._sharing.hold(result.x)
                self._shortlist = None
            if left > 1:
                score.observe(self._taken[-1])
                self._shortlist = None if score.is_new else self._shortlist
        return RoundResult(results, aparts)

    def _default_aparts(self) -> list[float]:
        """The shares to try in turn. Many runs in few inputs must stand closer together."""
        domain = self._rules.domain
        varied = [column for column in self._columns if column not in self._sharing.columns]
        free = int(((domain.lower < domain.upper) & ~domain.labelled)[varied].sum())
        in_a_line = (len(self._taken) + self._count) ** (1.0 / max(free, 1))
        return [apart for apart in _APARTS if free and apart * in_a_line <= _CROWD]

    @property
    def _apart(self) -> float:
        asked = self._request.apart
        return self._aparts[0] if self._aparts else SAME_RUN if asked is None else asked

    def _new_runs(self) -> Problem:
        """The score's problem, less the finished runs if no input is continuous."""
        score, domain = self._score, self._rules.domain
        problem = self._request.problem(score.expression, self._bounds, maximize=score.is_maximized)
        is_discrete = (domain.discrete | (domain.lower == domain.upper))[self._columns].all()
        if is_discrete and score.has_runs and not self._repeats:
            return problem.excluding(self._placed(score.runs), None)
        return problem

    def _without(self, problem: Problem, runs: Floats) -> Problem:
        if not self._aparts:
            return problem.excluding(self._placed(runs), self._request.apart)
        zones = Exclusions.around(self._placed(runs), self._apart, problem.domain, on_scale=True)
        zones = problem.exclusions | zones if problem.exclusions else zones
        return replace(problem, exclusions=zones or None)

    def _placed(self, runs: Floats) -> Floats:
        return placed(runs, self._columns, self._rules.inputs.dimension)

    def _held(self, whole: Problem, problem: Problem) -> tuple[Problem, Problem]:
        """Both at the shared values, once those are set. Their zones are of the whole ranges."""
        if not self._sharing.is_held:
            return whole, problem
        space = self._sharing.within(Space(whole.inputs, whole.models, whole.domain))
        rules = read_rules(self._request.constraints)
        held = pose(whole.expression, space, rules, maximize=whole.maximize)
        return replace(held, exclusions=whole.exclusions), replace(
            held, exclusions=problem.exclusions, proved=problem.proved
        )

    def _step(self, whole: Problem, problem: Problem, left: int) -> Result:
        """A search if there is time for one. A step that has no point then gets a little more."""
        result = None if self._is_stopped else self._in_time(whole, problem, left)
        if result and (result.x is not None or result.status not in _UNFINISHED):
            return result
        if self._is_stopped:
            return self._hurried(problem, _HURRIED_SECONDS)
        again = self._hurried(problem, max(self._deadline - time.monotonic(), _GRACE_SECONDS))
        is_content = again.status is Status.INTERRUPTED and again.x is not None
        return replace(again, status=Status.TIME_LIMIT) if is_content else again

    def _in_time(self, whole: Problem, problem: Problem, left: int) -> Result | None:
        """Once a brief search has failed to close its gap, the shortlist has the better points."""
        started, runs = time.monotonic(), len(self._score.model.alpha)
        least = _LEAST_SECONDS + _SEARCH_PACE * problem.work + _FACTOR_PACE * runs**3
        remaining = self._deadline - started
        share, result = remaining / left, None
        is_brief = share < _BRIEF * least
        # The first step's bound serves all the others, so it may have more than its share.
        is_owed = left == self._count and remaining > 4.0 * least
        is_paid = not is_brief or (share >= least and self._shortlist is None)
        if is_owed or is_paid or self._request.settings.checkpoint is not None:
            seconds = max(share, 1.5 * least if left > 1 else _LEAST_SECONDS)
            limits = {"started": started, "time_limit": seconds, "patience": self._patience}
            result = self._request.solve(problem, **limits)
            if self._patience and result.status is Status.NODE_LIMIT:
                self._patience = IN_A_LOOP
            self._is_stopped = result.status is Status.INTERRUPTED
            if result.status is not Status.TIME_LIMIT or not is_brief or left == 1:
                return result
            problem = replace(problem, proved=_minimised(problem, result.bound))
        try:
            listed = self._from_shortlist(whole, problem, left, least)
        except KeyboardInterrupt:
            listed, self._is_stopped = None, True
        found = filter(None, [result, listed])
        return min(found, key=lambda each: _minimised(problem, each.fun), default=None)

    def _from_shortlist(
        self, whole: Problem, problem: Problem, left: int, least: float
    ) -> Result | None:
        """A good point, with the bound of an earlier step. A search would need `least` seconds."""
        started, problem = time.monotonic(), in_logarithm(problem) or problem
        with one_blas_thread():
            if self._shortlist is None:
                halfway = 0.5 * (started + self._deadline - left * _LISTED_SHARE * least)
                until = max(halfway, started + _LEAST_DESCENT)
                self._shortlist = Shortlist(in_logarithm(whole) or whole, left, until)
            now = time.monotonic()
            share = (self._deadline - now) / (left + 0.5)  # a polish ends a little late
            is_polished = share > _POLISH_SHARE * least
            point = self._shortlist.best(problem, now + share if is_polished else None)
            name = self._request.solver.name
            return None if point is None else unsearched(problem, point, started, name)

    def _hurried(self, problem: Problem, seconds: float) -> Result:
        """A good point and a valid bound, soon."""
        return self._request.solve(
            problem,
            started=time.monotonic(),
            time_limit=seconds,
            callback=lambda now: now.x is not None and now.nodes >= _HURRIED_NODES,
            progress=False,
            executor=None,
        )


def _minimised(problem: Problem, level: float) -> float:
    return -level if problem.maximize else level

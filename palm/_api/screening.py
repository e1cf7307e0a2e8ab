"""A round of experiments that are chosen among listed rows."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from palm._algebra.expressions import inputs_of, joint_inputs
from palm._algebra.inputs import points_of
from palm._api.round import RoundResult, placed, shortfall
from palm._api.score import BaseScore
from palm._api.sharing import Sharing
from palm._api.solve import Request, refuse
from palm._base.arrays import Floats, as_count, as_flag
from palm._base.errors import InputError
from palm._compiled.blas import one_blas_thread
from palm._problem.building import pose, read_rules, read_space
from palm._problem.problem import Problem
from palm._problem.result import Result, Status
from palm._solving.candidates import Candidates
from palm._tables.rows import distinct_rows, runs_of

_SAME_ROW = 1e-9  # of each range: a model's training inputs come back rounded
_NO_SEARCH = "Leave it out: each row is bounded by itself, and there is no search."


class Screening:
    """One call of `suggest` with candidates. An input with no bounds may take any of their values.

    Unlike in a `Round`, runs need by default only differ.
    """

    def __init__(
        self,
        request: Request,
        score: BaseScore,
        bounds: Any,
        candidates: Any,
        *,
        batch: int,
        pending: Any,
        repeats: bool,
        shared: Any,
    ) -> None:
        unused = dict.fromkeys(("checkpoint", "executor", "callback"), _NO_SEARCH)
        refuse("A choice among candidates", vars(request.settings), unused)
        self._request, self._score, self._count = request, score, as_count(batch, "batch")
        self._rules = read_rules(request.constraints)
        inputs = joint_inputs([score.merit, *self._rules.excesses])
        if not len(points := points_of(inputs, candidates, "candidates")):
            raise InputError("candidates has no rows. List some, or leave it out.")
        self._space = read_space([score.merit], bounds, self._rules, request.integrality, points)
        self._columns, self._sharing = (
            inputs.columns_of(score.model),
            Sharing(shared, inputs, score),
        )
        self._taken = points_of(
            inputs_of(score.model), [] if pending is None else pending, "pending"
        )
        merit = pose(score.merit, self._space, self._rules, maximize=True)
        self._candidates = Candidates(points, merit)
        score.begin(merit, self._taken)
        if not as_flag(repeats, "repeats") and score.has_runs:
            self._rule_out(merit.excluding(self._placed(score.runs), _SAME_ROW))
        if request.exclude is not None:
            self._rule_out(
                merit.excluding(points_of(inputs, request.exclude, "exclude"), self._apart)
            )
        if self._sharing.columns:
            self._keep_full_plates(merit.excluding(self._placed(self._taken), self._apart))

    def plan(self) -> RoundResult:
        score, candidates, settings = self._score, self._candidates, self._request.settings
        deadline, is_stopped = settings.deadline, False
        results: list[Result] = []
        rows: list[int] = []
        while left := self._count - len(results):
            started = time.monotonic()
            seconds = 0.0 if is_stopped else deadline - started
            problem = pose(score.expression, self._space, self._rules, maximize=score.is_maximized)
            with one_blas_thread():
                row, result = candidates.best(
                    problem.excluding(self._placed(self._taken), self._apart),
                    replace(settings, started=started, time_limit=seconds),
                    self._request.solver.name,
                )
            if row is None:
                why = shortfall(len(results), self._count, result.message + self._sharing.note)
                return RoundResult(results or [result], self._aparts(results), why, rows)
            is_stopped |= result.status is Status.INTERRUPTED
            results.append(
                replace(result, message=result.message + self._sharing.note + score.note)
            )
            rows.append(row)
            point, held = candidates.points[row], self._sharing.columns
            self._sharing.hold(point)
            candidates.is_open &= (candidates.points[:, held] == point[held]).all(axis=1)
            self._taken = np.vstack([self._taken, point[self._columns]])
            if left > 1:
                if not score.only_worsens:
                    candidates.forget()
                score.observe(self._taken[-1])
        return RoundResult(results, self._aparts(results), None, rows)

    @property
    def _apart(self) -> float:
        return max(self._request.apart or 0.0, _SAME_ROW)

    def _aparts(self, results: list[Result]) -> list[float]:
        return [self._request.apart or 0.0] * len(results)

    def _placed(self, runs: Floats) -> Floats:
        return placed(runs, self._columns, self._space.inputs.dimension)

    def _rule_out(self, problem: Problem) -> None:
        if problem.exclusions:
            self._candidates.is_open &= problem.exclusions.holds_at(self._candidates.points)

    def _keep_full_plates(self, problem: Problem) -> None:
        """Only the shared values with enough rows to fill the batch, or else with the most."""
        candidates = self._candidates
        if len(rows := np.flatnonzero(candidates.feasible(problem))):
            rows = rows[distinct_rows(candidates.points[rows][:, self._columns])]
            plates = runs_of(candidates.points[:, self._sharing.columns])[1]
            sizes = np.bincount(plates[rows], minlength=len(plates))
            candidates.is_open &= sizes[plates] >= min(self._count, sizes.max())

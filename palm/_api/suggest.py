"""`suggest`: a round of experiments, each the proved best once the others are taken as done."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from palm._algebra.expressions import Expression, inputs_of, values_at
from palm._algebra.inputs import points_of
from palm._api.solve import Request, read_request
from palm._base.arrays import Floats, as_count, as_flag, as_number
from palm._base.errors import InputError, PalmWarning
from palm._importers import from_model
from palm._model.acquisition import (
    ExpectedImprovement,
    LogImprovement,
    StandardDeviation,
    kept_positive,
)
from palm._model.believer import after_observing
from palm._model.mean import PosteriorMean, record_of, unfolding_of
from palm._model.posterior import Posterior
from palm._problem.result import Result, Status

if TYPE_CHECKING:
    from palm._problem.problem import Problem

_ACQUISITIONS = ("cb", "ei", "std")
_LEAST_SECONDS = 0.02  # for each step
_HURRIED_NODES, _HURRIED_SECONDS = 256, 1.0  # for each step after Ctrl-C


def suggest(
    model: Any,
    bounds: Any = None,
    *,
    maximize: bool,
    batch: int = 1,
    pending: Any = None,
    acquisition: str = "cb",
    kappa: float = 2.0,
    best: float | None = None,
    repeats: bool = False,
    **arguments: Any,
) -> list[Result]:
    """The next experiments to run: a `Result` for each.

    Each is the proved optimum of the acquisition function, once `pending` and the earlier ones are
    taken as observed at their predicted means. The batch as a whole is greedy, and is not proved
    best. If the allowed settings run out, the list is shorter and a warning says so.

    Args:
        maximize: Whether more of the outcome is better.
        batch: How many experiments.
        pending: Runs that have no outcome yet, as `predict` takes them, or as results.
        acquisition: "cb" for the mean plus or minus `kappa` standard deviations, "ei" for the
            logarithm of the expected improvement on `best`, or "std" for the standard deviation.
        best: By default the best outcome so far. A run that is predicted better takes its place.
        repeats: Allow a finished run again, where every input is discrete.
        arguments: Those of `minimize`. `time_limit` covers the whole round. By default `apart` is
            a thousandth of each continuous range, so that no two runs are as good as the same.
    """
    score = Score(model, acquisition, maximize=maximize, kappa=kappa, best=best)
    results = list(plan_round(score, bounds, batch, pending, repeats, arguments))
    if results[-1].x is None:
        warnings.warn(shortfall(results, batch), PalmWarning, stacklevel=2)
        del results[-1]
    return results


def shortfall(results: list[Result], batch: int) -> str:
    """Why a round whose last result has no point is short."""
    found = f"Found {len(results) - 1} of the {batch} experiments asked for. "
    if results[-1].status is not Status.INFEASIBLE:
        return found + results[-1].message
    return found + (
        "The space is used up: no other setting meets the constraints and differs from the runs "
        "that are finished, pending or suggested. Widen the bounds, or allow repeats."
    )


class Score:
    """A model's acquisition function, as more and more runs are taken as observed.

    Without `logarithm`, an expected improvement is in the outcome's units.
    """

    def __init__(
        self,
        model: Any,
        kind: str,
        *,
        maximize: bool,
        kappa: float,
        best: float | None,
        logarithm: bool = True,
    ) -> None:
        if not isinstance(mean := from_model(model), PosteriorMean):
            raise InputError(
                "suggest takes one model, and not an expression. To optimise an expression of "
                "several, use palm.maximize with exclude=."
            )
        if not isinstance(kind, str) or kind not in _ACQUISITIONS:
            raise InputError(f"acquisition must be one of {list(_ACQUISITIONS)}: got {kind!r}.")
        self.model, self._kind, self._kappa = mean, kind, as_number(kappa, "kappa")
        self._sign = 1.0 if as_flag(maximize, "maximize") else -1.0
        self.is_maximized = bool(maximize) or kind != "cb"
        self._process = unfolding_of(mean)
        self._posterior, self._level = Posterior(self._process.latent), 0.0
        if kind == "ei":
            if best is None:
                seen = values_at(mean, mean.X) if mean.y is None else mean.y
                best = self._sign * (self._sign * seen).max()
            self._level = self._sign * self._process.level(as_number(best, "best"), "best")
        self.best, self._logarithm = best, logarithm

    @property
    def expression(self) -> Expression:
        process, posterior = self._process, self._posterior
        deviation = StandardDeviation(posterior.model, posterior, 0.0)
        if self._kind == "std":
            return process.spread(deviation)
        if self._kind == "cb":
            return process.outcome(process.mean + self._sign * self._kappa * deviation)
        gain = self._sign * process.mean - self._level
        if not self._logarithm:
            return process.of_inputs(ExpectedImprovement(gain, deviation))
        return process.of_inputs(LogImprovement(gain, kept_positive(deviation)))

    @property
    def only_worsens(self) -> bool:
        """Whether observing a run is sure to improve the score nowhere, in exact arithmetic."""
        known = self._posterior.record.uncertainty
        return known is not None and known.mixing is None and self._kappa >= 0

    def observe(self, points: Floats) -> None:
        encoding = record_of(self.model).encoding
        coordinates = points if encoding is None else encoding(points)
        if np.isnan(coordinates).any():
            raise InputError("A pending run is not above zero on a log-scaled input. Correct it.")
        for point in coordinates:
            self._posterior = after_observing(self._posterior, point[None])
            predicted = float(values_at(self._process.mean, point[None])[0])
            self._level = max(self._level, self._sign * predicted)


def plan_round(
    score: Score, bounds: Any, batch: int, pending: Any, repeats: bool, arguments: dict[str, Any]
) -> Iterator[Result]:
    """A result for each experiment. The first that has no point ends the round."""
    request, count = read_request("suggest", {"apart": None} | arguments), as_count(batch, "batch")
    if count > 1 and request.settings.checkpoint is not None:
        raise InputError("A checkpoint holds one search. Leave it out, or use a batch of one.")
    taken = points_of(inputs_of(score.model), [] if pending is None else pending, "pending")
    score.observe(taken)
    deadline, proved = request.settings.started + request.settings.time_limit, -math.inf
    is_stopped = False
    for left in range(count, 0, -1):
        problem = request.problem(score.expression, bounds, maximize=score.is_maximized)
        problem = _without_runs(problem, score.model, taken, request.apart, repeats)
        problem = replace(problem, proved=proved)
        if is_stopped:
            result = _hurried(request, problem)
        else:
            result = _step(request, problem, (deadline - time.monotonic()) / left)
            is_stopped = result.status is Status.INTERRUPTED
        yield result
        if result.x is None:
            return
        point = result.x[None, problem.inputs.columns_of(score.model)]
        taken = np.vstack([taken, point])
        if left > 1:
            score.observe(point)
        if score.only_worsens:
            proved = -result.bound if problem.maximize else result.bound


def _step(request: Request, problem: Problem, seconds: float) -> Result:
    """One solve. It gets some time however little is left, and more if it then has no point."""
    limit = max(seconds, _LEAST_SECONDS)
    result = request.solve(problem, started=time.monotonic(), time_limit=limit)
    if result.x is None and result.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        again = _hurried(request, problem)
        return replace(again, status=result.status) if again.status is Status.INTERRUPTED else again
    return result


def _hurried(request: Request, problem: Problem) -> Result:
    """A good point and a valid bound, soon."""
    return request.solve(
        problem,
        started=time.monotonic(),
        time_limit=_HURRIED_SECONDS,
        callback=lambda now: now.x is not None and now.nodes >= _HURRIED_NODES,
        progress=False,
        executor=None,
    )


def _without_runs(
    problem: Problem, model: PosteriorMean, taken: Floats, apart: float | None, repeats: bool
) -> Problem:
    """Exclude the runs that are taken, and the finished ones if no input is continuous."""
    domain, columns = problem.domain, problem.inputs.columns_of(model)
    known = record_of(model).uncertainty
    has_runs = model.y is not None or known is None or known.mixing is None  # not inducing points
    groups = [(taken, apart)]
    is_discrete = (domain.discrete | (domain.lower == domain.upper))[columns].all()
    if is_discrete and has_runs and not as_flag(repeats, "repeats"):
        groups.append((model.X, None))
    for runs, reach in groups:
        points = np.full((len(runs), problem.inputs.dimension), np.nan)
        points[:, columns] = runs
        problem = problem.excluding(points, reach)
    return problem

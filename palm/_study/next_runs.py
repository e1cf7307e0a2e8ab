"""The next runs of a campaign: what they optimise, and how they are found."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from palm._api.score import BaseScore, Score
from palm._api.solve import read_request
from palm._api.suggest import plan_round
from palm._base.errors import InputError, warn
from palm._study.formula_score import FormulaScore
from palm._study.study import Study

if TYPE_CHECKING:
    from palm._api.round import RoundResult

_MOST_PENDING = 5000


def score_of(
    study: Study, kind: str, *, maximize: bool, kappa: float, best: float | None, seed: int
) -> Score:
    """The acquisition function of the study's objective."""
    if study.formula is not None:
        return FormulaScore(study, study.formula, maximize=maximize, kappa=kappa)
    seeds = seed, len(study.model.X), len(study.pending)  # so that each round has draws of its own
    return Score(
        study.model, kind, maximize=maximize, kappa=kappa, best=best, logarithm=False, seed=seeds
    )


def next_runs(
    study: Study,
    score: BaseScore,
    arguments: dict[str, Any],
    *,
    batch: int,
    repeats: bool,
    shared: Sequence[str],
) -> RoundResult:
    """`arguments` say how to search. It warns if there are fewer runs than were asked for."""
    if len(study.pending) > _MOST_PENDING:
        raise InputError(
            f"{len(study.pending):,} rows have no outcome, and at most {_MOST_PENDING:,} runs can "
            "be under way. If they are runs to choose from, add --candidates."
        )
    arguments = study.allowed() | arguments
    bounds = arguments.pop("bounds")
    plan = plan_round(
        read_request("suggest", arguments),
        score,
        bounds,
        study.candidates,
        arguments,
        batch=batch,
        pending=study.pending,
        repeats=repeats,
        shared=[study.space.fields.index(name) for name in shared],
    )
    if plan.shortfall:
        hint = " If the rows with no outcome are runs to choose from, add --candidates."
        warn(plan.shortfall + hint * bool(len(study.pending)))
    return plan

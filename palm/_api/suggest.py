"""`suggest`: a round of experiments, each the proved best once the others are taken as done."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from palm._api.front_score import FrontScore
from palm._api.score import BaseScore, Score
from palm._api.solve import Request, read_request
from palm._base.arrays import as_count, as_flag
from palm._base.errors import InputError, PalmWarning
from palm._problem.result import Result

if TYPE_CHECKING:
    from palm._api.round import RoundResult


def suggest(
    model: Any,
    bounds: Any = None,
    *,
    maximize: bool | Sequence[bool],
    batch: int = 1,
    pending: Any = None,
    acquisition: str | None = None,
    kappa: float = 2.0,
    best: float | None = None,
    reference: Any = None,
    seed: int | None = None,
    repeats: bool = False,
    candidates: Any = None,
    shared: Any = None,
    **arguments: Any,
) -> list[Result]:
    """The next experiments to run: a `Result` for each.

    Each is the proved optimum of the acquisition function, once `pending` and the earlier ones are
    taken as observed at their predicted means. The batch as a whole is greedy, and is not proved
    best. If the allowed settings run out, the list is shorter and a warning says so.

    Args:
        model: One model; or a list of two or three, for the logarithm of the expected gain in the
            hypervolume of their front.
        maximize: Whether more of the outcome is better, for all the models or for each.
        batch: How many experiments.
        pending: Runs that have no outcome yet, as `predict` takes them, or as results.
        acquisition: By default "cb", for the mean plus or minus `kappa` standard deviations. "ei"
            is the logarithm of the expected improvement on `best`, "std" the standard deviation,
            and "ts" a draw from the posterior for each experiment.
        best: By default the best fitted value among the runs that the bounds and constraints
            allow. An allowed pending or earlier run that is predicted better takes its place.
        reference: For several models, the worst outcomes that still count. By default they lie a
            little beyond the front of the allowed runs, and each result's `message` gives them.
        seed: Of the draws. By default they differ from call to call.
        repeats: Allow a finished run again, where every input is discrete.
        candidates: Choose among these rows alone, given as `pending` is. An input with no bounds
            may take any of their values. By default no `apart` is kept between them.
        shared: Inputs, by name or position, that have one value in the whole batch. The first
            experiment sets it.
        arguments: Those of `minimize`. `time_limit` covers the whole round. By default `apart` is
            0.05, so that every run is worth making, or less where the space is crowded. With no
            limit, a proof that would take minutes is given up, with the status `node_limit`.
    """
    request = read_request("suggest", {"apart": None} | arguments)
    score: BaseScore
    seed = None if seed is None else as_count(seed, "seed", least=0)
    if isinstance(model, list | tuple):
        if acquisition not in (None, "ei") or best is not None:
            raise InputError(
                "Several models have one score, the expected gain in hypervolume. Leave out "
                "acquisition and best, and give reference= for what to improve on."
            )
        score = FrontScore(model, maximize=maximize, reference=reference)
    elif reference is not None:
        raise InputError("reference is for a list of models. For one, give best=.")
    else:
        kind, upward = "cb" if acquisition is None else acquisition, as_flag(maximize, "maximize")
        score = Score(model, kind, maximize=upward, kappa=kappa, best=best, seed=seed)
    steps = {"batch": batch, "pending": pending, "repeats": repeats, "shared": shared}
    plan = plan_round(request, score, bounds, candidates, arguments, **steps)
    if plan.shortfall:
        warnings.warn(plan.shortfall, PalmWarning, stacklevel=2)
    return [result for result in plan.results if result.x is not None]


def plan_round(
    request: Request,
    score: BaseScore,
    bounds: Any,
    candidates: Any,
    arguments: Mapping[str, Any],
    **steps: Any,
) -> RoundResult:
    """By searches, or among candidates if there are any. `request` was read from `arguments`."""
    from palm._api.round import Round  # these load the compiler
    from palm._api.screening import Screening
    from palm._solving.patience import AT_THE_BENCH

    if candidates is not None:
        return Screening(request, score, bounds, candidates, **steps).plan()
    patience = AT_THE_BENCH.unless_limited(arguments)
    return Round(request, score, bounds, **steps, patience=patience).plan()

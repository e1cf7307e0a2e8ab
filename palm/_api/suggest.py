"""`suggest`: a round of experiments, each the proved best once the others are taken as done."""

from __future__ import annotations

import warnings
from typing import Any

from palm._api.score import Score
from palm._api.solve import read_request
from palm._base.errors import PalmWarning
from palm._problem.result import Result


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
        best: By default the best fitted value among the runs that the bounds and constraints
            allow. An allowed pending or earlier run that is predicted better takes its place.
        repeats: Allow a finished run again, where every input is discrete.
        arguments: Those of `minimize`. `time_limit` covers the whole round. By default `apart` is
            0.05, so that every run is worth making, or less where the space is crowded.
    """
    request = read_request("suggest", {"apart": None} | arguments)
    from palm._api.round import Round  # loads the compiler

    score = Score(model, acquisition, maximize=maximize, kappa=kappa, best=best)
    plan = Round(request, score, bounds, batch=batch, pending=pending, repeats=repeats).plan()
    if plan.shortfall:
        warnings.warn(plan.shortfall, PalmWarning, stacklevel=2)
    return [result for result in plan.results if result.x is not None]

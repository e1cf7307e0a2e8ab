"""`pareto`: check the arguments, then hand over to the search."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from palm._algebra.maxima import maximum_of
from palm._api.solve import read_request, refuse
from palm._base.arrays import as_flag, as_positive
from palm._base.errors import InputError
from palm._importers import from_model
from palm._problem.front import Front
from palm._search.node_solver import reserved

_REFUSED = {
    "abs_gap": "Give a tolerance instead.",
    "rel_gap": "Give a tolerance instead.",
    "checkpoint": "Leave it out: a front cannot be saved part way.",
    "executor": "Leave it out: a front is found on this machine's cores.",
}


def pareto(
    objectives: Sequence[Any],
    bounds: Any = None,
    *,
    maximize: bool | Sequence[bool],
    tolerance: float = 0.01,
    **arguments: Any,
) -> Front:
    """The Pareto front of two or three models or expressions, with a proof.

    Whatever the status, every feasible point is matched by a point of the front, to within
    `front.gap` in each objective. The front need not be convex or connected.

    Args:
        maximize: For each objective, whether more is better; or one answer for all.
        tolerance: Stop when each gap is at most this share of its objective's range over the front.
        arguments: Those of `minimize`, but for the gaps, `checkpoint` and `executor`. A `callback`
            is given the current `Front`.
    """
    request = read_request("pareto", arguments)
    from palm._objective.flatten import flatten  # these load the compiler
    from palm._solving.pareto import FrontRun

    refuse("pareto", arguments, _REFUSED)
    is_list = isinstance(objectives, Iterable) and not isinstance(objectives, str | Mapping)
    expressions = [from_model(item) for item in objectives] if is_list else []
    if len(expressions) not in (2, 3):
        raise InputError(
            "pareto takes a list of two or three objectives. For one use palm.minimize, and "
            "with more, turn the others into constraints."
        )
    flags = [maximize] * len(expressions) if np.ndim(maximize) == 0 else list(maximize)  # type: ignore[arg-type]
    if len(flags) != len(expressions):
        raise InputError(f"maximize needs True or False for each of {len(expressions)} objectives.")
    flags = [as_flag(flag, "Each entry of maximize") for flag in flags]
    share = as_positive(tolerance, "tolerance")

    # Unlike a sum, a maximum lets no objective cancel another.
    joint = request.problem(maximum_of(expressions), bounds, maximize=False)
    box = np.array([joint.lower, joint.upper])
    alone = [
        replace(
            joint,
            expression=expression,
            maximize=flag,
            objective=flatten(-expression if flag else expression, joint.inputs, box),
        )
        for expression, flag in zip(expressions, flags, strict=True)
    ]
    with reserved(request.solver):
        return FrontRun(joint, alone, share, request.settings).front(request.solver)

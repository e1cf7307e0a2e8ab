"""Notices an objective that has no bound, on which a search would never end."""

import math
import time

import numpy as np

from palm._base.arrays import LARGEST, Floats
from palm._base.errors import InputError
from palm._objective.composites import HUGE
from palm._problem.problem import Problem
from palm._search.boxes import UNBOUNDED, Boxes, choose_axes, split
from palm._search.node_solver import NodeBatch
from palm._search.search import Search
from palm.backends.native import NativeSolver

_BEAM = 16  # boxes followed at once
_NARROWEST = 1e-13  # of an edge, against the whole box
_FIRST_LOOK = 256  # nodes


class PoleError(InputError):
    """An objective has no bound."""


class PoleWatch:
    """A box with no bound may only be too wide, so now and then a few are followed to the end."""

    def __init__(self, search: Search) -> None:
        self._search, self._due = search, search.nodes + _FIRST_LOOK

    def check(self, deadline: float) -> None:
        """Raise an `InputError` if the objective is found to fall without limit."""
        search, problem = self._search, self._search.problem
        value, point = search.incumbent.best
        if HUGE / 2 < value < math.inf:
            raise InputError("The objective overflows. Rescale it, or narrow the bounds.")
        if problem.objective.magnitude < math.inf or search.proved > -LARGEST:
            return
        if value < -LARGEST:
            raise _refusal(problem, point)
        if search.floor < -LARGEST:  # a box too small to split had no bound: find it again
            whole = Boxes.unbounded(problem.lower[None], problem.upper[None])
            raise _refusal(problem, _follow(search, whole, deadline))
        if search.nodes >= self._due:
            self._due = 4 * search.nodes
            boxes = search.frontier.boxes()
            if (pole := _follow(search, boxes.rows(boxes.bounds < -LARGEST), deadline)) is not None:
                raise _refusal(problem, pole)


def _follow(search: Search, boxes: Boxes, deadline: float) -> Floats | None:
    """A point in a minute box that still has no bound and may be feasible, if one is found."""
    problem, solver = search.problem, NativeSolver()
    solver.open(problem, search.options, threads=1)
    whole = problem.domain.widths(problem.lower, problem.upper)
    lower, upper = boxes.lower, boxes.upper
    while len(lower) and time.monotonic() < deadline:
        centres = problem.domain.between(lower, upper, 0.5)
        lowest = np.argsort(problem.values(centres), kind="stable")[:_BEAM]
        lower, upper = lower[lowest], upper[lowest]
        matters = (
            problem.domain.widths(lower, upper) > _NARROWEST * whole
        ) | problem.domain.discrete
        axes = choose_axes(problem, lower, np.where(matters, upper, lower), None)
        lower, upper, origins = split(problem, lower, upper, axes)
        lower, upper = problem.tighten(lower, upper)
        kept = (lower <= upper).all(axis=1)
        if not kept.any():
            break
        answer = solver.bound(NodeBatch(lower[kept], upper[kept], LARGEST, deadline))
        assert answer.lower is not None
        assert answer.upper is not None
        lower, upper = problem.tighten(answer.lower, answer.upper)
        is_open = (answer.bounds < -LARGEST) & (lower <= upper).all(axis=1)
        # Only now has a minute box been bounded as it is: it may have just shed the pole.
        if (is_pole := is_open & (axes[origins[kept]] == UNBOUNDED)).any():
            return np.asarray(problem.domain.between(lower[is_pole], upper[is_pole], 0.5)[0])
        lower, upper = lower[is_open], upper[is_open]
    return None


def _refusal(problem: Problem, point: Floats | None) -> PoleError:
    place = ""
    if point is not None:
        names = problem.inputs.names or [f"x[{axis}]" for axis in range(len(point))]
        place = " near " + ", ".join(f"{n} = {x:.6g}" for n, x in zip(names, point, strict=True))
    return PoleError(
        f"The objective has no {'upper' if problem.maximize else 'lower'} bound that palm can "
        f"prove{place}: a divisor or the argument of a logarithm reaches zero, or the value passes "
        f"{LARGEST:.0e}. Keep it away from there with the bounds, or with a constraint such as "
        "`divisor >= 0.01`."
    )

"""The best point that a function such as BoTorch's `post_processing_func` can give.

The function can only be tried, so nothing is proved about it. The bound of the search without it
still holds for every feasible point.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from palm._algebra.choice import Choice
from palm._algebra.expressions import values_at
from palm._base.arrays import Floats
from palm._problem.result import Result, Status

if TYPE_CHECKING:
    from palm._problem.problem import Problem

_PROBES = 2048  # across the box, and as many again round the optimum
_MOST_LEVELS = 128  # of a rounded input. So many probes are all but sure to meet each
_POLISHED = 3  # combinations of levels for which the other inputs are searched again


class Rounding:
    """Collects the feasible points that `function` has given, and keeps the best.

    Args:
        like: A tensor of the type that the function takes.
    """

    def __init__(self, function: Callable[[Any], Any], like: Any, problem: "Problem") -> None:
        self._function, self._like = function, like
        self._precision = max(4 * torch.finfo(like.dtype).eps, 1e-8)
        self._slack = self._precision * np.maximum(-problem.lower, problem.upper)
        rows = problem.rows
        errors = rows.limit_errors + np.abs(rows.matrix) @ self._slack
        self._problem = replace(problem, rows=replace(rows, limit_errors=errors))
        self.points, self._values = np.zeros((0, len(self._slack))), np.zeros(0)  # the best first

    def offer(self, points: Floats) -> Floats:
        """What the function makes of these points."""
        with torch.no_grad():
            return self.keep(self._function(self._like.new_tensor(points[:, None])))

    def keep(self, candidates: Any) -> Floats:
        """Take those of the function's own results that are feasible."""
        given: Floats = candidates.detach().cpu().double().numpy().reshape(-1, len(self._slack))
        nearest = self._problem.domain.nearest(np.nan_to_num(given))
        feasible = np.asarray((np.abs(given - nearest) <= self._slack).all(axis=1))
        if feasible.any():
            feasible[feasible] = self._problem.judge(nearest[feasible])[0]
        if feasible.any():
            values = np.append(self._values, values_at(self._problem.expression, nearest[feasible]))
            order = np.argsort(-values, kind="stable")
            self.points = np.vstack([self.points, given[feasible]])[order]
            self._values = values[order]
        return given

    def search(self, optimum: Floats, solve: Callable[[list[Any]], Floats | None]) -> None:
        """Find the levels that the function rounds to, and `solve` within such bounds."""
        random, domain = np.random.default_rng(0), self._problem.domain
        lower, upper = domain.lower, domain.upper
        uniform = lower + (upper - lower) * random.random((_PROBES, len(lower)))
        given = self.offer(np.vstack([uniform, lower, upper]))
        # The optimum may round across a constraint, where a neighbour does not.
        steps = random.normal(size=uniform.shape) * np.geomspace(1e-5, 0.3, _PROBES)[:, None]
        steps *= random.random(uniform.shape) < random.random((_PROBES, 1))
        near = self.offer(np.clip(optimum + (upper - lower) * steps, lower, upper))

        bounds: list[Any] = list(zip(lower, upper, strict=True))
        rounded = []
        for column in np.flatnonzero(~domain.discrete & (lower < upper)).tolist():
            levels = self._tidied(np.unique([*given[:, column], *near[:, column]]), column)
            if 0 < len(levels) <= _MOST_LEVELS:
                bounds[column] = Choice(levels.tolist())
                rounded.append(column)
        if not rounded or (best := solve(bounds)) is None:
            return
        if (np.abs(self.offer(best[None])[0] - best) <= self._slack).all():
            return
        # The function ties inputs together, as it does the columns of a category.
        combinations = dict.fromkeys(map(tuple, self.points[:, rounded]))
        for levels_at in list(combinations)[:_POLISHED]:
            for column, level in zip(rounded, levels_at, strict=True):
                bounds[column] = (*self._tidied(np.array([level]), column),) * 2
            if (best := solve(bounds)) is not None:
                self.offer(best[None])

    def _tidied(self, levels: Floats, column: int) -> Floats:
        """Those within the bounds, less the last digits: in float32, 0.6 lies above 0.6."""
        low, high = self._problem.lower[column], self._problem.upper[column]
        slack = self._slack[column]
        inside = levels[(low - slack <= levels) & (levels <= high + slack)]
        if self._like.dtype != torch.float64:
            inside = np.round(inside, -int(np.floor(np.log10(slack))))
        return np.unique(np.clip(inside, low, high))

    def reported(self, unrounded: Result, abs_gap: float | None, rel_gap: float) -> Result:
        """The result for the best point so far, which is optimal only if the bound is as close."""
        point, fun = self.points[0], float(self._values[0])
        gap = abs(unrounded.bound - fun)
        result = replace(unrounded, x=point, fun=fun, gap=gap)
        allowed = max(unrounded.gap, abs_gap or 0.0, rel_gap * abs(fun))
        if not unrounded.success or gap <= allowed + self._precision * abs(fun):
            return result
        message = (
            f"The best point found after post_processing_func is within {gap:.3g} of the bound "
            "for points before it. For a proof, state the rounding with integrality=."
        )
        return replace(result, status=Status.PRECISION_LIMIT, message=message)

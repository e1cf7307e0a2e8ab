"""Which input to split under nonlinear limits: the one to blame for the Lagrangian's error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from palm._base.arrays import Floats
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.lagrangian import DualBounds
from palm._bounds.relaxator import Nodes
from palm._bounds.scheduler import Context
from palm._objective.form import Form
from palm._problem.lengths import edge_lengths
from palm._problem.problem import Problem

_FEW_INPUTS = 6  # up to here, the longest edge is about as good, and costs nothing
# A limit with no multiplier counts too, at these shares of the objective's range over its own.
_IDLE, _BROKEN = 0.01, 0.5
_SHORTEST = 1.0 / 64.0  # of the longest edge: none shorter is split, so that boxes shrink to points


class ErrorBranching:
    """At the relaxation's point, each form lies above its quadratic by some error.

    The error times the form's multiplier is what it costs the bound. That is shared among the
    inputs by their squared edges, in the form's own lengthscales. What is left of the gap there
    comes from curvature, and is shared by that. The objective is the first of the forms.
    """

    def __init__(self, problem: Problem, forms: Sequence[Form]) -> None:
        self._problem, self._forms = problem, forms
        self._lengths = np.array(
            [edge_lengths(problem.domain, [form], problem.rows, splits_all=False) for form in forms]
        )

    @classmethod
    def of(cls, context: Context, forms: Sequence[Form]) -> ErrorBranching | None:
        """None unless there are limits and many inputs, and the forms have no poles."""
        problem, free = context.problem, np.count_nonzero(context.lower < context.upper)
        if not (problem and problem.domain.is_continuous and free > _FEW_INPUTS):
            return None
        is_wanted = len(forms) > 1 and all(form.magnitude < np.inf for form in forms)
        return cls(problem, forms) if is_wanted and not problem.domain.sparsity else None

    def scores(
        self,
        given: Nodes,
        lower: Floats,
        upper: Floats,
        objectives: Floats,
        excesses: Floats,
        dual: DualBounds,
    ) -> Floats:
        """For the boxes as they were shrunk. The quadratics are on those `given`."""
        count, points = len(self._forms), np.clip(dual.points, given.lower, given.upper)
        quadratics = np.concatenate([objectives[:, None], excesses], axis=1)
        multipliers = np.column_stack([np.ones(len(points)), dual.multipliers])
        centre, half = centre_and_half(given.lower, given.upper)
        steps = np.ones((len(points), points.shape[1] + 1))
        np.divide(points - centre, half, out=steps[:, :-1], where=half > 0)
        heights = np.vecdot(np.vecdot(quadratics, steps[:, None, None]), steps[:, None])
        values = np.column_stack([form.values(points) for form in self._forms])
        errors = np.maximum(values - heights[:, :count], 0.0)

        ranges = np.abs(quadratics[:, :count, -1, :-1]).sum(axis=2) + 1e-100
        neglect = _IDLE * errors + _BROKEN * np.maximum(values, 0.0)
        costs = multipliers[:, :count] * errors
        costs[:, 1:] += (neglect * ranges[:, :1] / ranges)[:, 1:]
        widths = self._problem.domain.widths(lower, upper)
        scores = np.einsum("bk,bkj->bj", costs, _shares((widths[:, None] / self._lengths) ** 2))

        curvature = np.einsum("bk,bkij->bij", multipliers, quadratics[..., :-1, :-1])
        gaps = np.maximum(np.vecdot(multipliers, heights) - dual.bounds, 0.0)
        scores += gaps[:, None] * _shares(np.abs(curvature).sum(axis=2))

        edges = self._problem.edges(lower, upper)
        is_long = edges >= _SHORTEST * edges.max(axis=1, keepdims=True)
        return np.where(is_long & np.isfinite(scores), scores, 0.0)


def _shares(sizes: Floats) -> Floats:
    return np.asarray(sizes / (sizes.sum(axis=-1, keepdims=True) + 1e-300))

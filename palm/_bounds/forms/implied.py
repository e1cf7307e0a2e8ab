"""What the constraints imply about the terms that they share with the objective.

Quadratics below a term and below its negative do not cancel, so multipliers on them miss even that
`min m` subject to `m >= 0` is at least zero. Here each distinct term is one more variable.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.optimize import linprog

from palm._base.arrays import LARGEST, ULP, Floats
from palm._base.deadline import check_deadline
from palm._bounds.forms.estimator import Estimator
from palm._bounds.relaxator import Floor, Nodes, Relaxator, Target
from palm._bounds.scheduler import SETUP_WORK, Context
from palm._objective.composites import Composite
from palm._objective.form import Form
from palm._objective.lifting import Lifting
from palm._problem.problem import Problem


class ImpliedBound(Floor):
    """In the inputs and the terms, every form is affine.

    So for any `m >= 0`, the terms of `f + sum_k m_k g_k <= f` cancel before their ranges bound it.
    One linear programme on the whole box finds `m`. The range of a product or a function is first
    narrowed, by bounding its operands in the same way.
    """

    name = "implied"

    def __init__(self, context: Context, problem: Problem) -> None:
        super().__init__(context, 0.0)
        self._problem, self._lifting = problem, Lifting(problem.lower, problem.upper)
        self._limited = {at for form in problem.constraints for at in self._lifting.add(form)}
        self._lagrangian: Floats | None = None

    @classmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        if not (context.problem and context.problem.constraints):
            return None
        bound = cls(context, context.problem)
        return bound if bound._is_limited(context.objective) else None

    def setup_work(self, target: Target) -> float:
        return SETUP_WORK if self._lagrangian is None else math.inf

    def select(self, nodes: Nodes, target: Target) -> bool:
        return self._lagrangian is not None

    def set_up(self, target: Target) -> None:
        problem, lifting, estimator = self._problem, self._lifting, Estimator()
        box, rows, inputs = (problem.lower[None], problem.upper[None]), problem.rows, lifting.inputs
        self._ranges = ranges = np.ones((2, inputs + len(lifting.terms) + 1))
        ranges[:, :inputs] = problem.lower, problem.upper
        for ends, term in zip(ranges.T[inputs:], lifting.terms, strict=False):
            check_deadline(target.deadline)
            ends[:] = [estimator.under(it, *box).floor[0] for it in (term, term.negated())]
            ends[1] *= -1.0
        linear = np.zeros((len(rows), ranges.shape[1]))
        linear[:, :inputs], linear[:, -1] = rows.matrix, -rows.loosened(*box)[0]
        excesses = np.stack([*map(lifting.row, problem.constraints)], axis=1)
        self._excesses = np.concatenate([excesses, [linear, np.abs(linear)]], axis=1)

        for place in dict.fromkeys(lifting.add(problem.objective)):
            term, ends = lifting.terms[place], ranges[:, inputs + place, None]
            if isinstance(term, Composite) and any(map(self._is_limited, term.operands)):
                check_deadline(target.deadline)
                lows = np.array([self._least(form) for form in term.operands])
                highs = -np.array([self._least(form.negative) for form in term.operands])
                low, high = term.range(lows, highs)
                ends[:] = np.fmax(ends[0], low), np.fmin(ends[1], high)
        self._size, self._lagrangian = problem.spread, self._lagrangian_of(problem.objective)

    def floors(self, lower: Floats, upper: Floats) -> Floats:
        ranges = np.tile(self._ranges[:, None], (1, len(lower), 1))
        ranges[..., : lower.shape[1]] = lower, upper
        assert self._lagrangian is not None
        return _least_product(self._lagrangian, ranges)

    def _is_limited(self, form: Form) -> bool:
        return not self._limited.isdisjoint(self._lifting.add(form))

    def _least(self, form: Form) -> Floats:
        return _least_product(self._lagrangian_of(form), self._ranges[:, None])

    def _lagrangian_of(self, form: Form) -> Floats:
        """Numbers below and above each coefficient of `form + m @ excesses`."""
        own, reach = self._lifting.row(form), np.abs(self._ranges).max(axis=0)
        units = np.where((reach > 0) & (reach < LARGEST), reach, 1.0)
        rows = np.vstack([own[0], self._excesses[0]]) * units
        scales = np.abs(rows[:, :-1]).max(axis=1) + 1e-300
        rows, multipliers = np.nan_to_num(rows / scales[:, None]), np.zeros(len(rows) - 1)
        found = linprog(
            rows[0, :-1], rows[1:, :-1], -rows[1:, -1], bounds=(self._ranges / units).T[:-1]
        )
        if found.status == 0:
            multipliers = np.maximum(-found.ineqlin.marginals, 0.0) * scales[0] / scales[1:]
        value, size = own + multipliers @ self._excesses
        error = (sum(rows.shape) + 8) * ULP * size
        return np.array([value - error, value + error])


@np.errstate(invalid="ignore", over="ignore")
def _least_product(coefficients: Floats, ranges: Floats) -> Floats:
    """At most `c @ v` for each box, given both ends of each. Zero wins over an infinite end."""
    factors = coefficients[:, None, None]
    terms = np.where((factors == 0) | (ranges == 0), 0.0, factors * ranges).min(axis=(0, 1))
    error = (terms.shape[1] + 4) * ULP * np.abs(terms).sum(axis=1)
    return np.asarray(np.fmax(terms.sum(axis=1) - error, -math.inf))

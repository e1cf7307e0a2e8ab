"""Relax a whole problem on one box."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from palm._base.arrays import LARGEST, ULP, Floats
from palm._bounds.forms.estimator import Estimator
from palm._bounds.quadratics.box import centre_and_half
from palm._objective.form import Form, HingePart, Part
from palm._objective.kernel_sum import KernelSum
from palm._problem.problem import Problem
from palm._relaxation.surrogate import BoxRelaxation, NoRelaxationError, Surrogate, least_value
from palm._relaxation.terms import Recipe, relax_terms


class Relaxer:
    """Builds the relaxation of any box of one problem. Integers and choices count as continuous."""

    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        self.problem, self.recipe = problem, recipe
        self._estimator = Estimator()
        self._estimator.thorough = True  # next to a solver, its every bound is cheap

    @cached_property
    def deviations(self) -> list[float]:
        """The standard deviation of the objective, and then of each nonlinear constraint."""
        problem = self.problem
        samples = (form.values(problem.sample) for form in problem.constraints)
        return [float(np.std(v.clip(-LARGEST, LARGEST))) for v in (problem.sample_values, *samples)]

    def relax(self, lower: Floats, upper: Floats, deadline: float = math.inf) -> BoxRelaxation:
        """Every feasible point of the box is feasible in the result, at no higher a value."""
        self._estimator.deadline = deadline
        problem, box = self.problem, np.array([lower, upper])
        centre, half = centre_and_half(lower, upper)
        constraints = []
        for form, unit in zip(problem.constraints, self.deviations[1:], strict=True):
            try:
                constraints.append(self._form(form, 1.0, box, unit))
            except NoRelaxationError as error:  # leaving it out only weakens the bound
                if error.is_empty:
                    raise
        objective = self._form(problem.objective, 1.0, box, self.deviations[0])
        rows = problem.rows
        for row, limit in zip(rows.matrix, rows.loosened(lower, upper), strict=True):
            line = _affine(row * half, float(row @ centre) - limit)
            constraints.append(Surrogate(line, least_value(line)))
        binding = tuple(item for item in constraints if max(item.ceiling, item.floor) > 0)
        return BoxRelaxation(centre, half, objective, binding)

    def _form(self, form: Form, factor: float, box: Floats, unit: float) -> Surrogate:
        """A surrogate below `factor * form`, for a factor above zero."""
        centre, half = centre_and_half(*box)
        sums, hinges, rounding = [], [], form.own_rounding
        for part in form.parts:
            if isinstance(part, KernelSum):
                sums.append(relax_terms(part, factor, centre, half, self.recipe, unit))
                rounding += part.rounding
            elif isinstance(part, HingePart) and part.coefficient > 0:
                inner = self._form(part.inner, factor * part.coefficient, box, unit)
                hinges.append(replace(inner, floor=max(inner.floor, 0.0)))
            else:
                hinges.append(self._estimate(part, factor, box))

        # One allowance is for the search's values, and one for the same sums as computed here.
        constant = form.constant + float(form.slope @ (centre - form.origin)) - 2.0 * rounding
        affine = factor * _affine(form.slope * half, constant)
        coefficients = affine + sum(item.coefficients for item in sums)
        analytic = math.fsum([least_value(affine), *(item.floor for item in sums)])
        floor = max(analytic, least_value(coefficients)) + math.fsum(item.floor for item in hinges)
        curves = tuple(curve for item in sums for curve in item.curves)
        return Surrogate(coefficients, floor, curves, tuple(hinges))

    def _estimate(self, part: Part, factor: float, box: Floats) -> Surrogate:
        """The quadratic below a part, separated by `2 Q_jk z_j z_k >= -|Q_jk| (z_j^2 + z_k^2)`."""
        estimate = self._estimator.under(part, box[:1], box[1:])
        if part.magnitude == math.inf and not abs(estimate.floor[0]) < LARGEST:
            raise NoRelaxationError(is_empty=estimate.floor[0] == math.inf)
        quadratic, floor = factor * estimate.quadratics[0], factor * float(estimate.floor[0])
        floor = max(floor - 8.0 * ULP * abs(floor), -2.0 * factor * part.magnitude)
        if not np.isfinite(quadratic).all():
            return Surrogate(_affine(np.zeros(box.shape[1]), floor), floor)
        diagonal = np.diag(quadratic)[:-1]
        coupling = np.abs(quadratic[:-1, :-1] - np.diag(diagonal)).sum(axis=1)
        rounding = 2.0 * (len(quadratic) + 2) * ULP * np.abs(quadratic).sum()
        constant = quadratic[-1, -1] - rounding
        coefficients = np.concatenate([2.0 * quadratic[-1, :-1], diagonal - coupling, [constant]])
        return Surrogate(coefficients, max(floor, least_value(coefficients)))


def _affine(slopes: Floats, constant: float) -> Floats:
    return np.concatenate([slopes, np.zeros_like(slopes), [constant]])

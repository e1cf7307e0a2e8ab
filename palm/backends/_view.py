"""What a backend outside palm may know of a problem."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from palm._base.arrays import Floats, as_floats
from palm._base.errors import InputError

if TYPE_CHECKING:
    from palm._problem.problem import Problem


class ProblemView:
    """The problem that `NodeSolver.open` is given, as a minimisation. Its arrays are copies.

    Every feasible point meets what is here. A problem may have further rules, such as `at_most`
    or excluded points, which the search enforces: a bound that ignores a rule is still valid.

    Attributes:
        objective: The expression to minimise, so the negative of one that is maximised. None if
            palm has restated it, as it may for a subclass of `RelaxationSolver` alone.
        names: Of the inputs in the order of a box's columns, if they have any. The objective's
            own inputs are matched by name, and may be fewer.
        lower, upper: The whole box.
        discrete: Which inputs take only whole numbers or listed values.
        matrix, limits: The linear constraints, as `matrix @ x <= limits`, loosened for rounding.
        spread: The objective's range over a sample, as a scale for tolerances.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self.names, self.spread = problem, problem.inputs.names, problem.spread
        stated = -problem.expression if problem.maximize else problem.expression
        self.objective = None if problem.is_logarithm else stated
        self.lower, self.upper = problem.lower.copy(), problem.upper.copy()
        self.discrete, self.matrix = problem.domain.discrete.copy(), problem.rows.matrix.copy()
        self.limits = problem.rows.loosened(self.lower, self.upper)

    def values(self, points: Any) -> Floats:
        """The objective at each row of `points`."""
        return self._problem.values(self._checked(points))

    def excesses(self, points: Any) -> Floats:
        """For each point, a row with the excess of each nonlinear constraint `excess <= 0`."""
        points, forms = self._checked(points), self._problem.constraints
        return np.reshape([form.values(points) for form in forms], (len(forms), len(points))).T

    def _checked(self, points: Any) -> Floats:
        if (array := as_floats(points, "points")).shape[1:] != self.lower.shape:
            raise InputError(
                f"points has shape {array.shape}. Give a row of {len(self.lower)} for each point."
            )
        return array

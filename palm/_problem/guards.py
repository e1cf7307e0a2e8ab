"""The domains of the functions in a problem. A point outside one is infeasible."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from palm._algebra.expressions import (
    Applied,
    Expression,
    Linear,
    Magnitude,
    Placed,
    Product,
    Sum,
    placed_operands,
    substituted,
    values_at,
)
from palm._algebra.inputs import Inputs
from palm._algebra.maxima import Hinge, Maximum
from palm._algebra.substitution import Substitution
from palm._base.arrays import Bools, Floats
from palm._model.acquisition import Deviation, ExpectedImprovement
from palm._objective.flatten import flatten_operands
from palm._objective.form import Form


@dataclass(frozen=True, eq=False)
class Guard:
    """A function that is not defined everywhere, and its argument as a form."""

    applied: Applied
    columns: tuple[int, ...]
    argument: Form

    @property
    def operand(self) -> Expression:
        """The argument by itself. Without names, its inputs must be told where they stand."""
        operand, count = self.applied.operand, len(self.argument.slope)
        if operand.feature_names or self.columns == tuple(range(count)):
            return operand
        matrix = np.eye(count)[list(self.columns)]
        return substituted(operand, Substitution(Inputs(count, None), matrix, 0.0 * matrix[:, 0]))

    def holds_at(self, points: Floats) -> Bools:
        """Whether each point is in the domain.

        It must be clear of a pole for certain. At the edge of a root's domain, where rounding
        hides the sign, `predict` decides, so that it gives a number at any point returned.
        """
        function = self.applied.function
        low, high = self.argument.range_at(points)
        holds = (low > 0) | ((high < 0) & function.takes_negatives)
        for row in np.flatnonzero(~holds & (high >= 0) & function.takes_zero):
            holds[row] = (
                values_at(self.applied.operand, points[row : row + 1, self.columns])[0] >= 0
            )
        return holds

    def rules_out(self, lower: Floats, upper: Floats) -> Bools:
        """Which boxes lie wholly on a pole, as one may where an integer or a choice is settled."""
        if self.applied.function.takes_zero:
            return np.zeros(len(lower), dtype=np.bool_)
        return _vanishes(self.applied.operand, self.columns, lower, lower == upper)


def _vanishes(
    expression: Expression, columns: Sequence[int], points: Floats, fixed: Bools
) -> Bools:
    """Whether `predict` is zero or undefined at each point, and stays so as unfixed inputs move."""
    inner = [_vanishes(*placed, points, fixed) for placed in placed_operands(expression, columns)]
    vanishes = np.zeros(len(points), dtype=np.bool_)
    match expression:
        case Product() | Magnitude():
            vanishes |= np.any(inner, axis=0)
        case Sum() if expression.constant == 0:
            vanishes |= np.all(inner, axis=0)
        case Applied() if not abs(expression.function(np.zeros(1))[0]) > 0:
            vanishes |= inner[0]
    if (settled := fixed[:, _inputs_in_use(expression, columns)].all(axis=1)).any():
        vanishes[settled] |= values_at(expression, points[settled][:, list(columns)]) == 0
    return vanishes


def _inputs_in_use(expression: Expression, columns: Sequence[int]) -> list[int]:
    if isinstance(expression, Linear):
        return [columns[index] for index in np.flatnonzero(expression.coefficients).tolist()]
    if isinstance(expression, Sum | Product | Applied | Magnitude | Hinge | Maximum):
        operands = placed_operands(expression, columns)
        return [column for placed in operands for column in _inputs_in_use(*placed)]
    return list(columns)


def guards_of(placed: Iterable[Placed], box: Floats) -> tuple[Guard, ...]:
    """One for each logarithm, root and divisor among some expressions."""
    return tuple(
        Guard(item, columns, flatten_operands(item, columns, box)[0])
        for item, columns in placed
        if isinstance(item, Applied)
        and not (item.function.takes_negatives and item.function.takes_zero)
    )


def domain_limits(guards: Iterable[Guard]) -> list[Expression]:
    """Expressions that must be at most zero: as constraints, they steer and tighten the search."""
    arguments = (g.operand for g in guards if not g.applied.function.takes_negatives)
    return [-item for item in dict.fromkeys(arguments) if not is_never_negative(item)]


def is_never_negative(expression: Expression) -> bool:
    """Whether its form alone shows so, as for a sum of squares."""
    match expression:
        case Sum():
            terms = expression.terms
            return expression.constant >= 0 and all(
                c >= 0 and is_never_negative(e) for c, e in terms
            )
        case Applied():
            return bool(expression.function.range(*np.array([[-np.inf], [np.inf]]))[0] >= 0)
        case Product():
            return all(map(is_never_negative, expression.operands))
        case Maximum():
            return expression.least >= 0 or any(map(is_never_negative, expression.operands))
    return isinstance(expression, Magnitude | Hinge | Deviation | ExpectedImprovement)

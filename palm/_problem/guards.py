"""The domains of the functions in a problem. A point outside one is infeasible."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from palm._algebra.expressions import (
    Applied,
    Expression,
    Magnitude,
    Placed,
    Product,
    Sum,
    values_at,
)
from palm._algebra.maxima import Hinge, Maximum
from palm._base.arrays import Bools, Floats
from palm._model.acquisition import ExpectedImprovement, StandardDeviation
from palm._objective.flatten import flatten_operands
from palm._objective.form import Form


@dataclass(frozen=True, eq=False)
class Guard:
    """A function that is not defined everywhere, and its argument as a form."""

    applied: Applied
    columns: tuple[int, ...]
    argument: Form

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
    arguments = (g.applied.operand for g in guards if not g.applied.function.takes_negatives)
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
    return isinstance(expression, Magnitude | Hinge | StandardDeviation | ExpectedImprovement)

"""The greatest of several expressions, and constraints rewritten without one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from palm._algebra.expressions import (
    Expression,
    Joint,
    Magnitude,
    Pointwise,
    Sum,
    joint_inputs,
    placed_parts,
)
from palm._algebra.inputs import Inputs
from palm._base.arrays import Floats


class Hinge(Pointwise):
    """`max(operand, 0)`."""

    def _predict(self, points: Floats) -> Floats:
        return np.maximum(self.operand._predict(points), 0.0)


@dataclass(frozen=True, eq=False)
class Maximum(Joint):
    """The greatest of the operands and the number `least`, which may be minus infinity."""

    least: float

    def _predict(self, points: Floats) -> Floats:
        return np.max(self._each(points), axis=0, initial=self.least)  # type: ignore[no-any-return]


def maximum_of(items: Sequence[Expression | float]) -> Expression:
    """The greatest of some numbers and at least one expression."""
    operands: list[Expression] = []
    least = -math.inf
    for item in items:
        if isinstance(item, Maximum):
            operands, least = [*operands, *item.operands], max(least, item.least)
        elif isinstance(item, Expression):
            operands.append(item)
        else:
            least = max(least, item)
    return Maximum(tuple(dict.fromkeys(operands)), joint_inputs(operands), least)


def without_maxima(excess: Expression, most: int = 64) -> list[Expression]:
    """Up to `most` expressions that are all at most zero just where `excess` is.

    A maximum that adds to it gives one for each operand, which is smooth and may even be linear.
    """
    flat = Sum.of([(1.0, excess)])
    for coefficient, term in flat.terms:
        cases: list[Expression | float] = []
        if isinstance(term, Magnitude):
            cases = [term.operand, -term.operand]
        elif isinstance(term, Maximum):
            cases = [*term.operands, *([term.least] if term.least > -math.inf else [])]
        if coefficient > 0 and 0 < len(cases) <= most and _keeps_columns(term, flat.inputs):
            rest = [(1.0, flat), (-coefficient, term)]
            pieces = (Sum.of([*rest, (coefficient, case)]) for case in cases)
            return [item for piece in pieces for item in without_maxima(piece, most // len(cases))]
    return [excess]


def _keeps_columns(term: Expression, inputs: Inputs) -> bool:
    """Whether each part has the same inputs once it is taken out. One without names may not."""
    placed = placed_parts(term, inputs.columns_of(term))
    return all(list(columns) == inputs.columns_of(part) for part, columns in placed)

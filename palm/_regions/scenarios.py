"""Drifts that are possible at every set point, or at those that meet some conditions.

The worst case is at least as bad as any one of them, so they make a relaxation whose bound holds
for the true problem. Each is rounded inward for that reason.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from palm._algebra.expressions import Expression, Linear, substituted
from palm._algebra.inputs import Inputs
from palm._algebra.maxima import maximum_of
from palm._algebra.substitution import Substitution
from palm._base.arrays import Bools, Floats
from palm._regions.equalities import Equalities
from palm._regions.tolerances import Tolerances

_INWARD = 1e-9  # of a drift: far more than rounding, and far less than any gap
_ROOM = 1e-4  # the same, where a condition must hold with room at the set point that it came from


@dataclass(frozen=True, eq=False)
class Scenario:
    """A set point `x` can drift to `substitution(x)`, wherever `conditions @ [x, 1] >= 0`."""

    substitution: Substitution
    conditions: Floats

    @classmethod
    def through(
        cls,
        point: Floats,
        drifted: Floats,
        pinned: Bools,
        tolerances: Tolerances,
        equalities: Equalities,
        inputs: Inputs,
    ) -> Scenario:
        """One that takes a set point very nearly to `drifted`.

        Each input keeps its share of its drift, but the `pinned` keep their value, and a few
        others make up the equalities. Those two kinds may leave their drift: hence the conditions.
        """
        radii, eye = tolerances.radii(point), np.eye(len(point))
        shares = np.clip((drifted - point) / np.where(radii > 0, radii, np.inf), -1.0, 1.0)
        rooms = radii * (1.0 + 1e-6 - np.abs(shares))
        (absorber,) = equalities.absorbers(rooms[None])
        is_basic = absorber.any(axis=1)
        is_tight = (is_basic & (np.abs(shares) > 1.0 - _ROOM)).any()
        shares *= 1.0 - (_ROOM if is_tight else _INWARD)

        # The drift is `moves @ [x, 1]`, and may be `limits @ [x, 1]`, as `sign(point) x <= |x|`.
        limits = np.column_stack([eye * tolerances.relative * np.sign(point), tolerances.absolute])
        moves = np.where(
            pinned[:, None], np.column_stack([-eye, drifted]), shares[:, None] * limits
        )
        moves -= absorber @ (equalities.matrix @ moves)
        matrix = eye + moves[:, :-1]
        overshoots = ~(pinned | is_basic) & (np.abs(np.diag(matrix) - 1.0) > tolerances.relative)
        matrix[overshoots, overshoots] = np.nextafter(matrix[overshoots, overshoots], 1.0)

        doubtful, limits = pinned | is_basic, limits * (1.0 - 0.5 * _INWARD)
        conditions = np.vstack([(limits - moves)[doubtful], (limits + moves)[doubtful]])
        conditions /= np.tile(radii[doubtful], 2)[:, None]
        is_sure = ~conditions[:, :-1].any(axis=1) & (conditions[:, -1] >= 0)
        return cls(Substitution(inputs, matrix, moves[:, -1].copy()), conditions[~is_sure])

    @property
    def is_conditional(self) -> bool:
        return bool(len(self.conditions))

    def is_like(self, other: Scenario) -> bool:
        mine, theirs = self.substitution, other.substitution
        pairs = (mine.matrix, theirs.matrix), (mine.offsets, theirs.offsets)
        return all(np.allclose(*pair, rtol=1e-12, atol=0.0) for pair in pairs)

    def of(self, excess: Expression, scale: float) -> Expression:
        """An expression of the set point. Where it is zero or more, a possible drift makes
        `excess` at least as high. Without conditions that is so wherever it is."""
        inputs = self.substitution.inputs
        moved = substituted(excess, self.substitution.of_columns(inputs.columns_of(excess)))
        rooms = (Linear(row[:-1], inputs.names) + row[-1] for row in self.conditions)
        voids = [-scale * room for room in rooms]
        return -maximum_of([-moved, *voids]) if voids else moved

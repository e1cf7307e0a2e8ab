"""Bounds on many weighted sums of some objectives, from one quadratic below each objective."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Bools, Floats
from palm._bounds.forms.enclosure import harmless
from palm._bounds.quadratics.estimates import Estimate
from palm._bounds.quadratics.lagrangian import lagrangian_bounds


class WeightedSums(NamedTuple):
    """What is known of the objectives and the constraints. Each array has a row for each box."""

    floors: Floats
    quadratics: Floats
    excesses: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(
        cls,
        objectives: Sequence[Estimate],
        excesses: Sequence[Estimate],
        lower: Floats,
        upper: Floats,
    ) -> WeightedSums:
        floors, quadratics = (np.stack(x, 1) for x in zip(*objectives, *excesses, strict=True))
        count = len(objectives)
        floors[(floors[:, count:] > 0).any(axis=1) | (floors == math.inf).any(axis=1)] = math.inf
        return cls(
            floors[:, :count], quadratics[:, :count], harmless(quadratics[:, count:]), lower, upper
        )

    def rows(self, chosen: Bools) -> WeightedSums:
        return WeightedSums(*(array[chosen] for array in self))

    @np.errstate(invalid="ignore", over="ignore")
    def bounds(self, weights: Floats) -> tuple[Floats, Floats]:
        """`w @ objectives >= bound` at feasible points, for each box and each row `w >= 0`.

        Also returns a promising point for each. A bound is infinite where a box is empty.
        """
        precision = (weights.shape[1] + 3) * ULP
        errors = precision * np.abs(self.quadratics).sum(axis=(2, 3))
        floors = self.floors * (1.0 - precision * np.sign(self.floors))
        excesses, prices = self.excesses.copy(), np.full(self.excesses.shape[1], math.inf)
        bounds, points = [], []
        for row in weights:
            used = row > 0
            total = np.einsum("k,bkij->bij", row[used], self.quadratics[:, used], order="C")
            total[:, -1, -1] -= errors[:, used] @ row[used]
            box = self.lower.copy(), self.upper.copy()
            bound, point, _ = lagrangian_bounds(total, excesses, prices, math.inf, *box)
            bounds.append(np.fmax(np.fmax(bound, floors[:, used] @ row[used]), -math.inf))
            points.append(point)
        return np.stack(bounds, axis=1), np.stack(points, axis=1)

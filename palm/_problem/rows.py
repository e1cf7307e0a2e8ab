"""Linear constraints: reading them, checking points, and tightening boxes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from palm._base.arrays import LARGEST, ULP, Bools, Floats, as_floats
from palm._base.errors import InputError
from palm._problem.domain import Domain

_TOLERANCE = 1e-9  # of the size of a row's continuous terms


@dataclass(frozen=True, eq=False)
class Rows:
    """`matrix @ x <= limits`. An equality is two opposite rows.

    Rounding and tolerance are taken where a row is evaluated and not over the whole box, so that
    one wide bound or huge coefficient does not excuse a plain violation.
    """

    matrix: Floats
    limits: Floats
    limit_errors: Floats  # the rounding already in the limits
    ranges: Floats  # of each continuous input, and zero for a discrete one

    @classmethod
    def over(cls, domain: Domain, matrix: Floats, limits: Floats, limit_errors: Floats) -> Rows:
        """Keep the rows that can bind in the domain."""
        lower, upper = domain.lower, domain.upper
        with np.errstate(over="ignore"):
            magnitude = np.abs(matrix) @ np.maximum(-lower, upper)
        if not (magnitude < LARGEST).all():
            raise InputError(f"A linear constraint's terms exceed {LARGEST:.0e}. Rescale it.")
        # A limit far beyond a row's reach means the same when moved nearer, and stays finite.
        limits = np.clip(limits, -2.0 * magnitude - 1.0, 2.0 * magnitude + 1.0)
        binds = np.maximum(matrix * lower, matrix * upper).sum(axis=1) > limits
        ranges = np.where(domain.discrete, 0.0, upper - lower)
        return cls(matrix[binds], limits[binds], limit_errors[binds], ranges)

    def __len__(self) -> int:
        return len(self.limits)

    def loosened(self, lower: Floats, upper: Floats) -> Floats:
        """For each box, limits raised by all that rounding can do to a row there.

        So a bound covers the points that miss a limit only by rounding, as `0.1 + 0.2 <= 0.3` does.
        """
        magnitude: Floats = np.maximum(-lower, upper) @ np.abs(self.matrix).T
        return self.limits + (self.limit_errors + 4.0 * (len(self.ranges) + 4) * ULP * magnitude)

    def hold_at(self, points: Floats) -> Bools:
        """Whether each point meets every row, within the tolerance."""
        scale = _TOLERANCE * np.minimum(np.abs(points), self.ranges) + 4.0 * ULP * self.ranges
        limits = self.loosened(4.0 * points, 4.0 * points) + scale @ np.abs(self.matrix).T
        return np.asarray((points @ self.matrix.T <= limits + self.limit_errors).all(axis=1))

    def tighten(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Smaller boxes with the same feasible points. An empty one has `lower > upper`.

        With the other inputs at their most favourable ends, each input can use the slack alone.
        """
        if not len(self):
            return lower, upper
        lower, upper, is_empty = lower.copy(), upper.copy(), np.zeros(len(lower), dtype=np.bool_)
        for row, limits in zip(self.matrix, self.loosened(lower, upper).T, strict=True):
            rising, falling = np.where(row > 0, row, 0.0), np.where(row < 0, -row, 0.0)
            slack = limits - (lower @ rising - upper @ falling)
            is_empty |= slack < 0
            slack = np.maximum(slack, 0.0)[:, None]
            with np.errstate(all="ignore"):  # an input that is not in the row gets NaN or infinity
                if rising.any():
                    np.fmin(upper, lower + slack / rising, out=upper)
                if falling.any():
                    np.fmax(lower, upper - slack / falling, out=lower)
        upper[is_empty, 0] = np.nextafter(lower[is_empty, 0], -np.inf)
        return lower, upper


def read_linear_constraint(constraint: Any, dimension: int) -> tuple[Floats, Floats]:
    """scipy's `LinearConstraint` as `matrix @ x <= limits`."""
    dense = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
    matrix = np.atleast_2d(as_floats(dense, "A constraint's matrix"))
    if matrix.ndim != 2 or matrix.shape[1] != dimension:
        raise InputError(
            f"A constraint's matrix has shape {matrix.shape}, but needs {dimension} columns, "
            "one for each input."
        )
    low, high = (
        np.broadcast_to(as_floats(ends, "A constraint's limits", finite=False), len(matrix))
        for ends in (constraint.lb, constraint.ub)
    )
    if (low > high).any():
        row = int((low > high).argmax())
        raise InputError(f"A constraint has low {low[row]} above high {high[row]}. Swap them.")
    return np.concatenate([matrix, -matrix]), np.concatenate([high, -low])

"""Linear constraints: reading them, checking points, and tightening boxes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from palm._arrays import ULP, Bools, Floats, as_floats
from palm._errors import InputError

RELATIVE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Rows:
    """`matrix @ x <= limits`. An equality is two opposite rows.

    Attributes:
        rounding: The most by which a computed row can be off in the problem's box. A bound
            covers every point within this of feasible, so that 0.1 + 0.2 <= 0.3 is not cut off.
        tolerance: By how much a returned point may exceed a limit.
    """

    matrix: Floats
    limits: Floats
    rounding: Floats
    tolerance: Floats

    @classmethod
    def over(cls, box: Floats, matrix: Floats, limits: Floats, rounding: Floats) -> Rows:
        """Keep the rows that can bind in `box`. `rounding` is the error already in the limits."""
        sizes = np.abs(matrix)
        with np.errstate(over="ignore"):
            magnitude = sizes @ np.abs(box).max(axis=0)
        if not (magnitude < 1e150).all():
            raise InputError("A linear constraint's terms exceed 1e150 in size. Rescale it.")
        # A limit far beyond a row's reach means the same when moved nearer, and stays finite.
        limits = np.clip(limits, -2.0 * magnitude - 1.0, 2.0 * magnitude + 1.0)
        rounding = rounding + 2.0 * (matrix.shape[1] + 4) * ULP * magnitude
        tolerance = RELATIVE_TOLERANCE * (sizes @ (box[1] - box[0])) + 8.0 * rounding
        binds = np.maximum(matrix * box[0], matrix * box[1]).sum(axis=1) > limits
        return cls(matrix[binds], limits[binds], rounding[binds], tolerance[binds])

    def __len__(self) -> int:
        return len(self.limits)

    def hold_at(self, points: Floats) -> Bools:
        """Whether each point meets every row, within the tolerance."""
        return np.asarray((points @ self.matrix.T - self.limits <= self.tolerance).all(axis=1))

    def tighten(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Smaller boxes with the same feasible points. An empty one has `lower > upper`.

        With the other inputs at their most favourable ends, each input can use the slack alone.
        """
        for row, limit in zip(self.matrix, self.limits + 3.0 * self.rounding, strict=True):
            slack = limit - np.minimum(row * lower, row * upper).sum(axis=1, keepdims=True)
            with np.errstate(over="ignore"):
                reach = np.maximum(slack, 0.0) / np.where(row != 0, np.abs(row), 1.0)
            lower, upper = (
                np.where(row < 0, np.maximum(lower, upper - reach), lower),
                np.where(row > 0, np.minimum(upper, lower + reach), upper),
            )
            upper[:, :1] = np.where(slack < 0, np.nextafter(lower[:, :1], -np.inf), upper[:, :1])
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

"""Linear equalities on the inputs, such as a mixture's sum. A box is read together with them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from palm._base.arrays import TINY, Bools, Floats


@dataclass(frozen=True, eq=False)
class Equalities:
    """`matrix @ x == limits`. Nothing here proves anything: it only moves points."""

    matrix: Floats
    limits: Floats
    tolerance: float = 1e-11  # of a row's terms

    def __len__(self) -> int:
        return len(self.limits)

    @cached_property
    def tied(self) -> Bools:
        """The inputs that take part."""
        return np.asarray(self.matrix.any(axis=0))

    def residuals(self, points: Floats) -> Floats:
        return points @ self.matrix.T - self.limits

    def hold_at(self, points: Floats) -> Bools:
        sizes = np.abs(points) @ np.abs(self.matrix).T + np.abs(self.limits)
        return np.asarray((np.abs(self.residuals(points)) <= self.tolerance * sizes).all(axis=-1))

    def determined(self, units: Floats) -> Bools:
        """Those of the inputs with a unit that cannot move while the others are held."""
        scaled = self._normalised(units)
        return np.asarray(np.diag(np.linalg.pinv(scaled, rcond=1e-9) @ scaled) > 1.0 - 1e-12)

    def projected(
        self, points: Floats, lower: Floats, upper: Floats, units: Floats
    ) -> tuple[Floats, Floats]:
        """Points of a box moved onto the equalities, if they can be, in steps measured by `units`.

        Also returns each point's units, which are zero for an input that has met a face.
        """
        units = np.broadcast_to(units, points.shape)
        for _ in range(np.count_nonzero(self.tied) + 1 if len(self) else 0):
            aims = points - (self._inverses(units) @ self.residuals(points)[..., None])[..., 0]
            points = np.clip(aims, lower, upper)
            if (points == aims).all():
                break
            units = units * (points == aims)
        return points, units

    def along(self, gradients: Floats, units: Floats) -> Floats:
        """The gradient of a function of the projected point, from that at the projected point."""
        if not len(self):
            return gradients
        shares = (gradients[:, None] @ self._inverses(units))[:, 0]
        return np.asarray((gradients - shares @ self.matrix) * ((units > 0) | ~self.tied))

    def absorbers(self, rooms: Floats) -> Floats:
        """For each row, a matrix `B` for which `x - B @ residuals(x)` meets the equalities.

        It moves as few inputs as it can, and those with the most room, like a simplex basis.
        """
        basic, rest, rows = np.zeros(rooms.shape), self._normalised(rooms), np.arange(len(rooms))
        for _ in range(len(self)):  # QR with pivoting, for all rows at once
            norms = np.linalg.norm(rest, axis=1)
            pivots, longest = norms.argmax(axis=1), norms.max(axis=1)
            basic[rows, pivots] += longest > 1e-12
            direction = (rest[rows, :, pivots] / (longest[:, None] + TINY))[..., None]
            rest = rest - direction @ (direction.mT @ rest)
        return self._inverses(basic)

    def _normalised(self, units: Floats) -> Floats:
        scaled = self.matrix * units[..., None, :]
        return np.asarray(scaled / (np.abs(scaled).max(axis=-1, keepdims=True, initial=0.0) + TINY))

    def _inverses(self, units: Floats) -> Floats:
        """For each row of units, the shortest step that makes up each unit residual."""
        sizes = np.abs(self.matrix * units[:, None]).max(axis=2, initial=0.0)
        scaled = self._normalised(units)
        if len(self) == 1:  # the usual case, and many times quicker
            inverses = scaled.mT / (np.vecdot(scaled, scaled)[:, None] + TINY)
        else:
            inverses = np.linalg.pinv(scaled, rcond=1e-12)
        return np.asarray(units[..., None] * inverses / np.where(sizes > 0, sizes, np.inf)[:, None])

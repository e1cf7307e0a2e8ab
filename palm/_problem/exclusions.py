"""Points that must not be returned, each with a zone around it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from palm._base.arrays import ULP, Bools, Floats, Ints
from palm._compiled.jit import compiled
from palm._problem.domain import Domain

SAME_RUN = 1e-3  # of a continuous input's range, on the scale on which it is searched
_SLIP = 2.0**-22  # of a discrete value that has been through single precision, or a model's origin


@dataclass(frozen=True, eq=False)
class Exclusions:
    """Closed boxes, one in each row, in which no point is feasible."""

    lower: Floats
    upper: Floats

    @classmethod
    def around(
        cls, points: Floats, apart: float | None, domain: Domain, on_scale: bool = False
    ) -> Exclusions:
        """Zones that reach the share `apart` of each range. A NaN in a point stands for any value.

        With `None`, they hold just what a person would call the same experiment. Different labels
        are always apart. With `on_scale`, the share is of the scale on which an input is searched.
        """
        is_any, ranges = np.isnan(points), domain.upper - domain.lower
        points = _snapped(np.where(is_any, domain.lower, points), domain)
        if apart is None:
            widths = domain.widths(domain.lower, domain.upper) * ~domain.discrete
            reach = SAME_RUN * widths * np.abs(domain.stretch_at(points))
        else:
            reach = apart * ranges * ~domain.labelled
        reach = reach + 4.0 * ULP * (np.abs(points) + reach) * (reach > 0)
        reach = np.where(is_any, math.inf, reach)
        lower, upper = points - reach, points + reach
        for axis, shift in domain.log_shifts.items() if on_scale and apart else ():
            ratio = math.exp((apart or 0.0) * domain.widths(domain.lower, domain.upper)[axis])
            own, size = ~is_any[:, axis], points[~is_any[:, axis], axis] + shift
            lower[own, axis], upper[own, axis] = size / ratio - shift, size * ratio - shift
        matters = ((lower <= domain.upper) & (domain.lower <= upper)).all(axis=1)
        return cls(lower[matters], upper[matters])

    def __len__(self) -> int:
        return len(self.lower)

    def __or__(self, other: Exclusions) -> Exclusions:
        return Exclusions(*map(np.vstack, [(self.lower, other.lower), (self.upper, other.upper)]))

    def zones_at(self, points: Floats) -> Ints:
        """For each point, a zone that holds it, or -1."""
        zones = np.empty(len(points), dtype=np.int64)
        _shave(
            self.lower, self.upper, np.array(points, order="C"), np.array(points, order="C"), zones
        )
        return zones

    def holds_at(self, points: Floats) -> Bools:
        return self.zones_at(points) < 0

    def tighten(self, lower: Floats, upper: Floats, domain: Domain) -> tuple[Floats, Floats]:
        """Smaller boxes with the same feasible points. An empty one has some `lower > upper`."""
        (low, high), zones = np.array([lower, upper]), np.empty(len(lower), dtype=np.int64)
        _shave(self.lower, self.upper, low, high, zones)
        shaved = ((low != lower) | (high != upper)).any(axis=1)
        lower, upper = low, high
        if shaved.any():  # what is left may be one point, which the search could never be rid of
            lower, upper = domain.tighten(low, high)
            shaved &= (lower == upper).all(axis=1)
            zones[shaved] = np.maximum(zones[shaved], self.zones_at(lower[shaved]))
        upper[zones >= 0, 0] = np.nextafter(lower[zones >= 0, 0], -np.inf)
        return lower, upper

    def sides(self, zone: int, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The parts of a box that lie beyond each face of a zone. They overlap."""
        axes = np.arange(len(lower))
        low, high = np.tile(lower, (2 * len(axes), 1)), np.tile(upper, (2 * len(axes), 1))
        high[axes, axes] = np.minimum(upper, np.nextafter(self.lower[zone], -np.inf))
        low[len(axes) + axes, axes] = np.maximum(lower, np.nextafter(self.upper[zone], np.inf))
        kept = (low <= high).all(axis=1)
        return low[kept], high[kept]


def _snapped(points: Floats, domain: Domain) -> Floats:
    """The points, with each value that misses a discrete or fixed one by rounding put right."""
    allowed = domain.rounded(np.clip(points, domain.lower, domain.upper))
    slip = np.where(domain.integers, np.minimum(np.abs(allowed), 1e3), np.abs(allowed)) * _SLIP
    is_near = np.abs(points - allowed) <= slip + 1e-12 * (domain.upper - domain.lower)
    return np.where(is_near & (domain.discrete | (domain.lower == domain.upper)), allowed, points)


@compiled
def _shave(starts: Floats, ends: Floats, lower: Floats, upper: Floats, zones: Ints) -> None:
    """Note a zone that holds each box. One that does on all axes but one may take an end off."""
    for box in range(len(lower)):
        zones[box] = -1
        for zone in range(len(starts)):
            misses = missed = 0
            for axis in range(lower.shape[1]):
                start, end = starts[zone, axis], ends[zone, axis]
                if lower[box, axis] < start or upper[box, axis] > end:
                    is_apart = upper[box, axis] < start or lower[box, axis] > end
                    misses, missed = misses + 1 + is_apart, axis
                    if misses > 1:
                        break
            if misses == 0:
                zones[box] = zone
                break
            if misses == 1 and lower[box, missed] >= starts[zone, missed]:
                lower[box, missed] = np.nextafter(ends[zone, missed], math.inf)
            elif misses == 1 and upper[box, missed] <= ends[zone, missed]:
                upper[box, missed] = np.nextafter(starts[zone, missed], -math.inf)

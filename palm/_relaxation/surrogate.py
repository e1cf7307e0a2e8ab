"""Functions that lie below the problem's on one box, and that a solver can minimise.

The box is `x = centre + half * z` with `z` in `[-1, 1]^D`. Every squared distance is linear in the
lifted point `[z, z^2, 1]`, so `D` quadratic links serve all the terms.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from palm._base.arrays import ULP, Floats

_STEPS = np.linspace(-1.0, 1.0, 9)


class NoRelaxationError(Exception):
    """On this box a function is too large for a solver, or is nowhere defined."""

    def __init__(self, is_empty: bool) -> None:
        super().__init__(is_empty)
        self.is_empty = is_empty


def lift(points: Floats) -> Floats:
    return np.concatenate([points, points**2, np.ones((len(points), 1))], axis=1)


def lowest_point(coefficients: Floats) -> Floats:
    """Where `coefficients @ lift(z)` is least."""
    slopes, curvatures = coefficients[:-1].reshape(2, -1)
    return parabola_minimisers(slopes, curvatures, -1.0, 1.0)


def least_value(coefficients: Floats) -> float:
    """At most `coefficients @ lift(z)`, for every `z`."""
    terms = coefficients[:-1] * lift(lowest_point(coefficients)[None])[0, :-1]
    rounding = 8.0 * ULP * float(np.abs(coefficients[:-1]).sum())
    return math.fsum([*terms, coefficients[-1], -rounding])


def parabola_minimisers(
    slopes: Floats, curvatures: Floats, lower: Floats | float, upper: Floats | float
) -> Floats:
    """Where each `slope * x + curvature * x^2` is least between `lower` and `upper`."""
    at_lower, at_upper = slopes + 2.0 * curvatures * lower, slopes + 2.0 * curvatures * upper
    ends = np.where(at_lower + at_upper > 0, lower, upper)
    return np.divide(-0.5 * slopes, curvatures, out=ends, where=(at_lower < 0) & (at_upper > 0))


@dataclass(frozen=True, eq=False)
class TermCurve:
    """A piecewise-linear function of one term's position `p`, from 0 (nearest) to 1 (farthest).

    The position obeys `(1 - bend) p + bend p^2 = link @ lift(z)`. With no bend it measures
    squared distance, and otherwise distance.
    """

    link: Floats
    bend: float
    knots: Floats
    heights: Floats
    convex: bool  # so that nothing is lost by taking its hull

    @property
    def play(self) -> float:
        """How loosely the link holds. Near a centre, a root would magnify its rounding."""
        return 1e-8 if self.bend else 0.0

    def values(self, lifted: Floats) -> Floats:
        """The least height that the link allows at each lifted point."""
        shares = lifted @ self.link
        if not self.bend:
            return np.interp(shares, self.knots, self.heights)
        shares, straight = (
            np.maximum([shares - self.play, shares + self.play], 1e-300),
            1.0 - self.bend,
        )
        positions = 2.0 * shares / (straight + np.sqrt(straight**2 + 4.0 * self.bend * shares))
        return np.minimum(*np.interp(positions, self.knots, self.heights))  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """`coefficients @ lift(z) + sum(curves) + sum(max(hinge, hinge.floor))`.

    `floor` is a number that also lies below the true function, found in closed form.
    """

    coefficients: Floats
    floor: float
    curves: tuple[TermCurve, ...] = ()
    hinges: tuple[Surrogate, ...] = ()

    @cached_property
    def ceiling(self) -> float:
        """The surrogate's greatest value, or more."""
        peaks = [curve.heights.max() for curve in self.curves]
        peaks += [max(hinge.ceiling, hinge.floor) for hinge in self.hinges]
        return math.fsum([-least_value(-self.coefficients), *peaks])

    @property
    def most_curves(self) -> int:
        return max([len(self.curves), *(hinge.most_curves for hinge in self.hinges)])

    def values(self, lifted: Floats) -> Floats:
        values = lifted @ self.coefficients
        for curve in self.curves:
            values += curve.values(lifted)
        for hinge in self.hinges:
            values += np.maximum(hinge.values(lifted), hinge.floor)
        return values


@dataclass(frozen=True, eq=False)
class BoxRelaxation:
    """Minimise `objective` over the box, subject to `constraint <= 0` for each."""

    centre: Floats
    half: Floats
    objective: Surrogate
    constraints: tuple[Surrogate, ...]

    @property
    def floor(self) -> float:
        """A lower bound that needs no solver."""
        is_empty = any(constraint.floor > 0 for constraint in self.constraints)
        return math.inf if is_empty else self.objective.floor

    @property
    def most_curves(self) -> int:
        """The number of curves in the function that has the most."""
        return max(function.most_curves for function in (self.objective, *self.constraints))

    def values(self, points: Floats) -> Floats:
        """The objective at each `z`, or infinity where a constraint is broken."""
        lifted = lift(points)
        values = self.objective.values(lifted)
        for constraint in self.constraints:
            values[constraint.values(lifted) > 0] = math.inf
        return values

    def probe(self, cutoff: float) -> tuple[float, Floats]:
        """A low value and its `z`, by a short coordinate search that ends once below `cutoff`.

        No solver can prove a bound above this value.
        """
        dimension = len(self.centre)
        axes = np.arange(dimension)
        trials = np.vstack([lowest_point(self.objective.coefficients), _scatter(dimension)])
        for reach in (2.0, 1.0, 0.5, 0.125, None):
            values = self.values(trials)
            value, point = float(values.min()), trials[values.argmin()]
            if value < cutoff or reach is None:
                break
            moves = np.tile(point, (dimension, len(_STEPS), 1))
            moves[axes, :, axes] += reach * _STEPS
            trials = np.clip(moves.reshape(-1, dimension), -1.0, 1.0)
        return value, point


@cache
def _scatter(dimension: int) -> Floats:
    """Fixed points of the box, many of them on its faces, where minima tend to lie."""
    return np.clip(np.random.default_rng(0).uniform(-1.6, 1.6, (96, dimension)), -1.0, 1.0)

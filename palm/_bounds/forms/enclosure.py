"""A function held between two quadratics on each box: what products and functions are built from.

Near a pole nothing may be known. The floor and the quadratic are then minus infinity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from palm._base.arrays import LARGEST, ULP, Floats
from palm._bounds.quadratics.estimates import Estimate, typical_height


class Enclosure(NamedTuple):
    """Under-estimators of a function and of its negative."""

    below: Estimate
    negated: Estimate

    @property
    def low(self) -> Floats:
        return self.below.floor

    @property
    def high(self) -> Floats:
        return -self.negated.floor

    @property
    def mirrored(self) -> Enclosure:
        return Enclosure(self.negated, self.below)

    def times(self, weight: Floats) -> tuple[Floats, Estimate]:
        """`weight * function`, for weights of either sign, as a term for `combine`."""
        rises = weight >= 0
        floor = np.where(rises, self.below.floor, self.negated.floor)
        quadratics = np.where(rises[:, None, None], self.below.quadratics, self.negated.quadratics)
        return np.abs(weight), Estimate(floor, quadratics)

    def about(self, pivot: Floats) -> Departure:
        """How the function departs from a number on each box."""
        plane = self.below.quadratics[:, -1] - self.negated.quadratics[:, -1]
        least = _least_above(self.below.quadratics, plane[:, :-1])
        most = -_least_above(self.negated.quadratics, -plane[:, :-1])
        plane[:, -1] = 0.5 * (least + most) - pivot
        rounding = 4.0 * ULP * (np.abs(least) + np.abs(most) + np.abs(pivot))
        reach = np.maximum(self.high - pivot, pivot - self.low) * (1.0 + 4.0 * ULP)
        return Departure(plane, 0.5 * (most - least) + rounding, reach)


class Departure(NamedTuple):
    """A function that is within `error` of `plane @ [z, 1]`, and within `reach` of zero."""

    plane: Floats
    error: Floats
    reach: Floats


def _least_above(quadratics: Floats, slopes: Floats) -> Floats:
    """At most `quadratic - slopes @ z`, term by term."""
    curvature, constant = quadratics[:, :-1, :-1], quadratics[:, -1, -1]
    tilt = np.abs(2.0 * quadratics[:, -1, :-1] - slopes).sum(axis=1)
    size = np.abs(curvature).sum(axis=(1, 2)) + tilt
    rising = np.maximum(np.einsum("bjj->bj", curvature), 0.0).sum(axis=1)
    rounding = (quadratics.shape[1] + 2) ** 2 * ULP * size + 4.0 * ULP * np.abs(constant)
    least: Floats = constant - (size - rising) - rounding
    return least


def flat(floor: Floats, side: int) -> Estimate:
    """A constant on each box."""
    quadratics = np.zeros((len(floor), side, side))
    quadratics[:, -1, -1] = np.where(floor < -LARGEST, -np.inf, np.minimum(floor, LARGEST))
    return Estimate(floor, quadratics)


def mended(estimate: Estimate) -> Estimate:
    """The estimate, with its floor in place of each quadratic that has overflowed or is lower.

    A floor of NaN becomes minus infinity.
    """
    floor, quadratics = np.fmax(estimate.floor, -np.inf), estimate.quadratics
    sound = np.abs(quadratics).max(axis=(1, 2), initial=0.0) < LARGEST
    swing = 2.0 * np.abs(quadratics[:, -1, :-1]).sum(axis=1)
    if (useless := ~(sound & (typical_height(quadratics) + 0.5 * swing >= floor))).any():
        quadratics = quadratics.copy()
        quadratics[useless] = flat(floor[useless], quadratics.shape[1]).quadratics
    return Estimate(floor, quadratics)


def harmless(excesses: Floats) -> Floats:
    """In place: constraints of which nothing is known become constants that are always met."""
    unknown = ~(excesses[..., -1, -1] > -np.inf)
    excesses[unknown] = 0.0
    excesses[unknown, -1, -1] = -1.0
    return excesses

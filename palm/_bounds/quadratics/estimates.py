"""Under-estimators for a batch of boxes, and their arithmetic."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._bounds.quadratics.box import minimum, quadratic_work, separable_minimum
from palm._compiled.jit import compiled


class Estimate(NamedTuple):
    """For each box, a constant and a quadratic that both lie below some function."""

    floor: Floats  # (boxes,)
    quadratics: Floats  # (boxes, D + 1, D + 1)


def affine(constant: Floats, linear: Floats) -> Estimate:
    """`constant + linear @ z` on each box. The caller allows for the error in those two."""
    count, dimension = linear.shape
    quadratics = np.zeros((count, dimension + 1, dimension + 1))
    quadratics[:, -1, :-1] = quadratics[:, :-1, -1] = 0.5 * linear
    quadratics[:, -1, -1] = constant
    reach = np.abs(linear).sum(axis=1) * (1.0 + (dimension + 4) * ULP)
    return Estimate(constant - (reach + 2.0 * ULP * np.abs(constant)), quadratics)


def combine(
    terms: Iterable[tuple[Floats | float, Estimate]], constant: Floats | float = 0.0
) -> Estimate:
    """Under-estimators of `constant + sum(weight * function)`, for weights of zero or more."""
    pairs = [(np.reshape(weight, -1), estimate) for weight, estimate in terms]
    precision = (len(pairs) + 3) * ULP
    floor = constant - precision * np.abs(constant) + np.zeros_like(pairs[0][1].floor)
    quadratics = np.zeros_like(pairs[0][1].quadratics)
    quadratics[:, -1, -1] = floor
    for weight, estimate in pairs:
        floor += weight * (estimate.floor - precision * np.abs(estimate.floor))
        quadratics += weight[:, None, None] * estimate.quadratics
        quadratics[:, -1, -1] -= precision * weight * np.abs(estimate.quadratics).sum(axis=(1, 2))
    return Estimate(floor, quadratics)


def typical_height(quadratics: Floats) -> Floats:
    """Each quadratic's mean over the vertices, where minima mostly lie, and the centre."""
    heights: Floats = quadratics[:, -1, -1] + 0.75 * np.einsum("bjj->b", quadratics[:, :-1, :-1])
    return heights


def minima(quadratics: Floats) -> Floats:
    """A lower bound on each quadratic over its box."""
    bounds = np.empty(len(quadratics))
    _minimise_each(
        np.ascontiguousarray(quadratics), bounds, quadratic_work(quadratics.shape[1] - 1)
    )
    return bounds


def tightened(estimate: Estimate) -> Estimate:
    """Raise each floor to its quadratic's minimum."""
    return estimate._replace(floor=np.fmax(estimate.floor, minima(estimate.quadratics)))


@compiled
def _minimise_each(quadratics: Floats, bounds: Floats, work: Floats) -> None:
    for index in range(len(bounds)):
        separable = separable_minimum(quadratics[index], work)
        coupled = minimum(quadratics[index], work)
        bounds[index] = coupled if coupled > separable else separable

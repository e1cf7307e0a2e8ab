"""Bounds on the posterior standard deviation, and on the expected improvement."""

import numpy as np

from palm._base.arrays import ULP, Floats, Ints
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate, affine, combine, minima, typical_height
from palm._bounds.sums.taylor import remainder_variance
from palm._model.components import kernel_of
from palm._model.kernels import smoothness
from palm._model.normal import improvement, improvement_slopes
from palm._model.posterior import Posterior
from palm._objective.deviation import DeviationPart

_SHARP = 1e-12  # a relative error in a standard deviation that is not worth reducing


def deviation_estimates(
    part: DeviationPart, lower: Floats, upper: Floats
) -> tuple[Estimate, Estimate]:
    """Under-estimators of `sd` and of `-sd`, leaving out the part's coefficient.

    Let `q(z)` be the posterior variance of the process's tangent plane at the centre. A standard
    deviation is a seminorm, and the posterior's lies below the prior's, so

        |sd - sqrt(q)| <= sqrt(sum over components of variance * V_1(r)).

    `sqrt(q)` is convex, so it lies above its tangent plane, and below `(q + s^2) / 2s` for any `s`.
    """
    centre, half = centre_and_half(lower[:, part.columns], upper[:, part.columns])
    remainder = _remainder(part, centre, half)
    flat = np.zeros(lower.shape)
    below = affine(np.full(len(lower), np.sqrt(part.expression.noise) * (1.0 - 2.0 * ULP)), flat)
    above = affine(np.full(len(lower), -part.ceiling), flat)
    useful = np.flatnonzero(remainder < part.ceiling)  # the others are spared the solve
    if not len(useful):
        return below, above

    own, errors = _joint(part, centre[useful], half[useful], remainder[useful])
    own[:, -1, -1] += part.expression.noise
    errors[:, -1] += np.sqrt(2.0 * ULP * np.abs(own[:, -1, -1]))
    central_error, error = errors[:, -1], errors.sum(axis=1)
    places = np.append(part.columns, lower.shape[1])
    variance = np.zeros((len(useful), lower.shape[1] + 1, lower.shape[1] + 1))
    variance[:, places[:, None], places] = 0.5 * (own + own.mT)
    central = variance[:, -1, -1].copy()

    weight = 1.0 / np.sqrt(np.maximum(central, 0.0) + central_error**2 + 1e-300)
    plane = affine(central - central_error * error, variance[:, -1, :-1])
    _improve(below, useful, combine([(weight * (1.0 - 4.0 * ULP), plane)], -remainder[useful]))

    variance[:, -1, -1] += error**2
    pivot = np.sqrt(np.maximum(typical_height(variance), error**2) + 1e-300)
    negated = Estimate(minima(-variance), -variance)
    parabola = combine(
        [(0.5 / pivot, negated)], -(0.5 * pivot + remainder[useful]) * (1.0 + 8.0 * ULP)
    )
    peak = (np.sqrt(np.maximum(-negated.floor, 0.0)) + remainder[useful]) * (1.0 + 4.0 * ULP)
    _improve(above, useful, parabola._replace(floor=-peak))
    return below, above


def _joint(
    part: DeviationPart, centre: Floats, half: Floats, remainder: Floats
) -> tuple[Floats, Floats]:
    """`Posterior.joint`, done again with care for boxes that lose more to rounding than to size."""
    posterior = part.expression.posterior
    covariance, errors = posterior.joint(centre, half)
    error, variance = errors.sum(axis=1) ** 2, np.abs(covariance[:, -1, -1]) + part.expression.noise
    loss = error / np.sqrt(variance + error + 1e-300)
    if (blurred := loss > np.maximum(remainder, _SHARP * np.sqrt(variance))).any():
        covariance[blurred], errors[blurred] = posterior.careful.joint(
            centre[blurred], half[blurred]
        )
    return covariance, errors


def _remainder(part: DeviationPart, centre: Floats, half: Floats) -> Floats:
    """The deviation of the process less its tangent plane, or less its value for Matérn 1/2."""
    terms = part.expression.posterior.terms
    each = [weight * _own_remainder(posterior, centre, half) for weight, posterior in terms]
    return np.asarray(np.hypot.reduce(each) * (1.0 + 4.0 * (len(terms) - 1) * ULP))


def _own_remainder(posterior: Posterior, centre: Floats, half: Floats) -> Floats:
    variance = np.zeros(len(half))
    for component in posterior.model.components:
        kernel, order = kernel_of(component), min(1, smoothness(kernel_of(component)))
        radius = ((half / component.lengthscales) ** 2).sum(axis=1)
        variance += component.variance * remainder_variance(kernel, order, radius)
    return np.sqrt(posterior.inflation * variance) + posterior.slip(centre)


def _improve(estimate: Estimate, rows: Ints, other: Estimate) -> None:
    """Take the other's floors and quadratics for those rows, where they are higher."""
    estimate.floor[rows] = np.fmax(estimate.floor[rows], other.floor)
    higher = typical_height(other.quadratics) > typical_height(estimate.quadratics[rows])
    estimate.quadratics[rows[higher]] = other.quadratics[higher]


def improvement_below(gain: Estimate, deviation: Estimate, error: float) -> Estimate:
    """`EI(g, s) >= Phi(c) g + phi(c) s` for any `c`: it is convex and homogeneous.

    It also rises with both arguments, so their floors give its floor.
    """
    heights = typical_height(gain.quadratics), np.maximum(typical_height(deviation.quadratics), 0.0)
    by_gain, by_deviation = improvement_slopes(*heights)
    plane = combine([(by_gain, gain), (by_deviation, deviation)], -error)
    corner = improvement(gain.floor, np.maximum(deviation.floor, 0.0))
    return plane._replace(floor=np.fmax(plane.floor, np.maximum(corner - error, 0.0)))


def improvement_above(minus_gain: Estimate, minus_deviation: Estimate, error: float) -> Estimate:
    """An under-estimator of `-EI`, from those of its negated arguments.

    `EI` rises with both, so it is at most `EI(G, S)` for their over-estimators. Those range over a
    rectangle, where the convex `EI` lies below any plane that clears the four corners.
    """
    peak = improvement(-minus_gain.floor, -minus_deviation.floor) + error
    gains, deviations = (
        np.stack([minima(-estimate.quadratics), -minima(estimate.quadratics)])
        for estimate in (minus_gain, minus_deviation)
    )
    deviations = np.maximum(deviations, 0.0)  # an over-estimator of a deviation is never negative
    corners = improvement(gains[:, None], deviations[None, :])
    slopes = [
        np.clip((rise.mean(axis=0) / np.maximum(ends[1] - ends[0], 1e-300)), 0.0, 1.0)
        for rise, ends in (
            (corners[1] - corners[0], gains),
            (corners[:, 1] - corners[:, 0], deviations),
        )
    ]
    intercept = (corners - slopes[0] * gains[:, None] - slopes[1] * deviations).max(axis=(0, 1))
    intercept += 64.0 * ULP * (np.abs(gains).max(axis=0) + deviations[1])
    plane = combine([(slopes[0], minus_gain), (slopes[1], minus_deviation)], -intercept)
    return plane._replace(floor=np.fmax(plane.floor, -peak))

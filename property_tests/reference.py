"""Models evaluated from their textbook formulas, sharing no code with palm."""

import itertools

import mpmath
import numpy as np
from scipy.optimize import minimize

DIGITS = 50


def correlation(kernel, shape, r, lib=np):
    """The kernel at distance `r`, in the arithmetic of `lib`: NumPy or mpmath."""
    if kernel == "rbf":
        return lib.exp(-r * r / 2)
    if kernel == "rational_quadratic":
        return lib.exp(-shape * lib.log1p(r * r / (2 * shape)))
    if kernel == "matern12":
        return lib.exp(-r)
    if kernel == "matern32":
        a = lib.sqrt(3 * r * r)
        return (1 + a) * lib.exp(-a)
    assert kernel == "matern52"
    a = lib.sqrt(5 * r * r)
    return (1 + a + a * a / 3) * lib.exp(-a)


def covariance(model, left, right):
    """The prior covariance between two sets of points, in extended precision."""
    differences = np.asarray(left, np.longdouble)[:, None] - np.asarray(right, np.longdouble)
    total = np.zeros(differences.shape[:2], np.longdouble)
    for part in model.components:
        r = np.sqrt(((differences / part.lengthscales) ** 2).sum(axis=2))
        total += part.variance * correlation(part.kernel, part.shape, r)
    return total


def mean(model, points):
    """The mean at many points, in extended precision."""
    points = np.asarray(points, np.longdouble)
    return model.offset + points @ model.slope + covariance(model, points, model.X) @ model.alpha


def variance_function(model, noise):
    """An exact GP's latent variance as a function of many points, in extended precision."""
    factor = covariance(model, model.X, model.X) + noise * np.eye(len(model.X))
    for row in range(len(factor)):  # Cholesky's, in the lower triangle
        factor[row:, row] -= factor[row:, :row] @ factor[row, :row]
        factor[row:, row] /= np.sqrt(factor[row, row])

    def variances(points):
        solved = covariance(model, model.X, points)
        for row in range(len(factor)):
            solved[row] = (solved[row] - factor[row, :row] @ solved[:row]) / factor[row, row]
        return sum(part.variance for part in model.components) - (solved**2).sum(axis=0)

    return variances


def _exact_covariance(model, x, y):
    total = mpmath.mpf(0)
    for part in model.components:
        steps = zip(x, y, part.lengthscales, strict=True)
        r = mpmath.sqrt(
            sum(((mpmath.mpf(a) - mpmath.mpf(b)) / length) ** 2 for a, b, length in steps)
        )
        total += part.variance * correlation(part.kernel, part.shape, r, mpmath)
    return total


@mpmath.workdps(DIGITS)
def exact_mean(model, point):
    """The mean at one point, to 50 digits."""
    terms = zip(model.X, model.alpha, strict=True)
    kernels = sum(_exact_covariance(model, point, centre) * weight for centre, weight in terms)
    return model.offset + mpmath.fdot(point, model.slope) + kernels


@mpmath.workdps(DIGITS)
def exact_deviations(model, noise, points):
    """An exact GP's latent standard deviation at each point, to 50 digits less the conditioning."""
    matrix = mpmath.matrix([[_exact_covariance(model, a, b) for b in model.X] for a in model.X])
    inverse = (matrix + mpmath.mpf(noise) * mpmath.eye(len(model.X))) ** -1
    deviations = []
    for point in points:
        cross = mpmath.matrix([_exact_covariance(model, point, centre) for centre in model.X])
        variance = _exact_covariance(model, point, point) - (cross.T * inverse * cross)[0]
        deviations.append(mpmath.sqrt(max(variance, 0)))
    return deviations


@mpmath.workdps(DIGITS)
def exact_improvement(gain, deviation):
    """`E max(gain + deviation * Z, 0)` for a standard normal `Z`."""
    score = gain / (deviation + mpmath.mpf("1e-200"))
    if abs(score) > 100:
        return max(gain, 0)
    return gain * mpmath.ncdf(score) + deviation * mpmath.npdf(score)


@mpmath.workdps(DIGITS)
def exact_log_probability(gain, deviation):
    """`log P(gain + deviation * Z >= 0)`."""
    score = gain / deviation
    return mpmath.log(mpmath.ncdf(score)) if score < 0 else mpmath.log1p(-mpmath.ncdf(-score))


@mpmath.workdps(3 * DIGITS)  # the two terms cancel
def exact_log_improvement(gain, deviation):
    """The logarithm of `exact_improvement`."""
    score = gain / deviation
    return mpmath.log(gain * mpmath.ncdf(score) + deviation * mpmath.npdf(score))


def hard_points(centres, lower, upper, count=24):
    """Vertices, the centre, projections of training points, and random points of a box."""
    rng, dimension = np.random.default_rng(0), len(lower)
    if dimension <= 6:
        corners = np.array(list(itertools.product([False, True], repeat=dimension)))
    else:
        corners = rng.random((64, dimension)) < 0.5
    inside = lower + rng.random((count, dimension)) * (upper - lower)
    on_faces = np.where(rng.random(inside.shape) < 0.5, inside, rng.choice([lower, upper], count))
    points = [np.where(corners, upper, lower), [(lower + upper) / 2], centres, inside, on_faces]
    return np.clip(np.concatenate(points), lower, upper)


def with_local_minimiser(function, points, lower, upper):
    """The points, and a local minimiser of `function` reached from the best of them."""
    values = function(points)
    width, scale = upper - lower, float(np.ptp(values))
    if not (scale > 0 and width.any()):
        return points

    def at(unit):
        return np.clip(lower + unit * width, lower, upper)

    def scaled(unit):
        stencil = np.vstack(
            [unit, unit + 1e-6 * np.eye(len(unit)), unit - 1e-6 * np.eye(len(unit))]
        )
        heights = np.asarray((function(at(stencil)) - values.min()) / scale, float)
        return heights[0], np.subtract(*np.split(heights[1:], 2)) / 2e-6

    start = (points[values.argmin()] - lower) / np.where(width > 0, width, 1)
    box = [(0, 1)] * len(lower)
    found = minimize(scaled, start, jac=True, bounds=box, options={"maxfun": 12}).x
    return np.vstack([points, at(found)])


def critical_points(model, lower, upper):
    """The points of a box where a bound on the mean is most likely to fail."""
    points = hard_points(model.X, lower, upper)
    return with_local_minimiser(lambda x: mean(model, x), points, lower, upper)


def least_mean(model, lower, upper):
    """The mean, to 50 digits, at the lowest point that we can find in a box."""
    points = critical_points(model, lower, upper)
    return exact_mean(model, points[mean(model, points).argmin()])


def quadratic_at(quadratic, lower, upper, points):
    """A quadratic in a box's coordinates, from -1 to 1, at points in the user's units."""
    centre = 0.5 * lower + 0.5 * upper
    half = np.maximum(upper - centre, centre - lower) * (1 + 2.0**-51)
    z = (points.astype(np.longdouble) - centre) / np.where(half > 0, half, 1)
    z = np.column_stack([z, np.ones(len(z))])
    return np.einsum("pj,jk,pk->p", z, quadratic, z)

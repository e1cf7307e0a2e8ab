"""The peak of a tilted sum, at which to centre its bound. Any other point is valid too."""

import math
from functools import partial

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

from palm._base.arrays import Floats
from palm._bounds.spectral.scaled_box import GaussianSum, ScaledBox
from palm._bounds.spectral.tilt import STEEPEST, Tilt
from palm._compiled.jit import compiled, subroutine

_ITERATIONS = 400
_POLISH = {"maxiter": 60, "ftol": 1e-12, "gtol": 1e-6}
_SETTLED = 1e-6  # a gradient as a share of the height: the bound loses about its square


def climb(
    scaled: ScaledBox, multipliers: Floats, starts: Floats, iterations: int = _ITERATIONS
) -> tuple[Floats, Floats]:
    """A local peak of `gaussians / p + slope @ t` from each start, and its height.

    The height includes the rest, which the climb itself leaves out.
    """
    steps, heights = np.array(starts, order="C"), np.empty(len(starts))
    work = np.empty((4, len(multipliers)))
    _climb(
        scaled.gaussians, scaled.half, scaled.slope, multipliers, iterations, steps, heights, work
    )
    return steps, heights + scaled.rest_at(steps)[0]


def with_rest(scaled: ScaledBox, multipliers: Floats, step: Floats) -> tuple[Floats, float]:
    """From a peak of the sums, one at which the rest counts too, and its height."""
    depth = partial(_depth, scaled, multipliers)
    settings = {"bounds": Bounds(-scaled.half, scaled.half), "options": _POLISH}
    scale = float(np.abs(scaled.gaussians.weights).max()) + 1e-300
    found = minimize(depth, step, scale, "L-BFGS-B", jac=True, **settings)
    return found.x if np.isfinite(found.x).all() else step, -scale * float(found.fun)


def face_multipliers(scaled: ScaledBox, peak: Floats) -> Floats:
    """The tilt that is one at a peak, and makes it stationary across the faces that it lies on."""
    value, gradient = _depth(scaled, 0.0 * peak, peak)
    gaussians = scaled.base - value - scaled.ground(peak)
    multipliers = np.where(np.abs(peak) >= scaled.half, -gradient / (gaussians * peak), 0.0)
    return np.asarray(np.fmin(np.fmax(multipliers, 0.0), STEEPEST) * (gaussians > 0.0))


def _depth(
    scaled: ScaledBox, multipliers: Floats, step: Floats, scale: float = 1.0
) -> tuple[float, Floats]:
    """Minus the height and its gradient, over a scale."""
    steps, height, work = step[None].copy(), np.empty(1), np.empty((4, len(multipliers)))
    _climb(scaled.gaussians, scaled.half, scaled.slope, multipliers, 0, steps, height, work)
    (rest,), (gradient,) = scaled.rest_at(steps)
    return -(height[0] + rest) / scale, -(work[0] + gradient) / scale


def within_rows(scaled: ScaledBox, multipliers: Floats, step: Floats) -> tuple[Floats, Tilt]:
    """From a peak, one that meets the rows too, and the multipliers that make it stationary."""
    matrix, slack, half = scaled.matrix, scaled.slack, scaled.half
    row_multipliers = np.zeros(len(slack))
    if (matrix @ step <= slack).all():
        return step, Tilt(multipliers, row_multipliers)
    sizes = np.linalg.norm(matrix, axis=1) + 1e-300
    normals, room = matrix / sizes[:, None], slack / sizes
    depth = partial(_depth, scaled, multipliers)

    # A sliver of room keeps the two rows of an equality compatible.
    rows = {"type": "ineq", "fun": lambda t: room + 1e-11 - normals @ t, "jac": lambda _: -normals}
    settings = {"bounds": Bounds(-half, half), "constraints": rows, "options": {"ftol": 1e-13}}
    found = minimize(depth, step, abs(depth(step)[0]) + 1e-300, jac=True, **settings).x
    if np.isfinite(found).all():
        step = np.where(np.abs(found) > half * (1.0 - 1e-9), np.sign(found) * half, found)

    value, gradient = depth(step)
    gaussians, active = scaled.base - value - scaled.ground(step), normals @ step > room - 1e-7
    if active.any() and gaussians > 1e-3 * np.abs(gradient).max():
        faces = np.diag(np.sign(step))[np.abs(step) == half]
        directions = np.vstack([normals[active], faces]).T
        forces, _ = nnls(directions, -gradient / gaussians, maxiter=10**5)
        row_multipliers[active] = forces[: active.sum()] / sizes[active]
    return step, Tilt(multipliers, row_multipliers)


@subroutine
def _height(
    gaussians: GaussianSum,
    half: Floats,
    slope: Floats,
    multipliers: Floats,
    step: Floats,
    gradient: Floats,
) -> float:
    """`gaussians / p + slope @ t`. Its gradient is left in `gradient`."""
    value, lift = 0.0, 0.0
    for axis in range(len(step)):
        gradient[axis] = 0.0
        lift += 0.5 * multipliers[axis] * (half[axis] ** 2 - step[axis] ** 2)
    for part in range(len(gaussians.precisions)):
        precisions = gaussians.precisions[part]
        for term in range(gaussians.starts[part, 0], gaussians.starts[part + 1, 0]):
            offsets, squared, pull = gaussians.offsets[term], gaussians.fixed[term], 0.0
            for axis in range(len(step)):
                squared += precisions[axis] * (offsets[axis] - step[axis]) ** 2
            for layer in range(gaussians.starts[part, 1], gaussians.starts[part + 1, 1]):
                decay = math.exp(min(lift - 0.5 * gaussians.scales[layer] * squared, 300.0))
                own = gaussians.weights[term] * gaussians.shares[layer] * decay
                value += own
                pull += own * gaussians.scales[layer]
            for axis in range(len(step)):
                gradient[axis] += pull * precisions[axis] * (offsets[axis] - step[axis])
    height = value
    for axis in range(len(step)):
        gradient[axis] += slope[axis] - value * multipliers[axis] * step[axis]
        height += slope[axis] * step[axis]
    return height


@compiled
def _climb(
    gaussians: GaussianSum,
    half: Floats,
    slope: Floats,
    multipliers: Floats,
    iterations: int,
    steps: Floats,
    heights: Floats,
    work: Floats,
) -> None:
    """Projected gradients with Barzilai and Borwein's step. The last gradient is `work[0]`."""
    gradient, trial, trial_gradient = work[0], work[1], work[2]
    for start in range(len(steps)):
        step = steps[start]
        height = _height(gaussians, half, slope, multipliers, step, gradient)
        scale = abs(height) + 1e-300
        for axis in range(len(step)):
            scale += abs(gradient[axis])
        rate, recent = 1.0 / scale, height
        for _ in range(iterations):
            length = 0.0
            for axis in range(len(step)):
                move = rate * gradient[axis] / (1.0 + multipliers[axis])
                trial[axis] = min(max(step[axis] + move, -half[axis]), half[axis])
                length += (1.0 + multipliers[axis]) * (trial[axis] - step[axis]) ** 2
            if not length > (_SETTLED * min(rate * scale, 1.0)) ** 2 or rate * scale < 1e-12:
                break
            found = _height(gaussians, half, slope, multipliers, trial, trial_gradient)
            if not found >= recent:  # a step may go down, but not below the recent heights
                rate *= 0.25
                continue
            curvature = 0.0
            for axis in range(len(step)):
                curvature += (gradient[axis] - trial_gradient[axis]) * (trial[axis] - step[axis])
                step[axis], gradient[axis] = trial[axis], trial_gradient[axis]
            rate = length / curvature if 16.0 * rate * curvature > length else 16.0 * rate
            height, recent = found, recent + 0.3 * (found - recent)
            scale = max(scale, abs(height))
        heights[start] = height
